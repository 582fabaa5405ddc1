"""Q-learning with rescaled-linear steps, plain and variance-reduced (Wainwright 2019)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_flag, check_positive
from smdjax._core.record import static
from smdjax._core.sums import Tally, empty_tally
from smdjax.baselines.phases import Phase, Phased, Schedule, unit_sample, whole
from smdjax.loop.solver import Answer, Solver
from smdjax.planning.pairs import state_max
from smdjax.problems import MDP
from smdjax.problems.policies import greedy
from smdjax.saddle.lagrangian import lagrangian
from smdjax.sampling.access import read


def _rescaled_linear(mdp: MDP, count: Array, scale: ArrayLike) -> Array:
    """The step ``1 / (1 + (1 - gamma) k / scale)`` of update k. It never exceeds 1."""
    return 1 / (1 + mdp.objective.per_step * count.astype(float) / scale)


class QLearning(Solver[MDP, Tally | Array]):
    """Its inner state is Q [N], for rewards in [0, 1], as a tally of steps that shrink like 1 / k.

    A checkpoint of format 1 holds a bare array, and goes on with one.
    """

    scale: ArrayLike
    published: bool = static()

    name: ClassVar[str] = "q-learning"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)
    scaled_by_range: ClassVar[bool] = True

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Tally:
        return empty_tally(problem.pairs)

    def step(self, key: Array, problem: MDP, inner: Tally | Array, done: Array) -> Tally | Array:
        if not isinstance(inner, Tally):
            return self._update(key, problem, Tally(inner, None), done).sum
        return self._update(key, problem, inner, done)

    def answer(self, problem: MDP, inner: Tally | Array, done: Array) -> Answer:
        q = inner.sum if isinstance(inner, Tally) else inner
        values = lagrangian(problem).to_values(state_max(problem, q))
        return Answer(policy=greedy(problem, q), values=values)

    def _update(self, key: Array, mdp: MDP, q: Tally, done: Array) -> Tally:
        reward, successor = unit_sample(mdp, key)
        target = mdp.objective.backup(reward, read(state_max(mdp, q.sum), successor))
        return q.add(_rescaled_linear(mdp, done + 1, self.scale) * (target - q.sum))


class VarianceReducedQLearning(Phased):
    """Its phases are the paper's epochs, and each correction is a single draw."""

    name: ClassVar[str] = "vr-q-learning"

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        step = _rescaled_linear(mdp, phase.updates + 1, 1 if self.published else self.scale)
        q = phase.action_values.add(step * (estimate - phase.action_values.sum))
        return phase.replace(action_values=q, values=state_max(mdp, q.sum))

    def fitted_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        batched = super().fitted_schedule(mdp, phase)
        return Schedule(
            batched.anchor, (batched.updates - 1) * batched.correction + 1, jnp.ones(())
        )

    def halvings(self, mdp: MDP, error: ArrayLike) -> Array:
        return _first_pass(mdp) + whole(jnp.log2(jnp.sqrt(mdp.objective.scale) / error))

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        horizon, first = jnp.asarray(mdp.objective.scale), _first_pass(mdp)
        events = 8 * self.phases(mdp, phase) * mdp.pairs / self.delta
        # Once the error is sqrt(H) the batches start small again, which saves a factor H.
        level = jnp.where(phase.number > first, phase.number - first, phase.number).astype(float)
        return Schedule(
            anchor=self.scale * 4**level * horizon**2 * jnp.log(events),
            updates=self.scale * horizon**3 * jnp.log(events * horizon),
            correction=jnp.ones(()),
        )


def _first_pass(mdp: MDP) -> Array:
    """The epochs that bring the error from H down to sqrt(H)."""
    return whole(jnp.log2(mdp.objective.scale) / 2)


def q_learning(*, scale: ArrayLike = 1.0, published: bool = False) -> QLearning:
    """Synchronous Q-learning, for discounted MDPs.

    Iteration k draws a reward r and a successor j for every pair, and moves Q towards
    ``r + gamma max_a Q(j, a)`` by the step ``1 / (1 + (1 - gamma) k / scale)``.

    Args:
        scale: a factor on the late steps.
        published: changes nothing, as the published step is the default. Its rivals take it too.

    Returns:
        A solver for `smdjax.solve`. Its policy is greedy for the last Q.

    References:
        Wainwright (2019), arXiv 1906.04697.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("q-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale=scale)
    check_flag("published", published)
    return QLearning(scale, published)


def vr_q_learning(
    *,
    scale: ArrayLike = 1.0,
    published: bool = False,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
) -> VarianceReducedQLearning:
    """Variance-reduced Q-learning, for discounted MDPs.

    An epoch estimates ``r + gamma P v0`` once, from many samples. Its update k draws one successor
    j a pair, and moves Q towards ``that + gamma (max_a Q(j, a) - v0(j))`` by the step
    ``1 / (1 + (1 - gamma) k)``. The error halves with each epoch.

    Args:
        scale: a factor on an epoch's late steps; with `published`, the two constants on the
            epochs' lengths, which the paper leaves open.
        published: take the epochs of the proof, whatever the budget.
        epsilon: with `published`, stop after the epochs that bring Q within this of Q*.
        delta: with `published`, the probability that the bound may fail.

    Returns:
        A solver for `smdjax.solve`. Its policy is greedy for the last Q.

    References:
        Wainwright (2019), arXiv 1906.04697.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("vr-q-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    return VarianceReducedQLearning.checked(scale, published, epsilon, delta)
