"""The expected sum of the rewards, until the end."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.record import is_traced
from smdjax._core.types import Number, SameArray
from smdjax.chains.graphs import communicating_classes, row_sums
from smdjax.chains.iteration import ROUNDING, Unimprovable, error_bound, iterate
from smdjax.chains.sparse_mdp import Chain, Earnings, Optimal, SparseMDP
from smdjax.objectives.average import AverageChain, nearly_undiscounted
from smdjax.objectives.stationary import Stationary
from smdjax.planning.bounds import Optimism, Optimistic, from_above, value_up
from smdjax.planning.episodes import EpisodeEquations, EpisodePlanner, never_ends
from smdjax.planning.operator import Operator
from smdjax.walks.accounting import Accounting, UntilTheEnd

if TYPE_CHECKING:
    from smdjax.problems import MDP

# Planning on samples looks this far ahead. No count of samples can show a rarer way to end.
_PLANNING_STEPS = 1e12
# The share of a cycle's rewards that float64 may leave when they cancel.
_CANCELLED = 1e-13
# The share of a value that ties may cost.
_TIED = 1e-9


class TotalReward(Stationary, same_equations=True):
    """``v = max_a (r + P v)``, with v = 0 wherever nothing more is earned."""

    kind = "total-reward"
    episodic = True
    equations = EpisodeEquations
    planner = EpisodePlanner

    @property
    def per_step(self) -> Number:
        return 1.0

    def offset(self, reward: Array) -> Array:
        return 0 * reward

    @property
    def stopping(self) -> Number:
        return 1 / _PLANNING_STEPS

    def shift(self, reward: Array) -> Array:
        return jnp.zeros_like(reward)  # A constant would count once for each step before the end.

    def terminal_payment(self, reward: SameArray) -> SameArray:
        return reward  # It is paid once, on a step to a terminal state that pays nothing.

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return TotalChain(model, weights)

    def optimise(self, model: SparseMDP) -> Optimal:
        strict = model.replace(resolution=0.0)
        found = _best_total(strict)
        chain = cast(TotalChain, found.chain)
        earnings, charged = found.earnings, 0.0
        if found.earnings.gain.any():
            chain = TotalChain(model, found.chain.weights)
            earnings = chain.earnings()
        if np.any((found.earnings.gain > 0) & (earnings.gain <= 0)):
            # A cycle pays only because its rewards were rounded, so all are charged for that.
            found = _best_total(strict.replace(reward=model.reward - _rounding(model)))
            chain = TotalChain(model, found.chain.weights)
            earnings, charged = chain.earnings(), 2 * chain.earnings(_rounding(model)).bias[0]

        def bound() -> float:
            if np.isinf(earnings.value[0]):
                return 0.0
            bias = earnings.bias[0]
            moved = np.abs(found.earnings.bias[0] - bias) + np.abs(charged)
            return model.start @ (ROUNDING * np.abs(bias) + moved) + _error_bound(found)

        return Optimal(chain, earnings, bound, chain.unbounded_state(earnings))

    def unbounded_state(self, mdp: MDP, operator: Operator, policy: Array, values: Array) -> Array:
        roots = EpisodeEquations(mdp, operator, lax.stop_gradient(policy)).roots
        paying = roots & jnp.isinf(values)
        return jnp.where(paying.any(), paying.argmax(), -1).astype(jnp.int32)

    def never_ends(self, mdp: MDP, operator: Operator, policy: Array, occupancy: Array) -> Array:
        return never_ends(mdp, operator, policy, occupancy)

    def check_certificate(self, mdp: MDP, max_steps: Number | None) -> None:
        self.require("upper_bound", "a certificate")
        if max_steps is None:
            raise ValueError(
                "a certificate for total reward needs max_steps= (--max-steps): a bound on the "
                "expected steps to a terminal state, from every state and under every policy. "
                "Without one, a transition too rare to be sampled could be worth any amount"
            )
        if not is_traced(mdp.terminal) and not np.asarray(mdp.terminal).any():
            raise ValueError(
                "a certificate for total reward needs terminal= to name the states where it ends; "
                "samples cannot show that a state is never left"
            )

    def ceiling(self, mdp: MDP, reward: Array, final: Array, max_steps: Number | None) -> Array:
        assert max_steps is not None
        # A terminal reward is paid on one more step.
        return value_up(mdp, jnp.maximum(reward, 0) * (max_steps + (mdp.endings is not None)))

    @property
    def first_bound(self) -> float:
        return np.inf  # The iteration must start above the true values.

    def upper_bound(
        self, backups: Optimistic, values: Array, final: Array, ceiling: Array
    ) -> Optimism:
        return from_above(backups, jnp.where(backups.mdp.terminal, 0, jnp.minimum(values, ceiling)))

    def accounting(self, mdp: MDP) -> Accounting:
        return UntilTheEnd(mdp)

    def __str__(self) -> str:
        return "total reward"


class TotalChain(AverageChain):
    """The total is unbounded where there is a gain, and is otherwise the bias.

    That is zero at an end. On a cycle whose rewards cancel, it is the mean of the partial sums.
    """

    @property
    def resolution(self) -> float:  # type: ignore[override]
        return max(self.model.resolution, _CANCELLED)

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        _, gain, _, bias = super().earnings(reward, guess)
        size = np.abs(gain)
        if gain.min() < 0 < gain.max():
            size = self._by_policy(self.long_run.absorbed(size.ravel()))

        def total(gain: np.ndarray, size: np.ndarray, bias: np.ndarray) -> np.ndarray:
            return np.where(np.abs(gain) > _CANCELLED * size, np.copysign(np.inf, gain), bias)

        value = total(*map(self._from_start, (gain, size, bias)))
        return Earnings(value, total(gain, size, bias), gain, bias)

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        """The expected visits to each pair before a closed class, such as an end, is reached."""
        visits = self.system.solve_transposed(self._starts(), precise=precise).clip(0)
        visits = self._by_policy(visits * ~self.long_run.recurrent)
        return visits[:, self.model.state] * self.weights

    def unbounded_state(self, earnings: Earnings) -> int:
        """A state on a cycle that pays for ever, if possible the start's own; or else -1."""
        values, value = earnings.values[0], earnings.value[0]
        paying = self.long_run.roots & np.isinf(values)
        if not paying.any():
            return -1
        if np.isinf(value):
            return int(np.argmax(self.long_run.limit(self.model.start) * (values == value)))
        return int(paying.argmax())


def _rounding(model: SparseMDP) -> np.ndarray:
    return model.resolution * np.abs(model.reward)


def _best_total(model: SparseMDP) -> Unimprovable:
    """A policy of the best gain, and of those one of the best bias (Veinott)."""
    pairs, bias = nearly_undiscounted(model)
    seen = set()
    chain: Chain | None = TotalChain(model, model.taking(pairs)[None])
    while chain is not None:
        found = iterate(chain, bias, first_of_ties=False)
        if (mark := hash(found.pairs.tobytes())) in seen:
            break
        seen.add(mark)
        chain, bias = _resting(found), found.earnings.bias
    return _most_direct(found)


def _most_direct(found: Unimprovable) -> Unimprovable:
    """Of the equally good policies, one that heads for an end, however `found` was come by."""
    chain = cast(TotalChain, found.chain)
    model, tied = chain.model, found.advantages.lead >= -found.advantages.tie
    if np.count_nonzero(tied) == model.states:
        return found
    rests = tied & (model.moving == 0) & (model.reward == 0)
    rests &= (found.earnings.values[0] == 0)[model.state]
    ends = model.by_state(rests, np.logical_or)
    heading = np.flatnonzero(tied)[
        model.restricted(tied).heading_for(ends | chain.long_run.recurrent)
    ]
    pairs = np.select(
        [ends, chain.long_run.recurrent], [model.best_pairs(rests), found.pairs], heading
    )
    if np.array_equal(pairs, found.pairs):
        return found
    return iterate(
        chain.following(model.taking(pairs)[None]), found.earnings.bias, first_of_ties=False
    )


def _resting(found: Unimprovable) -> Chain | None:
    """A better policy that stays on a cycle that pays nothing, where going on would cost.

    Such a cycle ties with going on at every single step, so policy iteration cannot see it. Among
    tied actions, a policy earns the bias less the bias's own long-run mean, which is made least.
    """
    model, taken = found.chain.model, found.chain.weights[0] > 0
    bias, gain = found.earnings.bias[0], found.earnings.gain[0]
    if bias.min() >= 0:
        return None
    cycling, label = _tied_cycles(found)
    cycling &= ((np.bincount(label, bias < 0) > 0)[label] & (gain == 0))[model.state]
    # A reward too small to tell from a tie still adds up, so the second try allows none.
    for allowed in (cycling, cycling & (model.reward == 0)):
        if not np.any(allowed & ~taken):
            break
        kept = allowed | taken
        tied = model.replace(reward=-(bias * (gain == 0))[model.state]).restricted(kept)
        best = iterate(AverageChain(tied, 1.0 * taken[None, kept]), first_of_ties=False)
        pairs = np.where(best.earnings.gain[0] > 0, np.flatnonzero(kept)[best.pairs], found.pairs)
        if np.array_equal(pairs, found.pairs):
            break
        chain = found.chain.following(model.taking(pairs)[None])
        if np.all(chain.earnings().gain[0][gain == 0] >= 0):
            return chain
    return None


def _tied_cycles(found: Unimprovable) -> tuple[np.ndarray, np.ndarray]:
    """The pairs [N] as good as the policy's that may lie on a cycle of such, and classes [S]."""
    model = found.chain.model
    tied = found.advantages.lead >= -found.advantages.tie
    label = communicating_classes(model.moves_under(1.0 * tied[None]))
    own = np.repeat(label[model.state], np.diff(model.moves.indptr))
    tied &= row_sums(model.moves, label[model.moves.indices] != own) == 0
    # A cycle of ties pays nothing in all, so not all of its steps can cost.
    free = np.bincount(label[model.state], tied & (model.reward >= 0)) > 0
    return tied & free[label[model.state]], label


def _error_bound(found: Unimprovable) -> float:
    """A cycle that pays nothing to within rounding is taken to pay exactly nothing."""
    chain = cast(TotalChain, found.chain)
    model, taken = chain.model, chain.weights[0] > 0
    tied, closed = _tied_cycles(found)[0] & ~taken, taken & chain.long_run.recurrent[model.state]
    size = model.start @ np.abs(found.earnings.bias[0])
    bound = error_bound(found, np.inf, size, lambda x: np.select([tied, closed], [-np.inf, 0], x))
    return bound + np.any(tied & (model.reward != 0)) * _TIED * size
