"""What every domain supplies: a mirror step, and the average of its iterates."""

import functools
from typing import Self, TypeAlias

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record
from smdjax._core.sums import Tally
from smdjax._core.types import PyTree

# (indices[k], values[k]): the vector that is the sum of ``values[i] * e_indices[i]``.
Sparse: TypeAlias = tuple[Array, Array]
# Scalar terms step faster, but their program grows as the square of their number.
_MOST_SCALAR_TERMS = 6


class Player(Record):
    """An iterate in its domain, and the sum of the iterates so far.

    A step has two halves. `propose` only reads, and `commit` only writes. A loop carries the
    proposal and commits it at the top of its next turn, because XLA copies any array that one
    turn both reads and then changes, which would make each step O(n).

    Sums are lazy. If coordinate i changes by d when the clock `elapsed` shows c, then d c is
    added to its `shift`, and its sum since the last `flush` is ``now * elapsed - shift``.
    """

    tally: Tally  # the sum of the iterates up to the last `flush`

    @property
    def point(self) -> Array:
        """The iterate, as a dense vector. This is O(n)."""
        raise NotImplementedError

    def propose(self, gradient: PyTree, step: Array) -> PyTree:
        """The writes that make one mirror step against `gradient`."""
        raise NotImplementedError

    def commit(self, proposal: PyTree) -> Self:
        """Make the proposed writes."""
        raise NotImplementedError

    def count(self, weight: Array) -> Self:
        """Add `weight` times the iterate to the sum, in O(1)."""
        raise NotImplementedError

    def flush(self) -> Self:
        """Move the lazy sums into the tally, and clear rounding errors, in O(n)."""
        raise NotImplementedError

    def needs_flush(self, proposal: PyTree) -> Array | bool:
        """Whether the player must `flush` straight after committing this proposal."""
        return False


def merged(gradient: Sparse) -> list[tuple[Array, Array, Array]]:
    """Each term as (index, the whole gradient at that index, whether it is the first there).

    A self-loop names one coordinate twice, and the projection must see the two terms' sum.
    Many terms, as from a minibatch, come back as one term of vectors.
    """
    where = jnp.atleast_1d(jnp.asarray(gradient[0], jnp.int32))
    what = jnp.atleast_1d(jnp.asarray(gradient[1], float))
    chex.assert_shape(  # type: ignore[call-arg]
        [where, what],
        (where.size,),
        custom_message="an estimator must return (indices, values), two vectors of one length",
        exception_type=ValueError,
    )
    if len(where) > _MOST_SCALAR_TERMS:
        equal = where[:, None] == where[None]
        earlier = (equal & np.tri(len(where), k=-1, dtype=bool)).any(axis=1)
        return [(where, jnp.where(equal, what[None], 0).sum(axis=1), ~earlier)]
    indices, values, terms = list(where), list(what), []
    for position, index in enumerate(indices):
        same = [other == index for other in indices]
        total = sum(jnp.where(hit, value, 0) for hit, value in zip(same, values, strict=True))
        first = ~functools.reduce(jnp.logical_or, same[:position], jnp.array(False))
        terms.append((index, jnp.asarray(total), first))
    return terms
