"""The ergodicity ratio, against which the family that dials it is checked."""

import numpy as np

from smdjax.evaluation.host import as_sparse


def ergodicity_ratio(mdp):
    """The least tau that puts each policy's stationary law in ``[1 / sqrt(tau), sqrt(tau)] / S``.

    Each state's least and greatest mass is an optimal gain.
    """
    model, ratios = as_sparse(mdp.with_discount(1)), []
    for state in range(model.states):
        visits = 1.0 * (model.state == state)
        for sign in (-1, 1):
            best = model.objective.optimise(model.replace(reward=sign * visits))
            mass = sign * np.max(best.earnings.values)
            ratios.append((model.states * mass) ** (2 * sign))
    return max(ratios)
