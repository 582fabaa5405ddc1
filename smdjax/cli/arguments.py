"""The arguments that several commands share."""

from __future__ import annotations

import argparse
import decimal
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smdjax.problems import Problem

DELTA = 0.05
_FILE_OPTIONS = (
    "terminal",
    "rewards",
    "model",
    "layout",
    "columns",
    "encoding",
    "separator",
    "decimal",
)


def count(text: str, least: int = 1) -> int:
    """A positive whole number, such as ``20000000``, ``20_000_000`` or ``2e7``."""
    try:
        number = decimal.Decimal(text)
        if least <= number < 2**63 and number == int(number):
            return int(number)
    except decimal.InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(
        f"must be a whole number from {least} to 9e18, such as 1000000 or 1e6, not {text!r}"
    )


def positive(text: str) -> float:
    """A finite number above 0."""
    return _number(text, "a number above 0", lambda x: 0 < x < math.inf)


def chance(text: str) -> float:
    """A number strictly between 0 and 1."""
    return _number(text, "a probability above 0 and below 1", lambda x: 0 < x < 1)


def _discount(text: str) -> float:
    return _number(text, "a number from 0 to 1, such as 0.95", lambda x: 0 <= x <= 1)


def _seconds(text: str) -> float:
    return _number(text, "a number of seconds, 0 or inf", lambda x: x >= 0)


def _number(text: str, expected: str, allowed: Callable[[float], bool]) -> float:
    try:
        if allowed(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")


def _terminal_reward(text: str) -> float | list[float] | dict[str, float]:
    """``win=1,lose=-1`` as a dict, or ``0,-1,1`` as a number for each state."""
    entries = [entry.rpartition("=") for entry in text.strip("[] ").split(",")]
    expected = "ID=REWARD,... or a number for each state"
    rewards = [_number(reward, expected, math.isfinite) for _, _, reward in entries]
    ids = [state.strip() for state, equals, _ in entries if equals]
    if not ids:
        return rewards if len(rewards) > 1 else rewards[0]
    if len(set(ids)) < len(entries):
        raise argparse.ArgumentTypeError(f"must give each reward its own state, not {text!r}")
    return dict(zip(ids, rewards, strict=True))


# The flags that become a source's options of the same name. One that is not given must be None.
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_PROBLEM_FLAGS: dict[str, dict[str, Any]] = {
    "horizon": {"type": count, "metavar": "T", "help": "maximise the reward over T stages"},
    "minimize": _SWITCH | {"help": "the numbers are costs: minimise, and show values as costs"},
    "start": {"metavar": "ID", "help": "the start state (default: the source's own, or uniform)"},
    "mixing_time": {"type": positive, "metavar": "T", "help": "a bound on it, for --average"},
    "terminal_reward": {
        "type": _terminal_reward,
        "metavar": "ID=R,...",
        "help": "paid once, on arrival in a terminal state",
    },
}


def add_problem(parser: argparse.ArgumentParser) -> None:
    """SOURCE, and what completes it to a problem."""
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a CSV transition list, an .npz, gym:Taxi-v4, a built-in such as "
        "garnet:states=256,actions=4, or py:FILE.py:NAME",
    )
    add = (group := parser.add_argument_group("the problem")).add_argument
    criterion = group.add_mutually_exclusive_group().add_argument
    criterion("--discount", type=_discount, metavar="G", help="maximise the discounted reward")
    criterion("--average", action="store_true", help="maximise the long-run average reward")
    criterion("--total", **_SWITCH, help="maximise the undiscounted reward until the end")
    for name, declaration in _PROBLEM_FLAGS.items():
        add(f"--{name.replace('_', '-')}", **declaration)
    add(
        "--constraint",
        action="append",
        default=[],
        metavar='"COST<=NUMBER"',
        help="bound a cost, with <= or >=, in the units of value; repeatable",
    )


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """What is needed for a file that is ambiguous, or that does not stand alone."""
    add = (group := parser.add_argument_group("reading a file")).add_argument
    add(
        "--terminal",
        action="append",
        metavar="ID,...",
        help="states that end the episode although they have rows, as a goal that loops does",
    )
    add("--rewards", metavar="FILE", help="a second CSV file, by state, pair or transition")
    add("--model", metavar="ID", help="which of the models stacked by idoutcome")
    add("--layout", help="of an .npz's P: sas, ass, as's, ss'a (or ssa), flat or pairs")
    add_dialect(group)


def add_dialect(parser: argparse._ActionsContainer) -> None:
    """The options of `smdjax.io.csv.tables.read_table`."""
    add = parser.add_argument
    add("--columns", metavar="A,B,...", help="a name for each column, in place of the header")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add("--separator", metavar="CHAR", help="such as ';' or tab (default: detected)")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or , (default: detected)")


def add_max_steps(add: Callable[..., argparse.Action]) -> None:
    """Declare, with a group's `add_argument`, what a certificate for total reward needs."""
    add(
        "--max-steps",
        type=positive,
        metavar="H",
        help="to certify total reward: every policy ends within H steps on average, from any state",
    )


def add_output(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """How a result is scored and shown. Returns the group."""
    add = (group := parser.add_argument_group("the result")).add_argument
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--exact-time",
        type=_seconds,
        metavar="SECONDS",
        help="the longest wait for exact values of a large problem; 0 skips them, inf waits",
    )
    add(
        "--evaluation-samples",
        type=lambda text: count(text, least=0),
        metavar="N",
        help="with no exact value, the further samples that estimate it; 0 skips that",
    )
    return group


def load_problem(args: argparse.Namespace) -> Problem:
    """The problem that the arguments describe. Its summary goes to standard error."""
    from smdjax.cli.printing import describe
    from smdjax.problems import MDP
    from smdjax.running.sources import find_source

    source = find_source(args.source)
    given = [name for name in _FILE_OPTIONS if getattr(args, name) is not None]
    if given and source.kind != "file":
        raise ValueError(f"--{given[0]} is for files, and {args.source} is not one")
    options = {name: getattr(args, name) for name in ("total", *_PROBLEM_FLAGS, *_FILE_OPTIONS)}
    if args.horizon and (args.average or args.total):
        raise ValueError("--horizon sums a set number of stages, so drop --average or --total")
    discount = 1.0 if args.average else args.discount
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            problem = source.load(discount=discount, constraints=args.constraint or None, **options)
            if args.average and isinstance(problem, MDP) and problem.horizon:
                problem = problem.with_objective(discount=1.0)
        notes = describe(args.source, problem)
    finally:  # A reader warns of its notes too, and each is said once.
        for warning in caught:
            if not any(note in str(warning.message) for note in notes):
                warnings.warn(warning.message, stacklevel=1)
    return problem
