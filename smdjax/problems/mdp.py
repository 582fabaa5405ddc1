"""The Markov decision process, stored by state-action pair."""

from typing import cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import check_indices
from smdjax._core.compat import OldMDPNames
from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import PyTree, UserInput
from smdjax.objectives import FROM_SETTINGS, Objective
from smdjax.problems.base import Problem
from smdjax.problems.columns import compact_form, shared_form
from smdjax.problems.dynamics import Dynamics, Table, Transition
from smdjax.problems.endings import Endings, pay_endings, warn_of_objective
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.problems.limits import check_horizon
from smdjax.problems.provenance import DECLARED, Provenance
from smdjax.problems.settings import (
    checked_discount,
    checked_mixing_time,
    checked_objective,
    checked_switch,
    start_distribution,
    taking_objective_settings,
)
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table
from smdjax.sampling.draws import fresh_keys


class ConstraintSet(Record):
    """K constraints ``sign[k] * (level of cost columns[k] - threshold[k]) <= 0``.

    A level is to a cost what the value is to the reward: the expected discounted sum from the
    start distribution, or the long-run average.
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

    Build one with `from_arrays`, `read_mdp`, `from_gymnasium`, `from_model` or `from_simulator`.
    Every state has a pair: a terminal state has one, under action 0. It is a pytree, so it passes
    through `jit` and `vmap`. Under `minimize` it holds the negated costs as its rewards, so that
    solvers only ever maximise; `sign` turns a value back.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> mdp.states, mdp.actions, mdp.pairs
        (3, 2, 6)
        >>> mdp.sample(jax.random.key(0)).reward.tolist()  # one sample from each pair
        [0.0, 0.0, 0.0, 1.0, 4.0, 2.0]
    """

    state: Array  # [N]
    action: Array  # [N]
    first_pair: Array  # [S + 1]; state i owns the pairs first_pair[i]:first_pair[i + 1]
    terminal: Array  # [S], bool: the states known to stay put and earn nothing; see `is_terminal`
    dynamics: Dynamics
    objective: Objective
    start: Array  # [S], q
    start_sampler: AliasTable
    reward_range: Array  # [2], bounds on one sample's reward
    cost_range: Array  # [cost columns, 2], likewise
    mixing_time: Array  # t_mix as the user gave it, or NaN
    constraint_set: ConstraintSet
    actions: int = static()
    labels: Labels = static(default=UNLABELLED)
    endings: Endings | None = None
    minimize: bool = static(default=False)
    provenance: Provenance = static(default=DECLARED)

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
    def discount(self) -> Array:
        """gamma. 1 means average reward, unless there is a `total` or a `horizon`."""
        return cast(Array, self.objective.discount)  # Only the host's copy holds a float.

    @property
    def total(self) -> bool:
        """Whether rewards add up until the end."""
        return self.objective.episodic

    @property
    def horizon(self) -> int | None:
        """The number of stages, if that is fixed."""
        return self.objective.stages

    @property
    def sign(self) -> int:
        """What turns a reward or a value into the user's units: -1 under `minimize`, or else 1."""
        return -1 if self.minimize else 1

    @property
    def policy_shape(self) -> tuple[int, ...]:
        """(S, actions), or (stages, S, actions) under a horizon."""
        return (*self.objective.stage_shape, self.states, self.actions)

    @property
    def final_reward(self) -> Array | None:
        """[S]: each state's value at the horizon, in reward units; None if none was given."""
        return None if self.endings is None or self.horizon is None else self.endings.reward

    @property
    def final_values(self) -> Array:
        """[S]: `final_reward`, or zeros."""
        return jnp.zeros(self.states) if self.final_reward is None else self.final_reward

    @property
    def kinds(self) -> tuple[str, ...]:
        kind = self.objective.kind
        return ("constrained",) * bool(self.constraints) + (() if kind is None else (kind,))

    def is_among(self, kinds: tuple[str, ...]) -> Array | bool:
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
    def is_terminal(self) -> Array:
        """[S], bool: the states with no choice left: `terminal`, and those with a reward to pay."""
        return self.terminal if self.endings is None else self.terminal | self.endings.paying

    @property
    def is_full(self) -> bool:
        """Whether every state has every action, so that pair ``i * actions + a`` is (i, a)."""
        return self.pairs == self.states * self.actions

    @property
    def has_table(self) -> bool:
        """Whether samples are drawn from a stored table, and not by calling a function."""
        return isinstance(self.dynamics, Table)

    @property
    def is_known(self) -> bool:
        return self.dynamics.is_known

    @property
    def table(self) -> Table:
        """The true transitions, which a model builds on demand. No sampling solver reads them."""
        return self.dynamics.tabulated(self.state, self.action)

    @property
    def constraint_cost_range(self) -> Array:
        """[K, 2]: bounds on one sample of each constraint's cost."""
        return self.cost_range[np.array(self.constraint_set.columns, int)]

    @property
    def ranges(self) -> Array:
        """[1 + K, 2]: bounds on one sample of the reward and of each constraint's cost."""
        return jnp.concatenate([self.reward_range[None], self.constraint_cost_range])

    @property
    def origin(self) -> Array:
        """[1 + K]: what to take off the reward and the costs, so that an offset costs no digits."""
        return self.objective.shift(jnp.clip(0, *self.ranges.T))

    def state_number(self, state: PyTree) -> Array:
        """The row of a policy that belongs to one of a model's states, or -1 if none does."""
        return self.dynamics.state_number(state, self.states)

    def state_at(self, number: ArrayLike) -> PyTree:
        """The model's state that has this number, or a pytree of them for an array of numbers."""
        check_indices("state", number, self.states, least=-self.states)
        listed = self.dynamics.listed_states(self.states)
        return jax.tree.map(lambda leaf: jnp.take(leaf, jnp.asarray(number), axis=0), listed)

    def state_of(self, pair: Array) -> Array:
        """``state[pair]``, without a memory access where arithmetic gives it."""
        check_indices("pair", pair, self.pairs)
        if self.is_full:
            return lax.div(jnp.asarray(pair, jnp.int32), jnp.int32(self.actions))
        return read(self.state, pair)

    def draw(self, keys: Array, pair: Array) -> Transition:
        """One sample from a pair, or from each of a vector of pairs, given fresh keys.

        One key may serve all the pairs, which gives a model's pairs the same event. The result's
        ``costs[..., k]`` belongs to constraint k. This is for solvers' inner loops, so unlike
        `sample` it does not check a traced pair.
        """
        state = self.state_of(pair)
        action = pair % self.actions if self.is_full else read(self.action, pair)
        drawn = self.dynamics.draw(keys, pair, state, action)
        costs = [drawn.costs[..., column] for column in self.constraint_set.columns]
        return drawn.replace(costs=jnp.stack(costs, -1) if costs else drawn.costs[..., :0])

    def sample(self, key: Array, pairs: Array | None = None) -> Transition:
        """One sample from each of a vector of pairs, by default all N, given any key.

        A pair that is out of range raises an error. If it is traced, its reward and costs are NaN.
        """
        if pairs is None:
            return self.draw(
                fresh_keys(key, (self.pairs,)), jnp.arange(self.pairs, dtype=jnp.int32)
            )
        check_indices("pair", pairs, self.pairs)
        chosen = jnp.asarray(pairs)
        chex.assert_rank(chosen, {0, 1}, exception_type=ValueError)
        keys = fresh_keys(key, chosen.shape)
        if not is_traced(pairs):
            return self.draw(keys, chosen)
        known = (chosen >= 0) & (chosen < self.pairs)
        drawn = self.draw(keys, jnp.where(known, chosen, 0))
        return drawn.replace(
            reward=jnp.where(known, drawn.reward, jnp.nan),
            costs=jnp.where(known[..., None], drawn.costs, jnp.nan),
        )

    def with_discount(self, discount: ArrayLike | None) -> "MDP":
        """The same MDP, and any horizon, under another discount, which may be traced."""
        if discount is None and self.horizon is None:
            return self
        checked = checked_objective(discount, self.total, self.horizon).discount
        return self.with_objective(objective=self.objective.replace(discount=checked))

    def with_objective(
        self,
        *,
        discount: ArrayLike | None = None,
        total: bool | None = None,
        horizon: int | None = None,
        minimize: bool | None = None,
        objective: Objective | None = None,
    ) -> "MDP":
        """The same MDP under another objective.

        Args:
            discount, total, horizon: as in `from_arrays`. Giving any of them replaces all three.
            minimize: whether the numbers that the MDP was given are costs. None leaves it be.
            objective: in place of the first three, an instance of a class that you have added.

        Example:
            >>> import smdjax
            >>> smdjax.instances.forest().with_objective(horizon=52).policy_shape
            (52, 3, 2)
        """
        mdp = self
        if minimize is not None and checked_switch("minimize", minimize) != self.minimize:
            mdp = mdp.replace(
                minimize=not self.minimize,
                dynamics=self.dynamics.with_negated_rewards(),
                reward_range=0 - self.reward_range[::-1],
                endings=self.endings and self.endings.replace(reward=0 - self.endings.reward),
            )
        if discount is not None or horizon is not None or total not in (None, self.total):
            if objective is not None:
                raise ValueError("give objective=, or else discount=, total= or horizon=; not both")
            objective = checked_objective(discount, total, horizon)
        if objective is not None:
            if not isinstance(objective, Objective):
                raise ValueError(f"objective must be an Objective, not {objective!r}")
            checked_discount(objective.discount)
            check_horizon(objective.stages, self.states, self.actions)
            with jax.ensure_compile_time_eval():
                objective = jax.tree.map(_as_array, objective)
            mdp = pay_endings(mdp.replace(objective=objective))
        if mdp is not self and (mdp.objective.kind, mdp.sign) != (self.objective.kind, self.sign):
            warn_of_objective(mdp)
        return mdp

    def with_mixing_time(self, mixing_time: ArrayLike | None) -> "MDP":
        """The same MDP with a bound on every policy's mixing time, for average reward."""
        return self.replace(mixing_time=checked_mixing_time(mixing_time))

    def with_start(self, start: UserInput) -> "MDP":
        """The same MDP from a distribution [S], a state's index or name, or None for uniform.

        The distribution may be a Series or, for a table or a simulator, ``{id: probability}``.
        A model takes a state in place of an index, as `from_model` does.
        """
        shares = start_distribution(self.dynamics.numbered_start(start), self.states, self.labels)
        return self.replace(start=jnp.asarray(shares, float), start_sampler=alias_table(shares))

    def with_compact_actions(self) -> "MDP":
        """The same table with its actions numbered within each state, in the order of their ids.

        A policy is then only as wide as the state that has the most actions, which saves memory
        where each state has its own few, as in routing. `policy_table` still names them.
        """
        return compact_form(self)

    def with_shared_actions(self) -> "MDP":
        """The reverse of `with_compact_actions`: a policy has a column for each action's id."""
        return shared_form(self)

    def unlabelled(self) -> "MDP":
        """The same MDP without names, so that MDPs of one shape share a compilation."""
        return self.replace(labels=UNLABELLED)

    def describe_constraint(self, k: int) -> str:
        """Constraint k as text, such as ``fuel <= 5``."""
        constraints = self.constraint_set
        relation = "<=" if constraints.signs[k] > 0 else ">="
        return f"{self.labels.cost(constraints.columns[k])} {relation} {constraints.threshold[k]:g}"

    def __repr__(self) -> str:
        options = {"total": self.total, "horizon": self.horizon, "minimize": self.minimize}
        chosen = "".join(f"{name}={value}, " for name, value in options.items() if value)
        if type(self.objective) not in FROM_SETTINGS:
            chosen += f"objective={type(self.objective).__name__}, "
        return (
            f"MDP(states={self.states}, pairs={self.pairs}, discount={self.discount}, {chosen}"
            f"constraints={self.constraints}, dynamics={type(self.dynamics).__name__})"
        )


def _as_array(number: ArrayLike) -> ArrayLike:
    return number if isinstance(number, Array) else jnp.asarray(number, float)


MDP.__init__ = taking_objective_settings(MDP.__init__)  # type: ignore[method-assign]
