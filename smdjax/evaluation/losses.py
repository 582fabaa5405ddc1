"""A policy's loss against the optimum, on a scale that problems share."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from smdjax._core.transforms import Refused, differentiable
from smdjax._core.types import AnyArray, UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.host import described, on_host, require_table, without_samplers
from smdjax.evaluation.optima import require_host_methods, solve_sparse
from smdjax.evaluation.values import batch_shape, checked_policy, in_batches, start_value
from smdjax.problems import MDP, Game

# Two values are the same if they differ by less than this share of what is earned and paid.
_RESOLUTION = 1e-10
# A uniform policy that loses this many times all that the optimal one earns and pays has met
# a penalty, and is no yardstick for a policy that avoids it.
_PENALISED = 100
# A curve or a sweep scores many answers on each problem, so this many yardsticks are kept.
_REMEMBERED = 2**16
_yardsticks: dict[bytes, "Yardstick"] = {}

_Model = TypeVar("_Model", SparseMDP, Game)


class Yardstick(NamedTuple):
    """What a loss is measured against. The fields may be arrays, one entry for each problem."""

    optimal: Any  # the optimal value
    divisor: Any  # the loss of the uniform policy
    size: Any  # where that is far too large, the size of the optimal value; else the same

    def relative(self, loss: Any) -> Any:
        """A loss as `relative_loss` gives it."""
        with np.errstate(invalid="ignore"):
            share = loss / np.minimum(self.divisor, self.size + np.abs(loss))
        return np.where(np.isinf(loss), np.sign(loss), share)[()]


@sharded_by_xla
def relative_loss(mdp: MDP, policy: UserInput) -> AnyArray:
    """``(optimal - value) / (optimal - uniform policy's value)``.

    It is 0 for an optimal policy and 1 for the uniform one. Where the uniform policy is itself
    optimal, the divisor is the largest difference that the rewards allow. Let the size be the
    optimal policy's value if all its rewards were positive. A divisor over 100 times the size
    comes of a penalty that good policies avoid, so it is cut to the size plus the loss.

    Args:
        mdp: an MDP that has a table. Under constraints, the optimum is the constrained one and
            the divisor is an absolute value, so breaking a constraint can give a negative loss.
        policy: [..., states, actions], or a solution or anything else that has a `policy`.

    Returns:
        [...]: the relative losses, or NaN if the constraints cannot be met.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> uniform = [[0.5, 0.5]] * 3
        >>> smdjax.relative_loss(mdp, [smdjax.optimum(mdp).policy, uniform]).round(3) + 0
        array([0., 1.])
    """
    require_table(mdp)
    require_host_methods(mdp, "relative_loss")
    policy = checked_policy(mdp, policy)
    score = functools.partial(on_host, _relative_loss, described(*batch_shape(mdp, policy)))
    refused = Refused(
        "relative_loss; differentiate optimum(mdp).value - evaluate(mdp, policy).value"
    )
    return differentiable(score, lambda *_: refused, without_samplers(mdp), policy)


def _relative_loss(model: SparseMDP, policy: np.ndarray) -> np.ndarray:
    measure = remembered(yardstick, model)
    value = in_batches(start_value, model, policy)
    loss = np.where(value == measure.optimal, 0, model.sign * (measure.optimal - value))
    return measure.relative(loss)


def yardstick(model: SparseMDP, policy: np.ndarray | None = None) -> Yardstick:
    """The yardstick of a model, given its optimal `policy` [S, actions] if that is known."""
    if policy is None:
        best, _, unmet = solve_sparse(model)
        if unmet.any():
            return Yardstick(np.nan, 1.0, 1.0)
        weights = best.chain.weights
    else:
        weights = model.to_weights(policy[None, ..., model.state, model.action])
    chain, scale = model.objective.chain(model, weights), float(model.objective.scale)
    optimal = model.sign * chain.earnings().value[0] + 0.0
    met = max(abs(optimal), np.nan_to_num(chain.earnings(np.abs(model.reward)).value[0], posinf=0))
    size = max(met, model.least_reward * scale)
    with np.errstate(invalid="ignore"):  # Both totals may be infinite.
        divisor = abs(optimal - start_value(model, model.uniform[None])[0])
    if not divisor > _RESOLUTION * met:
        divisor = np.ptp(model.reward) * scale + np.ptp(model.final_reward)
        if divisor <= _RESOLUTION * size:
            return Yardstick(optimal, np.inf, np.inf)
    return Yardstick(optimal, divisor, size if divisor > _PENALISED * size else divisor)


def remembered(find: Callable[[_Model], Yardstick], model: _Model) -> Yardstick:
    """``find(model)``, which is worked out once for all the models that have the same numbers."""
    key = _digest(model)
    measure = _yardsticks.get(key) or find(model)
    if len(_yardsticks) >= _REMEMBERED:
        _yardsticks.clear()
    _yardsticks[key] = measure
    return measure


def _digest(model: SparseMDP | Game) -> bytes:
    if isinstance(model, SparseMDP):
        fields = [getattr(model, field.name) for field in dataclasses.fields(model)]
        arrays = [model.moves.data, model.moves.indices, model.moves.indptr]
        arrays += [*filter(_is_numeric, fields), *jax.tree.leaves(model.objective)]
        # A class that is edited and defined again keeps its name.
        form = repr((id(type(model.objective)), jax.tree.structure(model.objective)))
    else:
        arrays, form = jax.tree.leaves(model), repr(jax.tree.structure(model))
    digest = hashlib.sha256(form.encode())
    for array in map(np.ascontiguousarray, arrays):
        digest.update(repr(array.shape).encode())
        digest.update(array.ravel().data)
    return digest.digest()


def _is_numeric(field: object) -> bool:
    return isinstance(field, np.ndarray | int | float)
