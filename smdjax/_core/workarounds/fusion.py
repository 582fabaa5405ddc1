"""Keeping XLA from copying a large array, repeating a computation, or moving one out of a loop.

None of these changes a result. All are needed on every version so far.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.stages import Wrapped

from smdjax._core.types import PyTree

Tree = TypeVar("Tree")


def computed_first(values: Tree) -> Tree:
    """The same values, all computed before anything that uses one of them.

    XLA fuses a read into the operations that use it. If one of those comes after a write to the
    array, the whole array is copied to keep its old entries. Pass the array and what was read from
    it through here together, and the write is made in place. JAX 0.10 drops the barrier too early
    for it to help on a CPU.
    """
    return lax.optimization_barrier(values)


def computed_once(
    compute: Callable[[], Array], blank: Callable[[], Array], witness: Array
) -> Array:
    """``compute()``, whose arithmetic XLA would otherwise repeat inside each of its uses.

    XLA fuses nothing across a branch. This one tests `witness`, any uint32 that XLA cannot know,
    and always passes. `blank` makes an array of the same type for the branch that is never taken.
    Unlike `computed_first`, this works on JAX 0.10 too.
    """
    return lax.cond(witness | 1 > 0, compute, blank)


def in_one_pass(compute: Callable[[], tuple[Array, ...]], witness: Array) -> tuple[Array, ...]:
    """`computed_once` for one or two arrays of 32-bit integers, which a CPU then makes together.

    Each of XLA's fused loops has one result, so two arrays cross as the halves of a complex number.
    """
    plain = compute()

    def pack(words: tuple[Array, ...]) -> Array:
        floats = [lax.bitcast_convert_type(word, jnp.float32) for word in words]
        return lax.complex(*floats) if len(floats) == 2 else floats[0]

    def across_a_branch() -> tuple[Array, ...]:
        blank = jnp.zeros_like(pack(plain))
        both = computed_once(lambda: pack(compute()), lambda: blank, witness)
        halves = zip((both.real, both.imag), plain, strict=False)
        return tuple(lax.bitcast_convert_type(half, like.dtype) for half, like in halves)

    return lax.platform_dependent(cpu=across_a_branch, default=lambda: plain)


def compiled_apart(is_wanted: Array, jitted: Wrapped, *args: PyTree) -> PyTree:
    """``jitted(*args)`` if it `is_wanted`, and otherwise zeros.

    XLA inlines a jitted function and fuses its arithmetic with the caller's, so the last bits of
    the result would depend on the caller. A branch is compiled by itself.
    """
    shapes = jitted.eval_shape(*args)  # type: ignore[attr-defined]

    def blank(*_: PyTree) -> PyTree:
        return jax.tree.map(lambda form: jnp.zeros(form.shape, form.dtype), shapes)

    return lax.cond(is_wanted, jitted, blank, *args)


def updated_if(is_due: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``update(state)`` if it `is_due`, and otherwise `state`.

    This is a loop of one turn or none. A `lax.cond` would copy the state even when it is not due.
    """
    return lax.fori_loop(0, is_due.astype(jnp.int32), lambda _, state: update(state), state)


def kept_in_loop(value: Array, zero: Array) -> Array:
    """`value`, made to depend on a `zero` that the loop around it carries and changes.

    XLA moves whatever does not depend on a loop's carry out of the loop. That work is then done
    even if the loop makes no turn, as the loop of `updated_if` seldom does.
    """
    return value + zero
