"""Loops of cheap steps on a large state, for runs that `vmap` takes in lockstep.

If the runs disagree on whether a loop goes on, `vmap` chooses between the old and the new state
at every turn, which is O(n). So such a loop goes on while any run needs it, and the runs that
wait make writes that change nothing. For a single run, both functions here cost nothing.
"""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def largest(value: Array) -> Array:
    """`value`, but under `vmap` its maximum over the runs, which is the same for them all."""
    return value


@largest.def_vmap
def _over_runs(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest(
        value.max(axis=0, initial=value.dtype.type(0)) if is_batched[0] else value
    ), False


@custom_vmap
def is_awake(wanted: Array) -> Array:
    """Inside a loop that goes on while ``largest(wanted)``: whether this run wants the turn."""
    return jnp.ones_like(wanted)


@is_awake.def_vmap
def _by_run(size: int, is_batched: list[bool], wanted: Array) -> tuple[Array, bool]:
    return wanted, is_batched[0]
