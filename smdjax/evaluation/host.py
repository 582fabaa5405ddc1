"""The bridge from an MDP in JAX to its table in NumPy and float64."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import sparse

from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, PyTree
from smdjax._core.workarounds.callbacks import call_host
from smdjax.chains.graphs import canonical
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.problems.mdp import MDP

# The table is read in pieces of about this many entries, which stay in the processor's cache.
_PIECE = 2**16


def as_sparse(mdp: MDP) -> SparseMDP:
    """Copy a concrete MDP to the host. Rows are renormalised, as float32 ones do not sum to 1."""
    table, constraints = mdp.table, mdp.constraint_set
    offsets, state = np.asarray(table.offsets), np.asarray(mdp.state)
    successor, stored = np.asarray(table.successor)[: offsets[-1]], np.asarray(table.probability)
    columns = [np.asarray(table.reward)]
    columns += [np.asarray(table.costs)[:, column] for column in constraints.columns]
    resolution = 2 * float(np.finfo(stored.dtype).eps)
    # Until an end, a fair bet that rounding has made unfair would add up without bound.
    fair = resolution * mdp.objective.episodic
    chance, staying = np.empty(len(successor)), np.zeros(mdp.pairs)
    moving, expected = np.empty(mdp.pairs), np.empty((len(columns), mdp.pairs))

    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], _PIECE))
    for first, last in itertools.pairwise(np.unique(np.append(cuts, mdp.pairs))):
        pairs, entries = slice(first, last), slice(offsets[first], offsets[last])
        starts, counts = offsets[pairs] - offsets[first], np.diff(offsets[first : last + 1])
        p = chance[entries]
        p[:] = stored[entries]
        p /= np.repeat(np.add.reduceat(p, starts), counts)
        positive = p.min() > 0
        for mean, column in zip(expected, columns, strict=True):
            mean[pairs] = _expected(column[entries], p, starts, counts, fair)
        loops = np.flatnonzero(successor[entries] == np.repeat(state[pairs], counts))
        np.add.at(staying[pairs], np.searchsorted(starts, loops, "right") - 1, p[loops])
        if not positive:  # What never happens becomes an entry for staying, and so no edge.
            successor = np.require(successor, requirements=["W", "O"])
            np.copyto(successor[entries], np.repeat(state[pairs], counts), where=p == 0)
            p[p < 0] = np.nan
        p[loops] *= 0
        simple = positive and staying[pairs].max() < 0.5
        moving[pairs] = 1 - staying[pairs] if simple else np.add.reduceat(p, starts)

    objective = jax.tree.map(_on_host, mdp.objective).specialised()
    start = np.asarray(mdp.start, float)
    if mdp.endings is not None:
        # A state that pays its terminal reward by staying put must do so at the typed discount.
        stays = np.asarray(mdp.endings.paying)[state] & (moving == 0)
        if stays.any():
            payments = objective.terminal_payment(np.asarray(mdp.endings.reward, float))
            expected[0, stays] = payments[state[stays]]
    return SparseMDP(
        # A traced model's table has an entry for each event, and so repeats successors.
        moves=canonical(sparse.csr_array((chance, successor, offsets), (mdp.pairs, mdp.states))),
        moving=moving,
        staying=staying,
        reward=expected[0],
        costs=expected[1:].T,
        state=state.astype(np.intp),
        action=np.asarray(mdp.action),
        first_pair=np.asarray(mdp.first_pair),
        start=start / start.sum(),
        threshold=_as_typed(constraints.threshold),
        signs=np.array(constraints.signs, float),
        actions=mdp.actions,
        objective=objective,
        final_reward=0 * start if mdp.final_reward is None else np.asarray(mdp.final_reward, float),
        sign=mdp.sign,
        resolution=resolution,
        labels=mdp.labels,
    )


def _expected(
    by_entry: np.ndarray, p: np.ndarray, starts: np.ndarray, counts: np.ndarray, fair: float
) -> np.ndarray:
    """Each pair's mean, or zero if that is below the share `fair` of its terms.

    It is exact where the entries agree, so that ties stay ties.
    """
    first = by_entry[starts]
    varies = by_entry != np.repeat(first, counts)
    if not varies.any():
        return first
    mean = np.add.reduceat(p * by_entry, starts)
    if fair:
        mean[np.abs(mean) <= fair * np.add.reduceat(p * np.abs(by_entry), starts)] = 0
    return np.where(np.logical_or.reduceat(varies, starts), mean, first)


def _as_typed(numbers: ArrayLike) -> np.ndarray:
    """Numbers as their shortest decimals. In float32, 0.9999 would move values by 2e-4."""
    numbers = np.asarray(numbers)
    return np.reshape([float(str(x)) for x in numbers.flat], numbers.shape)


def _on_host(numbers: ArrayLike) -> np.ndarray | float:
    return _as_typed(numbers) if np.ndim(numbers) else float(_as_typed(numbers))


def _is_valid(model: SparseMDP) -> bool:
    """Whether the numbers make sense. Traced ones were not checked when the MDP was built."""
    numbers = [model.moving, model.reward, model.costs, model.start, model.threshold]
    numbers.append(model.final_reward)
    return all(np.isfinite(x).all() for x in numbers) and bool(0 <= model.objective.discount <= 1)


def described(*shape: int, dtype: type = float) -> PyTree:
    """What stands for an array of JAX's default precision, in the `like` of `on_host`."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))


def require_table(mdp: object) -> None:
    """Refuse anything but an MDP whose transitions are known."""
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {type(mdp).__name__}")
    _ = mdp.table


def without_samplers(mdp: MDP) -> MDP:
    """The MDP as it is worth copying: its samplers are as large as its table, and not needed."""
    return mdp.replace(dynamics=mdp.table.replace(sampler=None), start_sampler=None)


def specialised(mdp: MDP) -> MDP:
    """`without_samplers`, with an objective that stays known when its discount is traced."""
    return without_samplers(mdp).replace(objective=mdp.objective.specialised())


def on_host(function: Callable[..., PyTree], like: PyTree, mdp: MDP, *arrays: AnyArray) -> PyTree:
    """Call ``function(model, *arrays)``, through a callback if anything is traced.

    `like` describes the result for one MDP. The arrays begin with the axes of a stack of MDPs,
    if any. `function` must accept further leading axes on them: that is how all the runs of a
    `vmap` that share an MDP are served at once. An invalid model gives NaN.
    """
    lean = without_samplers(mdp)
    run = functools.partial(_each_mdp, function, like)
    if not is_traced(lean, arrays):
        return jax.tree.map(lambda leaf: leaf[()], run(lean, *arrays))
    stacked = jax.tree.map(lambda x: x.update(shape=mdp.discount.shape + x.shape), like)

    def callback(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda x, form: x.astype(form.dtype), run(*arguments), like)

    inputs = jax.lax.stop_gradient((lean, *arrays))
    return call_host(callback, stacked, *inputs, vmap_method="expand_dims")


def _each_mdp(function: Callable[..., PyTree], like: PyTree, mdp: MDP, *arrays: AnyArray) -> PyTree:
    """Loop over the leading axes along which the MDP varies; any leaf's axis may have length 1."""
    leaves, structure = jax.tree.flatten(mdp)
    leaves, arrays = [np.asarray(x) for x in leaves], tuple(np.asarray(x) for x in arrays)
    depth = np.ndim(mdp.discount)
    varying = np.broadcast_shapes(*{x.shape[:depth] for x in leaves})
    batch = np.broadcast_shapes(varying, *(x.shape[:depth] for x in arrays))
    invalid = {"f": np.nan, "i": -1, "b": False}
    results = jax.tree.map(lambda x: np.full(batch + x.shape, invalid[x.dtype.kind]), like)
    for index in np.ndindex(varying):
        at = (tuple(i % size for i, size in zip(index, x.shape, strict=False)) for x in leaves)
        own_leaves = [x[i] for x, i in zip(leaves, at, strict=True)]
        with np.errstate(all="ignore"):
            model = as_sparse(jax.tree.unflatten(structure, own_leaves))
        if _is_valid(model):
            part = tuple(i if n > 1 else slice(None) for i, n in zip(index, varying, strict=True))
            own = (np.broadcast_to(x, batch + x.shape[depth:])[part] for x in arrays)
            # Failed attempts at a solve may overflow; they are caught by their residuals.
            with np.errstate(all="ignore"):
                found = function(model, *own)
            for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                whole[part] = piece
    return results
