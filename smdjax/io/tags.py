"""How a file names a `Record` class, and how that name leads back to the class.

One of smdjax's own classes is named by its tag, so its module is free to change. A user's class is
named by its module and its name, and must already be defined: a file never chooses what is run.
"""

import importlib
from collections.abc import Iterator

from smdjax._core.record import Record, tag_of
from smdjax.methods import METHODS, factory

# Formats 1 and 2 name every class by its module and its name. That name is the tag, but for these.
_OLD_NAMES = {
    "smdjax.baselines._batch:Batch": "Moments",
    "smdjax.baselines._extragradient:Point": "ExtragradientPoint",
    "smdjax.baselines._factored:Run": "FactoredState",
    "smdjax.baselines._games:Law": "Distribution",
    "smdjax.baselines.games.extragradient:Point": "ExtragradientPoint",
    "smdjax.baselines.online_reduction:Run": "OnlineState",
    "smdjax.solvers.empirical.audit:Audit": "Candidate",
    "smdjax.solvers.smd:Run": "SMDState",
    "smdjax.solvers.wrappers:Audited": "Checked",
}


def name_of(kind: type[Record]) -> str | list[str]:
    """What a file calls a class."""
    return tag_of(kind) if _is_own(kind.__module__) else [kind.__module__, kind.__qualname__]


def class_named(name: str | list[str]) -> type[Record]:
    """The class that a file of any format names."""
    if isinstance(name, str):
        return _tagged(name)
    module, qualified = name
    if _is_own(module):
        return _tagged(_OLD_NAMES.get(f"{module}:{qualified}", qualified))
    for kind in records():
        if [kind.__module__, kind.__qualname__] == name:
            return kind
    raise KeyError(qualified)


def records(base: type[Record] = Record) -> Iterator[type[Record]]:
    """Every subclass that is defined so far, the latest first."""
    for kind in reversed(base.__subclasses__()):
        yield kind
        yield from records(kind)


def _is_own(module: str) -> bool:
    return module.startswith("smdjax.")


def _tagged(tag: str) -> type[Record]:
    for _ in range(2):
        for kind in records():
            if _is_own(kind.__module__) and tag_of(kind) == tag:
                return kind
        _import_solvers()
    raise KeyError(tag)


def _import_solvers() -> None:
    """Define every class that the state of one of smdjax's solvers can hold."""
    for method in METHODS:
        factory(method)
    for name in ("solve", "best_of", "until_certified"):
        getattr(importlib.import_module("smdjax"), name)
    importlib.import_module("smdjax.estimators")
