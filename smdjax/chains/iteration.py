"""Howard's policy iteration, the advantages that guide it, and a bound on its error.

A deterministic policy is `pairs`, one for each state. Whether rounding could explain an advantage
is decided pair by pair, from the numbers in that pair's own equation.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdjax._core import progress
from smdjax.chains.linear import ACCURACY, EPSILON, drift
from smdjax.chains.sparse_mdp import Chain, Earnings, SparseMDP

# Ties may together cost this share of a state's value.
_TIES = 1e-10
# The share of a sum's terms below which its sign is not trusted.
_NOISE = 2e-14
# A value is split into at most this many terms, of about 16 digits each.
_TERMS = 4
# Where nothing is earned in the long run, a tie is taken to be met up to this many times.
_REPEATS = 1e12
# From a searched start, a handful of steps is usual.
_MAX_STEPS = 1000
# Rounding can make tied actions take turns at looking better. So after a step in which no lead
# is this many ties, ties are widened.
_MARGINAL = 1000
# A bound will do if it is below this share of the value.
_GOOD_ENOUGH = 3e-8
# Covers the rounding of the table, and of the sum over the start.
ROUNDING = 1e-14


class Advantages(NamedTuple):
    """By pair, ``r - g + gamma P h - h`` for one policy's gain g and bias h.

    The amount is inf or -inf for a pair that leads to a better or a worse gain.
    """

    amount: np.ndarray
    rounding: np.ndarray  # a bound on the error in computing the amount
    lead: np.ndarray  # the amount less that of the policy's own pair in the same state
    tie: np.ndarray  # a lead that the errors in g and h could explain
    bias: np.ndarray  # [S]: the h that was used


class _Amounts(NamedTuple):
    amount: np.ndarray
    size: np.ndarray  # the sum of the sizes of the amount's terms
    error: np.ndarray  # what the errors in g and h may add to the amount
    doubt: np.ndarray  # the part of that which more digits would remove
    bias: np.ndarray


def advantages(
    chain: Chain, earnings: Earnings, pairs: np.ndarray, least_terms: int = 1
) -> Advantages:
    """The advantages for one deterministic policy, in as many digits as its close calls need."""
    model, stopping = chain.model, 1 - chain.discount
    gain, bias = earnings.gain[0], earnings.bias[0]
    # A choice is made again and again, so it is weighed against what one step earns.
    step = np.abs(gain) + stopping * np.abs(bias)
    step += np.minimum(model.least_reward, np.abs(bias) / _REPEATS)
    paid = np.abs(model.reward)

    amount, size, error, doubt, bias = _plainly(chain, gain, bias)
    turning, direction = _turns(chain, gain, pairs)
    for terms in range(1, _TERMS + 1):
        amount[turning] = direction
        # The policy's own amounts are what solving has left over. With more terms nothing is, and
        # the rounding of a huge reward there must not hide another action's lead.
        left = (terms == 1) | (np.abs(amount[pairs]) > error[pairs])
        lead = amount - (left * amount[pairs])[model.state]
        tie = error + (left * error[pairs])[model.state]
        close = np.flatnonzero(np.abs(lead) <= tie)
        own = pairs[model.state[close]]
        earned = step[model.state[close]] + np.minimum(paid[close], paid[own])
        matters = doubt[close] + doubt[own] > 10 * _TIES * earned
        undecided = _any_differs(model, close[matters], own[matters])
        if terms == _TERMS or (terms >= least_terms and not undecided):
            break
        if terms == 1:
            expansions = chain.system.expansions(chain.right_side(earnings), bias)
        amount, size, error, doubt, bias = _by_differences(chain, gain, next(expansions))
    if not stopping:  # Under a discount, such a lead is within the tie already.
        tie += _TIES * np.minimum(paid, paid[pairs][model.state])
    # A sum over a pair's successors, and a few more terms.
    size *= EPSILON * (np.diff(model.moves.indptr) + 4)
    return Advantages(amount, size, lead, tie, bias)


def _plainly(chain: Chain, gain: np.ndarray, bias: np.ndarray) -> _Amounts:
    model, discount = chain.model, chain.discount
    ahead = model.moves @ (discount * bias)
    here = (1 - discount + discount * model.moving) * bias[model.state]
    amount = model.reward + ahead - here
    mixed_signs = bias.min() < 0 < bias.max()
    size = model.moves @ np.abs(discount * bias) if mixed_signs else np.abs(ahead, out=ahead)
    size += np.abs(model.reward)
    size += np.abs(here, out=here)
    if gain.any():
        amount -= gain[model.state]
        size += np.abs(gain)[model.state]
    error = max(_NOISE, _TIES * (1 - discount)) * size
    return _Amounts(amount, size, error, error, bias)


def _by_differences(chain: Chain, gain: np.ndarray, terms: list[np.ndarray]) -> _Amounts:
    """The amounts for the bias ``sum(terms)``."""
    model, bias = chain.model, np.sum(terms[::-1], axis=0)
    change, size = drift(model.moves, terms, model.state)
    here = (gain + (1 - chain.discount) * bias)[model.state]
    # The successors' values, and so their errors, count only as far as the discount lets them.
    size = np.abs(model.reward) + np.abs(here) + chain.discount * size
    amount = model.reward - here + chain.discount * change
    doubt = chain.discount * _doubt(chain, terms[-1])
    return _Amounts(amount, size, _NOISE * size + doubt, doubt, bias)


def _turns(chain: Chain, gain: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that raise or lower the gain, however rarely, and for each inf or -inf."""
    model, system = chain.model, chain.system
    if gain.min() == gain.max():
        return np.zeros(0, int), np.zeros(0)
    terms = next(system.expansions(gain * system.leave, gain))
    change, size = drift(model.moves, terms, model.state)
    change[pairs] = 0
    turning = np.flatnonzero(np.abs(change) > ACCURACY * size + _doubt(chain, terms[-1]))
    return turning, np.copysign(np.inf, change[turning])


def _doubt(chain: Chain, last: np.ndarray) -> np.ndarray:
    """[N]: the error that solving for the last term leaves in one step's change."""
    model, last = chain.model, np.abs(last)
    return 100 * ACCURACY * (model.moves @ last + model.moving * last[model.state])


def _any_differs(model: SparseMDP, pairs: np.ndarray, others: np.ndarray) -> bool:
    """Whether any of the `pairs` is more than a copy of the one in its place among `others`."""
    pairs, others = pairs[pairs != others], others[pairs != others]
    if np.any(model.reward[pairs] != model.reward[others]):
        return True
    return len(pairs) > 0 and (model.moves[pairs] != model.moves[others]).nnz > 0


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


def error_bound(
    found: Unimprovable,
    steps: float,
    size: float,
    adjusted: Callable[[np.ndarray], np.ndarray] = lambda excess: excess,
) -> float:
    """A bound on the error of the value from the start, and on the policy's loss.

    For any values v, the optimum exceeds v by the optimum of the same MDP with v's advantages as
    its rewards. So an upper bound on each advantage, its rounding included, bounds the error,
    however v was found. The largest of them gives the usual bound. Where a huge reward has made
    that useless, the MDP of advantages is solved, which counts each only as often as it can be met.

    Args:
        steps: the most that an advantage of 1 at every step adds to a value.
        size: the size of the value, by which a bound is judged.
        adjusted: may change the bounds on the advantages [N]; -inf leaves a pair out.
    """
    model, earnings, bound = found.chain.model, found.earnings, np.inf
    for terms in (1, 2):
        own = found.advantages if terms == 1 else advantages(found.chain, earnings, found.pairs, 2)
        excess = own.amount.copy()
        excess[found.pairs] = np.abs(excess[found.pairs])
        excess = adjusted(excess + own.rounding)
        if not (largest := excess.max()) < np.inf:
            break
        # Where the values are the bias, they differ from those that the advantages were for.
        moved = model.start @ (np.abs(own.bias - earnings.bias[0]) * _is_bias(found))
        bound = min(bound, moved + (largest and 2 * largest * steps))
        if bound > _GOOD_ENOUGH * size:
            bound = min(bound, moved + 2.001 * _optimum_of(found, excess))
        if bound <= _GOOD_ENOUGH * size:
            break
    return bound


def _is_bias(found: Unimprovable) -> np.ndarray:
    return found.earnings.values[0] == found.earnings.bias[0]


def _optimum_of(found: Unimprovable, reward: np.ndarray) -> float:
    kept = reward > -np.inf
    model = found.chain.model.replace(reward=reward).restricted(kept)
    chain = model.objective.chain(model, found.chain.weights[:, kept])
    return iterate(chain, first_of_ties=False).earnings.value[0]
