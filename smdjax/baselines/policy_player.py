"""A policy as a player: one simplex for each state, with O(log actions) draws and steps."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from smdjax._core.record import static
from smdjax._core.sums import empty_tally
from smdjax.problems import MDP
from smdjax.saddle.geometry.player import Player
from smdjax.sampling.access import read, write_rows
from smdjax.sampling.draws import uniforms

# (state, choice): a state, and the position of an action among those that it has.
Choice: TypeAlias = tuple[Array, Array]


class PolicyWrites(NamedTuple):
    """A step's writes, each as (index, value)."""

    nodes: list[tuple[Array, Array]]  # from the leaf up to the state's total
    books: list[tuple[Array, Array]]


class PolicyPlayer(Player):
    """``pi(a | i) = weight(i, a) / total(i)``, where a step only ever lowers a weight.

    Each state has a binary heap of `2 * width` nodes, with its total at 1 and its weights from
    `width` on. Sums are recomputed, never adjusted, since a weight may fall by many orders at once.

    The lazy sums are those of `Player`, but each state has a clock of its own, which advances by
    ``1 / total`` an iterate and is brought up to date only when that total changes.
    """

    nodes: Array  # [S * 2 * width]
    books: Array  # like `nodes`: when the state's clock was last set at 0, that clock at 1, shifts
    elapsed: Array
    depth: int = static()  # log2(width)

    @property
    def width(self) -> int:
        """The leaves of one heap."""
        return 2**self.depth

    @property
    def point(self) -> Array:
        heaps = self.nodes.reshape(-1, 2 * self.width)
        return (heaps[:, self.width :] / heaps[:, 1:2]).ravel()

    def total(self, state: Array) -> Array:
        """The sum of a state's weights."""
        return read(self.nodes, 2 * self.width * state + 1)

    def at(self, state: Array, choice: Array) -> Array:
        """One probability."""
        return read(self.nodes, (2 * state + 1) * self.width + choice) / self.total(state)

    def draw(self, key: Array, state: Array) -> Array:
        """A choice drawn from the policy at a state, given a fresh key."""
        heap, node = 2 * self.width * state, jnp.int32(1)
        for coin in uniforms(key, self.depth):
            left, right = read(self.nodes, heap + 2 * node), read(self.nodes, heap + 2 * node + 1)
            node = 2 * node + ((coin * (left + right) >= left) & (right > 0)).astype(jnp.int32)
        return node - self.width

    def propose(self, gradient: tuple[Choice, Array], step: Array) -> PolicyWrites:
        (state, choice), slope = gradient
        heap, node = 2 * self.width * state, self.width + choice
        leaf, old = heap + node, read(self.nodes, heap + node)
        # The least weight keeps every total positive, and its clock finite.
        new = jnp.maximum(old * jnp.exp(-step * slope), jnp.finfo(old.dtype).tiny ** 0.5)
        path = [(leaf, new)]
        for _ in range(self.depth):
            path.append((heap + (node >> 1), path[-1][1] + read(self.nodes, heap + (node ^ 1))))
            node >>= 1
        waited = self.elapsed - read(self.books, heap)
        clock = read(self.books, heap + 1) + waited / self.total(state)
        shift = read(self.books, leaf) + (new - old) * clock
        return PolicyWrites(path, [(heap, self.elapsed), (heap + 1, clock), (leaf, shift)])

    def commit(self, proposal: PolicyWrites) -> "PolicyPlayer":
        nodes, books = proposal
        return self.replace(
            nodes=write_rows(self.nodes, nodes), books=write_rows(self.books, books)
        )

    def count(self, weight: Array) -> "PolicyPlayer":
        return self.replace(elapsed=self.elapsed + weight)

    def flush(self) -> "PolicyPlayer":
        heaps, books = (flat.reshape(-1, 2 * self.width) for flat in (self.nodes, self.books))
        total = heaps[:, 1:2]
        clock = books[:, 1:2] + (self.elapsed - books[:, :1]) / total
        sums = heaps[:, self.width :] * clock - books[:, self.width :]
        return self.replace(
            tally=self.tally.add(sums.ravel()),
            nodes=(heaps / total).ravel(),
            books=jnp.zeros_like(self.books),
            elapsed=jnp.zeros(()),
        )

    def sum_by_pair(self, mdp: MDP) -> Array:
        """[N]: the sum of the policies that were counted."""
        return self.flush().tally.sum[_leaves(mdp, self.width)]


def policy_player(mdp: MDP) -> PolicyPlayer:
    """A player at the uniform policy."""
    depth = max(mdp.actions - 1, 1).bit_length()
    size = mdp.states * 2**depth
    levels = [jnp.zeros(size).at[_leaves(mdp, 2**depth)].set(1).reshape(mdp.states, -1)]
    for _ in range(depth):
        levels.insert(0, levels[0][:, ::2] + levels[0][:, 1::2])
    nodes = jnp.concatenate([jnp.zeros((mdp.states, 1)), *levels], axis=1).ravel()
    return PolicyPlayer(empty_tally(size), nodes, jnp.zeros_like(nodes), jnp.zeros(()), depth)


def _leaves(mdp: MDP, width: int) -> Array:
    """[N]: where each pair is in a flat [S, width] grid."""
    return mdp.state * width + jnp.arange(mdp.pairs, dtype=jnp.int32) - mdp.first_pair[mdp.state]
