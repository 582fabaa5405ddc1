"""A small constrained MDP as one linear program over occupancies, solved by HiGHS."""

import numpy as np
import scipy  # Its optimize is slow to load, and loads on first use.
from scipy import sparse

from smdjax.chains.sparse_mdp import SparseMDP

_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# HiGHS takes a smaller coefficient for zero.
_NEGLIGIBLE = 2e-9
# Rewards and costs are cut off at this many typical ones, which still keeps a policy off them.
_LARGEST = 1e6


def solve_whole(model: SparseMDP) -> tuple[np.ndarray, np.ndarray] | None:
    """An occupancy [N] and prices [K] that may be optimal, or None. The caller must check them.

    Constraints are upper bounds, and rewards and costs are typically of size 1.
    """
    reward, costs = (np.clip(x, -_LARGEST, _LARGEST) for x in (model.reward, model.costs))
    threshold = np.clip(model.threshold / model.objective.scale, -2 * _LARGEST, 2 * _LARGEST)
    equations, right = _flow_balance(model)
    found = scipy.optimize.linprog(-reward, costs.T, threshold, equations, right, options=_OPTIONS)
    return (found.x.clip(0), np.abs(found.ineqlin.marginals)) if found.success else None


def _flow_balance(model: SparseMDP) -> tuple[sparse.sparray, np.ndarray]:
    """The equations ``A mu = b`` that occupancies satisfy."""
    discount, shape = model.objective.discount, (model.states, model.pairs)
    pair, successor = (moves := model.moves.tocoo()).coords
    flow = discount * moves.data
    moving = flow > _NEGLIGIBLE
    entering = sparse.csr_array((flow[moving], (successor[moving], pair[moving])), shape)
    outflow = entering.sum(axis=0) + (1 - discount)
    leaving = sparse.csr_array((outflow, (model.state, np.arange(model.pairs))), shape)
    equations = sparse.vstack([leaving - entering, np.ones((1, model.pairs))])
    return equations, np.append((1 - discount) * model.start, 1)
