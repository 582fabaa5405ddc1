"""Solvers made of another solver: one that stops on a certificate, and the best of several runs."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._checks import check_between
from smdjax._pytree import Record, is_traced, static
from smdjax.certificates.bounds import overshoot
from smdjax.certificates.candidates import Candidate, first_candidate
from smdjax.empirical.collector import (
    Collector,
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.constrained import optimum
from smdjax.empirical.planning import EXACT, occupancy, per_step
from smdjax.empirical.rounds import InRounds, Round, round_length
from smdjax.empirical.store import Samples, Store
from smdjax.loop import run as loop
from smdjax.loop.solution import State
from smdjax.loop.solver import Answer, Solver, Status
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import at_pairs, uniform_policy


class Wrapper(Collector):
    """An iteration draws N samples of its own, and about as many for each run of `solver`."""

    solver: Any = None
    runs: int = static(default=1)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        own = super().prepare(problem, samples)
        solver = self.solver.prepare(problem, samples and max(samples // self.runs, 1))
        if solver.cost(problem) == 0:
            raise ValueError(f"{self.name} needs a solver that samples, and {solver.name} does not")
        return own.replace(solver=solver)

    def cost(self, problem: MDP) -> int:
        return problem.pairs + self.runs * self._stride(problem) * self.solver.cost(problem)

    def misapplied(self, problem: Problem) -> Array:
        return self.solver.misapplied(problem)

    def begun(self, key: Array, problem: MDP, iterations: Array) -> State:
        """A run of `solver` that plans for its share of so many of the wrapper's iterations."""
        planned = iterations * float(self._stride(problem) * self.solver.cost(problem))
        return loop.init(key, problem, self.solver, planned)

    def advanced(self, problem: MDP, run: State, iterations: Array) -> State:
        """The run, after its share of so many of the wrapper's iterations."""
        return loop.step(problem, run, iterations * self._stride(problem))

    def _stride(self, problem: MDP) -> int:
        return max(problem.pairs // self.solver.cost(problem), 1)


class Checked(Record):
    """A run, and the candidate of its policies."""

    run: State
    candidate: Candidate


class UntilCertified(Wrapper, InRounds):
    """See `until_certified`."""

    epsilon: Any = None
    delta: Any = None

    name: ClassVar[str] = "until_certified"

    def start(self, key: Array, problem: MDP, iterations: Array) -> Checked:
        first = at_pairs(problem, uniform_policy(problem))
        candidate = first_candidate(problem, self.new_store(problem), first)
        return Checked(self.begun(key, problem, iterations), candidate)

    def absorb(self, problem: MDP, kept: Checked, batch: Samples, iterations: Array) -> Checked:
        return Checked(self.advanced(problem, kept.run, iterations), kept.candidate.add(batch))

    def review(self, key: Array, problem: MDP, kept: Checked, done: Array) -> tuple[Any, ...]:
        latest = at_pairs(problem, _answer(problem, kept.run).policy)
        length = round_length(kept.candidate.store, done)
        candidate, weights = kept.candidate.reviewed(
            problem, latest, done, length * problem.pairs, self.epsilon, self.delta
        )
        return kept.replace(candidate=candidate), weights, length

    def finished(self, problem: MDP, inner: Round) -> Array:
        return super().finished(problem, inner) | inner.kept.candidate.is_decided(
            problem, self.epsilon
        )

    def answer(self, problem: MDP, inner: Round, done: Array) -> Answer:
        answer = _answer(problem, inner.kept.run)
        answer = inner.kept.candidate.certified(problem, answer, self.epsilon, self.delta)
        return answer.replace(status=with_faults(problem, inner, answer.status))


class Contest(Record):
    """Independent runs, with a leading axis, and the samples that will judge them."""

    runs: State
    store: Store


class BestOf(Wrapper):
    """See `best_of`."""

    name: ClassVar[str] = "best_of"

    def init(self, key: Array, problem: MDP, iterations: Array) -> Contest:
        keys = jax.random.split(key, self.runs)
        runs = jax.vmap(lambda key: self.begun(key, problem, iterations))(keys)
        return Contest(runs, self.new_store(problem))

    def run(
        self, key: Array, problem: MDP, inner: Contest, block: Array, begin: Array, end: Array
    ) -> Contest:
        runs = jax.vmap(lambda run: self.advanced(problem, run, end - begin))(inner.runs)
        batch = draw_rows(key, problem, every_pair(problem), begin, end)
        return Contest(runs, inner.store.add(batch))

    def answer(self, problem: MDP, inner: Contest, done: Array) -> Answer:
        store, earnings = inner.store, inner.store.earnings()
        answers = jax.vmap(lambda run: _answer(problem, run))(inner.runs)
        price = jnp.zeros(0)
        if problem.constraints:
            # Above the multipliers, breaking a limit never pays. The floor ranks runs when the
            # reward is constant or a limit is slack.
            multipliers = optimum(problem, store, earnings, jnp.zeros(problem.states), EXACT)[1]
            spread = jnp.ptp(earnings, axis=1)
            spread = jnp.where(spread > 0, spread, 1)
            price = jnp.maximum(2 * multipliers, spread[0] / spread[1:])

        def score(policy: Array) -> Array:
            totals = earnings @ occupancy(problem, store, at_pairs(problem, policy), EXACT)
            value, levels = totals[0] / per_step(problem), totals[1:] / per_step(problem)
            return value - price @ jnp.maximum(overshoot(problem, levels, levels), 0)

        broken = jnp.asarray(answers.status) == int(Status.NON_FINITE)
        winner = jnp.where(broken, -jnp.inf, jax.lax.map(score, answers.policy)).argmax()
        answer = jax.tree.map(lambda leaf: leaf[winner], answers)
        return answer.replace(status=with_faults(problem, inner, answer.status))


def until_certified(
    solver: Solver, *, epsilon: Any, delta: Any = 0.05, capacity: int | None = None
) -> UntilCertified:
    """Run an MDP solver, such as ``smdjax.smd_sync()``, until its policy is certified.

    About half of the samples go to `solver` and half to the certificate; all are counted. The
    other arguments, and the solution's `loss_bound` and status, are as in `smdjax.guided`.
    """
    check_between("epsilon", epsilon, 0)
    check_between("delta", delta, 0, 1)
    return UntilCertified(checked_capacity(capacity), _checked(solver), 1, epsilon, delta)


def best_of(solver: Solver, *, delta: float = 0.05, capacity: int | None = None) -> BestOf:
    """Turn an MDP solver's guarantee in expectation into one with probability 1 - `delta`.

    By Markov's inequality a run loses at most twice its mean with probability 1/2, so one of
    ``ceil(log2(2 / delta))`` independent runs does with probability 1 - delta / 2. The runs are
    vmapped, and share the budget equally with the samples that evaluate their policies and pick
    the best. `capacity` is as in `smdjax.guided`.
    """
    if is_traced(delta):
        raise ValueError("best_of's delta sets the number of runs, so it cannot be traced")
    check_between("delta", delta, 0, 1)
    return BestOf(checked_capacity(capacity), _checked(solver), math.ceil(math.log2(2 / delta)))


def _checked(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise ValueError(f"the solver must be one such as smdjax.smd_sync(), not {solver!r}")
    if getattr(solver, "epsilon", None) is not None and isinstance(solver, InRounds):
        raise ValueError(f"this {solver.name} already stops on a certificate; pass it to solve")
    return solver


def _answer(problem: MDP, run: State) -> Any:
    solution = loop.result(problem, run)
    return Answer(**{name: getattr(solution, name) for name in Answer.__annotations__})
