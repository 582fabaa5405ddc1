"""Synchronous Q-learning with rescaled-linear steps (Wainwright 2019)."""

from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_positive
from smdjax._core.record import static
from smdjax._core.sums import Tally, empty_tally
from smdjax.baselines.options import check_published
from smdjax.baselines.units import unit_sample
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.problems.policies import greedy, state_max
from smdjax.saddle.lagrangian import lagrangian
from smdjax.sampling.access import read


def rescaled_linear(mdp: MDP, count: Array, scale: ArrayLike) -> Array:
    """The step ``1 / (1 + (1 - gamma) k / scale)`` of update k. It never exceeds 1."""
    return 1 / (1 + mdp.objective.per_step * count.astype(float) / scale)


class QLearning(Solver):
    """Its inner state is Q [N], for rewards in [0, 1], as a tally of steps that shrink like 1 / k.

    A checkpoint of format 1 holds a bare array, and goes on with one.
    """

    scale: ArrayLike
    published: bool = static()

    name: ClassVar[str] = "q-learning"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)
    scaled_by_range: ClassVar[bool] = True

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Tally:
        return empty_tally(problem.pairs)

    def step(self, key: Array, problem: MDP, inner: Tally | Array, done: Array) -> Tally | Array:
        if not isinstance(inner, Tally):
            return self._update(key, problem, Tally(inner, None), done).sum
        return self._update(key, problem, inner, done)

    def answer(self, problem: MDP, inner: Tally | Array, done: Array) -> Answer:
        q = inner.sum if isinstance(inner, Tally) else inner
        values = lagrangian(problem).to_values(state_max(problem, q))
        return Answer(policy=greedy(problem, q), values=values)

    def _update(self, key: Array, mdp: MDP, q: Tally, done: Array) -> Tally:
        reward, successor = unit_sample(mdp, key)
        target = mdp.objective.backup(reward, read(state_max(mdp, q.sum), successor))
        return q.add(rescaled_linear(mdp, done + 1, self.scale) * (target - q.sum))


def q_learning(*, scale: ArrayLike = 1.0, published: bool = False) -> QLearning:
    """Synchronous Q-learning, for discounted MDPs.

    Iteration k draws a reward r and a successor j for every pair, and moves Q towards
    ``r + gamma max_a Q(j, a)`` by the step ``1 / (1 + (1 - gamma) k / scale)``.

    Args:
        scale: a factor on the late steps.
        published: changes nothing, as the published step is the default. Its rivals take it too.

    Returns:
        A solver for `smdjax.solve`. Its policy is greedy for the last Q.

    References:
        Wainwright (2019), arXiv 1906.04697.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("q-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale=scale)
    check_published(published)
    return QLearning(scale, published)
