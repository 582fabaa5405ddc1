"""A policy's value by simulation, beside that of simple rules, where there is no exact one."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.status import Status
from smdjax.loop.solver import Answer
from smdjax.problems import MDP
from smdjax.problems.policies import uniform_policy
from smdjax.running.scorers import Figures, Sampling, Scorer, Scores
from smdjax.running.verdicts import WORSE, broken, status_of, warn
from smdjax.simulation import Estimate, simulate

# The curve of the samples that the estimates drew.
SIMULATED = "simulated"

# In compiled code, a policy gets half as many samples as its run drew, but at least this many,
_FEWEST = 50_000
# and at most this many, which take a moment,
_MOST = 10**6
# or this many if a slow discount or a long horizon needs them.
_MOST_NEEDED = 10**7
# A Python simulator is costly, so it gets a twentieth of the run's, or up to a quarter to have this
# many,
_FEWEST_IN_PYTHON = 3200
# and never more than this many.
_MOST_IN_PYTHON = 10**5
# `simulate` has up to this many walkers.
_WALKERS = 32
# A walker makes at least this many steps.
_FEWEST_STEPS = 16
# For an interval, it needs this many times 1 / (1 - discount).
_HORIZONS = 10
# The run's key is folded with this, so that its estimates have samples of their own.
_STREAM = 2


class SimulatedScorer(Scorer[MDP]):
    """Scores policies by `simulate`. They and the `rules` are tried on the same random numbers."""

    curves: ClassVar[dict[str, float]] = Scorer.curves | {
        "estimated_value": np.nan,
        "estimated_low": np.nan,
        "estimated_high": np.nan,
        SIMULATED: 0,
    }

    @functools.cached_property
    def rules(self) -> dict[str, Array]:
        """The policies that an answer is compared with, by the name that starts their figures."""
        return {"uniform": uniform_policy(self.problem)}

    def of_answers(self, answers: Answer, samplings: Iterable[Sampling]) -> Scores:
        return _stacked(
            _own_figures(self._estimate(policy, sampling) if np.isfinite(policy).all() else None)
            for policy, sampling in zip(np.asarray(answers.policy), samplings, strict=True)
        )

    def of_runs(self, curves: Scores, samplings: Iterable[Sampling]) -> Scores:
        ends = {name: curve[:, -1] for name, curve in curves.items()}
        ends[SIMULATED] = curves[SIMULATED].sum(axis=1)
        compared = _stacked(
            self._compared({name: end[run] for name, end in ends.items()}, self._of_rules(sampling))
            for run, sampling in enumerate(samplings)
        )
        return super().of_runs(curves, ()) | compared

    def figures(self, policy: Array, sampling: Sampling) -> Figures:
        """The estimates of a command's one policy, with a warning for each reason to doubt them."""
        own, rules = self._estimate(policy, sampling), self._of_rules(sampling)
        if own is None:
            return {}
        figures = _own_figures(own)
        figures |= self._compared(figures, rules)
        every = filter(None, (own, *rules.values()))
        if failed := [each for each in every if each.status == Status.NON_FINITE]:
            warn(f"in estimating the value: {status_of(self.problem, failed[0])[1]}")
        elif own.too_short:
            warn(f"the estimate has no interval: {own.message} (--evaluation-samples sets them)")
        if figures["worse"]:
            warn(WORSE)
        return figures | {"estimated_levels": np.array([own.levels, own.level_low, own.level_high])}

    def samples(self, sampling: Sampling) -> int:
        """The samples that `figures` draws, at most."""
        return (1 + len(self.rules)) * _samples_each(self.problem, sampling.drawn, sampling.allowed)

    def _estimate(self, policy: Array | np.ndarray, sampling: Sampling) -> Estimate | None:
        """A policy's estimate, unless the samples are too few."""
        if not (samples := _samples_each(self.problem, sampling.drawn, sampling.allowed)):
            return None
        if isinstance(key := sampling.key, np.ndarray):
            key = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        key = jax.random.fold_in(key, _STREAM)
        return jax.device_get(simulate(key, self.problem, policy, samples=samples))

    def _of_rules(self, sampling: Sampling) -> dict[str, Estimate | None]:
        return {name: self._estimate(rule, sampling) for name, rule in self.rules.items()}

    def _compared(self, own: Figures, rules: Mapping[str, Estimate | None]) -> Figures:
        """The rules' figures, all the samples drawn, and whether the policy is clearly worse."""
        figures: Figures = {"evaluation_samples": own[SIMULATED]}
        for name, estimate in rules.items():
            figures |= _named(name, estimate)
            figures["evaluation_samples"] += 0 if estimate is None else estimate.samples
        return figures | {"worse": self._is_worse(own, rules["uniform"])}

    def _is_worse(self, own: Figures, rule: Estimate | None) -> bool:
        """Whether a policy's interval lies wholly on the bad side of a rule that is allowed."""
        mdp = self.problem
        if rule is None or (mdp.constraints and broken(mdp, rule.levels).any()):
            return False
        if mdp.minimize:
            return bool(own["estimated_low"] > rule.high)
        return bool(own["estimated_high"] < rule.low)


def _samples_each(mdp: MDP, drawn: int, allowed: int | None) -> int:
    """The samples for one policy, after a run of `drawn`; 0 if they are too few to walk with.

    The user's `allowed` samples are for the policy and the uniform one together.
    """
    discount = float(mdp.discount)
    needed = _WALKERS * (mdp.horizon or math.ceil(_HORIZONS / ((1 - discount) or 1)))
    if allowed is not None:
        each = allowed // 2
    elif mdp.calls_python:
        each = min(max(drawn // 20, needed, _FEWEST_IN_PYTHON), drawn // 4, _MOST_IN_PYTHON)
    else:
        each = max(min(drawn // 2, _MOST), min(needed, _MOST_NEEDED), _FEWEST)
    return each if each >= 2 * (mdp.horizon or _FEWEST_STEPS) else 0


def _own_figures(estimate: Estimate | None) -> Figures:
    return _named("estimated", estimate) | {SIMULATED: 0 if estimate is None else estimate.samples}


def _named(name: str, estimate: Estimate | None) -> Figures:
    """A value and the ends of its interval, as ``NAME_value``, ``NAME_low`` and ``NAME_high``."""
    return {
        f"{name}_{part}": np.nan if estimate is None else float(getattr(estimate, part))
        for part in ("value", "low", "high")
    }


def _stacked(figures: Iterable[Figures]) -> Scores:
    rows = list(figures)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
