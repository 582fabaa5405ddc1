"""Names for values that no narrower type describes."""

from typing import Any, TypeAlias

# Arrays, nested in any containers that JAX knows: tuples, dicts, records, optax states.
PyTree: TypeAlias = Any
