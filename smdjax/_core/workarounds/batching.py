"""Loops under `vmap`. All of these are needed on every version so far."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from smdjax._core.types import PyTree
from smdjax._core.workarounds.caches import flattened

Tree = TypeVar("Tree")


def in_turn(function: Callable[..., Tree], *args: PyTree, everywhere: bool = False) -> Tree:
    """``function(*args)``, which under `vmap` becomes a loop on a CPU, or else `everywhere`.

    Vectorising a loop of scalar steps turns each read into a gather and each write into a scatter,
    and spreads the cache over all the runs. On a CPU that is several times slower than taking the
    runs in turn; on an accelerator it is the only way to fill the device.
    """
    flat, arrays, structure = flattened(function, *args)
    serial = custom_vmap(flat)

    @serial.def_vmap
    def batched(
        size: int, is_batched: list[bool], *leaves: Array
    ) -> tuple[list[Array], list[bool]]:
        def one(own: list[Array | None]) -> list[Array]:
            return serial(*(a if a is not None else b for a, b in zip(own, leaves, strict=True)))

        def together() -> list[Array]:
            return jax.vmap(flat, [0 if flag else None for flag in is_batched])(*leaves)

        own = [leaf if flag else None for leaf, flag in zip(leaves, is_batched, strict=True)]
        if everywhere:
            out = lax.map(one, own)
        else:
            out = lax.platform_dependent(cpu=lambda: lax.map(one, own), default=together)
        return out, [True] * len(out)

    return jax.tree.unflatten(structure, serial(*arrays))


@custom_vmap
def largest(value: Array) -> Array:
    """`value`, but under `vmap` its maximum over the runs, which is the same for them all.

    If the runs disagree on whether a loop goes on, `vmap` chooses between the old and the new state
    at every turn, which is O(n). So a loop of cheap steps on a large state goes on while any run
    needs it, and the runs that wait make writes that change nothing. For a single run, this and
    `is_awake` cost nothing.
    """
    return value


@largest.def_vmap
def _over_runs(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    if is_batched[0]:
        value = value.max(axis=0, initial=value.dtype.type(0))
    return largest(value), False


@custom_vmap
def is_awake(wanted: Array) -> Array:
    """Inside a loop that goes on while ``largest(wanted)``: whether this run wants the turn."""
    return jnp.ones_like(wanted)


@is_awake.def_vmap
def _by_run(size: int, is_batched: list[bool], wanted: Array) -> tuple[Array, bool]:
    return wanted, is_batched[0]


def map_in_batches(function: Callable[[Array], Tree], rows: Array, batch_size: int) -> Tree:
    """`lax.map` with a `batch_size`, which by itself divides by zero if a result has no entries."""
    forms: PyTree = None

    def without_empty(row: Array) -> PyTree:
        nonlocal forms
        result = function(row)
        forms = jax.tree.map(lambda x: jax.ShapeDtypeStruct((len(rows), *x.shape), x.dtype), result)
        return jax.tree.map(lambda x: x if x.size else None, result)

    found = lax.map(without_empty, rows, batch_size=batch_size)
    return jax.tree.map(
        lambda form, x: jnp.zeros(form.shape, form.dtype) if x is None else x, forms, found
    )
