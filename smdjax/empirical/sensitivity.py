"""How a policy's values and visits answer to small changes, roughly, to steer the sampling."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax.empirical.planning import COARSE, DENSE_STATES, chain, damping, iterate_mass
from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import state_sum


def probing_discount(mdp: MDP) -> Array:
    """gamma; without a discount, as near to 1 as a plain linear solver can go in this precision."""
    return jnp.where(mdp.discount < 1, mdp.discount, 1 - max(precision() ** 0.5 / 4, 1e-7))


def value_change(mdp: MDP, store: Store, policy: Array, errors: Array) -> Array:
    """[S]: the values, up to a constant, of `policy` [N] for the rewards `errors` [N]."""
    if mdp.states <= DENSE_STATES:
        return jnp.linalg.solve(_system(mdp, store, policy), state_sum(mdp, policy * errors))

    def sweep(carry: Any) -> Any:
        values, _, count = carry
        action_values = errors + probing_discount(mdp) * store.expected(values)
        residual = state_sum(mdp, policy * action_values) - values
        values += damping(mdp) * residual
        enough = COARSE.tolerance * jnp.ptp(errors) + 4 * precision() * jnp.abs(action_values).max()
        return values - values.min(), jnp.ptp(residual) > enough, count + 1

    start = state_sum(mdp, policy * errors), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < COARSE.most_sweeps(store)), sweep, start)[0]


def mass_change(mdp: MDP, store: Store, policy: Array, inflow: Array) -> Array:
    """[S]: the solution of ``m = inflow + gamma P' m``, for an `inflow` [S] that sums to 0."""
    if mdp.states <= DENSE_STATES:
        return jnp.linalg.solve(_system(mdp, store, policy).T, inflow)
    return iterate_mass(mdp, store, probing_discount(mdp) * policy, inflow, inflow, COARSE)


def _system(mdp: MDP, store: Store, policy: Array) -> Array:
    """[S, S]: ``I - gamma P + 1 q'``. The last term keeps it well conditioned as gamma nears 1."""
    return jnp.eye(mdp.states) - probing_discount(mdp) * chain(mdp, store, policy) + mdp.start[None]
