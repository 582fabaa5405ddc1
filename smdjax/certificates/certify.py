"""Bound a given policy's loss from samples alone."""

from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.status import Cause, Reported, Status, with_cause
from smdjax._core.transforms import sampling_program
from smdjax._core.types import Number
from smdjax.certificates.bounds import Bounds, vacuous
from smdjax.certificates.candidates import (
    Candidate,
    Goal,
    as_grid,
    as_pairs,
    excess,
    first_candidate,
    with_shortfall,
)
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.rounds import InRounds, Review, Round, round_length
from smdjax.empirical.store import Samples
from smdjax.evaluation.values import checked_policy
from smdjax.loop import run as loop
from smdjax.loop.diagnosis import diagnosed
from smdjax.loop.solution import Clock, Count, State
from smdjax.loop.solver import EVERY_MDP
from smdjax.problems import MDP


class Certificate(Bounds, Reported):
    """Bounds that all hold with probability 1 - `delta`, in costs if the MDP minimises.

    Attributes:
        loss_bound: the policy is worse than the optimum by at most this.
        value_lower, value_upper: the policy's value lies between them.
        optimum_lower, optimum_upper: so does the best value within the constraints.
        level_lower, level_upper: [K]; each constraint's level lies between them.
        status: a `Status` code. If it is not ``OK``, `message` gives the cause and the remedy.
    """

    delta: Array
    status: Array
    clock: Clock
    value_upper: Array
    optimum_lower: Array

    @property
    def samples(self) -> Count:
        """The transitions drawn."""
        return self.clock.samples


class Certifier(InRounds):
    """Spends its samples on bounding one policy."""

    policy: Any = None  # [N]
    goal: Any = None

    name: ClassVar[str] = "certify"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP

    def start(self, key: Array, problem: MDP, iterations: Array) -> Candidate:
        return first_candidate(key, problem, self.goal, self.new_store(problem), self.policy)

    def absorb(self, problem: MDP, kept: Candidate, batch: Samples, iterations: Array) -> Candidate:
        return kept.add(batch)

    def review(self, key: Array, problem: MDP, kept: Candidate, done: Array) -> Review:
        length = round_length(kept.store, done)
        return Review(*kept.reviewed(problem, self.goal, self.policy, done, length))

    def finished(self, problem: MDP, inner: Round) -> Array:
        decided = False if self.goal.epsilon is None else inner.kept.is_decided(problem, self.goal)
        return super().finished(problem, inner) | decided


def certify(
    key: Array,
    mdp: MDP,
    policy: ArrayLike,
    *,
    samples: loop.Budget = 1_000_000,
    delta: Number = 0.05,
    epsilon: Number | None = None,
    capacity: int | None = None,
    max_steps: Number | None = None,
) -> Certificate:
    """Bound a policy's loss, and each constraint's level, with probability 1 - `delta`.

    It draws fresh samples, where they tighten the bound most, and needs no table and no mixing
    time. It is pure, so it works under `jit` and `vmap`.

    Args:
        key: a JAX key other than the one that found the policy.
        mdp: under any objective, with or without constraints.
        policy: [states, actions], or [stages, states, actions]; it may be randomised.
        samples: the most transitions to draw.
        delta: the chance that any of the bounds is wrong.
        epsilon: stop once the loss bound, and the most by which a constraint can be broken, are at
            most this. If that does not happen, the status is ``uncertified``.
        capacity, max_steps: as in `smdjax.guided`.

    Returns:
        A `Certificate`, with `loss_bound`, `value_lower`, `value_upper`, `optimum_lower`,
        `optimum_upper`, `level_lower` [K], `level_upper` [K], `delta`, `status` and `samples`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> proof = smdjax.certify(jax.random.key(0), mdp, [[1, 0]] * 3, samples=300_000)
        >>> print(proof.value_lower < 29.737 < proof.optimum_upper, proof.loss_bound < 2)
        True True
    """
    if not isinstance(mdp, MDP):
        raise ValueError(f"certify needs an MDP, not {type(mdp).__name__}")
    goal = Goal(epsilon, delta, max_steps)
    goal.check()
    goal.check_problem(mdp)
    grid = jnp.asarray(checked_policy(mdp, policy), float)
    if grid.ndim != len(mdp.policy_shape):
        raise ValueError("certify takes one MDP and one policy; use jax.vmap for several")
    chances = as_grid(mdp, jnp.maximum(as_pairs(mdp, grid), 0))
    chances = as_pairs(mdp, chances / chances.sum(axis=-1, keepdims=True))
    certifier = Certifier(checked_capacity(capacity), chances, goal)
    state = loop.init(key, mdp, certifier, samples)
    state = loop.step(mdp, state, samples // mdp.pairs)
    return diagnosed(mdp, _certificate(mdp.unlabelled(), state), state.samples)


@sampling_program
def _certificate(mdp: MDP, state: State) -> Certificate:
    certifier = cast(Certifier, state.solver)
    goal = certifier.goal
    best = state.inner.kept.measured(mdp, goal).best
    ends = vars(best) | _intervals(mdp, goal, best)
    found = Certificate(**ends, delta=goal.delta, status=jnp.int32(Status.OK), clock=state.clock)
    if goal.epsilon is not None:
        found = with_shortfall(found, mdp, goal, best)
    found = with_faults(mdp, state.inner, found)
    found = with_cause(found, Cause.BAD_POLICY, ~(certifier.policy >= 0).all())
    invalid = found.status == int(Status.NON_FINITE)
    return found.replace(**{name: jnp.where(invalid, jnp.nan, end) for name, end in ends.items()})


def _intervals(mdp: MDP, goal: Goal, bounds: Bounds) -> dict[str, Array]:
    """Both ends for the value and the optimum, in the user's units."""
    # Only a policy that meets the constraints is sure to be no better than the optimum.
    feasible, nothing = (excess(mdp, bounds) <= 0).all(), vacuous(mdp, goal.max_steps)
    value = bounds.value_lower, jnp.where(feasible, bounds.optimum_upper, nothing.optimum_upper)
    best = jnp.where(feasible, bounds.value_lower, nothing.value_lower), bounds.optimum_upper
    ends = [mdp.sign * end for interval in (value, best) for end in interval[:: mdp.sign]]
    names = "value_lower", "value_upper", "optimum_lower", "optimum_upper"
    return dict(zip(names, ends, strict=True))
