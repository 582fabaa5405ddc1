"""Names for values that no narrower type describes."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

# Arrays, nested in any containers that JAX knows: tuples, dicts, records, optax states.
PyTree: TypeAlias = Any
# An array of NumPy or of JAX, in code that works on the host unless it is traced.
AnyArray: TypeAlias = np.ndarray | Array
