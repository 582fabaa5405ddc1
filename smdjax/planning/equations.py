"""A stationary policy's own equations, solved exactly.

These are the numerics of `evaluate`, `optimum` and their derivatives. They tell every closed class
apart, and every result can be differentiated.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax._core.transforms import jump
from smdjax.planning.operator import Operator, Split, Weighted, advantages, difference
from smdjax.planning.pairs import smallest, state_sum, to_pairs
from smdjax.planning.systems import Moves, closed_classes, inverses, tolerance
from smdjax.sampling.access import read

if TYPE_CHECKING:
    from smdjax.problems import MDP

# Rounding errors, in units of `precision`, that an advantage may have gathered from its terms.
_NOISE = 16
# The same for a bias in two parts, in units of the square of `precision`.
_SPLIT_NOISE = 1e3
# Without a discount, an action that underflowed to zero could close a class that is open.
_LEAST_WEIGHT = 1e-20


class Valuation(NamedTuple):
    """What a policy earns, in rewards. `smdjax.evaluate` describes the fields."""

    totals: Array  # [1 + K]: the value from the start, and then the levels
    values: Array  # [S]
    bias: Array  # [S]
    occupancy: Array  # [N]
    converged: Array


class Solved(NamedTuple):
    """[S] each: the solution of ``gain + bias = r + gamma P bias``."""

    gain: Array
    bias: Split


class Ranking(NamedTuple):
    """[N] each: how much better each action is than the policy's, and how much may be rounding."""

    advantage: Array
    noise: Array


class Equations:
    """``v = r + gamma P v`` for one `policy` [N], under a discount below 1."""

    def __init__(self, mdp: MDP, operator: Operator, policy: Array) -> None:
        self.mdp, self.operator, self.policy = mdp, operator, policy
        self.start = mdp.start / mdp.start.sum()
        pair, target = operator.entries.pair, operator.entries.successor
        source = mdp.state_of(pair)
        self._chance = jnp.where(source == target, 0, read(policy, pair) * operator.probabilities)
        leave = jnp.full(mdp.states, 1 - mdp.discount)
        self.moves = Moves(source, target, mdp.discount * self._chance, leave)
        self._cut = self._cut_to_end()
        self._total, self._visits = inverses(self._cut, operator.on_device)

    @classmethod
    def least_weight(cls, mdp: MDP) -> Array | float:
        """The least probability that a softmax policy may give an action."""
        return 0.0

    def solve(self, reward: Array, refined: bool = True) -> Solved:
        """The gain and bias of a `reward` [S]. If `refined`, the residual is solved for in turn."""
        zeros = jnp.zeros_like(reward)

        def correct(found: Solved, _: None) -> tuple[Solved, None]:
            known = found.bias.sum
            gain, bias = self._correction(reward, reward - found.gain - self.moves.times(known))
            return Solved(found.gain + gain, Split(known, bias)), None

        if refined:
            return lax.scan(correct, Solved(zeros, Split(zeros, zeros)), length=2)[0]
        gain, bias = self._correction(reward, reward)
        return Solved(gain, Split(bias, zeros))

    def valuation(self, earnings: Array) -> Valuation:
        """What the policy earns of the reward and the costs, `earnings` [1 + K, N]."""

        def solve(column: Array) -> tuple[Array, Solved]:
            reward = state_sum(self.mdp, self.policy * column)
            return reward, self.solve(reward, self.operator.on_device)

        # A lone reward is solved as policy iteration solves it, so XLA compiles those steps once.
        if len(earnings) == 1:
            rewards, found = jax.tree.map(lambda x: x[None], solve(earnings[0]))
        else:
            rewards, found = jax.vmap(solve)(earnings)
        gain, bias, occupancy = found.gain, found.bias.sum, self.occupancy()
        totals = self._values(gain @ self.start, bias @ self.start)
        # Small residuals can hide a large error in a chain that nearly falls apart. Then the
        # correction is large, or the occupancy does not earn the value.
        allowed = tolerance() ** 0.5
        largest = jnp.abs(bias).max(axis=1) + jnp.abs(rewards).max(axis=1)
        sound = jnp.abs(found.bias.low).max(axis=1) <= allowed * largest
        sound &= self._agrees(earnings, occupancy, totals, allowed)
        zero = self.jumps()
        numbers = totals, self._values(gain, bias)[0], bias[0], occupancy
        totals, values, bias, occupancy = (x + zero for x in numbers)
        return Valuation(
            totals, values, bias, occupancy, sound.all() & jnp.isfinite(occupancy).all()
        )

    def occupancy(self) -> Array:
        """[N]: as `Evaluation.occupancy`."""
        return self._shares(self._visits(self.start))

    def jumps(self) -> Array:
        """Zero, with a derivative of NaN where a value jumps: as a closed class is opened."""
        return jnp.zeros(())

    def ranking(self, reward: Array, found: Solved) -> Ranking:
        """The advantages ``r + gamma P h - h - g``, for a `reward` [N] whose bias h was `found`."""
        mdp, gain = self.mdp, to_pairs(self.mdp, found.gain)
        value, size = advantages(
            mdp, self.operator, reward, found.bias, mdp.discount, 1 - mdp.discount
        )
        size += jnp.abs(gain) + _SPLIT_NOISE * precision() * to_pairs(mdp, jnp.abs(found.bias.sum))
        return Ranking(value - gain, _NOISE * precision() * size)

    def rankings(self, reward: Array, found: Solved) -> list[Ranking]:
        """The tests of an action, in order. Each decides only among the ties of those before."""
        return [self.ranking(reward, found)]

    def can_soften(self, found: Solved) -> Array:
        """Whether a softmax policy that has settled here is the regularised optimum."""
        return jnp.array(True)

    def _cut_to_end(self) -> Moves:
        """The moves, changed if need be so that the chain stops from every state."""
        return self.moves

    def _correction(self, reward: Array, residual: Array) -> tuple[Array, Array]:
        """[S] twice: the gain and the bias of `residual`, which is what is left of `reward`."""
        return jnp.zeros_like(residual), self._total(residual)

    def _values(self, gain: Array, bias: Array) -> Array:
        """The values that a user is shown."""
        return bias

    def _agrees(self, earnings: Array, occupancy: Array, totals: Array, allowed: float) -> Array:
        """[1 + K]: whether the occupancy earns the totals, to within the share `allowed`."""
        missed = jnp.abs(earnings @ occupancy - totals * self.mdp.objective.per_step)
        return missed <= allowed * (jnp.abs(earnings) @ occupancy)

    def _shares(self, visits: Array) -> Array:
        return to_pairs(self.mdp, visits / visits.sum()) * self.policy


class LongRunEquations(Equations):
    """``g + h = r + gamma P h``, where the discount may be 1, and for any chain.

    Without a discount the chain is made to end at one state of each closed class, its root.

    Attributes:
        endless: whether there is no discount.
        root: [S]; the root of a closed class that each state can reach.
        roots, recurrent: [S], bool; the roots, and all the states of closed classes.
    """

    def __init__(self, mdp: MDP, operator: Operator, policy: Array) -> None:
        self.endless = ~(mdp.discount < 1)
        super().__init__(mdp, operator, policy)
        from_roots = self.moves.chance - self._cut.chance
        leaving = jax.ops.segment_sum(from_roots, self.moves.target, mdp.states)
        visits = jnp.where(self.roots, 1, self._visits(leaving))
        self._stationary = visits / jnp.where(self.endless, self._class_sum(visits), 1)

    @classmethod
    def least_weight(cls, mdp: MDP) -> Array | float:
        return jnp.where(mdp.discount < 1, 0.0, _LEAST_WEIGHT)

    def occupancy(self) -> Array:
        visits = self._visits(self.start)
        absorbed = self._class_sum(jnp.where(self.roots, visits, 0))
        return self._shares(jnp.where(self.endless, self._stationary * absorbed, visits))

    def jumps(self) -> Array:
        mdp, operator = self.mdp, self.operator
        source, target = self.moves.source, self.moves.target
        inside = self.recurrent[target] & (self.root[target] == self.root[source])
        opens = self.recurrent[source] & ~inside & self._opening_matters()
        return (
            jump(self.endless, mdp.discount)
            + jump(opens & (self.policy[operator.entries.pair] > 0), mdp.table.probability)
            + jump(operator.mean(lambda _: opens.astype(float)) > 0, self.policy)
        )

    def rankings(self, reward: Array, found: Solved) -> list[Ranking]:
        return [self._gain_ranking(found.gain), self.ranking(reward, found)]

    def can_soften(self, found: Solved) -> Array:
        # A softmax cannot give up an action that leads to a class of lower gain.
        return (self._gain_ranking(found.gain).advantage == 0).all()

    def _cut_to_end(self) -> Moves:
        moves, states = self.moves, jnp.arange(self.mdp.states, dtype=jnp.int32)
        lasting = moves.replace(chance=jnp.where(self.endless, self._chance, 0))
        self.root, recurrent = closed_classes(lasting, self.operator.on_device)
        self.roots, self.recurrent = self.endless & (self.root == states), self.endless & recurrent
        return moves.replace(
            chance=jnp.where(self.roots[moves.source], 0, moves.chance),
            leave=jnp.where(self.roots, 1, moves.leave),
        )

    def _correction(self, reward: Array, residual: Array) -> tuple[Array, Array]:
        gain = self._absorbed(jnp.where(self._is_paying(reward), self._class_mean(residual), 0))
        bias = self._total(jnp.where(self.roots, 0, residual - gain))
        return gain, bias - self._absorbed(self._class_mean(bias))

    def _values(self, gain: Array, bias: Array) -> Array:
        return jnp.where(self.endless, gain, bias)

    def _is_paying(self, reward: Array) -> Array:
        """[S], bool: whether each state's class counts as having a gain of `reward` [S]."""
        return jnp.array(True)

    def _opening_matters(self) -> Array:
        """[entries], bool: whether a way out of a closed class there would change the value."""
        return jnp.count_nonzero(self.roots) > 1

    def _gain_ranking(self, gain: Array) -> Ranking:
        """``P g - g``. However rare a move to a better class is, it counts."""
        mdp = self.mdp

        def rise(entries: Weighted) -> Array:
            change, own = difference(mdp, entries, gain), gain[mdp.state_of(entries.pair)]
            return jnp.where(jnp.abs(change) > tolerance() * jnp.abs(own), change, 0)

        size = self.operator.mean(lambda entries: jnp.abs(rise(entries)))
        return Ranking(self.operator.mean(rise), tolerance() * size)

    def _class_sum(self, by_state: Array) -> Array:
        return jax.ops.segment_sum(by_state, self.root, len(by_state))[self.root]

    def _class_mean(self, by_state: Array) -> Array:
        return self._class_sum(self._stationary * by_state)

    def _absorbed(self, by_class: Array) -> Array:
        """From each state, the mean in the class where the chain ends up; exact if there is one."""
        level = smallest(by_class)
        return level + self._total(jnp.where(self.roots, by_class - level, 0))
