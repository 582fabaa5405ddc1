"""The exact measures of a run's answers. None depends on which other answers are scored with it."""

import jax
import numpy as np
from jax import Array

from smdjax.evaluation.games import game_optimum, primal_value
from smdjax.evaluation.gap import duality_gap
from smdjax.evaluation.host import as_model
from smdjax.evaluation.optima import loss_reference
from smdjax.evaluation.values import assess, checked_policy, in_batches, start_value
from smdjax.loop.solution import Solution
from smdjax.problems import MDP, Game, Problem

SCORES = ("value", "gap", "violation", "loss_bound")
# A larger game's linear program would outlast its runs, so it is scored by its gap alone.
LARGEST_SOLVED_GAME = 100_000

_references: dict[str, tuple[float, float, float]] = {}


def of(problem: Problem, solution: Solution) -> dict[str, Array]:
    """The measures that compiled code can take."""
    found = {} if solution.loss_bound is None else {"loss_bound": solution.loss_bound}
    if not problem.has_table:
        return found
    if isinstance(problem, Game) and solution.x is not None:
        found["value"] = primal_value(problem, solution.x)
    players = (
        [solution.x, solution.y]
        if isinstance(problem, Game)
        else [solution.values, solution.occupancy] + [solution.multipliers] * problem.constraints
    )
    if all(player is not None for player in players):
        slack = getattr(solution.state.solver, "slack", None)
        found["gap"] = duality_gap(problem, solution, slack=slack)
    return found


def of_policies(mdp: MDP, policies: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each policy [B, S, actions], and the most by which it breaks a limit."""
    finite = np.isfinite(policies).all(axis=(1, 2), keepdims=True)
    policies, model = checked_policy(mdp, np.where(finite, policies, np.nan)), as_model(mdp)
    if not mdp.constraints:
        return {"value": in_batches(start_value, model, policies)}
    found = in_batches(assess, model, policies)
    excess = np.maximum(model.sign * (found.levels - model.limit), 0)
    return {"value": found.value, "violation": excess.max(axis=1)}


def reference(name: str, problem: Problem) -> tuple[float, float, float]:
    """The optimal value, the sign that makes a loss positive, and the relative loss's divisor."""
    if name not in _references:
        _references[name] = _reference(problem)
    return _references[name]


def _reference(problem: Problem) -> tuple[float, float, float]:
    if not problem.has_table:
        return np.nan, 1, np.nan
    if isinstance(problem, MDP):
        optimal, divisor = loss_reference(as_model(problem))
        return optimal, 1, divisor
    if problem.entries > LARGEST_SOLVED_GAME:
        return np.nan, -1, np.nan
    optimal = float(game_optimum(jax.device_put(problem)).value)
    # At x = 0, which stands in for the uniform policy, the value is max(-c).
    centre = -float(np.min(problem.c))
    return optimal, -1, centre - optimal if centre > optimal else np.nan
