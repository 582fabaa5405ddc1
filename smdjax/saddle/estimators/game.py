"""The estimators of Algorithm 2, for a stored matrix. Each side reads one entry.

Every term has the form ``entry / its probability``, and entries are drawn in proportion to their
size. So a term is a sign times a norm, and is zero, not 0 / 0, where the norm is. `x_gradient`
and `y_gradient` are the subjects of the paper's two lemmas on a game's estimators.
"""

import jax.numpy as jnp
from jax import Array

from smdjax.problems.game import Game
from smdjax.saddle.estimators.base import Estimator, Point, Staged
from smdjax.saddle.geometry.player import Sparse
from smdjax.sampling.access import read
from smdjax.sampling.draws import index


def _b_term(keys: Array, game: Game) -> tuple[Array, Array, Array]:
    return keys, *game.b_sampler.draw(keys[2])


def _row_of_y(draws: tuple[Array, Array, Array], game: Game, point: Point) -> Sparse:
    """``g_x = M_ij / p(j | i) e_j + b_j' / p(j') e_j'``, with i ~ y, j ~ |M_i.| and j' ~ |b|."""
    keys, other, b_term = draws
    row, side = point.y.draw(keys[0]), jnp.ones(())
    if game.mirrored:
        row, side = row % game.matrix.rows, jnp.where(row < game.matrix.rows, 1.0, -1.0)
    column, sign = game.matrix.draw(keys[1], row)
    term = side * sign * read(game.matrix.row_norms, row)
    return jnp.stack([column, other]), jnp.stack([term, b_term])


def _entry_and_c_term(keys: Array, game: Game) -> tuple[Array, ...]:
    row, norm = game.matrix.across_rows.draw(keys[0])
    column, sign = game.matrix.draw(keys[1], row)
    if game.mirrored:
        half = index(keys[3], 2)
        row, norm = row + half * game.matrix.rows, (2 - 4 * half).astype(float) * norm
    return row, column, sign * norm, *game.c_sampler.draw(keys[2])


def _entry_times_x(draws: tuple[Array, ...], game: Game, point: Point) -> Sparse:
    """``g_y = -M_ij x_j / p(i, j) e_i + c_i' / p(i') e_i'``, with (i, j) ~ |M| and i' ~ |c|."""
    row, column, term, other, c_term = draws
    return jnp.stack([row, other]), jnp.stack([-term * point.x.at(column), c_term])


x_gradient = Staged(_b_term, _row_of_y)
y_gradient = Staged(_entry_and_c_term, _entry_times_x)


def game_estimator(game: Game) -> Estimator:
    """Both sides, with the paper's bounds; ``|M|_inf`` is the largest l1 norm of a row."""
    matrix_norm, c_norm = game.matrix.row_norms.max(), jnp.abs(game.c).max()
    return Estimator(
        primal=x_gradient,
        dual=y_gradient,
        primal_moment=2 * (jnp.abs(game.b).sum() ** 2 + matrix_norm**2),
        dual_moment=2 * game.rows * (c_norm**2 + (game.radius * matrix_norm) ** 2),
        dual_entry=game.rows * (game.radius * matrix_norm + c_norm),
        keys=4 if game.mirrored else 3,
    )
