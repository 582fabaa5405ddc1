"""The largest inputs that are read. Each is checked before the memory for it is allocated.

They are apart from `problems.limits` so that reading and writing text does not load JAX.
"""

MAX_FILE_BYTES = 8 * 10**9  # a CSV file, or the arrays of an .npz once unpacked
MAX_TEXT_BYTES = 64 * 10**6  # a file that is read whole, such as a config
MAX_COLUMNS = 20_000
MAX_TRANSITIONS = 2 * 10**8  # the successors of all the pairs together
MAX_POLICY_CELLS = 2**28  # states x actions, which also bounds the pairs
MAX_ACTION_ID = 2**27  # in arrays, where every id below the largest is an action too


def check_size(what: str, size: int, maximum: int, advice: str) -> None:
    """Refuse a size past its maximum. `what` has a ``{}`` where the size goes."""
    if size > maximum:
        before, _, after = what.rpartition("{}")
        raise ValueError(f"{before}{size:,}{after}, and the maximum is {maximum:,}; {advice}")


def check_mdp_size(states: int, actions: int, transitions: int = 0) -> None:
    """Refuse an MDP whose table or whose policy would be too large."""
    check_size(
        f"a policy of {states:,} states x {actions:,} actions has {{}} cells",
        states * actions,
        MAX_POLICY_CELLS,
        "look for a mistyped id, or let the states share their actions' ids",
    )
    check_size(
        "the MDP has {} transitions",
        transitions,
        MAX_TRANSITIONS,
        "smdjax.from_simulator needs no table",
    )
