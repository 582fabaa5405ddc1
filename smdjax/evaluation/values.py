"""The exact value of a policy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core import progress
from smdjax._core.record import Record, is_traced
from smdjax._core.transforms import differentiable
from smdjax._core.types import AnyArray, PyTree, UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.chains.sparse_mdp import Chain, Earnings, SparseMDP
from smdjax.evaluation.device import ROUNDING, SUM_TOLERANCE, evaluated
from smdjax.evaluation.host import described, on_host, require_table, specialised
from smdjax.problems.columns import in_own_columns
from smdjax.problems.mdp import MDP
from smdjax.problems.policies import by_label
from smdjax.problems.settings import checked_switch


class Evaluation(Record):
    """What a policy earns, in the user's units. Each field begins with the policy's batch axes.

    Attributes:
        value: from the start, the expected discounted or total reward, or the long-run average.
            Under `minimize` it is a cost, as are `values` and `bias`.
        values: [states]; the same from each state, at the first stage.
        levels: [K]; the same as `value`, for each constraint's cost.
        occupancy: [states, actions]; the discounted or long-run share of time, which sums to 1.
            Under total reward, it is the expected visits before the end.
        bias: [states]; under average reward, the expected total of reward minus gain. Otherwise
            it equals `values` where those are finite, so it is always what ranks successors.
        converged: with `on_device` or a temperature, whether the answer was found; if not, its
            numbers are NaN. Otherwise None, as the host goes on until it is exact.
    """

    value: AnyArray
    values: AnyArray
    levels: AnyArray
    occupancy: AnyArray
    bias: AnyArray
    converged: AnyArray | None = dataclasses.field(default=None, kw_only=True)


@sharded_by_xla
def evaluate(mdp: MDP, policy: UserInput, *, on_device: bool = False) -> Evaluation:
    """Evaluate a policy exactly, on an MDP that has a table.

    Under a discount this solves ``v = r + gamma P v``, and under average reward
    ``g + h = r + P h``. A total reward that grows without bound is inf or -inf.
    The work is done on the host in float64, and the result holds NumPy
    values. Under `jit` or `vmap` it is a callback. Every field can be differentiated, in the
    policy and in the MDP's numbers.

    Args:
        mdp: one MDP, or a stack of them.
        policy: [..., states, actions], or a solution or anything else that has a `policy`. A
            terminal state's row is ignored, and that of a sink that a reader added may be left
            out. A policy with NaN gives NaN. Under a horizon it is [..., stages, states, actions],
            or one [states, actions] for all stages.
        on_device: work in JAX's own precision with no callback, and report `converged`.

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
    lean = specialised(mdp)
    if checked_switch("on_device", on_device) or not mdp.objective.offers("chain"):
        return Evaluation(**evaluated(lean.unlabelled(), policy, on_device=True))
    return differentiable(_evaluate_on_host, _formula, lean, policy)


def _formula(_: Evaluation, mdp: MDP, policy: Array) -> Evaluation:
    """What has the derivative of the host's evaluation."""
    mdp.objective.require("valuation", "a derivative", TypeError)
    return Evaluation(**evaluated(mdp.unlabelled(), policy, on_device=False) | {"converged": None})


def _evaluate_on_host(mdp: MDP, policy: AnyArray) -> Evaluation:
    batch, states = batch_shape(mdp, policy), mdp.states
    shapes = (), (states,), (mdp.constraints,), (states, mdp.actions), (states,)
    like = Evaluation(*(described(*batch, *shape) for shape in shapes))
    return on_host(lambda model, policy: in_batches(assess, model, policy), like, mdp, policy)


def assess(model: SparseMDP, weights: np.ndarray) -> Evaluation:
    """Evaluate the policies [B, N], of which there are at most `model.batch_size`."""
    chain = model.objective.chain(model, weights)
    return evaluation_of(chain, chain.earnings())


def evaluation_of(chain: Chain, earnings: Earnings) -> Evaluation:
    """The rest of what is to be said of policies, given what they earn."""
    model, count = chain.model, len(chain.weights)
    levels = [chain.earnings(cost).value for cost in model.costs.T]
    progress.report("the policy's occupancy")
    occupancy = chain.occupancy().reshape(count, -1, model.pairs).sum(axis=1)
    return Evaluation(
        value=model.sign * earnings.value + 0.0,
        values=model.sign * earnings.values + 0.0,
        levels=np.reshape(levels, (-1, count)).T,
        occupancy=model.by_action(occupancy),
        bias=model.sign * earnings.bias + 0.0,
    )


def start_value(model: SparseMDP, weights: np.ndarray) -> np.ndarray:
    """[B]: `Evaluation.value` alone, of the policies [B, N]."""
    return model.sign * model.objective.chain(model, weights).earnings().value + 0.0


def batch_shape(mdp: MDP, policy: AnyArray) -> tuple[int, ...]:
    """The axes of a checked policy that come after a stack's and before one policy's own."""
    return policy.shape[len(mdp.stack_shape) : -len(mdp.policy_shape)]


def in_batches(
    function: Callable[[SparseMDP, np.ndarray], PyTree], model: SparseMDP, policy: np.ndarray
) -> PyTree:
    """Apply `function` to the policies [..., S, actions]. A malformed one gives NaN."""
    axes = 2 + len(model.objective.stage_shape)
    flat, pieces = policy.reshape(-1, *policy.shape[-axes:]), []
    for first in range(0, len(flat), model.batch_size):
        mass = flat[first : first + model.batch_size][..., model.state, model.action].astype(float)
        valid = np.abs(model.by_state(mass) - 1) <= SUM_TOLERANCE
        valid &= model.by_state(mass, np.minimum) >= -ROUNDING
        invalid = ~valid.reshape(len(mass), -1).all(axis=1)
        mass[invalid] = 0
        found = function(model, model.to_weights(mass.clip(0)))
        for leaf in jax.tree.leaves(found):
            leaf[invalid] = np.nan
        pieces.append(found)
    return jax.tree.map(
        lambda *parts: np.concatenate(parts).reshape(policy.shape[:-axes] + parts[0].shape[1:]),
        *pieces,
    )


def checked_policy(mdp: MDP, policy: UserInput) -> AnyArray:
    """The policy with a valid row at each terminal state, and the leading axes of a stack."""
    policy = by_label(mdp, getattr(policy, "policy", policy))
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
    policy = in_own_columns(mdp, policy)
    shape, stack = (mdp.states, mdp.actions), mdp.discount.shape
    if mdp.labels.sink and policy.shape[-2:] == (mdp.states - 1, mdp.actions):
        policy = numpy.concatenate([policy, policy[..., :1, :]], axis=-2)
    if policy.shape[-2:] != shape or not policy.size:
        hint = "; jax.nn.one_hot turns actions into probabilities" if policy.ndim == 1 else ""
        raise ValueError(
            f"the policy must have the shape (states, actions) = {shape}, not {policy.shape}{hint}"
        )
    stationary, own = policy.ndim == 2, mdp.policy_shape
    if stationary:
        policy = numpy.broadcast_to(policy, stack + (1,) * (len(own) - 2) + shape)
    elif policy.shape[-len(own) :] != own:
        raise ValueError(
            f"the policy must have the shape (stages, states, actions) = {own}, or be one "
            f"{shape} for all stages, not {policy.shape}"
        )
    if policy.shape[: -len(own)][: len(stack)] != stack:
        raise ValueError(f"a stack {stack} of MDPs does not match policies of shape {policy.shape}")
    axes = stack + (1,) * (policy.ndim - 2 - len(stack))
    terminal = numpy.asarray(mdp.is_terminal).reshape(*axes, mdp.states, 1)
    first = np.eye(1, mdp.actions, dtype=policy.dtype).reshape((1,) * (policy.ndim - 1) + (-1,))
    policy = numpy.where(terminal, first, policy)
    if not traced:
        _refuse_malformed(mdp, policy, axes)
    return numpy.broadcast_to(policy, stack + own) if stationary else policy


def _refuse_malformed(mdp: MDP, policy: np.ndarray, axes: tuple[int, ...]) -> None:
    available = np.zeros((*mdp.discount.shape, mdp.states * mdp.actions), bool)
    np.put_along_axis(
        available, np.asarray(mdp.state) * mdp.actions + np.asarray(mdp.action), True, -1
    )
    unavailable = ~available.reshape(*axes, mdp.states, mdp.actions)
    for wrong, why in (
        (policy < -ROUNDING, "which is negative"),
        (unavailable & (policy > ROUNDING), "but that action is not available there"),
    ):
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            pair = mdp.labels.pair(int(at[-2]), int(at[-1]))
            raise ValueError(f"the policy gives {pair} the probability {policy[at]:.7g}, {why}")
    total = policy.sum(axis=-1, dtype=float)
    wrong = np.abs(total - 1) > SUM_TOLERANCE
    if wrong.any():
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ValueError(
            f"the policy's probabilities in state {mdp.labels.state(int(at[-1]))} "
            f"sum to {total[at]:.7g}, not 1"
        )
