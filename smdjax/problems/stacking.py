"""Several problems as one pytree with a leading axis, for `jax.vmap`."""

import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smdjax._core.record import is_traced
from smdjax.problems import MDP, Problem

P = TypeVar("P", bound=Problem)


def stack(problems: Sequence[P]) -> P:
    """Stack MDPs with equal numbers of states, actions and pairs, or games of one shape.

    Their numbers of non-zeros may differ: shorter tables are padded with entries that are never
    drawn. Names are kept only if all the problems share them.

    Args:
        problems: B MDPs, or B games.

    Returns:
        One problem whose arrays have a leading axis of length B, for `jax.vmap`.

    Example:
        >>> import smdjax
        >>> forests = [smdjax.instances.forest(fire=fire) for fire in (0.1, 0.5)]
        >>> smdjax.stack(forests).start.shape
        (2, 3)
    """
    if not problems:
        raise ValueError("there are no problems to stack")
    members: list[Any] = list(problems)
    if all(isinstance(problem, MDP) for problem in members):
        provenance = functools.reduce(operator.or_, (mdp.provenance for mdp in members))
        members = [mdp.replace(provenance=provenance) for mdp in members]
    if len({jax.tree.structure(problem) for problem in members}) > 1:
        members = [problem.unlabelled() for problem in members]
    for position, problem in enumerate(members):
        if _shape(problem) != _shape(members[0]):
            raise ValueError(
                f"only problems of one kind and shape can be stacked: problem 0 is "
                f"{problems[0]} and problem {position} is {problems[position]}"
            )
    return jax.tree.map(_stack_padded, *members)


def _shape(problem: Problem) -> tuple[object, ...]:
    return jax.tree.structure(problem), problem.sizes, np.shape(getattr(problem, "cost_range", ()))


def _stack_padded(*leaves: jax.Array) -> jax.Array:
    numpy: ModuleType = jnp if is_traced(leaves) else np
    shape = np.max([np.shape(leaf) for leaf in leaves], axis=0)
    padded = [
        leaf
        if np.shape(leaf) == tuple(shape)
        else numpy.pad(leaf, [(0, missing) for missing in shape - np.shape(leaf)])
        for leaf in leaves
    ]
    with jax.debug_nans(False):  # A mixing time that is not given is NaN.
        return jnp.asarray(numpy.stack(padded))
