"""Built-in problems. A random one takes a key first, and every parameter has a default.

`BUILT_INS` has each under the name that the command line and sweeps use.
"""

from collections.abc import Callable
from typing import Any

from smdjax.instances.games import game, regression
from smdjax.instances.garnets import constrained_garnet, garnet
from smdjax.instances.hard import five_state, hard_average, hard_discounted
from smdjax.instances.inventories import inventory
from smdjax.instances.parametric import feasibility, skewed, slow_mixing
from smdjax.instances.textbook import forest, gridworld, riverswim

BUILT_INS: dict[str, Callable[..., Any]] = {
    "garnet": garnet,
    "riverswim": riverswim,
    "forest": forest,
    "gridworld": gridworld,
    "inventory": inventory,
    "hard-discounted": hard_discounted,
    "five-state": five_state,
    "hard-average": hard_average,
    "slow-mixing": slow_mixing,
    "skewed": skewed,
    "constrained-garnet": constrained_garnet,
    "feasibility": feasibility,
    "game": game,
    "regression": regression,
}
