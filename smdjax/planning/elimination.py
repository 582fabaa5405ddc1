"""A small chain's linear system, solved so that each state keeps its own relative accuracy.

This is the elimination of Grassmann, Taksar and Heyman. A pivot is the sum of the chances of
leaving a state, never 1 less the chance of staying, so nothing cancels even where the discount
rounds to 1. A state's value takes in only the states that it can reach, so a huge reward
elsewhere does not blur it.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from smdjax._core.record import Record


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
    """Factors for the chances of `moves` [S, S] and of `stopping` [S]; the rest is staying put."""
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
