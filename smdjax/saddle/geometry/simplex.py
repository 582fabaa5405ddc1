"""The simplex, and the capped simplex of the constraints' multipliers, with the entropic step."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from smdjax._core.sums import empty_tally
from smdjax.saddle.geometry.player import Player, Sparse, merged
from smdjax.sampling.access import read, unsigned, write_rows
from smdjax.sampling.draws import uniform
from smdjax.sampling.sumtree import SumTree, sum_tree

# Each is (index, its new row, its weight's change).
SimplexWrites: TypeAlias = list[tuple[Array, Array, Array]]

# The tree is updated by differences, so it loses as many digits as its total moves.
_MOST_DRIFT = 64.0


def _highest_logit(dtype: DTypeLike) -> float:
    """A weight this large holds all the mass anyway, and a little more would overflow."""
    return 0.7 * math.log(jnp.finfo(dtype).max)


def entropic_step(logits: Array, descent: Array) -> Array:
    """The simplex's mirror step ``y exp(-step * g)``, in logarithms and before normalising."""
    return logits - descent


class Simplex(Player):
    """y in the simplex, stepped by ``y <- y * exp(-step * g) / Z``.

    The weights ``exp(logit)`` are left unnormalised, so a step changes one path of the sum tree,
    and the lazy sums' clock advances by ``1 / Z`` an iterate.
    """

    rows: Array  # [m, 2]: the logit and its weight's shift
    elapsed: Array
    tree: SumTree
    flushed_total: Array  # Z after the last `flush`

    @property
    def point(self) -> Array:
        return jax.nn.softmax(self.rows[:, 0])

    def at(self, index: Array) -> Array:
        """One coordinate of y."""
        return jnp.exp(read(self.rows, index)[..., 0]) / self.tree.total

    def draw(self, key: Array) -> Array:
        """An index drawn from y, given a fresh key."""
        return self.tree.draw(key)

    def propose(self, gradient: Sparse, step: Array) -> SimplexWrites:
        proposal = []
        for index, slope, first in merged(gradient):
            old, shift = read(self.rows, unsigned(index)).T
            new = jnp.minimum(entropic_step(old, step * slope), _highest_logit(old.dtype))
            change = jnp.exp(new) - jnp.exp(old)
            row = jnp.stack([new, shift + change * self.elapsed], -1)
            proposal.append((index, row, jnp.where(first, change, 0)))
        return proposal

    def commit(self, proposal: SimplexWrites) -> "Simplex":
        rows, tree = self.rows, self.tree
        for index, row, change in proposal:
            rows, tree = write_rows(rows, [(index, row)]), tree.add(index, change)
        return self.replace(rows=rows, tree=tree)

    def count(self, weight: Array) -> "Simplex":
        return self.replace(elapsed=self.elapsed + weight / self.tree.total)

    def needs_flush(self, proposal: SimplexWrites) -> Array:
        total = sum((change.sum() for *_, change in proposal), self.tree.total)
        return (total > self.flushed_total * _MOST_DRIFT) | (
            total * _MOST_DRIFT < self.flushed_total
        )

    def flush(self) -> "Simplex":
        logits, shifts = self.rows[:, 0], self.rows[:, 1]
        tally = self.tally.add(jnp.maximum(jnp.exp(logits) * self.elapsed - shifts, 0))
        rows = jnp.where(jnp.arange(2) == 0, self.rows - logits.max(), 0)
        tree = sum_tree(jnp.exp(rows[:, 0]))
        return Simplex(tally, rows, jnp.zeros(()), tree, tree.total)


def simplex(size: int) -> Simplex:
    """A player at the uniform distribution."""
    tree = sum_tree(jnp.ones(size))
    return Simplex(empty_tally(size), jnp.zeros((size, 2)), jnp.zeros(()), tree, tree.total)


def simplex_range(size: int) -> Array:
    """The largest KL divergence from the uniform point, ``log m``, and at least ``log 2``."""
    return jnp.log(max(size, 2.0))


class CappedSimplex(Player):
    """s in ``{s >= 0, sum(s) <= cap}``, stepped by ``s <- s * exp(-step * g)``.

    The projection rescales only when the sum exceeds the cap. Gradients are dense, and K is
    small, so every operation is O(K).
    """

    logits: Array  # [K], log s
    recent: Array  # [K], the sum since the last `flush`
    cap: Array

    @property
    def point(self) -> Array:
        return jnp.exp(self.logits)

    def draw(self, key: Array) -> Array:
        """An index drawn from ``s / |s|_1``, given a fresh key."""
        sums = jnp.cumsum(jnp.exp(self.logits - self.logits.max()))
        return ((sums <= uniform(key) * sums[-1]) & (sums < sums[-1])).sum(dtype=jnp.int32)

    def propose(self, gradient: Array, step: Array) -> Array:
        logits = entropic_step(self.logits, step * gradient)
        # The KL projection onto sum(s) <= cap, in logarithms.
        return logits - jnp.maximum(jax.nn.logsumexp(logits) - jnp.log(self.cap), 0)

    def commit(self, proposal: Array) -> "CappedSimplex":
        return self.replace(logits=proposal)

    def count(self, weight: Array) -> "CappedSimplex":
        return self.replace(recent=self.recent + weight * self.point)

    def flush(self) -> "CappedSimplex":
        return self.replace(tally=self.tally.add(self.recent), recent=jnp.zeros_like(self.recent))


def capped_simplex(size: int, cap: ArrayLike) -> CappedSimplex:
    """A player at ``s = 1 / K``; the cap is at least 1."""
    logits = jnp.full(size, -jnp.log(float(size)))
    return CappedSimplex(empty_tally(size), logits, jnp.zeros(size), jnp.asarray(cap, float))


def capped_simplex_range(size: int, cap: ArrayLike) -> Array:
    """The largest divergence ``sum(s log(s K) - s) + 1`` from the start, which is at a vertex."""
    return jnp.maximum(cap * jnp.log(jnp.multiply(cap, size)) - cap + 1, 1)


def entropic_descent(step: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """The simplex's mirror step for optax: parameters p become ``p * exp(-step * g) / Z``.

    Args:
        step: eta, a number or an optax schedule.

    Returns:
        A transformation for parameters [..., m] that hold distributions along their last axis.
        Its `update` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, optax, smdjax
        >>> optimizer, p = smdjax.entropic_descent(1.0), jnp.array([0.5, 0.5])
        >>> update, _ = optimizer.update(jnp.log(jnp.array([3.0, 1.0])), optimizer.init(p), p)
        >>> print(optax.apply_updates(p, update).round(2))
        [0.25 0.75]
    """

    def to_simplex(moves: optax.Updates, params: optax.Params | None) -> optax.Updates:
        if params is None:
            raise ValueError("entropic_descent needs the parameters: update(grads, state, params)")
        return jax.tree.map(lambda move, p: jax.nn.softmax(jnp.log(p) + move) - p, moves, params)

    return optax.chain(optax.scale_by_learning_rate(step), optax.stateless(to_simplex))
