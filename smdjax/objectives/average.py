"""The long-run average of the rewards."""

from typing import Any

import numpy as np

from smdjax.chains.chain import Chain, Earnings, Optimal
from smdjax.chains.iteration import Unimprovable, centred, iterate
from smdjax.chains.long_run import LongRun
from smdjax.chains.search import search
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.objectives.base import Objective

# Planning on samples looks this far ahead. A chain that mixes more slowly has moves too rare to
# have been sampled.
_PLANNING_STEPS = 1e7
# Exact iteration starts from the optimum at a discount this near to 1. From any other start it
# can pass through policies whose bias is astronomical, and need as many steps as there are states.
_NEARLY_NEVER = 1e-8


class AverageReward(Objective):
    """``gain + v = max_a (r + P v)``, where v is the bias."""

    kind = "average-reward"

    @property
    def per_step(self) -> Any:
        return 1.0

    def offset(self, reward: Any) -> Any:
        return 0 * reward

    def radius(self, mixing_time: Any) -> Any:
        return 2 * mixing_time

    @property
    def stopping(self) -> Any:
        return 1 / _PLANNING_STEPS

    def anchor(self, level: Any) -> Any:
        return level

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return AverageChain(model, weights)

    def optimise(self, model: SparseMDP) -> Optimal:
        model, centre = centred(model)
        best = best_gain(model)
        value, gain, _, bias = best.earnings
        return Optimal(best.chain, Earnings(value + centre, gain + centre, gain + centre, bias))

    def __str__(self) -> str:
        return "average reward"


class AverageChain(Chain):
    """Solves ``g + h = r + P h``, for any chain. `like` is as for `LongRun`."""

    discount = 1.0

    def __init__(self, model: SparseMDP, weights: np.ndarray, like: LongRun | None = None) -> None:
        super().__init__(model, weights)
        self.long_run = LongRun(model.moves_under(weights), model.states, like)
        self.system = self.long_run.system

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        guess = None if guess is None else guess.ravel()
        gain, bias = map(self._by_policy, self.long_run.solve(self._earned(reward), guess))
        return Earnings(self._from_start(gain), gain, gain, bias)

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        return self._shares(self.long_run.limit(self._starts(), precise=precise))

    def right_side(self, earnings: Earnings) -> np.ndarray:
        excess = self._earned(None) - earnings.gain.ravel()
        return np.where(self.long_run.roots, earnings.bias.ravel(), excess)

    def following(self, weights: np.ndarray) -> Chain:
        return type(self)(self.model, weights, self.long_run)


def best_gain(model: SparseMDP) -> Unimprovable:
    """A policy of the best gain from every state."""
    found = search(model, _NEARLY_NEVER)
    return iterate(AverageChain(model, model.taking(found.pairs)[None]), found.values)
