"""The estimators of the paper's lemmas, with their bounds.

For MDPs (Algorithms 1 and 3), `value_gradient` and `occupancy_gradient` each draw one transition.

For games (Algorithm 2), `x_gradient` and `y_gradient` each read one entry of the stored matrix.
Every term has the form ``entry / its probability``, and entries are drawn in proportion to their
size. So a term is a sign times a norm, and is zero, not 0 / 0, where the norm is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdjax.problems.dynamics import Transition
from smdjax.problems.game import Game
from smdjax.saddle.estimators.base import Estimator, Gradient, Point, Staged
from smdjax.saddle.geometry.player import Sparse
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.sampling.access import read
from smdjax.sampling.draws import index


class PairDraws(NamedTuple):
    """What one entry of mu's gradient is made from."""

    pair: Array
    transition: Transition
    key: Array  # fresh, to draw a constraint


def bellman_residual(discount: Array, reward: Array, here: Array, ahead: Array) -> Array:
    """``v_i - gamma v_j - r``: the slope of the saddle function in mu, from one transition."""
    return here - discount * ahead - reward


def _start_state(keys: Array, saddle: Lagrangian) -> tuple[list[Array], Array]:
    return list(keys[:4]), saddle.mdp.start_sampler.draw(keys[2])


def _flow(draws: tuple[list[Array], Array], saddle: Lagrangian, point: Point) -> Gradient:
    """``g_v = (1 - gamma) e_i' + gamma e_j - e_i``, with (i, a) ~ mu, j ~ P(i, a) and i' ~ q.

    Under constraints, also ``g_s = K d_k(i, a) e_k - c`` from the same sample, with k uniform.
    """
    mdp, (keys, start) = saddle.mdp, draws
    pair = point.y.draw(keys[0])
    drawn = saddle.draw(keys[1], pair)
    states = jnp.stack([start, drawn.successor, mdp.state_of(pair)])
    weights = jnp.stack([1 - mdp.discount, mdp.discount, -1.0])
    if point.s is None:
        return states, weights
    chosen = jnp.arange(mdp.constraints, dtype=jnp.int32) == index(keys[3], mdp.constraints)
    return states, weights, mdp.constraints * jnp.where(chosen, drawn.costs, 0) - saddle.required


def _uniform_pair(keys: Array, saddle: Lagrangian) -> PairDraws:
    pair = index(keys[0], saddle.mdp.pairs)
    return PairDraws(pair, saddle.draw(keys[1], pair), keys[2])


def _residual(draws: PairDraws, saddle: Lagrangian, point: Point) -> Sparse:
    """``g_mu = N (v_i - gamma v_j - r - d_k |s|_1) e_(i, a)``, with (i, a) uniform, k ~ s / |s|_1.

    The paper prints ``+ d_k |s|_1``, which drives mu away from the constraints.
    """
    return draws.pair, saddle.mdp.pairs * sampled_residual(draws, saddle, point)


def sampled_residual(draws: PairDraws, saddle: Lagrangian, point: Point) -> Array:
    """One pair's entry of mu's gradient, from the pair, a transition of it and a fresh key."""
    mdp, (pair, drawn, key) = saddle.mdp, draws
    reward = drawn.reward
    if point.s is not None:
        reward += read(drawn.costs, point.s.draw(key)) * point.s.point.sum()
    here, ahead = point.x.at(mdp.state_of(pair)), point.x.at(drawn.successor)
    return bellman_residual(mdp.discount, reward, here, ahead)


def largest_residual(saddle: Lagrangian) -> Array:
    """A bound on `sampled_residual` over the players' domains."""
    return 2 * saddle.radius + saddle.has_reward.astype(float) + saddle.cap * saddle.largest_cost


value_gradient = Staged(_start_state, _flow, takes_vectors=True)
occupancy_gradient = Staged(_uniform_pair, _residual, takes_vectors=True)


def mdp_estimator(saddle: Lagrangian) -> Estimator:
    """Both sides, with bounds that hold over the whole box ``|v|_inf <= 2M``."""
    pairs, constraints = saddle.mdp.pairs, saddle.mdp.constraints
    largest, required = saddle.largest_cost, jnp.max(saddle.required, initial=0)
    residual = largest_residual(saddle)
    return Estimator(
        primal=value_gradient,
        dual=occupancy_gradient,
        primal_moment=2.0,
        dual_moment=pairs * residual**2,
        dual_entry=pairs * residual,
        # Where c = 1 the costs are positive, so the cross term of the square is negative.
        multiplier_moment=saddle.cap * (constraints * largest**2 + required),
        multiplier_entry=constraints * largest + required,
        keys=4 if constraints else 3,
    )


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
