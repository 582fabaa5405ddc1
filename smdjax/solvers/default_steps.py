"""`smd`'s default steps. They have the theorem's form, with the sizes that typical problems need.

The theorem allows for values anywhere in the box. Real residuals are of the size of one reward,
so mu can step far faster than it says, and v need not step as fast.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.problems import Game
from smdjax.saddle.estimators.base import Estimator
from smdjax.saddle.geometry.simplex import simplex_range
from smdjax.saddle.lagrangian import Lagrangian


def mdp_steps(saddle: Lagrangian, iterations: Array) -> Array:
    """[3]: eta_v at the end of the run, eta_mu and eta_s."""
    mdp = saddle.mdp
    value = 0.04 * jnp.sqrt(mdp.states / iterations)
    occupancy = 4 * jnp.sqrt(simplex_range(mdp.pairs) / (mdp.pairs * iterations))
    multiplier = 5 * _over(saddle.largest_cost * jnp.sqrt(mdp.constraints * iterations))
    return jnp.stack([value, jnp.minimum(occupancy, 0.5 / mdp.pairs), multiplier])


def early_boost(step: Array, progress: Array) -> Array:
    """v's step at a share `progress` of the run: it falls as 1 / t, to `step` at the end.

    Long steps carry v to its place early, however far that is. Short ones then keep it quiet.
    """
    boosted = step / (jnp.minimum(progress, 1) + 0.01)
    return jnp.minimum(boosted, jnp.maximum(step, 0.02))


def game_steps(game: Game, estimator: Estimator, iterations: Array) -> Array:
    """[3]: eta_x, eta_y and an unused 0."""
    assert estimator.primal_moment is not None and estimator.dual_moment is not None
    assert estimator.dual_entry is not None
    x = 0.3 * game.radius * jnp.sqrt(game.columns / iterations)
    x *= _over(jnp.sqrt(estimator.primal_moment))
    y = 1.6 * jnp.sqrt(2 * simplex_range(game.rows) / iterations)
    y *= _over(jnp.sqrt(estimator.dual_moment))
    return jnp.stack([x, jnp.minimum(y, 0.5 * _over(estimator.dual_entry)), 0])


def _over(bound: ArrayLike) -> Array:
    """1 / bound. A bound of 0 means that the gradient is 0, and any step will do."""
    return 1 / jnp.where(jnp.greater(bound, 0), bound, 1)
