"""A bound on the error of an optimum, from its advantages.

For any values v, the optimum exceeds v by the optimum of the same MDP with v's advantages as its
rewards. So an upper bound on each advantage, its rounding included, bounds the error, however v
was found. The largest of them gives the usual bound. Where a huge reward has made that useless,
the MDP of advantages is solved, which counts each only as often as it can be met.
"""

import numpy as np

from smdjax.chains.iteration import Unimprovable, iterate

# The usual bound will do if it is below this share of the value.
_GOOD_ENOUGH = 3e-8
# Covers the rounding of the table, and of the sum over the start.
ROUNDING = 1e-14


def excesses(found: Unimprovable) -> np.ndarray:
    """[N]: at least each pair's advantage, and on the policy's own pairs at least its size."""
    amount = found.advantages.amount.copy()
    amount[found.pairs] = np.abs(amount[found.pairs])
    return amount + found.advantages.rounding


def error_bound(found: Unimprovable, excess: np.ndarray, steps: float, value: float) -> float:
    """A bound on the error of the `value` from the start, and on the policy's loss.

    Args:
        excess: [N], as `excesses` gives it; -inf leaves a pair out.
        steps: the most that an advantage of 1 at every step adds to a value.
    """
    model, largest = found.chain.model, excess.max()
    if not largest < np.inf:
        return np.inf
    if largest == 0 or 2 * largest * steps <= _GOOD_ENOUGH * abs(value):
        return largest and 2 * largest * steps
    kept = excess > -np.inf
    model = model.replace(reward=excess).restricted(kept)
    chain = model.objective.chain(model, found.chain.weights[:, kept])
    return 2.001 * iterate(chain, first_of_ties=False).earnings.value[0]
