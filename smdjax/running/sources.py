"""A problem from the text that names it, on the command line or in a sweep's config."""

import ast
import inspect
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from smdjax import instances
from smdjax._checks import whole_number
from smdjax._spelling import nearest
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.transitions import models_in
from smdjax.io.files import read_mdp
from smdjax.io.gym import from_gymnasium
from smdjax.io.listing import start_by_id
from smdjax.io.npz import is_npz
from smdjax.io.text import FilePath
from smdjax.problems import MDP, Game, Problem
from smdjax.problems.constraints import constrain
from smdjax.running.scripts import call_script, load_object

_RELATIONS = {"<=": "at_most", "≤": "at_most", ">=": "at_least", "≥": "at_least"}


def load_source(
    source: FilePath,
    *,
    discount: Any = None,
    start: Any = None,
    mixing_time: Any = None,
    constraints: Sequence[str] | str | None = (),
    **options: Any,
) -> Problem:
    """Load a problem.

    Args:
        source: a file; ``gym:NAME``; a built-in; or ``py:FILE.py:NAME``. All but a file can end
            in parameters, as in ``garnet:states=256,actions=4`` or ``gym:Taxi-v4:is_rainy=true``.
        discount: 1 for average reward. None for a game, or where the source has its own.
        start: a state's id in the source, ``{id: probability}``, or a law.
        constraints: such as ``["fuel<=5"]``.
        options: those of `read_mdp`, or more parameters. A random built-in takes a `seed`.
    """
    kind, name, parameters = parse_source(source)
    options = parameters | {key: value for key, value in options.items() if value is not None}
    own = {key: options.pop(key, None) for key in ("discount", "start", "mixing_time")}
    discount = own["discount"] if discount is None else discount
    start = own["start"] if start is None else start
    mixing_time = own["mixing_time"] if mixing_time is None else mixing_time
    texts = [constraints] if isinstance(constraints, str) else constraints or ()
    limits = [parse_constraint(text) for text in texts]

    problem: Problem
    if kind == "file":
        _check_options(name, read_mdp, options, "path")
        options.setdefault("costs", [cost for cost, _, _ in limits] or None)
        problem = read_mdp(name, discount=discount, **options)
    elif kind == "gym":
        problem = from_gymnasium(name, discount=_needed(name, discount), **options)
    elif kind == "py":
        problem = _from_script(name, discount, options)
    else:
        dialled = "mixing_time" in inspect.signature(instances.BUILT_INS[name]).parameters
        if dialled and mixing_time is not None:
            options["mixing_time"] = mixing_time
        problem = _built_in(name, discount, options)

    if isinstance(problem, Game):
        if limits or any(value is not None for value in (discount, start, mixing_time)):
            raise ValueError(f"{name} is a game, so it has no discount, start or constraint")
        return problem
    if start is not None:
        problem = problem.with_start(start_by_id(start, problem.labels, problem.states))
    if mixing_time is not None:
        problem = problem.with_mixing_time(mixing_time)
    for cost, relation, limit in limits:
        problem = constrain(problem, _cost_name(problem, cost), **{relation: limit})
    return problem


def list_models(path: FilePath, **dialect: Any) -> list[str]:
    """The ids that ``model=`` can take: those of the ``idoutcome`` column, or none."""
    return [] if is_npz(path) else models_in(path, **dialect)


def parse_source(source: FilePath) -> tuple[str, str, dict[str, Any]]:
    """The kind ("file", "gym", "py" or "built-in"), the name, and the parameters written in it."""
    text = os.fspath(source)
    match = re.fullmatch(r"(.*?)(?:[:,]\s*(\w[\w-]*\s*=.*))?", text, re.DOTALL)
    assert match is not None
    name, parameters = match[1], match[2] or ""
    prefix, colon, rest = name.partition(":")
    if not isinstance(source, str) or os.path.isfile(text):
        return "file", text, {}
    if colon and prefix in ("gym", "py"):
        return prefix, rest, parse_settings(parameters)
    if prefix in instances.BUILT_INS:
        return "built-in", prefix, parse_settings(rest or parameters)
    if re.fullmatch(r"[\w-]{2,}", prefix) and not os.path.exists(text):
        known = list(instances.BUILT_INS)
        guess = (
            f"gym:{prefix}" if re.search(r"-v\d+$", prefix) else nearest(prefix, [*known, "gym"])
        )
        raise ValueError(
            f"{text!r} is neither a file nor a built-in; did you mean {guess!r}? A source is a CSV "
            f"or .npz file, gym:NAME, py:FILE.py:NAME, or one of {', '.join(known)}"
        )
    return "file", text, {}


def parse_settings(text: str) -> dict[str, Any]:
    """``a=1,b=(2,3),c=word`` as a dict."""
    settings: dict[str, Any] = {}
    for part in re.split(r",(?=\s*\w[\w-]*\s*=)", text.strip(", ")) if text else ():
        name, equals, value = (piece.strip() for piece in part.partition("="))
        name = name.replace("-", "_")
        if not (equals and value and name.isidentifier()):
            raise ValueError(f"cannot read {part!r}; write NAME=VALUE, with commas between several")
        if name in settings:
            raise ValueError(f"{name} is given twice in {text!r}")
        settings[name] = _literal(value)
    return settings


def parse_constraint(text: str) -> tuple[str, str, float]:
    """``fuel<=5`` as the cost's name, the keyword of `constrain`, and the limit."""
    match = re.fullmatch(r"\s*(.+?)\s*(<=|>=|≤|≥)\s*(\S+)\s*", str(text))
    try:
        if match and math.isfinite(float(match[3])) and not re.search("[<>]=|[≤≥]", match[1]):
            return match[1], _RELATIONS[match[2]], float(match[3])
    except ValueError:
        pass
    raise ValueError(
        f'cannot read the constraint {text!r}; write one limit, in quotes, as "fuel<=5" or '
        '"service>=0.9"'
    )


def _literal(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "inf": math.inf}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _needed(name: str, discount: Any) -> Any:
    if discount is None:
        raise ValueError(f"{name} needs a discount: give --discount G or --average (discount=1)")
    return discount


def option_names(build: Any) -> list[str]:
    """A function's options, or none for anything else. One that takes a key has ``seed``."""
    parameters = inspect.signature(build).parameters.values() if callable(build) else ()
    named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return ["seed" if name == "key" else name for name in named]


def _check_options(
    name: str, build: Callable[..., Any], options: dict[str, Any], *hidden: str
) -> None:
    parameters = inspect.signature(build).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = [option for option in option_names(build) if option not in hidden]
    for option in options:
        if option not in known:
            hint = f"did you mean {nearest(option, known)!r}? " if known else ""
            raise ValueError(
                f"{name} has no option {option!r}; {hint}It takes {', '.join(known) or 'none'}"
            )


def _arguments(name: str, build: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options, checked, with a `seed` turned into the `key` that a random problem takes."""
    _check_options(name, build, options)
    if "key" not in inspect.signature(build).parameters:
        return options
    rest = {option: value for option, value in options.items() if option != "seed"}
    return {"key": seed_key(options.get("seed", 0)), **rest}


def seed_key(seed: Any) -> jax.Array:
    """``jax.random.key(seed)``, for a seed that a user typed."""
    if whole_number("seed", seed, least=0) > np.iinfo(np.int64).max:
        raise ValueError(f"seed must be below 2**63, not {seed}")
    return jax.random.key(int(seed))


def _built_in(name: str, discount: Any, options: dict[str, Any]) -> Problem:
    build = instances.BUILT_INS[name]
    arguments = _arguments(name, build, options)
    if "discount" in inspect.signature(build).parameters:
        arguments["discount"] = _needed(name, discount)
    try:
        problem = build(**arguments)
    except TypeError as error:
        raise ValueError(f"{name} cannot be built with {options}: {error}") from None
    return _discounted(problem, discount)


def _from_script(name: str, discount: Any, options: dict[str, Any]) -> Problem:
    found = load_object(name)
    if callable(found):
        arguments = _arguments(name, found, options)
        if discount is not None and "discount" in inspect.signature(found).parameters:
            arguments["discount"] = discount
        found = call_script(name, lambda: found(**arguments))
    elif options:
        raise ValueError(f"{name} is not a function, so it takes no {', '.join(options)}")
    if not isinstance(found, MDP | Game):
        raise ValueError(
            f"{name} gives a {type(found).__name__}; name an MDP, such as one that "
            "smdjax.from_python_simulator makes, or a function that returns one"
        )
    return _discounted(found, discount)


def _discounted(problem: Problem, discount: Any) -> Problem:
    return (
        problem.with_discount(discount)
        if isinstance(problem, MDP) and discount is not None
        else problem
    )


def _cost_name(mdp: MDP, name: str) -> str:
    """The MDP's own spelling of a cost, or `name` for `constrain` to refuse."""
    known = [mdp.labels.cost(k) for k in range(len(mdp.cost_range))]
    return name if name in known else next((k for k in known if plain(k) == plain(name)), name)
