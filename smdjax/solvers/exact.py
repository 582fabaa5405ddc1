"""The exact optimum, behind the same interface as the sampling solvers."""

import functools
from typing import Any, Self, cast

import jax.numpy as jnp
from jax import Array

from smdjax._core.status import Cause, Status, with_cause
from smdjax.evaluation.games import GameOptimum
from smdjax.evaluation.optima import optimum
from smdjax.loop.solver import Answer, Guarantee, Solver
from smdjax.problems import MDP, Problem


class Exact(Solver[Problem, Answer]):
    """Reads the table and draws nothing. Its inner state is its answer."""

    name = "exact"
    guarantee = Guarantee.EXACT
    uses_key = False
    solves = (
        "discounted",
        "average-reward",
        "total-reward",
        "finite-horizon",
        "constrained",
        "game",
    )

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        if not problem.is_known:
            raise ValueError(
                "exact needs the whole table, and this problem can only be sampled; "
                f"use {'smd' if 'game' in problem.kinds else 'guided or mdvi'}"
            )
        return self

    def cost(self, problem: Problem) -> int:
        return 0

    def block(self, problem: Problem) -> int:
        return 1

    def init(self, key: Array, problem: Problem, iterations: Array) -> Answer:
        # Solving here, not in `step`, means that a resumed run or a curve solves only once.
        return _as_answer(optimum(cast(MDP, problem)), problem)

    def step(self, key: Array, problem: Problem, inner: Answer, done: Array) -> Answer:
        return inner

    def answer(self, problem: Problem, inner: Answer, done: Array) -> Answer:
        # The state is saved in checkpoints, so it holds the status and no cause's number.
        for cause in (Cause.UNBOUNDED_OPTIMUM, Cause.NO_FEASIBLE_POLICY):
            inner = with_cause(inner, cause, inner.status == int(cause.status))
        return inner


@functools.singledispatch
def _as_answer(best: Any, mdp: Any) -> Answer:
    # The loop takes values of rewards, and turns them into the user's units.
    answer = Answer(policy=best.policy, values=mdp.sign * best.bias, occupancy=best.occupancy)
    if mdp.total:
        unbounded = jnp.isinf(best.value)
        answer = answer.replace(status=jnp.where(unbounded, int(Status.UNBOUNDED), int(Status.OK)))
    if not len(best.unmet):
        return answer
    return answer.replace(
        levels=best.levels,
        multipliers=best.multipliers,
        unmet=best.unmet,
        status=jnp.where(best.feasible, answer.status, int(Status.INFEASIBLE)),
    )


@_as_answer.register
def _as_strategies(best: GameOptimum, game: Problem) -> Answer:
    return Answer(x=best.x, y=best.y)


def exact() -> Solver:
    """The solver that returns `smdjax.optimum`, for a table or a model with listed events.

    It runs on the host, and reports 0 samples whatever the budget. A total reward that is
    infinite from the start has the status ``unbounded``.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.exact(), 1)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    return Exact()
