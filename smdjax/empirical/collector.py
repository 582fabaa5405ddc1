"""What the solvers that keep their samples share: drawing in batches, and finding room."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.checks import whole_number
from smdjax._core.record import is_traced, static
from smdjax._core.status import Cause, Result, with_cause
from smdjax._core.types import PyTree
from smdjax.empirical.store import Samples, Store, enlarged_store, first_store
from smdjax.loop.solver import Solver
from smdjax.problems import MDP, Problem
from smdjax.sampling.draws import fresh_keys

# A shared key makes a few samples' luck the same for all pairs, which does more harm than good
# until there are about this many. benchmarks/mdvi.py measures the gain after that.
_INDEPENDENT_ITERATIONS = 100
_BATCH = 2**11  # samples that are worth one vector operation
_FIRST_CAPACITY = 2**20  # about 50 MB, for a store that can grow
_MAX_CAPACITY = 2**28  # its hash table must be indexed by int32


class Collector(Solver[MDP, PyTree]):
    """A solver whose iteration draws N samples, and whose state holds one or more `Store`.

    Attributes:
        capacity: the distinct transitions that a store has room for at first.
    """

    capacity: int | None = static(default=None)

    solves: ClassVar[tuple[str, ...]] = ("discounted", "average-reward", "constrained")
    serial: ClassVar[bool] = True

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        capacity = self.capacity
        if capacity is None:
            capacity = possible_transitions(problem) if samples is None else samples
            # Outside `jit` the store can grow, so it need not start at the worst case.
            if not (problem.has_table or is_traced(problem, jnp.zeros(()) + 0)):
                capacity = min(capacity, max(_FIRST_CAPACITY, 4 * problem.pairs))
        capacity = min(
            capacity + problem.states + block_samples(problem), possible_transitions(problem)
        )
        if capacity > _MAX_CAPACITY:
            raise ValueError(
                f"{self.name} might see {capacity:,} distinct transitions here, and can keep "
                f"{_MAX_CAPACITY:,}; give capacity=, the most that you expect"
            )
        return self.replace(capacity=capacity)

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def block(self, problem: MDP) -> int:
        return block_samples(problem) // problem.pairs

    def step(self, key: Array, problem: MDP, inner: PyTree, done: Array) -> PyTree:
        block, position = jnp.divmod(jnp.asarray(done).astype(jnp.int32), self.block(problem))
        return self.run(key, problem, inner, block, position, position + 1)

    def finished(self, problem: MDP, inner: PyTree) -> Array:
        is_sound = jnp.array([store.is_sound for store in _stores(inner)]).all()
        return is_crowded(problem, inner) | ~is_sound

    def enlarged(self, problem: MDP, inner: PyTree) -> PyTree:
        if not is_crowded(problem, inner):
            return None

        def doubled(store: Store) -> Store:
            capacity = min(2 * store.capacity, possible_transitions(problem))
            return enlarged_store(problem, store, max(capacity, store.capacity))

        return map_stores(doubled, inner)

    def new_store(self, problem: MDP) -> Store:
        """A store that holds only the terminal states' loops, which are known without a sample."""
        assert self.capacity is not None
        return first_store(problem, self.capacity)


def checked_capacity(capacity: int | None) -> int | None:
    """A user's `capacity` option."""
    return None if capacity is None else whole_number("capacity", capacity)


def block_samples(mdp: MDP) -> int:
    """The samples of a block: whole iterations, and enough to be worth one vector operation."""
    return max(_BATCH // mdp.pairs, 1) * mdp.pairs


def possible_transitions(mdp: MDP) -> int:
    """A bound on the distinct transitions, from shapes alone."""
    return mdp.table.successor.shape[-1] if mdp.has_table else mdp.pairs * mdp.states


def is_crowded(mdp: MDP, inner: PyTree) -> Array:
    """Whether another block might overflow a store in `inner`."""
    crowded = jnp.array(False)
    for store in _stores(inner):
        if store.capacity < possible_transitions(mdp):
            crowded |= store.size + block_samples(mdp) > store.capacity
    return crowded


def with_faults(mdp: MDP, inner: PyTree, result: Result) -> Result:
    """The result, marked as failed if a store in `inner` met a bad sample or ran out of room."""
    result = with_cause(result, Cause.STORE_FULL, is_crowded(mdp, inner))
    for store in _stores(inner):
        is_bad = ~jnp.isfinite(store.scatter.sum).all(axis=1)
        for cause, pairs in (Cause.COUNT_OVERFLOW, store.visits < 0), (Cause.BAD_SAMPLE, is_bad):
            result = with_cause(result, cause, pairs.any(), mdp.state_of(pairs.argmax()))
    return result


def map_stores(function: Callable[[Store], Store], inner: PyTree) -> PyTree:
    """`inner`, with `function` applied to each store in it."""
    return jax.tree.map(lambda x: function(x) if _is_store(x) else x, inner, is_leaf=_is_store)


def _is_store(node: object) -> bool:
    return isinstance(node, Store)


def _stores(inner: PyTree) -> list[Store]:
    return list(filter(_is_store, jax.tree.leaves(inner, is_leaf=_is_store)))


def every_pair(mdp: MDP) -> Array:
    """[block, N]: a block whose iterations each draw every pair once."""
    return jnp.arange(block_samples(mdp), dtype=jnp.int32).reshape(-1, mdp.pairs) % mdp.pairs


def spread(mdp: MDP, weights: Array, block: Array) -> Array:
    """[block, N]: pairs in proportion to `weights` [N], by systematic sampling.

    The offsets follow the golden ratio, so any run of iterations is close to the proportions.
    """
    length, pairs = block_samples(mdp) // mdp.pairs, mdp.pairs
    iteration = block.astype(jnp.uint32) * length + jnp.arange(length, dtype=jnp.uint32)
    offset = (iteration * jnp.uint32(0x9E3779B9) >> 8).astype(float) * 2.0**-24
    running = jnp.cumsum(weights)
    ends = (running[None, :-1] * (pairs / running[-1]) + offset[:, None]).astype(jnp.int32)
    passed = jax.vmap(lambda row: jnp.zeros(pairs, jnp.int32).at[row].add(1, mode="drop"))(ends)
    return jnp.cumsum(passed, axis=1, dtype=jnp.int32)


def draw_rows(
    key: Array, mdp: MDP, pairs: Array, begin: Array, end: Array, common_at: Array | None = None
) -> Samples:
    """Sample the rows ``begin <= i < end`` of `pairs` [block, N], and no others.

    Given the block's number as `common_at`, a simulator's pairs get common random numbers: in a
    row, each pair's n-th sample has the same key. One pair's samples stay independent. Levels gain
    from errors that cancel between pairs, so constraints turn that off.
    """
    keys = fresh_keys(key, pairs.shape)
    if common_at is not None and not (mdp.has_table or mdp.constraints):
        row, column = (lax.broadcasted_iota(jnp.int32, pairs.shape, axis) for axis in (0, 1))
        is_first = jnp.diff(pairs, axis=1, prepend=-1) > 0
        repeat = column - lax.cummax(jnp.where(is_first, column, 0), axis=1)
        late = common_at.astype(float) * len(pairs) + row.astype(float) >= _INDEPENDENT_ITERATIONS
        keys = keys[row, jnp.where(late, repeat, column)]

    def draw(keys: Array, pairs: Array) -> tuple[Array, Array]:
        drawn = mdp.draw(keys, pairs)
        return drawn.successor, jnp.concatenate([drawn.reward[:, None], drawn.costs], axis=1)

    def together() -> tuple[Array, Array]:
        return draw(keys.ravel(), pairs.ravel())

    def in_turn() -> tuple[Array, Array]:
        def row(i: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, i * mdp.pairs, 0)

            return jax.tree.map(put, drawn, draw(keys[i], pairs[i]))

        blank = jnp.zeros(pairs.size, jnp.int32), jnp.zeros((pairs.size, 1 + mdp.constraints))
        return lax.fori_loop(begin, end, row, blank)

    # A table's idle rows are only arithmetic that nothing reads. A simulator's would be calls.
    if mdp.has_table:
        successor, earned = together()
    else:
        successor, earned = lax.cond(end - begin == len(pairs), together, in_turn)
    row = jnp.arange(pairs.size, dtype=jnp.int32) // mdp.pairs
    return Samples(pairs.ravel(), successor, earned, live=(row >= begin) & (row < end))
