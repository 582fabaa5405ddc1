"""MDPs given by a JAX function, for which no table is ever built."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import static
from smdjax._core.types import PyTree, SameArray, UserInput
from smdjax.identity.history import notice_edits
from smdjax.problems.dynamics import Dynamics, Transition
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.problems.limits import check_horizon, check_pairs
from smdjax.problems.mdp import MDP
from smdjax.problems.settings import (
    available_mask,
    checked_range,
    listed_ranges,
    settings_among,
    terminal_mask,
)
from smdjax.problems.tabular import assemble
from smdjax.sampling.access import read

# The most calls that are vectorised at once, which bounds the simulator's own temporaries.
_CHUNK = 2**19
# A sample may pass an end of its declared range by a few units in the last place of a float32.
_LAST_PLACES = 1e-6
# It may also pass it by what cancellation leaves, which is this share of the range.
_OF_RANGE = 1e-5
# That is never more than this share of the end itself, or a penalty of -1e9 would let any reward
# through.
_OF_END = 1e-3

# ``step(key, state, action) -> (next_state, reward)``, and then any costs.
StepFunction: TypeAlias = Callable[[Array, Array, Array], Sequence[PyTree]]


def with_margins(bounds: SameArray) -> tuple[SameArray, SameArray]:
    """The lowest and highest samples to accept, given ranges [..., 2] in NumPy or JAX."""
    low, high = bounds[..., 0], bounds[..., 1]

    def margin(end: SameArray) -> SameArray:
        cancelled = (_OF_END * abs(end).clip(min=1)).clip(max=_OF_RANGE * (high - low))
        return _LAST_PLACES * abs(end) + cancelled

    return low - margin(low), high + margin(high)


class Simulator(Dynamics):
    """Calls ``step(key, state, action)``, and adds the costs that were given by pair."""

    step: Partial
    bounds: Array  # [1 + step's costs, 2]: the declared ranges of the reward and of those costs
    pair_costs: Array  # [pairs, further costs]
    terminal: Array | None  # [states]
    states: int = static()
    ending_reward: Array | None = None  # [states]: what a terminal state earns at each step
    ending_successor: Array | None = None  # [states]: where it leads, if it does not stay put
    negated: bool = static(default=False)  # whether `step` and `bounds` are in costs
    version: str | None = static(default=None)  # as the user gave it, in text

    def outcomes(self, keys: Array, state: Array, action: Array) -> tuple[Array, Array]:
        """The successors [...], and the rewards followed by the costs [..., 1 + step's costs]."""

        def one(key: Array, state: Array, action: Array) -> tuple[Array, Array]:
            successor, *earned = self.step(key, state, action)
            return successor, jnp.concatenate([jnp.asarray(x, float).ravel() for x in earned])

        if not state.ndim:
            return one(keys, state, action)
        # What depends only on a key that all the pairs share is worked out once.
        each = one if keys.ndim else functools.partial(one, keys)
        arguments = (keys, state, action) if keys.ndim else (state, action)
        if state.size > _CHUNK:
            return jax.lax.map(lambda row: each(*row), arguments, batch_size=_CHUNK)
        return jax.vmap(each)(*arguments)

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        return self.checked(*self.outcomes(keys, state, action), pair, state)

    def checked(self, successor: Array, earned: Array, pair: Array, state: Array) -> Transition:
        """The transitions that some `outcomes` stand for."""
        successor, costs = jnp.asarray(successor, jnp.int32), read(self.pair_costs, pair)
        # Compiled code cannot raise. A sample that breaks what was declared becomes NaN, which
        # the run reports in its status; left alone, it would give a wrong answer quietly.
        low, high = with_margins(jnp.expand_dims(self.bounds, range(successor.ndim)))
        valid = jnp.all((earned >= low) & (earned <= high), axis=-1)
        valid &= (successor >= 0) & (successor < self.states)
        successor = jnp.clip(successor, 0, self.states - 1)
        reward = jnp.where(valid, 0 - earned[..., 0] if self.negated else earned[..., 0], jnp.nan)
        if self.terminal is not None:
            ended = read(self.terminal, state)
            onward = state if self.ending_successor is None else read(self.ending_successor, state)
            paid = 0 if self.ending_reward is None else read(self.ending_reward, state)
            successor, reward = jnp.where(ended, onward, successor), jnp.where(ended, paid, reward)
            earned = jnp.where(ended[..., None], 0, earned)
        return Transition(successor, reward, jnp.concatenate([earned[..., 1:], costs], axis=-1))

    def with_costs(self, costs: Array) -> "Simulator":
        return self.replace(pair_costs=jnp.concatenate([self.pair_costs, costs], axis=1))

    def with_negated_rewards(self) -> "Simulator":
        paid = None if self.ending_reward is None else 0 - self.ending_reward
        return self.replace(negated=not self.negated, ending_reward=paid)

    def with_sink(self, sink: int) -> "Simulator":
        assert self.terminal is not None
        return self.replace(
            terminal=jnp.append(self.terminal, True),
            pair_costs=jnp.pad(self.pair_costs, ((0, 1), (0, 0))),
        )

    def with_endings(
        self, pair: Array, paying: Array, reward: Array, successor: Array | None
    ) -> tuple["Simulator", Array]:
        simulator = self.replace(ending_reward=jnp.where(paying, reward, 0))
        if successor is not None:
            staying = jnp.arange(len(paying), dtype=jnp.int32)
            simulator = simulator.replace(ending_successor=jnp.where(paying, successor, staying))
        declared = 0 - self.bounds[0] if self.negated else self.bounds[0]
        earned = jnp.append(declared, jnp.where(paying, reward, declared[0]))
        return simulator, jnp.stack([earned.min(), earned.max()])


def from_simulator(
    step: StepFunction,
    *,
    states: int,
    actions: int,
    reward_range: tuple[ArrayLike, ArrayLike],
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    start: ArrayLike | None = None,
    available: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    terminal_reward: ArrayLike | None = None,
    cost_range: Sequence[tuple[ArrayLike, ArrayLike]] = (),
    cost_names: Sequence[str] | None = None,
    mixing_time: ArrayLike | None = None,
    version: str | float | None = None,
) -> MDP:
    """An MDP whose transitions come from a JAX function.

    Args:
        step: ``step(key, state, action) -> (next_state, reward)``, on scalars. With `cost_range`
            it returns ``(next_state, reward, costs)``. The arguments bound in a
            `jax.tree_util.Partial` stay traced, so they can change without recompiling.
        states, actions: how many there are; both are numbered from 0. Their product may be at
            most 2^28.
        reward_range: (lowest, highest) reward, or cost under `minimize`. A run that meets a
            reward, cost or next state outside its declared range has the status ``non-finite``.
        available: a mask [states, actions]; by default every state has every action.
        terminal: the states that end an episode, as indices or a mask. What `step` returns at
            one is ignored, so give its reward in `terminal_reward`.
        cost_range, cost_names: (lowest, highest), and a name, for each cost that `step` returns.
            Ranges in a dict or a pandas object are matched to the names.
        discount, total, horizon, minimize, start, terminal_reward, mixing_time: as in
            `from_arrays`.
        version: any text or number. Change it after a change that smdjax cannot see, as in a data
            file or an installed package, so that stored runs are not taken for this problem's.

    Returns:
        An `MDP` with no table, in memory that grows with its pairs.

    Example:
        >>> import jax, jax.numpy as jnp, smdjax
        >>> def serve(key, queue, fast):
        ...     arrives, leaves = jax.random.bernoulli(key, jnp.array([0.4, 0.3 + 0.4 * fast]))
        ...     return jnp.clip(queue + arrives - leaves, 0, 9), -queue - 3.0 * fast
        >>> mdp = smdjax.from_simulator(
        ...     serve, states=10, actions=2, reward_range=(-12, 0), discount=0.9
        ... )
        >>> mdp.pairs, mdp.has_table
        (20, False)
    """
    if not callable(step):
        raise ValueError(f"step must be a function of (key, state, action), not {step!r}")
    notice_edits(step)
    build = functools.partial(Simulator, step if isinstance(step, Partial) else Partial(step))
    mdp = simulated_mdp(
        build,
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
    _check_outputs(step, len(mdp.cost_range))
    return mdp


def simulated_mdp(
    build: Callable[..., Simulator],
    *,
    states: int,
    actions: int,
    reward_range: UserInput,
    available: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    cost_range: UserInput = (),
    cost_names: Sequence[str] | None = None,
    labels: Labels = UNLABELLED,
    version: str | float | None = None,
    **settings: UserInput,
) -> MDP:
    """Check what was declared of a simulator. `build` takes `Simulator`'s fields after `step`."""
    states, actions = whole_number("states", states), whole_number("actions", actions)
    check_pairs(states, actions)
    check_horizon(settings.get("horizon"), states, actions)
    cost_range = listed_ranges(cost_range, cost_names)
    bounds = jnp.stack(
        [
            checked_range("reward_range", reward_range),
            *(checked_range("cost_range", r) for r in cost_range),
        ]
    )
    if cost_names is not None and len(cost_names) != len(cost_range):
        raise ValueError(f"there are {len(cost_names)} cost_names for {len(cost_range)} cost_range")
    available = available_mask(available, labels, states, actions)
    mask = np.ones((states, actions), bool) if available is None else np.array(available, bool)
    if mask.shape != (states, actions):
        raise ValueError(f"available must have the shape {(states, actions)}, not {mask.shape}")
    ended = terminal_mask(terminal, states)
    mask[ended] = np.arange(actions) == 0
    if not mask.any(axis=1).all():
        stuck = np.argmin(mask.any(axis=1))
        raise ValueError(
            f"state {labels.state(int(stuck))} has no available action; "
            "if it ends, say so in terminal="
        )
    if ended.any():
        bounds = jnp.stack([jnp.minimum(bounds[:, 0], 0), jnp.maximum(bounds[:, 1], 0)], axis=1)
    state, action = np.divmod(np.flatnonzero(mask).astype(np.int32), actions)
    dynamics = build(
        bounds=bounds,
        pair_costs=jnp.zeros((len(state), 0)),
        terminal=jnp.asarray(ended) if ended.any() else None,
        states=states,
        version=None if version is None else str(version),
    )
    return assemble(
        dynamics,
        state,
        action,
        actions=actions,
        reward_range=bounds[0],
        cost_range=bounds[1:],
        terminal=ended,
        labels=labels.replace(costs=None if cost_names is None else tuple(cost_names)),
        **settings,
    )


def _check_outputs(step: StepFunction, costs: int) -> None:
    """Trace the simulator once. Tracing draws no sample."""
    scalar = jax.ShapeDtypeStruct((), jnp.int32)
    try:
        out = jax.eval_shape(lambda *args: step(*args), jax.random.key(0), scalar, scalar)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "step cannot be traced by JAX; for plain Python or NumPy code, "
            "use smdjax.from_python_simulator"
        ) from error
    form = "(next_state, reward, costs)" if costs else "(next_state, reward)"
    if not isinstance(out, tuple | list) or len(out) != 2 + bool(costs):
        raise ValueError(f"step must return {form}; costs are declared by cost_range=")
    if out[0].shape != () or not jnp.issubdtype(out[0].dtype, jnp.integer):
        raise ValueError(f"step's next state must be one integer, not {out[0]}")
    if out[1].shape != ():
        raise ValueError(f"step's reward must be one number, not {out[1]}")
    returned = sum(leaf.size for leaf in jax.tree.leaves(out[2:]))
    if returned != costs:
        raise ValueError(f"step returns {returned} costs, but cost_range declares {costs}")
