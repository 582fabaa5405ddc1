"""What every reader produces: a list of transitions, with the conventions that they share."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from smdjax._pytree import is_traced
from smdjax.io.csv.ids import find_ids, some
from smdjax.io.sizes import check_mdp_size
from smdjax.problems import MDP
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.problems.tabular import TransitionError, from_transitions

SINK = "(end)"


@dataclasses.dataclass
class Listing:
    """Transitions in any order; each array has an entry for each.

    A reward of ``-inf`` makes its pair unavailable. A transition that is `done` leads to an added
    sink, and a state with no transitions is terminal.
    """

    states: int
    actions: int
    state: np.ndarray
    action: np.ndarray
    successor: np.ndarray
    probability: np.ndarray
    reward: np.ndarray
    costs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    done: np.ndarray | None = None
    labels: Labels = UNLABELLED

    def build(self, *, start: Any = None, **settings: Any) -> MDP:
        """The MDP. A `TransitionError` indexes these arrays, and `settings` are `assemble`'s."""
        check_mdp_size(self.states, self.actions, len(self.state))
        labels, successor = self.labels, self.successor
        start = start_by_id(start, labels, self.states)
        if self.done is not None and self.done.any():
            names = labels.states and (*labels.states, SINK)
            labels = dataclasses.replace(labels, states=names, sink=True)
            successor = np.where(self.done, self.states, successor)
        labels = dataclasses.replace(labels, costs=tuple(self.costs) or None)
        costs = np.stack(list(self.costs.values()), axis=1) if self.costs else None
        entries: list[Any] = [
            self.state,
            self.action,
            successor,
            self.probability,
            self.reward,
            costs,
        ]
        kept = self._available()
        if kept is not None:
            entries = [None if values is None else values[kept] for values in entries]
        settings.update(states=self.states + labels.sink, actions=self.actions, start=start)
        try:
            return from_transitions(*entries, labels=labels, **settings)
        except TransitionError as error:
            error.entry = error.entry if kept is None else int(kept[error.entry])
            raise

    def _available(self) -> np.ndarray | None:
        """The entries of the available pairs, or None if all are."""
        barred = self.reward == -np.inf
        if not barred.any():
            return None
        pair = self.state.astype(np.int64) * self.actions + self.action
        barred = np.isin(pair, pair[barred & (self.probability != 0)]) | barred
        stuck = ~np.isin(self.state, self.state[~barred])
        if stuck.any():
            entry = int(np.argmax(stuck))
            raise TransitionError(
                f"every action of state {self.labels.state(int(self.state[entry]))} has the reward "
                "-inf, so none is available; if the state is terminal, leave its rows out",
                entry,
            )
        return np.flatnonzero(~barred)


def start_by_id(start: Any, labels: Labels, states: int) -> Any:
    """Turn a state's id, or ``{id: probability}``, into an index or a law. A law passes."""
    if start is None or is_traced(start):
        return start
    if not isinstance(start, Mapping) and np.ndim(start) > 0:
        return start
    wanted = list(start) if isinstance(start, Mapping) else [start]
    names = own_states(labels, states)
    index = find_ids(names, wanted)
    if (index < 0).any():
        unknown = str(wanted[int(np.argmin(index))])
        raise ValueError(f"the start state {unknown!r} is not one of the states: {some(names)}")
    if not isinstance(start, Mapping):
        return int(index[0])
    return np.bincount(index, np.array(list(start.values()), float), states)


def own_states(labels: Labels, states: int) -> tuple[str, ...]:
    """The names of the user's states: all `states` of them, but for an added sink."""
    count = states - labels.sink
    return labels.states[:count] if labels.states else tuple(map(str, range(count)))


def own_actions(mdp: MDP) -> tuple[str, ...]:
    """The names of the actions."""
    return mdp.labels.actions or tuple(map(str, range(mdp.actions)))
