"""Names for values that no narrower type describes."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

# Arrays, nested in any containers that JAX knows: tuples, dicts, records, optax states.
PyTree: TypeAlias = Any
# An array of NumPy or of JAX, in code that works on the host unless it is traced.
AnyArray: TypeAlias = np.ndarray | Array
# The same, for a function that returns the kind of array that it was given.
SameArray = TypeVar("SameArray", np.ndarray, Array)
# An argument as the user gave it, such as a number, a list, a dict, an array or a pandas object.
# The function that takes it works out which it is, and refuses what it cannot read.
UserInput: TypeAlias = Any

# A function that a decorator returns with the same signature.
Function = TypeVar("Function", bound=Callable[..., Any])
# One number, which is an array if it may be traced, and a float on the host or if it is a constant.
Number: TypeAlias = Array | float
