"""Logs of observations and tables of counts, as the MDP of their observed shares."""

import dataclasses

import numpy as np

from smdjax.io.listing import Listing
from smdjax.problems.provenance import Provenance
from smdjax.problems.tabular import TransitionError


def observed(log: Listing, column: str | None) -> Listing:
    """The listing of observed shares, from one whose `probability` holds each row's count.

    `column` is where the counts came from, or None if each row is one observation.
    """
    count, labels = np.asarray(log.probability, float), log.labels
    pair, transition = groups(log)
    bad = ~((count >= 0) & np.isfinite(count))
    if bad.any():
        entry = int(np.argmax(bad))
        where = labels.pair(log.state[entry], log.action[entry])
        raise TransitionError(
            f"{where} has the count {count[entry]:g}; it must be 0 or more", entry
        )
    if count.max() <= 1 and np.any(count % 1):
        return log  # These frequencies are shares already, so their sums must be checked.
    total = np.bincount(pair, count)[pair]
    if not total.any():
        raise TransitionError("every count is 0")
    rarest = int(np.argmin(np.where(total > 0, total, np.inf)))
    counted = f" (counted in {column!r})" if column else ""
    labels = labels.noting(
        f"the probabilities are the shares of {count.sum():,.10g} observations{counted}, so values "
        "are those of the observed model, and may flatter a policy; the rarest pair, "
        f"{labels.pair(log.state[rarest], log.action[rarest])}, has {total[rarest]:,.10g} "
        f"row{'s' * bool(total[rarest] != 1)}"
    )
    seen = count > 0
    one_reward = np.zeros(transition.max() + 1)
    one_reward[transition[seen]] = log.reward[seen]
    if np.any(seen & (log.reward != one_reward[transition])):
        note = "where rewards differ between the rows of one transition, their mean is used"
        labels = labels.replace(notes=(*labels.notes, note))
    going_on = seen if log.done is None else seen & ~log.done
    unexplored = np.setdiff1d(log.successor[going_on], log.state[seen])
    if len(unexplored):
        labels = labels.noting(
            f"no row starts from {labels.some_states(unexplored)}, so episodes are taken to end "
            "there; if the log merely stopped, drop the rows that lead there, or give a value in "
            "terminal_reward="
        )
    rows = total > 0
    return dataclasses.replace(
        log,
        state=log.state[rows],
        action=log.action[rows],
        successor=log.successor[rows],
        probability=count[rows] / total[rows],
        reward=log.reward[rows],
        costs={name: cost[rows] for name, cost in log.costs.items()},
        done=None if log.done is None else log.done[rows],
        labels=labels,
        decimals=None,
        provenance=Provenance(logged=True),
    )


def groups(log: Listing) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the number of its pair and of its transition, from 0."""
    pair = np.unique(log.state.astype(np.int64) * log.actions + log.action, return_inverse=True)[1]
    return pair, np.unique(pair * log.states + log.successor, return_inverse=True)[1]
