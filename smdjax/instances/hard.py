"""The three-layer families behind the lower bounds on samples.

Layer 1 has K states of L actions, numbered first. Its pair k leads for certain to state
``K + k`` of layer 2, which earns 1 a step until it falls to state ``K + KL + k`` of layer 3.
The start is uniform on layer 1. Only layer 2's chances of staying differ between actions.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, whole_number
from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, UserInput
from smdjax.instances._build import any_objective, check_size, chosen_actions, number
from smdjax.problems.mdp import MDP
from smdjax.problems.tabular import from_rows


@any_objective
def hard_discounted(
    key: Array,
    *,
    choices: int = 4,
    actions: int = 4,
    margin: float | None = None,
    discount: ArrayLike = 0.9,
) -> MDP:
    """After Azar, Munos and Kappen: K = `choices`, and a discount gamma in [0.4, 1).

    Layer 2 stays with probability ``p = (4 gamma - 1) / (3 gamma)``, and so an action is worth
    ``gamma / (1 - gamma p)``. One random action of each state has ``p + a`` instead, where
    ``a = 2 (1 - gamma p)^2 margin / gamma^2``, and is worth over ``2 margin`` more. `margin` is
    at most, and by default, ``3 gamma / (64 (1 - gamma))``, at which ``a = (1 - p) / 2``.

    Args:
        key: chooses the instance.
        choices, actions: K and L.
        margin: half of what the best action gains, at least.
        discount: gamma.

    Returns:
        An `MDP` with a table of ``K + 2KL`` states.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.hard_discounted(jax.random.key(0), choices=2, actions=3).states
        14
    """
    choices, actions = _sizes(choices, actions, successors=2)
    check_between("hard-discounted's discount", discount, 0.4, 1, closed="low")
    gamma: Any = discount if is_traced(discount) else np.asarray(discount, float)
    fall = (1 - gamma) / (3 * gamma)
    largest = 3 * gamma / (64 * (1 - gamma))
    share = 1.0
    if margin is not None:
        maximum = np.inf if is_traced(largest) else float(np.min(largest))
        share = number("margin", margin, 0, maximum, closed="high") / largest
    best = chosen_actions(key, choices, actions)
    return _layers(fall * (1 - best * share / 2), 0.0, discount=discount)


@any_objective
def five_state(*, discount: ArrayLike = 0.9) -> MDP:
    """After Wainwright: `hard_discounted` with one choice of two equal actions; gamma > 1/4.

    The values are ``3 / (4 (1 - gamma))`` times (gamma, 1, 1, 0, 0). Every policy is optimal,
    so it tests a method's values and not its policy.

    Args:
        discount: gamma.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> mdp = smdjax.instances.five_state(discount=0.9)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        6.75
    """
    check_between("five-state's discount", discount, 0.25, 1)
    gamma: Any = discount
    return _layers((1 - gamma) / (3 * gamma) * np.ones((1, 2)), 0.0, discount=discount)


@any_objective
def hard_average(
    key: Array,
    *,
    choices: int = 4,
    actions: int = 4,
    restart: float = 0.1,
    margin: float = 0.5,
    discount: ArrayLike = 1.0,
) -> MDP:
    """After Jin and Sidford: layers 2 and 3 return to layer 1 with probability `restart`.

    With ``g = 1 - restart``, layer 2 otherwise stays with probability ``g + k (1 - g)``, which
    gives the gain ``1 / ((2 - g) (1 + g - g k))``. One random action of each state has
    k = `margin`, and the others k = 0. The MDP carries the bound ``2 ceil(log 4 / (g (1 - g)))``
    as its mixing time.

    Args:
        key: chooses the instance.
        choices, actions: K and L.
        restart: in (0, 1/2].
        margin: in (0, 1].
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table of ``K + 2KL`` states.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.hard_average(jax.random.key(0), restart=0.5, margin=1)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        0.667
    """
    choices, actions = _sizes(choices, actions, successors=2 + whole_number("choices", choices))
    restart = number("restart", restart, 0, 0.5, closed="high")
    margin = number("margin", margin, 0, 1, closed="high")
    fall = restart * (1 - margin * chosen_actions(key, choices, actions))
    bound = 2 * np.ceil(np.log(4) / (restart * (1 - restart)))
    return _layers(fall, restart, discount=discount, mixing_time=bound)


def _sizes(choices: int, actions: int, successors: int) -> tuple[int, int]:
    choices, actions = whole_number("choices", choices), whole_number("actions", actions, least=2)
    check_size("hard instance", 2 * choices * actions * successors)
    return choices, actions


def _layers(fall: AnyArray, restart: float, **settings: UserInput) -> MDP:
    """`fall`, [K, L], is the chance of leaving layer 2 for layer 3, given no restart."""
    numpy: ModuleType = jnp if is_traced(fall) else np
    choices, actions = fall.shape
    count, targets = fall.size, choices if restart else 0
    second = choices + np.arange(count)[:, None]
    third, fall = second + count, fall.reshape(count, 1)
    first = np.tile(np.arange(targets), (count, 1))
    back, on = np.full(first.shape, restart / choices), 1 - restart
    successor = [second, np.hstack([first, second, third]), np.hstack([first, third])]
    probability = [
        np.ones((count, 1)),
        numpy.hstack([back, on * (1 - fall), on * fall]),
        np.hstack([back, np.full((count, 1), on)]),
    ]
    widths = np.array([layer.shape[1] for layer in successor])
    return from_rows(
        np.concatenate([np.arange(count) // actions, second, third], axis=None),
        np.append(np.arange(count) % actions, np.zeros(2 * count, int)),
        np.append(0, np.cumsum(widths.repeat(count))),
        np.concatenate(successor, axis=None),
        numpy.concatenate([layer.ravel() for layer in probability]),
        np.repeat([0.0, 1.0, 0.0], widths * count),
        actions=actions,
        start=(np.arange(choices + 2 * count) < choices) / choices,
        **settings,
    )
