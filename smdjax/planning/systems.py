"""A chain's linear system in JAX, which is solved on the host or on the device.

Either way its derivative is implicit: one more solve, whatever steps the first one took.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.sparse import csgraph

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax._core.workarounds.callbacks import call_host
from smdjax.chains.linear import System
from smdjax.chains.long_run import LongRun
from smdjax.planning.iteration import repeat
from smdjax.planning.operator import Split
from smdjax.sampling.access import read

# Up to this many states the device eliminates, in a matrix of at most 1 MB in float32.
ELIMINATED_STATES = 512
# Above that it iterates, for at most this many rounds. The four constants here were not tuned.
_ROUNDS = 200
# A round takes at most this many directions.
_DIRECTIONS = 32
# Each direction is smoothed by this many Jacobi sweeps.
_SWEEPS = 8
# Those are damped, so that a periodic chain converges.
_DAMPING = 0.9
# The roots of closed classes are the states most visited in about this many steps.
_TRIAL_STEPS = 1e4

Solve: TypeAlias = Callable[[Array], Array]


def tolerance() -> float:
    """The share of its terms that an equation may be wrong by: 6e-6 in float32, or 2e-12."""
    return precision() ** 0.75


class Factors(Record):
    """``I - moves = L U``, where L has a diagonal of ones; both are in one matrix [S, S]."""

    matrix: Array

    def values(self, rewards: Array) -> Array:
        """[S]: the expected sum of `rewards` [S] from each state, until the chain stops."""
        half = solve_triangular(self.matrix, rewards, lower=True, unit_diagonal=True)
        return solve_triangular(self.matrix, half)

    def visits(self, start: Array) -> Array:
        """[S]: the expected visits to each state from `start` [S], until the chain stops."""
        half = solve_triangular(self.matrix, start, trans=1)
        return solve_triangular(self.matrix, half, trans=1, lower=True, unit_diagonal=True)


def factorise(moves: Array, stopping: Array) -> Factors:
    """Factors for the chances of `moves` [S, S] and of `stopping` [S]; the rest is staying put.

    This is the elimination of Grassmann, Taksar and Heyman. A pivot is the sum of the chances of
    leaving a state, never 1 less the chance of staying, so nothing cancels even where the discount
    rounds to 1. A state's value takes in only the states that it can reach, so a huge reward
    elsewhere does not blur it.
    """
    states = len(moves)
    index = jnp.arange(states + 1)

    def eliminate(k: Array, table: Array) -> Array:
        onwards = jnp.where(index > k, table[k], 0)
        pivot = onwards.sum()
        share = jnp.where(index[:-1] > k, table[:, k] / pivot, 0)
        column = jnp.where(index[:-1] < k, table[:, k], jnp.where(index[:-1] == k, -pivot, share))
        return jnp.where(index[None] == k, column[:, None], table + jnp.outer(share, onwards))

    table = lax.fori_loop(0, states, eliminate, jnp.column_stack([moves, stopping]))
    return Factors(-table[:, :-1])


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
            flow = self.chance * read(x, self.source)
            both = jnp.stack([flow, jnp.abs(flow)], axis=1)
            away, into = (jax.ops.segment_sum(both, i, len(x)) for i in (self.source, self.target))
            net, size = away[:, 0] - into[:, 0], away[:, 1] + into[:, 1]
        else:
            fall = self.chance * (read(x, self.source) - read(x, self.target))
            net, size = self.out_of(fall), self.out_of(jnp.abs(fall))
        return self.leave * x + net, self.leave * jnp.abs(x) + size

    def times(self, x: Array, transpose: bool = False) -> Array:
        """``A x``, or ``A' x``."""
        if not transpose:
            return self.terms(x)[0]
        flow = self.chance * read(x, self.source)
        return (
            (self.leave * x + self.out_of(flow))
            .at[self.target]
            .add(-flow, wrap_negative_indices=False)
        )


def inverses(moves: Moves, on_device: bool) -> tuple[Solve, Solve]:
    """Products with ``A^-1`` and its transpose. One that does not converge gives NaN."""
    fixed, states = lax.stop_gradient(moves), len(moves.leave)
    solves: list[Solve]
    if on_device and states <= ELIMINATED_STATES:
        matrix = jax.ops.segment_sum(fixed.chance, fixed.source * states + fixed.target, states**2)
        factors = factorise(matrix.reshape(states, states), fixed.leave)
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

    def step(before: Array) -> tuple[Array, Array]:
        after = before.at[target].max(before[source])
        return after, (after != before).any()

    return repeat(step, marks).last


class _Refinement(NamedTuple):
    solution: Split
    residual: Array  # [S]; zero in the rows that are right


class _Search(NamedTuple):
    solution: Array  # [S]
    residual: Array  # [S]
    directions: Array  # [_DIRECTIONS, S]
    images: Array  # [_DIRECTIONS, S]: A times each direction; they are orthonormal
    used: Array  # how many directions there are so far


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

    def correct(last: _Refinement) -> tuple[_Refinement, Array]:
        unit = jnp.abs(last.residual).max()
        solution = last.solution.plus(unit * _reduce(moves, last.residual / unit, transpose))
        residual = wrong(*solution)
        return _Refinement(solution, residual), jnp.abs(residual).max() > 0

    zeros = jnp.zeros_like(right)
    start = _Refinement(Split(zeros, zeros), right)
    found = repeat(correct, start, _ROUNDS, jnp.abs(right).max() > 0).last
    return jnp.where((found.residual == 0).all(), found.solution.high, jnp.nan)


def _reduce(moves: Moves, right: Array, transpose: bool) -> Array:
    """A rough solution, by the generalised conjugate residual method."""
    rate, zeros = moves.leave + moves.out_of(moves.chance), jnp.zeros_like(right)
    enough = precision() * (right @ right)

    def extend(last: _Search) -> tuple[_Search, Array]:
        x, residual, steps, images, count = last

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
        residual -= length * image
        found = _Search(x + length * step, residual, steps, images, count + 1)
        return found, residual @ residual > enough

    basis = jnp.zeros((_DIRECTIONS, len(right)))
    start = _Search(zeros, right, basis, basis, jnp.int32(0))
    return repeat(extend, start, _DIRECTIONS, right @ right > enough).last.solution


def _matrix(moves: Moves) -> sparse.csr_array:
    kept = moves.chance > 0
    entries = moves.chance[kept].astype(float), (moves.source[kept], moves.target[kept])
    return sparse.csr_array(entries, (len(moves.leave),) * 2)


def _solve_on_host(moves: Moves, right: Array, transpose: bool) -> Array:
    def solve(moves: Moves, right: np.ndarray) -> np.ndarray:
        if not all(np.isfinite(x).all() for x in (moves.chance, moves.leave, right)):
            return np.full(len(right), np.nan)
        if not right.any():
            return right
        with np.errstate(all="ignore"):
            system = System(_matrix(moves), np.asarray(moves.leave, float))
            return (system.solve_transposed if transpose else system.solve)(right.astype(float))

    return call_host(solve, jax.ShapeDtypeStruct(right.shape, right.dtype), moves, right)


def _classes_on_host(moves: Moves) -> tuple[np.ndarray, np.ndarray]:
    matrix = _matrix(moves)
    with np.errstate(all="ignore"):
        chain = LongRun(matrix, len(moves.leave))
    roots = np.flatnonzero(chain.roots)
    paths = csgraph.dijkstra(matrix.T, indices=roots, min_only=True, return_predecessors=True)
    return paths[2], chain.recurrent
