"""How much better each action is than a policy's own, and whether rounding could explain it.

Every threshold here belongs to one pair, and is made of the numbers in that pair's own equation.
"""

from typing import NamedTuple

import numpy as np

from smdjax.chains.chain import Chain, Earnings
from smdjax.chains.linear import ACCURACY, EPSILON, drift
from smdjax.chains.sparse_mdp import SparseMDP

# Ties may together cost this share of a state's value.
_TIES = 1e-10
# The share of a sum's terms below which its sign is not trusted.
_NOISE = 2e-14
# A value is split into at most this many terms, of about 16 digits each.
_TERMS = 4
# Where nothing is earned in the long run, a tie is taken to be met up to this many times.
_REPEATS = 1e12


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
