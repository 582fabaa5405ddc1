"""Bound a given policy's loss from samples alone."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._checks import check_between, check_positive
from smdjax._transforms import sampling_program
from smdjax.certificates.bounds import Bounds
from smdjax.certificates.candidates import Candidate, accuracy, check_certifiable, first_candidate
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.rounds import InRounds, Round, round_length
from smdjax.empirical.store import Samples
from smdjax.evaluation.values import checked_policy
from smdjax.loop import run as loop
from smdjax.loop.solution import Clock
from smdjax.loop.solver import Status
from smdjax.problems import MDP
from smdjax.problems.policies import at_pairs, state_sum


class Certificate(Bounds):
    """`Bounds` that hold with probability 1 - `delta`, with a `Status` code and the samples."""

    delta: Array
    status: Array
    clock: Clock

    @property
    def samples(self) -> Any:
        """The transitions drawn."""
        return self.clock.samples


class Certifier(InRounds):
    """Spends its samples on bounding one policy."""

    policy: Any = None  # [N]
    epsilon: Any = None
    delta: Any = 0.05

    name: ClassVar[str] = "certify"

    def start(self, key: Array, problem: MDP, iterations: Array) -> Candidate:
        return first_candidate(problem, self.new_store(problem), self.policy)

    def absorb(self, problem: MDP, kept: Candidate, batch: Samples, iterations: Array) -> Candidate:
        return kept.add(batch)

    def review(self, key: Array, problem: MDP, kept: Candidate, done: Array) -> tuple[Any, ...]:
        length = round_length(kept.store, done)
        samples = length * problem.pairs
        return *kept.reviewed(problem, self.policy, done, samples, self.epsilon, self.delta), length

    def finished(self, problem: MDP, inner: Round) -> Array:
        decided = False if self.epsilon is None else inner.kept.is_decided(problem, self.epsilon)
        return super().finished(problem, inner) | decided


def certify(
    key: Array,
    mdp: MDP,
    policy: ArrayLike,
    *,
    samples: Any = 1_000_000,
    delta: Any = 0.05,
    epsilon: Any = None,
    capacity: int | None = None,
) -> Certificate:
    """Bound a policy's loss, and each constraint's level, with probability 1 - `delta`.

    It draws fresh samples, where they tighten the bound most, and needs no table and no mixing
    time. It is pure, so it works under `jit` and `vmap`.

    Args:
        key: a JAX key other than the one that found the policy.
        mdp: discounted or average-reward, with or without constraints.
        policy: [states, actions]; it may be randomised.
        samples: the most transitions to draw.
        delta: the chance that any of the bounds is wrong.
        epsilon: stop once the loss bound, and the most by which a constraint can be broken, are at
            most this. If that does not happen, the status is ``uncertified``.
        capacity: as in `smdjax.guided`.

    Returns:
        A `Certificate`, with `loss_bound`, `value_lower`, `optimum_upper`, `level_lower` [K],
        `level_upper` [K], `delta`, `status` and `samples`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> proof = smdjax.certify(jax.random.key(0), mdp, [[1, 0]] * 3, samples=300_000)
        >>> print(proof.value_lower < 26.244 < proof.optimum_upper, proof.loss_bound < 2)
        True True
    """
    if not isinstance(mdp, MDP):
        raise ValueError(f"certify needs an MDP, not {type(mdp).__name__}")
    check_certifiable(mdp)
    check_positive(epsilon=epsilon)
    check_between("delta", delta, 0, 1)
    grid = jnp.asarray(checked_policy(mdp, policy), float)
    if grid.ndim != 2:
        raise ValueError("certify takes one MDP and one policy; use jax.vmap for several")
    chances = jnp.maximum(at_pairs(mdp, grid), 0)
    chances /= state_sum(mdp, chances)[mdp.state]
    certifier = Certifier(checked_capacity(capacity), chances, epsilon, delta)
    state = loop.init(key, mdp, certifier, samples)
    state = loop.step(mdp, state, samples // mdp.pairs)
    return _certificate(mdp.unlabelled(), state)


@sampling_program
def _certificate(mdp: MDP, state: Any) -> Certificate:
    solver = state.solver
    best = state.inner.kept.measured(mdp, solver.delta)[0].best
    short = False if solver.epsilon is None else accuracy(mdp, best) > solver.epsilon
    status = with_faults(mdp, state.inner, jnp.where(short, int(Status.UNCERTIFIED), 0))
    invalid = (status == int(Status.NON_FINITE)) | ~(solver.policy >= 0).all()
    best = jax.tree.map(lambda bound: jnp.where(invalid, jnp.nan, bound), best)
    status = jnp.where(invalid, int(Status.NON_FINITE), status).astype(jnp.int32)
    return Certificate(**vars(best), delta=solver.delta, status=status, clock=state.clock)
