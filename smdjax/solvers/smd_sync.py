"""Synchronous stochastic mirror descent: every pair is sampled once an iteration."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from smdjax._checks import check_between, check_positive
from smdjax._pytree import Record, static
from smdjax._sums import Tally, empty_tally
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.problems.policies import state_sum
from smdjax.saddle.lagrangian import Lagrangian, lagrangian
from smdjax.saddle.steps import Step, as_leaf, step_at, too_small
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys
from smdjax.solvers import adaptive
from smdjax.solvers.reporting import mdp_answer, with_limits

# mu's step where the user fixes only the box player's.
_PLAIN_DUAL_STEP = 0.3


class Iterates(Record):
    """The players and their averages. The box player x is v followed by the multipliers s."""

    x: Array  # [S + K]
    logits: Array  # [N], log mu up to a constant
    memory: Any  # the optimiser's state, or the default rule's (mean squares, last move)
    mean_x: Tally
    mean_mu: Tally
    mean_gradient: Tally  # [S + 2 K]: of x's gradient, then of g_s squared; empty if K = 0


class SyncSMD(Solver):
    """See `smd_sync`."""

    step_primal: Step
    step_dual: Step
    scale_primal: ArrayLike
    scale_dual: ArrayLike
    slack: ArrayLike | None
    optimizer: optax.GradientTransformation | None = static()

    name: ClassVar[str] = "smd-sync"
    solves: ClassVar[tuple[str, ...]] = ("discounted", "average-reward", "constrained")

    @property
    def adapts(self) -> bool:
        """Whether the box player follows the default rule."""
        return self.step_primal is None and self.optimizer is None

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Iterates:
        x = jnp.zeros(problem.states + problem.constraints)
        memory = (x, x) if self.adapts else self.optimizer and self.optimizer.init(x)
        watched = len(x) + problem.constraints if problem.constraints else 0
        means = map(empty_tally, (len(x), problem.pairs, watched))
        return Iterates(x, jnp.zeros(problem.pairs), memory, *means)

    def step(self, key: Array, problem: MDP, inner: Iterates, done: Array) -> Iterates:
        saddle, states = lagrangian(problem, self.slack), problem.states
        pairs = jnp.arange(problem.pairs, dtype=jnp.int32)
        drawn = saddle.draw(fresh_keys(key, pairs.shape), pairs)
        # Without this, XLA repeats the table's lookups wherever a sample is used.
        successor, reward, costs = jax.lax.optimization_barrier(
            (drawn.successor, drawn.reward, drawn.costs)
        )
        mu = jax.nn.softmax(inner.logits)

        restart = problem.discount * adaptive.restart_share(done) if self.adapts else 0
        discount = problem.discount - restart
        source = (1 - problem.discount) * problem.start + restart / states
        inflow = source.at[successor].add(
            discount * mu, mode="promise_in_bounds", wrap_negative_indices=False
        )
        outflow, slack = state_sum(problem, mu), mu @ costs - saddle.required
        gradient = jnp.concatenate([inflow - outflow, slack])

        if self.adapts:
            spread = mu @ (costs - saddle.required - slack) ** 2
            scale = jnp.concatenate([outflow, spread])
            x, ahead, memory, step_dual = self._adapt(saddle, inner, gradient, scale, done)
        else:
            x, ahead, memory, step_dual = self._descend(saddle, inner, gradient, done)
        reward += costs @ ahead[states:]
        residual = reward + discount * read(ahead, successor) - read(ahead, problem.state_of(pairs))
        logits = (
            inner.logits + step_at(self.step_dual, self.scale_dual * step_dual, done) * residual
        )

        power = adaptive.weight_power(problem.constraints) if self.adapts else 1
        share = (power + 1) / (done + power + 1)
        means = inner.mean_x, inner.mean_mu, inner.mean_gradient
        terms = x, mu, jnp.concatenate([gradient, slack**2]) if problem.constraints else slack
        updated = (m.add(share * (term - m.sum)) for m, term in zip(means, terms, strict=True))
        return Iterates(x, logits - inner.logits.max(), memory, *updated)

    def _descend(
        self, saddle: Lagrangian, inner: Iterates, gradient: Array, done: Array
    ) -> tuple[Array, Array, Any, ArrayLike]:
        """The user's step: the new x, the x that mu sees, the new memory and mu's default step."""
        if self.optimizer is None:
            move, memory = -step_at(self.step_primal, 0, done) * gradient, None
        else:
            move, memory = self.optimizer.update(gradient, inner.memory, inner.x)
        x = _clip(saddle, inner.x + move)
        return x, 2 * x - inner.x, memory, _PLAIN_DUAL_STEP

    def _adapt(
        self, saddle: Lagrangian, inner: Iterates, gradient: Array, scale: Array, done: Array
    ) -> tuple[Array, Array, Any, ArrayLike]:
        """The default step, with the same results as `_descend`."""
        mean_square, last_move = inner.memory
        direction, mean_square = adaptive.normalised(gradient, scale, mean_square, done)
        v, s = jnp.split(inner.x, [saddle.mdp.states])
        length = adaptive.step_length(jnp.ptp(v), done) * self.scale_primal
        lengths = jnp.concatenate(
            [jnp.full_like(v, length), self.scale_primal * adaptive.step_length(s, done)]
        )
        x = _clip(saddle, inner.x - lengths * direction)
        # Looking ahead along the move before this one keeps mu's step independent of this
        # iteration's samples, which would otherwise count against the pairs that drew them.
        ahead = inner.x + adaptive.LOOKAHEAD * last_move
        return x, ahead, (mean_square, x - inner.x), adaptive.dual_step(length)

    def answer(self, problem: MDP, inner: Iterates, done: Array) -> Answer:
        saddle = lagrangian(problem, self.slack)
        v, s = jnp.split(inner.mean_x.sum, [problem.states])
        # The mean leaves out the last step, and a NaN there must show too.
        mu = jnp.where(done > 0, inner.mean_mu.sum, 1) + 0 * inner.logits.max()
        halfway = jnp.floor(done / 2)
        step_x = step_at(self.step_primal, self.scale_primal * adaptive.RATE, halfway)
        stalled = too_small(step_x, 1) | too_small(
            step_at(self.step_dual, self.scale_dual, halfway), 1
        )
        answer = mdp_answer(saddle, v, mu / mu.sum(), stalled)
        if not problem.constraints:
            return answer
        g_v, slack, square = jnp.split(inner.mean_gradient.sum, [len(v), len(inner.x)])
        # The uneven weights leave about half as many samples in effect.
        noise = 3 * jnp.sqrt(2 * jnp.maximum(square - slack**2, 0) / jnp.maximum(done, 1)) + 1e-4
        last_s = inner.x[problem.states :]
        return with_limits(
            answer, saddle, s=s, last_s=last_s, slack=slack, noise=noise, imbalance=v @ g_v
        )


def _clip(saddle: Lagrangian, x: Array) -> Array:
    is_value = jnp.arange(len(x)) < saddle.mdp.states
    low, high = (
        jnp.where(is_value, -saddle.radius, 0),
        jnp.where(is_value, saddle.radius, saddle.cap),
    )
    return jnp.clip(x, low, high)


def smd_sync(
    *,
    step_primal: Step | optax.GradientTransformation = None,
    step_dual: Step = None,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    slack: ArrayLike | None = None,
) -> SyncSMD:
    """`smd`'s saddle problem, solved with less variance, in O(pairs) memory; it suits a GPU.

    An iteration draws one successor j for every pair k = (i, a). With rewards rescaled to [0, 1]
    and a given `step_primal`, it is

        v' = clip(v - step_primal * ((1 - gamma) q + sum_k mu_k (gamma e_j - e_i)))
        log mu_k += step_dual * (r_k + gamma w_j - w_i),  where w = 2 v' - v

    and the output weights iterate t by t. Each constraint's multiplier is stepped like v, within
    ``[0, 2 / slack]``. By default the steps adapt, as `smdjax.solvers.adaptive` describes.

    Args:
        step_primal: a number, an optax schedule, or any optax `GradientTransformation`.
        step_dual: a number or an optax schedule.
        scale_primal, scale_dual: factors on the default steps.
        slack: the share of each cost's range that some policy has to spare under every limit.
    """
    optimizer = None
    if isinstance(step_primal, optax.GradientTransformation):
        optimizer, step_primal = step_primal, None
    check_positive(
        step_primal=step_primal,
        step_dual=step_dual,
        scale_primal=scale_primal,
        scale_dual=scale_dual,
    )
    if slack is not None:
        check_between("slack", slack, 0, 1, closed="high")
    steps = as_leaf(step_primal), as_leaf(step_dual)
    return SyncSMD(*steps, scale_primal, scale_dual, slack, optimizer)
