"""Every solver by name. Nothing here imports JAX until a solver is built."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from smdjax._core.messages import hint

if TYPE_CHECKING:
    from smdjax.loop.solver import Solver

__all__ = ["METHODS", "factory", "method"]


class Entry(NamedTuple):
    """Where a method is, and what a report, which has only its name, may say of its rate.

    Attributes:
        module: the method ``a-b`` is the function ``a_b`` in this module.
        epsilon_power: the power of 1 / epsilon in its bound on the samples, if it has a bound.
        beside_smd: whether its slopes are shown beside those of the paper's theorems. A method
            with no theorem of its own may stand there too.
    """

    module: str
    epsilon_power: int | None = None
    beside_smd: bool = False


_REGISTRY = {
    "smd": Entry("solvers.smd", 2, beside_smd=True),
    "smd-sync": Entry("solvers.smd_sync", 2, beside_smd=True),
    "mdvi": Entry("solvers.mdvi"),
    "guided": Entry("solvers.guided", 2, beside_smd=True),
    "exact": Entry("solvers.exact"),
    "plugin": Entry("baselines.plugin", 2),
    "pi-learning": Entry("baselines.wang", 2),
    "wang-lp": Entry("baselines.wang", 2),
    "online-reduction": Entry("baselines.online_reduction", 2),
    "empirical-qvi": Entry("baselines.plugin", 2),
    "vr-vi": Entry("baselines.monotone", 2),
    "vr-qvi": Entry("baselines.monotone", 2),
    "vr-q-learning": Entry("baselines.q_learning", 2),
    "q-learning": Entry("baselines.q_learning", 2),
    "smoothing": Entry("baselines.smoothing", 1),
    "mirror-prox": Entry("baselines.extragradient", 1),
    "dual-extrapolation": Entry("baselines.extragradient", 1),
    "area-convex": Entry("baselines.extragradient", 1),
    "coordinate": Entry("baselines.coordinate"),
}
METHODS = tuple(_REGISTRY)
# The general methods, which an error may suggest in place of one that does not apply.
_SUGGESTED = ("guided", "plugin", "smd", "exact")


def factory(name: str) -> Callable[..., Solver]:
    """The function that builds the solver called `name`."""
    if name not in _REGISTRY:
        raise ValueError(f"unknown method {name!r}; {hint(name, METHODS)}")
    module = importlib.import_module(f"smdjax.{_REGISTRY[name].module}")
    return getattr(module, name.replace("-", "_"))


def entry(name: str) -> Entry:
    """The registry's entry for a name. A user's own method has an empty one."""
    return _REGISTRY.get(name, Entry(""))


def suggested(suits: Callable[[Solver], bool]) -> list[str]:
    """The names of those general methods whose solver `suits`, for an error's message."""
    return [name for name in _SUGGESTED if suits(factory(name)())]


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
