"""A problem from the text that names it, on the command line or in a sweep's config."""

import dataclasses
import functools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from inspect import Parameter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from smdjax import instances
from smdjax._core.messages import InputWarning, nearest
from smdjax.io.actions import compact_if_wasteful
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.transitions import models_in
from smdjax.io.files import read_mdp
from smdjax.io.gym import UNSEEDED, environment_class, from_gymnasium
from smdjax.io.listing import start_by_id
from smdjax.io.npz import is_npz
from smdjax.io.text import FilePath
from smdjax.objectives import FROM_SETTINGS
from smdjax.problems import MDP, Problem
from smdjax.problems.constraints import constrain
from smdjax.running.options import Options, call_script, load_object, parse_settings, script_of

# What any MDP takes, whatever its source: each has a method of `MDP`, such as `with_start`.
COMMON_OPTIONS = ("discount", "start", "mixing_time")
# So does `MDP.with_objective`, unless the source's own function has an option of that name.
_OBJECTIVE_OPTIONS = ("total", "horizon", "minimize")
# Those that each kind of source passes to a maker that takes them. By default, the discount.
_PASSED = {"built-in": COMMON_OPTIONS, "given": COMMON_OPTIONS}
_RELATIONS = {"<=": "at_most", "≤": "at_most", ">=": "at_least", "≥": "at_least"}

Constraint = tuple[str, str, float]  # a cost's name, the keyword of `constrain`, the threshold


@dataclasses.dataclass
class Source:
    """Where a problem comes from.

    Attributes:
        kind: "file", "gym", "built-in", "py", or "given" for a Python caller's own object.
        name: a file's path, or the name of an environment, a built-in or a Python object.
        maker: gets the problem or its function. A script runs anew, in the present precision.
        written: the options that the source's own text ends in.
        file: the file that holds the problem or its code.
    """

    kind: str
    name: str
    maker: Callable[[], object]
    written: dict[str, Any] = dataclasses.field(default_factory=dict)
    file: Path | None = None

    @functools.cached_property
    def options(self) -> Options:
        """The options that the problem's function takes."""
        own = Options.of(self.maker())
        if self.kind == "gym":
            return Options({**Options.of(environment_class(self.name)).named, **own.named})
        return own

    def keys(self, given: Iterable[str] = ()) -> list[str]:
        """The options that `load` takes, which may include all of those `given`."""
        shared = (*COMMON_OPTIONS, *_OBJECTIVE_OPTIONS, "constraints")
        return [*self.options.keys(given), *shared * self._may_be_mdp]

    def load(self, constraints: Sequence[Constraint] = (), /, **options: Any) -> Problem:
        """The problem. An option of None is one that was not given."""
        options = self.written | {key: value for key, value in options.items() if value is not None}
        texts = options.pop("constraints", None) or ()
        texts = [texts] if isinstance(texts, str) else texts
        constraints = [*map(parse_constraint, texts), *constraints]
        if self.kind == "file":
            options.setdefault("costs", [cost for cost, _, _ in constraints] or None)
        common = {k: value for k in COMMON_OPTIONS if (value := options.pop(k, None)) is not None}
        asked = [key for key in _OBJECTIVE_OPTIONS if options.get(key) is not None]
        own = self.options.keys(asked) if asked else []
        objective = Options.of(MDP.with_objective).arguments(
            self.name, {key: options.pop(key) for key in asked if key not in own}
        )
        if "discount" not in common and not {"total", "horizon"} & set(asked):
            self._check_own_objective()
        episodic = objective.get("total") or "horizon" in objective
        with warnings.catch_warnings():
            if episodic:  # The source's own objective is about to be replaced.
                warnings.filterwarnings("ignore", ".*--total. is probably meant")
            if self.kind == "gym":  # Text must name the same problem every time.
                warnings.filterwarnings("error", f".*{UNSEEDED}")
            try:
                problem, passed = self._build(options, common, episodic=episodic)
            except InputWarning as warning:
                raise ValueError(str(warning)) from None
        if not isinstance(problem, MDP):
            if constraints or objective or set(common) - set(passed):
                raise ValueError(
                    f"{self.name} is a game, so it has no discount or other objective, start or "
                    "constraint"
                )
            return problem
        for key in asked:
            if key in own and not isinstance(options[key], str) and options[key]:
                self._warn_if_ignored(problem, key)
        discount = common.pop("discount", None)
        if not episodic and self.kind == "given" and "discount" in passed:
            discount = None
        if not episodic and discount is not None and type(problem.objective) not in FROM_SETTINGS:
            problem, discount = problem.with_discount(discount), None
        if not episodic and discount is not None:
            # A discount replaces a total that was not asked for, and leaves a horizon.
            total = problem.total and "total" in options
            objective |= {"total": total, "horizon": problem.horizon}
        problem = problem.with_objective(discount=discount, **objective)
        if self.kind == "given":  # Its options mean what they do in Python.
            common = {key: value for key, value in common.items() if key not in passed}
        elif "start" in common:
            common["start"] = start_by_id(common["start"], problem.labels, problem.states)
        for key, value in common.items():
            problem = getattr(problem, f"with_{key}")(value)
        for cost, relation, threshold in constraints:
            problem = constrain(problem, _cost_name(problem, cost), **{relation: threshold})
        return compact_if_wasteful(problem)

    @functools.cached_property
    def _may_be_mdp(self) -> bool:
        if self.kind == "built-in":
            return "discount" in self.options.named
        return callable(found := self.maker()) or isinstance(found, MDP)

    def _check_own_objective(self) -> None:
        """Refuse to guess a discount. Only a built-in of average reward goes without one."""
        ours = self.kind in ("gym", "built-in") and self._may_be_mdp
        if ours and self.options.named["discount"].default != 1:
            raise ValueError(
                f"{self.name} needs a discount: give --discount G or --average (discount=1), "
                "or else --total or --horizon T"
            )

    def _warn_if_ignored(self, mdp: MDP, key: str) -> None:
        if not getattr(mdp, key):
            warnings.warn(
                f"{key} went to {self.name} as an option of its own, and the MDP that it gave has "
                f"{key}={getattr(mdp, key)}",
                stacklevel=1,
            )

    def _build(
        self, options: dict[str, Any], common: dict[str, Any], *, episodic: bool
    ) -> tuple[Problem, list[str]]:
        """The problem, and those of the `common` options that its function took."""
        found = self.maker()
        # Gymnasium has options beyond the environment's, and refuses the rest by itself.
        takes = Options(self.options.named, True) if self.kind == "gym" else Options.of(found)
        passed = [
            k for k in _PASSED.get(self.kind, ["discount"]) if k in common and k in takes.named
        ]
        arguments = takes.arguments(self.name, options | {key: common[key] for key in passed})
        if episodic and getattr(takes.named.get("discount"), "default", 1) is Parameter.empty:
            arguments.setdefault("discount", 1.0)
        if callable(found):
            build = functools.partial(found, **arguments)
            try:
                found = call_script(self.name, build) if self.kind == "py" else build()
            except TypeError as error:
                raise ValueError(f"{self.name} cannot be built with {options}: {error}") from error
        if not isinstance(found, Problem):
            raise ValueError(
                f"{self.name} gives a {type(found).__name__}; name an MDP, such as one that "
                "smdjax.from_python_simulator makes, a game, or a function that returns one"
            )
        return jax.tree.map(_in_present_precision, found) if self.kind == "given" else found, passed


def find_source(source: FilePath, base: Path = Path()) -> Source:
    """The source that some text names, with paths that start at `base`.

    It is a file, ``gym:NAME``, a built-in or ``py:FILE.py:NAME``. All but a file can end in
    options, as in ``garnet:states=256,actions=4`` or ``gym:Taxi-v4:is_rainy=true``.
    """
    text = os.fspath(source)
    path = base / os.path.expanduser(text)
    match = re.fullmatch(r"(.*?)(?:[:,]\s*(\w[\w-]*\s*=.*))?", text, re.DOTALL)
    assert match is not None
    (prefix, colon, rest), written = match[1].partition(":"), match[2] or ""
    if isinstance(source, str) and not os.path.isfile(path):
        if colon and prefix == "gym":
            make = functools.partial(from_gymnasium, rest)
            return Source("gym", rest, lambda: make, parse_settings(written))
        if colon and prefix == "py":
            address = str(base / rest) if script_of(rest) else rest
            load = functools.partial(load_object, address)
            return Source("py", address, load, parse_settings(written), script_of(address))
        if prefix in instances.BUILT_INS:
            build = instances.BUILT_INS[prefix]
            return Source("built-in", prefix, lambda: build, parse_settings(rest or written))
        if colon and prefix.endswith(".py"):
            raise ValueError(f"a problem in a Python file is written py:{text}")
        if re.fullmatch(r"[\w-]{2,}", prefix) and not os.path.exists(path):
            raise ValueError(
                f"{text!r} is neither a file nor a built-in{_guess(prefix)} A source is a CSV or "
                f".npz file, gym:NAME, py:FILE.py:NAME, or one of {', '.join(instances.BUILT_INS)}"
            )
    return Source("file", str(path), lambda: functools.partial(read_mdp, path), file=path)


def load_source(source: FilePath, **options: Any) -> Problem:
    """The problem of a source, given its own options and those that any MDP takes.

    A `start` is a state's id in the source, ``{id: probability}``, or a distribution.
    Constraints are texts such as ``"fuel<=5"``. A random source takes a `seed`.
    """
    return find_source(source).load(**options)


def list_models(path: FilePath, **dialect: Any) -> list[str]:
    """The ids that ``model=`` can take: those of the ``idoutcome`` column, or none."""
    return [] if is_npz(path) else models_in(path, **dialect)


def parse_constraint(text: str) -> Constraint:
    """``fuel<=5`` as its parts."""
    match = re.fullmatch(r"\s*(.+?)\s*(<=|>=|≤|≥)\s*(\S+)\s*", str(text))
    try:
        if match and math.isfinite(float(match[3])) and not re.search("[<>]=|[≤≥]", match[1]):
            return match[1], _RELATIONS[match[2]], float(match[3])
    except ValueError:
        pass
    raise ValueError(
        f'cannot read the constraint {text!r}; write one, in quotes, as "fuel<=5" or "service>=0.9"'
    )


def _guess(word: str) -> str:
    meant = {name: name for name in (*instances.BUILT_INS, "gym", "py")}
    try:
        from gymnasium import registry
    except ModuleNotFoundError:
        registry = {}
    tabular = (spec for spec in registry.values() if "toy_text" in str(spec.entry_point))
    meant |= {spec.name: f"gym:{spec.id}" for spec in tabular}
    stem = re.sub(r"(?i)-v\d+$", "", word)
    guess = meant.get(nearest(stem, meant) or "", f"gym:{word}" if stem != word else None)
    return f"; did you mean {guess!r}?" if guess else "."


def _in_present_precision(leaf: ArrayLike) -> ArrayLike:
    return jnp.asarray(leaf, float) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf


def _cost_name(mdp: MDP, name: str) -> str:
    """The MDP's own spelling of a cost, or `name` for `constrain` to refuse."""
    known = [mdp.labels.cost(k) for k in range(len(mdp.cost_range))]
    return name if name in known else next((k for k in known if plain(k) == plain(name)), name)
