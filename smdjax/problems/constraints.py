"""Constraints on an MDP's costs."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.messages import hint, warn
from smdjax._core.record import is_traced
from smdjax._core.types import UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.problems.alignment import Axis, aligned, is_labelled
from smdjax.problems.columns import in_own_columns
from smdjax.problems.mdp import MDP, ConstraintSet
from smdjax.problems.policies import grid_by_label


@sharded_by_xla
def constrain(
    mdp: MDP,
    costs: ArrayLike | str | Sequence[str] | None = None,
    *,
    at_most: ArrayLike | Sequence[float] | None = None,
    at_least: ArrayLike | Sequence[float] | None = None,
) -> MDP:
    """Add constraints to an MDP. Solvers then seek the best policy among those that meet them.

    An MDP whose reward is constant asks only for feasibility; under average reward and with
    ``at_least``, that is the paper's problem ``D'mu >= c``.

    Args:
        mdp: it may have constraints already, which are kept.
        costs: an array [K, states, actions], or [states, actions] for one cost; or the names
            of costs that the MDP's file or simulator has; or None for all of those. Costs have
            any sign. A terminal state costs nothing. A DataFrame is read by its labels.
        at_most, at_least: one threshold, or K of them, in the units of value: on the expected
            discounted sum from the start distribution, or on the long-run average. They may be
            traced. Give both for a band.

    Returns:
        The MDP with K more constraints, or 2K for a band.

    Example:
        >>> import smdjax
        >>> forest = smdjax.instances.forest(discount=0.9)
        >>> cuts = [[0, 1]] * 3
        >>> smdjax.constrain(forest, cuts, at_least=2).describe_constraint(0)
        'cost 0 >= 2'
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
        raise ValueError(
            "there is no cost to constrain; give costs as an array [K, states, actions]"
        )
    constraints, names = mdp.constraint_set, [mdp.labels.cost(column) for column in columns]
    for name, sign, threshold in (("at_most", 1, at_most), ("at_least", -1, at_least)):
        if threshold is not None:
            constraints = ConstraintSet(
                threshold=jnp.concatenate(
                    [constraints.threshold, _thresholds(name, threshold, names)]
                ),
                columns=constraints.columns + tuple(columns),
                signs=constraints.signs + (sign,) * len(columns),
            )
    return mdp.replace(constraint_set=constraints)


def _thresholds(name: str, threshold: UserInput, costs: Sequence[str]) -> Array:
    count = len(costs)
    if is_labelled(threshold):
        threshold = aligned(name, threshold, [Axis("cost", costs)])
        if np.isnan(threshold).any():
            raise ValueError(
                f"{name} has no threshold for the cost {costs[np.isnan(threshold).argmax()]!r}; "
                "add one, or list in costs= those to constrain"
            )
    if not is_traced(threshold) and not np.isfinite(np.asarray(threshold, float)).all():
        raise ValueError(f"{name} must be finite, not {threshold}")
    threshold = jnp.asarray(threshold, float)
    if threshold.shape not in ((), (count,)):
        raise ValueError(f"{name} has the shape {threshold.shape}, but there are {count} costs")
    return jnp.broadcast_to(threshold, (count,))


def _column(mdp: MDP, name: str) -> int:
    names = [mdp.labels.cost(k) for k in range(len(mdp.cost_range))]
    for same in (str, lambda text: text.strip().casefold()):
        matches = [k for k, known in enumerate(names) if same(known) == same(name)]
        if matches:
            return matches[0]
    advice = hint(name, names) if names else "it has no cost columns"
    raise ValueError(f"the MDP has no cost called {name!r}; {advice}")


def _with_costs(mdp: MDP, costs: UserInput) -> MDP:
    def unlabelled(cost: UserInput) -> UserInput:
        return grid_by_label(mdp, "costs", cost, fill=np.nan) if is_labelled(cost) else cost

    costs = list(map(unlabelled, costs)) if isinstance(costs, list | tuple) else unlabelled(costs)
    grid = jnp.asarray(costs, float) if is_traced(costs, mdp) else np.asarray(costs, float)
    grid = grid[None] if grid.ndim == 2 else grid
    grid = in_own_columns(mdp, grid)
    if grid.shape[1:] not in [
        (rows, mdp.actions) for rows in (mdp.states, mdp.states - mdp.labels.sink)
    ]:
        raise ValueError(
            f"costs must have the shape (K, {mdp.states}, {mdp.actions}), not {np.shape(costs)}"
        )
    if isinstance(grid, np.ndarray):
        ends = np.flatnonzero(np.asarray(mdp.is_terminal)[: grid.shape[1]])
        unpaid = ends[np.nan_to_num(grid[:, ends], posinf=0, neginf=0).any(axis=(0, 2))]
        if len(unpaid):
            warn(
                f"the costs of terminal {mdp.labels.some_states(unpaid)} are ignored; "
                "terminal_reward= holds rewards only, so charge them on the steps that lead there"
            )
    state = mdp.state.clip(max=grid.shape[1] - 1)
    by_pair = jnp.where(mdp.is_terminal[mdp.state], 0, grid[:, state, mdp.action]).T
    if not is_traced(by_pair) and not np.isfinite(by_pair).all():
        pair, k = np.argwhere(~np.isfinite(by_pair))[0]
        where = mdp.labels.pair(int(mdp.state[pair]), int(mdp.action[pair]))
        raise ValueError(
            f"cost {k} of {where} is {by_pair[pair, k]}; costs must be finite, and none left out"
        )
    extent = jnp.stack([by_pair.min(axis=0), by_pair.max(axis=0)], axis=1)
    labels = mdp.labels
    if labels.costs is not None:
        added = (f"cost {len(labels.costs) + k}" for k in range(len(grid)))
        labels = labels.replace(costs=(*labels.costs, *added))
    return mdp.replace(
        dynamics=mdp.dynamics.with_costs(by_pair),
        cost_range=jnp.concatenate([mdp.cost_range, extent]),
        labels=labels,
    )
