"""The immutable pytree record that problems, solvers, states and solutions are made of."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

from smdjax._core.types import PyTree
from smdjax._core.workarounds.caches import register_by_class

# The tags that classes have stated.
_TAGS: dict[type, str] = {}


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program: a size, a flag or a function.

    Args:
        default: the field's value if none is given. Each distinct value compiles anew.

    Returns:
        What to assign to the field, in the body of a `Solver`.

    Example:
        >>> import jax, smdjax
        >>> class Replay(smdjax.Solver):
        ...     rate: float = 0.1
        ...     memory: int = smdjax.static(default=100)
        >>> jax.tree.leaves(Replay())
        [0.1]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """Subclasses are frozen dataclasses whose fields are traced unless declared `static`.

    A file names a class by its tag, which is the class's name. A class that is renamed, or whose
    name another has taken, states its tag: ``class New(Record, tag="Old")``.
    """

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag is not None:
            _TAGS[cls] = tag
        register_by_class(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        """Today's fields, from those that a checkpoint of an earlier `format` holds."""
        return fields


def fields_of(record: Record) -> dict[str, Any]:
    """A record's fields by name, the static ones too."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}  # type: ignore[arg-type]


def tag_of(kind: type[Record]) -> str:
    """The name that files know a class by, whichever module holds it."""
    return _TAGS.get(kind, kind.__qualname__)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
