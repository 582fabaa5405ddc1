"""The numbers of ``numpy.random.default_rng(seed).random``, computed in JAX.

An instance is drawn in NumPy where its key is known, which needs no compilation. With these, a
traced key gives the same instance. The generator is O'Neill's PCG64, seeded as NumPy seeds it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.workarounds.kernels import mulhi

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_CHUNK = 1024  # states are computed this many at a time


class Stream(Record):
    """The recurrence ``state <- multiplier * state + increment``, on four words, lowest first."""

    state: Array
    increment: Array

    def take(self, shape: tuple[int, ...], used: Array | None = None) -> tuple[Array, "Stream"]:
        """The next numbers, as fresh keys for `draws.uniform`, and the stream after `used` of them.

        By default all are used.
        """
        size = math.prod(shape)

        def chunk(state: Array, _: None) -> tuple[Array, Array]:
            # k steps add ``1 + multiplier + ... + multiplier^(k - 1)`` times what one step adds.
            stride = _affine(_words(_MULTIPLIER - 1), state, self.increment)
            states = _affine(_series(), stride, state)
            return states[:, -1], states[:, :-1].T

        states = lax.scan(chunk, self.state, length=size // _CHUNK + 1)[1].reshape(-1, 4)
        keys = _output(*states[1 : size + 1].T).reshape(*shape, 2)
        later = self.replace(state=states[size if used is None else used])
        return jax.random.wrap_key_data(keys, impl="threefry2x32"), later


def stream(seed: Array) -> Stream:
    """The generator that NumPy's `SeedSequence` makes of up to four uint32."""
    first, second = _hasher(0x43B0D7E5, 0x931E8875), _hasher(0x8B51F9DD, 0x58F38DED)
    pool = [first(word) for word in jnp.pad(seed, (0, 4 - len(seed)))]
    for source, target in itertools.permutations(range(4), 2):
        mixed = np.uint32(0xCA01F9DD) * pool[target] - np.uint32(0x4973F715) * first(pool[source])
        pool[target] = mixed ^ mixed >> 16
    start, sequence = jnp.roll(jnp.stack([second(word) for word in 2 * pool]).reshape(2, 4), 2, 1)
    increment = _affine(_words(2), sequence, _words(1))
    state = _affine(_words(_MULTIPLIER), _affine(_words(1), start, increment), increment)
    return Stream(state, increment)


def _hasher(constant: int, factor: int) -> Callable[[Array], Array]:
    """A hash whose constant moves on at each call."""

    def hashed(word: Array) -> Array:
        nonlocal constant
        word ^= np.uint32(constant)
        constant = constant * factor % 2**32
        word *= np.uint32(constant)
        return word ^ word >> 16

    return hashed


def _output(*state: Array) -> Array:
    """[..., 2]: the halves' exclusive or, rotated by the top six bits, and cut to 53 bits."""
    low, high, turn = state[0] ^ state[2], state[1] ^ state[3], state[3] >> 26
    low, high = jnp.where(turn < 32, low, high), jnp.where(turn < 32, high, low)
    turn &= 31
    low, high = (a >> turn | b << 1 << 31 - turn for a, b in ((low, high), (high, low)))
    return jnp.stack([high, low >> 11 << 11], axis=-1)


@jax.jit
def _affine(a: Array | np.ndarray, x: Array, c: Array | np.ndarray) -> Array:
    """``a x + c`` modulo 2^128. Words lie along the first axis."""
    columns: Sequence[list[Array]] = [[word] for word in c] + [[]]
    for i, j in itertools.product(range(4), repeat=2):
        if i + j < 4:
            columns[i + j].append(a[i] * x[j])
            columns[i + j + 1].append(mulhi(*jnp.broadcast_arrays(a[i], x[j])))
    words = []
    for column, above in itertools.pairwise(columns):
        total, carries = column[0], jnp.uint32(0)
        for term in column[1:]:
            total = total + term
            carries = carries + (total < term).astype(jnp.uint32)
        above.append(carries)
        words.append(total)
    return jnp.stack(words)


def _words(number: int) -> np.ndarray:
    return np.array([number >> 32 * k & 0xFFFFFFFF for k in range(4)], np.uint32)


@functools.cache
def _series() -> np.ndarray:
    """[4, _CHUNK + 1]: the sums of the multiplier's first k powers."""
    sums = itertools.accumulate(
        range(_CHUNK), lambda s, _: (s * _MULTIPLIER + 1) % 2**128, initial=0
    )
    return np.stack(list(map(_words, sums)), axis=1)
