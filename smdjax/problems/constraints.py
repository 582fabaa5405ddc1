"""Limits on an MDP's costs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smdjax._pytree import is_traced
from smdjax._spelling import hint
from smdjax.problems.mdp import MDP, ConstraintSet


def constrain(
    mdp: MDP,
    costs: ArrayLike | str | Sequence[str] | None = None,
    *,
    at_most: ArrayLike | Sequence[float] | None = None,
    at_least: ArrayLike | Sequence[float] | None = None,
) -> MDP:
    """Add limits to an MDP. Solvers then seek the most reward among policies that meet them.

    An MDP whose reward is constant asks only for feasibility; under average reward and with
    ``at_least``, that is the paper's problem ``D'mu >= c``.

    Args:
        mdp: it may have limits already, which are kept.
        costs: an array [K, states, actions], or [states, actions] for one cost; or the names
            of costs that the MDP's file or simulator has; or None for all of those. Costs have
            any sign. A terminal state costs nothing.
        at_most, at_least: one limit, or K of them, in the units of value: on the expected
            discounted sum from the start law, or on the long-run average. They may be traced.
            Give both for a band.
    """
    if at_most is None and at_least is None:
        raise ValueError("constrain needs at_most= or at_least=")
    if isinstance(costs, str):
        costs = [costs]
    if costs is None:
        columns = list(range(len(mdp.cost_range)))
    elif isinstance(costs, Sequence) and all(isinstance(name, str) for name in costs):
        columns = [_column(mdp, name) for name in costs]
    else:
        before, mdp = len(mdp.cost_range), _with_costs(mdp, costs)
        columns = list(range(before, len(mdp.cost_range)))
    if not columns:
        raise ValueError("there is no cost to limit; give costs as an array [K, states, actions]")
    limits = mdp.constraint_set
    for name, sign, limit in (("at_most", 1, at_most), ("at_least", -1, at_least)):
        if limit is not None:
            limits = ConstraintSet(
                threshold=jnp.concatenate([limits.threshold, _limits(name, limit, len(columns))]),
                columns=limits.columns + tuple(columns),
                signs=limits.signs + (sign,) * len(columns),
            )
    return mdp.replace(constraint_set=limits)


def _limits(name: str, limit: Any, count: int) -> Any:
    if not is_traced(limit) and not np.isfinite(np.asarray(limit, float)).all():
        raise ValueError(f"{name} must be finite, not {limit}")
    limit = jnp.asarray(limit, float)
    if limit.shape not in ((), (count,)):
        raise ValueError(f"{name} has the shape {limit.shape}, but there are {count} costs")
    return jnp.broadcast_to(limit, (count,))


def _column(mdp: MDP, name: str) -> int:
    names = [mdp.labels.cost(k) for k in range(len(mdp.cost_range))]
    for same in (str, lambda text: text.strip().casefold()):
        matches = [k for k, known in enumerate(names) if same(known) == same(name)]
        if matches:
            return matches[0]
    advice = hint(name, names) if names else "it has no cost columns"
    raise ValueError(f"the MDP has no cost called {name!r}; {advice}")


def _with_costs(mdp: MDP, costs: Any) -> MDP:
    grid = jnp.asarray(costs, float)
    grid = grid[None] if grid.ndim == 2 else grid
    if mdp.labels.sink and grid.shape[1:] == (mdp.states - 1, mdp.actions):
        grid = jnp.pad(grid, ((0, 0), (0, 1), (0, 0)))
    if grid.shape[1:] != (mdp.states, mdp.actions):
        raise ValueError(
            f"costs must have the shape (K, {mdp.states}, {mdp.actions}), not {np.shape(costs)}"
        )
    by_pair = jnp.where(mdp.terminal[mdp.state], 0, grid[:, mdp.state, mdp.action]).T
    if not is_traced(by_pair) and not np.isfinite(by_pair).all():
        pair, k = np.argwhere(~np.isfinite(by_pair))[0]
        where = mdp.labels.pair(int(mdp.state[pair]), int(mdp.action[pair]))
        raise ValueError(f"cost {k} of {where} is {by_pair[pair, k]}; costs must be finite")
    extent = jnp.stack([by_pair.min(axis=0), by_pair.max(axis=0)], axis=1)
    labels = mdp.labels
    if labels.costs is not None:
        added = (f"cost {len(labels.costs) + k}" for k in range(len(grid)))
        labels = dataclasses.replace(labels, costs=(*labels.costs, *added))
    return mdp.replace(
        dynamics=mdp.dynamics.with_costs(by_pair),
        cost_range=jnp.concatenate([mdp.cost_range, extent]),
        labels=labels,
    )
