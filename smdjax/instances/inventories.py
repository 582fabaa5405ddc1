"""A shop's stock, as a simulator and as a table of the same model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from scipy import special

from smdjax._core.checks import whole_number
from smdjax.instances._build import any_objective, check_size, number
from smdjax.models.simulator import from_simulator
from smdjax.problems.labels import Labels
from smdjax.problems.mdp import MDP
from smdjax.problems.tabular import from_transitions
from smdjax.sampling.alias import AliasTable, alias_table

_COSTS = ("stockout", "lost_sales")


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
    settings: dict[str, Any] = {"states": size, "actions": size, "discount": discount, "start": 0}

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


def _step(prices: Array, demand: AliasTable, key: Array, stock: Array, order: Array) -> Any:
    left, reward, costs = _day(prices, stock, order, demand.draw(key))
    return left, reward, jnp.array(costs, float)
