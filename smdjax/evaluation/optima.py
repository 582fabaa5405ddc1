"""The exact optimum of a problem."""

import functools
from typing import Any, overload

import jax
import numpy as np

from smdjax.chains.chain import Optimal
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.constrained import Constrained, constrained_optimum
from smdjax.evaluation.games import GameOptimum, game_optimum
from smdjax.evaluation.host import on_host, real, require_table
from smdjax.evaluation.values import Evaluation, evaluation_of
from smdjax.problems import MDP, Game


class Optimum(Evaluation):
    """An optimal policy and its `Evaluation`.

    Attributes:
        policy: [states, actions]; deterministic if there are no constraints.
        multipliers: [K]; the value gained by loosening each constraint by one unit.
        feasible: whether the constraints can be met. If not, `policy` is one that exceeds them
            least, and `value` and `levels` are that policy's.
        unmet: [K], bool; constraints that cannot be met together.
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
    constraints is solved as a linear program, for its start. Like `evaluate`, this works under
    `jit` and `vmap`.

    Args:
        problem: an MDP that has a table, a stack of them, or a game whose matrix is stored.

    Returns:
        An `Optimum`; or for a game, its `value` and a saddle point `x` [n] and `y` [m].

    Example:
        >>> import smdjax
        >>> best = smdjax.optimum(smdjax.instances.forest(discount=0.9))
        >>> best.values.round(3)
        array([26.244, 29.484, 33.484])
        >>> best.policy.argmax(axis=1)
        array([0, 0, 0])
    """
    return _optimum(problem)


@functools.singledispatch
def _optimum(mdp: Any) -> Any:
    require_table(mdp)
    by_state, by_constraint = real(mdp.states), real(mdp.constraints)
    grid = real(mdp.states, mdp.actions)
    like = Optimum(
        value=real(),
        values=by_state,
        levels=by_constraint,
        occupancy=grid,
        bias=by_state,
        policy=grid,
        multipliers=by_constraint,
        feasible=jax.ShapeDtypeStruct((), bool),
        unmet=jax.ShapeDtypeStruct((mdp.constraints,), bool),
    )
    return on_host(_sparse_optimum, like, mdp)


_optimum.register(Game, game_optimum)


def solve_sparse(model: SparseMDP) -> Constrained:
    """The optimum of a model, under its constraints if it has any."""
    if len(model.threshold):
        return constrained_optimum(model)
    best: Optimal = model.objective.optimise(model)
    return Constrained(best, np.zeros(0), np.zeros(0, bool))


def _sparse_optimum(model: SparseMDP) -> Optimum:
    best, multipliers, unmet = solve_sparse(model)
    found = evaluation_of(best.chain, best.earnings)
    return Optimum(
        **{name: leaf[0] for name, leaf in vars(found).items()},
        policy=model.by_action(best.chain.weights[0]),
        multipliers=multipliers,
        feasible=~unmet.any(),
        unmet=unmet,
    )
