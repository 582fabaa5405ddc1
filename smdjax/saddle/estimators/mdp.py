"""The estimators of Algorithms 1 and 3. Each side draws one transition.

`value_gradient` and `occupancy_gradient` are the subjects of the paper's lemmas on the v and mu
estimators, for mixing, discounted and constrained MDPs. `mdp_estimator` states their bounds.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from smdjax.problems.dynamics import Transition
from smdjax.saddle.estimators.base import Estimator, Point, Staged
from smdjax.saddle.geometry.player import Sparse
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.sampling.access import read
from smdjax.sampling.draws import index


def bellman_residual(discount: Array, reward: Array, here: Array, ahead: Array) -> Array:
    """``v_i - gamma v_j - r``: the slope of the saddle function in mu, from one transition."""
    return here - discount * ahead - reward


def _start_state(keys: Array, saddle: Lagrangian) -> tuple[list[Array], Array]:
    return list(keys[:4]), saddle.mdp.start_sampler.draw(keys[2])


def _flow(draws: tuple[list[Array], Array], saddle: Lagrangian, point: Point) -> Any:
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


def _uniform_pair(keys: Array, saddle: Lagrangian) -> tuple[Array, Transition, Array]:
    pair = index(keys[0], saddle.mdp.pairs)
    return pair, saddle.draw(keys[1], pair), keys[2]


def _residual(draws: tuple[Array, Transition, Array], saddle: Lagrangian, point: Point) -> Sparse:
    """``g_mu = N (v_i - gamma v_j - r - d_k |s|_1) e_(i, a)``, with (i, a) uniform, k ~ s / |s|_1.

    The paper prints ``+ d_k |s|_1``, which drives mu away from the constraints.
    """
    return draws[0], saddle.mdp.pairs * sampled_residual(draws, saddle, point)


def sampled_residual(
    draws: tuple[Array, Transition, Array], saddle: Lagrangian, point: Point
) -> Array:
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
