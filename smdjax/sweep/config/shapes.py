"""What decides whether two runs can share a compiled program."""

from typing import Any

import jax
import numpy as np


def shape_of(tree: Any) -> Any:
    """What a compilation depends on: a tree's structure, and its leaves' shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), dtype_of(leaf)) for leaf in leaves)


def dtype_of(leaf: Any) -> np.dtype:
    """The dtype of an array or a Python number."""
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
