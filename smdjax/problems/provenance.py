"""The parts of an MDP that its author did not state, and on which no guarantee can rest."""

import dataclasses
from typing import TYPE_CHECKING

from smdjax._core.messages import warn

if TYPE_CHECKING:
    from smdjax.problems.mdp import MDP


@dataclasses.dataclass(frozen=True)
class Provenance:
    """What was guessed from a few keys, or estimated from data, when an MDP was built.

    It decides only what may be claimed of a result. No sample depends on it.

    Attributes:
        guessed_states, guessed_reward_range: whether a rare outcome may lie outside them.
        guessed_costs: the cost columns whose ranges were guessed.
        logged: whether the probabilities are the shares of observations.
    """

    guessed_states: bool = False
    guessed_reward_range: bool = False
    guessed_costs: tuple[int, ...] = ()
    logged: bool = False

    def __or__(self, other: "Provenance") -> "Provenance":
        """The provenance of a stack that holds both MDPs."""
        return Provenance(
            self.guessed_states or other.guessed_states,
            self.guessed_reward_range or other.guessed_reward_range,
            tuple(sorted({*self.guessed_costs, *other.guessed_costs})),
            self.logged or other.logged,
        )


DECLARED = Provenance()


def undeclared(mdp: "MDP") -> list[str]:
    """The arguments of `from_model` that were guessed, and that a guarantee would rest on."""
    provenance = mdp.provenance
    guessed = {
        "states=": provenance.guessed_states,
        "reward_range=": provenance.guessed_reward_range,
        "cost_range=": any(k in provenance.guessed_costs for k in mdp.constraint_set.columns),
    }
    return [argument for argument, was_guessed in guessed.items() if was_guessed]


def check_provable(mdp: "MDP") -> None:
    """Refuse a guarantee that would rest on a guess, and warn of one that rests on a log."""
    if arguments := undeclared(mdp):
        raise ValueError(
            f"nothing can be guaranteed of this model until you declare {' and '.join(arguments)} "
            "in from_model, or list its events=. With a key as the event, what is not declared is "
            "guessed from a few keys, which can miss a rare outcome"
        )
    if mdp.provenance.logged:
        warn(
            "this certifies only the logged model, whose probabilities are the shares of the "
            "observations; on the system that produced the log, the loss may be far larger"
        )
