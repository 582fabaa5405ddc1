"""The exact value of a policy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdjax._pytree import Record, is_traced
from smdjax.chains.chain import Chain, Earnings
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.host import on_host, real, require_table
from smdjax.problems.mdp import MDP

# Enough for float32 rows, and for probabilities that were saved with a few decimals.
_SUM_TOLERANCE = 1e-3
# A probability this far below zero, or on an unavailable action, is a solver's rounding.
_ROUNDING = 1e-7


class Evaluation(Record):
    """What a policy earns, in the user's units. Each field begins with the policy's batch axes.

    Attributes:
        value: the expected discounted reward from the start, or the long-run average.
        values: [states]; the same from each state.
        levels: [K]; the same as `value`, for each constraint's cost.
        occupancy: [states, actions]; the discounted or long-run share of time, which sums to 1.
        bias: [states]; under average reward, the expected total of reward minus gain. Under a
            discount it equals `values`, so in both cases it is what ranks successors.
    """

    value: Any
    values: Any
    levels: Any
    occupancy: Any
    bias: Any


def evaluate(mdp: MDP, policy: Any) -> Evaluation:
    """Evaluate a policy exactly, on an MDP that has a table.

    Under a discount this solves ``v = r + gamma P v``, and under average reward
    ``g + h = r + P h``. The work is done on the host in float64, and the result holds NumPy
    values. Under `jit` or `vmap` it is a callback, and has no gradient.

    Args:
        mdp: one MDP, or a stack of them.
        policy: [..., states, actions], or a solution or anything else that has a `policy`. A
            terminal state's row is ignored, and that of a sink that a reader added may be left
            out. A policy with NaN gives NaN.

    Returns:
        An `Evaluation`, whose fields begin with the policy's leading axes.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> always_cut = [[0, 1], [0, 1], [0, 1]]
        >>> smdjax.evaluate(mdp, always_cut).values.round(3)
        array([0., 1., 2.])
    """
    require_table(mdp)
    policy = checked_policy(mdp, policy)
    batch, states = policy.shape[mdp.discount.ndim : -2], mdp.states
    shapes = (), (states,), (mdp.constraints,), (states, mdp.actions), (states,)
    like = Evaluation(*(real(*batch, *shape) for shape in shapes))
    return on_host(lambda model, policy: in_batches(assess, model, policy), like, mdp, policy)


def assess(model: SparseMDP, weights: np.ndarray) -> Evaluation:
    """Evaluate the policies [B, N], of which there are at most `model.batch_size`."""
    chain = model.objective.chain(model, weights)
    return evaluation_of(chain, chain.earnings())


def evaluation_of(chain: Chain, earnings: Earnings) -> Evaluation:
    """The rest of what is to be said of policies, given what they earn."""
    levels = [chain.earnings(cost).value for cost in chain.model.costs.T]
    return Evaluation(
        value=earnings.value,
        values=earnings.values,
        levels=np.reshape(levels, (-1, len(chain.weights))).T,
        occupancy=chain.model.by_action(chain.occupancy()),
        bias=earnings.bias,
    )


def start_value(model: SparseMDP, weights: np.ndarray) -> np.ndarray:
    """[B]: the values alone, from the start, of the policies [B, N]."""
    return model.objective.chain(model, weights).earnings().value


def in_batches(
    function: Callable[[SparseMDP, np.ndarray], Any], model: SparseMDP, policy: np.ndarray
) -> Any:
    """Apply `function` to the policies [..., S, actions]. A malformed one gives NaN."""
    flat, size = policy.reshape(-1, model.states, model.actions), model.batch_size
    pieces = []
    for first in range(0, len(flat), size):
        grids = flat[first : first + size]
        mass = grids[:, model.state, model.action].astype(float)
        valid = np.all((np.abs(model.by_state(mass) - 1) <= _SUM_TOLERANCE), axis=1)
        valid &= np.all(mass >= -_ROUNDING, axis=1)
        found = function(model, model.to_weights(np.where(valid[:, None], mass.clip(0), 0)))
        for leaf in jax.tree.leaves(found):
            leaf[~valid] = np.nan
        pieces.append(found)
    return jax.tree.map(
        lambda *parts: np.concatenate(parts).reshape(policy.shape[:-2] + parts[0].shape[1:]),
        *pieces,
    )


def checked_policy(mdp: MDP, policy: Any) -> Any:
    """The policy with a valid row at each terminal state, and the leading axes of a stack."""
    policy = getattr(policy, "policy", policy)
    traced = is_traced(policy, mdp.is_terminal, mdp.state, mdp.action)
    numpy: Any = jnp if traced else np
    try:
        if policy is None:
            raise TypeError
        policy = numpy.asarray(policy)
        policy = policy if policy.dtype.kind == "f" else policy.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"the policy must be an array of probabilities, or a solution that has one, "
            f"not this {type(policy).__name__}"
        ) from None
    shape, stack = (mdp.states, mdp.actions), mdp.discount.shape
    if mdp.labels.sink and policy.shape[-2:] == (mdp.states - 1, mdp.actions):
        policy = numpy.concatenate([policy, policy[..., :1, :]], axis=-2)
    if policy.shape[-2:] != shape or not policy.size:
        hint = "; jax.nn.one_hot turns actions into probabilities" if policy.ndim == 1 else ""
        raise ValueError(
            f"the policy must have the shape (states, actions) = {shape}, not {policy.shape}{hint}"
        )
    if policy.ndim == 2:
        policy = numpy.broadcast_to(policy, stack + shape)
    if policy.shape[:-2][: len(stack)] != stack:
        raise ValueError(f"a stack {stack} of MDPs does not match policies of shape {policy.shape}")
    axes = stack + (1,) * (policy.ndim - 2 - len(stack))
    terminal = numpy.asarray(mdp.is_terminal).reshape(*axes, mdp.states, 1)
    policy = numpy.where(terminal, np.arange(mdp.actions) == 0, policy)
    if not traced:
        _refuse_malformed(mdp, policy, axes)
    return policy


def _refuse_malformed(mdp: MDP, policy: np.ndarray, axes: tuple[int, ...]) -> None:
    available = np.zeros((*mdp.discount.shape, mdp.states * mdp.actions), bool)
    np.put_along_axis(
        available, np.asarray(mdp.state) * mdp.actions + np.asarray(mdp.action), True, -1
    )
    unavailable = ~available.reshape(*axes, mdp.states, mdp.actions)
    for wrong, why in (
        (policy < -_ROUNDING, "which is negative"),
        (unavailable & (policy > _ROUNDING), "but that action is not available there"),
    ):
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            pair = mdp.labels.pair(int(at[-2]), int(at[-1]))
            raise ValueError(f"the policy gives {pair} the probability {policy[at]:.7g}, {why}")
    total = policy.sum(axis=-1, dtype=float)
    wrong = np.abs(total - 1) > _SUM_TOLERANCE
    if wrong.any():
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ValueError(
            f"the policy's probabilities in state {mdp.labels.state(int(at[-1]))} "
            f"sum to {total[at]:.7g}, not 1"
        )
