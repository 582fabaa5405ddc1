"""What the built-in instances share: checks, seeded draws and the making of a table."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between
from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, UserInput
from smdjax._core.workarounds.callbacks import call_host
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.problems.labels import Labels
from smdjax.problems.limits import check_horizon
from smdjax.problems.mdp import MDP
from smdjax.problems.tabular import from_rows, from_transitions
from smdjax.sampling import pcg
from smdjax.sampling.draws import index

# A table of this many entries takes several gigabytes to build.
MAX_ENTRIES = 10**8

# The shape of an array that is drawn, and its type.
ArrayForm: TypeAlias = tuple[tuple[int, ...], type]


def any_objective(build: Callable[..., MDP]) -> Callable[..., MDP]:
    """Let an instance take the ``total``, ``horizon`` and ``minimize`` of `MDP.with_objective`."""

    @sharded_by_xla
    def instance(
        *args: UserInput,
        total: bool = False,
        horizon: int | None = None,
        minimize: bool | None = None,
        **options: UserInput,
    ) -> MDP:
        discount = own.bind(*args, **options).arguments.get("discount")
        check_horizon(horizon)
        mdp = build(*args, **options)
        if total or horizon is not None:
            mdp = mdp.with_objective(discount=discount, total=total, horizon=horizon)
        return mdp.with_objective(minimize=minimize)

    own = inspect.signature(build)
    added = list(inspect.signature(instance).parameters.values())[1:-1]
    functools.update_wrapper(instance, build)
    instance.__signature__ = own.replace(parameters=[*own.parameters.values(), *added])  # type: ignore[attr-defined]
    return instance


def check_size(name: str, entries: int) -> None:
    """Refuse an instance that is too large, before anything is allocated."""
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"this {name} would store {entries:,} entries, and at most {MAX_ENTRIES:,} are allowed"
        )


def number(
    name: str, value: UserInput, low: float = -np.inf, high: float = np.inf, *, closed: str = ""
) -> float:
    """One concrete number in (low, high), with the ends that `closed` names."""
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{name} must be one fixed number; use smdjax.stack to batch instances")
    check_between(name, value, low, high, closed=closed)
    return float(value)


def cost_names(costs: int) -> Labels:
    """The labels ``cost0``, ``cost1``, ..."""
    return Labels(costs=tuple(f"cost{k}" for k in range(costs)) or None)


def drawn(
    key: Array,
    draw: Callable[..., Sequence[np.ndarray]],
    like: Sequence[ArrayForm],
    *given: ArrayLike,
    in_jax: Callable[[pcg.Stream], Sequence[Array]] | None = None,
) -> Sequence[AnyArray]:
    """The arrays ``draw(generator, *given)``; `like` has a (shape, type) for each.

    Drawing on the host needs no compilation, and gives one instance whatever JAX's precision.
    A traced key, or a traced number in `given`, gets there through a callback, unless
    ``in_jax(stream)`` makes the same arrays from the same random numbers.
    """
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    seed = jax.random.key_data(key) if typed else key
    if getattr(seed, "dtype", None) != np.uint32 or seed.ndim != 1:
        raise ValueError(
            "the first argument must be one JAX key, such as jax.random.key(0); "
            "use jax.vmap to make several instances"
        )
    forms = [jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for shape, kind in like]

    def run(seed: ArrayLike, *given: ArrayLike) -> list[np.ndarray]:
        arrays = draw(np.random.default_rng(np.asarray(seed)), *map(np.asarray, given))
        return [np.asarray(x, form.dtype) for x, form in zip(arrays, forms, strict=True)]

    if is_traced(seed) and in_jax is not None:
        return in_jax(pcg.stream(seed))
    if is_traced(seed, given):
        return call_host(run, forms, seed, *given)
    return run(seed, *given)


def chosen_actions(key: Array, states: int, actions: int) -> AnyArray:
    """[states, actions], bool: one action of each state, at random."""
    like = [((states,), np.int32)]
    (chosen,) = drawn(
        key,
        lambda random: [random.random(states) * actions],
        like,
        in_jax=lambda stream: [index(stream.take((states,))[0], actions)],
    )
    return chosen[:, None] == np.arange(actions, dtype=np.int32)[None]


def full_table(
    successor: AnyArray | None,
    probability: AnyArray,
    reward: AnyArray,
    costs: AnyArray | None = None,
    **settings: UserInput,
) -> MDP:
    """An MDP in which every pair has the same number of distinct successors. Nothing is checked.

    `probability` is [S, A, branching], `reward` is [S, A] and `costs` is [S, A, K]. `successor`
    is like `probability`, or None for all the states. They may be traced.
    """
    states, actions, branching = probability.shape
    pairs = states * actions
    state, action = np.divmod(np.arange(pairs, dtype=np.int32), actions)
    return from_rows(
        state,
        action,
        np.arange(pairs + 1, dtype=np.int32) * branching,
        np.tile(np.arange(states), pairs) if successor is None else successor.reshape(-1),
        probability.reshape(-1),
        reward.reshape(-1).repeat(branching),
        None if costs is None else costs.reshape(pairs, costs.shape[-1]).repeat(branching, axis=0),
        actions=actions,
        **settings,
    )


def from_moves(*moves: tuple[ArrayLike, ...], **settings: UserInput) -> MDP:
    """An MDP from groups (state, action, successor, probability, reward), each broadcast."""
    columns = zip(*(np.broadcast_arrays(*move) for move in moves), strict=True)
    return from_transitions(*(np.concatenate(column, axis=None) for column in columns), **settings)
