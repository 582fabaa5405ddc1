"""The exact optimum of a problem, and a policy's loss against it."""

import dataclasses
import hashlib
from typing import Any, overload

import jax
import numpy as np
from jax.typing import ArrayLike

from smdjax._host import call_host
from smdjax._pytree import is_traced
from smdjax.evaluation.games import GameOptimum, game_optimum, optimal_strategies, primal_value
from smdjax.evaluation.host import Model, on_host, real, require_table
from smdjax.evaluation.linear_program import constrained_weights
from smdjax.evaluation.policy_iteration import optimal_weights
from smdjax.evaluation.values import Evaluation, assess, checked_policy, in_batches, start_value
from smdjax.problems import MDP, Game

# Two values are the same if they differ by less than the first share of their own size, or the
# second of the largest value that the rewards allow.
_RESOLUTION, _NOISE = 1e-10, 1e-14
# A curve scores many policies on each MDP, so the last MDPs' reference values are kept.
_REMEMBERED = 4096
_references: dict[bytes, tuple[float, float]] = {}


class Optimum(Evaluation):
    """An optimal policy and its `Evaluation`.

    Attributes:
        policy: [states, actions]; deterministic if there are no limits.
        multipliers: [K]; the value gained by loosening each limit by one unit.
        feasible: whether the limits can be met. If not, `policy` is one that exceeds them
            least, and `value` and `levels` are that policy's.
        unmet: [K], bool; limits that cannot be met together.
    """

    policy: Any
    multipliers: Any
    feasible: Any
    unmet: Any


@overload
def optimum(problem: MDP) -> Optimum: ...
@overload
def optimum(problem: Game) -> GameOptimum: ...
def optimum(problem: MDP | Game) -> Any:
    """Solve a problem exactly from its table, on the host in float64.

    An MDP is solved by policy iteration, and its policy is optimal from every state. One with
    limits is solved as a linear program, for its start law. For a game, the result has `value`,
    `x` and `y`. Like `evaluate`, this works under `jit` and `vmap`.
    """
    if isinstance(problem, Game):
        return _traced_game_optimum(problem) if is_traced(problem) else game_optimum(problem)
    require_table(problem)
    by_state, by_limit = real(problem.states), real(problem.constraints)
    grid = real(problem.states, problem.actions)
    like = Optimum(
        value=real(),
        values=by_state,
        levels=by_limit,
        occupancy=grid,
        bias=by_state,
        policy=grid,
        multipliers=by_limit,
        feasible=jax.ShapeDtypeStruct((), bool),
        unmet=jax.ShapeDtypeStruct((problem.constraints,), bool),
    )
    return on_host(_optimum, like, problem)


def relative_loss(mdp: MDP, policy: ArrayLike) -> Any:
    """``(optimal - value) / (optimal - uniform policy's value)``, for a policy [..., S, actions].

    It is 0 for an optimal policy and 1 for the uniform one. Where the uniform policy is itself
    optimal, the loss is divided by the largest difference that the rewards allow instead.
    Under limits, the optimum is the constrained one, and the divisor is an absolute value: a
    policy that breaks a limit can have a negative loss, and limits that cannot be met give NaN.
    """
    require_table(mdp)
    policy = checked_policy(mdp, policy)
    return on_host(_relative_loss, real(*policy.shape[mdp.discount.ndim : -2]), mdp, policy)


def _traced_game_optimum(game: Game) -> GameOptimum:
    like = real(game.columns), real(game.rows)

    def solve(game: Game) -> tuple[np.ndarray, np.ndarray]:
        x, y = optimal_strategies(game)
        return x.astype(like[0].dtype), y.astype(like[1].dtype)

    x, y = call_host(solve, like, game, vmap_method="sequential")
    return GameOptimum(primal_value(game, x), x, y)


def _solve(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The optimal policy [N], the multipliers [K] and the unmet limits [K]."""
    if len(model.limit):
        return constrained_weights(model)
    return optimal_weights(model), np.zeros(0), np.zeros(0, bool)


def _optimum(model: Model) -> Optimum:
    weights, multipliers, unmet = _solve(model)
    return Optimum(
        **{name: leaf[0] for name, leaf in vars(assess(model, weights[None])).items()},
        policy=model.by_action(weights),
        multipliers=multipliers,
        feasible=~unmet.any(),
        unmet=unmet,
    )


def _relative_loss(model: Model, policy: np.ndarray) -> np.ndarray:
    key = _digest(model)
    reference = _references.get(key) or loss_reference(model)
    if len(_references) >= _REMEMBERED:
        _references.clear()
    best, divisor = _references[key] = reference
    return (best - in_batches(start_value, model, policy)) / divisor


def loss_reference(model: Model) -> tuple[float, float]:
    """The optimal value, and its `loss_divisor`."""
    weights, _, unmet = _solve(model)
    if unmet.any():
        return np.nan, 1.0
    best = start_value(model, weights[None])[0]
    return best, loss_divisor(model, best)


def loss_divisor(model: Model, best: float) -> float:
    """What `relative_loss` divides a loss by, given the optimal value."""
    uniform = start_value(model, model.uniform[None])[0]
    size, span = np.abs(model.reward).max() * model.horizon, np.ptp(model.reward) * model.horizon
    if abs(best - uniform) > max(_RESOLUTION * max(abs(best), abs(uniform)), _NOISE * size):
        return abs(best - uniform)
    return span if span > _RESOLUTION * size else np.inf


def _digest(model: Model) -> bytes:
    fields = [getattr(model, field.name) for field in dataclasses.fields(model)]
    table, digest = fields.pop(0), hashlib.sha256()
    for array in map(np.ascontiguousarray, (table.data, table.indices, table.indptr, *fields)):
        digest.update(repr(array.shape).encode())
        digest.update(array.ravel().data)
    return digest.digest()
