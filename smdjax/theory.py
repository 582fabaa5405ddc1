"""The step sizes and the budget that the paper's theorems ask for."""

import math
import warnings

import numpy as np

from smdjax._core.checks import check_positive
from smdjax._core.record import is_traced
from smdjax.evaluation.mixing import mixing_time as estimate_mixing_time
from smdjax.problems import MDP, Problem
from smdjax.problems.provenance import check_provable
from smdjax.saddle.estimators.base import Estimator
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
    constraint is then missed by at most the share of its cost's range that `epsilon` is of the
    reward's; in the paper's form, ``D'mu >= (1 - epsilon) c``. For a game, `epsilon` is the gap.

    With P players, each with a second moment v, an entry bound c and a range R:

        step = min(gap / (2 P v), 1 / (2 c)),   T = max over players of 4 P R / (gap * step)

    For P = 2 these are the constants of the paper's theorem on the duality gap.

    Args:
        problem: an MDP or a game.
        epsilon: the accuracy to reach.
        mixing_time: t_mix, for average reward. By default it is the MDP's own, or else a lower
            estimate from the table, with a warning.
        slack, estimator: as for `smd`.

    Returns:
        The solver, and the samples to give `smdjax.solve`.

    Example:
        >>> import smdjax
        >>> solver, samples = smdjax.theory.plan(smdjax.instances.forest(discount=0.9), 0.5)
        >>> print(f"{samples:.0e}")
        7e+10
    """
    if is_traced(problem, epsilon):
        raise ValueError("theory.plan returns a Python int, so call it outside jit and vmap")
    check_positive(epsilon=epsilon)
    smd().prepare(problem, None)
    if isinstance(problem, MDP):
        check_provable(problem)
    if "average-reward" in problem.kinds and mixing_time is None:
        assert isinstance(problem, MDP)
        mixing_time = _mixing_time(problem)
    solver = smd(mixing_time=mixing_time, slack=slack, estimator=estimator)
    algorithm = solver.algorithm(problem)
    bounds, gap = algorithm.estimator(estimator), algorithm.gap_for(epsilon)
    # A biased gradient adds up to twice its bias to the gap.
    if (gap := gap - 2 * float(bounds.dual_bias)) <= 0:
        raise ValueError(
            f"the estimator's bias may be {float(bounds.dual_bias):.3g}, too much to prove "
            f"epsilon={epsilon}; clip less, or give its snapshot more samples"
        )
    moments = {
        "step_primal": (bounds.primal_moment, 0),
        "step_dual": (bounds.dual_moment, bounds.dual_entry),
        "step_multiplier": (bounds.multiplier_moment, bounds.multiplier_entry),
    }
    players = {
        name: (*moments[name], extent)
        for name, extent in zip(moments, algorithm.ranges(), strict=False)
    }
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
    if not mdp.is_known:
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
