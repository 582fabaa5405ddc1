"""``smdjax evaluate``."""

from __future__ import annotations

import argparse
import math
import warnings
from typing import TYPE_CHECKING

from smdjax.cli import arguments

if TYPE_CHECKING:
    from jax import Array

    from smdjax.certificates.certify import Certificate
    from smdjax.problems import MDP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    arguments.add_problem(parser)
    parser.add_argument(
        "--policy",
        required=True,
        metavar="POLICY.csv",
        help="rows of state,action,probability, as solve --out writes them",
    )
    add = parser.add_argument_group("bounds from samples, as a simulator needs").add_argument
    add("--samples", type=arguments.count, metavar="N", help="to draw (default: as for solve)")
    add(
        "--delta",
        type=arguments.chance,
        default=arguments.DELTA,
        metavar="D",
        help="the chance that a bound is wrong (default: %(default)s)",
    )
    arguments.add_max_steps(add)
    add("--seed", type=int, default=0, metavar="K", help="the samples' random seed (default: 0)")
    arguments.add_output(parser)
    arguments.add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    """Score the policy. The exit code is 1 unless the status is ok."""
    import numpy as np

    from smdjax._core.status import Status
    from smdjax.cli import printing
    from smdjax.io.policies import read_policy
    from smdjax.loop.solver import Answer
    from smdjax.problems import MDP
    from smdjax.problems.provenance import undeclared
    from smdjax.running import scoring, verdicts
    from smdjax.running.jobs import defaults
    from smdjax.running.options import seed_key
    from smdjax.running.scorers import Sampling

    mdp = arguments.load_problem(args)
    if not isinstance(mdp, MDP):
        raise ValueError(f"{args.source} is a game, and only an MDP has a policy to evaluate")
    answer = Answer(policy=(policy := read_policy(args.policy, mdp, args.encoding)))
    key, samples = seed_key(args.seed), args.samples or defaults(mdp).samples
    status, message = Status.OK, ""
    ends = None
    bounds: dict[str, float] = {}
    # A simulator gets bounds unasked if it can have them. It always gets an estimate.
    lacking = undeclared(mdp)
    if args.samples or args.max_steps or not (mdp.is_known or mdp.objective.episodic or lacking):
        found = _certificate(key, mdp, policy, samples, args)
        status, message = verdicts.status_of(mdp, found)
        # The samples can show how bad the policy may be, and how good the optimum.
        names = (
            ("value_upper", "optimum_lower") if mdp.minimize else ("value_lower", "optimum_upper")
        )
        bounds = {name: float(getattr(found, name)) for name in names}
        bounds = {"samples": int(found.samples)} | bounds
        ends = np.array([found.level_lower, found.level_upper])
        answer = answer.replace(level_lower=found.level_lower, level_upper=found.level_upper)
        answer = answer.replace(loss_bound=found.loss_bound, delta=found.delta, levels=ends.mean(0))
    elif lacking:
        remark = f"there are no bounds until you declare {' and '.join(lacking)} in from_model"
        warnings.warn(remark, stacklevel=1)
    wait = math.inf if args.exact_time is None else args.exact_time
    exact = scoring.figures_of(mdp, answer, Sampling(key, samples, args.evaluation_samples), wait)
    if "levels" in exact:
        ends = np.array([exact["levels"]] * 2)
    if mdp.constraints and ends is None:
        remedy = f"declare {' and '.join(lacking)} in from_model" if lacking else "give --samples"
        status, message = Status.UNCERTIFIED, f"the constraints were not checked; {remedy}"
    elif ends is not None and (judged := verdicts.judge_policy(mdp, *ends))[0] != Status.OK:
        status, message = judged
    if math.isinf(exact.get("value", 0)) and status == Status.OK:
        status, message = Status.UNBOUNDED, "this policy goes on earning, or paying, for ever"
    message = verdicts.with_remarks(status, message, verdicts.on_unbounded(mdp, exact))
    result = printing.verdict(status, message) | bounds | printing.figures(mdp, answer, exact)
    printing.show(result, mdp, None, as_json=args.json)
    return int(status != Status.OK)


def _certificate(
    key: Array, mdp: MDP, policy: Array, samples: int, args: argparse.Namespace
) -> Certificate:
    import jax

    from smdjax.certificates.certify import certify

    # The bounds need other samples than those that `solve` drew with the same seed.
    key = jax.random.fold_in(key, 1)
    return certify(key, mdp, policy, samples=samples, delta=args.delta, max_steps=args.max_steps)
