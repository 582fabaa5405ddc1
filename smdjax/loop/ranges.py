"""What the loop can tell of any run from the ranges of the rewards and costs."""

import warnings

import jax.numpy as jnp
import numpy as np

from smdjax._core.record import is_traced
from smdjax._core.status import Cause, Status, with_cause
from smdjax._core.sums import precision
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Problem
from smdjax.problems.provenance import undeclared

# Steps in units of the range need about this number squared of iterations to tell rewards apart.
_OUTLIER = 1e4
_REWARDS_READ = 100_000


def warn_of_outliers(problem: Problem, method: str) -> None:
    """Warn if a few rewards of a table make its range far wider than the others' differences."""
    if not isinstance(problem, MDP) or not problem.has_table or is_traced(problem.dynamics):
        return
    rewards, ends = np.asarray(problem.table.reward), np.asarray(problem.reward_range)
    some = rewards[:: len(rewards) // _REWARDS_READ + 1]
    distinct = np.unique(np.append(np.clip(some, *ends), ends)).astype(float)
    distances = np.sort(np.abs(distinct - distinct[len(distinct) // 2]))[1:]
    if len(distances) and distances[-1] > _OUTLIER * (
        typical := distances[(len(distances) - 1) // 2]
    ):
        warnings.warn(
            f"the rewards span {np.ptp(distinct):.3g}, but most differ by about {typical:.3g}. "
            f"{method} measures its steps in the whole span, so it may not tell those apart; "
            "use mdvi, guided or exact, or make a ruinous action unavailable",
            stacklevel=4,
        )


def with_range_proof(problem: Problem, answer: Answer) -> Answer:
    """The answer, as ``INFEASIBLE`` if a threshold lies beyond all that its cost's range allows."""
    if answer.unmet is None or not isinstance(problem, MDP) or problem.objective.episodic:
        return answer
    sign, scale = problem.constraint_set.sign, problem.objective.scale
    least = (sign[:, None] * problem.constraint_cost_range).min(axis=1) * scale
    rounding = precision() * (4 + scale) * jnp.abs(least)
    beyond = least - rounding > sign * problem.constraint_set.threshold
    finite = answer.status != int(Status.NON_FINITE)
    answer = answer.replace(unmet=answer.unmet | beyond)
    # A state that the search missed may have any cost.
    provenance, columns = problem.provenance, problem.constraint_set.columns
    guessed = np.isin(columns, provenance.guessed_costs) | provenance.guessed_states
    answer = with_cause(
        answer, Cause.THRESHOLD_OUT_OF_GUESSED_RANGE, finite & (beyond & guessed).any()
    )
    return with_cause(answer, Cause.THRESHOLD_OUT_OF_RANGE, finite & (beyond & ~guessed).any())


def without_guarantee_if_guessed(mdp: MDP, answer: Answer) -> Answer:
    """An answer that claims a guarantee, with that claim withdrawn if it rests on a guess.

    Such a run can no longer begin, but a checkpoint of an earlier release may hold one.
    """
    if not undeclared(mdp):
        return answer
    if answer.loss_bound is not None:
        answer = answer.replace(loss_bound=jnp.full_like(answer.loss_bound, jnp.inf))
    answer = answer.replace(level_lower=None, level_upper=None)
    return with_cause(answer, Cause.GUESSED_MODEL, answer.status != int(Status.NON_FINITE))
