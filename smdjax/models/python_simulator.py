"""MDPs given by plain Python or NumPy code, which compiled solvers call on the host."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smdjax._core.record import static
from smdjax._core.types import PyTree, UserInput
from smdjax._core.workarounds.caches import weak_jit
from smdjax._core.workarounds.callbacks import call_host, unlogged_failures
from smdjax.models.simulator import Simulator, simulated_mdp, with_margins
from smdjax.problems import Problem
from smdjax.problems.mdp import MDP
from smdjax.problems.settings import settings_among

# ``step(rng, state, action) -> (next_state, reward)``, and then any costs. The state and the action
# are ints, or arrays if it is batched.
PythonStep: TypeAlias = Callable[[np.random.Generator, Any, Any], Sequence[ArrayLike]]
Result = TypeVar("Result")

# The share of the evidence that each comparison stakes on sharing.
_STAKE = 0.8
# The logarithm of the evidence that is conclusive. Independent entries reach it with a chance of
# at most exp(-30) a batch, by Ville's inequality. Entries that share one event take 52 comparisons.
_CONCLUSIVE = 30.0


class _SharingTest:
    """Notices a batched simulator whose entries share their randomness, from a run's samples.

    It is a sequential sign test, which takes the batches two at a time. Take two entries of one
    pair from the first batch, and a third from the second. If they are independent, the first is as
    likely to be closer to the third as to the second. If a batch shares an event, the two from one
    batch are closer.
    """

    def __init__(self) -> None:
        self._earlier: tuple[np.ndarray, np.ndarray] | None = None
        self._evidence = 0.0

    def add(self, pairs: np.ndarray, outcomes: np.ndarray) -> None:
        """Take a batch's `pairs` [B, 2] and `outcomes` [B, columns]; raise if sharing is shown."""
        if self._earlier is None:
            self._earlier = pairs, outcomes
            return
        (earlier_pairs, earlier), self._earlier = self._earlier, None
        # A run sorts each batch by pair, and successive batches have nearly the same layout.
        at = np.arange(0, min(len(pairs), len(earlier_pairs)) - 1, 2)
        same = (earlier_pairs[at] == earlier_pairs[at + 1]) & (earlier_pairs[at] == pairs[at])
        at = at[same.all(axis=1)]
        within = np.abs(earlier[at] - earlier[at + 1]).sum(axis=1)
        between = np.abs(earlier[at] - outcomes[at]).sum(axis=1)
        gained = np.log1p(_STAKE * np.sign(between - within)).sum()
        self._evidence = max(self._evidence + gained, 0)
        if self._evidence > _CONCLUSIVE:
            self._evidence = 0.0
            raise ValueError(
                "the entries of the simulator's batches are not independent, so nothing can be "
                "certified: samples of one pair agree more within a batch than between batches. "
                "Draw an event for each entry, as rng.random(len(state)) does, or drop batched=True"
            )


@dataclasses.dataclass(eq=False)
class _Caller:
    """Calls the user's function, checks what it returns, and remembers why it failed."""

    __wrapped__: PythonStep
    batched: bool
    failure: BaseException | None = None
    sharing: _SharingTest = dataclasses.field(default_factory=_SharingTest)

    def __call__(
        self, *arrays: ArrayLike, states: int, group: int, dtype: np.dtype, tested: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        seeds, state, action, ended, bounds = map(np.asarray, arrays)
        successor, earned = state.copy(), np.zeros((len(state), len(bounds)), dtype)
        try:
            # One generator for each iteration, so that it does not matter how many come at once.
            for first in range(0, len(state), group):
                rows = first + np.flatnonzero(~ended[first : first + group])
                if len(rows):
                    asked = state[rows].astype(int), action[rows].astype(int)
                    out = self._outcomes(
                        seeds[first : first + group], rows - first, *asked, len(bounds)
                    )
                    _check_ranges(out, *asked, states, bounds)
                    if tested:
                        self.sharing.add(np.column_stack(asked), out)
                    successor[rows], earned[rows] = out[:, 0], out[:, 1:]
        except BaseException as error:
            self.failure = error
            raise
        return successor, earned

    def twin(self) -> "_Caller":
        """A caller that shares this one's fields, for a compiled program to hold.

        `weak_jit` drops a program when this caller is deleted, so the program must not hold it.
        """
        twin = copy.copy(self)
        twin.__dict__ = self.__dict__
        return twin

    def _outcomes(
        self, seeds: np.ndarray, rows: np.ndarray, state: np.ndarray, action: np.ndarray, width: int
    ) -> np.ndarray:
        """[samples, 1 + width]: the next state, the reward and the costs, for `rows` of a group."""
        rng = np.random.default_rng(seeds[0])
        if self.batched:
            return _as_rows(self._call(rng, state.copy(), action.copy()), (len(state),), width)
        # Where samples share keys, each begins at the start of its key's stream.
        keys = np.ascontiguousarray(seeds).view(np.uint64).ravel()
        shared, starts, found = len(np.unique(keys)) < len(keys), {}, []
        for row, *pair in zip(rows, state.tolist(), action.tolist(), strict=True):
            if shared:
                if keys[row] not in starts:
                    starts[keys[row]] = np.random.PCG64(seeds[row]).state
                rng.bit_generator.state = starts[keys[row]]
            found.append(_as_rows(self._call(rng, *pair), (), width))
        return np.concatenate(found)

    def _call(
        self, rng: np.random.Generator, state: np.ndarray | int, action: np.ndarray | int
    ) -> UserInput:
        try:
            return self.__wrapped__(rng, state, action)
        except Exception as error:
            where = "" if self.batched else f" at state {state}, action {action}"
            message = f"the simulator raised {type(error).__name__}{where}: {error}"
            raise ValueError(message) from error


def _as_rows(out: UserInput, shape: tuple[int, ...], width: int) -> np.ndarray:
    try:
        successor, reward, *costs = out
        if len(costs) != (width > 1) or np.shape(successor) != shape:
            raise ValueError
        rows = np.empty((*shape, 1 + width))
        rows[..., 0], rows[..., 1] = successor, reward
        if costs:
            given = np.asarray(costs[0], float)
            rows[..., 2:] = given[..., None] if given.shape == shape and width == 2 else given
    except (TypeError, ValueError):
        form = f"(next_state, reward, {width - 1} costs)" if width > 1 else "(next_state, reward)"
        each = f"arrays with a row for each of the {shape[0]} samples" if shape else "numbers"
        raise ValueError(f"the simulator must return {form}, as {each}, not {out!r:.200}") from None
    return rows.reshape(-1, 1 + width)


def _check_ranges(
    out: np.ndarray, state: np.ndarray, action: np.ndarray, states: int, bounds: np.ndarray
) -> None:
    low, high = with_margins(bounds.astype(float))
    low, high = np.append(0, low), np.append(states - 1, high)
    valid = (out >= low) & (out <= high)
    valid[:, 0] &= out[:, 0] == np.round(out[:, 0])
    if valid.all():
        return
    row, column = np.argwhere(~valid)[0]
    name = ("next state", "reward", "cost")[min(column, 2)]
    rule = f"it must be a whole number from 0 to {states - 1}"
    if column:
        rule = f"{name}_range is ({bounds[column - 1, 0]:g}, {bounds[column - 1, 1]:g})"
    raise ValueError(
        f"the simulator returned the {name} {out[row, column]:g} "
        f"at state {state[row]}, action {action[row]}; {rule}"
    )


class PythonSimulator(Simulator):
    """A `Simulator` whose `step` wraps a `_Caller`. A vector of samples is one callback."""

    must_be_independent: bool = static(default=False)  # see `for_certificates`

    calls_python = True

    @weak_jit
    def outcomes(self, keys: Array, state: Array, action: Array) -> tuple[Array, Array]:
        ended = jnp.zeros(state.shape, bool) if self.terminal is None else self.terminal[state]
        like = (
            jax.ShapeDtypeStruct((state.size,), jnp.int32),
            jax.ShapeDtypeStruct((state.size, len(self.bounds)), self.bounds.dtype),
        )
        caller = self.step.func
        assert isinstance(caller, _Caller)
        call = functools.partial(
            caller.twin(),
            states=self.states,
            group=len(self.pair_costs),
            dtype=self.bounds.dtype,
            tested=self.must_be_independent and caller.batched,
        )
        seeds = jax.random.key_data(jnp.broadcast_to(keys, state.shape)).reshape(state.size, -1)
        asked = state.ravel().astype(jnp.int32), action.ravel(), ended.ravel()
        successor, earned = call_host(
            call, like, seeds, *asked, self.bounds, vmap_method="sequential"
        )
        return successor.reshape(state.shape), earned.reshape(*state.shape, -1)


def for_certificates(mdp: MDP) -> MDP:
    """The MDP, made to raise an error if its Python simulator's batches share their randomness."""
    if not isinstance(mdp.dynamics, PythonSimulator):
        return mdp
    return mdp.replace(dynamics=mdp.dynamics.replace(must_be_independent=True))


def with_simulator_errors(
    problem: Problem, function: Callable[..., Result], *args: PyTree
) -> Result:
    """``function(*args)``. If a Python simulator fails in it, raise that error, not XLA's."""
    dynamics = getattr(problem, "dynamics", None)
    if not isinstance(dynamics, PythonSimulator):
        return function(*args)
    caller = dynamics.step.func
    assert isinstance(caller, _Caller)
    caller.failure = None
    try:
        with unlogged_failures(lambda: caller.failure is not None):
            return jax.block_until_ready(function(*args))
    except Exception:
        if caller.failure is None:
            raise
    raise caller.failure


def from_python_simulator(
    step: PythonStep,
    *,
    states: int,
    actions: int,
    reward_range: tuple[ArrayLike, ArrayLike],
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    batched: bool = False,
    start: ArrayLike | None = None,
    available: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    terminal_reward: ArrayLike | None = None,
    cost_range: Sequence[tuple[ArrayLike, ArrayLike]] = (),
    cost_names: Sequence[str] | None = None,
    mixing_time: ArrayLike | None = None,
    version: str | float | None = None,
) -> MDP:
    """An MDP whose transitions come from a plain Python or NumPy function.

    The function runs once for each sample, and never at a terminal state. If it raises, or
    returns something outside its declared range, the run raises a ValueError that says where.

    Args:
        step: ``step(rng, state, action) -> (next_state, reward)``, given two ints and a
            `numpy.random.Generator` seeded from the run's key. With `cost_range` it returns
            ``(next_state, reward, costs)``.
        batched: give `step` integer arrays of states and actions. It then returns arrays, with
            the costs as [samples, costs]. A pair may come many times in one batch, and the
            entries must be independent: draw an event for each entry, not one for the batch.
        states, actions, reward_range, available, terminal, cost_range, cost_names, version: as in
            `from_simulator`.
        discount, total, horizon, minimize, start, terminal_reward, mixing_time: as in
            `from_arrays`.

    Returns:
        An `MDP` with no table, which compiled solvers sample through a callback.

    Example:
        >>> import jax, smdjax
        >>> def flip(rng, state, action):
        ...     return int(rng.integers(2)), float(state == action)
        >>> mdp = smdjax.from_python_simulator(
        ...     flip, states=2, actions=2, reward_range=(0, 1), discount=0.9
        ... )
        >>> mdp.sample(jax.random.key(0)).reward.tolist()
        [1.0, 0.0, 0.0, 1.0]
    """
    if not callable(step):
        raise ValueError(f"step must be a function of (rng, state, action), not {step!r}")
    return simulated_mdp(
        functools.partial(PythonSimulator, Partial(_Caller(step, bool(batched)))),
        states=states,
        actions=actions,
        reward_range=reward_range,
        available=available,
        terminal=terminal,
        cost_range=cost_range,
        cost_names=cost_names,
        version=version,
        **settings_among(locals()),
    )
