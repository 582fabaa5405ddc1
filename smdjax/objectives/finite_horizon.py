"""The expected sum of the rewards of a fixed number of stages."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core import progress
from smdjax._core.record import static
from smdjax._core.sums import precision
from smdjax._core.types import Number, SameArray
from smdjax.chains.iteration import ROUNDING, centred
from smdjax.chains.linear import EPSILON
from smdjax.chains.sparse_mdp import Chain, Earnings, Optimal, SparseMDP
from smdjax.objectives.base import Objective
from smdjax.planning.bounds import Optimism, Optimistic, add_up, by_stages, value_up
from smdjax.planning.equations import Valuation
from smdjax.planning.improvement import Improved
from smdjax.planning.iteration import Effort
from smdjax.planning.operator import Operator
from smdjax.planning.pairs import smallest
from smdjax.planning.stages import greedy_stages, soft_stages, staged_valuation, staged_visits
from smdjax.planning.stopping import Plan
from smdjax.walks.accounting import Accounting, FixedLength

if TYPE_CHECKING:
    from smdjax.problems import MDP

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
    def per_step(self) -> Number:
        return 1 / (self.discount ** np.arange(self.horizon, dtype=np.float32)).sum()

    def shift(self, reward: Array) -> Array:
        return reward

    def terminal_payment(self, reward: SameArray) -> SameArray:
        # The rest is paid at the horizon.
        return (1 - self.discount) * reward  # type: ignore[return-value]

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

    def valuation(self, mdp: MDP, operator: Operator, policy: Array, bonus: Array) -> Valuation:
        rewards = operator.earnings()[:1] + bonus
        return staged_valuation(mdp, operator, policy, rewards, mdp.final_values)

    def best_policy(self, mdp: MDP, operator: Operator) -> Improved:
        found = greedy_stages(mdp, operator, operator.earnings()[0], mdp.final_values, self.horizon)
        return Improved(found.choices.policy, jnp.array(True))

    def soft_policy(self, mdp: MDP, operator: Operator, temperature: Array) -> Improved:
        logs = soft_stages(mdp, operator, mdp.final_values, self.horizon, temperature)
        return Improved(logs, jnp.array(True))

    def earnings(self, mdp: MDP, operator: Operator) -> Array:
        """[1 + K, T N]: the same at each stage, but that the last includes the final reward."""
        staged = jnp.tile(operator.earnings(), (1, self.horizon))
        if mdp.final_reward is None:
            return staged
        return staged.at[0, -mdp.pairs :].add(self.discount * operator.expected(mdp.final_reward))

    def plan(
        self, mdp: MDP, operator: Operator, rewards: Array, guess: Array, effort: Effort
    ) -> Plan:
        gain, zeros = smallest(rewards), jnp.zeros(mdp.states)
        by_stage = (rewards - gain).reshape(self.horizon, mdp.pairs)
        first, best = greedy_stages(mdp, operator, by_stage, zeros, self.horizon)
        policy = best.policy.ravel()
        return Plan(
            policy=policy,
            values=first + self.offset(gain),
            relative=first,
            action_values=best.action_values.ravel(),
            occupancy=self.occupancy(mdp, operator, policy, effort),
            converged=jnp.array(True),
        )

    def occupancy(self, mdp: MDP, operator: Operator, policy: Array, effort: Effort) -> Array:
        by_stage = policy.reshape(self.horizon, mdp.pairs)
        return staged_visits(mdp, operator, by_stage, mdp.start * self.per_step).ravel()

    def ceiling(self, mdp: MDP, reward: Array, final: Array, max_steps: Number | None) -> Array:
        if mdp.final_reward is None:
            return value_up(mdp, reward)
        last = self.discount**self.horizon * final.max()
        rounding = (2 + self.horizon) * precision() * jnp.abs(last)
        return add_up(value_up(mdp, reward), last + rounding)

    def upper_bound(
        self, backups: Optimistic, values: Array, final: Array, ceiling: Array
    ) -> Optimism:
        return by_stages(backups, final)

    def accounting(self, mdp: MDP) -> Accounting:
        return FixedLength(mdp, self.horizon, lambda age: self.discount**age)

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
