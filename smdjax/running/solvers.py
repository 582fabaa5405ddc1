"""A solver from the settings that name it, on the command line or in a sweep's config."""

from collections.abc import Mapping
from typing import Any

from smdjax import theory
from smdjax.loop.solver import Solver
from smdjax.methods import method
from smdjax.problems import Game, Problem
from smdjax.solvers.wrappers import until_certified

# The options of `smd` that describe the problem. The theorem sets all the others.
_THEOREMS_OPTIONS = ("mixing_time", "slack")


def load_solver(name: str, options: Mapping[str, Any], *, has_epsilon: bool) -> Solver:
    """`smdjax.method`, for options that a user typed. None stands for an option's default."""
    options = {option: value for option, value in options.items() if value is not None}
    for option, value in options.items():
        if not isinstance(value, bool | int | float | str):
            raise ValueError(f"{option} must be one value, not {value!r}")
    try:
        solver = method(name, **options)
    except TypeError as error:
        raise ValueError(f"{name} cannot take the options {options}: {error}") from None
    fixed = [option for option in options if option not in _THEOREMS_OPTIONS]
    if name == "smd" and has_epsilon and fixed:
        raise ValueError(f"with an epsilon, the theorem sets the steps; drop {fixed[0]}")
    return solver


def aimed(
    name: str, solver: Any, problem: Problem, epsilon: float, delta: float | None
) -> tuple[Solver, int | None]:
    """The solver with which the method `name` reaches a loss of `epsilon`, and its samples.

    `smd` takes the theorem's steps and budget, which bound the mean loss, so `delta` plays no
    part. Any other method stops on a certificate, after samples that are not known: None.
    """
    if name == "exact":
        return solver, None
    if name == "smd":
        given = {option: getattr(solver, option) for option in _THEOREMS_OPTIONS}
        return theory.plan(problem, epsilon, **given)
    if isinstance(problem, Game):
        raise ValueError(f"on a game, only smd takes an epsilon; give {name} a number of samples")
    target: dict[str, Any] = {"epsilon": epsilon} | ({} if delta is None else {"delta": delta})
    if name == "guided":
        return solver.replace(**target), None
    return until_certified(solver, **target), None
