"""A result's status, and what to say of it.

The solver's status stands, so that a command, a sweep and `smdjax.solve` agree. What the table
shows beyond it goes in the message, or in a warning.
"""

import warnings

import numpy as np
from jax.typing import ArrayLike

from smdjax._core.status import Reported, Status, message_of
from smdjax.loop.solution import Solution
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import deterministic
from smdjax.running.scorers import Figures

WORSE = (
    "the policy is clearly worse than acting at random; draw more samples, or try another method"
)

# A sampled policy never sits exactly on a threshold, so it may pass one by this share.
_TOLERANCE = 0.01
# For a threshold of 0, this share is taken of the nearer end of the cost's range.
_TOLERANCE_AT_ZERO = 0.001
# The relative error allowed for in an exact level: float64's, times the longest usual horizon.
_ROUNDING = 1e-10
# A policy that keeps this share of the uniform policy's loss is worth a remedy.
_LARGE_LOSS = 0.1


def status_of(problem: Problem | None, result: Reported, shortfall: str = "") -> tuple[Status, str]:
    """A run's status and message, from its solver's result and its job's `shortfall`.

    Without the problem, a state at fault is given by its number.
    """
    status = Status(int(result.status))
    if status == Status.OK and shortfall:
        return Status.UNCERTIFIED, shortfall
    name = problem.labels.state if isinstance(problem, MDP) else None
    return status, message_of(status, int(result.cause), int(result.cause_state), name)


def explained(
    problem: Problem, answer: Answer, exact: Figures, status: Status, message: str
) -> str:
    """The message, with what else is known of the answer. For the status ok, that is a warning."""
    remarks = on_unbounded(problem, exact) if isinstance(problem, MDP) else []
    if isinstance(problem, MDP) and problem.constraints and status != Status.NON_FINITE:
        remarks += _on_constraints(problem, answer, exact)
    if exact.get("relative_loss", 0) > _LARGE_LOSS:
        # Any other status has given its own remedy.
        remedy = "; from samples, try --method plugin, or more of them" * (status == Status.OK)
        remarks.append(
            f"this policy loses {exact['loss']:.3g} against the optimum, which --method exact "
            f"finds from the table{remedy}"
        )
    return with_remarks(status, message, remarks)


def warn(remark: str) -> None:
    """Warn of something about a result, and not about the line that asked for it."""
    warnings.warn(remark, stacklevel=1)


def with_remarks(status: Status, message: str, remarks: list[str]) -> str:
    """The message, followed by the remarks. For the status ok, they are warnings."""
    if status != Status.OK:
        return "; ".join([message, *remarks])
    for remark in remarks:
        warn(remark)
    return message


def on_unbounded(mdp: MDP, exact: Figures) -> list[str]:
    """Where the optimal total has no bound, by the source's own id for the state."""
    if "unbounded_state" not in exact:
        return []
    where = "" if np.isinf(exact.get("optimal_value", np.inf)) else ", though not from the start"
    state = mdp.labels.state(exact["unbounded_state"])
    return [f"the optimum has no bound{where}: state {state} is on a cycle that never ends"]


def _on_constraints(mdp: MDP, answer: Answer, exact: Figures) -> list[str]:
    if np.any(exact.get("unmet", False)):
        return [f"no policy can meet {_listed(mdp, exact['unmet'])}"]
    if "levels" in exact and (found := broken(mdp, exact["levels"])).any():
        if np.isinf(exact.get("optimal_value", 0)):  # More samples would not help.
            return [f"this policy breaks {_listed(mdp, found)}"]
        known = ", which another policy meets" * ("unmet" in exact)
        return [
            f"this policy breaks {_listed(mdp, found)}{known}; draw more samples, keep the policy "
            "randomised, or use --method exact"
        ]
    if "estimated_levels" in exact:
        nearest = np.clip(mdp.constraint_set.threshold, *exact["estimated_levels"][1:])
        if (found := broken(mdp, nearest)).any():
            return [f"in simulation this policy breaks {_listed(mdp, found)}; draw more samples"]
    if answer.unmet is None or not np.any(answer.unmet):
        return []
    if answer.level_lower is not None:
        return [f"the samples do not prove {_listed(mdp, answer.unmet)}"]
    if "levels" in exact:
        return [f"by the table, this policy is within tolerance of {_listed(mdp, answer.unmet)}"]
    return [f"that concerns {_listed(mdp, answer.unmet)}"]


def rounded(solution: Solution) -> Solution:
    """The solution with a deterministic policy, and without what held only for the old one."""
    assert solution.policy is not None
    policy = deterministic(solution.policy)
    if np.array_equal(policy, solution.policy):
        return solution
    dropped = "loss_bound", "delta", "levels", "level_lower", "level_upper"
    return solution.replace(policy=policy, **dict.fromkeys(dropped))


def judge_rounding(problem: Problem, exact: Figures, epsilon: float | None) -> tuple[Status, str]:
    """The status of a `rounded` policy: only the table can show that the run's claims hold."""
    if epsilon is not None and not exact.get("loss", np.inf) <= epsilon:
        return Status.UNCERTIFIED, "the bound held only before the rounding; use --method guided"
    if not isinstance(problem, MDP) or not problem.constraints:
        return Status.OK, ""
    if "levels" not in exact or broken(problem, exact["levels"]).any():
        return Status.UNCERTIFIED, "rounding the policy can break a constraint; keep it randomised"
    return Status.OK, ""


def judge_policy(mdp: MDP, low: ArrayLike, high: ArrayLike) -> tuple[Status, str]:
    """The status of a given policy whose levels [K] are known to lie from `low` to `high`."""
    threshold = np.asarray(mdp.constraint_set.threshold)
    if (found := broken(mdp, np.clip(threshold, low, high))).any():
        return Status.INFEASIBLE, f"this policy breaks {_listed(mdp, found)}"
    if (found := broken(mdp, np.add(low, high) / 2)).any():
        return Status.UNCERTIFIED, f"this policy may break {_listed(mdp, found)}; draw more samples"
    return Status.OK, ""


def broken(mdp: MDP, levels: ArrayLike) -> np.ndarray:
    """[K], bool: the constraints that these levels clearly break.

    The tolerance is a share of the threshold, or of its distance from the best level that the
    cost's range allows if that is less. So neither an offset nor an outlier can widen it.
    """
    threshold = np.asarray(mdp.constraint_set.threshold, float)
    sign = np.array(mdp.constraint_set.signs)
    ends = np.asarray(mdp.constraint_cost_range, float) * float(mdp.objective.scale)
    room = np.abs(threshold - np.where(sign > 0, ends[:, 0], ends[:, 1]))
    size = np.abs(threshold)
    margin = np.maximum(_TOLERANCE * np.minimum(size, room), _ROUNDING * size)
    margin = np.where(threshold == 0, _TOLERANCE_AT_ZERO * np.abs(ends).min(axis=1), margin)
    return sign * (np.asarray(levels) - threshold) > margin


def _listed(mdp: MDP, which: ArrayLike) -> str:
    return " and ".join(mdp.describe_constraint(int(k)) for k in np.flatnonzero(which))
