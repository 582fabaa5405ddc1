"""The exact optimum of a problem."""

import functools
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smdjax._core.checks import check_positive
from smdjax._core.messages import warn
from smdjax._core.progress import shown
from smdjax._core.record import is_traced
from smdjax._core.transforms import Refused, differentiable
from smdjax._core.types import AnyArray
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.chains.sparse_mdp import Optimal, SparseMDP
from smdjax.evaluation.constrained import Constrained, constrained_optimum
from smdjax.evaluation.device import evaluated, optimised
from smdjax.evaluation.games import GameOptimum, game_optimum
from smdjax.evaluation.host import described, on_host, require_table, specialised
from smdjax.evaluation.values import Evaluation, evaluation_of
from smdjax.problems import MDP, Game
from smdjax.problems.settings import checked_switch


class Optimum(Evaluation):
    """An optimal policy and its `Evaluation`.

    Attributes:
        policy: [states, actions], or [stages, states, actions] under a horizon; deterministic if
            there are no constraints and no temperature.
        multipliers: [K]; the value gained by loosening each constraint by one unit.
        feasible: whether the constraints can be met. If not, `policy` is one that exceeds them
            least, and `value` and `levels` are that policy's.
        unmet: [K], bool; constraints that cannot be met together.
        error_bound: a bound, rounding included, on how far `value` is from the true optimum, and
            on the policy's loss. It is NaN if the constraints cannot be met, and None with
            `on_device` or a temperature.
        unbounded_state: if some of `values` are infinite, a state on a cycle that pays for ever;
            otherwise -1.
    """

    policy: AnyArray
    multipliers: AnyArray
    feasible: AnyArray
    unmet: AnyArray
    error_bound: AnyArray | float | None = None
    unbounded_state: AnyArray | float | None = None


@overload
def optimum(
    problem: MDP,
    *,
    temperature: ArrayLike | None = None,
    on_device: bool = False,
    progress: bool | None = None,
) -> Optimum: ...
@overload
def optimum(problem: Game, *, progress: bool | None = None) -> GameOptimum: ...
@sharded_by_xla
def optimum(
    problem: MDP | Game,
    *,
    temperature: ArrayLike | None = None,
    on_device: bool = False,
    progress: bool | None = None,
) -> Optimum | GameOptimum:
    """Solve a problem exactly from its table, on the host in float64.

    An MDP is solved by policy iteration, or under a horizon by backward induction, and its policy
    is optimal from every state. One with constraints is solved as a linear program, for its
    start. Like `evaluate`, this works under `jit`, `vmap` and `grad`. Under constraints, and for a
    game, only `value` has a derivative, and only a first one.

    Args:
        problem: an MDP that has a table, a stack of them, or a game whose matrix is stored.
        temperature: tau > 0, for an MDP without constraints. Each step then also earns tau times
            the entropy of its action, which the values include. The policy is
            ``softmax(Q / tau)``, and so is differentiable. The result has JAX's own precision.
        on_device: for an MDP without constraints, work in JAX's own precision with no callback,
            and report `converged`.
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
    if checked_switch("on_device", on_device) or temperature is not None:
        return _iterated_optimum(problem, temperature, bool(on_device))
    return _optimum(problem, progress)


@functools.singledispatch
def _optimum(mdp: Any, progress: bool | None) -> Any:
    require_table(mdp)
    if not (mdp.objective.offers("optimise") or mdp.constraints):
        return _iterated_optimum(mdp, None, on_device=True)
    if mdp.constraints:
        require_host_methods(mdp, "a constrained optimum")
    search = functools.partial(_optimum_on_host, progress)
    return differentiable(search, _at_fixed_policy, specialised(mdp))


def require_host_methods(mdp: MDP, task: str) -> None:
    """Refuse now what the host would refuse later, where a callback would bury the message."""
    for method in ["occupancy"] * bool(mdp.constraints) + ["optimise", "chain"]:
        mdp.objective.require(method, task)


def _at_fixed_policy(best: Optimum, mdp: MDP) -> Optimum:
    """What has the optimum's derivative: its policy's value, or Lagrangian (Danskin)."""
    mdp.objective.require("valuation", "a derivative", TypeError)
    fields = evaluated(mdp.unlabelled(), best.policy, on_device=False) | {"converged": None}
    near = best.replace(**fields, error_bound=Refused("error_bound, which measures rounding"))
    if not mdp.constraints:
        return near
    excess = near.levels - mdp.constraint_set.threshold
    charge = (best.multipliers * excess) @ mdp.constraint_set.sign
    refused = Refused(
        "a constrained optimum, except the first derivative of its value. Differentiate "
        "smdjax.evaluate at its policy, behind jax.lax.stop_gradient"
    )
    return near.replace(
        **dict.fromkeys(
            ("values", "levels", "occupancy", "bias", "policy", "multipliers"), refused
        ),
        value=(near.value - mdp.sign * charge) * jnp.where(best.feasible, 1.0, jnp.nan),
    )


def _iterated_optimum(mdp: MDP | Game, temperature: ArrayLike | None, on_device: bool) -> Optimum:
    if "constrained" in getattr(mdp, "kinds", ()) or isinstance(mdp, Game):
        raise ValueError(
            "temperature= and on_device= are for an MDP without constraints; a game or an MDP with "
            "constraints is a linear program, which only the host solves"
        )
    require_table(mdp)
    if temperature is not None:
        if np.ndim(temperature):
            raise ValueError("temperature must be one number; use jax.vmap to try several")
        check_positive(temperature=temperature)
        temperature = jnp.asarray(temperature, float)
    fields = optimised(specialised(mdp).unlabelled(), temperature, on_device)
    if not (on_device or is_traced(fields["converged"]) or fields["converged"].all()):
        warn(
            "the regularised optimum was not found, so it is NaN. Without a discount there is "
            "none if a cycle earns entropy for ever, or if actions lead to different gains"
        )
    none = jnp.zeros((*mdp.stack_shape, 0))
    feasible = jnp.ones(mdp.stack_shape, bool)
    return Optimum(**fields, multipliers=none, feasible=feasible, unmet=none.astype(bool))


def _optimum_on_host(progress: bool | None, mdp: MDP) -> Optimum:
    by_state, by_constraint = described(mdp.states), described(mdp.constraints)
    like = Optimum(
        value=described(),
        values=by_state,
        levels=by_constraint,
        occupancy=described(mdp.states, mdp.actions),
        bias=by_state,
        policy=described(*mdp.policy_shape),
        multipliers=by_constraint,
        feasible=described(dtype=bool),
        unmet=described(mdp.constraints, dtype=bool),
        error_bound=described(),
        unbounded_state=described(dtype=np.int32),
    )
    return on_host(functools.partial(_sparse_optimum, progress=progress), like, mdp)


_optimum.register(Game, lambda game, _: game_optimum(game))


def solve_sparse(model: SparseMDP) -> Constrained:
    """The optimum of a model, under its constraints if it has any."""
    if len(model.threshold):
        return constrained_optimum(model)
    best: Optimal = model.objective.optimise(model)
    return Constrained(best, np.zeros(0), np.zeros(0, bool))


def _sparse_optimum(model: SparseMDP, progress: bool | None) -> Optimum:
    with shown("exact optimum", progress):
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
        **vars(jax.tree.map(lambda leaf: leaf[0], found)),
        policy=model.by_action(best.chain.weights[0]),
        multipliers=multipliers,
        feasible=np.asarray(~unmet.any()),
        unmet=unmet,
        error_bound=bound,
        unbounded_state=state,
    )
