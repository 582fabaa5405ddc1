"""The step sizes and the budget that the paper's theorems ask for."""

import math
import warnings

import numpy as np

from smdjax._checks import check_positive
from smdjax._pytree import is_traced
from smdjax.evaluation.mixing import mixing_time as estimate_mixing_time
from smdjax.problems import MDP, Game, Problem
from smdjax.saddle.estimators.base import Estimator
from smdjax.saddle.geometry.box import box_range
from smdjax.saddle.geometry.capped_simplex import capped_simplex_range
from smdjax.saddle.geometry.simplex import simplex_range
from smdjax.solvers.smd import SMD, smd

__all__ = ["plan"]


def plan(
    problem: Problem,
    epsilon: float,
    *,
    mixing_time: float | None = None,
    slack: float | None = None,
    estimator: Estimator | None = None,
) -> tuple[SMD, int]:
    """An `smd` solver and a number of samples that are proved to reach `epsilon` in expectation.

    For an MDP, `epsilon` is the policy's loss in the user's units. That needs a duality gap of
    ``epsilon / 3`` under average reward, and of ``(1 - discount) epsilon / 3`` otherwise. Each
    limit is then missed by at most the share of its cost's range that `epsilon` is of the
    reward's; in the paper's form, ``D'mu >= (1 - epsilon) c``. For a game, `epsilon` is the gap.

    With P players, each with a second moment v, an entry bound c and a range R:

        step = min(gap / (2 P v), 1 / (2 c)),   T = max over players of 4 P R / (gap * step)

    For P = 2 these are the constants of the paper's theorem on Algorithm 2.

    Args:
        mixing_time: t_mix, for average reward. By default it is the MDP's own, or else a lower
            estimate from the table, with a warning.
        slack, estimator: as for `smd`.
    """
    if is_traced(problem, epsilon):
        raise ValueError("theory.plan returns a Python int, so call it outside jit and vmap")
    check_positive(epsilon=epsilon)
    if isinstance(problem, MDP) and problem.discount == 1 and mixing_time is None:
        mixing_time = _mixing_time(problem)
    solver = smd(mixing_time=mixing_time, slack=slack, estimator=estimator)
    saddle = solver.saddle(problem)
    bounds = solver.estimator_for(saddle)

    if isinstance(saddle, Game):
        gap, sizes = epsilon, (saddle.columns, saddle.rows)
    else:
        gap = epsilon / float(3 * saddle.reward_unit * saddle.horizon)
        sizes = saddle.mdp.states, saddle.mdp.pairs
    players = {
        "step_primal": (bounds.primal_moment, 0, box_range(sizes[0], saddle.radius)),
        "step_dual": (bounds.dual_moment, bounds.dual_entry, simplex_range(sizes[1])),
    }
    if not isinstance(saddle, Game) and saddle.mdp.constraints:
        extent = capped_simplex_range(saddle.mdp.constraints, saddle.cap)
        players["step_multiplier"] = bounds.multiplier_moment, bounds.multiplier_entry, extent

    steps, iterations = {}, 1.0
    for name, numbers in players.items():
        moment, entry, extent = np.array(numbers, float).tolist()
        caution = max(2 * len(players) * moment / gap, 2 * entry)
        # A player whose gradient is always zero can take any step, and needs no time.
        steps[name] = 1 / caution if caution else 1.0
        iterations = max(iterations, 4 * len(players) * extent * caution / gap)
    return solver.replace(**steps), solver.cost(problem) * math.ceil(iterations)


def _mixing_time(mdp: MDP) -> float:
    if not np.isnan(mdp.mixing_time):
        return float(mdp.mixing_time)
    if not mdp.has_table:
        raise ValueError("the theorem for average reward needs a mixing time; give mixing_time=")
    estimate = float(estimate_mixing_time(mdp))
    if not math.isfinite(estimate):
        raise ValueError(
            "the theorem for average reward needs every policy's chain to mix, and one does not; "
            "use smd-sync, or a discount below 1"
        )
    warnings.warn(
        f"using {estimate:g} as the mixing time, a lower estimate from some policies; "
        "the guarantee needs a bound for all of them, given as the mixing time",
        stacklevel=3,
    )
    return max(estimate, 1.0)
