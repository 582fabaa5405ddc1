"""``smdjax solve``."""

from __future__ import annotations

import argparse
import dataclasses
import os
import warnings
from typing import TYPE_CHECKING, Any

from smdjax.cli import arguments
from smdjax.io.output import check_writable
from smdjax.methods import METHODS

if TYPE_CHECKING:
    from smdjax.cli.planning import Plan
    from smdjax.loop.solver import Answer
    from smdjax.problems import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    arguments.add_problem(parser)
    add = parser.add_argument_group("the run").add_argument
    add(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: smd-sync, or smd for a game)",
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
    from smdjax.cli import constraints as limits
    from smdjax.cli import printing, scoring
    from smdjax.cli.driver import drive
    from smdjax.cli.planning import choose
    from smdjax.loop.solver import Status
    from smdjax.problems import MDP
    from smdjax.running.sources import seed_key

    key = seed_key(args.seed)
    problem = arguments.load_problem(args)
    plan = choose(problem, args)
    solution, seconds = drive(key, problem, plan, args.checkpoint)
    # Under limits, rounding can move even the exact solver's policy off the optimum.
    optimal = plan.method == "exact" and not args.deterministic
    if args.deterministic:
        solution, plan = _rounded(solution, plan, args.epsilon)
    status = Status(int(solution.status))
    exact: dict[str, Any] = {}
    if status != Status.NON_FINITE:
        wait = max(scoring.LEAST_WAIT, seconds) if args.exact_time is None else args.exact_time
        exact = scoring.exact_figures(problem, solution, wait, optimal=optimal)
    message = status.message
    if isinstance(problem, MDP) and problem.constraints and status != Status.NON_FINITE:
        status, message = limits.judge_limits(problem, solution, exact, status)
    if (
        status == Status.OK
        and plan.shortfall
        and not (args.deterministic and _within(exact, args.epsilon))
    ):
        status, message = Status.UNCERTIFIED, plan.shortfall

    result = {"method": plan.method, **printing.verdict(status, message)}
    result["samples"] = int(solution.samples)
    result |= printing.figures(problem, solution, exact)
    if status == Status.OK:
        result |= plan.promise
    footer = [("time", f"{seconds:.1f} s")]
    chosen = "policy" if isinstance(problem, MDP) else "strategies"
    try:
        if args.out and status in (Status.NON_FINITE, Status.INFEASIBLE):
            warnings.warn(f"{args.out} was not written", stacklevel=1)
        elif args.out:
            _save(args.out, problem, solution)
            footer.append((chosen, f"saved in {args.out}"))
        elif not printing.lists_policy(problem):
            footer.append((chosen, "not shown; add --out FILE.csv or --json"))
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


def _rounded(solution: Any, plan: Plan, epsilon: float | None) -> tuple[Any, Plan]:
    """The solution with a deterministic policy, and without what held only for the old one."""
    from smdjax.problems.policies import deterministic

    policy = deterministic(solution.policy)
    if (policy == solution.policy).all():
        return solution, plan
    if solution.levels is not None and len(solution.levels):
        warnings.warn("rounding by --deterministic can break a limit", stacklevel=1)
    if epsilon is not None and plan.method != "exact":
        lost = "the bound held only before --deterministic rounded the policy; use --method guided"
        plan = dataclasses.replace(plan, promise={}, shortfall=plan.shortfall or lost)
    return solution.replace(policy=policy, loss_bound=None, delta=None, levels=None), plan


def _within(exact: dict[str, Any], epsilon: float) -> bool:
    return "optimal_value" in exact and exact["optimal_value"] - exact["value"] <= epsilon


def _save(path: str, problem: Problem, answer: Answer) -> None:
    from smdjax.io.policies import write_policy, write_strategies
    from smdjax.problems import MDP

    if isinstance(problem, MDP):
        write_policy(path, problem, answer.policy)
    else:
        write_strategies(path, answer.x, answer.y)
