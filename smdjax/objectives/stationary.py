"""What the objectives share whose best policy is the same at every step."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from jax import Array

from smdjax._core.types import SameArray
from smdjax.objectives.base import Objective
from smdjax.planning.bounds import Optimism, Optimistic, by_residuals
from smdjax.planning.equations import Equations, LongRunEquations, Valuation
from smdjax.planning.improvement import Improved, best_policy, soft_optimum
from smdjax.planning.iteration import Effort
from smdjax.planning.operator import Operator
from smdjax.planning.stopping import Plan, Planner
from smdjax.walks.accounting import Accounting, Continuing

if TYPE_CHECKING:
    from smdjax.problems import MDP


class Stationary(Objective):
    """Its defaults are those of a process that goes on for ever, with or without a discount.

    Attributes:
        equations: how a policy is evaluated exactly.
        planner: how samples are planned on.
    """

    equations: ClassVar[type[Equations]] = LongRunEquations
    planner: ClassVar[type[Planner]] = Planner

    def shift(self, reward: Array) -> Array:
        return reward

    def terminal_payment(self, reward: SameArray) -> SameArray:
        return (1 - self.discount) * reward  # type: ignore[return-value]

    def valuation(self, mdp: MDP, operator: Operator, policy: Array, bonus: Array) -> Valuation:
        earnings = operator.earnings().at[0].add(bonus)
        return self.equations(mdp, operator, policy).valuation(earnings)

    def best_policy(self, mdp: MDP, operator: Operator) -> Improved:
        return best_policy(self.equations, mdp, operator)

    def soft_policy(self, mdp: MDP, operator: Operator, temperature: Array) -> Improved:
        return soft_optimum(self.equations, mdp, operator, temperature)

    def plan(
        self, mdp: MDP, operator: Operator, rewards: Array, guess: Array, effort: Effort
    ) -> Plan:
        return self.planner(mdp, operator, effort).plan(rewards, guess)

    def occupancy(self, mdp: MDP, operator: Operator, policy: Array, effort: Effort) -> Array:
        return self.planner(mdp, operator, effort).occupancy(policy)

    def upper_bound(
        self, backups: Optimistic, values: Array, final: Array, ceiling: Array
    ) -> Optimism:
        return by_residuals(backups, values)

    def accounting(self, mdp: MDP) -> Accounting:
        return Continuing(mdp)
