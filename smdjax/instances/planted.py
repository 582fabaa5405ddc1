"""Families whose answer is hidden where only samples find it, so no guess comes near it."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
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
from smdjax.problems.game import Game, box_simplex_game
from smdjax.problems.mdp import MDP

# The weakest row still leans towards the signs, so that x = 0 is not optimal.
_WEAKEST = 0.2
# The chance that the right action, and each other one, leads to the state that has costs.
_RIGHT, _WRONG = 0.5, 0.1


def planted_game(
    key: Array, *, rows: int = 100, columns: int = 100, radius: ArrayLike = 1.0
) -> Game:
    """A dense game with b = c = 0, in which both players must read the matrix.

    Each column has a hidden sign s_j, and each row a hidden strength a_i; the strengths are evenly
    spaced from 0.2 to 1. An entry is ``s_j / n`` with probability ``(1 + a_i) / 2``, and otherwise
    ``-s_j / n``. So x must find the signs, and y the weakest rows. As the game grows, its value
    tends to -0.2 radii, and the gap of x = 0 with a uniform y to 0.6 radii.

    Args:
        key: chooses the instance.
        rows, columns: m and n.
        radius: the half-width of the box.

    Returns:
        A `Game`.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.planted_game(jax.random.key(0), rows=5, columns=3)
        Game(rows=5, columns=3, radius=1.0)
    """
    rows, columns = whole_number("rows", rows), whole_number("columns", columns)
    check_size("planted-game", rows * columns)

    def draw(random: np.random.Generator) -> tuple[np.ndarray]:
        signs = random.choice([-1.0, 1.0], columns)
        strengths = random.permutation(np.linspace(_WEAKEST, 1, rows))[:, None]
        agrees = random.uniform(-1, 1, (rows, columns)) < strengths
        return (np.where(agrees, signs, -signs) / columns,)

    (matrix,) = drawn(key, draw, (((rows, columns), float),))
    return box_simplex_game(matrix, np.zeros(columns), np.zeros(rows), radius)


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
    probability, paid = drawn(key, draw, like)
    settings = {"discount": discount, "mixing_time": 2, "labels": cost_names(costs)}
    mdp = full_table(None, probability, np.zeros((states, 2)), paid, **settings)
    return constrain(mdp, at_least=1 / jnp.where(mdp.discount == 1, 1, 1 - mdp.discount))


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
