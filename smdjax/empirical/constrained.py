"""Solve the empirical MDP under its limits, by the simplex method with column generation.

The best occupancy mixes at most K + 1 deterministic policies. The linear program over mixtures
has K + 1 rows: one for each limit, and one that makes the weights sum to 1. Its prices are the
multipliers, and the column to bring in is the optimal policy for ``r - multipliers @ costs``.
Each limit may be exceeded at a high price, so limits that cannot be met give the nearest miss.
"""

import jax.numpy as jnp
from jax import Array, lax

from smdjax._pytree import Record
from smdjax.empirical.planning import (
    Effort,
    EmpiricalOptimum,
    first_best,
    per_step,
    plan,
    precision,
    user_values,
)
from smdjax.empirical.store import Store
from smdjax.loop.solver import Answer, Status
from smdjax.problems import MDP
from smdjax.problems.policies import by_action, state_sum, to_policy


class _Basis(Record):
    """K + 1 columns, each a policy, a limit's slack or a limit's excess."""

    columns: Array  # [K + 1, K + 1]
    worth: Array  # [K + 1]
    occupancies: Array  # [K + 1, N]; zero where the column is not a policy
    latest: EmpiricalOptimum  # for the Lagrangian at the last prices
    prices: Array  # [K]
    improving: Array
    pivots: Array


def lagrangian_weights(mdp: MDP, multipliers: Array) -> Array:
    """[1 + K]: what each of the reward and the costs counts for in the Lagrangian."""
    return jnp.append(1.0, -mdp.constraint_set.sign * multipliers)


def optimum(
    mdp: MDP, store: Store, earnings: Array, values: Array, effort: Effort
) -> tuple[EmpiricalOptimum, Array]:
    """The best plan for the reward and costs `earnings` [1 + K, N], and its multipliers [K].

    Under limits, the plan's values are those of the Lagrangian.
    """
    if not mdp.constraints:
        return plan(mdp, store, earnings[0], values, effort), jnp.zeros(0)
    count, scale = mdp.constraints, _scales(earnings)
    rewards = (earnings[0] - earnings[0].max()) / scale[0]
    excess = _excess(mdp, earnings)
    penalty, tolerance = precision() ** -0.4, effort.tolerance + 16 * precision()
    units = jnp.eye(count + 1)
    amounts = units[-1]

    def pivot(basis: _Basis) -> _Basis:
        duals = jnp.linalg.solve(basis.columns.T, basis.worth)
        prices = jnp.clip(duals[:-1], 0, penalty)
        latest = plan(mdp, store, rewards - prices @ excess, basis.latest.values, effort)
        # The candidates: each slack, each excess, and the new policy.
        column = jnp.append(excess @ latest.occupancy, 1)
        columns = jnp.concatenate([units[:-1], -units[:-1], column[None]])
        worth = jnp.append(jnp.repeat(jnp.array([0, -penalty]), count), rewards @ latest.occupancy)
        gain = worth - columns @ duals
        entering = gain.argmax()
        inverse = jnp.linalg.inv(basis.columns)
        direction = inverse @ columns[entering]
        room = jnp.maximum(inverse @ amounts, 0) / direction
        leaving = jnp.where(direction > 16 * precision(), room, jnp.inf).argmin()
        improving = gain[entering] > tolerance * (1 + jnp.abs(duals).sum())
        place = jnp.where(improving, leaving, count + 1)
        return _Basis(
            basis.columns.at[:, place].set(columns[entering], mode="drop"),
            basis.worth.at[place].set(worth[entering], mode="drop"),
            basis.occupancies.at[place].set(latest.occupancy * columns[entering, -1], mode="drop"),
            latest,
            prices,
            improving,
            basis.pivots + 1,
        )

    first = plan(mdp, store, rewards, values / scale[0], effort)
    column = excess @ first.occupancy
    start = _Basis(
        jnp.diag(jnp.append(jnp.where(column > 0, -1.0, 1), 1)).at[:-1, -1].set(column),
        jnp.append(jnp.where(column > 0, -penalty, 0), rewards @ first.occupancy),
        jnp.zeros((count + 1, mdp.pairs)).at[-1].set(first.occupancy),
        first,
        jnp.zeros(count),
        (column > 0).any(),
        jnp.array(0),
    )
    most = 40 * count * (count + 1)
    basis = lax.while_loop(lambda b: b.improving & (b.pivots < most), pivot, start)
    mixed = jnp.maximum(jnp.linalg.solve(basis.columns, amounts), 0) @ basis.occupancies
    multipliers = basis.prices * scale[0] / scale[1:]
    action_values = basis.latest.action_values * scale[0] + earnings[0].max()
    return EmpiricalOptimum(basis.latest.values * scale[0], action_values, mixed), multipliers


def policy_of(mdp: MDP, found: EmpiricalOptimum) -> Array:
    """[S, actions]: a plan's policy. It is deterministic unless there are limits."""
    best = first_best(mdp, found.action_values)
    if not mdp.constraints:
        return by_action(mdp, best)
    # The true MDP may reach a state that the empirical one does not.
    reached = state_sum(mdp, found.occupancy) > 16 * precision() / mdp.states
    return to_policy(mdp, jnp.where(reached[mdp.state], found.occupancy, best))


def answer_of(mdp: MDP, earnings: Array, found: EmpiricalOptimum, multipliers: Array) -> Answer:
    """A plan as a solver's answer."""
    answer = Answer(
        policy=policy_of(mdp, found),
        values=user_values(mdp, found),
        occupancy=by_action(mdp, found.occupancy),
    )
    if not mdp.constraints:
        return answer
    unmet = _excess(mdp, earnings) @ found.occupancy > 1e-7 + 100 * precision()
    return answer.replace(
        levels=earnings[1:] @ found.occupancy / per_step(mdp),
        multipliers=multipliers,
        unmet=unmet,
        status=jnp.where(unmet.any(), int(Status.INFEASIBLE), int(Status.OK)),
    )


def _scales(earnings: Array) -> Array:
    """[1 + K]: the spread of the reward and of each cost, or the size of one that is constant."""
    spread = jnp.maximum(jnp.ptp(earnings, axis=1), 1e-2 * jnp.abs(earnings).max(axis=1))
    return jnp.where(spread > 0, spread, 1)


def _excess(mdp: MDP, earnings: Array) -> Array:
    """[K, N]: scaled costs, for which the limits read ``excess @ occupancy <= 0``."""
    over = earnings[1:] - (mdp.constraint_set.threshold * per_step(mdp))[:, None]
    return (mdp.constraint_set.sign / _scales(earnings)[1:])[:, None] * over
