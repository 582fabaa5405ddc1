"""Random numbers made in bulk, then spent one at a time inside a loop.

A *fresh key* is an ordinary JAX key whose 64 bits of data are themselves uniformly random. It
can be handed to a user's simulator, or read directly as a random number at no further cost.
Each fresh key is used once, in one of the two ways.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.workarounds.fusion import computed_once, in_one_pass
from smdjax._core.workarounds.kernels import mulhi
from smdjax._core.workarounds.sharding import varying_like


@functools.partial(jax.jit, static_argnames="shape")
def fresh_keys(key: Array, shape: tuple[int, ...]) -> Array:
    """An array of independent fresh keys, from any key.

    For a Threefry key these are the keys of `jax.random.split`. JAX runs that cipher's rounds as
    a loop on a CPU, with a pass over memory for each; written out, they fuse into one pass.
    """
    seed = jax.random.key_data(key)
    if seed.shape != (2,):
        seed = jax.random.bits(key, (2,), jnp.uint32)
    size = 2 * math.prod(shape)

    def encipher() -> Array:
        position = jnp.arange(size, dtype=jnp.uint32)
        high, low = _threefry(seed, position >> 1)
        return jnp.where(position & 1, low, high)

    bits = computed_once(encipher, lambda: varying_like(jnp.zeros(size, jnp.uint32), seed), seed[0])
    return jax.random.wrap_key_data(bits.reshape(*shape, 2), impl="threefry2x32")


def bulk_keys(key: Array, shape: tuple[int, ...]) -> Array:
    """`fresh_keys` for a Threefry key, in half the time: it runs the cipher once for both words."""
    return spaced_keys(key, 0, 1, math.prod(shape)).reshape(shape)


@functools.partial(jax.jit, static_argnames=("spacing", "count"))
def spaced_keys(key: Array, first: ArrayLike, spacing: int, count: int) -> Array:
    """[count]: ``bulk_keys(key, (n,))[first::spacing]``, without making the keys between."""
    seed, offsets = jax.random.key_data(key), spacing * jnp.arange(count, dtype=jnp.uint32)
    words = in_one_pass(lambda: _threefry(seed, jnp.uint32(first) + offsets), seed[0])
    return jax.random.wrap_key_data(jnp.stack(words, 1), impl="threefry2x32")


@jax.jit
def folded(key: Array, number: ArrayLike) -> Array:
    """`jax.random.fold_in` for a Threefry key, which is also entry `number` of its `fresh_keys`.

    On a CPU each call of JAX's own compiles a loop of its own, and these all share one kernel.
    """
    seed = jax.random.key_data(key)

    def encipher() -> Array:
        high, low = _threefry(seed, jnp.full(2, number, jnp.uint32))
        return jnp.where(jnp.arange(2) > 0, low, high)

    bits = computed_once(encipher, lambda: varying_like(jnp.zeros_like(seed), number), seed[0])
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def signs(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.rademacher` in floats, for a Threefry key. It compiles in a tenth of the time."""
    high, low = _threefry(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=jnp.uint32))
    bits = high if jnp.result_type(float) == jnp.float64 else high ^ low
    return jnp.where(bits >> 31 == 0, 1.0, -1.0).astype(float).reshape(shape)


def _threefry(seed: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, of the two words (0, counter)."""
    schedule = seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA)
    high, low = schedule[0], counter + schedule[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            high = high + low
            low = (low << turn | low >> 32 - turn) ^ high
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + group
    return high, low


def _words(key: Array) -> tuple[Array, Array]:
    bits = jax.random.key_data(key)
    return bits[..., 0], bits[..., 1]


def _fraction(high: Array, low: Array) -> Array:
    return high.astype(float) * 2.0**-32 + low.astype(float) * 2.0**-64


def uniform(key: Array) -> Array:
    """A number in [0, 1] for each fresh key. Near 0 it resolves 2^-64, even in float32."""
    return _fraction(*_words(key))


def index_and_coin(key: Array, size: ArrayLike) -> tuple[Array, Array]:
    """A uniform index below `size`, and an independent uniform number, for each fresh key.

    They are the whole and fractional parts of ``size * bits / 2^64``, in integer arithmetic.
    An index's probability is within 2^-64 of ``1 / size`` in any precision.
    """
    high, low = _words(key)
    factor = jnp.broadcast_to(jnp.asarray(size).astype(jnp.uint32), high.shape)
    spill = mulhi(low, factor)
    middle = high * factor + spill
    whole = mulhi(high, factor) + (middle < spill).astype(jnp.uint32)
    return whole.astype(jnp.int32), _fraction(middle, low * factor)


def index(key: Array, size: ArrayLike) -> Array:
    """A uniform index below `size` for each fresh key."""
    return index_and_coin(key, size)[0]


def uniforms(key: Array, count: int) -> list[Array]:
    """Several independent numbers in [0, 1) from one fresh key: its words, then hashes."""
    words = list(_words(key))
    while len(words) < count:
        words.append(_mix(words[-2]) + words[-1])
    # With no more bits than a float holds, none rounds up to 1.
    bits = 32 if jnp.result_type(float) == jnp.float64 else 24
    return [(word >> 32 - bits).astype(float) * 2.0**-bits for word in words[:count]]


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which every input bit moves every output bit."""
    word = (word ^ word >> 16) * jnp.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * jnp.uint32(0xC2B2AE35)
    return word ^ word >> 16
