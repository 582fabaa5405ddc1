"""The largest models, simulators and horizons. Each is checked before its memory is allocated."""

from smdjax._core.checks import whole_number
from smdjax._core.types import UserInput

# Pairs and entries are indexed by int32, and the sum tree needs room above the pairs.
MAX_PAIRS = 2**28
# All the events of a pair are worked out at once, at some tens of bytes each.
MAX_EVENTS = 2**28
# Every outcome is checked when a model is built. This many would take half an hour or more.
TOO_MANY_OUTCOMES = 10**11
# Backward induction takes about an hour for this many stages, however small the MDP is.
MAX_HORIZON = 10**8
# A policy with this many cells takes 17 GB in float64, and solving holds several such arrays.
MAX_STAGED_CELLS = 2**31


def check_pairs(states: int, actions: int) -> None:
    """Refuse more states and actions than a policy can hold."""
    if states * actions > MAX_PAIRS:
        raise ValueError(
            f"{states:,} states x {actions:,} actions is over {MAX_PAIRS:,} pairs, which is the "
            "limit; use coarser states or fewer actions"
        )


def check_outcomes(pairs: int, events: int) -> None:
    """Refuse a model whose outcomes, one for each pair and event, are too many to go through."""
    remedy = "leave out events= and draw the event from the key, or use smdjax.from_simulator"
    if events > MAX_EVENTS:
        raise ValueError(f"{events:,} events is over the limit of {MAX_EVENTS:,}; {remedy}")
    if pairs * events >= TOO_MANY_OUTCOMES:
        raise ValueError(
            f"{pairs:,} pairs x {events:,} events is too many outcomes to check, as a model must "
            f"have fewer than {TOO_MANY_OUTCOMES:,}; {remedy}"
        )


def check_horizon(horizon: UserInput, states: int = 1, actions: int = 1) -> None:
    """Refuse a horizon that is too long, or whose policy would be too large. None passes."""
    if horizon is None:
        return
    stages = whole_number("horizon", horizon)
    remedy = "use a shorter horizon, or else a discount or average reward, which need no stages"
    if stages > MAX_HORIZON:
        raise ValueError(f"horizon={stages:,} is over the limit of {MAX_HORIZON:,}; {remedy}")
    if stages * states * actions > MAX_STAGED_CELLS:
        raise ValueError(
            f"a policy of {stages:,} stages x {states:,} states x {actions:,} actions is over the "
            f"limit of {MAX_STAGED_CELLS:,} cells; {remedy}"
        )
