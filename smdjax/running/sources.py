"""A problem from the text that names it, on the command line or in a sweep's config."""

import dataclasses
import functools
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from smdjax import instances
from smdjax._spelling import nearest
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.transitions import models_in
from smdjax.io.files import read_mdp
from smdjax.io.gym import environment_class, from_gymnasium
from smdjax.io.listing import start_by_id
from smdjax.io.npz import is_npz
from smdjax.io.text import FilePath
from smdjax.problems import MDP, Problem
from smdjax.problems.constraints import constrain
from smdjax.running.options import Options, parse_settings
from smdjax.running.scripts import call_script, load_object, script_of

# What any MDP takes, whatever its source: each has a method of `MDP`, such as `with_start`.
SETTINGS = ("discount", "start", "mixing_time")
_RELATIONS = {"<=": "at_most", "≤": "at_most", ">=": "at_least", "≥": "at_least"}

Constraint = tuple[str, str, float]  # a cost's name, the keyword of `constrain`, the threshold


@dataclasses.dataclass
class Source:
    """Where a problem comes from. Each kind says what its `maker` is.

    Attributes:
        name: a file's path, or the name of an environment, a built-in or a Python object.
        written: the options that the source's own text ends in.
        base: the folder that paths start from.
        withheld: the `SETTINGS` that are applied to the built MDP, even if the maker takes them.
    """

    name: str
    written: dict[str, Any] = dataclasses.field(default_factory=dict)
    base: Path = Path()

    withheld: ClassVar[tuple[str, ...]] = ("start", "mixing_time")

    @property
    def maker(self) -> Any:
        """The function that builds the problem, or the problem itself."""
        raise NotImplementedError

    @functools.cached_property
    def options(self) -> Options:
        """The maker's options."""
        return Options.of(self.maker)

    @property
    def is_mdp(self) -> bool:
        """Whether the problem may be an MDP, as far as can be told without building it."""
        return callable(self.maker) or isinstance(self.maker, MDP)

    def keys(self, given: Any = ()) -> list[str]:
        """The options that `load` takes, which may include all of those `given`."""
        return [*self.options.keys(given), *(*SETTINGS, "constraints") * self.is_mdp]

    def files(self, options: Mapping[str, Any]) -> list[Path]:
        """The files that the problem is made from."""
        return []

    def load(self, constraints: Sequence[Constraint] = (), /, **options: Any) -> Problem:
        """The problem. An option of None is one that was not given."""
        options = self.written | {key: value for key, value in options.items() if value is not None}
        texts = options.pop("constraints", ())
        texts = [texts] if isinstance(texts, str) else texts
        constraints = [*map(parse_constraint, texts), *constraints]
        settings = {key: value for key in SETTINGS if (value := options.pop(key, None)) is not None}
        taken = [key for key in settings if key in self.options.named and key not in self.withheld]
        options |= {key: settings[key] for key in taken}
        problem = self._build(options, [cost for cost, _, _ in constraints])
        if not isinstance(problem, Problem):
            raise ValueError(
                f"{self.name} gives a {type(problem).__name__}; name an MDP, such as one that "
                "smdjax.from_python_simulator makes, a game, or a function that returns one"
            )
        if not isinstance(problem, MDP):
            if constraints or len(settings) > len(taken):
                raise ValueError(
                    f"{self.name} is a game, so it has no {', '.join(SETTINGS)} or constraint"
                )
            return problem
        for key, value in self._remaining(problem, settings, taken).items():
            problem = getattr(problem, f"with_{key}")(value)
        for cost, relation, threshold in constraints:
            problem = constrain(problem, _cost_name(problem, cost), **{relation: threshold})
        return problem

    def _build(self, options: dict[str, Any], costs: list[str]) -> Any:
        if not callable(self.maker):
            if options:
                raise ValueError(
                    f"{self.name} is not a function, so it takes no {', '.join(options)}"
                )
            return self.maker
        return self._call(self.options.arguments(self.name, options))

    def _call(self, arguments: dict[str, Any]) -> Any:
        return self.maker(**arguments)

    def _remaining(self, mdp: MDP, settings: dict[str, Any], taken: list[str]) -> dict[str, Any]:
        """The settings to apply to the built MDP."""
        if "start" not in settings:
            return settings
        return settings | {"start": start_by_id(settings["start"], mdp.labels, mdp.states)}

    def _needs_discount(self, arguments: Mapping[str, Any]) -> None:
        if self.is_mdp and "discount" not in arguments:
            raise ValueError(
                f"{self.name} needs a discount: give --discount G or --average (discount=1)"
            )


class File(Source):
    """A transition list or an archive."""

    @property
    def maker(self) -> Any:
        return functools.partial(read_mdp, self.name)

    def files(self, options: Mapping[str, Any]) -> list[Path]:
        rewards = [self.base / str(options["rewards"])] if "rewards" in options else []
        return [Path(self.name), *rewards]

    def _build(self, options: dict[str, Any], costs: list[str]) -> Any:
        if "rewards" in options:
            options["rewards"] = self.files(options)[1]
        return super()._build({"costs": costs or None} | options, costs)


class Gym(Source):
    """A Gymnasium environment."""

    @property
    def maker(self) -> Any:
        return functools.partial(from_gymnasium, self.name)

    @functools.cached_property
    def options(self) -> Options:
        own = Options.of(environment_class(self.name))
        return Options({**own.named, **Options.of(self.maker).named}, own.takes_any)

    def _build(self, options: dict[str, Any], costs: list[str]) -> Any:
        self._needs_discount(options)
        return self.maker(
            **options
        )  # It converts them, and Gymnasium refuses what it does not know.


class BuiltIn(Source):
    """One of `smdjax.instances`."""

    withheld = ()

    @property
    def maker(self) -> Any:
        return instances.BUILT_INS[self.name]

    @property
    def is_mdp(self) -> bool:
        return "discount" in self.options.named

    def _call(self, arguments: dict[str, Any]) -> Any:
        self._needs_discount(arguments)
        try:
            return self.maker(**arguments)
        except TypeError as error:
            given = {name: value for name, value in arguments.items() if name != "key"}
            raise ValueError(f"{self.name} cannot be built with {given}: {error}") from None


class Script(Source):
    """An object in a user's file or module."""

    @functools.cached_property
    def maker(self) -> Any:
        return load_object(self.name)

    def files(self, options: Mapping[str, Any]) -> list[Path]:
        return [script] if (script := script_of(self.name)) else []

    def _call(self, arguments: dict[str, Any]) -> Any:
        return call_script(self.name, lambda: self.maker(**arguments))


@dataclasses.dataclass
class Given(Source):
    """An object that a Python caller passed. Its settings mean what they do in Python."""

    found: Any = None

    withheld = ()

    @property
    def maker(self) -> Any:
        return self.found

    def _build(self, options: dict[str, Any], costs: list[str]) -> Any:
        built = super()._build(options, costs)
        return jax.tree.map(_in_present_precision, built) if isinstance(built, Problem) else built

    def _remaining(self, mdp: MDP, settings: dict[str, Any], taken: list[str]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key not in taken}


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
            return Gym(rest, parse_settings(written))
        if colon and prefix == "py":
            return Script(str(base / rest) if script_of(rest) else rest, parse_settings(written))
        if prefix in instances.BUILT_INS:
            return BuiltIn(prefix, parse_settings(rest or written))
        if re.fullmatch(r"[\w-]{2,}", prefix) and not os.path.exists(path):
            raise ValueError(
                f"{text!r} is neither a file nor a built-in{_guess(prefix)} A source is a CSV or "
                f".npz file, gym:NAME, py:FILE.py:NAME, or one of {', '.join(instances.BUILT_INS)}"
            )
    return File(str(path), base=base)


def load_source(source: FilePath, **options: Any) -> Problem:
    """The problem of a source, given its own options, `SETTINGS` and ``constraints=``.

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


def _in_present_precision(leaf: Any) -> Any:
    return jnp.asarray(leaf, float) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf


def _cost_name(mdp: MDP, name: str) -> str:
    """The MDP's own spelling of a cost, or `name` for `constrain` to refuse."""
    known = [mdp.labels.cost(k) for k in range(len(mdp.cost_range))]
    return name if name in known else next((k for k in known if plain(k) == plain(name)), name)
