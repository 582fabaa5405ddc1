"""Two problems with published optima, written with `from_model` as examples to copy."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from scipy import special

from smdjax._core.checks import whole_number
from smdjax.instances._build import any_objective, check_size, number
from smdjax.models.modelling import from_model
from smdjax.problems.mdp import MDP
from smdjax.problems.settings import checked_switch

# Demands are listed up to the one that is passed less often than this, which takes the rest.
_RARE = 1e-9
# With a longer lead time, even two sizes of order give more entries than an instance may store.
_MAX_LEAD_TIME = 26


@any_objective
def lost_sales(
    *,
    lead_time: int = 2,
    penalty: float = 4.0,
    demand: float = 5.0,
    max_order: int | None = None,
    max_position: int | None = None,
    discount: ArrayLike = 1.0,
) -> MDP:
    """Zipkin's (2008) inventory, in which orders take time and unmet demand is lost.

    The state is the stock, and then the ``lead_time - 1`` orders under way, oldest first. Each
    period an order is placed, and Poisson demand comes. A unit left over costs 1, and a unit
    short costs `penalty`. The oldest order then joins the stock. The start is empty.

    Args:
        lead_time: L, in periods.
        penalty: p.
        demand: the mean demand in a period.
        max_order: the largest order. By default it is 3 above the ``p / (p + 1)`` quantile of
            one period's demand.
        max_position: the most that stock and orders may add up to. By default it is 2 above that
            quantile of the demand over L + 1 periods, which an optimal policy need not pass.
        discount: in [0, 1]; 1 means average cost.

    Returns:
        An `MDP` that minimises cost.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.lost_sales(lead_time=1, penalty=4)
        >>> round(abs(float(smdjax.optimum(mdp).value)), 2)
        4.04
    """
    lead_time = whole_number("lead_time", lead_time)
    penalty, demand = number("penalty", penalty, 0), number("demand", demand, 0)
    if lead_time > _MAX_LEAD_TIME:
        raise ValueError(
            f"lead_time must be at most {_MAX_LEAD_TIME}, as each period multiplies the states"
        )
    check_size("lost-sales", int(demand))  # It lists every demand up to well past the mean.
    service = penalty / (penalty + 1)
    max_order = _quantile(service, demand) + 3 if max_order is None else max_order
    if max_position is None:
        max_position = _quantile(service, demand * (lead_time + 1)) + 2
    orders = whole_number("max_order", max_order) + 1
    positions = whole_number("max_position", max_position) + 1
    check_size("lost-sales", positions * orders**lead_time)
    sizes = [positions] + [orders] * (lead_time - 1)
    grid = np.indices(sizes, np.int32).reshape(lead_time, -1).T
    demands = np.arange(_quantile(1 - _RARE, demand) + 1)

    return from_model(
        Partial(_period, jnp.asarray(penalty, float)),
        states=grid[grid.sum(axis=1) <= max_position],
        actions=orders,
        events=demands,
        probabilities=np.diff(special.pdtr(demands[:-1], demand), prepend=0, append=1),
        available=lambda state, order: state.sum() + order <= max_position,
        start=grid[0],
        discount=discount,
        minimize=True,
    )


def _period(penalty: Array, state: Array, order: Array, wanted: Array) -> tuple[Array, Array]:
    left, short = jnp.maximum(state[0] - wanted, 0), jnp.maximum(wanted - state[0], 0)
    following = jnp.append(state[1:], order.astype(state.dtype))
    cost = left.astype(float) + penalty * short.astype(float)
    return following.at[0].add(left.astype(state.dtype)), cost


def _quantile(level: float, mean: float) -> int:
    return int(np.ceil(special.pdtrik(level, mean)))


_QUEUES = ("queue1", "queue2", "queue3")
# Each load's arrival rate, and the second server's rate: imbalanced or balanced, and then light,
# medium or heavy.
_LOADS = {
    f"{balance}{weight}": (arrival, service)
    for weight, arrival in {"L": 0.3, "M": 0.6, "H": 0.9}.items()
    for balance, service in {"I": 1.5, "B": 1.0}.items()
}


@any_objective
def criss_cross(
    *, load: str = "IM", buffer: int = 15, idling: bool = False, discount: ArrayLike = 1.0
) -> MDP:
    """The criss-cross network, with the loads of Dai and Gluzman (2020), in uniformised time.

    Jobs of classes 1 and 3 arrive at server 1, which works at rate 2. Class 1 then joins queue 2,
    which has its own server. The state is the three queues' lengths, from empty, and a step costs
    their sum. Action 0 prefers class 1, and action 1 class 3. A job that meets a full buffer is
    dropped.

    Args:
        load: "IL", "BL", "IM", "BM", "IH" or "BH". With I, server 2 has the rate 1.5, and with B,
            1. With L, M and H, each class arrives at the rate 0.3, 0.6 and 0.9.
        buffer: the most jobs in each queue.
        idling: add action 2, with which server 1 rests.
        discount: in [0, 1]; 1 means average cost.

    Returns:
        An `MDP` of ``(buffer + 1)^3`` states that minimises cost.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.criss_cross(load="IL", buffer=6)
        >>> round(abs(float(smdjax.optimum(mdp).value)), 2)
        0.67
    """
    if str(load).upper() not in _LOADS:
        raise ValueError(f"load must be one of {', '.join(_LOADS)}, not {load!r}")
    arrival, service = _LOADS[load.upper()]
    buffer = whole_number("buffer", buffer)
    check_size("criss-cross", 3 * (buffer + 1) ** 3)
    rates = np.array([arrival, arrival, 2, service, 2])

    return from_model(
        Partial(_network, jnp.int32(buffer)),
        states=dict(
            zip(_QUEUES, np.indices((buffer + 1,) * 3, np.int32).reshape(3, -1), strict=True)
        ),
        actions=2 + checked_switch("idling", idling),
        events=5,
        probabilities=rates / rates.sum(),
        start=dict.fromkeys(_QUEUES, 0),
        discount=discount,
        minimize=True,
    )


def _network(
    buffer: Array, state: dict[str, Array], action: Array, event: Array
) -> tuple[dict[str, Array], Array]:
    one, two, three = (state[name] for name in _QUEUES)
    first = (one > 0) & ((action == 0) | ((action == 1) & (three == 0)))
    third = (three > 0) & ~first & (action != 2)
    moves = [event == 0, event == 1, (event == 2) & first, (event == 3) & (two > 0)]
    new1, new3, done1, done2, done3 = jnp.array([*moves, (event == 4) & third], one.dtype)
    lengths = one + new1 - done1, two + done1 - done2, three + new3 - done3
    following = {name: jnp.minimum(x, buffer) for name, x in zip(_QUEUES, lengths, strict=True)}
    return following, one + two + three
