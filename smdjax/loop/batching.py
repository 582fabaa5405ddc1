"""Running the members of a `vmap` one after another on a CPU.

Vectorising a loop of scalar steps turns each read into a gather and each write into a scatter,
and spreads the cache over all the runs. On a CPU that is several times slower than taking the
runs in turn; on an accelerator it is the only way to fill the device.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from smdjax._core.transforms import flattened


def in_turn(function: Callable[..., Any], *args: Any, everywhere: bool = False) -> Any:
    """``function(*args)``, which under `vmap` becomes a loop on a CPU, or else `everywhere`."""
    flat, arrays, structure = flattened(function, *args)
    serial = custom_vmap(flat)

    @serial.def_vmap
    def batched(size: int, is_batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        def one(own: list[Any]) -> list[Any]:
            return serial(*(a if a is not None else b for a, b in zip(own, leaves, strict=True)))

        def together() -> list[Any]:
            return jax.vmap(flat, [0 if flag else None for flag in is_batched])(*leaves)

        own = [leaf if flag else None for leaf, flag in zip(leaves, is_batched, strict=True)]
        if everywhere:
            out = lax.map(one, own)
        else:
            out = lax.platform_dependent(cpu=lambda: lax.map(one, own), default=together)
        return out, [True] * len(out)

    return jax.tree.unflatten(structure, serial(*arrays))
