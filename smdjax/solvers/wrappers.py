"""The solvers that are made of another: the best of several runs, and a run until certified."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.checks import check_between
from smdjax._core.record import Record, is_traced, static
from smdjax._core.status import Status
from smdjax._core.types import Number
from smdjax.certificates.bounds import overshoot
from smdjax.certificates.candidates import Candidate, Goal, as_pairs, first_candidate
from smdjax.empirical.collector import (
    Collector,
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.optimum import optimum
from smdjax.empirical.rounds import InRounds, Review, Round, round_length
from smdjax.empirical.store import Samples, Store
from smdjax.loop import run as loop
from smdjax.loop.solution import State
from smdjax.loop.solver import EVERY_MDP, Answer, Solver
from smdjax.planning.iteration import EXACT
from smdjax.planning.pairs import at_pairs
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import uniform_policy
from smdjax.problems.provenance import check_provable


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


def checked_solver(solver: object) -> Solver:
    """A user's solver to wrap."""
    if not isinstance(solver, Solver):
        raise ValueError(f"the solver must be one such as smdjax.smd_sync(), not {solver!r}")
    if getattr(solver, "epsilon", None) is not None and isinstance(solver, InRounds):
        raise ValueError(f"this {solver.name} already stops on a certificate; pass it to solve")
    return solver


def policy_of(problem: MDP, run: State) -> Array:
    """The policy of a wrapped run."""
    policy = answer_of(problem, run).policy
    assert policy is not None
    return policy


def answer_of(problem: MDP, run: State) -> Answer:
    """The answer of a wrapped run."""
    return loop.checked_answer(problem, run)


class Contest(Record):
    """Independent runs, with a leading axis, and the samples that will judge them."""

    runs: State
    store: Store


class BestOf(Wrapper):
    """See `best_of`."""

    name: ClassVar[str] = "best_of"

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        prepared = super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        check_provable(problem)
        return prepared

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
        answers = jax.vmap(lambda run: answer_of(problem, run))(inner.runs)
        price = jnp.zeros(0)
        if problem.constraints:
            # Above the multipliers, breaking a constraint never pays. The floor ranks runs when
            # the reward is constant or a constraint is slack.
            multipliers = optimum(problem, store, earnings, jnp.zeros(problem.states), EXACT)[1]
            spread = jnp.ptp(earnings, axis=1)
            spread = jnp.where(spread > 0, spread, 1)
            price = jnp.maximum(2 * multipliers, spread[0] / spread[1:])

        scale = problem.objective.scale

        def score(policy: Array) -> Array:
            weights = at_pairs(problem, policy)
            totals = earnings @ problem.objective.occupancy(problem, store, weights, EXACT)
            value, levels = totals[0] * scale, totals[1:] * scale
            return value - price @ jnp.maximum(overshoot(problem, levels, levels), 0)

        broken = jnp.asarray(answers.status) == int(Status.NON_FINITE)
        winner = jnp.where(broken, -jnp.inf, jax.lax.map(score, answers.policy)).argmax()
        answer = jax.tree.map(lambda leaf: leaf[winner], answers)
        return with_faults(problem, inner, answer)


def best_of(solver: Solver, *, delta: float = 0.05, capacity: int | None = None) -> BestOf:
    """Turn an MDP solver's guarantee in expectation into one with probability 1 - `delta`.

    By Markov's inequality a run loses at most twice its mean with probability 1/2, so one of
    ``ceil(log2(2 / delta))`` independent runs does with probability 1 - delta / 2. The runs are
    vmapped, and share the budget equally with the samples that evaluate their policies and pick
    the best.

    Args:
        solver: the solver to repeat.
        delta: the chance of failing; it sets the number of runs.
        capacity: as in `smdjax.guided`.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import smdjax
        >>> smdjax.best_of(smdjax.smd(), delta=0.05).runs
        6
    """
    if is_traced(delta):
        raise ValueError("best_of's delta sets the number of runs, so it cannot be traced")
    check_between("delta", delta, 0, 1)
    return BestOf(
        checked_capacity(capacity), checked_solver(solver), math.ceil(math.log2(2 / delta))
    )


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
