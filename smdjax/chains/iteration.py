"""Howard's policy iteration. Here a deterministic policy is `pairs`, one for each state."""

import warnings
from typing import NamedTuple

import numpy as np

from smdjax._core import progress
from smdjax.chains.advantages import Advantages, advantages
from smdjax.chains.chain import Chain, Earnings
from smdjax.chains.sparse_mdp import SparseMDP

# From a searched start, a handful of steps is usual.
_MAX_STEPS = 1000
# Rounding can make tied actions take turns at looking better. So after a step in which no lead
# is this many ties, ties are widened.
_MARGINAL = 1000


class Unimprovable(NamedTuple):
    """A deterministic policy that no change of action improves."""

    pairs: np.ndarray
    chain: Chain
    earnings: Earnings
    advantages: Advantages


def centred(model: SparseMDP) -> tuple[SparseMDP, float]:
    """The model less its reward of least size, and that reward.

    This removes an offset that all rewards share, and at most doubles the size of any.
    """
    centre = float(model.reward[np.abs(model.reward).argmin()])
    return model.replace(reward=model.reward - centre), centre


def iterate(
    chain: Chain, guess: np.ndarray | None = None, *, first_of_ties: bool = True
) -> Unimprovable:
    """Improve a deterministic policy until it is optimal from every state.

    A better gain comes before a better bias. With `first_of_ties`, the first of equally good
    actions is taken, so that the policy does not depend on the way to it.
    """
    model, pairs = chain.model, np.flatnonzero(chain.weights[0] != 0)
    seen, widening = set(), 1
    for step in range(1, _MAX_STEPS + 1):
        progress.report(f"exact step {step} of policy iteration")
        earnings = chain.earnings(guess=guess)
        found = Unimprovable(pairs, chain, earnings, advantages(chain, earnings, pairs))
        seen.add(hash(pairs.tobytes()))
        lead, tie = found.advantages.lead, found.advantages.tie
        better = lead > widening * tie
        if better.any():
            widening *= 1 if np.any(lead > _MARGINAL * widening * tie) else 4
            best = model.best_pairs(np.where(better, lead, -np.inf))
            pairs = np.where(better[best], best, pairs)
        elif first_of_ties and np.count_nonzero(lead >= -tie) > model.states:
            pairs, first_of_ties = model.best_pairs(lead >= -tie), False
            if not np.array_equal(pairs, found.pairs):
                seen.clear()
        pairs = pairs.astype(found.pairs.dtype)
        if hash(pairs.tobytes()) in seen:
            return found
        chain, guess = chain.following(model.taking(pairs)[None]), earnings.bias
    warnings.warn(
        f"policy iteration has not converged in {_MAX_STEPS} steps, so this policy may not be "
        "optimal",
        stacklevel=2,
    )
    return found
