"""Sample where the occupancy says that it matters, and solve the empirical MDP."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from smdjax._checks import check_between, check_positive
from smdjax._pytree import Record
from smdjax.certificates.candidates import Candidate, check_certifiable, first_candidate
from smdjax.empirical.allocation import wanted_shares
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.constrained import optimum, policy_of, solved
from smdjax.empirical.planning import ROUGH, earnings_of
from smdjax.empirical.rounds import InRounds, Round, round_length, top_up
from smdjax.empirical.store import Samples, Store
from smdjax.loop.solver import EVERY_MDP, Answer
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import at_pairs, first_best

# With a target for the bound, this share of the samples goes where it tightens the bound. They
# improve the policy too. It was chosen by experiment with benchmarks/guided.py.
_PROVING = 0.8


class Knowledge(Record):
    """All the samples, the values at the last review, and the candidate if there is an epsilon."""

    store: Store
    values: Array  # [S]
    candidate: Candidate | None


class Guided(InRounds):
    """See `guided`."""

    epsilon: Any = None
    delta: Any = 0.05

    name: ClassVar[str] = "guided"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        if self.epsilon is not None:
            check_certifiable(problem)
        return super().prepare(problem, samples)

    def start(self, key: Array, problem: MDP, iterations: Array) -> Knowledge:
        store, candidate = self.new_store(problem), None
        if self.epsilon is not None:
            candidate = first_candidate(
                problem, store, first_best(problem, jnp.zeros(problem.pairs))
            )
        return Knowledge(store, jnp.zeros(problem.states), candidate)

    def absorb(self, problem: MDP, kept: Knowledge, batch: Samples, iterations: Array) -> Knowledge:
        candidate = None if kept.candidate is None else kept.candidate.add(batch)
        return kept.replace(store=kept.store.add(batch), candidate=candidate)

    def review(
        self, key: Array, problem: MDP, kept: Knowledge, done: Array
    ) -> tuple[Knowledge, Array, Array]:
        store, candidate, earnings = kept.store, kept.candidate, earnings_of(problem, kept.store)
        found, multipliers = optimum(problem, store, earnings, kept.values, ROUGH)
        wanted = wanted_shares(key, problem, store, earnings, found, multipliers)
        length = round_length(store, done)
        samples = length * problem.pairs
        weights = top_up(problem, store, wanted, samples)
        if candidate is not None:
            latest = at_pairs(problem, policy_of(problem, found))
            candidate, proving = candidate.reviewed(
                problem, latest, done, samples, self.epsilon, self.delta
            )
            weights += _PROVING * (proving - weights)
        return Knowledge(store, found.relative, candidate), weights, length

    def finished(self, problem: MDP, inner: Round) -> Array:
        candidate = inner.kept.candidate
        settled = False if candidate is None else candidate.is_decided(problem, self.epsilon)
        return super().finished(problem, inner) | settled

    def answer(self, problem: MDP, inner: Round, done: Array) -> Answer:
        kept = inner.kept
        answer = solved(problem, kept.store)
        if kept.candidate is not None:
            answer = kept.candidate.certified(problem, answer, self.epsilon, self.delta)
        return answer.replace(status=with_faults(problem, inner, answer.status))


def guided(*, epsilon: Any = None, delta: Any = 0.05, capacity: int | None = None) -> Guided:
    """The solver for costly samples: under every objective, with or without constraints.

    It keeps what it draws. Between rounds it solves the empirical MDP, and aims the next round
    at the pairs that could change the policy. Without constraints, the policy is deterministic.

    Args:
        epsilon: stop once the loss is certified to be at most this, and no constraint to be broken
            by more. The solution then has `loss_bound` and `delta`. If the samples run out
            first, it has the bound reached and the status ``uncertified``.
        delta: the chance that the certificate is wrong.
        capacity: the distinct transitions to make room for. Outside `jit` and `vmap` the room
            grows as needed. Inside, the default allows for every sample to be new.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.guided(), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    check_positive(epsilon=epsilon)
    check_between("delta", delta, 0, 1)
    return Guided(checked_capacity(capacity), epsilon, delta)
