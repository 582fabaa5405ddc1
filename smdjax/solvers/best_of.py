"""The best of several runs: the paper's reduction from expectation to high probability."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.checks import check_between
from smdjax._core.record import Record, is_traced
from smdjax._core.status import Status
from smdjax.certificates.bounds import overshoot
from smdjax.empirical.collector import (
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.constrained import optimum
from smdjax.empirical.store import Store
from smdjax.loop.solution import State
from smdjax.loop.solver import Answer, Solver
from smdjax.planning.iteration import EXACT
from smdjax.planning.pairs import at_pairs
from smdjax.problems import MDP, Problem
from smdjax.problems.provenance import check_provable
from smdjax.solvers.wrapper import Wrapper, answer_of, checked_solver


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
