"""The exact duality gap of an answer."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.transforms import precise
from smdjax._core.workarounds.caches import weak_jit
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.evaluation.games import game_gap
from smdjax.problems import MDP, Game, Problem
from smdjax.problems.columns import in_own_columns
from smdjax.saddle.lagrangian import lagrangian


@sharded_by_xla
@precise
def duality_gap(problem: Problem, answer: Any, *, slack: ArrayLike | None = None) -> Array:
    """``max_y f(x, y) - min_x f(x, y)`` at an answer's point, in the user's units. It is pure JAX.

    For an MDP, f is the paper's saddle function over the paper's box, and the gap is in units of
    one step's reward. The policy loses at most 3 gaps under average reward, and at most
    ``3 / (1 - discount)`` gaps otherwise. Under average reward the box grows with the MDP's
    mixing time, so give that with `MDP.with_mixing_time`.

    Args:
        problem: an MDP that has a table, or a game whose matrix is stored.
        answer: a solution with `x` and `y`, or with `values` and `occupancy`; or a curve of them.
        slack: as given to the solver; it sizes the domain of a constrained MDP's multipliers.

    Returns:
        The gap, with the leading axes of the answer.

    Example:
        >>> import jax.numpy as jnp, smdjax
        >>> game = smdjax.box_simplex_game(jnp.array([[1.0], [-1.0]]), b=0, c=0)
        >>> answer = smdjax.Answer(x=jnp.array([0.5]), y=jnp.array([0.5, 0.5]))
        >>> float(smdjax.duality_gap(game, answer))
        0.5
    """
    return _gap(problem, answer, slack)


@functools.singledispatch
def _gap(problem: Any, answer: Any, slack: ArrayLike | None) -> Array:
    if not problem.objective.has_saddle_form:
        raise ValueError(
            f"the paper's saddle function needs a discount or average reward, not "
            f"{problem.objective}; smdjax.relative_loss scores a policy under any objective"
        )
    multipliers = answer.multipliers if problem.constraints else jnp.zeros(0)
    if answer.values is None or answer.occupancy is None or multipliers is None:
        raise ValueError("a duality gap needs values and an occupancy, and this method gives none")
    gap = jnp.vectorize(
        lambda *point: _mdp_gap(problem.unlabelled(), slack, *point), signature="(s),(s,a),(k)->()"
    )
    return gap(answer.values, in_own_columns(problem, jnp.asarray(answer.occupancy)), multipliers)


@_gap.register
def _game_gap(game: Game, answer: Any, slack: Any) -> Array:
    gap = jnp.vectorize(functools.partial(game_gap, game), signature="(n),(m)->()")
    return gap(answer.x, answer.y)


@weak_jit
@precise
def _mdp_gap(
    mdp: MDP, slack: ArrayLike | None, values: Array, occupancy: Array, multipliers: Array
) -> Array:
    """Each player's regret, in the user's units: rescaled, one huge reward would erase the rest."""
    saddle, table, discount = lagrangian(mdp, slack), mdp.table, mdp.discount
    unit, s = saddle.reward_unit, multipliers / saddle.multiplier_unit
    _, costs = saddle.rescaled(
        table.reward, table.costs[:, np.array(mdp.constraint_set.columns, int)]
    )
    pair, mu = table.pair, occupancy[mdp.state, mdp.action]

    # Neither regret changes if a constant is taken off all rewards, or off all values.
    reward, v = (x - x[jnp.abs(x).argmin()] for x in (table.reward, mdp.sign * values))
    here = v[mdp.state[pair]]
    step = reward + unit * (costs @ s) + discount * (v[table.successor] - here)
    weighted = table.probability * (step - (1 - discount) * here)
    advantage = jax.ops.segment_sum(weighted, pair, mdp.pairs)

    flow = mu[pair] * table.probability
    imbalance = ((1 - discount) * mdp.start).at[table.successor].add(discount * flow)
    imbalance = imbalance.at[mdp.state].add(-mu)
    shortfall = saddle.required - flow @ costs
    worst = saddle.radius * jnp.abs(imbalance).sum() + saddle.cap * jnp.max(shortfall, initial=0)
    return mu @ (advantage.max() - advantage) + v @ imbalance + unit * (worst - s @ shortfall)
