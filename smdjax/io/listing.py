"""What every reader produces: a list of transitions, with the conventions that they share."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from smdjax._core.record import is_traced
from smdjax._core.types import UserInput
from smdjax.io.actions import number_actions
from smdjax.io.sizes import check_mdp_size
from smdjax.problems import MDP
from smdjax.problems.endings import reachable
from smdjax.problems.labels import UNLABELLED, Fields, Labels
from smdjax.problems.provenance import DECLARED, Provenance
from smdjax.problems.settings import (
    by_state,
    numbers_by_id,
    start_distribution,
    terminal_mask,
    unavailable_mark,
)
from smdjax.problems.tabular import TransitionError, from_transitions


@dataclasses.dataclass
class Listing:
    """Transitions in any order; each array has an entry for each.

    A reward of ``-inf``, or a cost of ``inf``, makes its pair unavailable. A transition that is
    `done` leads to an added sink, and a state with no transitions is terminal.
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
    decimals: np.ndarray | None = None  # of the probabilities, for `check_sums`
    provenance: Provenance = DECLARED

    def build(self, terminal: UserInput = None, **settings: UserInput) -> MDP:
        """The MDP. A `TransitionError` indexes these arrays.

        `terminal` has the ids of states whose rows are dropped, and `settings` are `assemble`'s.
        """
        check_mdp_size(self.states, 1, len(self.state))
        settings = settings_by_id(settings, self.labels, self.states)
        labels = self.labels.replace(costs=tuple(self.costs) or None)
        acting = ~self.terminal_states(terminal)[self.state]
        if not acting.any():
            raise ValueError("every state is terminal, so there is nothing to solve")
        ignored = ~acting & (self.reward != 0) & np.isfinite(self.reward)
        if ignored.any():
            labels = labels.noting(
                f"the reward of terminal {labels.some_states(np.unique(self.state[ignored]))} is "
                "ignored; to pay it once, on arrival, give it in terminal_reward="
            )
        successor, kept = self.successor, self._available(unavailable_mark(settings), acting)
        if self.done is not None and self.done.any():
            paying = self._paying(self.done, acting, settings)
            successor = np.where(self.done & ~paying[successor], self.states, successor)
            labels, kept = labels.with_sink(), kept & ~paying[self.state]
        rows = slice(None) if kept.all() else kept
        state, states = self.state[rows], self.states + labels.sink
        action, actions, labels = number_actions(
            state, self.action[rows], states, self.actions, labels, settings.get("horizon")
        )
        costs = np.stack(list(self.costs.values()), axis=1)[rows] if self.costs else None
        entries = state, action, successor[rows], self.probability[rows], self.reward[rows], costs
        settings.update(states=states, actions=actions, labels=labels)
        decimals = None if self.decimals is None else self.decimals[rows]
        try:
            mdp = from_transitions(*entries, decimals=decimals, **settings)
        except TransitionError as error:
            error.entry = int(np.flatnonzero(kept)[error.entry]) if kept.any() else 0
            raise
        return mdp.replace(provenance=self.provenance)

    def terminal_states(self, terminal: UserInput) -> np.ndarray:
        """[states], bool: from ids, a mask or None. A number is an id here, and not an index."""
        if terminal is None:
            return np.zeros(self.states, bool)
        return terminal_mask(terminal, self.states, self.labels, by_id=True)

    def _paying(
        self, done: np.ndarray, acting: np.ndarray, settings: dict[str, UserInput]
    ) -> np.ndarray:
        """[states], bool: the states where episodes end that have a terminal reward to pay.

        They become terminal, and are not skipped on the way to the sink.
        """
        given, start = settings.get("terminal_reward"), settings.get("start")
        if given is None:
            return np.zeros(self.states, bool)
        padded = self.states + 1, self.labels.with_sink()
        reward = by_state("terminal_reward", "reward", given, *padded)[:-1]
        paying = np.bincount(self.successor[done], minlength=self.states) > 0
        paying &= True if is_traced(reward) else reward != 0
        acts = acting & ((self.successor != self.state) | (self.reward != 0))
        first = start_distribution(None if is_traced(start) else start, *padded)[:-1] > 0
        live = reachable(self.state[acting & ~done], self.successor[acting & ~done], first)
        mixed = paying & live & (np.bincount(self.state[acts], minlength=self.states) > 0)
        if mixed.any():
            raise ValueError(
                f"an episode can both end in and go on from "
                f"{self.labels.some_states(np.flatnonzero(mixed))}, so terminal_reward= is "
                "unclear there; add it to the rewards of the transitions that end"
            )
        return paying

    def _available(self, mark: float, acting: np.ndarray) -> np.ndarray:
        """Whether each entry's pair is available. Only those that are `acting` can be."""
        barred = self.reward == mark
        if not barred.any():
            return acting
        pair = self.state.astype(np.int64) * self.actions + self.action
        barred = np.isin(pair, pair[barred & (self.probability != 0)]) | barred
        stuck = acting & ~np.isin(self.state, self.state[~barred])
        if stuck.any():
            entry = int(np.argmax(stuck))
            raise TransitionError(
                f"every action of state {self.labels.state(int(self.state[entry]))} has the reward "
                f"{mark}, so none is available; if the state is terminal, leave its rows out",
                entry,
            )
        return acting & ~barred


def settings_by_id(
    settings: dict[str, UserInput], labels: Labels, states: int
) -> dict[str, UserInput]:
    """The settings, with a start or a terminal reward that names states turned into numbers."""
    settings = dict(settings)
    if "start" in settings:
        settings["start"] = start_by_id(settings["start"], labels, states)
    if isinstance(given := settings.get("terminal_reward"), Mapping):
        settings["terminal_reward"] = numbers_by_id("terminal_reward's", given, labels, states)
    return settings


def start_by_id(start: UserInput, labels: Labels, states: int) -> UserInput:
    """Turn an id into an index, and ``{id: probability}`` into a distribution. Others pass."""
    if isinstance(start, Mapping):
        return numbers_by_id("the start", start, labels, states)
    if start is None or is_traced(start) or np.ndim(start) > 0:
        return start
    if isinstance(labels.states, Fields):
        return str(start)  # A model finds its own states' names.
    return int(numbers_by_id("the start", {str(start): 1}, labels, states).argmax())
