"""The expected discounted sum of the rewards."""

import numpy as np

from smdjax._core.types import Number
from smdjax.chains.iteration import ROUNDING, centred, error_bound, iterate
from smdjax.chains.linear import EPSILON, System
from smdjax.chains.search import search
from smdjax.chains.sparse_mdp import Chain, Earnings, Optimal, SparseMDP
from smdjax.objectives.stationary import Stationary
from smdjax.planning.equations import Equations


class Discounted(Stationary, same_equations=True):
    """``v = max_a (r + gamma P v)``, for gamma below 1."""

    kind = "discounted"
    has_saddle_form = True
    equations = Equations

    @property
    def per_step(self) -> Number:
        return 1 - self.discount

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return DiscountedChain(model, weights, float(self.discount))

    def optimise(self, model: SparseMDP) -> Optimal:
        model, centre = centred(model)
        discount, scale = float(self.discount), float(self.scale)
        found = search(model, 1 - discount)
        weights = model.taking(found.pairs)[None]
        chain = DiscountedChain(model, weights, discount, found.direct)
        best = iterate(chain, found.level + found.relative)
        value, values, gain, _ = best.earnings
        value, values = value + centre * scale, values + centre * scale

        def bound() -> float:
            # The discount's own rounding is felt at every step.
            rounding = (ROUNDING + EPSILON * scale) * np.abs(values[0])
            own = model.start @ rounding + ROUNDING * abs(centre * scale)
            return own + error_bound(best, scale, model.start @ np.abs(values[0]))

        return Optimal(best.chain, Earnings(value, values, gain, values), bound)

    def __str__(self) -> str:
        return f"discount {self.discount!s}"


class DiscountedChain(Chain):
    """Solves ``v = r + gamma P v``. `direct` is as for `System`."""

    def __init__(
        self, model: SparseMDP, weights: np.ndarray, discount: float, direct: bool = False
    ) -> None:
        super().__init__(model, weights)
        self.discount, moves = discount, model.moves_under(weights)
        moves.data *= discount
        leave = np.full(moves.shape[0], 1 - discount)
        self.system = System(moves, leave, model.states, direct=direct)

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        guess = None if guess is None else guess.ravel()
        values = self._by_policy(self.system.solve(self._earned(reward), guess))
        return Earnings(self._from_start(values), values, np.zeros_like(values), values)

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        return self._shares(self.system.solve_transposed(self._starts(), precise=precise))

    def following(self, weights: np.ndarray) -> Chain:
        return DiscountedChain(self.model, weights, self.discount, self.system.is_factorised)
