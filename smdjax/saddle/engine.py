"""The mirror-descent engine: players that step against sparse estimates of their gradients."""

import functools
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax._core.sums import Tally
from smdjax._core.types import PyTree
from smdjax._core.workarounds.batching import is_awake, largest
from smdjax._core.workarounds.fusion import updated_if
from smdjax._core.workarounds.kernels import MAX_KERNEL_SIZE, as_one_kernel
from smdjax.saddle.estimators.base import Estimator, Gradient, Point, Saddle, Side, Staged
from smdjax.saddle.geometry.player import Player
from smdjax.sampling.access import read
from smdjax.sampling.draws import spaced_keys

# A step size: a number, which is traced, an optax schedule, or None for the default.
Step: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | None

# Past this many iterations between flushes, only the cost of a flush is a reason to wait.
_LONG_WAIT = 2**20
# Up to this many, a float32 clock still counts every tick.
_LONGEST_FLOAT32_WAIT = 2**23


def as_leaf(step: Step) -> Step:
    """A step in a form that a pytree can hold."""
    return Partial(step) if callable(step) and not isinstance(step, Partial) else step


def step_at(step: Step, default: ArrayLike, done: Array) -> Array:
    """The step after `done` iterations: the user's number or schedule, or else `default`."""
    chosen = default if step is None else step(done) if callable(step) else step
    return jnp.asarray(chosen, float)


def too_small(change: Array, size: ArrayLike) -> Array:
    """Whether adding `change` to a number of this size keeps under three bits of it."""
    return change < 8 * jnp.finfo(change.dtype).eps * size


def block_length(size: int) -> int:
    """The iterations in a block, for a simplex of this size.

    Between blocks XLA may move the run to another core, whose cache must then be filled again.
    """
    return min(max(2 << (size - 1).bit_length(), 2**10), 2**15)


class Play(Record):
    """The engine's state."""

    point: Point
    slack: Tally | None = None  # [K], the sum of g_s up to the last flush
    recent_slack: Array | None = None  # [K], and since then

    def commit(self, proposals: list[PyTree]) -> "Play":
        """Make each player's proposed writes."""
        pairs = zip(_players(self.point), proposals, strict=True)
        return self.replace(point=_point(player.commit(proposal) for player, proposal in pairs))

    def count(self, weight: Array) -> "Play":
        """Add the point to the players' sums."""
        return self.replace(point=_point(player.count(weight) for player in _players(self.point)))

    def flush(self) -> "Play":
        """Bring all the lazy sums up to date."""
        point = _point(player.flush() for player in _players(self.point))
        if self.slack is None or self.recent_slack is None:
            return Play(point)
        return Play(point, self.slack.add(self.recent_slack), jnp.zeros_like(self.recent_slack))


def play(
    key: Array,
    saddle: Saddle,
    estimator: Estimator,
    steps: Callable[[Array], tuple[Array, ...]],
    state: Play,
    block: Array,
    begin: Array,
    end: Array,
) -> Play:
    """The iterations ``begin <= i < end`` of one block; see `block_length`.

    Args:
        steps: the step size of x, y and s, given the iterations done.
    """
    block_of = functools.partial(_block, key, saddle, estimator, steps, state, (block, begin, end))
    ours = all(getattr(side, "takes_vectors", False) for side in (estimator.primal, estimator.dual))
    # On JAX 0.10, handing a short block's operations to XLA's threads adds an eighth to its time.
    if ours and saddle.has_table and state.point.y.tree.size <= MAX_KERNEL_SIZE:
        return as_one_kernel(block_of)
    return block_of()


def _block(
    key: Array,
    saddle: Saddle,
    estimator: Estimator,
    steps: Callable[[Array], tuple[Array, ...]],
    state: Play,
    span: tuple[Array, Array, Array],
) -> Play:
    (block, begin, _), length = span, block_length(state.point.y.tree.size)
    shape = length, estimator.keys
    assert estimator.primal is not None and estimator.dual is not None
    primal = _for_block(estimator.primal, saddle, key, 0, shape)
    dual = _for_block(estimator.dual, saddle, key, length * estimator.keys, shape)
    sizes = jax.vmap(steps)(block.astype(float) * length + jnp.arange(length, dtype=float))

    def gradients(i: Array, point: Point) -> list[PyTree]:
        indices, values, *g_s = primal(i, point)
        return [(indices, values), tuple(dual(i, point)), *g_s]

    def propose(point: Point, slopes: list[PyTree], i: Array) -> list[PyTree]:
        moves = zip(_players(point), slopes, sizes, strict=False)
        return [player.propose(slope, read(size, i)) for player, slope, size in moves]

    def iterate(i: Array, state: Play) -> tuple[Play, list[PyTree], Array | bool]:
        slopes = gradients(i, state.point)
        proposals = propose(state.point, slopes, i)
        if state.recent_slack is not None:
            state = state.replace(recent_slack=state.recent_slack + slopes[2])
        return state, proposals, state.point.y.needs_flush(proposals[1])

    still = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradients, begin, state.point))
    size = len(state.point.x.rows) + len(state.point.y.rows)
    return pipeline(
        iterate,
        lambda state: propose(state.point, still, begin),
        state,
        span=span,
        length=length,
        size=size,
    )


class _Steppable(Protocol):
    """Some players together, with the three operations of a `Player` that write."""

    def commit(self, proposals: PyTree) -> Self: ...
    def count(self, weight: Array) -> Self: ...
    def flush(self) -> Self: ...


Players = TypeVar("Players", bound=_Steppable)


class _Turn(NamedTuple, Generic[Players]):
    """The carry of the inner loop, which makes one iteration a turn."""

    position: Array
    players: Players
    proposals: PyTree  # the last iteration's writes, not yet made
    needs_flush: Array | bool


class _Stretch(NamedTuple, Generic[Players]):
    """The carry of the outer loop, whose every turn runs to a flush or to the end."""

    position: Array
    players: Players


def pipeline(
    iterate: Callable[[Array, Players], tuple[Players, PyTree, Array | bool]],
    idle: Callable[[Players], PyTree],
    state: Players,
    *,
    span: tuple[Array, Array, Array],
    length: int,
    size: int,
) -> Players:
    """Run sparse steps with no copy of the state: each one's writes wait for the next turn.

    Args:
        iterate: ``(i, state) -> (state, proposals, whether a player needs a flush)``.
        idle: proposals that change nothing.
        span: the block's number, and the first and last positions in it.
        length: the iterations in a block.
        size: the cost of a flush.
    """
    block, begin, end = span
    flush_at_end = (block + 1) % blocks_to_flush(size, length) == 0

    def wants_turn(turn: _Turn[Players]) -> Array:
        return (turn.position < end) & ~turn.needs_flush

    def take_turn(turn: _Turn[Players]) -> _Turn[Players]:
        i, players = turn.position, turn.players.commit(turn.proposals)
        awake = is_awake(wants_turn(turn))
        # The output is the mean of iterates 1 to T, so iterate 0 has no weight.
        weight = jnp.where((block == 0) & (i == 0), 0.0, 1.0)
        # A run that waits its turn in a `vmap` proposes nothing.
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(awake, new, old),
            _Turn(i + 1, *iterate(i, players.count(weight))),
            _Turn(i, players, idle(players), turn.needs_flush),
        )

    def until_flush(stretch: _Stretch[Players]) -> _Stretch[Players]:
        loop = functools.partial(lax.while_loop, lambda turn: largest(wants_turn(turn)), take_turn)
        first = _Turn(stretch.position, stretch.players, idle(stretch.players), False)
        i, players, proposals, needs_flush = as_one_kernel(loop, first, warn=True)
        due = needs_flush | (stretch.position < i) & (i == length) & flush_at_end
        return _Stretch(i, updated_if(due, lambda each: each.flush(), players.commit(proposals)))

    def goes_on(stretch: _Stretch[Players]) -> Array:
        return largest(stretch.position < end)

    return lax.while_loop(goes_on, until_flush, _Stretch(begin, state)).players


def blocks_to_flush(size: int, length: int) -> int:
    """The blocks between flushes that each cost `size`: enough to make that O(1) an iteration.

    But a float32 clock stops at 2^24 ticks, and drops small ones sooner, so the wait has a maximum.
    """
    wait = max(min(8 * size, _LONG_WAIT), size)
    if jnp.result_type(float) == jnp.float32:
        wait = min(wait, _LONGEST_FLOAT32_WAIT)
    return -(-wait // length)


def start(point: Point) -> Play:
    """The state before any iteration."""
    if point.s is None:
        return Play(point)
    return Play(point, point.s.tally, point.s.recent)


def averages(state: Play, done: Array) -> list[Array]:
    """Each player's mean over iterates 1 to T; before any iteration, its starting point."""
    point = state.count(jnp.ones(())).flush().point
    return [player.tally.sum / jnp.maximum(done, 1) for player in _players(point)]


def _for_block(
    side: Side, saddle: Saddle, key: Array, first: int, shape: tuple[int, int]
) -> Callable[[Array, Point], Gradient]:
    """One side of the estimator, as a function of the position in the block and the point.

    Its keys are those of `key` from `first` on, in the `shape` [iterations, keys of each].
    """
    length, count = shape
    # A table can be looked up ahead for free. A simulator is called only for counted samples.
    staged = side if isinstance(side, Staged) and saddle.has_table else None
    if staged is not None and staged.takes_vectors:
        columns = [spaced_keys(key, first + k, count, length) for k in range(count)]
        draws = staged.ahead(columns, saddle)
    else:
        keys = as_one_kernel(lambda key: spaced_keys(key, first, 1, length * count), key)
        keys = keys.reshape(shape)
        if staged is None:
            return lambda i, point: side(read(keys, i), saddle, point)
        draws = jax.vmap(staged.ahead, (0, None))(keys, saddle)
    return lambda i, point: staged.finish(jax.tree.map(lambda x: read(x, i), draws), saddle, point)


def _players(point: Point) -> list[Player]:
    return [player for player in (point.x, point.y, point.s) if player is not None]


def _point(players: Iterable[Player]) -> Point:
    """The inverse of `_players`."""
    return Point(*players)  # type: ignore[arg-type]
