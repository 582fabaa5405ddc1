"""Synchronous Q-learning with rescaled-linear steps (Wainwright 2019)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._checks import check_positive
from smdjax._pytree import static
from smdjax.baselines.options import check_published
from smdjax.baselines.units import unit_sample
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.problems.policies import greedy, state_max
from smdjax.saddle.lagrangian import lagrangian
from smdjax.sampling.access import read


def rescaled_linear(mdp: MDP, count: Array, scale: ArrayLike) -> Array:
    """The step ``1 / (1 + (1 - gamma) k / scale)`` of update k. It never exceeds 1."""
    return 1 / (1 + (1 - mdp.discount) * count / scale)


class QLearning(Solver):
    """Its inner state is Q [N], for rewards in [0, 1]."""

    scale: ArrayLike
    published: bool = static()

    name: ClassVar[str] = "q-learning"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Array:
        return jnp.zeros(problem.pairs)

    def step(self, key: Array, problem: MDP, inner: Array, done: Array) -> Array:
        reward, successor = unit_sample(problem, key)
        target = reward + problem.discount * read(state_max(problem, inner), successor)
        return inner + rescaled_linear(problem, done + 1, self.scale) * (target - inner)

    def answer(self, problem: MDP, inner: Array, done: Array) -> Answer:
        values = lagrangian(problem).to_values(state_max(problem, inner))
        return Answer(policy=greedy(problem, inner), values=values)


def q_learning(*, scale: ArrayLike = 1.0, published: bool = False) -> QLearning:
    """Synchronous Q-learning, for discounted MDPs.

    Iteration k draws a reward r and a successor j for every pair, and moves Q towards
    ``r + gamma max_a Q(j, a)`` by the step ``1 / (1 + (1 - gamma) k / scale)``.

    Args:
        scale: a factor on the late steps.
        published: changes nothing, as the published step is the default. Its rivals take it too.
    """
    check_positive(scale=scale)
    check_published(published)
    return QLearning(scale, published)
