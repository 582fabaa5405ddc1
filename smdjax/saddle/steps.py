"""Step sizes: numbers, which are traced, or optax schedules."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

Step: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | None


def as_leaf(step: Step) -> Any:
    """A step in a form that a pytree can hold."""
    return Partial(step) if callable(step) and not isinstance(step, Partial) else step


def step_at(step: Step, default: ArrayLike, done: Array) -> Array:
    """The step after `done` iterations: the user's number or schedule, or else `default`."""
    chosen = default if step is None else step(done) if callable(step) else step
    return jnp.asarray(chosen, float)


def too_small(change: Array, size: ArrayLike) -> Array:
    """Whether adding `change` to a number of this size keeps under three bits of it."""
    return change < 8 * jnp.finfo(change.dtype).eps * size
