"""``smdjax solve``."""

from __future__ import annotations

import argparse
import dataclasses
import math
import os
import sys
import warnings
from typing import TYPE_CHECKING

from smdjax.cli import arguments
from smdjax.io.output import check_writable
from smdjax.methods import METHODS

if TYPE_CHECKING:
    from smdjax.problems import Problem
    from smdjax.running.jobs import Job

_HOUR = 3600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    arguments.add_problem(parser)
    add = parser.add_argument_group("the run").add_argument
    add(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHODS)}, or your own as py:FILE.py:NAME "
        "(default: chosen from the problem and the budget)",
    )
    add(
        "--samples",
        type=arguments.count,
        metavar="N",
        help="the most samples to draw, such as 2e7 (default: 1,000 a pair, and at least 1e7)",
    )
    add(
        "--epsilon",
        type=arguments.positive,
        metavar="E",
        help="run until the policy's loss is at most E, in the units of value",
    )
    add("--delta", type=arguments.chance, metavar="D", help="the chance that this fails (0.05)")
    add(
        "--strict",
        action="store_true",
        help="with --epsilon, prove that the constraints hold in the true MDP (guided)",
    )
    arguments.add_max_steps(add)
    add("--allow-long", action="store_true", help="run smd's --epsilon even if it takes hours")
    add("--seed", type=int, default=0, metavar="K", help="the run's random seed (default: 0)")
    add("--step-primal", type=arguments.positive, metavar="X", help="the step size of the values")
    add("--step-dual", type=arguments.positive, metavar="X", help="the step size of the occupancy")
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method; repeatable",
    )
    add("--checkpoint", metavar="FILE", help="save the run here as it goes, and resume from it")
    add = arguments.add_output(parser).add_argument
    add("--out", metavar="POLICY.csv", help="save the policy")
    add("--deterministic", action="store_true", help="always take each state's likeliest action")
    arguments.add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    """Solve, score and print. The exit code is 1 unless the status is ok."""
    _check_outputs(args)
    from smdjax._core.status import Status
    from smdjax.cli import printing
    from smdjax.running import scoring, verdicts
    from smdjax.running.driver import drive_one
    from smdjax.running.options import seed_key
    from smdjax.running.scorers import Figures, Sampling

    key = seed_key(args.seed)
    problem = arguments.load_problem(args)
    method, job = _job(problem, args)
    is_exact_model = job.is_exact and problem.is_known and not problem.has_table
    # Under `jit` a model's table would be worked out all at once, and again for the scores.
    known = scoring.scorer(problem).lean() if is_exact_model else problem
    found, seconds = drive_one(key, known, job, method, args.checkpoint)
    solution = verdicts.rounded(found) if args.deterministic else found
    exact: Figures = {}
    if int(solution.status) != Status.NON_FINITE:
        wait = max(scoring.LEAST_WAIT, seconds) if args.exact_time is None else args.exact_time
        is_exact = job.is_exact and solution is found
        if is_exact and int(solution.status) == Status.UNBOUNDED:
            wait = math.inf  # The message needs the state that shows it.
        optimal = is_exact and not job.origin  # A user's own solver is not taken at its word.
        sampling = Sampling(key, int(solution.samples), args.evaluation_samples)
        exact = scoring.figures_of(problem, solution, sampling, wait, optimal=optimal)
    status, message = verdicts.status_of(problem, solution, job.shortfall)
    if status == Status.OK and solution is not found:
        status, message = verdicts.judge_rounding(problem, exact, args.epsilon)
    message = verdicts.explained(problem, solution, exact, status, message)

    result = {"method": method, **printing.verdict(status, message)}
    result["samples"] = int(solution.samples)
    result |= printing.figures(problem, solution, exact)
    if status == Status.OK and solution is found:
        result |= job.promise
        scope = printing.scope_of_bounds(problem)
        if job.promise:
            result |= scope
        if "constraints" in result and not job.is_exact:
            strict = getattr(job.solver, "strict", False)
            proved = scope.get("bounds_hold", "in the true MDP")
            result["constraints_hold"] = proved if strict else "only in the sampled model"
    view, footer = printing.view(problem), [("time", f"{seconds:.1f} s")]
    try:
        if args.out and status in (Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED):
            warnings.warn(f"{args.out} was not written", stacklevel=1)
        elif args.out:
            view.save(args.out, solution)
            footer.append((view.answer_name, f"saved in {args.out}"))
        elif not view.is_short():
            footer.append((view.answer_name, "not shown; add --out FILE.csv or --json"))
    finally:
        printing.show(result, problem, solution, as_json=args.json, footer=footer)
    return int(status != Status.OK)


def _check_outputs(args: argparse.Namespace) -> None:
    taken = {os.path.realpath(path): "an input" for path in (args.source, args.rewards) if path}
    for flag, path in (("--checkpoint", args.checkpoint), ("--out", args.out)):
        if path is not None:
            check_writable(path)
            if (use := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise ValueError(f"{flag} {path} would overwrite {use}; choose another name")


def _job(problem: Problem, args: argparse.Namespace) -> tuple[str, Job]:
    """The method's name, and the run that the arguments ask for."""
    from smdjax.loop.solver import Guarantee
    from smdjax.running import jobs
    from smdjax.running.options import parse_settings
    from smdjax.running.solvers import SCRIPT, find_method

    usual = jobs.defaults(problem)
    options = parse_settings(",".join(args.option))
    steps = {"step_primal": args.step_primal, "step_dual": args.step_dual}
    options |= {option: value for option, value in steps.items() if value is not None}
    if not (name := args.method):
        name, reason = jobs.choose(problem, args.samples, args.epsilon, options, args.checkpoint)
        print(f"using --method {name}: {reason}", file=sys.stderr)
    method = find_method(name if SCRIPT in name or "." in name else name.lower().replace("_", "-"))
    if args.deterministic and "game" in problem.kinds:
        raise ValueError("--deterministic rounds a policy, and a game has none")
    solver = jobs.load_solver(method, options, args.epsilon)
    lacks_epsilon = args.epsilon is None and solver.guarantee is not Guarantee.EXACT
    if args.delta is not None and lacks_epsilon:
        raise ValueError("--delta is the chance of missing --epsilon; give that too")
    if (args.strict or args.max_steps) and lacks_epsilon:
        flag = "--strict" if args.strict else "--max-steps"
        raise ValueError(f"{flag} belongs to a certificate; give --epsilon too")
    target = args.epsilon, args.delta, args.strict, args.max_steps
    job = jobs.make_job(problem, method, solver, args.samples, *target)
    if args.deterministic and getattr(job.solver, "strict", False):
        raise ValueError("--deterministic can break the constraints that --strict proves; drop one")
    if method.is_own:
        job = dataclasses.replace(job, origin=f"{method.code} {sorted(options.items())}")
    if job.needed is not None:
        need = f"for epsilon {args.epsilon:g} the theorem needs {job.needed:.3g} samples"
        hours = jobs.seconds_for(problem, job.needed) / _HOUR
        long = f"{need}, which would take about {_duration(hours)}. Instead, {usual.instead}"
        if job.shortfall or hours <= 1:
            print(need, file=sys.stderr)
        elif args.allow_long or args.samples:
            warnings.warn(long, stacklevel=1)
        else:
            raise ValueError(
                f"{long}. To run smd anyway, cap it with --samples or insist with --allow-long"
            )
    return method.name, job


def _duration(hours: float) -> str:
    for unit, length in (("years", 24 * 365), ("days", 24)):
        if hours >= 2 * length:
            return f"{float(f'{hours / length:.2g}'):,.0f} {unit}"
    return f"{hours:.2g} hours"
