"""What the solvers that are made of another solver share."""

from typing import Any, Self

from jax import Array

from smdjax._core.record import static
from smdjax.empirical.collector import Collector
from smdjax.empirical.rounds import InRounds
from smdjax.loop import run as loop
from smdjax.loop.solution import State
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP, Problem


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


def checked_solver(solver: Any) -> Solver:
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
