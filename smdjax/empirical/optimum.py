"""Solve the empirical MDP under its constraints, by the simplex method with column generation.

The best occupancy mixes at most K + 1 deterministic policies. The linear program over mixtures
has K + 1 rows: one for each constraint, and one that makes the weights sum to 1. Its prices are the
multipliers, and the column to bring in is the optimal policy for ``r - multipliers @ costs``.
Each constraint may be broken at a high price, so those that cannot be met give the nearest miss.
Every tolerance is relative to the terms of the sum that it judges.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.status import Cause, is_ok, with_cause
from smdjax._core.sums import precision
from smdjax.empirical.store import Store
from smdjax.loop.solver import Answer
from smdjax.planning.iteration import EXACT, Effort
from smdjax.planning.pairs import at_pairs, by_action, smallest, state_sum, to_pairs
from smdjax.planning.stopping import Plan
from smdjax.problems import MDP
from smdjax.problems.policies import to_policy

# Rounding errors, in units of `precision`, that a level or a small linear system may have.
_NOISE = 16
# The price of a miss is the precision to this power, in typical rewards for a typical cost. It
# outweighs any ordinary multiplier, and leaves the rewards over half of their digits.
_PENALTY_POWER = -0.4
# While a miss remains, its price grows by this factor, until it outweighs the largest reward too.
_PENALTY_GROWTH = 1e3
# The simplex method seldom needs more than a few pivots a row. This only ends a cycle.
_PIVOTS = 40


class _Basis(Record):
    """K + 1 columns, each a policy, a constraint's slack or a constraint's miss."""

    columns: Array  # [K + 1, K + 1]
    worth: Array  # [K + 1], leaving out the misses' price
    is_miss: Array  # [K + 1]
    occupancies: Array  # [K + 1, N]; zero where the column is not a policy
    penalty: Array
    latest: Plan  # for the Lagrangian at the last prices
    prices: Array  # [K]
    improving: Array
    pivots: Array

    @property
    def amounts(self) -> Array:
        """[K + 1]: how much of each column the solution holds."""
        inverse = jnp.linalg.inv(self.columns)
        noise = jnp.abs(inverse) @ jnp.abs(self.columns) @ jnp.abs(inverse[:, -1])
        return jnp.where(inverse[:, -1] > precision() * noise, inverse[:, -1], 0)


def lagrangian_weights(mdp: MDP, multipliers: Array) -> Array:
    """[1 + K]: what each of the reward and the costs counts for in the Lagrangian."""
    return jnp.append(1.0, -mdp.constraint_set.sign * multipliers)


def optimum(
    mdp: MDP, store: Store, earnings: Array, guess: Array, effort: Effort
) -> tuple[Plan, Array]:
    """The optimum for the reward and costs `earnings` [1 + K, N], and its multipliers [K].

    Under constraints, its values are those of the Lagrangian, and its policy is one that is optimal
    for the Lagrangian; `policy_of` gives the mixture.
    """
    if not mdp.constraints:
        return mdp.objective.plan(mdp, store, earnings[0], guess, effort), jnp.zeros(0)
    count, units = mdp.constraints, jnp.eye(mdp.constraints + 1)
    offset = mdp.objective.shift(smallest(earnings[0]))
    rewards = earnings[0] - offset
    costs, allowed = _excess(mdp, earnings)
    cost_unit = jax.vmap(_typical)(costs)
    costs, allowed = costs / cost_unit[:, None], allowed / cost_unit
    first_penalty = precision() ** _PENALTY_POWER * _typical(rewards)
    last_penalty = precision() ** _PENALTY_POWER * jnp.abs(rewards).max()

    def column_of(found: Plan) -> Array:
        return jnp.append(costs @ found.occupancy - allowed, 1)

    def pivot(basis: _Basis) -> _Basis:
        inverse = jnp.linalg.inv(basis.columns)
        duals = (basis.worth - basis.penalty * basis.is_miss) @ inverse
        prices = jnp.clip(duals[:-1], 0, basis.penalty)
        latest = mdp.objective.plan(mdp, store, rewards - prices @ costs, guess, effort)

        # The candidates: each slack, each miss, and the new policy.
        columns = jnp.concatenate([units[:-1], -units[:-1], column_of(latest)[None]])
        worth = jnp.append(jnp.zeros(2 * count), rewards @ latest.occupancy)
        is_miss = jnp.append(jnp.repeat(jnp.array([0.0, 1.0]), count), 0)
        gain = worth - basis.penalty * is_miss - columns @ duals
        sizes = jnp.abs(columns) @ jnp.abs(duals) + basis.penalty * is_miss
        sizes = sizes.at[-1].add((jnp.abs(rewards) + prices @ jnp.abs(costs)) @ latest.occupancy)
        gain = jnp.where(gain > (effort.tolerance + _NOISE * precision()) * sizes, gain, 0)
        entering = gain.argmax()

        direction = inverse @ columns[entering]
        noise = _NOISE * precision() * (jnp.abs(inverse) @ jnp.abs(columns[entering]))
        leaving = jnp.where(direction > noise, basis.amounts / direction, jnp.inf).argmin()
        improving = gain[entering] > 0
        place = jnp.where(improving, leaving, count + 1)
        dearer = ~improving & (basis.amounts @ basis.is_miss > 0) & (basis.penalty < last_penalty)
        raised = jnp.minimum(_PENALTY_GROWTH * basis.penalty, last_penalty)
        return _Basis(
            basis.columns.at[:, place].set(columns[entering], mode="drop"),
            basis.worth.at[place].set(worth[entering], mode="drop"),
            basis.is_miss.at[place].set(is_miss[entering], mode="drop"),
            basis.occupancies.at[place].set(latest.occupancy * columns[entering, -1], mode="drop"),
            jnp.where(dearer, raised, basis.penalty),
            latest,
            prices,
            improving | dearer,
            basis.pivots + 1,
        )

    first = mdp.objective.plan(mdp, store, rewards, guess, effort)
    column = column_of(first)
    is_miss = (column > 0).at[-1].set(False).astype(float)
    start = _Basis(
        jnp.diag(1 - 2 * is_miss).at[:, -1].set(column),
        units[-1] * (rewards @ first.occupancy),
        is_miss,
        jnp.outer(units[-1], first.occupancy),
        first_penalty,
        first,
        jnp.zeros(count),
        is_miss.any(),
        jnp.int32(0),
    )
    most = _PIVOTS * count * (count + 1)
    basis = lax.while_loop(lambda b: b.improving & (b.pivots < most), pivot, start)
    found = basis.latest._replace(
        values=basis.latest.values + mdp.objective.offset(offset),
        occupancy=basis.amounts @ basis.occupancies,
    )
    return found, basis.prices / cost_unit


def policy_of(mdp: MDP, found: Plan) -> Array:
    """The policy as a user sees it, by state and action. Only constraints make it random."""

    def at_stage(best: Array, occupancy: Array) -> Array:
        if not mdp.constraints:
            return by_action(mdp, best)
        # The true MDP may reach a state that the empirical one does not.
        return to_policy(
            mdp, jnp.where(to_pairs(mdp, state_sum(mdp, occupancy)) > 0, occupancy, best)
        )

    stages = (by_pair.reshape(-1, mdp.pairs) for by_pair in (found.policy, found.occupancy))
    return jax.vmap(at_stage)(*stages).reshape(mdp.policy_shape)


def solved(mdp: MDP, store: Store) -> Answer:
    """The optimum of the empirical MDP, as a solver's answer."""
    earnings = mdp.objective.earnings(mdp, store)
    found, multipliers = optimum(mdp, store, earnings, jnp.zeros(mdp.states), EXACT)
    by_pair = found.occupancy.reshape(-1, mdp.pairs).sum(axis=0)
    policy = policy_of(mdp, found)
    unbounded = mdp.objective.never_ends(mdp, store, at_pairs(mdp, policy).ravel(), found.occupancy)
    answer = Answer(policy, found.values, by_action(mdp, by_pair / by_pair.sum()))
    answer = with_cause(answer, Cause.UNBOUNDED_IN_SAMPLES, unbounded)
    answer = with_cause(answer, Cause.PLANNING_UNFINISHED, jnp.logical_not(found.converged))
    if not mdp.constraints:
        return answer
    costs, allowed = _excess(mdp, earnings)
    noise = 10 * _NOISE * precision() + 1e3 * EXACT.tolerance
    sizes = jnp.abs(costs) @ found.occupancy + jnp.abs(mdp.constraint_set.threshold) * precision()
    unmet = costs @ found.occupancy - allowed > noise * sizes + _threshold_rounding(mdp)
    answer = answer.replace(
        levels=earnings[1:] @ found.occupancy * mdp.objective.scale,
        multipliers=multipliers,
        unmet=unmet,
    )
    return with_cause(answer, Cause.CONSTRAINT_MISSED, unmet.any() & is_ok(answer))


def _threshold_rounding(mdp: MDP) -> Array:
    """[K]: how far rounding the threshold and the discount can move a constraint, a step."""
    threshold, per_step = jnp.abs(mdp.constraint_set.threshold), mdp.objective.per_step
    return precision() * threshold * (2 * per_step + jnp.where(per_step < 1, mdp.discount, 0) / 2)


def _typical(numbers: Array) -> Array:
    """The median size of the numbers that are not 0, or 1 if all are. An outlier cannot set it."""
    sizes = jnp.sort(jnp.abs(numbers))
    middle = sizes[(len(sizes) - 1 + (sizes == 0).sum()) // 2]
    return jnp.where(middle > 0, middle, 1)


def _excess(mdp: MDP, earnings: Array) -> tuple[Array, Array]:
    """Costs [K, N] and bounds [K]: the constraints read ``costs @ occupancy <= bounds``."""
    sign = mdp.constraint_set.sign
    threshold = mdp.constraint_set.threshold * mdp.objective.per_step
    # Where occupancies sum to 1, taking the threshold off each cost removes a shared offset.
    origin = mdp.objective.shift(threshold)
    return sign[:, None] * (earnings[1:] - origin[:, None]), sign * (threshold - origin)
