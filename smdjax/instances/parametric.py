"""Families in which one quantity of the paper's bounds is known exactly, and can be set.

In `planted_feasibility` and `combination_lock` the answer is also hidden where only samples find
it, so no guess comes near it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.types import AnyArray
from smdjax.instances._build import (
    any_objective,
    check_size,
    chosen_actions,
    cost_names,
    drawn,
    full_table,
    number,
)
from smdjax.problems.constraints import constrain
from smdjax.problems.mdp import MDP

# In `planted_feasibility`, the chance that the right action leads to the state that has costs.
_RIGHT = 0.5
# The chance that the other action does.
_WRONG = 0.1


@any_objective
def slow_mixing(
    key: Array,
    *,
    states: int = 16,
    actions: int = 4,
    mixing_time: int = 10,
    margin: float = 0.5,
    discount: ArrayLike = 1.0,
) -> MDP:
    """An MDP whose mixing time, over all policies, is exactly `mixing_time`.

    The first half of the states earn 1, and the rest nothing. A step changes half with a
    probability p of order ``1 / mixing_time``, and lands uniformly in its half. One random
    action of each earning state lowers p to ``(1 - margin) p``. The optimal gain is
    ``1 / (2 - margin)`` and the uniform policy's ``1 / (2 - margin / actions)``, whatever the
    mixing time, but telling the actions apart takes of order ``mixing_time / margin^2`` samples
    a pair.

    Args:
        key: chooses the instance.
        states, actions: S, which is even, and A.
        mixing_time: t_mix, in steps.
        margin: in (0, 1/2].
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table, which carries its mixing time.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.slow_mixing(jax.random.key(0), margin=0.5)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        0.667
    """
    margin = number("margin", margin, 0, 0.5, closed="high")
    return _two_halves(key, states, actions, mixing_time, margin, 1.0, discount)


@any_objective
def skewed(
    key: Array,
    *,
    states: int = 16,
    actions: int = 4,
    tau: float = 16.0,
    mixing_time: int = 4,
    discount: ArrayLike = 1.0,
) -> MDP:
    """`slow_mixing` with a margin of 1/2, and with the ergodicity ratio `tau`, at least 2.25.

    tau is the least number such that every policy's stationary distribution lies between
    ``1 / (sqrt(tau) S)`` and ``sqrt(tau) / S``. Here every other state is rarely landed on,
    which changes neither the mixing time nor the optimal and uniform policies' gains.

    Args:
        key: chooses the instance.
        states, actions, mixing_time, discount: as in `slow_mixing`.
        tau: the ergodicity ratio.

    Returns:
        An `MDP` with a table, which carries its mixing time.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.skewed(jax.random.key(0), tau=100)
        >>> round(float(smdjax.optimum(mdp).value), 3)
        0.667
    """
    # The optimal policy spends a third of its time in the second half, hence 2.25 = (3/2)^2.
    rarity = np.sqrt(2.25 / number("tau", tau, 2.25, closed="low"))
    return _two_halves(key, states, actions, mixing_time, 0.5, rarity, discount)


@any_objective
def feasibility(
    key: Array,
    *,
    states: int = 32,
    actions: int = 4,
    costs: int = 4,
    cost_bound: float = 4.0,
    slack: float = 0.1,
    discount: ArrayLike = 1.0,
) -> MDP:
    """The paper's constrained problem: no reward, and ``D'mu >= 1`` for K = `costs` columns.

    The entries of D lie in [0, `cost_bound`], and reach it. A planted policy, which splits
    evenly between two actions in each state, has every level at ``1 + slack``. Each cost is
    paid on a random part of its pairs, so the uniform policy reaches only ``2 / actions`` of
    that. A step goes to a uniformly random state half the time, so the mixing time is at most
    2, which the MDP carries. Under a discount, the thresholds are ``1 / (1 - discount)``.

    Args:
        key: chooses the instance.
        states, actions: S, and A of at least 3.
        costs: K.
        cost_bound: the paper's D, the largest cost.
        slack: in [0, 1/4].
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table and K constraints.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.feasibility(jax.random.key(0)).describe_constraint(0)
        'cost0 >= 1'
    """
    states, actions = whole_number("states", states), whole_number("actions", actions, least=3)
    costs = whole_number("costs", costs)
    level = 1 + number("slack", slack, 0, 0.25, closed="both")
    bound = number("cost_bound", cost_bound, level, closed="low")
    # The planted policy's 2S pairs each have the mass 1 / (2S), so a cost's entries sum to this.
    total = 2 * states * level
    if bound > total:
        raise ValueError(f"cost_bound={bound:g} needs at least {bound / level / 2:.4g} states")
    check_size("instance", states * actions * states * (1 + costs))

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        state = np.arange(states)[:, None]
        names = random.random((states, actions)).argsort(axis=1)
        # Each move permutes the states, so both policies above visit them equally.
        moves = random.random((states, actions)).argsort(axis=0)
        probability = np.full((states, actions, states), 0.5 / states)
        probability[state, names, moves] += 0.5
        rank = random.random((2 * states, costs)).argsort(axis=0).reshape(states, 2, costs)
        paid = np.zeros((states, actions, costs))
        paid[state, names[:, :2]] = np.clip(total - bound * rank, 0, bound)
        return probability, paid

    like = ((states, actions, states), float), ((states, actions, costs), float)
    return _feasibility_problem(discount, *drawn(key, draw, like))


@any_objective
def planted_feasibility(
    key: Array,
    *,
    choices: int = 12,
    costs: int = 4,
    cost_bound: float = 4.0,
    slack: float = 0.01,
    discount: ArrayLike = 1.0,
) -> MDP:
    """The paper's constrained problem, ``D'mu >= 1``, which only one policy's neighbours solve.

    Each of the first `choices` states has a state of its own among the next, which alone have
    costs. One of its two actions leads there with probability 0.5. The other does with 0.1, and
    leads to the last state with 0.4. Those later states last with probability 0.5. Every other
    step goes to a uniformly random choice, so the mixing time is at most 2, which the MDP carries.
    The right actions bring every level to its most, ``1 + slack``, and the uniform policy to 0.6
    of that.

    Args:
        key: chooses the instance.
        choices: the states in which the action matters.
        costs: K.
        cost_bound: the paper's D, the largest cost; between 2 and ``2 choices`` times the level.
        slack: in [0, 1/4].
        discount: in [0, 1]; 1 means average reward. Under a discount, the thresholds are
            ``1 / (1 - discount)``.

    Returns:
        An `MDP` with a table of ``2 choices + 1`` states, and K constraints.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.planted_feasibility(jax.random.key(0)).describe_constraint(0)
        'cost0 >= 1'
    """
    choices, costs = whole_number("choices", choices), whole_number("costs", costs)
    states = 2 * choices + 1
    # A cost's entries sum to this, as the right actions give each state 1 / (2 choices).
    total = 2 * choices * (1 + number("slack", slack, 0, 0.25, closed="both"))
    bound = number("cost_bound", cost_bound, total / choices, total, closed="both")
    check_size("planted-feasibility", 2 * states * states * (1 + costs))

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        onward = np.full((states, 2), _RIGHT)
        onward[np.arange(choices), random.integers(2, size=choices)] = _WRONG
        probability, paid = np.zeros((states, 2, states)), np.zeros((states, 2, costs))
        probability[..., :choices] = (1 - _RIGHT) / choices
        probability[np.arange(states), :, np.r_[choices : states - 1, choices:states]] = onward
        probability[..., -1] += _RIGHT - onward
        rank = random.random((choices, 1, costs)).argsort(axis=0)
        paid[choices:-1] = np.clip(total - bound * rank, 0, bound)
        return probability, paid

    like = ((states, 2, states), float), ((states, 2, costs), float)
    return _feasibility_problem(discount, *drawn(key, draw, like))


@any_objective
def combination_lock(
    key: Array,
    *,
    states: int = 6,
    actions: int = 2,
    tau: float = 64.0,
    restart: float = 0.25,
    discount: ArrayLike = 1.0,
) -> MDP:
    """A chain whose last state alone earns, with the ergodicity ratio `tau`, as in `skewed`.

    In each state one hidden action moves on, or stays in the last, and the others return to the
    first. With probability `restart`, a step instead lands afresh: on each later state with
    probability ``1 / (restart S sqrt(tau))``, and otherwise on the first. So as tau grows, a poor
    policy sees less of the states in which the optimal one lives. The MDP carries the bound
    ``log 4 / -log(1 - restart)``, rounded up, as its mixing time.

    Args:
        key: chooses the instance.
        states, actions: S and A.
        tau: at least ``S^2`` and ``1 / restart^2``.
        restart: in (0, 1).
        discount: in [0, 1]; 1 means average reward.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.combination_lock(jax.random.key(0))
        >>> round(float(smdjax.optimum(mdp).value), 2)
        0.39
    """
    states = whole_number("states", states, least=2)
    actions, restart = whole_number("actions", actions, least=2), number("restart", restart, 0, 1)
    rare = 1 / (states * np.sqrt(number("tau", tau, max(states, 1 / restart) ** 2, closed="low")))
    check_size("combination-lock", states * actions * states)
    landing = np.append(restart - (states - 1) * rare, np.full(states - 1, rare))
    onward, back = np.eye(states)[np.minimum(np.arange(states) + 1, states - 1)], np.eye(states)[0]
    right = chosen_actions(key, states, actions)[..., None]
    probability = landing + (1 - restart) * (back + right * (onward[:, None] - back))
    reward = np.repeat(np.eye(states)[-1][:, None], actions, axis=1)
    bound = np.ceil(np.log(4) / -np.log1p(-restart))
    return full_table(None, probability, reward, discount=discount, mixing_time=bound)


def _two_halves(
    key: Array,
    states: int,
    actions: int,
    mixing_time: int,
    margin: float,
    rarity: float,
    discount: ArrayLike,
) -> MDP:
    """`rarity` is the chance of landing on a rare state, relative to landing uniformly."""
    states = whole_number("states", states, least=4)
    actions = whole_number("actions", actions, least=2)
    mixing_time = whole_number("mixing_time", mixing_time)
    if states % 2:
        raise ValueError(f"states must be even, not {states}")
    check_size("instance", states * actions * states)
    half = states // 2
    rare = np.arange(half) % 2 == 1
    landing = np.where(rare, rarity, (half - rarity * rare.sum()) / (half - rare.sum())) / half
    # The slowest case is the optimal policy from the second half, whose distance after t steps
    # is 2 (1 - (2 - margin) p)^t / (2 - margin). This p makes that 1/2 at mixing_time - 1/2.
    p = -np.expm1(np.log((2 - margin) / 4) / (mixing_time - 0.5)) / (2 - margin)
    earning = np.arange(states) < half
    leaving = p * (1 - margin * (chosen_actions(key, states, actions) & earning[:, None]))
    same_half = (earning[:, None] == earning[None])[:, None, :]
    to_half = same_half * (1 - leaving[..., None]) + ~same_half * leaving[..., None]
    probability = to_half * np.tile(landing, 2)[None, None]
    reward = np.repeat(earning[:, None] * 1.0, actions, axis=1)
    return full_table(None, probability, reward, discount=discount, mixing_time=mixing_time)


def _feasibility_problem(discount: ArrayLike, probability: AnyArray, paid: AnyArray) -> MDP:
    """The MDP with no reward and a mixing time of 2, whose costs must each average 1 a step."""
    reward, labels = np.zeros(paid.shape[:2]), cost_names(paid.shape[2])
    mdp = full_table(
        None, probability, reward, paid, discount=discount, mixing_time=2, labels=labels
    )
    return constrain(mdp, at_least=1 / jnp.where(mdp.discount == 1, 1, 1 - mdp.discount))
