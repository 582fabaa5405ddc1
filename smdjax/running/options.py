"""From a user's text to a call: the object that ``py:FILE.py:NAME`` names, and its options."""

import ast
import dataclasses
import importlib
import importlib.util
import inspect
import math
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from smdjax._core.checks import whole_number
from smdjax._core.messages import hint
from smdjax.io.sizes import MAX_TEXT_BYTES
from smdjax.io.text import check_file

_LITERALS = {"true": True, "false": False, "none": None, "inf": math.inf}
FALSE_WORDS = ("false", "no", "off", "n", "f", "0")
_TRUE_WORDS = ("true", "yes", "on", "y", "t", "1")
_BOOLEANS = (bool, bool | None, "bool", "bool | None")

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of a source or a method. One with ``**options`` `takes_any` other name too."""

    named: Mapping[str, inspect.Parameter]
    takes_any: bool = False

    @classmethod
    def of(cls, build: object) -> "Options":
        """A function's options, or none for anything else. One that takes a key has ``seed``."""
        every = inspect.signature(build).parameters.values() if callable(build) else ()
        named = {
            "seed" if p.name == "key" else p.name: p
            for p in every
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        return cls(named, any(p.kind is p.VAR_KEYWORD for p in every))

    def keys(self, given: Iterable[str]) -> list[str]:
        """The names that it takes, which may include all of those `given`."""
        return [*self.named, *(given if self.takes_any else ())]

    def arguments(self, owner: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """The keyword arguments that the `given` options stand for. Any other name is refused."""
        for name in given:
            if name not in self.named and not self.takes_any:
                raise ValueError(f"{owner} has no option {name!r}; {hint(name, self.named)}")
        found = {name: _typed(name, value, self.named.get(name)) for name, value in given.items()}
        if "seed" in self.named and self.named["seed"].name == "key":
            found["key"] = seed_key(found.pop("seed", 0))
        return found


def _typed(name: str, value: object, parameter: inspect.Parameter | None) -> object:
    """Convert or refuse a word given for a boolean, since Python counts any text as true."""
    if not isinstance(value, str):
        return value
    default = getattr(parameter, "default", None)
    annotation = getattr(parameter, "annotation", inspect.Parameter.empty)
    untyped, word = annotation is inspect.Parameter.empty, value.lower()
    if annotation in _BOOLEANS or (untyped and isinstance(default, bool)):
        if word not in FALSE_WORDS + _TRUE_WORDS:
            raise ValueError(f"{name} must be true or false, not {value!r}")
        return word in _TRUE_WORDS
    if untyped and not isinstance(default, str) and word in ("false", "no", "off"):
        warnings.warn(
            f"{name} gets the text {value!r}, which Python counts as true; if it is a boolean, "
            "write false without quotes, or give the parameter the type bool",
            stacklevel=1,
        )
    return value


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


def _literal(text: str) -> object:
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def seed_key(seed: object) -> jax.Array:
    """``jax.random.key(seed)``, for a seed that a user typed."""
    if (number := whole_number("seed", seed, least=0)) > np.iinfo(np.int64).max:
        raise ValueError(f"seed must be below 2**63, not {seed}")
    return jax.random.key(number)


def script_of(address: str) -> Path | None:
    """The file of ``FILE.py:NAME``, or None for ``module:NAME``."""
    place = address.rpartition(":")[0]
    return Path(place) if place.lower().endswith(".py") else None


def load_object(address: str) -> Any:
    """Run ``FILE.py:NAME``'s file, or import ``module:NAME``'s module, and return NAME."""
    place, _, name = address.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(f"cannot read py:{address}; write py:FILE.py:NAME or py:MODULE:NAME")
    is_file = script_of(address) is not None
    if is_file:
        check_file(place, MAX_TEXT_BYTES)
    # As Python itself does, so that the code can import its neighbours.
    folder = str(Path(place).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    module = call_script(
        address, lambda: _run(place) if is_file else importlib.import_module(place)
    )
    if not hasattr(module, name):
        public = [known for known in dir(module) if not known.startswith("_")]
        raise ValueError(f"{place} has no {name!r}; {hint(name, public)}")
    return getattr(module, name)


def call_script(address: str, call: Callable[[], T]) -> T:
    """Run a user's code, and report its failure as bad input, with their own line."""
    try:
        return call()
    except Exception as error:
        place = address.rpartition(":")[0]
        stem = Path(place).stem if script_of(address) else place.rpartition(".")[2]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if Path(frame.filename).stem == stem]
        raise ValueError(
            f"{place}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
        ) from error


def _run(path: str) -> ModuleType:
    # A name of its own, so that a file called random.py does not replace that module.
    name = f"_smdjax_source_{Path(path).stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Python's cached bytecode would miss an edit that keeps the size, within the same second.
    exec(compile(Path(path).read_bytes(), str(spec.origin), "exec"), vars(module))
    return module
