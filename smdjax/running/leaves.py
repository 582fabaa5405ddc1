"""A state as plain arrays, and back. A user's solver may keep random keys, which NumPy refuses."""

from collections.abc import Sequence
from typing import Any

import jax


def plain_leaves(tree: Any) -> list[Any]:
    """A tree's arrays, with each key as its bits."""
    return [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]


def refilled(like: Any, arrays: Sequence[Any]) -> Any:
    """The tree of the same form as `like`, whose `plain_leaves` are `arrays`."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure,
        (
            jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
            if _is_key(leaf)
            else array
            for leaf, array in zip(leaves, arrays, strict=True)
        ),
    )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
