"""Options that a user typed: reading them, and fitting them to the function that takes them."""

import ast
import dataclasses
import inspect
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smdjax._core.checks import whole_number
from smdjax._core.messages import hint

_LITERALS = {"true": True, "false": False, "none": None, "inf": math.inf}
FALSE_WORDS = ("false", "no", "off", "n", "f", "0")
_TRUE_WORDS = ("true", "yes", "on", "y", "t", "1")
_BOOLEANS = (bool, bool | None, "bool", "bool | None")


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of a source or a method. One with ``**options`` `takes_any` other name too."""

    named: Mapping[str, inspect.Parameter]
    takes_any: bool = False

    @classmethod
    def of(cls, build: Any) -> "Options":
        """A function's options, or none for anything else. One that takes a key has ``seed``."""
        every = inspect.signature(build).parameters.values() if callable(build) else ()
        named = {
            "seed" if p.name == "key" else p.name: p
            for p in every
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        return cls(named, any(p.kind is p.VAR_KEYWORD for p in every))

    def keys(self, given: Any) -> list[str]:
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


def _typed(name: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """Any text is true to Python, so a word for a boolean is converted or refused."""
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


def _literal(text: str) -> Any:
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def seed_key(seed: Any) -> jax.Array:
    """``jax.random.key(seed)``, for a seed that a user typed."""
    if whole_number("seed", seed, least=0) > np.iinfo(np.int64).max:
        raise ValueError(f"seed must be below 2**63, not {seed}")
    return jax.random.key(int(seed))
