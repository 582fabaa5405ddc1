"""Built-in problems. A random one takes a key first, and every parameter has a default.

Each MDP also takes ``total``, ``horizon`` and ``minimize``, as `smdjax.from_arrays` does; with one
of the first two, its discount is 1 unless it is given.

`BUILT_INS` has each under the name that the command line and sweeps use.
"""

from collections.abc import Callable

from smdjax.instances.games import game, planted_game, regression
from smdjax.instances.garnets import constrained_garnet, garnet
from smdjax.instances.hard import five_state, hard_average, hard_discounted
from smdjax.instances.parametric import (
    combination_lock,
    feasibility,
    planted_feasibility,
    skewed,
    slow_mixing,
)
from smdjax.instances.published import criss_cross, lost_sales
from smdjax.instances.textbook import forest, gridworld, inventory, riverswim
from smdjax.problems import Problem

BUILT_INS: dict[str, Callable[..., Problem]] = {
    "garnet": garnet,
    "riverswim": riverswim,
    "forest": forest,
    "gridworld": gridworld,
    "inventory": inventory,
    "lost-sales": lost_sales,
    "criss-cross": criss_cross,
    "hard-discounted": hard_discounted,
    "five-state": five_state,
    "hard-average": hard_average,
    "slow-mixing": slow_mixing,
    "skewed": skewed,
    "combination-lock": combination_lock,
    "constrained-garnet": constrained_garnet,
    "feasibility": feasibility,
    "planted-feasibility": planted_feasibility,
    "game": game,
    "planted-game": planted_game,
    "regression": regression,
}
