"""The estimated values of a batch whose problems can only be sampled.

A point's estimate depends only on its run's key, its policy and the samples drawn up to it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smdjax.problems import MDP
from smdjax.running import estimates
from smdjax.running.estimates import ESTIMATED, UNIFORM


class Simulated:
    """Adds its curves to a batch's `arrays`, which are saved with the runs' states."""

    def __init__(
        self, keys: np.ndarray, asked: Sequence[int | None], arrays: dict[str, np.ndarray]
    ) -> None:
        self._keys, self._asked, self._arrays = keys, asked, arrays
        arrays |= {name: np.full(arrays["samples"].shape, np.nan) for name in ESTIMATED}
        arrays["simulated"] = np.zeros_like(arrays["samples"])

    def score(self, mdp: MDP, lanes: np.ndarray, points: np.ndarray, policies: np.ndarray) -> None:
        """Estimate some points of the curves, each run's in order."""
        arrays = self._arrays
        for lane, point, policy in zip(lanes, points, policies, strict=True):
            figures: dict[str, Any] = dict.fromkeys(ESTIMATED, np.nan) | {"simulated": 0}
            if point and arrays["samples"][lane, point] == arrays["samples"][lane, point - 1]:
                figures |= {name: arrays[name][lane, point - 1] for name in ESTIMATED}
            elif np.isfinite(policy).all() and (found := self._estimate(mdp, lane, point, policy)):
                figures = estimates.named(ESTIMATED, found) | {"simulated": found.samples}
            for name, value in figures.items():
                arrays[name][lane, point] = value

    def columns(self, problems: Sequence[MDP]) -> dict[str, np.ndarray]:
        """[runs]: the uniform policy's estimate, all the samples, and whether the run is worse."""
        found = {name: np.full(len(problems), np.nan) for name in UNIFORM}
        samples, worse = self._arrays["simulated"].sum(axis=1), np.zeros(len(problems), bool)
        for lane, mdp in enumerate(problems):
            if uniform := self._estimate(mdp, lane, -1, None):
                for name, value in estimates.named(UNIFORM, uniform).items():
                    found[name][lane] = value
                samples[lane] += uniform.samples
                _, low, high = (self._arrays[name][lane, -1] for name in ESTIMATED)
                worse[lane] = estimates.is_worse(mdp, low, high, uniform)
        return found | {"evaluation_samples": samples, "worse": worse}

    def _estimate(self, mdp: MDP, lane: int, point: int, policy: Any) -> Any:
        drawn = int(self._arrays["samples"][lane, point])
        if not (samples := estimates.samples_each(mdp, drawn, self._asked[lane])):
            return None
        words: Any = np.array(divmod(int(self._keys[lane]), 2**32), np.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return estimates.estimate(key, mdp, policy, samples)
