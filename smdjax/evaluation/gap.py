"""The exact duality gap of an answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax.evaluation.games import game_gap
from smdjax.problems import MDP, Game, Problem
from smdjax.saddle.lagrangian import lagrangian


def duality_gap(problem: Problem, answer: Any, *, slack: ArrayLike | None = None) -> Array:
    """``max_y f(x, y) - min_x f(x, y)`` at an answer's point, in the user's units. It is pure JAX.

    For an MDP, f is the paper's saddle function over the paper's box, and the gap is in units of
    one step's reward. The policy loses at most 3 gaps under average reward, and at most
    ``3 / (1 - discount)`` gaps otherwise. Under average reward the box grows with the MDP's
    mixing time, so give that with `MDP.with_mixing_time`.

    Args:
        answer: a solution with `x` and `y`, or with `values` and `occupancy`; or a curve of them.
        slack: as given to the solver; it sizes the domain of a constrained MDP's multipliers.
    """
    if isinstance(problem, Game):
        return jnp.vectorize(lambda x, y: game_gap(problem, x, y), signature="(n),(m)->()")(
            answer.x, answer.y
        )
    multipliers = answer.multipliers if problem.constraints else jnp.zeros(0)
    if answer.values is None or answer.occupancy is None or multipliers is None:
        raise ValueError("a duality gap needs values and an occupancy, and this method gives none")
    gap = jnp.vectorize(
        lambda *point: _mdp_gap(problem.unlabelled(), slack, *point), signature="(s),(s,a),(k)->()"
    )
    return gap(answer.values, answer.occupancy, multipliers)


@jax.jit
def _mdp_gap(
    mdp: MDP, slack: ArrayLike | None, values: Array, occupancy: Array, multipliers: Array
) -> Array:
    saddle, table, discount = lagrangian(mdp, slack), mdp.table, mdp.discount
    v, s = saddle.from_values(values), multipliers / saddle.multiplier_unit
    reward, costs = saddle.rescaled(
        table.reward, table.costs[:, np.array(mdp.constraint_set.columns, int)]
    )
    pair, mu = table.pair, occupancy[mdp.state, mdp.action]

    backup = table.probability * (reward + costs @ s + discount * v[table.successor])
    advantage = jax.ops.segment_sum(backup, pair, mdp.pairs) - v[mdp.state]
    upper = (1 - discount) * mdp.start @ v + advantage.max() - saddle.required @ s

    flow = mu[pair] * table.probability
    imbalance = ((1 - discount) * mdp.start).at[table.successor].add(discount * flow)
    imbalance = imbalance.at[mdp.state].add(-mu)
    violation = jnp.max(saddle.required - flow @ costs, initial=0)
    lower = flow @ reward - saddle.radius * jnp.abs(imbalance).sum() - saddle.cap * violation
    return (upper - lower) * saddle.reward_unit
