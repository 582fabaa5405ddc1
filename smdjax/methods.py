"""Every solver by name. Nothing here imports JAX until a solver is built."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from smdjax._spelling import nearest

if TYPE_CHECKING:
    from smdjax.loop.solver import Solver

# The method `a-b` is the function `a_b` in the module `a_b` of its package.
_PACKAGES = {
    "smd": "solvers",
    "smd-sync": "solvers",
    "guided": "solvers",
    "exact": "solvers",
    "plugin": "baselines.value_based",
    "pi-learning": "baselines.primal_dual",
    "wang-lp": "baselines.primal_dual",
    "online-reduction": "baselines.primal_dual",
    "empirical-qvi": "baselines.value_based",
    "vr-vi": "baselines.value_based",
    "vr-qvi": "baselines.value_based",
    "vr-q-learning": "baselines.value_based",
    "q-learning": "baselines.value_based",
    "smoothing": "baselines.games",
    "mirror-prox": "baselines.games",
    "dual-extrapolation": "baselines.games",
    "area-convex": "baselines.games",
    "coordinate": "baselines.games",
}
METHODS = tuple(_PACKAGES)


def factory(name: str) -> Callable[..., Solver]:
    """The function that builds the solver called `name`."""
    if name not in _PACKAGES:
        raise ValueError(
            f"unknown method {name!r}; did you mean {nearest(str(name), METHODS)!r}? "
            f"The methods are {', '.join(METHODS)}"
        )
    stem = name.replace("-", "_")
    return getattr(importlib.import_module(f"smdjax.{_PACKAGES[name]}.{stem}"), stem)


def method(name: str, **options: Any) -> Solver:
    """Build a solver by its name, such as ``method("q-learning")``, with its own options."""
    build = factory(name)
    known = list(inspect.signature(build).parameters)
    for option in options:
        if option not in known:
            hint = f"did you mean {nearest(option, known)!r}?" if known else "it takes none"
            raise ValueError(f"{name} has no option {option!r}; {hint}")
    return build(**options)
