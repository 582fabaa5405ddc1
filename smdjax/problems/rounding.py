"""What rounding does to a problem's numbers: probabilities as typed, and rewards in float32."""

import jax.numpy as jnp
import numpy as np

from smdjax._core.messages import warn

# Any distribution may sum this far from 1, which is what rounding to five decimals needs.
SUM_TOLERANCE = 1e-4
# A long row gets half a unit of the sixth decimal, which C's "%f" prints, for each entry.
_PER_ENTRY = 5e-7
# No row is allowed more than this, however long it is.
_LONG_ROW_TOLERANCE = 1e-3
# With one decimal, a forgotten 0.1 would pass for rounding.
_DECIMALS = range(2, 6)
# Six times 0.17, or seven times 0.14. A sum that is further from 1 is more likely a mistake.
_MAX_ROUNDING = 0.02
# In units of the last decimal: what float32 does to a number of up to five decimals.
_REPRESENTATION = 0.01

# Whether float32 blurs the rewards is judged on a sample of this many.
_SAMPLE = 2**12
# About 0.2% of the gaps between neighbours in a random sample are blurred by chance, so ten times
# that share is taken as a sign.
_BLURRED_SHARE = 0.02
# A gap is blurred if rounding changes it by this share.
_BLUR = 0.1
# A gap below this share of the reward is float64's own noise, and is not counted.
_NOISE = 1e-12


def check_sums(
    probability: np.ndarray, offsets: np.ndarray | None = None, decimals: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's sum; whether only coarse rounding explains it; and whether nothing does.

    A row that is typed to d decimals may miss 1 by half a unit of the last for each entry, but
    not by as much as its mean entry, which is the sign of a missing or repeated one.

    Args:
        probability: [entries], not negative.
        offsets: [rows + 1], with no row empty; by default there is one row.
        decimals: [entries], the least number of decimals that each was typed with. The values
            show the rest, but not the zeros of ``0.250``.
    """
    offsets = np.array([0, len(probability)]) if offsets is None else offsets
    sizes = np.diff(offsets)
    total = np.add.reduceat(probability, offsets[:-1])
    inexact = ~(
        np.abs(total - 1) <= np.clip(_PER_ENTRY * sizes, SUM_TOLERANCE, _LONG_ROW_TOLERANCE)
    )
    rounded = np.zeros_like(inexact)
    rows = np.flatnonzero(inexact & np.isfinite(total))
    if len(rows):
        chosen = np.repeat(inexact & np.isfinite(total), sizes)
        values, first = probability[chosen], np.cumsum(sizes[rows]) - sizes[rows]
        typed = 0 if decimals is None else decimals[chosen]
        unit = np.zeros(len(rows))
        for places in reversed(_DECIMALS):
            units = values * 10.0**places
            fits = (np.abs(units - np.round(units)) <= _REPRESENTATION) & (typed <= places)
            unit[np.logical_and.reduceat(fits, first)] = 10.0**-places
        count = np.maximum(np.add.reduceat(values > 0, first, dtype=int), 1)
        excess, noise = total[rows] - 1, _REPRESENTATION * unit
        # Ties are rounded up, so only an excess can reach the bound.
        allowed = np.minimum(count * unit / 2 + np.sign(excess) * noise, _MAX_ROUNDING + noise)
        rounded[rows] = np.abs(excess) < np.minimum(allowed, total[rows] / count - noise)
    return total, rounded, inexact & ~rounded


def warn_if_blurred(what: str, values: np.ndarray) -> None:
    """Warn if JAX's precision cannot keep `values` apart, as when they share a large offset."""
    dtype = jnp.result_type(float)
    if values.dtype.itemsize <= dtype.itemsize:
        return
    if len(values) > _SAMPLE:
        values = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE)]
    distinct = np.unique(values)
    gap, stored = np.diff(distinct), np.diff(distinct.astype(dtype).astype(float))
    real = gap > np.maximum(_NOISE * np.abs(distinct[1:]), np.finfo(dtype).tiny)
    blurred = real & (np.abs(stored - gap) > _BLUR * gap)
    if blurred.sum() > _BLURRED_SHARE * real.sum():
        low, high = distinct[np.argmax(blurred) :][:2].tolist()
        warn(
            f"{dtype} blurs the difference between the {what} {low!r} and {high!r}; subtract "
            "what they share, or turn on jax_enable_x64"
        )
