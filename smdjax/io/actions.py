"""Actions whose ids differ by state, as roads do, so that a column for each would not fit."""

from collections.abc import Sequence

import numpy as np

from smdjax.io.sizes import check_mdp_size
from smdjax.problems import MDP
from smdjax.problems.labels import Labels, LocalActions

# Up to this size a policy, 64 MB in float64, keeps one column for each action's id.
_SHARED_CELLS = 2**23
# So does a larger one, if at least one cell in this many is a pair.
_CELLS_A_PAIR = 8


def number_actions(
    state: np.ndarray, action: np.ndarray, states: int, actions: int, labels: Labels
) -> tuple[np.ndarray, int, Labels]:
    """The transitions' actions, their number and the labels: as given, or numbered by state.

    A policy is then as wide as the state that has the most actions. Its size is checked.
    """
    if states * actions > _SHARED_CELLS and len(state):
        pairs, pair = np.unique(state.astype(np.int64) * actions + action, return_inverse=True)
        first = np.searchsorted(pairs, np.arange(states + 1) * actions)
        widest = int(np.diff(first).max())
        if states * actions > _CELLS_A_PAIR * len(pairs) and widest < actions:
            check_mdp_size(states, widest)
            names = labels.actions or tuple(map(str, range(actions)))
            labels = labels.replace(actions=None, local=LocalActions(names, first, pairs % actions))
            note = (
                f"the {actions:,} actions differ by state, so a policy's columns are each state's "
                "own actions, in order; policy_table and saved policies name them"
            )
            return pair - first[state], widest, labels.noting(note)
    check_mdp_size(states, actions)
    return action, actions, labels


def action_names(mdp: MDP) -> Sequence[str]:
    """The distinct names of the actions."""
    labels = mdp.labels
    if labels.local is not None:
        return labels.local.names
    return labels.actions or tuple(map(str, range(mdp.actions)))
