"""The exact optimum of a problem."""

import functools
import os
from typing import Any, overload

import jax
import numpy as np

from smdjax._warnings import warn
from smdjax.chains.chain import Optimal
from smdjax.chains.progress import shown
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.constrained import Constrained, constrained_optimum
from smdjax.evaluation.games import GameOptimum, game_optimum
from smdjax.evaluation.host import on_host, real, require_table
from smdjax.evaluation.values import Evaluation, evaluation_of
from smdjax.problems import MDP, Game


class Optimum(Evaluation):
    """An optimal policy and its `Evaluation`.

    Attributes:
        policy: [states, actions], or [stages, states, actions] under a horizon; deterministic if
            there are no constraints.
        multipliers: [K]; the value gained by loosening each constraint by one unit.
        feasible: whether the constraints can be met. If not, `policy` is one that exceeds them
            least, and `value` and `levels` are that policy's.
        unmet: [K], bool; constraints that cannot be met together.
        error_bound: a bound, rounding included, on how far `value` is from the true optimum, and
            on the policy's loss. It is NaN if the constraints cannot be met.
        unbounded_state: if some of `values` are infinite, a state on a cycle that pays for ever;
            otherwise -1.
    """

    policy: Any
    multipliers: Any
    feasible: Any
    unmet: Any
    error_bound: Any = None
    unbounded_state: Any = None


@overload
def optimum(problem: MDP, *, progress: bool | None = None) -> Optimum: ...
@overload
def optimum(problem: Game, *, progress: bool | None = None) -> GameOptimum: ...
def optimum(problem: MDP | Game, *, progress: bool | None = None) -> Any:
    """Solve a problem exactly from its table, on the host in float64.

    An MDP is solved by policy iteration, or under a horizon by backward induction, and its policy
    is optimal from every state. One with constraints is solved as a linear program, for its
    start. Like `evaluate`, this works under `jit` and `vmap`.

    Args:
        problem: an MDP that has a table, a stack of them, or a game whose matrix is stored.
        progress: whether a long solve of an MDP prints a line to stderr every 10 seconds. By
            default it does, unless the environment variable SMDJAX_PROGRESS is 0.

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
    if progress is None:
        progress = os.environ.get("SMDJAX_PROGRESS") != "0"
    return _optimum(problem, progress)


@functools.singledispatch
def _optimum(mdp: Any, progress: bool) -> Any:
    require_table(mdp)
    by_state, by_constraint = real(mdp.states), real(mdp.constraints)
    like = Optimum(
        value=real(),
        values=by_state,
        levels=by_constraint,
        occupancy=real(mdp.states, mdp.actions),
        bias=by_state,
        policy=real(*mdp.policy_shape),
        multipliers=by_constraint,
        feasible=jax.ShapeDtypeStruct((), bool),
        unmet=jax.ShapeDtypeStruct((mdp.constraints,), bool),
        error_bound=real(),
        unbounded_state=jax.ShapeDtypeStruct((), np.int32),
    )
    return on_host(functools.partial(_sparse_optimum, progress=progress), like, mdp)


_optimum.register(Game, lambda game, _: game_optimum(game))


def solve_sparse(model: SparseMDP) -> Constrained:
    """The optimum of a model, under its constraints if it has any."""
    if len(model.threshold):
        return constrained_optimum(model)
    best: Optimal = model.objective.optimise(model)
    return Constrained(best, np.zeros(0), np.zeros(0, bool))


def _sparse_optimum(model: SparseMDP, progress: bool) -> Optimum:
    with shown(progress):
        best, multipliers, unmet = solve_sparse(model)
        found, bound = evaluation_of(best.chain, best.earnings), best.error_bound()
    if (state := best.unbounded_state) >= 0:
        where = (
            "from the start" if np.isinf(found.value[0]) else "in some states, but not the start"
        )
        warn(
            f"the optimal total is unbounded {where}: state {model.labels.state(state)} is on a "
            f"cycle that never ends, where it is {found.values[0, state]}"
        )
    return Optimum(
        **{name: leaf[0] for name, leaf in vars(found).items()},
        policy=model.by_action(best.chain.weights[0]),
        multipliers=multipliers,
        feasible=~unmet.any(),
        unmet=unmet,
        error_bound=bound,
        unbounded_state=state,
    )
