"""Garnets: random MDPs with a fixed number of successors a pair."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, whole_number
from smdjax._core.workarounds.sharding import varying_like
from smdjax.instances._build import (
    ArrayForm,
    any_objective,
    check_size,
    cost_names,
    drawn,
    full_table,
)
from smdjax.problems.constraints import constrain
from smdjax.problems.mdp import MDP
from smdjax.sampling.draws import index, uniform
from smdjax.sampling.pcg import Stream

Shape = tuple[int, int, int]  # states, actions, branching

# The planted policy's occupancy is iterated to the rounding of a float64.
_CONVERGED = 1e-14
# A Garnet mixes in tens of steps, so this only guards against a loop without end.
_MAX_SWEEPS = 100_000


@any_objective
def garnet(
    key: Array,
    states: int = 64,
    actions: int = 4,
    branching: int | None = None,
    discount: ArrayLike = 0.9,
    *,
    costs: int = 0,
) -> MDP:
    """A random MDP. It works under `jit`, and under `vmap` over keys and discounts.

    Each pair has `branching` distinct successors (by default 8, or all of fewer states), chosen
    uniformly, with probabilities uniform on the simplex, and a reward uniform on [0, 1].
    `costs` adds that many costs like the reward, named ``cost0``, ``cost1``, ..., for
    `constrain`; they leave the rest of the instance as it is.

    Args:
        key: chooses the instance.
        states, actions, branching: S, A, and the successors of each pair.
        discount: in [0, 1]; 1 means average reward.
        costs: how many cost columns to add.

    Returns:
        An `MDP` with a table, and a uniform start.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.garnet(jax.random.key(0), states=10, actions=3)
        >>> mdp.pairs, len(mdp.table.successor)
        (30, 240)
    """
    costs = whole_number("costs", costs, least=0)
    shape = _shape(states, actions, branching, costs)
    arrays = drawn(
        key,
        lambda random: _draw(random, shape, costs),
        _like(shape, costs),
        in_jax=lambda stream: _draw_in_jax(stream, shape, costs),
    )
    return full_table(*arrays, discount=discount, labels=cost_names(costs))


@any_objective
def constrained_garnet(
    key: Array,
    *,
    states: int = 30,
    actions: int = 4,
    branching: int | None = None,
    costs: int = 1,
    discount: ArrayLike = 0.9,
) -> MDP:
    """A Garnet with K = `costs` upper bounds that can be met, and that all bind.

    A policy is planted that randomises in K states, and the thresholds are its levels. The reward
    is ``sum_k c_k / sqrt(K) + v - gamma P v - shortfall``, for random v, with a shortfall that
    is zero only on the policy's pairs. By duality the policy is optimal, with each multiplier
    ``1 / sqrt(K)``. The costs are those of `garnet`.

    Args:
        key: chooses the instance.
        states, actions, branching, discount: as in `garnet`.
        costs: K, at most the number of states.

    Returns:
        An `MDP` with a table and K constraints.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.constrained_garnet(jax.random.key(0), costs=2).constraints
        2
    """
    costs = whole_number("costs", costs)
    shape = _shape(states, whole_number("actions", actions, least=2), branching, costs)
    if costs > shape[0]:
        raise ValueError(f"costs={costs} constraints cannot all bind with only {shape[0]} states")
    check_between("discount (1 means average reward)", discount, 0, 1, closed="both")
    like = [*_like(shape, costs), ((costs,), float)]
    *arrays, levels = drawn(key, lambda random, g: _plant(random, shape, costs, g), like, discount)
    mdp = full_table(*arrays, discount=discount, labels=cost_names(costs))
    return constrain(mdp, at_most=levels)


def _shape(states: int, actions: int, branching: int | None, costs: int) -> Shape:
    states, actions = whole_number("states", states), whole_number("actions", actions)
    branching = min(states, 8) if branching is None else whole_number("branching", branching)
    if branching > states:
        raise ValueError(f"branching={branching} is more than the {states} states")
    check_size("garnet", states * actions * branching * (1 + costs))
    return states, actions, branching


def _like(shape: Shape, costs: int) -> list[ArrayForm]:
    return [(shape, np.int32), (shape, float), (shape[:2], float), ((*shape[:2], costs), float)]


def _draw(random: np.random.Generator, shape: Shape, costs: int) -> tuple[np.ndarray, ...]:
    states, actions, branching = shape
    successor = _subsets(random, states * actions, branching, states).reshape(shape)
    probability = -np.log1p(-random.random(shape))
    probability /= probability.sum(axis=-1, keepdims=True)
    earned = random.random((1 + costs, states, actions))
    return successor, probability, earned[0], earned[1:].transpose(1, 2, 0)


def _subsets(random: np.random.Generator, count: int, size: int, among: int) -> np.ndarray:
    """[count, size]: uniform subsets of ``range(among)``, each sorted."""
    if 4 * size > among:
        return np.sort(random.random((count, among)).argsort(axis=1)[:, :size], axis=1)
    chosen = (random.random((count, size)) * among).astype(np.int32)
    rows = np.arange(count)
    # Redrawing the repeats favours no state, so every subset is equally likely.
    while len(rows):
        block = np.sort(chosen[rows], axis=1)
        repeated = np.diff(block, axis=1, prepend=np.int32(-1)) == 0
        block[repeated] = random.random(np.count_nonzero(repeated)) * among
        chosen[rows] = block
        rows = rows[repeated.any(axis=1)]
    return chosen


@functools.partial(jax.jit, static_argnames=("shape", "costs"))
def _draw_in_jax(stream: Stream, shape: Shape, costs: int) -> tuple[Array, ...]:
    """`_draw`, from the same random numbers."""
    states, actions, branching = shape
    successor, stream = _subsets_in_jax(stream, states * actions, branching, states)
    keys, stream = stream.take(shape)
    # Near 1 a float32 has lost the digits of 1 - u, which the key's complement still has.
    u, rest = (
        uniform(keys),
        uniform(jax.random.wrap_key_data(~jax.random.key_data(keys), impl="threefry2x32")),
    )
    probability = -jnp.where(u < 0.5, jnp.log1p(-u), jnp.log(rest))
    probability /= probability.sum(axis=-1, keepdims=True)
    earned = uniform(stream.take((1 + costs, states, actions))[0])
    return successor.reshape(shape), probability, earned[0], earned[1:].transpose(1, 2, 0)


class _Redrawing(NamedTuple):
    """Subsets in which the repeated members are still to be drawn again."""

    chosen: Array  # [count, size]
    repeated: Array  # [count, size], bool
    stream: Stream


def _subsets_in_jax(stream: Stream, count: int, size: int, among: int) -> tuple[Array, Stream]:
    """`_subsets`, and the stream after it."""
    if 4 * size > among:
        keys, stream = stream.take((count, among))
        words = jax.random.key_data(keys)
        order = jnp.lexsort((words[..., 1], words[..., 0])).astype(jnp.int32)
        return jnp.sort(order[:, :size]), stream

    def redraw(subsets: _Redrawing) -> _Redrawing:
        chosen, repeated, stream = subsets
        used = jnp.cumsum(repeated, dtype=jnp.int32)
        keys, stream = stream.take(used.shape, used[-1])
        fresh = index(keys, among)[used - 1].reshape(count, size)
        chosen = jnp.sort(jnp.where(repeated, fresh, chosen))
        return _Redrawing(chosen, jnp.diff(chosen, prepend=jnp.int32(-1)) == 0, stream)

    blank = varying_like(jnp.zeros((count, size), jnp.int32), stream.state)
    first = _Redrawing(blank, blank == 0, stream)
    last = lax.while_loop(lambda subsets: subsets.repeated.any(), redraw, first)
    return last.chosen, last.stream


def _plant(
    random: np.random.Generator, shape: Shape, costs: int, discount: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A Garnet's arrays with the planted reward, and then the planted policy's levels."""
    successor, probability, noise, cost = _draw(random, shape, costs)
    states, gamma = shape[0], float(discount)
    rank = noise.argsort(axis=1).argsort(axis=1)
    mixed = random.permutation(states)[:, None] < costs
    policy = np.where(mixed, (rank < 2) / 2, rank == 0)
    values = random.random(states)
    shaping = values[:, None] - gamma * np.sum(probability * values[successor], axis=-1)
    reward = cost.sum(axis=-1) / np.sqrt(costs) + shaping - (policy == 0) * noise / 2

    visits = np.full(states, 1 / states)
    for _ in range(_MAX_SWEEPS):
        flow = (visits[:, None] * policy)[..., None] * probability
        arriving = gamma * np.bincount(successor.ravel(), flow.ravel(), states)
        change = arriving + (1 - gamma) / states - visits
        visits += change / 2  # half a step, so that a periodic chain converges too
        if not np.abs(change).sum() > _CONVERGED:
            break
    levels = np.einsum("s,sa,sak->k", visits, policy, cost) / (1 if gamma == 1 else 1 - gamma)
    return successor, probability, reward, cost, levels
