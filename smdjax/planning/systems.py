"""A chain's linear system in JAX, which is solved on the host or on the device.

Either way its derivative is implicit: one more solve, whatever steps the first one took.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from smdjax._core.record import Record
from smdjax._core.sums import precision, two_sum
from smdjax._core.workarounds.callbacks import call_host
from smdjax.chains.linear import System
from smdjax.chains.long_run import LongRun
from smdjax.planning.elimination import factorise

# Up to this many states the device eliminates, in a matrix of at most 1 MB in float32.
DENSE_STATES = 512
# Above it, a round of iteration takes at most so many directions, each smoothed by so many
# sweeps, which are damped so that a periodic chain converges. These were not tuned.
_ROUNDS, _DIRECTIONS, _SWEEPS, _DAMPING = 200, 32, 8, 0.9
# The roots of closed classes are the states most visited in about this many steps.
_TRIAL_STEPS = 1e4

Solve: TypeAlias = Callable[[Array], Array]


def tolerance() -> float:
    """The share of its terms that an equation may be wrong by: 6e-6 in float32, or 2e-12."""
    return precision() ** 0.75


class Moves(Record):
    """The matrix ``A = diag(leave + moves 1) - moves``, by its entries."""

    source: Array  # [entries]
    target: Array  # [entries]
    chance: Array  # [entries]; zero for staying put
    leave: Array  # [S]

    def out_of(self, by_entry: Array) -> Array:
        """[S]: the sum over the entries that leave each state."""
        return jax.ops.segment_sum(by_entry, self.source, len(self.leave))

    def terms(self, x: Array, transpose: bool = False) -> tuple[Array, Array]:
        """``A x`` and the size of its terms. Differences keep what a common level would blur."""
        if transpose:
            flow = self.chance * x[self.source]
            both = jnp.stack([flow, jnp.abs(flow)], axis=1)
            away, into = (jax.ops.segment_sum(both, i, len(x)) for i in (self.source, self.target))
            net, size = away[:, 0] - into[:, 0], away[:, 1] + into[:, 1]
        else:
            fall = self.chance * (x[self.source] - x[self.target])
            net, size = self.out_of(fall), self.out_of(jnp.abs(fall))
        return self.leave * x + net, self.leave * jnp.abs(x) + size

    def times(self, x: Array, transpose: bool = False) -> Array:
        """``A x``, or ``A' x``."""
        if not transpose:
            return self.terms(x)[0]
        flow = self.chance * x[self.source]
        return (self.leave * x + self.out_of(flow)).at[self.target].add(-flow)


def inverses(moves: Moves, on_device: bool) -> tuple[Solve, Solve]:
    """Products with ``A^-1`` and its transpose. One that does not converge gives NaN."""
    fixed, states = lax.stop_gradient(moves), len(moves.leave)
    solves: list[Solve]
    if on_device and states <= DENSE_STATES:
        matrix = jnp.zeros((states, states)).at[fixed.source, fixed.target].add(fixed.chance)
        factors = factorise(matrix, fixed.leave)
        solves = [factors.values, factors.visits]
    else:
        method = _iterate if on_device else _solve_on_host
        solves = [functools.partial(method, fixed, transpose=flag) for flag in (False, True)]

    def solve(transpose: bool, right: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: moves.times(x, transpose),
            right,
            lambda _, b: solves[transpose](b),
            lambda _, b: solves[not transpose](b),
        )

    return functools.partial(solve, False), functools.partial(solve, True)


def closed_classes(moves: Moves, on_device: bool) -> tuple[Array, Array]:
    """[S] twice: the root of a closed class that each state can reach, and whether it is in one."""
    moves, shape = lax.stop_gradient(moves), moves.leave.shape
    if not on_device:
        like = jax.ShapeDtypeStruct(shape, jnp.int32), jax.ShapeDtypeStruct(shape, bool)
        return call_host(_classes_on_host, like, moves)
    trial = moves.replace(leave=jnp.full(shape, 1 / _TRIAL_STEPS))
    order = jnp.argsort(inverses(trial, on_device)[1](jnp.ones(shape))).astype(jnp.int32)
    backward = moves.target, moves.source, moves.chance > 0
    # The highest rank in reach can only fall along a path, and stops falling in a closed class.
    highest = _spread(jnp.argsort(order).astype(jnp.int32), *backward)
    root = order[-_spread(-highest, *backward)]
    is_root = (root == jnp.arange(len(root), dtype=jnp.int32)).astype(jnp.int32)
    return root, _spread(is_root, moves.source, moves.target, moves.chance > 0) > 0


def _spread(marks: Array, source: Array, target: Array, possible: Array) -> Array:
    """[S]: the greatest mark of the states that lead to each one."""
    target = jnp.where(possible, target, source)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        after = carry[0].at[target].max(carry[0][source])
        return after, (after != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], step, (marks, jnp.array(True)))[0]


@functools.partial(jax.jit, static_argnames="transpose")
def _iterate(moves: Moves, right: Array, transpose: bool) -> Array:
    """Correct the rows that are still wrong, until each is right relative to its own terms.

    The solution is kept in two parts, so that its own rounding does not count as a residual.
    """
    least = jnp.min(jnp.abs(right), where=right != 0, initial=jnp.abs(right).max())

    def wrong(high: Array, low: Array) -> Array:
        product, size = moves.terms(high, transpose)
        residual, size = right - product - moves.times(low, transpose), size + jnp.abs(right)
        size += precision() * (size.mean() if transpose else least)
        if not transpose:  # Even two parts round, which shows where neighbours are equal.
            size += precision() * jnp.abs(high)
        return jnp.where(jnp.abs(residual) <= tolerance() * size, 0, residual)

    def correct(carry: Any) -> Any:
        high, low, residual, count = carry
        unit = jnp.abs(residual).max()
        high, low = two_sum(high, low + unit * _reduce(moves, residual / unit, transpose))
        return high, low, wrong(high, low), count + 1

    zeros = jnp.zeros_like(right)
    x, _, residual, _ = lax.while_loop(
        lambda c: (jnp.abs(c[2]).max() > 0) & (c[3] < _ROUNDS), correct, (zeros, zeros, right, 0)
    )
    return jnp.where((residual == 0).all(), x, jnp.nan)


def _reduce(moves: Moves, right: Array, transpose: bool) -> Array:
    """A rough solution, by the generalised conjugate residual method."""
    rate, zeros = moves.leave + moves.out_of(moves.chance), jnp.zeros_like(right)

    def extend(carry: Any) -> Any:
        x, residual, steps, images, count = carry

        def sweep(_: Array, step: Array) -> Array:
            return step + _DAMPING * (residual - moves.times(step, transpose)) / rate

        step = lax.fori_loop(0, _SWEEPS, sweep, zeros)
        image = moves.times(step, transpose)
        for _ in range(2):  # Once leaves too much of the earlier directions in float32.
            shares = images @ image
            step, image = step - shares @ steps, image - shares @ images
        norm = jnp.linalg.norm(image)
        step, image = (part / jnp.where(norm > 0, norm, 1) for part in (step, image))
        length = image @ residual
        steps, images = steps.at[count].set(step), images.at[count].set(image)
        return x + length * step, residual - length * image, steps, images, count + 1

    enough, basis = precision() * (right @ right), jnp.zeros((_DIRECTIONS, len(right)))
    return lax.while_loop(
        lambda c: (c[1] @ c[1] > enough) & (c[4] < _DIRECTIONS),
        extend,
        (zeros, right, basis, basis, 0),
    )[0]


def _matrix(moves: Moves) -> sparse.csr_array:
    kept = moves.chance > 0
    entries = moves.chance[kept].astype(float), (moves.source[kept], moves.target[kept])
    return sparse.csr_array(entries, (len(moves.leave),) * 2)


def _solve_on_host(moves: Moves, right: Array, transpose: bool) -> Array:
    def solve(moves: Any, right: Any) -> np.ndarray:
        if not all(np.isfinite(x).all() for x in (moves.chance, moves.leave, right)):
            return np.full(len(right), np.nan)
        if not right.any():
            return right
        with np.errstate(all="ignore"):
            system = System(_matrix(moves), moves.leave.astype(float))
            return (system.solve_transposed if transpose else system.solve)(right.astype(float))

    return call_host(solve, jax.ShapeDtypeStruct(right.shape, right.dtype), moves, right)


def _classes_on_host(moves: Moves) -> tuple[np.ndarray, np.ndarray]:
    matrix = _matrix(moves)
    with np.errstate(all="ignore"):
        chain = LongRun(matrix, len(moves.leave))
    roots = np.flatnonzero(chain.roots)
    paths = csgraph.dijkstra(matrix.T, indices=roots, min_only=True, return_predecessors=True)
    return paths[2], chain.recurrent
