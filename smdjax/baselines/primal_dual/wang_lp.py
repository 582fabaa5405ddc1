"""The randomised primal-dual method for the discounted linear program, after Wang (2017)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_positive
from smdjax.baselines.options import check_published
from smdjax.baselines.primal_dual.factored import Factored
from smdjax.problems import MDP
from smdjax.saddle.geometry.box import Box, box
from smdjax.saddle.geometry.simplex import Simplex
from smdjax.sampling.draws import index_and_coin


class WangLP(Factored):
    """See `wang_lp`."""

    name: ClassVar[str] = "wang-lp"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def value_box(self, mdp: MDP) -> Box:
        return box(mdp.states, 0, mdp.objective.scale)

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        horizon = mdp.objective.scale
        beta = jnp.sqrt(jnp.log1p(mdp.pairs) / (2 * mdp.pairs * iterations)) / horizon
        return mdp.states * horizon**2 * beta / 2, beta, horizon

    def draw_state(self, keys: Array, mdp: MDP, states: Simplex) -> tuple[Array, Array]:
        theta = mdp.objective.per_step + (0 if self.tau is None else mdp.discount / self.tau)
        anywhere, coin = index_and_coin(keys[1], mdp.states)
        state = jnp.where(coin < theta, anywhere, states.draw(keys[0]))
        return state, (1 - theta) * states.at(state) + theta / mdp.states


def wang_lp(
    *,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    published: bool = False,
    tau: ArrayLike | None = None,
) -> WangLP:
    """Wang's randomised linear programming, for discounted MDPs.

    An iteration draws one sample and costs O(log pairs). Its state comes from the mixture
    ``w = (1 - theta) xi + theta / S``, so the method aims at all states, whatever the start:

        v <- clip(v + alpha ((1 - (1 - gamma) / (S w_i)) e_i - gamma e_j))
        mu(i, a) *= exp(beta (r + gamma v_j - v_i - H) / (w_i pi(a | i)))

    Args:
        scale_primal: a factor on alpha.
        scale_dual: a factor on beta.
        published: take alpha, beta and the offset H from the analysis.
        tau: every policy's stationary distribution is within a factor ``sqrt(tau)`` of uniform.
            It raises theta from ``1 - gamma`` to ``1 - gamma + gamma / tau``.

    Returns:
        A solver for `smdjax.solve`. Its policy is the mean of the iterates' policies.

    References:
        Wang (2017), arXiv 1704.01869.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("wang-lp")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_published(published)
    if tau is not None:
        check_between("tau", tau, 1, closed="low")
    return WangLP(scale_primal, scale_dual, tau, published)
