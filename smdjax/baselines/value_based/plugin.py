"""The empirical MDP with a black-box planner (Agarwal, Kakade and Yang, 2020).

Draw equally from every pair, and return the optimum of the MDP that the counts describe.
"""

from typing import ClassVar

from jax import Array

from smdjax._core.record import static
from smdjax.empirical.collector import (
    Collector,
    checked_capacity,
    draw_rows,
    every_pair,
    with_faults,
)
from smdjax.empirical.constrained import solved
from smdjax.empirical.store import Store
from smdjax.loop.solver import EVERY_MDP, Answer
from smdjax.problems import MDP


class Plugin(Collector):
    """An iteration draws each pair once. All the planning is in `answer`."""

    common: bool = static(default=False)

    name: ClassVar[str] = "plugin"
    solves: ClassVar[tuple[str, ...]] = EVERY_MDP

    def init(self, key: Array, problem: MDP, iterations: Array) -> Store:
        return self.new_store(problem)

    def run(
        self, key: Array, problem: MDP, inner: Store, block: Array, begin: Array, end: Array
    ) -> Store:
        common_at = block if self.common else None
        return inner.add(draw_rows(key, problem, every_pair(problem), begin, end, common_at))

    def answer(self, problem: MDP, inner: Store, done: Array) -> Answer:
        answer = solved(problem, inner)
        return with_faults(problem, inner, answer)


def plugin(*, capacity: int | None = None, common: bool = True) -> Plugin:
    """Solve the empirical MDP of equal samples a pair, under every objective.

    The method is that of Agarwal, Kakade and Yang (2020).

    Args:
        capacity: the distinct transitions to make room for, as in `smdjax.guided`.
        common: use common random numbers on a simulator or a model, as there.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.method("plugin"), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    return Plugin(checked_capacity(capacity), bool(common))
