"""MDPs from dense, sparse or traced arrays."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.types import UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.io.actions import number_actions
from smdjax.io.frames import arranged, named_rows, with_names_of
from smdjax.io.layouts import Numbers, Rows
from smdjax.io.listing import settings_by_id
from smdjax.io.sizes import check_mdp_size
from smdjax.problems import MDP
from smdjax.problems.alignment import joined
from smdjax.problems.labels import Labels
from smdjax.problems.rounding import check_sums
from smdjax.problems.settings import by_state, settings_among, terminal_mask, unavailable_mark
from smdjax.problems.tabular import SumError, from_rows, from_transitions

# A traced row cannot be refused. Its run fails if its sum is further from 1 than three entries
# rounded to three decimals can be.
_TRACED_TOLERANCE = 1.5e-3


def from_arrays(
    P: UserInput,
    R: UserInput,
    *,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    layout: str | None = None,
    start: UserInput = None,
    available: ArrayLike | None = None,
    terminal: UserInput = None,
    terminal_reward: UserInput = None,
    state_indices: ArrayLike | None = None,
    action_indices: ArrayLike | None = None,
    state_names: Iterable[object] | None = None,
    action_names: Iterable[object] | None = None,
    costs: Mapping[str, UserInput] | None = None,
    mixing_time: ArrayLike | None = None,
) -> MDP:
    """An MDP from arrays, which are not changed. Sparse ones stay sparse.

    Dense P, R and costs, the discount, the start and the terminal reward may be traced. Traced
    numbers cannot be checked, so a bad one shows as the status ``non-finite``, and only
    `available` and `terminal` can remove actions.

    A pandas object is read by its labels. Those of P name the states and the actions, unless
    `state_names` and `action_names` do.

    Args:
        P: the probabilities: an array, a SciPy sparse array, or a list of matrices.
        R: the rewards: [states, actions] in every layout, [states], or by transition in the
            shape of P. With "flat" and "pairs" also [rows of P].
        discount: gamma, in [0, 1]. On its own, 1 means average reward.
        total: seek the undiscounted sum of the rewards, until the end.
        horizon: seek the sum over this many stages, with a discount of 1 unless one is given. A
            policy is then [stages, states, actions].
        minimize: R and `terminal_reward` are costs, and so are values. ``+inf`` then removes an
            action.
        layout: "sas" for ``P[state, action, next]``; "ass" for ``P[action, state, next]``;
            "as's" for ``P[action, next, state]``; "ss'a" for ``P[state, next, action]``; "flat" for
            ``P[state * actions + action, next]``; "pairs" for ``P[pair, next]``. It can be left
            out where P fits only one.
        start: a state's index or name, a distribution [states], or ``{name: probability}``;
            uniform by default.
        available: a mask [states, actions]. A reward of ``-inf`` also removes an action, and so,
            if there is no mask, does a row of zeros.
        terminal: the states that end an episode, as indices, names or a mask. Their rows of P,
            R and the costs are not used.
        terminal_reward: [states], or ``{name: reward}``: the value of each terminal state. It
            is paid once, on arrival, and so is discounted by one step more than the last reward.
            At a horizon, every state pays it.
        state_indices, action_indices: each row's pair, in any order, for "pairs".
        state_names, action_names: the ids that outputs and messages use.
        costs: arrays in any form that R can have, by name, for `constrain`.
        mixing_time: a bound on every policy's mixing time, for average reward.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> P = [[[0, 1, 0], [0, 0, 1]]] * 3  # from state 0, action a leads to state a + 1
        >>> mdp = smdjax.from_arrays(
        ...     P, [-0.04, 0, 0], layout="sas", discount=0.9,
        ...     terminal=[1, 2], terminal_reward=[0, -1, 1],
        ... )
        >>> [round(value, 2) for value in smdjax.optimum(mdp).values.tolist()]
        [0.86, -1.0, 1.0]
    """
    settings = settings_among(locals())
    if costs is not None and not isinstance(costs, Mapping):
        raise ValueError("costs must be {name: array}; smdjax.constrain takes a bare array")
    costs = costs or {}
    labels = Labels(
        _names("state_names", state_names),
        _names("action_names", action_names),
        tuple(map(str, costs)) or None,
    )
    rows, labels = named_rows(P, layout, state_indices, action_indices, labels)
    _check_count("state_names", labels.states, rows.states)
    _check_count("action_names", labels.actions, rows.actions)
    given = [(name, joined(values)) for name, values in [("R", R), *costs.items()]]
    available = joined(available)
    labels = with_names_of([*given, ("available", available)], rows, labels)
    earnings = [arranged(name, values, rows, labels) for name, values in given]
    ended = terminal_mask(terminal, rows.states, labels)
    row, successor = _entries(
        rows, earnings[0], unavailable_mark(settings), available, ended, labels
    )
    columns = [_gather(values, row, successor) for values in (rows.matrix, *earnings)]
    if not isinstance(start, str | Mapping):
        del settings["start"]  # An array's start is an index, even where the names are numbers.
    settings = {"start": start} | settings_by_id(settings, labels, rows.states)
    labels = _note_ignored(rows, earnings, row, ended, available, settings, labels)
    state = rows.state[row]
    action, actions, labels = number_actions(
        state, rows.action[row], rows.states, rows.actions, labels, horizon
    )
    settings.update(actions=actions, labels=labels)
    if is_traced(columns):
        return _traced(state, action, successor, columns, ended, settings)
    probability, reward, *priced = columns
    if ended.all():
        raise ValueError("every state is terminal, so there is nothing to solve")
    cost_columns = np.stack(priced, axis=1) if priced else None
    entries = state, action, successor, probability, reward, cost_columns
    try:
        return from_transitions(*entries, states=rows.states, **settings)
    except SumError as error:
        raise ValueError(f"{error}{rows.layout_advice()}") from None


def _names(what: str, names: Iterable[object] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    if not isinstance(names, Iterable):
        raise ValueError(f"{what} must be a list of names, not {names!r}")
    texts = tuple(name.decode() if isinstance(name, bytes) else str(name) for name in names)
    if len(set(texts)) < len(texts):
        values, counts = np.unique(texts, return_counts=True)
        raise ValueError(f"{what} has {str(values[counts.argmax()])!r} more than once")
    return texts


def _check_count(what: str, names: Sequence[str] | None, count: int) -> None:
    if names is not None and len(names) != count:
        raise ValueError(f"there are {len(names)} {what}, but the arrays have {count}")


def _entries(
    rows: Rows,
    reward: Numbers,
    mark: float,
    available: UserInput,
    ended: np.ndarray,
    labels: Labels,
) -> tuple[np.ndarray, np.ndarray]:
    """The row and successor of each transition that an available action may make."""
    kept = ~ended[rows.state]
    if available is not None:
        if is_traced(available):
            raise ValueError("available sets the MDP's shape, so it cannot be traced")
        allowed = arranged("available", available, rows, labels, by_transition=False)
        kept &= np.nan_to_num(allowed) != 0
    if is_traced(rows.matrix):
        row, successor = np.divmod(np.arange(rows.matrix.size), rows.states)
    else:
        sparse = scipy.sparse.issparse(rows.matrix)
        count = rows.matrix.nnz if sparse else np.count_nonzero(rows.matrix)
        check_mdp_size(rows.states, 1, int(count))
        row, successor = rows.matrix.nonzero()
    if not is_traced(reward):
        by_pair = reward.ndim == 1
        barred = (reward if by_pair else _gather(reward, row, successor)) == mark
        kept[barred if by_pair else row[barred]] = False
    empty = kept & (np.bincount(row, minlength=len(kept)) == 0)
    kept &= ~empty
    stuck = ~ended & (np.bincount(rows.state[kept], minlength=rows.states) == 0)
    if stuck.any():
        state = int(np.argmax(stuck))
        raise ValueError(
            f"state {labels.state(state)} has no available action with any probability; "
            f"if it is terminal, declare it with terminal=[{state}]"
        )
    if empty.any() and (available is not None or rows.layout == "pairs"):
        at = int(np.argmax(empty))
        pair = labels.pair(rows.state[at], rows.action[at])
        raise ValueError(f"the probabilities of {pair} sum to 0, not 1")
    return (row, successor) if kept.all() else (row[kept[row]], successor[kept[row]])


def _note_ignored(
    rows: Rows,
    earnings: list[Numbers],
    used: np.ndarray,
    ended: np.ndarray,
    available: UserInput,
    settings: dict[str, UserInput],
    labels: Labels,
) -> Labels:
    """Note the rewards and costs that lie outside the `used` rows, unless a mask asked for it."""
    unused = np.bincount(used, minlength=len(rows.state)) == 0
    if not unused.any():
        return labels
    paid = settings["terminal_reward"]
    for k, values in enumerate(earnings):
        if is_traced(values):
            continue
        row = np.flatnonzero(unused)
        at = values[row].nonzero()
        amount = values[row[at[0]]] if values.ndim == 1 else _gather(values, row[at[0]], at[1])
        row, ignored = row[at[0]], np.isfinite(amount)
        # One array of rewards by state often serves as both R and terminal_reward.
        if k == 0 and is_traced(paid):
            ignored &= ~ended[rows.state[row]]
        elif k == 0 and paid is not None:
            paid = by_state("terminal_reward", "reward", paid, rows.states, labels)
            ignored &= ~(ended[rows.state[row]] & (amount == paid[rows.state[row]]))
        row, what = row[ignored], f"cost {labels.cost(k - 1)!r}" if k else "reward"
        ends = np.unique(rows.state[row][ended[rows.state[row]]])
        if len(ends):
            remedy = "to pay it once, on arrival, give it in terminal_reward="
            if k:
                remedy = "terminal_reward= holds rewards only, so charge it on the steps there"
            labels = labels.noting(
                f"the {what} of terminal {labels.some_states(ends)} is ignored; {remedy}"
            )
        if k == 0 and available is None and values.ndim == 1:
            idle = row[~ended[rows.state[row]]]
            if len(idle):
                labels = labels.noting(
                    f"the reward of {labels.pair(rows.state[idle[0]], rows.action[idle[0]])} is "
                    "ignored, as its row of P is zero; say that it is unavailable in available=, "
                    "or lead it to a terminal state, which may have a terminal_reward="
                )
    return labels


@sharded_by_xla
def _gather(values: Numbers, row: np.ndarray, successor: np.ndarray) -> Numbers:
    if not len(row):
        return np.zeros(0)
    return (values[row] if values.ndim == 1 else values[row, successor]).astype(float, copy=False)


@sharded_by_xla
def _traced(
    state: np.ndarray,
    action: np.ndarray,
    successor: np.ndarray,
    given: list[Numbers],
    ended: np.ndarray,
    settings: dict[str, UserInput],
) -> MDP:
    """Build from the probability, the reward and the costs of each entry, some of them traced."""
    if not is_traced(given[0]):
        # Probabilities that are known may be rounded as coarsely as outside jit.
        _, owner, sizes = np.unique(
            state * settings["actions"] + action, return_inverse=True, return_counts=True
        )
        by_pair = given[0][np.argsort(owner, kind="stable")]
        total, rounded, _ = check_sums(by_pair, np.append(0, np.cumsum(sizes)))
        given = [given[0] / np.where(rounded, total, 1)[owner], *given[1:]]
    ends, actions = np.flatnonzero(ended), settings["actions"]
    pair = np.append(state * actions + action, ends * actions)
    order = np.argsort(pair, kind="stable")

    def in_order(column: Numbers, on_loops: float) -> jax.Array:
        """A column with the terminal states' loops. One that is known is arranged on the host."""
        numpy = jnp if is_traced(column) else np
        return jnp.asarray(numpy.append(column, np.full(len(ends), on_loops))[order], float)

    probability, reward = in_order(given[0], 1), in_order(given[1], 0)
    costs = jnp.array([in_order(column, 0) for column in given[2:]]).reshape(-1, len(pair)).T
    successor = np.append(successor, ends)[order]
    pairs, first, owner = np.unique(pair[order], return_index=True, return_inverse=True)
    sums = jax.ops.segment_sum(probability, owner, len(pairs), indices_are_sorted=True)[owner]
    valid = jnp.all((probability >= 0) & (jnp.abs(sums - 1) <= _TRACED_TOLERANCE))
    # A derivative in a probability of zero needs that entry's reward.
    counted = (probability > 0) | jnp.isfinite(reward)
    return from_rows(
        *np.divmod(pairs, actions),
        np.append(first, len(pair)),
        successor,
        jnp.where(valid, probability / sums, 1 / np.bincount(owner)[owner]),
        jnp.where(valid, jnp.where(counted, reward, 0), jnp.nan),
        costs,
        terminal=ended,
        **settings,
    )
