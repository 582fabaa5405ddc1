"""A solver from the settings that name it, on the command line or in a sweep's config."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from smdjax import methods
from smdjax._spelling import hint
from smdjax.loop.solver import Solver
from smdjax.running.options import Options


@dataclasses.dataclass(frozen=True)
class Method:
    """A `name`, and its `maker`: a solver or a function that returns one, perhaps the user's."""

    name: str
    maker: Any
    is_own: bool = False

    @property
    def built_in(self) -> str | None:
        """The name, unless it is the user's: their "smd" is not the theorem's."""
        return None if self.is_own else self.name

    @property
    def options(self) -> Options:
        """The options that `load` takes."""
        return Options.of(None if isinstance(self.maker, Solver) else self.maker)

    def load(self, options: Mapping[str, Any]) -> Solver:
        """The solver, for options that a user typed. None stands for an option's default."""
        options = {option: value for option, value in options.items() if value is not None}
        for option, value in options.items():
            if not (self.is_own or isinstance(value, bool | int | float | str)):
                raise ValueError(f"{option} must be one value, not {value!r}")
        arguments = self.options.arguments(self.name, options)
        try:
            solver = self.maker if isinstance(self.maker, Solver) else self.maker(**arguments)
        except TypeError as error:
            raise ValueError(f"{self.name} cannot take the options {options}: {error}") from error
        if not isinstance(solver, Solver):
            raise ValueError(f"{self.name} gives a {type(solver).__name__}, not a solver")
        return solver


def find_method(name: str, own: Mapping[str, Any] | None = None) -> Method:
    """The method of that name, which is first looked for among the user's `own`."""
    if own and name in own:
        return Method(name, own[name], is_own=True)
    if name not in methods.METHODS:
        raise ValueError(f"unknown method {name!r}; {hint(name, [*(own or ()), *methods.METHODS])}")
    return Method(name, methods.factory(name))
