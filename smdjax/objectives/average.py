"""The long-run average of the rewards."""

import numpy as np
from jax import Array

from smdjax._core.types import Number
from smdjax.chains.iteration import ROUNDING, centred, error_bound, iterate
from smdjax.chains.linear import ACCURACY
from smdjax.chains.long_run import LongRun
from smdjax.chains.search import search
from smdjax.chains.sparse_mdp import Chain, Earnings, Optimal, SparseMDP
from smdjax.objectives.stationary import Stationary

# Planning on samples looks this far ahead. A chain that mixes more slowly has moves too rare to
# have been sampled.
_PLANNING_STEPS = 1e7
# Exact iteration starts from the optimum at a discount this near to 1. From any other start it
# can pass through policies whose bias is astronomical, and need as many steps as there are states.
_NEARLY_NEVER = 1e-10


class AverageReward(Stationary, same_equations=True):
    """``gain + v = max_a (r + P v)``, where v is the bias."""

    kind = "average-reward"
    has_saddle_form = True

    @property
    def per_step(self) -> Number:
        return 1.0

    def offset(self, reward: Array) -> Array:
        return 0 * reward

    def radius(self, mixing_time: Number) -> Number:
        return 2 * mixing_time

    @property
    def stopping(self) -> Number:
        return 1 / _PLANNING_STEPS

    def anchor(self, level: Array) -> Array:
        return level

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return AverageChain(model, weights)

    def optimise(self, model: SparseMDP) -> Optimal:
        model, centre = centred(model)
        pairs, bias = nearly_undiscounted(model)
        best = iterate(AverageChain(model, model.taking(pairs)[None]), bias)
        value, gain, _, bias = best.earnings

        def bound() -> float:
            # Which closed class a state comes to is known only as well as any other solution.
            rounding = ROUNDING if gain.min() == gain.max() else 100 * ACCURACY
            own = rounding * (model.start @ np.abs(gain[0]) + abs(centre))
            return own + error_bound(best, 1, abs(value[0] + centre))

        earnings = Earnings(value + centre, gain + centre, gain + centre, bias)
        return Optimal(best.chain, earnings, bound)

    def __str__(self) -> str:
        return "average reward"


class AverageChain(Chain):
    """Solves ``g + h = r + P h``, for any chain. `like` is as for `LongRun`."""

    discount = 1.0
    resolution = 0.0  # as for `LongRun.solve`

    def __init__(self, model: SparseMDP, weights: np.ndarray, like: LongRun | None = None) -> None:
        super().__init__(model, weights)
        self.long_run = LongRun(model.moves_under(weights), model.states, like)
        self.system = self.long_run.system

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        guess = None if guess is None else guess.ravel()
        solved = self.long_run.solve(self._earned(reward), guess, self.resolution)
        gain, bias = map(self._by_policy, solved)
        return Earnings(self._from_start(gain), gain, gain, bias)

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        return self._shares(self.long_run.limit(self._starts(), precise=precise))

    def right_side(self, earnings: Earnings) -> np.ndarray:
        excess = self._earned(None) - earnings.gain.ravel()
        return np.where(self.long_run.roots, earnings.bias.ravel(), excess)

    def following(self, weights: np.ndarray) -> Chain:
        return type(self)(self.model, weights, self.long_run)


def nearly_undiscounted(model: SparseMDP) -> tuple[np.ndarray, np.ndarray]:
    """Pairs [S] from which to seek the best gain, and a guess at their bias."""
    found = search(model, _NEARLY_NEVER)
    return found.pairs, found.relative
