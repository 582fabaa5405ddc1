"""The expected sum of the rewards of a fixed number of stages."""

from typing import Any

import numpy as np

from smdjax._core import progress
from smdjax._core.record import static
from smdjax.chains.iteration import ROUNDING, centred
from smdjax.chains.linear import EPSILON
from smdjax.chains.sparse_mdp import Chain, Earnings, Optimal, SparseMDP
from smdjax.objectives.base import Objective

# Actions tie if they differ by less than this share of their value.
_TIE = 1e-14


class FiniteHorizon(Objective):
    """``v_t = max_a (r + gamma P v_(t+1))`` for t < T, where v_T is the final reward."""

    horizon: int = static()

    kind = "finite-horizon"

    @property
    def stages(self) -> int:
        return self.horizon

    @property
    def stage_weights(self) -> Any:
        """[T]: gamma^t."""
        return self.discount ** np.arange(self.horizon, dtype=np.float32)

    @property
    def per_step(self) -> Any:
        return 1 / self.stage_weights.sum()

    def offset(self, reward: Any) -> Any:
        return reward * self.scale

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return StagedChain(model, weights)

    def optimise(self, model: SparseMDP) -> Optimal:
        """Backward induction, which carries a bound on each value's error along."""
        model, centre = centred(model)
        rounding = EPSILON * (np.diff(model.moves.indptr).max() + 4)
        blur, pairs = rounding * np.abs(model.reward), np.empty((self.horizon, model.states), int)
        values, error = model.final_reward, np.zeros(model.states)
        for stage in reversed(range(self.horizon)):
            progress.report(f"{stage + 1:,} stages to go")
            scores = self.backup(model.reward, model.ahead(values))
            doubt = self.backup(blur, model.ahead(error + rounding * np.abs(values)))
            best = model.by_state(scores, np.maximum)
            pairs[stage] = model.best_pairs(scores >= (best - _TIE * np.abs(best))[model.state])
            values = scores[pairs[stage]]
            error = model.by_state(scores - values[model.state] + doubt, np.maximum)
        offset = centre * np.sum(self.discount ** np.arange(self.horizon, dtype=float))
        bound = model.start @ (2 * error + ROUNDING * (np.abs(values) + abs(offset)))
        bound += EPSILON * self.horizon * abs(offset)
        chain = StagedChain(model, model.taking(pairs)[None])
        return Optimal(chain, chain.starting_from(values[None] + offset), lambda: bound)

    def __str__(self) -> str:
        return f"{self.horizon:,} stages" + f" at discount {self.discount!s}" * bool(
            self.discount < 1
        )


class StagedChain(Chain):
    """Policies [B, stages, N], or [B, N] if they are the same at every stage."""

    def __init__(self, model: SparseMDP, weights: np.ndarray) -> None:
        by_stage = weights.reshape(len(weights), -1, model.pairs)
        super().__init__(
            model, np.broadcast_to(by_stage, (len(weights), model.stages, model.pairs))
        )

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        """As `Chain.earnings`. The final reward belongs to the model's reward alone."""
        model = self.model
        values = np.tile(model.final_reward * (reward is None), (len(self.weights), 1))
        reward = model.reward if reward is None else reward
        for stage in reversed(range(model.stages)):
            scores = model.objective.backup(reward, model.ahead(values))
            values = model.by_state(self.weights[:, stage] * scores)
        return self.starting_from(values)

    def starting_from(self, values: np.ndarray) -> Earnings:
        """The earnings, given the first stage's values [B, S]."""
        return Earnings(self._from_start(values), values, np.zeros_like(values), values)

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        model, shares = self.model, np.empty(self.weights.shape)
        present, backward = np.tile(model.start, (len(shares), 1)), model.moves.T
        for stage in range(model.stages):
            progress.report()
            shares[:, stage] = taken = present[:, model.state] * self.weights[:, stage]
            present = (backward @ taken.T).T + model.by_state(taken * model.staying)
            present *= model.objective.discount
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        return shares
