"""An MDP as the paper's saddle problem, in the paper's units."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax.problems.dynamics import Transition
from smdjax.problems.mdp import MDP

# Assumed where the user gives none. Both only size a domain, and a domain that is too large does
# no harm to the default steps, so both are generous.
DEFAULT_MIXING_TIME = 1000.0
DEFAULT_SLACK = 0.01


class Lagrangian(Record):
    """``f(v, s, mu) = (1 - gamma) q'v + mu'[(gamma P - I) v + r + D s] - c's``.

    It is minimised over ``|v|_inf <= radius`` and ``s >= 0, sum(s) <= cap``, and maximised over
    mu in the simplex. Rewards are rescaled to [0, 1], and the constraints to ``D'mu >= c``.

    A problem with constant reward, costs >= 0 and lower thresholds > 0 is the paper's: each cost is
    divided by its threshold, c = 1 and the cap is 2. Otherwise D is the room left by each
    constraint, as a share of that cost's range, and c = 0.
    """

    mdp: MDP
    reward_unit: Array  # the width of the reward's range, or 1 if it has none
    horizon: Array  # 1 / (1 - gamma), or 1 for average reward: a value is this many rewards
    cost_slope: Array  # [K]; D = cost_slope * cost + cost_offset
    cost_offset: Array  # [K]
    required: Array  # [K], c
    largest_cost: Array  # the paper's scalar D, max |D|
    cap: Array
    radius: Array  # 2M

    @property
    def has_table(self) -> bool:
        """Whether the MDP is a table, not a simulator."""
        return self.mdp.has_table

    @property
    def has_reward(self) -> Array:
        """Whether policies can differ in reward."""
        return self.mdp.reward_range[1] > self.mdp.reward_range[0]

    def rescaled(self, reward: Array, costs: Array) -> tuple[Array, Array]:
        """A reward [...] and the constraints' costs [..., K], as r and D."""
        reward = (reward - self.mdp.reward_range[0]) * (1 / self.reward_unit)
        slope, offset = (
            jnp.broadcast_to(x, costs.shape) for x in (self.cost_slope, self.cost_offset)
        )
        return reward, costs * slope + offset

    def draw(self, keys: Array, pair: Array) -> Transition:
        """`MDP.draw`, with r for the reward and D for the costs."""
        drawn = self.mdp.draw(keys, pair)
        return Transition(drawn.successor, *self.rescaled(drawn.reward, drawn.costs))

    def to_values(self, v: Array) -> Array:
        """v in the user's units."""
        return v * self.reward_unit + self._value_offset

    def from_values(self, values: Array) -> Array:
        """The inverse of `to_values`."""
        return (values - self._value_offset) / self.reward_unit

    @property
    def _value_offset(self) -> Array:
        return self.mdp.objective.offset(self.mdp.reward_range[0])

    @property
    def multiplier_unit(self) -> Array:
        """[K]: s times this is the value gained by loosening each constraint by one unit."""
        return self.reward_unit * jnp.abs(self.cost_slope)

    def to_levels(self, mean_costs: Array) -> Array:
        """``D'mu`` [K] as the constraints' levels, in the user's units."""
        return (mean_costs - self.cost_offset) / self.cost_slope * self.horizon


def lagrangian(mdp: MDP, slack: ArrayLike | None = None) -> Lagrangian:
    """Rescale an MDP and size its domains, from its declared ranges alone.

    Args:
        slack: some policy meets every constraint with this share of its cost's range to spare. The
            optimal multipliers then sum to at most ``1 / slack``, and the cap is twice that.
    """
    width = mdp.reward_range[1] - mdp.reward_range[0]
    horizon = jnp.asarray(mdp.objective.scale, float)
    mixing_time = jnp.where(jnp.isnan(mdp.mixing_time), DEFAULT_MIXING_TIME, mdp.mixing_time)

    low, high = mdp.constraint_cost_range.T
    threshold, sign = mdp.constraint_set.threshold / horizon, mdp.constraint_set.sign
    is_papers = (width == 0) & jnp.all((sign < 0) & (low >= 0) & (threshold > 0))
    # A threshold outside its cost's range widens the unit, so that |D| <= 1 still.
    unit = jnp.where(
        is_papers, threshold, jnp.maximum(high, threshold) - jnp.minimum(low, threshold)
    )
    slope = -sign / jnp.where(unit > 0, unit, 1)
    required = jnp.where(is_papers, 1.0, jnp.zeros_like(threshold))
    offset = required - slope * threshold
    largest = jnp.max(jnp.abs(jnp.stack([low * slope + offset, high * slope + offset])), initial=0)
    cap = 2 / jnp.where(width == 0, 1, DEFAULT_SLACK if slack is None else slack)

    # M is the largest reward, multipliers included, times the time for which it can add up.
    reach = jnp.maximum(jnp.where(is_papers, largest, jnp.sign(width) + cap * largest), 1)
    return Lagrangian(
        mdp=mdp,
        reward_unit=jnp.where(width > 0, width, 1),
        horizon=horizon,
        cost_slope=slope,
        cost_offset=offset,
        required=required,
        largest_cost=largest,
        cap=cap,
        radius=2 * reach * mdp.objective.radius(mixing_time),
    )
