"""Sample where the occupancy says that it matters, and solve the empirical MDP."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from smdjax._core.record import Record, static
from smdjax._core.types import Number
from smdjax.certificates.candidates import Candidate, Goal, as_pairs, first_candidate
from smdjax.empirical.allocation import wanted_shares
from smdjax.empirical.collector import checked_capacity, with_faults
from smdjax.empirical.optimum import optimum, policy_of, solved
from smdjax.empirical.rounds import InRounds, Review, Round, round_length, top_up
from smdjax.empirical.store import Samples, Store
from smdjax.loop.solver import EVERY_MDP, Answer, Guarantee
from smdjax.planning.iteration import ROUGH
from smdjax.planning.pairs import first_best
from smdjax.problems import MDP, Problem

# The share of the samples that goes where it tightens the direct bounds. They improve the policy
# too. It was chosen by experiment with benchmarks/certificates.py.
_PROVING = 0.8


class Knowledge(Record):
    """All the samples, the values at the last review, and the candidate if there is an epsilon."""

    store: Store
    values: Array  # [S]
    candidate: Candidate | None


class Guided(InRounds):
    """See `guided`."""

    epsilon: Number | None = None
    delta: Number = 0.05
    max_steps: Number | None = None
    strict: bool = static(default=False)
    common: bool | None = static(default=None)  # None in a run saved before there was this option

    name: ClassVar[str] = "guided"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP
    guarantee: ClassVar[Guarantee] = Guarantee.CERTIFICATE

    @property
    def goal(self) -> Goal:
        """What the certificate is to show."""
        return Goal(self.epsilon, self.delta, self.max_steps, self.strict)

    @property
    def shares_keys(self) -> bool:
        # A certificate's bound on sums over pairs needs them to be independent.
        return bool(self.common) and not self.certifies

    @property
    def certifies(self) -> bool:
        return self.epsilon is not None

    def unasked_fields(self) -> tuple[str, ...]:
        return ("common",) if self.common is None else ()

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        prepared = super().prepare(problem, samples)
        if self.epsilon is not None:
            assert isinstance(problem, MDP)
            self.goal.check_problem(problem)
        elif self.strict or self.max_steps is not None:
            option = "strict" if self.strict else "max_steps"
            raise ValueError(f"{option} belongs to a certificate, so it needs an epsilon")
        return prepared

    def start(self, key: Array, problem: MDP, iterations: Array) -> Knowledge:
        store, candidate = self.new_store(problem), None
        if self.epsilon is not None:
            first = first_best(problem, jnp.zeros(problem.pairs))
            first = jnp.tile(first, problem.objective.stage_count)
            candidate = first_candidate(key, problem, self.goal, store, first)
        return Knowledge(store, jnp.zeros(problem.states), candidate)

    def absorb(self, problem: MDP, kept: Knowledge, batch: Samples, iterations: Array) -> Knowledge:
        candidate = None if kept.candidate is None else kept.candidate.add(batch)
        return kept.replace(store=kept.store.add(batch), candidate=candidate)

    def review(self, key: Array, problem: MDP, kept: Knowledge, done: Array) -> Review:
        store, candidate = kept.store, kept.candidate
        earnings = problem.objective.earnings(problem, store)
        narrowed = problem if candidate is None else candidate.narrowed(problem)
        found, multipliers = optimum(narrowed, store, earnings, kept.values, ROUGH)
        length = round_length(store, done)

        def improving() -> Array:
            wanted = wanted_shares(key, problem, store, earnings, found, multipliers)
            return top_up(problem, store, wanted, length * problem.pairs)

        if candidate is None:
            return Review(Knowledge(store, found.relative, None), improving(), length)
        latest = as_pairs(problem, policy_of(problem, found))
        candidate, weights, length = candidate.reviewed(problem, self.goal, latest, done, length)
        candidate = candidate.repriced(problem, self.goal, multipliers)
        # The advantages' bound already aims at the pairs that could change the policy.
        if candidate.errors is None:
            weights += (1 - _PROVING) * (improving() - weights)
        return Review(Knowledge(store, found.relative, candidate), weights, length)

    def finished(self, problem: MDP, inner: Round) -> Array:
        candidate = inner.kept.candidate
        decided = False if candidate is None else candidate.is_decided(problem, self.goal)
        return super().finished(problem, inner) | decided

    def answer(self, problem: MDP, inner: Round, done: Array) -> Answer:
        kept = inner.kept
        answer = solved(problem, kept.store)
        if kept.candidate is not None:
            answer = kept.candidate.certified(problem, self.goal, answer)
        return with_faults(problem, inner, answer)


def guided(
    *,
    epsilon: Number | None = None,
    delta: Number = 0.05,
    capacity: int | None = None,
    strict: bool = False,
    max_steps: Number | None = None,
    common: bool = True,
) -> Guided:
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
        strict: with `epsilon`, prove that the policy meets every constraint in the true MDP. The
            solution's `level_lower` and `level_upper` show it. A constraint that leaves no room,
            such as an equality, ends ``uncertified``, and is marked in `unmet`.
        max_steps: with `epsilon` under total reward, a bound on the expected steps to a terminal
            state, from every state and under every policy. The certificate takes it on trust.
        common: after 100 samples a pair, give a simulator's or a model's pairs the same keys, so
            that rivals meet the same luck. It does not apply with `epsilon` or constraints.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.guided(), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    solver = Guided(checked_capacity(capacity), epsilon, delta, max_steps, strict, bool(common))
    solver.goal.check()
    return solver
