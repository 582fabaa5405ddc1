"""The paper's three algorithms, each a choice of domains, estimators and steps for the engine.

The default steps have the theorem's form, with the sizes that typical problems need. The theorem
allows for values anywhere in the box. Real residuals are of the size of one reward, so mu can step
far faster than it says, and v need not step as fast.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.problems import MDP, Game, Problem
from smdjax.saddle.estimators.base import Bound, Estimator, Point, Saddle
from smdjax.saddle.estimators.paper import game_estimator, mdp_estimator
from smdjax.saddle.geometry.box import box, box_range
from smdjax.saddle.geometry.simplex import (
    capped_simplex,
    capped_simplex_range,
    simplex,
    simplex_range,
)
from smdjax.saddle.lagrangian import Lagrangian, lagrangian

# Factors on the theorem's form of each step. Those for MDPs were chosen by experiment with
# benchmarks/accuracy.py, and those for games with benchmarks/games.py.
_VALUE_STEP = 0.04
_OCCUPANCY_STEP = 4
_MULTIPLIER_STEP = 5
_GAME_PRIMAL_STEP = 0.3
_GAME_DUAL_STEP = 1.6
# v's step starts at up to this many times its last size.
_EARLY_BOOST = 100
# That boost never raises the step past this.
_LONGEST_BOOSTED_STEP = 0.02


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A saddle problem over a box and a simplex, as the engine needs it."""

    saddle: Saddle
    box_size: int
    simplex_size: int

    def start(self) -> Point:
        """The players at the centres of their domains."""
        radius = self.saddle.radius
        return Point(box(self.box_size, -radius, radius), simplex(self.simplex_size))

    def ranges(self) -> list[Array]:
        """Each player's largest divergence from its start."""
        return [box_range(self.box_size, self.saddle.radius), simplex_range(self.simplex_size)]

    def estimator(self, own: Estimator | None) -> Bound:
        """The user's `own` estimator on this problem, or else the paper's."""
        return (own or Estimator()).bind(self)

    def completed(self, own: Estimator) -> Bound:
        """An estimator whose missing fields are filled in from the paper's."""
        papers = self.papers_estimator()
        return Bound(
            **vars(own.over(papers).replace(keys=max(own.keys, papers.keys))),
            dual_mean=jnp.divide(papers.dual_entry, self.simplex_size),  # type: ignore[arg-type]
            dual_weight=self.simplex_size,
            entrywise=own.dual is None or None,
        )

    def papers_estimator(self) -> Estimator:
        """The estimators of the paper's lemmas, with their bounds."""
        raise NotImplementedError

    def default_steps(self, estimator: Bound, iterations: Array) -> Array:
        """[3]: the steps of x, y and s, for a run of so many iterations."""
        raise NotImplementedError

    def primal_schedule(self, step: Array, progress: Array) -> Array:
        """x's default step at a share `progress` of the run."""
        return step

    def gap_for(self, epsilon: float) -> float:
        """The duality gap, in the saddle problem's units, that gives the accuracy `epsilon`."""
        return epsilon

    def typical_sizes(self, estimator: Bound, x: Array) -> tuple[Array, Array, Array]:
        """Those of an entry of g_x, of g_y and of x, to tell whether steps are lost in rounding."""
        raise NotImplementedError


class Algorithm1(Algorithm):
    """SMD for discounted and mixing average-reward MDPs: x is v, and y is mu."""

    saddle: Lagrangian

    def papers_estimator(self) -> Estimator:
        return mdp_estimator(self.saddle)

    def default_steps(self, estimator: Bound, iterations: Array) -> Array:
        mdp, weight = self.saddle.mdp, estimator.dual_weight
        value = _VALUE_STEP * jnp.sqrt(mdp.states / iterations)
        occupancy = _OCCUPANCY_STEP * jnp.sqrt(simplex_range(mdp.pairs) / (weight * iterations))
        slope = self.saddle.largest_cost * jnp.sqrt(mdp.constraints * iterations)
        multiplier = _MULTIPLIER_STEP * _over(slope)
        return jnp.stack([value, jnp.minimum(occupancy, 0.5 / weight), multiplier])

    def primal_schedule(self, step: Array, progress: Array) -> Array:
        # Long steps carry v to its place early, however far that is. Short ones then keep it quiet.
        boosted = step / (jnp.minimum(progress, 1) + 1 / _EARLY_BOOST)
        return jnp.minimum(boosted, jnp.maximum(step, _LONGEST_BOOSTED_STEP))

    def gap_for(self, epsilon: float) -> float:
        # The paper's lemmas on rounding: a policy loses at most three gaps at each step.
        return epsilon / float(3 * self.saddle.reward_unit * self.saddle.horizon)

    def typical_sizes(self, estimator: Bound, x: Array) -> tuple[Array, Array, Array]:
        return jnp.ones(()), jnp.asarray(self.simplex_size, float), jnp.maximum(jnp.abs(x).max(), 1)


class Algorithm2(Algorithm):
    """SMD for box-simplex games, and so for l-infinity regression."""

    saddle: Game

    def completed(self, own: Estimator) -> Bound:
        if self.saddle.has_table:
            return super().completed(own)
        needed = ("primal", "dual", "primal_moment", "dual_moment", "dual_entry")
        missing = [name for name in needed if getattr(own, name) is None]
        if missing:
            raise ValueError(
                "this game's matrix is not stored, so it needs "
                f"smd(estimator=smdjax.Estimator(...)) with {', '.join(missing)}"
            )
        return Bound(**vars(own), dual_weight=self.simplex_size)

    def papers_estimator(self) -> Estimator:
        return game_estimator(self.saddle)

    def default_steps(self, estimator: Bound, iterations: Array) -> Array:
        assert estimator.primal_moment is not None
        x = _GAME_PRIMAL_STEP * self.saddle.radius * jnp.sqrt(self.box_size / iterations)
        x *= _over(jnp.sqrt(estimator.primal_moment))
        y = _GAME_DUAL_STEP * jnp.sqrt(2 * simplex_range(self.simplex_size) / iterations)
        y *= _over(jnp.sqrt(estimator.dual_moment))
        return jnp.stack([x, jnp.minimum(y, 0.5 * _over(estimator.dual_entry)), 0 * x])

    def typical_sizes(self, estimator: Bound, x: Array) -> tuple[Array, Array, Array]:
        moment, entry = map(jnp.asarray, (estimator.primal_moment, estimator.dual_entry))
        return jnp.sqrt(moment), entry, self.saddle.radius


class Algorithm3(Algorithm1):
    """SMD for constrained MDPs: a third player, s, prices the constraints."""

    def start(self) -> Point:
        s = capped_simplex(self.saddle.mdp.constraints, self.saddle.cap)
        return super().start().replace(s=s)

    def ranges(self) -> list[Array]:
        s = capped_simplex_range(self.saddle.mdp.constraints, self.saddle.cap)
        return [*super().ranges(), s]


@functools.singledispatch
def algorithm_for(
    problem: Problem, mixing_time: ArrayLike | None = None, slack: ArrayLike | None = None
) -> Algorithm:
    """The algorithm that the paper gives for a problem. The options are those of `smdjax.smd`."""
    raise ValueError(f"the problem must be an MDP or a game, not {type(problem).__name__}")


@algorithm_for.register
def _for_mdp(
    mdp: MDP, mixing_time: ArrayLike | None = None, slack: ArrayLike | None = None
) -> Algorithm:
    if mixing_time is not None:
        mdp = mdp.replace(mixing_time=jnp.asarray(mixing_time, float))
    kind = Algorithm3 if mdp.constraints else Algorithm1
    return kind(lagrangian(mdp, slack), mdp.states, mdp.pairs)


@algorithm_for.register
def _for_game(
    game: Game, mixing_time: ArrayLike | None = None, slack: ArrayLike | None = None
) -> Algorithm:
    return Algorithm2(game, game.columns, game.rows)


def _over(bound: ArrayLike) -> Array:
    """1 / bound. A bound of 0 means that the gradient is 0, and any step will do."""
    return 1 / jnp.where(jnp.greater(bound, 0), bound, 1)
