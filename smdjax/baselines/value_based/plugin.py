"""The empirical MDP with a black-box planner (Agarwal, Kakade and Yang, 2020).

Draw equally from every pair, and return the optimum of the MDP that the counts describe.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from smdjax.empirical.collector import (
    Collector,
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.constrained import answer_of, optimum
from smdjax.empirical.planning import EXACT
from smdjax.empirical.store import Store
from smdjax.loop.solver import Answer
from smdjax.problems import MDP


class Plugin(Collector):
    """An iteration draws each pair once. All the planning is in `answer`."""

    name: ClassVar[str] = "plugin"

    def init(self, key: Array, problem: MDP, iterations: Array) -> Store:
        return self.new_store(problem)

    def run(
        self, key: Array, problem: MDP, inner: Store, block: Array, begin: Array, end: Array
    ) -> Store:
        return inner.add(draw_rows(key, problem, every_pair(problem), begin, end))

    def answer(self, problem: MDP, inner: Store, done: Array) -> Answer:
        earnings = inner.earnings()
        found = optimum(problem, inner, earnings, jnp.zeros(problem.states), EXACT)
        answer = answer_of(problem, earnings, *found)
        return answer.replace(status=with_faults(problem, inner, answer.status))


def plugin(*, capacity: int | None = None) -> Plugin:
    """Solve the empirical MDP of equal samples a pair: discounted, average-reward or constrained.

    Args:
        capacity: the distinct transitions to make room for, as in `smdjax.guided`.
    """
    return Plugin(checked_capacity(capacity))
