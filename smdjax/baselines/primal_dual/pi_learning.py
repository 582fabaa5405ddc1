"""Primal-dual pi-learning for average reward, after Wang (2017)."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_positive
from smdjax._core.record import is_traced
from smdjax.baselines.options import check_published
from smdjax.baselines.primal_dual.factored import Factored
from smdjax.problems import MDP, Problem
from smdjax.saddle.geometry.box import Box, box
from smdjax.saddle.geometry.simplex import simplex_range
from smdjax.saddle.lagrangian import DEFAULT_MIXING_TIME

# Assumed where the user gives none: each state keeps a hundredth of an even share.
DEFAULT_TAU = 1e4


class PiLearning(Factored):
    """See `pi_learning`."""

    mixing_time: ArrayLike | None

    name: ClassVar[str] = "pi-learning"
    solves: ClassVar[tuple[str, ...]] = ("average-reward",)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        known = is_traced(problem.mixing_time) or not np.isnan(problem.mixing_time)
        if self.published and self.mixing_time is None and not known:
            raise ValueError("pi-learning's published steps need mixing_time=, here or on the MDP")
        return self

    def value_box(self, mdp: MDP) -> Box:
        mixing_time = jnp.nan_to_num(self._mixing_time(mdp), nan=DEFAULT_MIXING_TIME)
        radius = mdp.objective.radius(mixing_time)
        return box(mdp.states, -radius, radius)

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        mixing_time = self._mixing_time(mdp)
        beta = jnp.sqrt(simplex_range(mdp.pairs) / (2 * mdp.pairs * iterations)) / mixing_time
        return mdp.states * mixing_time**2 * beta, beta, 4 * mixing_time + 1

    def project(self, mdp: MDP, mass: Array, kept: Array) -> Array:
        # Only this state lost weight, so the KL projection onto xi >= floor lifts it alone.
        floor = 1 / (jnp.sqrt(DEFAULT_TAU if self.tau is None else self.tau) * mdp.states)
        least = floor * (1 - mass) / ((1 - floor) * mass)
        return kept if mdp.states == 1 else jnp.maximum(kept, least)

    def _mixing_time(self, mdp: MDP) -> Array:
        return mdp.mixing_time if self.mixing_time is None else jnp.asarray(self.mixing_time, float)


def pi_learning(
    *,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    published: bool = False,
    tau: ArrayLike | None = None,
    mixing_time: ArrayLike | None = None,
) -> PiLearning:
    """Primal-dual pi-learning, for average-reward MDPs.

    An iteration draws one sample, from (i, a) ~ mu, and costs O(log pairs):

        h <- clip(h + alpha (e_i - e_j)),   mu(i, a) *= exp(beta (r + h_j - h_i - B) / mu(i, a))

    mu is then projected, so that each state keeps the mass ``1 / (sqrt(tau) S)``.

    Args:
        scale_primal: a factor on alpha.
        scale_dual: a factor on beta.
        published: take alpha, beta and B from the analysis, which needs `tau` and a mixing time.
        tau: every policy's stationary distribution is within a factor ``sqrt(tau)`` of uniform.
        mixing_time: t_mix, which sizes the box; by default the MDP's own.

    Returns:
        A solver for `smdjax.solve`. Its policy is the mean of the iterates' policies.

    References:
        Wang (2017), arXiv 1710.06100.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=1)
        >>> solver = smdjax.method("pi-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_published(published)
    for name, value in {"tau": tau, "mixing_time": mixing_time}.items():
        if value is not None:
            check_between(name, value, 1, closed="low")
    if published and tau is None:
        raise ValueError("pi-learning's published projection needs tau=")
    return PiLearning(scale_primal, scale_dual, tau, published, mixing_time)
