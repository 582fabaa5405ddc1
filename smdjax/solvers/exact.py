"""The exact optimum, behind the same interface as the sampling solvers."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from smdjax.evaluation.optima import optimum
from smdjax.loop.solver import Answer, Solver, Status
from smdjax.problems import Game, Problem


class Exact(Solver):
    """Reads the table and draws nothing. Its inner state is its answer."""

    name = "exact"
    solves = ("discounted", "average-reward", "constrained", "game")

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        if not problem.has_table:
            raise ValueError(
                "exact needs the whole table, and this problem can only be sampled; "
                f"use {'smd' if isinstance(problem, Game) else 'guided or smd-sync'}"
            )
        return self

    def cost(self, problem: Problem) -> int:
        return 0

    def block(self, problem: Problem) -> int:
        return 1

    def init(self, key: Array, problem: Problem, iterations: Array) -> Answer:
        # Solving here, not in `step`, means that a resumed run or a curve solves only once.
        if isinstance(problem, Game):
            saddle = optimum(problem)
            return Answer(x=saddle.x, y=saddle.y)
        best = optimum(problem)
        answer = Answer(policy=best.policy, values=best.bias, occupancy=best.occupancy)
        if not problem.constraints:
            return answer
        return answer.replace(
            levels=best.levels,
            multipliers=best.multipliers,
            unmet=best.unmet,
            status=jnp.where(best.feasible, int(Status.OK), int(Status.INFEASIBLE)),
        )

    def step(self, key: Array, problem: Problem, inner: Answer, done: Array) -> Answer:
        return inner

    def answer(self, problem: Problem, inner: Answer, done: Array) -> Answer:
        return inner


def exact() -> Solver:
    """The solver that returns `smdjax.optimum`, for a problem whose whole table is known.

    It runs on the host, and reports 0 samples whatever the budget.
    """
    return Exact()
