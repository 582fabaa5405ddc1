"""How much better each action is than a policy's own, and whether rounding could explain it.

Every threshold here belongs to one pair, and is made of the numbers in that pair's own equation.
"""

from typing import NamedTuple

import numpy as np

from smdjax.chains.chain import Chain, Earnings
from smdjax.chains.linear import ACCURACY, EPSILON, drift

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
    tie: np.ndarray  # an amount that the errors in g and h could explain
    bias: np.ndarray  # [S]: the h that was used

    def over(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lead of each pair over the pair `own` [N] of its state, and its tie."""
        return self.amount - self.amount[own], self.tie + self.tie[own]


def advantages(chain: Chain, earnings: Earnings, pairs: np.ndarray) -> Advantages:
    """The advantages for one deterministic policy, in as many digits as its close calls need."""
    model, stopping = chain.model, 1 - chain.discount
    gain, bias, own = earnings.gain[0], earnings.bias[0], pairs[model.state]
    direction = _direction(chain, gain, pairs)
    # A choice is made again and again, so it is weighed against what one step earns.
    step = np.abs(gain) + stopping * np.abs(bias)
    step += np.minimum(model.least_reward, np.abs(bias) / _REPEATS)
    negligible = 10 * _TIES * step[model.state]

    found = _plainly(chain, gain, bias)
    expansions = chain.system.expansions(chain.right_side(earnings), bias)
    doubt = found.tie
    for _ in range(_TERMS - 1):
        lead, tie = found.over(own)
        close = (np.abs(lead) <= tie) & (doubt + doubt[own] > negligible) & (direction == 0)
        if not _any_differs(chain, np.flatnonzero(close), own):
            break
        found, doubt = _by_differences(chain, gain, next(expansions))
    return found._replace(amount=np.where(direction == 0, found.amount, direction))


def _plainly(chain: Chain, gain: np.ndarray, bias: np.ndarray) -> Advantages:
    model, discount = chain.model, chain.discount
    ahead = model.moves @ bias
    mixed = bias.min() < 0 < bias.max()
    here = (1 - discount + discount * model.moving) * bias[model.state]
    amount = model.reward + discount * ahead - here
    size = np.abs(model.reward) + np.abs(here)
    size += model.moves @ np.abs(bias) if mixed else np.abs(ahead)
    if gain.any():
        amount -= gain[model.state]
        size += np.abs(gain)[model.state]
    tie = max(_NOISE, _TIES * (1 - discount))
    return Advantages(amount, _roundings(chain) * size, tie * size, bias)


def _by_differences(
    chain: Chain, gain: np.ndarray, terms: list[np.ndarray]
) -> tuple[Advantages, np.ndarray]:
    """The advantages for the bias ``sum(terms)``, and the part of a tie that more terms remove."""
    model, bias = chain.model, np.sum(terms[::-1], axis=0)
    change, size = drift(model.moves, terms, model.state)
    here = (gain + (1 - chain.discount) * bias)[model.state]
    size += np.abs(model.reward) + np.abs(here)
    amount = model.reward - here + chain.discount * change
    doubt = _doubt(chain, terms[-1])
    return Advantages(amount, _roundings(chain) * size, _NOISE * size + doubt, bias), doubt


def _direction(chain: Chain, gain: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """[N]: inf, -inf or 0, as a pair raises, lowers or keeps the gain, however rarely."""
    model, system = chain.model, chain.system
    if gain.min() == gain.max():
        return np.zeros(model.pairs)
    terms = next(system.expansions(gain * system.leave, gain))
    change, size = drift(model.moves, terms, model.state)
    change[pairs] = 0
    clear = np.abs(change) > ACCURACY * size + _doubt(chain, terms[-1])
    return np.where(clear, np.copysign(np.inf, change), 0)


def _doubt(chain: Chain, last: np.ndarray) -> np.ndarray:
    """[N]: the error that solving for the last term leaves in one step's change."""
    model, last = chain.model, np.abs(last)
    return 100 * ACCURACY * (model.moves @ last + model.moving * last[model.state])


def _roundings(chain: Chain) -> np.ndarray:
    """[N]: a bound on the relative error of a sum over a pair's successors, and a few terms."""
    return EPSILON * (np.diff(chain.model.moves.indptr) + 4)


def _any_differs(chain: Chain, pairs: np.ndarray, own: np.ndarray) -> bool:
    """Whether any of the `pairs` is more than a copy of the policy's own in its state."""
    model, pairs = chain.model, pairs[pairs != own[pairs]]
    if np.any(model.reward[pairs] != model.reward[own[pairs]]):
        return True
    return len(pairs) > 0 and (model.moves[pairs] != model.moves[own[pairs]]).nnz > 0
