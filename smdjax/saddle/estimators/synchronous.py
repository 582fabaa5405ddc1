"""The estimators of `estimators.mdp`, averaged over the choice of the pair in place of drawing it.

Both sides read one sample of every pair, and give dense gradients.
"""

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax.problems.dynamics import Transition
from smdjax.problems.policies import state_sum
from smdjax.saddle.estimators.mdp import bellman_residual
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.sampling.access import read, unsigned
from smdjax.sampling.draws import bulk_keys
from smdjax.sampling.kernels import add_at


class Synchronous(Record):
    """One transition from each pair, in the paper's units. The box player is v followed by s.

    Attributes:
        restart: the share of the flow that begins again from a uniform state.
    """

    saddle: Lagrangian
    drawn: Transition
    restart: Array | float

    def primal(self, mu: Array) -> tuple[Array, Array]:
        """[S + K] twice: ``(g_v, g_s)``, and the scale of each of their entries.

        ``g_v = (1 - gamma) q + sum_k mu_k (gamma e_j - e_i)`` and ``g_s = D'mu - c``.
        """
        mdp, costs = self.saddle.mdp, self.drawn.costs
        source = (1 - mdp.discount) * mdp.start + self.restart / mdp.states
        inflow = add_at(source, self.drawn.successor, self._discount * mu)
        outflow, slack = state_sum(mdp, mu), mu @ costs - self.saddle.required
        spread = mu @ (costs - (self.saddle.required + slack)[None]) ** 2
        return jnp.concatenate([inflow - outflow, slack]), jnp.concatenate([outflow, spread])

    def dual(self, x: Array) -> Array:
        """[N]: ``g_mu = v_i - gamma v_j - r - D s``."""
        mdp, drawn = self.saddle.mdp, self.drawn
        here = x[: mdp.states].repeat(mdp.actions) if mdp.is_full else read(x, mdp.state)
        reward = drawn.reward + drawn.costs @ x[mdp.states :]
        return bellman_residual(self._discount, reward, here, read(x, unsigned(drawn.successor)))

    @property
    def _discount(self) -> Array:
        return self.saddle.mdp.discount - self.restart


def synchronous_estimator(key: Array, saddle: Lagrangian, restart: Array | float) -> Synchronous:
    """Draw the N samples of one iteration."""
    pairs = jnp.arange(saddle.mdp.pairs, dtype=jnp.int32)
    # Without the barrier, XLA repeats the table's lookups wherever a sample is used.
    drawn = lax.optimization_barrier(saddle.draw(bulk_keys(key, pairs.shape), pairs))
    return Synchronous(saddle, drawn, restart)
