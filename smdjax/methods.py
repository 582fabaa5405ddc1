"""Every solver by name. Nothing here imports JAX until a solver is built."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from smdjax._core.messages import hint

if TYPE_CHECKING:
    from smdjax.loop.solver import Solver

# The method `a-b` is the function `a_b` in the module `a_b` of its package.
_PACKAGES = {
    "smd": "solvers",
    "smd-sync": "solvers",
    "mdvi": "solvers",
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
        raise ValueError(f"unknown method {name!r}; {hint(name, METHODS)}")
    stem = name.replace("-", "_")
    return getattr(importlib.import_module(f"smdjax.{_PACKAGES[name]}.{stem}"), stem)


def method(name: str, **options: Any) -> Solver:
    """Build a solver by the name that the command line and configs give it.

    Args:
        name: such as ``"smd-sync"`` or ``"q-learning"``; `smdjax.methods.METHODS` has them all.
        **options: the keyword arguments of that method's own function.

    Returns:
        The solver, to pass to `smdjax.solve`.

    Raises:
        ValueError: for an unknown name or option, with the nearest one that is known.

    Example:
        >>> import smdjax
        >>> smdjax.method("q-learning", scale=0.5).name
        'q-learning'
    """
    build = factory(name)
    known = inspect.signature(build).parameters
    for option in options:
        if option not in known:
            raise ValueError(f"{name} has no option {option!r}; {hint(option, known)}")
    return build(**options)
