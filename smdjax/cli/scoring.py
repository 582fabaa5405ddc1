"""Exact figures for a result, within a time limit."""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import smdjax
from smdjax.cli.child import in_child
from smdjax.evaluation.games import game_gap, primal_value
from smdjax.evaluation.host import as_model, without_samplers
from smdjax.evaluation.optima import loss_divisor
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Game, Problem

LEAST_WAIT = 30.0

Figures = dict[str, Any]


def exact_figures(
    problem: Problem, answer: Answer, wait: float, *, optimal: bool = False
) -> Figures:
    """What the table says of an answer, as far as `wait` seconds allow.

    `optimal` says that the answer is the exact solver's, so the optimum need not be found again.
    """
    if not problem.has_table or wait == 0:
        return {}
    fields = {name: getattr(answer, name) for name in ("policy", "x", "y", "multipliers", "unmet")}
    problem, answer = problem.unlabelled(), Answer(**fields)
    found: Figures = {}
    if _is_small(problem) or wait == math.inf:
        stages = _stages(problem, answer, optimal)
    else:
        print(f"evaluating exactly, for up to {wait:.0f} s; Ctrl-C skips this", file=sys.stderr)
        lean = without_samplers(problem) if isinstance(problem, MDP) else problem
        stages = in_child(_stages, (lean, answer, optimal), wait)
    try:
        for stage in stages:
            found |= stage
    except KeyboardInterrupt:
        _left_out("they were interrupted")
    except TimeoutError:
        _left_out(f"they take over {wait:g} s; allow longer with --exact-time")
    except (ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
        _left_out(str(error) or "there is not enough memory")
    return found


def _left_out(why: str) -> None:
    warnings.warn(f"some exact figures are left out: {why}", stacklevel=1)


def _stages(problem: Problem, answer: Any, optimal: bool) -> Iterator[Figures]:
    """The figures, cheapest and most needed first."""
    if isinstance(problem, Game):
        value = primal_value(problem, answer.x)
        yield {"value": float(value), "gap": float(game_gap(problem, answer.x, answer.y))}
        yield {"optimal_value": float(value if optimal else smdjax.optimum(problem).value)}
        return
    own = smdjax.evaluate(problem, answer.policy)
    yield {"value": own.value, "levels": own.levels}
    best = answer if optimal else smdjax.optimum(problem)
    if problem.constraints:
        yield {"unmet": np.asarray(best.unmet), "multipliers": np.asarray(best.multipliers)}
    if not np.any(best.unmet):
        value = own.value if optimal else best.value
        yield {"optimal_value": value}
        divisor = 1.0 if optimal else loss_divisor(as_model(problem), value)
        yield {"relative_loss": (value - own.value) / divisor}
    if problem.discount == 1:
        yield {"mixing_time_estimate": float(smdjax.mixing_time(problem))}


def _is_small(problem: Problem) -> bool:
    """Whether the exact answer surely takes seconds at most."""
    if isinstance(problem, Game):
        return problem.entries <= 10**5
    return problem.pairs <= 5000 and len(problem.table.successor) <= 10**5
