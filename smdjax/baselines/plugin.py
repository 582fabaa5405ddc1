"""The methods that draw equally from every pair, and plan on the MDP that the counts describe.

`plugin` returns that MDP's optimum (Agarwal, Kakade and Yang 2020). `empirical_qvi` repeats
``Q = r + gamma P max_a Q`` on it, from Q = 0 with rewards in [0, 1] (Azar, Munos and Kappen 2013).
Run to convergence, it gives the policy of `plugin`.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.checks import check_positive
from smdjax._core.record import static
from smdjax.empirical.collector import (
    Collector,
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.optimum import solved
from smdjax.empirical.store import Store
from smdjax.loop.solver import EVERY_MDP, Answer
from smdjax.planning.pairs import smallest, state_max
from smdjax.problems import MDP
from smdjax.problems.policies import greedy


class Plugin(Collector):
    """An iteration draws each pair once. All the planning is in `answer`."""

    common: bool | None = static(default=None)  # None in a run saved before there was this option

    name: ClassVar[str] = "plugin"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP

    def unasked_fields(self) -> tuple[str, ...]:
        return ("common",) if self.common is None else ()

    def init(self, key: Array, problem: MDP, iterations: Array) -> Store:
        return self.new_store(problem)

    def run(
        self, key: Array, problem: MDP, inner: Store, block: Array, begin: Array, end: Array
    ) -> Store:
        common_at = block if self.common else None
        return inner.add(draw_rows(key, problem, every_pair(problem), begin, end, common_at))

    def answer(self, problem: MDP, inner: Store, done: Array) -> Answer:
        answer = solved(problem, inner)
        return with_faults(problem, inner, answer)


class EmpiricalQVI(Plugin):
    """`plugin`'s samples, with a fixed number of sweeps for a planner."""

    sweeps: float | None = None

    name: ClassVar[str] = "empirical-qvi"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def answer(self, problem: MDP, inner: Store, done: Array) -> Answer:
        objective, horizon = problem.objective, problem.objective.scale
        # Q starts at the lowest value there is. What is left of it is the same in every entry, so
        # it is kept apart, where one huge penalty cannot blur the rest.
        offset = smallest(inner.earnings()[0])
        rewards = inner.earnings()[0] - offset
        # k samples a pair support eps = sqrt(H^3 / k), and a policy needs (1 - gamma) eps in Q.
        # Past that count, planning errs by less than sampling does.
        needed = jnp.log(6 * jnp.sqrt(horizon * jnp.maximum(done, 1))) * horizon
        sweeps = needed if self.sweeps is None else self.sweeps

        def sweep(_: Array, action_values: Array) -> Array:
            return objective.backup(rewards, inner.expected(state_max(problem, action_values)))

        sweeps = jnp.ceil(sweeps)
        action_values = lax.fori_loop(0, sweeps.astype(int), sweep, jnp.zeros(problem.pairs))
        left = problem.discount**sweeps * (problem.reward_range[0] - offset)
        answer = Answer(
            policy=greedy(problem, action_values),
            values=state_max(problem, action_values) + objective.offset(offset + left),
        )
        return with_faults(problem, inner, answer)


def plugin(*, capacity: int | None = None, common: bool = True) -> Plugin:
    """Solve the empirical MDP of equal samples a pair, under every objective.

    The method is that of Agarwal, Kakade and Yang (2020).

    Args:
        capacity: the distinct transitions to make room for, as in `smdjax.guided`.
        common: use common random numbers on a simulator or a model, as there.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.method("plugin"), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    return Plugin(checked_capacity(capacity), bool(common))


def empirical_qvi(*, sweeps: float | None = None, capacity: int | None = None) -> EmpiricalQVI:
    """Q-value iteration on the empirical MDP of equal samples a pair, for discounted MDPs.

    Args:
        sweeps: how many to make. The default is ``H log(6 H^2 / eps)``, with H = 1 / (1 - gamma)
            and eps the accuracy that the samples support.
        capacity: the distinct transitions to make room for, as in `smdjax.guided`.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.method("empirical-qvi"), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    check_positive(sweeps=sweeps)
    return EmpiricalQVI(checked_capacity(capacity), common=False, sweeps=sweeps)
