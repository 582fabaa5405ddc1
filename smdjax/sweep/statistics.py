"""Intervals, paired differences, summaries across problems, samples to epsilon, and slopes.

Every interval is at 95%, and one run gives none. All but that of `difference` are percentile
bootstraps over runs, with a fixed seed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

RESAMPLES = 1000
# Of more runs than this, a resample takes this many, and its spread is shrunk to match.
_LARGEST_RESAMPLE = 1000
# Columns are resampled this many at a time, to bound the memory.
_COLUMNS = 1024
# The share of resamples in each tail of an interval.
_TAIL = 0.025


class Estimate(NamedTuple):
    """A statistic's `value`, and the ends `low` and `high` of its 95% interval.

    Example:
        >>> from smdjax.sweep import statistics
        >>> value, low, high = statistics.mean([1.0, 2.0, 3.0])
        >>> bool(low < value < high)
        True
    """

    value: Any
    low: Any
    high: Any


def mean(values: ArrayLike) -> Estimate:
    """The mean over runs, leaving out what is not finite.

    Args:
        values: [runs, ...].

    Returns:
        The mean and its interval, each [...].

    Example:
        >>> from smdjax.sweep import statistics
        >>> statistics.mean([[1.0, 10.0], [3.0, float("nan")]]).value.tolist()
        [2.0, 10.0]
    """
    array = np.asarray(values, float)
    flat = array.reshape(len(array), -1)
    pieces = []
    for part in np.split(flat, range(_COLUMNS, flat.shape[1], _COLUMNS), axis=1):
        value, resampled = _means(part, np.random.default_rng(0))
        ends = np.where(np.isfinite(part).sum(axis=0) > 1, _interval(resampled), np.nan)
        pieces.append(np.vstack([value, ends]))
    return Estimate(*np.hstack(pieces).reshape(3, *array.shape[1:]))


def median(values: ArrayLike) -> Estimate:
    """The median over runs.

    Args:
        values: [runs]. Infinity or NaN, as for a run that never got there, counts as the largest.

    Returns:
        The median and its interval.

    Example:
        >>> from smdjax.sweep import statistics
        >>> float(statistics.median([100, 300, float("inf")]).value)
        300.0
    """
    array = np.asarray(values, float)
    value, resampled = _medians(array, np.random.default_rng(0))
    return Estimate(value, *(_interval(resampled) if len(array) > 1 else [np.nan] * 2))


def difference(first: ArrayLike, second: ArrayLike) -> Estimate:
    """The mean of ``first - second`` over paired runs, leaving out a pair that is not finite.

    The interval is Student's, since a bootstrap of a few pairs is far too narrow.

    Args:
        first, second: [runs]; two methods' results on the same instances and seeds, in one order.

    Returns:
        The mean difference and its interval.

    Example:
        >>> from smdjax.sweep import statistics
        >>> [round(float(x), 2) for x in statistics.difference([11, 52, 93], [10, 50, 90])]
        [2.0, -0.48, 4.48]
    """
    first, second = np.asarray(first, float), np.asarray(second, float)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(f"pairs need two lists of one length, not {first.shape}, {second.shape}")
    finite = np.isfinite(first) & np.isfinite(second)
    gaps = first[finite] - second[finite]
    if len(gaps) < 2:
        return Estimate(gaps[0] if len(gaps) else np.nan, np.nan, np.nan)
    width = special.stdtrit(len(gaps) - 1, 1 - _TAIL) * gaps.std(ddof=1) / np.sqrt(len(gaps))
    return Estimate(gaps.mean(), gaps.mean() - width, gaps.mean() + width)


def interquartile_mean(groups: Sequence[ArrayLike]) -> Estimate:
    """The mean of the middle half of the runs on several problems, which count equally.

    It is that of Agarwal et al. (2021), arXiv 2108.13264, as is `performance_profile`.

    Args:
        groups: for each problem, its runs' errors on a scale that all share. NaN counts as the
            largest. Each group is resampled by itself.

    Returns:
        The interquartile mean and its interval.

    Example:
        >>> from smdjax.sweep import statistics
        >>> float(statistics.interquartile_mean([[0, 1], [2, 1000]]).value)
        1.5
    """

    def middle(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        share = np.diff(np.clip(np.cumsum(weights), 0.25, 0.75), prepend=0.25)
        inside = share > 1e-12  # Rounding must not give an infinite error a weight.
        return 2 * share[inside] @ errors[inside]

    return _across(groups, middle)


def performance_profile(groups: Sequence[ArrayLike], thresholds: ArrayLike) -> Estimate:
    """The share of runs whose error is at most each threshold, where problems count equally.

    Args:
        groups: as for `interquartile_mean`.
        thresholds: [points].

    Returns:
        The shares and their intervals, each [points].

    Example:
        >>> from smdjax.sweep import statistics
        >>> statistics.performance_profile([[0.1, 0.3], [0.2]], [0.1, 0.2]).value.tolist()
        [0.25, 0.75]
    """

    def shares(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(weights))[np.searchsorted(errors, thresholds, "right")]

    return _across(groups, shares)


def _across(groups: Sequence[ArrayLike], statistic: Callable[..., Any]) -> Estimate:
    """A statistic of the sorted errors and their weights, with a stratified bootstrap."""
    arrays = [np.asarray(group, float) for group in groups]
    if not arrays or any(array.ndim != 1 or not len(array) for array in arrays):
        raise ValueError("groups must have a list of at least one run for each problem")
    sizes, errors = np.array([len(array) for array in arrays]), np.concatenate(arrays)
    errors = np.where(np.isnan(errors), np.inf, errors)
    size, first = sizes.repeat(sizes), (np.cumsum(sizes) - sizes).repeat(sizes)
    order, weights = np.argsort(errors), 1 / (len(arrays) * size)
    errors, random = errors[order], np.random.default_rng(0)
    value = statistic(errors, weights[order])
    if sizes.max() < 2:
        return Estimate(value, value * np.nan, value * np.nan)
    counts = (np.bincount(first + random.integers(size), None, len(size)) for _ in range(RESAMPLES))
    resampled = np.array([statistic(errors, (weights * count)[order]) for count in counts])
    return Estimate(value, *_interval(resampled))


def samples_to_epsilon(curves: pd.DataFrame, measure: str, epsilon: float) -> pd.Series:
    """For each run, the samples from which `measure` stays at or below `epsilon`.

    The crossing is interpolated between the curve's points, on log scales. A run that ends above
    `epsilon`, or diverged, gets infinity. One that is there from its first point gets that point.

    Args:
        curves: rows of ``load_sweep(folder, curves=True)``, whole runs and in their order.
        measure: a column, such as ``"loss"``.
        epsilon: the target, in that column's units.

    Returns:
        A series indexed by ``cell`` and ``seed``.

    Example:
        >>> import pandas as pd
        >>> from smdjax.sweep import statistics
        >>> curve = {"point": [0, 1], "samples": [10, 1000], "loss": [1.0, 0.01]}
        >>> curves = pd.DataFrame(curve).assign(cell="a", seed=0)
        >>> statistics.samples_to_epsilon(curves, "loss", 0.1).round().tolist()
        [100.0]
    """
    error, samples = curves[measure].to_numpy(float), curves["samples"].to_numpy(float)
    first = np.flatnonzero(curves["point"].to_numpy() == 0)
    last = np.append(first[1:], len(curves))[: len(first)] - 1
    above = np.where(error <= epsilon, -1, np.arange(len(curves)))
    before = np.maximum.reduceat(above, first)
    after = np.where(before < 0, first, np.minimum(before + 1, last))
    with np.errstate(all="ignore"):
        share = np.log(error[before] / epsilon) / np.log(error[before] / error[after])
        crossing = samples[before] * (samples[after] / samples[before]) ** share
    smooth = (before >= 0) & (error[after] > 0) & (crossing > 0) & np.isfinite(crossing)
    reached = np.where(before == last, np.inf, np.where(smooth, crossing, samples[after]))
    return pd.Series(reached, pd.MultiIndex.from_frame(curves[["cell", "seed"]].iloc[first]))


def curve_slope(x: ArrayLike, values: ArrayLike) -> Estimate:
    """The least-squares slope of log(mean) against log(x), where each run spans all of x.

    Args:
        x: [points], positive.
        values: [runs, points]. Whole runs are resampled, since a run's points are dependent.

    Returns:
        The slope and its interval; NaN if a mean is not positive.

    Example:
        >>> from smdjax.sweep import statistics
        >>> fit = statistics.curve_slope([1, 100], [[1.0, 0.1], [3.0, 0.3]])
        >>> round(float(fit.value), 3)
        -0.5
    """
    array = np.asarray(values, float)
    value, resampled = _means(array, np.random.default_rng(0))
    return _slope(x, value, resampled, len(array))


def slope(x: ArrayLike, groups: Sequence[ArrayLike], *, of: str = "mean") -> Estimate:
    """The least-squares slope of log(mean or median) against log(x), from separate runs at each x.

    Args:
        x: [points], positive.
        groups: for each point, the values of its runs. Each group is resampled by itself.
        of: ``"mean"`` or ``"median"``.

    Returns:
        The slope and its interval; NaN if a group's statistic is not positive and finite.

    Example:
        >>> from smdjax.sweep import statistics
        >>> fit = statistics.slope([1, 10], [[1, 2, 3], [100, 200, 900]], of="median")
        >>> round(float(fit.value), 3)
        2.0
    """
    if of not in ("mean", "median"):
        raise ValueError(f'of must be "mean" or "median", not {of!r}')
    statistic: Callable[..., Any] = {"mean": _means, "median": _medians}[of]
    random, arrays = np.random.default_rng(0), [np.asarray(group, float) for group in groups]
    value, resampled = zip(*(statistic(array, random) for array in arrays), strict=True)
    return _slope(x, np.array(value), np.array(resampled).T, min(map(len, arrays)))


def _slope(x: ArrayLike, value: np.ndarray, resampled: np.ndarray, runs: int) -> Estimate:
    centred = np.log(np.asarray(x, float))
    if centred.shape != value.shape:
        raise ValueError(f"x has shape {centred.shape}, but the values have {value.size} points")
    centred -= centred.mean()
    with np.errstate(all="ignore"):
        slopes = np.log(np.vstack([value, resampled])) @ centred / (centred @ centred)
    slopes[~np.isfinite(slopes)] = np.nan
    # Leaving out many resamples, such as those that never reach epsilon, would narrow the interval.
    if runs < 2 or np.isnan(slopes[0]) or np.isnan(slopes).mean() > 2 * _TAIL:
        return Estimate(slopes[0], np.nan, np.nan)
    return Estimate(slopes[0], *_interval(slopes[1:]))


def _draw(runs: int, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """The runs in each resample, and the factor on the resamples' spread."""
    size = min(runs, _LARGEST_RESAMPLE)
    return random.integers(runs, size=(RESAMPLES, size)), np.sqrt(size / runs)


def _means(values: np.ndarray, random: np.random.Generator) -> tuple[Any, np.ndarray]:
    chosen, shrink = _draw(len(values), random)
    offsets = np.arange(0, chosen.size + 1, chosen.shape[1])
    counts = sparse.csr_array(
        (np.ones(chosen.size), chosen.ravel(), offsets), (RESAMPLES, len(values))
    )
    finite = np.isfinite(values)
    kept = np.where(finite, values, 0)
    with np.errstate(invalid="ignore"):
        value = kept.sum(axis=0) / finite.sum(axis=0)
        resampled = (counts @ kept) / (counts @ finite.astype(float))
    return value, resampled if shrink == 1 else value + shrink * (resampled - value)


def _medians(values: np.ndarray, random: np.random.Generator) -> tuple[Any, np.ndarray]:
    ordered = np.sort(np.where(np.isnan(values), np.inf, values))
    chosen, shrink = _draw(len(values), random)
    # Working with ranks keeps infinities out of the arithmetic.
    middle = (len(values) - 1) / 2
    if shrink == 1:
        return np.median(ordered), np.median(ordered[chosen], axis=1)
    ranks = middle + shrink * (np.median(chosen, axis=1) - middle)
    return np.median(ordered), ordered[np.round(ranks).astype(int)]


def _interval(resampled: np.ndarray) -> np.ndarray:
    """[2, ...]: the 2.5th and 97.5th percentiles of the numbers along the first axis."""
    ordered = np.sort(resampled, axis=0)
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    ranks = np.array([np.floor(_TAIL * last), np.ceil((1 - _TAIL) * last)], int)
    return np.take_along_axis(ordered, ranks, axis=0)
