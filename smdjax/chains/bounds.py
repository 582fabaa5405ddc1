"""A bound on the error of an optimum, from its advantages.

For any values v, the optimum exceeds v by the optimum of the same MDP with v's advantages as its
rewards. So an upper bound on each advantage, its rounding included, bounds the error, however v
was found. The largest of them gives the usual bound. Where a huge reward has made that useless,
the MDP of advantages is solved, which counts each only as often as it can be met.
"""

from collections.abc import Callable

import numpy as np

from smdjax.chains.advantages import advantages
from smdjax.chains.iteration import Unimprovable, iterate

# A bound will do if it is below this share of the value.
_GOOD_ENOUGH = 3e-8
# Covers the rounding of the table, and of the sum over the start.
ROUNDING = 1e-14


def error_bound(
    found: Unimprovable,
    steps: float,
    size: float,
    adjusted: Callable[[np.ndarray], np.ndarray] = lambda excess: excess,
) -> float:
    """A bound on the error of the value from the start, and on the policy's loss.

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
