"""Any MDP solver, stopped once samples certify its policy."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.checks import check_between
from smdjax._core.record import Record
from smdjax._core.types import Number
from smdjax.certificates.candidates import Candidate, as_pairs, first_candidate
from smdjax.certificates.goal import Goal
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.rounds import InRounds, Review, Round, round_length
from smdjax.empirical.store import Samples
from smdjax.loop.solution import State
from smdjax.loop.solver import EVERY_MDP, Answer, Solver
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import uniform_policy
from smdjax.solvers.wrapper import Wrapper, answer_of, checked_solver, policy_of


class Checked(Record):
    """A run, and the candidate of its policies."""

    run: State
    candidate: Candidate


class UntilCertified(Wrapper, InRounds):
    """See `until_certified`."""

    epsilon: Number | None = None
    delta: Number = 0.05
    max_steps: Number | None = None

    name: ClassVar[str] = "until_certified"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP

    @property
    def goal(self) -> Goal:
        """What the certificate is to show."""
        return Goal(self.epsilon, self.delta, self.max_steps)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        prepared = super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        self.goal.check_problem(problem)
        return prepared

    def start(self, key: Array, problem: MDP, iterations: Array) -> Checked:
        first = as_pairs(problem, jnp.broadcast_to(uniform_policy(problem), problem.policy_shape))
        own = jax.random.fold_in(key, 2**31)
        candidate = first_candidate(own, problem, self.goal, self.new_store(problem), first)
        return Checked(self.begun(key, problem, iterations), candidate)

    def absorb(self, problem: MDP, kept: Checked, batch: Samples, iterations: Array) -> Checked:
        return Checked(self.advanced(problem, kept.run, iterations), kept.candidate.add(batch))

    def review(self, key: Array, problem: MDP, kept: Checked, done: Array) -> Review:
        latest = as_pairs(problem, policy_of(problem, kept.run))
        length = round_length(kept.candidate.store, done)
        candidate, weights, length = kept.candidate.reviewed(
            problem, self.goal, latest, done, length
        )
        return Review(kept.replace(candidate=candidate), weights, length)

    def finished(self, problem: MDP, inner: Round) -> Array:
        return super().finished(problem, inner) | inner.kept.candidate.is_decided(
            problem, self.goal
        )

    def answer(self, problem: MDP, inner: Round, done: Array) -> Answer:
        answer = answer_of(problem, inner.kept.run)
        answer = inner.kept.candidate.certified(problem, self.goal, answer)
        return with_faults(problem, inner, answer)


def until_certified(
    solver: Solver,
    *,
    epsilon: Number,
    delta: Number = 0.05,
    capacity: int | None = None,
    max_steps: Number | None = None,
) -> UntilCertified:
    """Run an MDP solver, such as ``smdjax.smd_sync()``, until its policy is certified.

    About half of the samples go to `solver` and half to the certificate; all are counted.

    Args:
        solver: the solver whose policies are certified.
        epsilon, delta, capacity, max_steps: as in `smdjax.guided`.

    Returns:
        A solver whose solution has `loss_bound`, and the status ``uncertified`` if that is above
        `epsilon` when the samples run out.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.until_certified(smdjax.smd_sync(), epsilon=2.0)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 10**7)
        >>> print(solution.loss_bound <= 2, solution.samples < 10**7)
        True True
    """
    check_between("epsilon", epsilon, 0)
    Goal(epsilon, delta, max_steps).check()
    return UntilCertified(
        checked_capacity(capacity), checked_solver(solver), 1, epsilon, delta, max_steps
    )
