"""A policy's value by simulation, beside the uniform policy's, where there is no exact one."""

import math
import sys
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from smdjax._core.status import Status
from smdjax.problems import MDP
from smdjax.problems.policies import uniform_policy
from smdjax.running.scoring import Figures
from smdjax.running.verdicts import broken, status_of
from smdjax.simulation import Estimate, simulate

ESTIMATED = ("estimated_value", "estimated_low", "estimated_high")
UNIFORM = ("uniform_value", "uniform_low", "uniform_high")
WORSE = (
    "the policy is clearly worse than acting at random; draw more samples, or try another method"
)

# One policy's samples by default, in round numbers. Compiled code draws them in a moment: half
# of the run's own, between these ends. A slow discount or a long horizon can take up to the third.
_FEWEST, _MOST, _MOST_NEEDED = 50_000, 10**6, 10**7
# A Python simulator's are costly: a twentieth of the run's, or up to a quarter to reach the first.
_FEWEST_IN_PYTHON, _MOST_IN_PYTHON = 3200, 10**5
# `simulate` has up to this many walkers. Each needs this many steps, and this many times
# 1 / (1 - gamma) for an interval.
_WALKERS, _FEWEST_STEPS, _HORIZONS = 32, 16, 10
# The run's key is folded with this, so that its estimates have samples of their own.
_STREAM = 2


def samples_each(mdp: MDP, drawn: int, asked: int | None) -> int:
    """The samples for one policy, after a run of `drawn`; 0 if they are too few to walk with.

    `asked` is what the user allowed for the policy and the uniform one together.
    """
    discount = float(mdp.discount)
    needed = _WALKERS * (mdp.horizon or math.ceil(_HORIZONS / ((1 - discount) or 1)))
    if asked is not None:
        each = asked // 2
    elif mdp.calls_python:
        each = min(max(drawn // 20, needed, _FEWEST_IN_PYTHON), drawn // 4, _MOST_IN_PYTHON)
    else:
        each = max(min(drawn // 2, _MOST), min(needed, _MOST_NEEDED), _FEWEST)
    return each if each >= 2 * (mdp.horizon or _FEWEST_STEPS) else 0


def estimate(key: Array, mdp: MDP, policy: Any, samples: int) -> Estimate:
    """`simulate` for the run whose key is `key`. A policy of None is the uniform one."""
    policy = uniform_policy(mdp) if policy is None else policy
    return jax.device_get(simulate(jax.random.fold_in(key, _STREAM), mdp, policy, samples=samples))


def named(names: tuple[str, ...], found: Estimate) -> Figures:
    """A value and the ends of its interval, under `ESTIMATED` or `UNIFORM`."""
    return dict(zip(names, map(float, (found.value, found.low, found.high)), strict=True))


def is_worse(mdp: MDP, low: Any, high: Any, uniform: Estimate) -> bool:
    """Whether an interval lies wholly on the bad side of a uniform policy that is allowed."""
    if mdp.constraints and broken(mdp, uniform.levels).any():
        return False
    return bool(low > uniform.high if mdp.minimize else high < uniform.low)


def estimated_figures(key: Array, mdp: Any, policy: Any, drawn: int, asked: int | None) -> Figures:
    """The estimates that the commands show. A failure here does not lose the policy."""
    if not (samples := samples_each(mdp, drawn, asked)):
        if asked != 0:
            _warn("too few samples to estimate the value; give more with --evaluation-samples")
        return {}
    print(f"estimating the value from {2 * samples:,} samples; Ctrl-C skips this", file=sys.stderr)
    try:
        own, uniform = (estimate(key, mdp, each, samples) for each in (policy, None))
    except (KeyboardInterrupt, Exception) as error:  # a user's simulator may raise anything
        _warn(f"the value was not estimated: {str(error) or 'that was interrupted'}")
        return {}
    if failed := [each for each in (own, uniform) if each.status == Status.NON_FINITE]:
        _warn(f"in estimating the value: {status_of(mdp, failed[0])[1]}")
    elif own.too_short:
        _warn(f"the estimate has no interval: {own.message} (--evaluation-samples sets them)")
    if is_worse(mdp, own.low, own.high, uniform):
        _warn(WORSE)
    found = named(ESTIMATED, own) | named(UNIFORM, uniform)
    found["evaluation_samples"] = own.samples + uniform.samples
    return found | {"estimated_levels": np.array([own.levels, own.level_low, own.level_high])}


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)
