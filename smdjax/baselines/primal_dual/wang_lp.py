"""The randomised primal-dual method for the discounted linear program, after Wang (2017)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._checks import check_between, check_positive
from smdjax.baselines.options import check_published
from smdjax.baselines.primal_dual.factored import Factored
from smdjax.baselines.units import horizon
from smdjax.problems import MDP
from smdjax.saddle.geometry.box import Box, box
from smdjax.saddle.geometry.simplex import Simplex
from smdjax.sampling.draws import index_and_coin


class WangLP(Factored):
    """See `wang_lp`."""

    name: ClassVar[str] = "wang-lp"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def value_box(self, mdp: MDP) -> Box:
        return box(mdp.states, 0, horizon(mdp))

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        beta = jnp.sqrt(jnp.log1p(mdp.pairs) / (2 * mdp.pairs * iterations)) / horizon(mdp)
        return mdp.states * horizon(mdp) ** 2 * beta / 2, beta, horizon(mdp)

    def draw_state(self, keys: Array, mdp: MDP, states: Simplex) -> tuple[Array, Array]:
        theta = 1 - mdp.discount + (0 if self.tau is None else mdp.discount / self.tau)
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
    ``w = (1 - theta) xi + theta / S``, so the method aims at all states, whatever the start law:

        v <- clip(v + alpha ((1 - (1 - gamma) / (S w_i)) e_i - gamma e_j))
        mu(i, a) *= exp(beta (r + gamma v_j - v_i - H) / (w_i pi(a | i)))

    Args:
        scale_primal, scale_dual: factors on alpha and beta.
        published: take alpha, beta and the offset H from the analysis.
        tau: every policy's stationary law is within a factor ``sqrt(tau)`` of uniform. It raises
            theta from ``1 - gamma`` to ``1 - gamma + gamma / tau``.
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_published(published)
    if tau is not None:
        check_between("tau", tau, 1, closed="low")
    return WangLP(scale_primal, scale_dual, tau, published)
