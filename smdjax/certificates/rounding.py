"""Arithmetic that rounds outwards, and the allowances for what does not."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.sums import precision
from smdjax.empirical.allocation import declared_ranges
from smdjax.empirical.store import Store
from smdjax.problems import MDP

# In units of `precision`: the rounding of a backup's few operations, against the size of its terms;
# and that of a sum of n terms, against sqrt(n) times their spread.
_BACKUP_ROUNDING, _SUM_ROUNDING = 16, 8
# A store usually adds up about this many samples at once. It compensates much longer sums.
_BATCH = 2**11


def backup_rounding(size: ArrayLike) -> Array:
    """The error of a few operations on numbers of this size."""
    return _BACKUP_ROUNDING * precision() * jnp.asarray(size, float)


def sum_rounding(terms: ArrayLike) -> Array:
    """The relative error of a sum over so many entries of a store, or so many states."""
    return _SUM_ROUNDING * precision() * jnp.sqrt(jnp.asarray(terms, float) + _BATCH)


def store_rounding(mdp: MDP, store: Store, weights: Array) -> Array:
    """[N]: the error in each pair's stored mean and deviation of ``weights @ (reward, costs)``."""
    # Each sample that differs from its mean rounds the number that it is added to, offset and all.
    # These errors need not cancel: a change too small to register is lost every time.
    sizes = jnp.abs(declared_ranges(mdp)).max(axis=1) * jnp.abs(weights)
    if store.entries.lost is not None:
        sizes *= precision() / 2
    drift = jnp.where(store.scatter.sum != 0, precision() / 2 * sizes[None], 0).sum(axis=1)
    # A deviation this small has the square 0.
    underflow = float(jnp.finfo(sizes.dtype).tiny) ** 0.5
    return store.counts * drift + _BACKUP_ROUNDING * underflow * (1 + jnp.abs(weights).sum())


def add_up(first: Array, second: Array) -> Array:
    """The sum, rounded up."""
    total = first + second
    return total + 2 * precision() * jnp.abs(total)


def mean_up(shares: Array, values: Array) -> Array:
    """The mean of `values` under the distribution `shares`, rounded up."""
    error = _SUM_ROUNDING * precision() * len(shares) ** 0.5
    return (shares * values).sum() + error * (shares * jnp.abs(values)).sum()


def worth(mdp: MDP, reward: Array) -> Array:
    """The value of `reward` at every step, rounded up. The discount itself has been rounded too."""
    scale = mdp.objective.scale
    return reward * scale + precision() * (3 + scale / 2) * jnp.abs(reward * scale)
