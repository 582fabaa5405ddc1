"""Exact values and optima as JAX functions of the table, for derivatives and for the device."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.transforms import precise
from smdjax._core.workarounds.batching import map_in_batches
from smdjax._core.workarounds.sharding import device_local
from smdjax.planning.operator import TableOperator, table_operator
from smdjax.planning.pairs import at_pairs, by_action, state_sum
from smdjax.planning.systems import ELIMINATED_STATES
from smdjax.problems.mdp import MDP

# Enough for float32 rows, and for probabilities that were saved with a few decimals.
SUM_TOLERANCE = 1e-3
# A probability this far below zero, or on an unavailable action, is a solver's rounding.
ROUNDING = 1e-7
# Policies are evaluated together until their chains hold about this many numbers.
_BATCH_ENTRIES = 2**24

Fields = dict[str, Array]


@functools.partial(jax.jit, static_argnames="on_device")
@device_local
@precise
def evaluated(mdp: MDP, policy: Array, on_device: bool) -> Fields:
    """An `Evaluation`'s fields, for checked policies with any leading axes."""

    def each(mdp: MDP, policy: Array) -> Fields:
        table, batch = table_operator(mdp, on_device), policy.shape[: -len(mdp.policy_shape)]

        def one(policy: Array) -> Fields:
            mass = at_pairs(mdp, policy).astype(float)
            total = jnp.vectorize(lambda x: state_sum(mdp, x), signature="(n)->(s)")(mass)
            valid = (jnp.abs(total - 1) <= SUM_TOLERANCE).all() & (mass >= -ROUNDING).all()
            mass -= lax.stop_gradient(jnp.minimum(mass, 0))
            return _assessed(mdp, table, mass / total[..., mdp.state], jnp.zeros_like(mass), valid)

        if not batch:
            return one(policy)
        flat = policy.reshape(-1, *mdp.policy_shape)
        size = max(len(table.entries.pair), min(mdp.states, ELIMINATED_STATES) ** 2)
        found = map_in_batches(one, flat, min(max(_BATCH_ENTRIES // size, 1), len(flat)))
        return {name: x.reshape(batch + x.shape[1:]) for name, x in found.items()}

    return _over_stack(each, mdp, policy)


@functools.partial(jax.jit, static_argnames="on_device")
@device_local
@precise
def optimised(mdp: MDP, temperature: Array | None, on_device: bool) -> Fields:
    """The policy and its evaluation, for an MDP without constraints or a stack of them."""

    def one(mdp: MDP) -> Fields:
        objective, table = mdp.objective, table_operator(mdp, on_device)
        if temperature is None:
            fixed, fixed_table = lax.stop_gradient((mdp, table))
            policy, done = fixed.objective.best_policy(fixed, fixed_table)
            bonus = jnp.zeros_like(policy)
        else:
            logs, done = objective.soft_policy(mdp, table, temperature)
            policy, bonus, done = jnp.exp(logs), -temperature * logs, done & (temperature > 0)
        fields = _assessed(mdp, table, policy, bonus, done)
        kept = fields["converged"] if on_device else done & table.valid
        return fields | {
            "policy": by_action(mdp, policy) * jnp.where(kept, 1.0, jnp.nan),
            "converged": kept,
            "unbounded_state": objective.unbounded_state(mdp, table, policy, fields["values"]),
        }

    return _over_stack(one, mdp)


def _assessed(mdp: MDP, table: TableOperator, policy: Array, bonus: Array, valid: Array) -> Fields:
    """An `Evaluation`'s fields, for a `policy` [N] or [stages, N] that earns a `bonus` besides."""
    found = mdp.objective.valuation(mdp, table, policy, bonus)
    converged = valid & table.valid & found.converged
    fields = {
        "value": mdp.sign * found.totals[0],
        "values": mdp.sign * found.values,
        "levels": found.totals[1:],
        "occupancy": by_action(mdp, found.occupancy),
        "bias": mdp.sign * found.bias,
    }
    # The host's solves are exact, so there the checks could only object to rounding.
    kept = jnp.where(converged if table.on_device else valid & table.valid, 1.0, jnp.nan)
    return {name: kept * x for name, x in fields.items()} | {"converged": converged}


def _over_stack(function: Callable[..., Fields], mdp: MDP, *arrays: Array) -> Fields:
    """``function(mdp, *arrays)`` for each MDP of a stack, whose axes the arrays begin with."""
    for _ in mdp.stack_shape:
        function = jax.vmap(function)
    return function(mdp, *arrays)
