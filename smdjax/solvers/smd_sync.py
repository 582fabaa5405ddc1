"""Synchronous stochastic mirror descent: every pair is sampled once an iteration."""

from typing import ClassVar

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_positive
from smdjax._core.record import static
from smdjax._core.workarounds.kernels import as_one_kernel
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.saddle import synchronous
from smdjax.saddle.engine import Step, as_leaf, step_at, too_small
from smdjax.saddle.lagrangian import lagrangian
from smdjax.saddle.synchronous import Iterates, StepRule, synchronous_estimator
from smdjax.solvers.reporting import STANDARD_ERRORS, answer_at, with_constraints

# A level is never taken to be known better than to this share of its cost's range.
_LEAST_NOISE = 1e-4


class SyncSMD(Solver[MDP, Iterates]):
    """See `smd_sync`."""

    step_primal: Step
    step_dual: Step
    scale_primal: ArrayLike
    scale_dual: ArrayLike
    slack: ArrayLike | None
    optimizer: optax.GradientTransformation | None = static()

    name: ClassVar[str] = "smd-sync"
    solves: ClassVar[tuple[str, ...]] = ("discounted", "average-reward", "constrained")
    scaled_by_range: ClassVar[bool] = True

    @property
    def rule(self) -> StepRule:
        """How the box player steps."""
        if self.step_primal is None and self.optimizer is None:
            return synchronous.AdaptiveRule(scale=self.scale_primal)
        return StepRule(self.step_primal, self.optimizer)

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Iterates:
        return synchronous.start(lagrangian(problem, self.slack), self.rule)

    def step(self, key: Array, problem: MDP, inner: Iterates, done: Array) -> Iterates:
        restart = problem.discount * self.rule.restart(done)
        estimator = synchronous_estimator(key, lagrangian(problem, self.slack), restart)
        return synchronous.play(
            estimator, self.rule, (self.step_dual, self.scale_dual), inner, done
        )

    def run(
        self, key: Array, problem: MDP, inner: Iterates, block: Array, begin: Array, end: Array
    ) -> Iterates:
        return as_one_kernel(super().run, key, problem, inner, block, begin, end)

    def answer(self, problem: MDP, inner: Iterates, done: Array) -> Answer:
        saddle = lagrangian(problem, self.slack)
        v, s = jnp.split(inner.mean_x.sum, [problem.states])
        # The mean leaves out the last step, and a NaN there must show too.
        mu = jnp.where(done > 0, inner.mean_mu.sum, 1) + 0 * inner.logits.max()
        halfway = jnp.floor(done / 2)
        step_x = step_at(self.step_primal, self.scale_primal * synchronous.RATE, halfway)
        stalled = too_small(step_x, 1) | too_small(
            step_at(self.step_dual, self.scale_dual, halfway), 1
        )
        answer = answer_at(saddle, v, mu / mu.sum(), stalled)
        if not problem.constraints:
            return answer
        g_v, slack, square = jnp.split(inner.mean_gradient.sum, [len(v), len(inner.x)])
        # The uneven weights leave about half as many samples in effect.
        variance = 2 * jnp.maximum(square - slack**2, 0) / jnp.maximum(done, 1)
        noise = STANDARD_ERRORS * jnp.sqrt(variance) + _LEAST_NOISE
        last_s = inner.x[problem.states :]
        return with_constraints(
            answer, saddle, s=s, last_s=last_s, slack=slack, noise=noise, imbalance=v @ g_v
        )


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
    ``[0, 2 / slack]``. By default the steps adapt, as `saddle.synchronous.AdaptiveRule` describes.

    Args:
        step_primal: a number, an optax schedule, or an optax optimiser that needs only gradients.
        step_dual: a number or an optax schedule.
        scale_primal, scale_dual: factors on the default steps.
        slack: the share of each cost's range that some policy has to spare under every constraint.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 30_000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    optimizer = None
    if hasattr(step_primal, "init") and hasattr(step_primal, "update"):
        # Some of optax's optimisers, such as MultiSteps, are classes of their own.
        optimizer = optax.GradientTransformation(step_primal.init, step_primal.update)  # type: ignore[union-attr]
        step_primal = None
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
