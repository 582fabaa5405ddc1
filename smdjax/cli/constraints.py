"""The verdict on a result's limits."""

import warnings
from typing import Any

import numpy as np

from smdjax.cli.scoring import Figures
from smdjax.loop.solver import Answer, Status
from smdjax.problems import MDP

# A level is clearly past its limit beyond this share of the limit, or of the levels' span.
_CLEAR_OF_LIMIT, _CLEAR_OF_SPAN = 0.01, 0.001


def judge_limits(mdp: MDP, answer: Answer, exact: Figures, status: Status) -> tuple[Status, str]:
    """The status and message under limits. The linear program decides, if it was solved."""
    broken = broken_limits(mdp, exact["levels"]) if "levels" in exact else None
    if "unmet" in exact:
        if np.any(exact["unmet"]):
            return Status.INFEASIBLE, f"no policy can meet {listed(mdp, exact['unmet'])}"
        if broken is not None and broken.any():
            warnings.warn(
                f"this policy breaks {listed(mdp, broken)}, which another policy meets; draw more "
                "samples, keep the policy randomised, or use --method exact",
                stacklevel=1,
            )
        if status == Status.INFEASIBLE:
            status = Status.OK if answer.loss_bound is None else Status.UNCERTIFIED
    elif broken is not None and broken.any():
        return Status.INFEASIBLE, f"{Status.INFEASIBLE.message}: {listed(mdp, broken)}"
    elif status == Status.INFEASIBLE:
        unmet = answer.unmet if np.any(answer.unmet) else np.ones(mdp.constraints, bool)
        return status, f"{status.message}: {listed(mdp, unmet)}"
    return status, status.message


def broken_limits(mdp: MDP, levels: Any) -> np.ndarray:
    """[K], bool: the limits that exact levels clearly break."""
    limit, discount = np.asarray(mdp.constraint_set.threshold), float(mdp.discount)
    span = np.ptp(np.asarray(mdp.constraint_cost_range), axis=1) / (1 - discount or 1)
    margin = np.where(limit == 0, _CLEAR_OF_SPAN * span, _CLEAR_OF_LIMIT * np.abs(limit))
    return np.array(mdp.constraint_set.signs) * (np.asarray(levels) - limit) > margin


def listed(mdp: MDP, which: Any) -> str:
    """The limits that a mask picks, for a message."""
    return " and ".join(mdp.describe_constraint(int(k)) for k in np.flatnonzero(which))
