"""Mirror descent by reduction to online learning, after Cheng, Tachet des Combes, Boots and
Gordon (2020). It is `smd` with another box, a shifted loss and other steps."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_flag, check_positive
from smdjax._core.record import Record, static
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.saddle import engine
from smdjax.saddle.engine import too_small
from smdjax.saddle.estimators.base import Estimator, Point, Staged
from smdjax.saddle.estimators.paper import PairDraws, occupancy_gradient, value_gradient
from smdjax.saddle.geometry.box import box
from smdjax.saddle.geometry.player import Sparse
from smdjax.saddle.geometry.simplex import simplex, simplex_range
from smdjax.saddle.lagrangian import Lagrangian, lagrangian
from smdjax.solvers.reporting import answer_at

# How much longer mu's default step is than the worst case allows. It was tuned, not derived.
_DUAL_GAIN = 4


def _shifted(draws: PairDraws, saddle: Lagrangian, point: Point) -> Sparse:
    """``g_mu = N (H + v_i - gamma v_j - r) e_(i, a)``, never negative for v in ``[0, H]``."""
    pair, slope = occupancy_gradient.finish(draws, saddle, point)
    return pair, slope + saddle.mdp.pairs * saddle.mdp.objective.scale


shifted_gradient = Staged(occupancy_gradient.ahead, _shifted, takes_vectors=True)


class OnlineState(Record):
    """The engine's state, and the steps of v and mu."""

    play: engine.Play
    steps: Array  # [2]


class OnlineReduction(Solver[MDP, OnlineState]):
    """See `online_reduction`."""

    scale_primal: ArrayLike
    scale_dual: ArrayLike
    published: bool = static()

    name: ClassVar[str] = "online-reduction"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)
    serial: ClassVar[bool] = True
    scaled_by_range: ClassVar[bool] = True

    def cost(self, problem: MDP) -> int:
        return 2

    def block(self, problem: MDP) -> int:
        return engine.block_length(problem.pairs)

    def init(self, key: Array, problem: MDP, iterations: Array) -> OnlineState:
        horizon = problem.objective.scale
        dual = 1 / (horizon * jnp.sqrt(problem.pairs * iterations))
        if self.published:
            # The paper has one step, for values divided by H and a divergence divided by S.
            primal = dual * problem.states * horizon**2
        else:
            primal = jnp.sqrt(problem.states / iterations)
            dual *= _DUAL_GAIN * jnp.sqrt(simplex_range(problem.pairs))
            dual = jnp.minimum(dual, 1 / (horizon * problem.pairs))
        point = Point(box(problem.states, 0, horizon), simplex(problem.pairs))
        steps = jnp.stack([self.scale_primal * primal, self.scale_dual * dual])
        return OnlineState(engine.start(point), steps)

    def run(
        self, key: Array, problem: MDP, inner: OnlineState, block: Array, begin: Array, end: Array
    ) -> OnlineState:
        saddle, estimator = lagrangian(problem), Estimator(value_gradient, shifted_gradient)
        steps = tuple(inner.steps)
        play = engine.play(key, saddle, estimator, lambda _: steps, inner.play, block, begin, end)
        return inner.replace(play=play)

    def answer(self, problem: MDP, inner: OnlineState, done: Array) -> Answer:
        v, mu = engine.averages(inner.play, done)
        primal, dual = inner.steps
        stalled = too_small(primal, jnp.maximum(v.max(), 1)) | too_small(dual * problem.pairs, 1)
        return answer_at(lagrangian(problem), v, mu / mu.sum(), stalled)


def online_reduction(
    *, scale_primal: ArrayLike = 1.0, scale_dual: ArrayLike = 1.0, published: bool = False
) -> OnlineReduction:
    """The reduction to no-regret online learning, with mirror descent, for discounted MDPs.

    An iteration draws two samples and costs O(log pairs). Values stay in ``[0, H]``, and H is added
    to mu's loss so that it is never negative. v steps as in `smdjax.smd`, and for a uniform pair

        mu(i, a) *= exp(-eta N (H + v_i - gamma v_j - r))

    Args:
        scale_primal: a factor on the step of v.
        scale_dual: a factor on eta, the step of mu.
        published: start from the single step ``(1 - gamma) / sqrt(N T)`` of the analysis.

    Returns:
        A solver for `smdjax.solve`. Its policy is that of the mean of mu.

    References:
        Cheng, Tachet des Combes, Boots and Gordon (2020), arXiv 1911.05873.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("online-reduction")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_flag("published", published)
    return OnlineReduction(scale_primal, scale_dual, published)
