"""Empirical Q-value iteration (Azar, Munos and Kappen, 2013).

Draw equally from every pair, then repeat ``Q = r + gamma P max_a Q`` on the empirical MDP, from
Q = 0 with rewards in [0, 1]. Run to convergence, it gives the policy of `plugin`.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from smdjax._checks import check_positive
from smdjax.baselines.value_based.plugin import Plugin
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.store import Store
from smdjax.loop.solver import Answer
from smdjax.problems import MDP
from smdjax.problems.policies import greedy, state_max


class EmpiricalQVI(Plugin):
    """`plugin`'s samples, with a fixed number of sweeps for a planner."""

    sweeps: float | None = None

    name: ClassVar[str] = "empirical-qvi"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def answer(self, problem: MDP, inner: Store, done: Array) -> Answer:
        gamma, rewards = problem.discount, inner.earnings()[0]
        horizon = jnp.where(gamma < 1, 1 / (1 - gamma), 1)
        # k samples a pair support eps = sqrt(H^3 / k), and a policy needs (1 - gamma) eps in Q.
        # Past that count, planning errs by less than sampling does.
        needed = jnp.log(6 * jnp.sqrt(horizon * jnp.maximum(done, 1))) * horizon
        sweeps = needed if self.sweeps is None else self.sweeps

        def sweep(_: Array, action_values: Array) -> Array:
            return rewards + gamma * inner.expected(state_max(problem, action_values))

        lowest = jnp.full(problem.pairs, problem.reward_range[0] * horizon)
        action_values = lax.fori_loop(0, jnp.ceil(sweeps).astype(int), sweep, lowest)
        return Answer(
            policy=greedy(problem, action_values),
            values=state_max(problem, action_values),
            status=with_faults(problem, inner, 0),
        )


def empirical_qvi(*, sweeps: float | None = None, capacity: int | None = None) -> EmpiricalQVI:
    """Q-value iteration on the empirical MDP of equal samples a pair, for discounted MDPs.

    Args:
        sweeps: how many to make. The default is ``H log(6 H^2 / eps)``, with H = 1 / (1 - gamma)
            and eps the accuracy that the samples support.
        capacity: the distinct transitions to make room for, as in `smdjax.guided`.
    """
    check_positive(sweeps=sweeps)
    return EmpiricalQVI(checked_capacity(capacity), sweeps)
