"""The loops that all planning is made of: repeating a step, policy iteration, and sweeps."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import Record, static
from smdjax._core.sums import precision
from smdjax.planning.operator import Operator
from smdjax.planning.pairs import state_sum, to_pairs

if TYPE_CHECKING:
    from smdjax.problems import MDP

T = TypeVar("T")

# Rounding errors, in units of `precision`, that a sum of a few terms may have gathered.
NOISE = 8
# An `Effort`'s sweeps are for an operator of up to this many entries.
_SMALL_OPERATOR = 3e4
# A larger one gets fewer in proportion, but at least this share of them.
_LEAST_SHARE = 0.02


class Effort(Record):
    """When iteration stops: at a relative `tolerance`, or after `sweeps`."""

    tolerance: float
    sweeps: int
    final: bool = static(default=False)  # the result is an answer, not a guide to sampling

    def most_sweeps(self, operator: Operator) -> Array:
        """A model that never converges gets fewer sweeps if they are long."""
        size = jnp.maximum(operator.size, 1).astype(float)
        return (self.sweeps * jnp.clip(_SMALL_OPERATOR / size, _LEAST_SHARE, 1)).astype(jnp.int32)


EXACT = Effort(1e-10, 100_000, final=True)
ROUGH = Effort(1e-4, 2_000)
COARSE = Effort(3e-2, 200)


class Repeated(NamedTuple, Generic[T]):
    """Where `repeat` stopped, whether it would have gone on, and the steps that it took."""

    last: T
    unfinished: Array
    steps: Array


def repeat(
    step: Callable[[T], tuple[T, Array]],
    start: T,
    most: ArrayLike | None = None,
    needed: ArrayLike = True,
) -> Repeated[T]:
    """Apply `step`, which also says whether to go on, at most `most` times if that is given.

    If it is not `needed`, no step is taken.
    """

    def goes_on(loop: Repeated[T]) -> Array:
        return loop.unfinished if most is None else loop.unfinished & (loop.steps < most)

    def advanced(loop: Repeated[T]) -> Repeated[T]:
        last, unfinished = step(loop.last)
        return Repeated(last, unfinished, loop.steps + 1)

    return lax.while_loop(goes_on, advanced, Repeated(start, jnp.asarray(needed), jnp.int32(0)))


class Iterated(NamedTuple, Generic[T]):
    """A policy [N], what evaluating it found, and the policy [N] that improves on it."""

    policy: Array
    evaluation: T
    improved: Array

    @property
    def is_stable(self) -> Array:
        """Whether no action was better than the policy's own."""
        return (self.policy == self.improved).all()


def iterate_policies(
    improve: Callable[[Array], tuple[Array, T]],
    policy: Array,
    blank: T,
    most: int,
    needed: ArrayLike = True,
) -> Iterated[T]:
    """Howard's policy iteration from a deterministic `policy` [N], for at most `most` steps.

    `improve` evaluates a policy, and returns a better one and that evaluation. `blank` is the
    evaluation to return if no step is `needed`.
    """

    def step(last: Iterated[T]) -> tuple[Iterated[T], Array]:
        better, evaluation = improve(last.improved)
        found = Iterated(last.improved, evaluation, better)
        return found, ~found.is_stable

    return repeat(step, Iterated(policy, blank, policy), most, needed).last


def damping(mdp: MDP) -> Array:
    """The share of a sweep to take. Without a discount to help, a periodic chain needs under 1."""
    return jnp.where(mdp.discount < 0.999, 1, 0.8)


class Sweeping(NamedTuple):
    """The settings of `sweep_values`.

    Attributes:
        allowed: from the action values and the values, the span of residuals at which to stop.
        centre: from the values, the constant to subtract from them after each sweep.
    """

    discount: Array
    effort: Effort
    allowed: Callable[[Array, Array], Array]
    centre: Callable[[Array], Array]


def sweep_values(
    mdp: MDP, operator: Operator, policy: Array, rewards: Array, guess: Array, settings: Sweeping
) -> Array:
    """[S]: the values of `policy` [N] for `rewards` [N], up to a constant, by sweeps."""
    discount, effort, allowed, centre = settings

    def sweep(values: Array) -> tuple[Array, Array]:
        action_values = rewards + discount * operator.expected(values)
        residual = state_sum(mdp, policy * action_values) - values
        values += damping(mdp) * residual
        return values - centre(values), jnp.ptp(residual) > allowed(action_values, values)

    return repeat(sweep, guess, effort.most_sweeps(operator)).last


def sweep_mass(
    mdp: MDP, operator: Operator, onwards: Array, inflow: Array, guess: Array, effort: Effort
) -> Array:
    """[S]: the solution of ``m = inflow + P' (onwards * m)``, by sweeps; `onwards` is [N]."""
    enough = (effort.tolerance + NOISE * precision()) * jnp.abs(guess).sum()

    def sweep(mass: Array) -> tuple[Array, Array]:
        change = inflow + operator.arrivals(to_pairs(mdp, mass) * onwards, mdp.states) - mass
        return mass + damping(mdp) * change, jnp.abs(change).sum() > enough

    return repeat(sweep, guess, effort.most_sweeps(operator)).last
