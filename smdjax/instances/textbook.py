"""Four small classics: RiverSwim, the forest, a gridworld and a shop's inventory."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from scipy import special

from smdjax._core.checks import whole_number
from smdjax._core.types import UserInput
from smdjax.instances._build import any_objective, check_size, from_moves, number
from smdjax.models.simulator import from_simulator
from smdjax.problems.labels import Labels
from smdjax.problems.mdp import MDP
from smdjax.problems.tabular import from_transitions
from smdjax.sampling.alias import AliasTable, alias_table

_COSTS = ("stockout", "lost_sales")


@any_objective
def riverswim(
    *,
    states: int = 6,
    forward: float = 0.3,
    back: float = 0.1,
    small_reward: float = 5.0,
    large_reward: float = 10_000.0,
    discount: ArrayLike = 0.9,
) -> MDP:
    """A chain of states, from the first, in which the best reward is far upstream.

    ``left`` always moves down, and earns `small_reward` in the first state. ``right`` moves up
    with probability `forward`, down with probability `back`, and otherwise stays. In the last
    state it stays and earns `large_reward` with probability `forward`, and otherwise moves down.

    Args:
        states: the length of the chain.
        forward, back, small_reward, large_reward: as above.
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.riverswim()
        >>> smdjax.optimum(mdp).policy.argmax(axis=1).tolist()  # always right
        [1, 1, 1, 1, 1, 1]
    """
    states = whole_number("states", states, least=2)
    forward = number("forward", forward, 0, 1, closed="high")
    back = number("back", back, 0, 1, closed="both")
    if forward + back > 1:
        raise ValueError(f"forward + back must be at most 1, not {forward + back:g}")
    check_size("riverswim", 4 * states)
    state = np.arange(states)
    down, up, last = (
        np.maximum(state - 1, 0),
        np.minimum(state + 1, states - 1),
        state == states - 1,
    )
    return from_moves(
        (state, 0, down, 1.0, number("small_reward", small_reward) * (state == 0)),
        (state, 1, up, forward, number("large_reward", large_reward) * last),
        (state, 1, down, back, 0.0),
        (state, 1, state - last, 1 - (forward + back), 0.0),
        states=states,
        actions=2,
        discount=discount,
        start=0,
        labels=Labels(actions=("left", "right")),
    )


@any_objective
def forest(
    *,
    states: int = 3,
    fire: float = 0.1,
    wait_reward: float = 4.0,
    cut_reward: float = 2.0,
    discount: ArrayLike = 0.9,
) -> MDP:
    """The forest of pymdptoolbox, whose state is its age. The start is uniform.

    ``wait`` ages it by one, unless it burns back to age 0, with probability `fire`. ``cut``
    returns it to age 0 and earns 1, or nothing at age 0. At the oldest age, the two actions
    earn `wait_reward` and `cut_reward`.

    Args:
        states: the number of ages.
        fire, wait_reward, cut_reward: as above.
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        29.737
    """
    states = whole_number("states", states, least=2)
    fire = number("fire", fire, 0, 1, closed="both")
    check_size("forest", 3 * states)
    age = np.arange(states)
    oldest = age == states - 1
    waiting = number("wait_reward", wait_reward) * oldest
    return from_moves(
        (age, 0, np.minimum(age + 1, states - 1), 1 - fire, waiting),
        (age, 0, 0, fire, waiting),
        (age, 1, 0, 1.0, np.where(oldest, number("cut_reward", cut_reward), age > 0)),
        states=states,
        actions=2,
        discount=discount,
        labels=Labels(actions=("wait", "cut")),
    )


@any_objective
def gridworld(
    *, rows: int = 5, columns: int = 5, slip: float = 0.1, discount: ArrayLike = 0.9
) -> MDP:
    """A walk from the top left cell to the bottom right; a state is ``row * columns + column``.

    The actions are ``up``, ``right``, ``down`` and ``left``. A move goes sideways with
    probability `slip`, half to each side, and a wall stops it. In the goal cell every action
    earns 1 and returns to the start, so the problem also makes sense under average reward.

    Args:
        rows, columns: the size of the grid.
        slip: the probability of going sideways.
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.gridworld(rows=2, columns=3, slip=0, discount=1)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        0.25
    """
    rows, columns = whole_number("rows", rows), whole_number("columns", columns)
    slip = number("slip", slip, 0, 1, closed="both")
    check_size("gridworld", 12 * rows * columns)
    state, action = np.arange(rows * columns)[:, None], np.arange(4)
    row, column = np.divmod(state, columns)
    neighbour = np.clip(row + np.array([-1, 0, 1, 0]), 0, rows - 1) * columns
    neighbour += np.clip(column + np.array([0, 1, 0, -1]), 0, columns - 1)
    neighbour[-1] = 0
    goal = 1.0 * (state == rows * columns - 1)
    return from_moves(
        *(
            (state, action, neighbour[:, (action + turn) % 4], chance, goal)
            for turn, chance in ((0, 1 - slip), (1, slip / 2), (-1, slip / 2))
        ),
        states=rows * columns,
        actions=4,
        discount=discount,
        start=0,
        labels=Labels(actions=("up", "right", "down", "left")),
    )


@any_objective
def inventory(
    *,
    capacity: int = 15,
    demand: float = 5.0,
    price: float = 4.0,
    unit_cost: float = 2.0,
    order_cost: float = 3.0,
    holding_cost: float = 0.8,
    tabular: bool = False,
    discount: ArrayLike = 0.9,
) -> MDP:
    """Ordering stock against random demand, from an empty shelf. It is a JAX simulator.

    The state is the stock, and the action the units ordered, which arrive at once and must fit
    in `capacity`. Demand is Poisson with mean `demand`, capped at `capacity`. The reward is
    `price` a unit sold, less `unit_cost` a unit ordered, `order_cost` for any order, and
    `holding_cost` a unit left over.

    Two costs can be constrained: ``stockout`` is 1 when some demand goes unmet, and ``lost_sales``
    counts the units. Under average reward, ``constrain(mdp, "stockout", at_most=0.05)`` asks for
    a service level of 95%. ``tabular=True`` gives the same model with its table.

    Args:
        capacity: the most units on the shelf.
        demand: the mean units wanted in a day.
        price, unit_cost, order_cost, holding_cost: as above.
        tabular: whether to build the table.
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with ``capacity + 1`` states and actions.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.inventory(capacity=3)
        >>> mdp.pairs, mdp.labels.costs
        (10, ('stockout', 'lost_sales'))
    """
    capacity = whole_number("capacity", capacity)
    demand = number("demand", demand, 0)
    given = {"price": price, "unit_cost": unit_cost, "order_cost": order_cost}
    given["holding_cost"] = holding_cost
    prices = np.array([number(name, value, 0, closed="low") for name, value in given.items()])
    if tabular not in (True, False):
        raise ValueError(f"tabular must be true or false, not {tabular!r}")
    size = capacity + 1
    check_size("inventory", size**3 if tabular else size**2)
    units = np.arange(size)
    pmf = np.exp(units * np.log(demand) - demand - special.gammaln(units + 1))
    pmf[-1] = special.pdtrc(capacity - 1, demand)
    available = units[:, None] + units <= capacity
    settings: dict[str, UserInput] = {
        "states": size,
        "actions": size,
        "discount": discount,
        "start": 0,
    }

    if tabular:
        stock, order, wanted = np.nonzero(np.broadcast_to(available[..., None], (size,) * 3))
        left, reward, costs = _day(prices, stock, order, wanted)
        columns = stock, order, left, pmf[wanted], reward, np.stack(costs, axis=1)
        return from_transitions(*columns, labels=Labels(costs=_COSTS), **settings)

    # The reward is linear apart from the order's fixed cost, so its extremes are at corners.
    lowest = _day(prices, 0, capacity, 0)[1]
    highest = _day(prices, capacity, 0, capacity)[1]
    return from_simulator(
        Partial(_step, jnp.asarray(prices, float), alias_table(pmf)),
        reward_range=(lowest, highest),
        available=available,
        cost_range=[(0, 1), (0, capacity)],
        cost_names=_COSTS,
        **settings,
    )


def _day(prices: Any, stock: Any, order: Any, wanted: Any) -> tuple[Any, Any, tuple[Any, Any]]:
    """The stock left, the reward and the costs, in arithmetic that NumPy and JAX share."""
    surplus = stock + order - wanted
    left, lost = surplus * (surplus > 0), -surplus * (surplus < 0)
    spent = prices[1] * order + prices[2] * (order > 0) + prices[3] * left
    return left, prices[0] * (wanted - lost) - spent, (lost > 0, lost)


def _step(
    prices: Array, demand: AliasTable, key: Array, stock: Array, order: Array
) -> tuple[Array, Array, Array]:
    left, reward, costs = _day(prices, stock, order, demand.draw(key))
    return left, reward, jnp.array(costs, float)
