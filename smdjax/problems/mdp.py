"""The Markov decision process, stored by state-action pair."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._checks import check_between
from smdjax._compat import OldConstraintNames, OldMDPNames
from smdjax._pytree import Record, is_traced, static
from smdjax.objectives import Objective, objective_of
from smdjax.problems.base import Problem
from smdjax.problems.dynamics import Dynamics, Table, Transition
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table
from smdjax.sampling.draws import fresh_keys

# How far from 1 a law may sum: enough for probabilities that were rounded to five decimals.
SUM_TOLERANCE = 1e-4
# Pairs and entries are indexed by int32, and the sum tree needs room above the pairs.
MAX_PAIRS = 2**28


class ConstraintSet(Record, OldConstraintNames):
    """K constraints ``sign[k] * (level of cost columns[k] - limit[k]) <= 0``.

    A level is to a cost what the value is to the reward: the expected discounted sum from the
    start law, or the long-run average.
    """

    threshold: Array  # [K]
    columns: tuple[int, ...] = static()
    signs: tuple[int, ...] = static()  # +1 for "at most", -1 for "at least"

    @property
    def sign(self) -> Array:
        """[K]: `signs` as an array."""
        return jnp.array(self.signs, dtype=float)


class MDP(Problem, OldMDPNames):
    """An MDP with S states and N pairs, sorted by state and then by action.

    Build one with `from_arrays`, `read_mdp`, `from_gymnasium` or `from_simulator`. Every state
    has a pair: a terminal state has one, under action 0, which loops and earns nothing.
    """

    state: Array  # [N]
    action: Array  # [N]
    first_pair: Array  # [S + 1]; state i owns the pairs first_pair[i]:first_pair[i + 1]
    terminal: Array  # [S], bool
    dynamics: Dynamics
    discount: Array  # gamma; 1 means average reward
    start: Array  # [S], q
    start_sampler: AliasTable
    reward_range: Array  # [2], bounds on one sample's reward
    cost_range: Array  # [cost columns, 2], likewise
    mixing_time: Array  # t_mix as the user gave it, or NaN
    constraint_set: ConstraintSet
    actions: int = static()
    labels: Labels = static(default=UNLABELLED)

    @property
    def states(self) -> int:
        """S."""
        return self.start.shape[-1]

    @property
    def pairs(self) -> int:
        """N."""
        return self.state.shape[-1]

    @property
    def constraints(self) -> int:
        """K."""
        return len(self.constraint_set.columns)

    @property
    def objective(self) -> Objective:
        """What a policy is judged by."""
        return objective_of(self.discount)

    @property
    def kinds(self) -> tuple[str, ...]:
        kind = self.objective.kind
        return ("constrained",) * bool(self.constraints) + (() if kind is None else (kind,))

    def is_among(self, kinds: tuple[str, ...]) -> Any:
        return self.objective.is_among(kinds)

    @property
    def sizes(self) -> dict[str, int]:
        return {"states": self.states, "pairs": self.pairs}

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return np.shape(self.discount)

    @property
    def calls_python(self) -> bool:
        return self.dynamics.calls_python

    @property
    def is_full(self) -> bool:
        """Whether every state has every action, so that pair ``i * actions + a`` is (i, a)."""
        return self.pairs == self.states * self.actions

    @property
    def has_table(self) -> bool:
        """Whether the transition probabilities are known, as exact evaluation needs."""
        return isinstance(self.dynamics, Table)

    @property
    def table(self) -> Table:
        """The true transitions. A sampling solver never reads them."""
        if not isinstance(self.dynamics, Table):
            raise ValueError(
                "this needs the MDP's transition table, and a simulator has none; "
                "smdjax.certify bounds a policy's loss from samples alone"
            )
        return self.dynamics

    @property
    def constraint_cost_range(self) -> Array:
        """[K, 2]: bounds on one sample of each constraint's cost."""
        return self.cost_range[np.array(self.constraint_set.columns, int)]

    def state_of(self, pair: Array) -> Array:
        """``state[pair]``, without a memory access where arithmetic gives it."""
        if self.is_full:
            return lax.div(jnp.asarray(pair, jnp.int32), jnp.int32(self.actions))
        return read(self.state, pair)

    def draw(self, keys: Array, pair: Array) -> Transition:
        """One sample from a pair, or from each of a vector of pairs, given fresh keys.

        The result's ``costs[..., k]`` belongs to constraint k.
        """
        action = pair % self.actions if self.is_full else read(self.action, pair)
        drawn = self.dynamics.draw(keys, pair, self.state_of(pair), action)
        costs = [drawn.costs[..., column] for column in self.constraint_set.columns]
        return drawn.replace(costs=jnp.stack(costs, -1) if costs else drawn.costs[..., :0])

    def sample(self, key: Array, pairs: Array | None = None) -> Transition:
        """One sample from each of a vector of pairs, by default all N, given any key."""
        pairs = jnp.arange(self.pairs, dtype=jnp.int32) if pairs is None else pairs
        return self.draw(fresh_keys(key, pairs.shape), pairs)

    def with_discount(self, discount: ArrayLike) -> "MDP":
        """The same MDP under another discount, which may be traced."""
        return self.replace(discount=_discount(discount))

    def with_mixing_time(self, mixing_time: ArrayLike | None) -> "MDP":
        """The same MDP with a bound on every policy's mixing time, for average reward."""
        return self.replace(mixing_time=_mixing_time(mixing_time))

    def with_start(self, start: ArrayLike | str | None) -> "MDP":
        """The same MDP from a law over states, a state's index or name, or None for uniform."""
        law = _start_law(start, self.states, self.labels)
        return self.replace(start=jnp.asarray(law, float), start_sampler=alias_table(law))

    def unlabelled(self) -> "MDP":
        """The same MDP without names, so that MDPs of one shape share a compilation."""
        return self.replace(labels=UNLABELLED)

    def describe_constraint(self, k: int) -> str:
        """Constraint k as text, such as ``fuel <= 5``."""
        relation = "<=" if self.constraint_set.signs[k] > 0 else ">="
        name = self.labels.cost(self.constraint_set.columns[k])
        return f"{name} {relation} {self.constraint_set.threshold[k]:g}"

    def __repr__(self) -> str:
        return (
            f"MDP(states={self.states}, pairs={self.pairs}, discount={self.discount}, "
            f"constraints={self.constraints}, dynamics={type(self.dynamics).__name__})"
        )


def assemble(
    dynamics: Dynamics,
    state: np.ndarray,
    action: np.ndarray,
    *,
    actions: int,
    discount: ArrayLike,
    reward_range: Any,
    cost_range: Any,
    start: ArrayLike | str | None = None,
    terminal: ArrayLike | None = None,
    mixing_time: ArrayLike | None = None,
    labels: Labels = UNLABELLED,
) -> MDP:
    """Make an MDP from its dynamics and its sorted pairs, which cover every state."""
    states = int(state[-1]) + 1
    law = _start_law(start, states, labels)
    if labels.costs is not None and not labels.costs:
        labels = dataclasses.replace(labels, costs=None)
    return MDP(
        state=jnp.asarray(state, jnp.int32),
        action=jnp.asarray(action, jnp.int32),
        first_pair=jnp.asarray(np.append(0, np.cumsum(np.bincount(state))), jnp.int32),
        terminal=jnp.asarray(np.zeros(states) if terminal is None else terminal, bool),
        dynamics=dynamics,
        discount=_discount(discount),
        start=jnp.asarray(law, float),
        start_sampler=alias_table(law),
        reward_range=jnp.asarray(reward_range, float),
        cost_range=jnp.asarray(cost_range, float).reshape(len(cost_range), 2),
        mixing_time=_mixing_time(mixing_time),
        constraint_set=ConstraintSet(jnp.asarray(np.zeros(0), float), (), ()),
        actions=actions,
        labels=labels,
    )


def _scalar(name: str, value: ArrayLike) -> Array:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; use jax.vmap to run several")
    return jnp.asarray(value, float)


def _discount(discount: ArrayLike) -> Array:
    check_between("discount (1 means average reward)", discount, 0, 1, closed="both")
    if not is_traced(discount) and np.any(np.less(discount, 1)):
        rounded = np.asarray(discount, jnp.result_type(float))
        if np.any(rounded == 1):
            raise ValueError(f"discount {discount} rounds to 1 in float32; turn on jax_enable_x64")
    return _scalar("discount", discount)


def _mixing_time(mixing_time: ArrayLike | None) -> Array:
    if mixing_time is None:
        return _scalar("mixing_time", np.nan)
    check_between("mixing_time", mixing_time, 1, closed="low")
    return _scalar("mixing_time", mixing_time)


def _start_law(start: Any, states: int, labels: Labels) -> Any:
    own_states = states - labels.sink
    if start is None:
        return (np.arange(states) < own_states) / own_states
    if isinstance(start, str):
        names = labels.states or tuple(map(str, range(own_states)))
        if start not in names:
            shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
            raise ValueError(f"start state {start!r} is not one of the states: {shown}")
        start = names.index(start)
    if np.ndim(start) == 0:
        if not is_traced(start) and start not in range(states):
            raise ValueError(f"start state {start} is not an index from 0 to {states - 1}")
        return (np.arange(states) == start) * 1.0
    numpy = jnp if is_traced(start) else np
    law = numpy.asarray(start, float)
    if law.shape == (own_states,):
        law = numpy.pad(law, (0, states - own_states))
    if law.shape != (states,):
        raise ValueError(f"start must have one probability a state, ({states},), not {law.shape}")
    if numpy is np:
        if not np.all(law >= 0):
            bad = int(np.argmin(law >= 0))
            raise ValueError(f"start gives state {labels.state(bad)} the probability {law[bad]}")
        if not abs(law.sum() - 1) <= SUM_TOLERANCE:
            raise ValueError(f"start's probabilities sum to {law.sum():.10g}, not 1")
    return law / law.sum()
