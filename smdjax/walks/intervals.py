"""Intervals from the sums of independent walkers, and tests of whether a walk was long enough.

Student's interval fails when a few large outcomes make up most of the variance. A run that met
fewer of them than usual has both a low estimate and a narrow interval. Refusing the runs that look
unsettled makes that worse, because those that pass are just the ones that met no long excursion.
So the interval is widened on the side of the large outcomes, and it grows without limit as a run
nears the point of refusal. A run that only just passes then claims almost nothing.

The constants were chosen on the problems that benchmarks/simulation.py marks as used for tuning.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy import special

from smdjax._core.sums import precision

# Each walk is summed in this many batches of steps.
BATCHES = 64
# Under average reward, this many batches only forget the start.
BURN_IN = 16
# This many successive batches are joined to measure how all the walkers together vary over time.
_JOINED = 4
# A side is widened by exp(s + this s^2), for its skewness s. The first term is what a Poisson count
# needs. The second allows for events of random size, when very few have been seen.
_FEW_EVENTS = 3
# Successive batches may be this correlated. The burn-in then lasts at least 6 correlation times.
_MOST_CORRELATION = 0.75
# The measured correlation is raised by this many standard errors, so that luck seldom passes a run.
_STANDARD_ERRORS = 4
# A high power keeps the widening for correlation small until the correlation nears its limit.
_WIDENING_POWER = 3
# Fewer walkers than this measure the correlation so roughly that all of it widens the interval.
_MANY_WALKERS = 16
# If the last batch has over this share of the variance, an excursion may still be going on.
_MOST_IN_LAST_BATCH = 0.25
# The walkers have not mixed if over this share of the variance of their states lies between them.
_MOST_BETWEEN_WALKERS = 0.2
# A batch's sum is exact to within this many units of `precision`.
_ROUNDING = 16


class Interval(NamedTuple):
    """An estimate [1 + K] of the reward and the costs, and how far its interval reaches."""

    mean: Array
    below: Array
    above: Array

    def near_limit(self, share: Array) -> "Interval":
        """The interval of a run that has used this `share` of the limit at which it is refused."""
        room = 1 - jnp.clip(share, 0, 1)
        return Interval(self.mean, self.below / room, self.above / room)


class Settling(NamedTuple):
    """Whether each way in which a walk under average reward can be too short applies."""

    correlated: Array
    in_excursion: Array
    unmixed: Array


class _Residuals(NamedTuple):
    """What each batch adds to the error of a ratio. `scaled` and `noise` are in units of `size`."""

    mean: Array  # [1 + K]
    scaled: Array  # [batches, walkers, 1 + K]
    size: Array  # [1 + K]: the largest residual. Dividing by it keeps the cubes finite.
    noise: Array  # [1 + K]: the sum of squares that rounding alone could give

    @property
    def squares(self) -> Array:
        """[1 + K]: the sum of the squares, which rounding is kept from making up."""
        return jnp.maximum((self.scaled**2).sum(axis=(0, 1)) + self.noise, 1)


def burn_in(steps: Array) -> Array:
    """The steps that a walk under average reward leaves out."""
    return steps // (BATCHES // BURN_IN)


def episodic_interval(sums: Array) -> Interval:
    """The interval from `sums` [batches, walkers, 2 + K] of whole episodes, the weight last."""
    residuals = _residuals(sums)
    return _skewed(residuals, _standard_error(residuals.scaled.sum(axis=0)))


def long_run_interval(sums: Array, ones: Array, zeros: Array) -> tuple[Interval, Settling]:
    """The interval for a long-run average, and whether it can be trusted.

    Args:
        sums: [batches, walkers, 2 + K]; the last column counts the steps.
        ones, zeros: [walkers, bits]; on how many steps after the burn-in each bit of the state's
            number was 1, and 0.
    """
    residuals = _residuals(sums[BURN_IN:])
    scaled, (batches, walkers, columns) = residuals.scaled, residuals.scaled.shape
    # Walkers that all follow one trend or rhythm agree with each other, but not over time.
    over_time = scaled.reshape(-1, _JOINED * walkers, columns).sum(axis=1)
    error = jnp.maximum(_standard_error(scaled.sum(axis=0)), _standard_error(over_time))
    mean, below, above = _skewed(residuals, error)
    # A rare event that was seen only in the burn-in is no part of the mean, but is not ignored.
    # Half of its reach is ample, and leaves the interval of an ordinary run as it is.
    whole = episodic_interval(sums[1:])
    below, above = jnp.maximum(below, whole.below / 2), jnp.maximum(above, whole.above / 2)

    products = (scaled[1:] * scaled[:-1]).sum(axis=(0, 1)) * batches / (batches - 1)
    margin = _STANDARD_ERRORS / (batches * walkers) ** 0.5
    correlation = products / residuals.squares + margin
    # Noisy rewards can hide a slow switch between modes, which the states themselves still show.
    varies = ((scaled**2).sum(axis=(0, 1)) > residuals.noise).any()
    settling = Settling(
        correlated=(correlation >= _MOST_CORRELATION).any(),
        in_excursion=(
            (scaled[-1] ** 2).sum(axis=0) > _MOST_IN_LAST_BATCH * residuals.squares
        ).any(),
        unmixed=varies & _walkers_differ(ones.astype(float), zeros.astype(float)),
    )
    share = (correlation / _MOST_CORRELATION) ** _WIDENING_POWER
    if walkers < _MANY_WALKERS:
        share = (correlation - margin) / (_MOST_CORRELATION - margin)
    return Interval(mean, below, above).near_limit(share), settling


def _residuals(sums: Array) -> _Residuals:
    earned, weight = sums[..., :-1], sums[..., -1:]
    total = jnp.where(weight.sum() > 0, weight.sum(), 1)
    mean = (earned / total).sum(axis=(0, 1))
    # A second pass, over the deviations, takes out the first one's rounding.
    mean += ((earned - weight * mean[None, None]) / total).sum(axis=(0, 1))
    residuals = (earned - weight * mean[None, None]) / total
    size = jnp.maximum(jnp.abs(residuals).max(axis=(0, 1)), 1e-30)
    rounding = _ROUNDING * precision() * earned / total / size[None, None]
    return _Residuals(mean, residuals / size[None, None], size, (rounding**2).sum(axis=(0, 1)))


def _standard_error(residuals: Array) -> Array:
    """[1 + K]: that of the sum of independent `residuals` [n, 1 + K], whose own sum is 0."""
    return jnp.sqrt((residuals**2).sum(axis=0) / (1 - 1 / len(residuals)))


def _skewed(residuals: _Residuals, error: Array) -> Interval:
    """Student's interval for a standard `error`, with each side widened for its own skewness.

    That is the part of the estimate's skewness that comes from the residuals on that side. It is
    ``1 / sqrt(k)`` if k equal events make up the variance.
    """
    walkers = residuals.scaled.shape[1]
    student = float(special.stdtrit(walkers - 1, 0.975)) * error * residuals.size

    def reach(side: int) -> Array:
        cubes = jnp.maximum(side * residuals.scaled, 0) ** 3
        skewness = cubes.sum(axis=(0, 1)) / residuals.squares**1.5
        return student * jnp.exp(skewness + _FEW_EVENTS * skewness**2)

    return Interval(residuals.mean, reach(-1), reach(1))


def _walkers_differ(ones: Array, zeros: Array) -> Array:
    """Whether some bit of the state's number differs much between walkers (Gelman and Rubin)."""
    shares = ones / (ones + zeros)
    variance = shares.mean(axis=0) * (zeros / (ones + zeros)).mean(axis=0)
    return (shares.var(axis=0) > _MOST_BETWEEN_WALKERS * variance).any()
