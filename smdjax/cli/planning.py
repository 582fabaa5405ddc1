"""From the arguments of ``smdjax solve`` to a solver and its budget."""

import argparse
import dataclasses
import math
import sys
import warnings
from typing import Any

from smdjax.loop.solver import Solver
from smdjax.problems import Game, Problem
from smdjax.problems.python_simulator import PythonSimulator
from smdjax.running.solvers import aimed, load_solver
from smdjax.running.sources import parse_settings
from smdjax.solvers.wrappers import best_of

_HOUR = 3600.0
_CAP_FACTOR = 1000  # With --epsilon and no --samples, the cap is this many default budgets.


@dataclasses.dataclass(frozen=True)
class Plan:
    """A run to make.

    Attributes:
        stops_early: whether `samples` is only a cap.
        promise: what a theorem says of the result, by the names that the output uses.
        shortfall: why the run cannot reach the epsilon asked for, if it cannot.
    """

    method: str
    solver: Solver
    samples: int
    stops_early: bool = False
    promise: dict[str, float] = dataclasses.field(default_factory=dict)
    shortfall: str = ""


def choose(problem: Problem, args: argparse.Namespace) -> Plan:
    """The run that the arguments ask for."""
    name = args.method or ("smd" if isinstance(problem, Game) else "smd-sync")
    name = name.lower().replace("_", "-")
    options = parse_settings(",".join(args.option))
    steps = {"step_primal": args.step_primal, "step_dual": args.step_dual}
    options |= {option: value for option, value in steps.items() if value is not None}
    if args.deterministic and isinstance(problem, Game):
        raise ValueError("--deterministic rounds a policy, and a game has none")
    if args.delta is not None and args.epsilon is None and name != "exact":
        raise ValueError("--delta is the chance of missing --epsilon; give that too")
    solver = load_solver(name, options, has_epsilon=args.epsilon is not None)
    samples = args.samples or default_budget(problem)
    if args.epsilon is None or name == "exact":
        return Plan(name, solver, samples)
    if name == "smd":
        return _by_theorem(problem, solver, args)
    solver, _ = aimed(name, solver, problem, args.epsilon, args.delta)
    return Plan(name, solver, args.samples or _CAP_FACTOR * samples, stops_early=True)


def default_budget(problem: Problem) -> int:
    """1,000 samples a pair or entry, within 1e7 to 1e9. A Python simulator has no such floor."""
    if isinstance(problem, Game):
        size = problem.entries if problem.has_table else problem.rows + problem.columns
        return max(10**7, min(1000 * size, 10**9), 20 * size)
    least = 0 if isinstance(problem.dynamics, PythonSimulator) else 10**7
    return max(least, min(1000 * problem.pairs, 10**9), 20 * problem.pairs)


def _by_theorem(problem: Problem, asked: Any, args: argparse.Namespace) -> Plan:
    if args.delta is None:
        solver, samples = aimed("smd", asked, problem, args.epsilon, None)
        assert samples is not None
        bound = "expected_gap_bound" if isinstance(problem, Game) else "expected_loss_bound"
        promise = {bound: args.epsilon} if _theorem_applies(problem, asked) else {}
    else:
        solver, samples = _with_high_probability(problem, asked, args.epsilon, args.delta)
        promise = {"loss_bound": args.epsilon, "delta": args.delta}
    hours = samples * _seconds_a_sample(problem) / _HOUR
    need = f"for epsilon {args.epsilon:g} the theorem needs {samples:.3g} samples"
    if args.samples and args.samples < samples:
        warnings.warn(f"{need}; --samples stops short, so the default steps are used", stacklevel=1)
        shortfall = f"{need}, so nothing is guaranteed; {_instead(problem)}"
        return Plan("smd", asked, args.samples, shortfall=shortfall)
    if hours > 1:
        long = f"{need}, which would take about {_duration(hours)}"
        if not (args.allow_long or args.samples):
            raise ValueError(
                f"{long}. Instead, {_instead(problem)}. To run smd all the same, "
                "cap it with --samples or insist with --allow-long"
            )
        warnings.warn(f"{long}; instead, {_instead(problem)}", stacklevel=1)
    else:
        print(need, file=sys.stderr)
    return Plan("smd", solver, samples, promise=promise)


def _theorem_applies(problem: Problem, asked: Any) -> bool:
    """Under average reward it needs a bound on the mixing time, and an estimate is not one."""
    if isinstance(problem, Game) or problem.discount < 1:
        return True
    return asked.mixing_time is not None or not math.isnan(problem.mixing_time)


def _with_high_probability(
    problem: Problem, asked: Any, epsilon: float, delta: float
) -> tuple[Solver, int]:
    """The best of several runs, which loses at most `epsilon` with probability 1 - `delta`.

    Each run's mean loss is epsilon / 4, so one loses at most epsilon / 2, except with probability
    delta / 2. The choice costs at most the other half. A policy's estimated value errs by at most
    the horizon times the largest error in a pair's mean of ``r + gamma v[successor]``, where v is
    its true value or bias. With the remaining delta / 2, Hoeffding's bound keeps that within
    epsilon / 8 for every run and pair, which leaves room for the planner's own error.
    """
    if isinstance(problem, Game):
        raise ValueError("--delta is for MDPs; a game's result has its exact gap")
    if problem.constraints:  # A loss can then be negative, and Markov's inequality fails.
        raise ValueError(f"smd has no bound with --delta under limits; {_instead(problem)}")
    if not _theorem_applies(problem, asked):
        raise ValueError(f"smd's bound with --delta needs --mixing-time; or {_instead(problem)}")
    one, needed = aimed("smd", asked, problem, epsilon / 4, None)
    assert needed is not None
    solver, saddle = best_of(one, delta=delta), asked.saddle(problem)
    width = float(saddle.reward_unit * saddle.horizon * (1 + saddle.radius))
    to_choose = 32 * (width / epsilon) ** 2 * math.log(4 * problem.pairs * solver.runs / delta)
    # An iteration draws once from each pair for the choice, and shares the rest among the runs.
    cost = solver.cost(problem)
    each = (cost - problem.pairs) // solver.runs
    return solver, max(-(-needed // each), math.ceil(to_choose)) * cost


def _instead(problem: Problem) -> str:
    if isinstance(problem, Game):
        return "give --samples in place of --epsilon, and read the exact gap in the result"
    return "use --method guided or --method smd-sync, which stop once samples certify epsilon"


def _seconds_a_sample(problem: Problem) -> float:
    """A rough figure for `smd` on one core. Timing the problem would draw uncounted samples."""
    if isinstance(getattr(problem, "dynamics", None), PythonSimulator):
        return 1e-4
    size = problem.rows + problem.columns if isinstance(problem, Game) else problem.pairs
    return 1e-7 * max(1, size / 1000) ** (1 / 3)


def _duration(hours: float) -> str:
    for unit, length in (("years", 24 * 365), ("days", 24)):
        if hours >= 2 * length:
            return f"{float(f'{hours / length:.2g}'):,.0f} {unit}"
    return f"{hours:.2g} hours"
