"""Where another sample does most for the policy.

Each pair d outside the policy is a rival to the action in use. Its estimated gap errs by
``sum_k c_dk e_k``, where e_k is pair k's sampling error and c_d is the change in occupancy that
switching to d would make. The expected loss from wrong choices is least when

    samples of k  ~  sqrt(variance_k * sum_d doubt_d * c_dk^2),

where ``doubt_d = mass of d's state * density(gap_d / error_d) / error_d``. Both sums of squares
are estimated from a few random signs, so c is never formed. The constants were chosen by
experiment, and only steer the sampling: no estimate or bound depends on them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax.empirical.constrained import lagrangian_weights
from smdjax.empirical.planning import (
    COARSE,
    ROUGH,
    EmpiricalOptimum,
    first_best,
    flow,
    highest,
    plan,
    planning_discount,
    policy_values,
)
from smdjax.empirical.rounds import evenly, shares
from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import state_sum

_PROBES = 4


def wanted_shares(
    key: Array, mdp: MDP, store: Store, earnings: Array, found: EmpiricalOptimum, multipliers: Array
) -> Array:
    """[N]: the share of all samples that each pair should have, given the empirical optimum."""
    weights, gamma = lagrangian_weights(mdp, multipliers), planning_discount(mdp)
    visits, even = jnp.maximum(store.visits, 1) * 1.0, evenly(mdp)
    mean, variance = store.moments(weights, gamma * found.values)
    # Guesses stand in for samples only while those are few. Otherwise a pair that really is
    # deterministic, as in an absorbing state, would go on drawing.
    guessing = even / (1 + (visits / 10) ** 2)
    variance = (visits * variance + 3 * guessing * _typical(mdp, variance)) / (visits + 1)
    # What a pair would gain or lose by a transition, not yet seen, to the best or worst there is.
    upside = jnp.maximum(highest(mdp, weights) + gamma * found.values.max() - mean, 0)
    downside = jnp.maximum(mean + highest(mdp, -weights) - gamma * found.values.min(), 0)

    # A hopeful plan finds the rewards that the empirical optimum never reaches.
    bonus = (jnp.sqrt(variance / visits) + guessing * upside / visits) / 2
    hopeful = plan(mdp, store, weights @ earnings + bonus, found.values, ROUGH)
    policies = jnp.stack([first_best(mdp, each.action_values) for each in (found, hopeful)])
    masses = jnp.stack([state_sum(mdp, each.occupancy)[mdp.state] for each in (found, hopeful)])
    action_values = jnp.stack([found.action_values, hopeful.action_values - bonus])

    variance += guessing * (0.1 * upside**2 + 0.05 * downside**2) / visits
    influence = lax.map(
        lambda each: _influence(mdp, store, variance / visits, *each),
        (jax.random.split(key), policies, masses, action_values),
    )
    hope = 4 * policies[1] * (masses[1] + 2 / mdp.states) * upside
    fear = (policies * masses).mean(axis=0) * downside
    wanted = shares(mdp, jnp.sqrt(variance * influence.sum(axis=0) + guessing * (hope + fear)))
    if mdp.constraints:
        # A level errs in proportion to the noise of the pairs in use, even if none is in doubt.
        wanted = (wanted + shares(mdp, found.occupancy)) / 2
    # The floor makes every count grow for ever, so a pair misjudged early is put right.
    least = 0.8 / jnp.sqrt(visits.sum() * mdp.pairs) + 0.01 / mdp.pairs
    return jnp.maximum(wanted, least) * even


def _typical(mdp: MDP, variance: Array) -> Array:
    """[N]: a guess at each pair's variance, from those of its state and of the whole MDP."""
    even = evenly(mdp)
    nearby = (state_sum(mdp, variance) / jnp.diff(mdp.first_pair))[mdp.state]
    return 0.6 * nearby + 0.4 * (variance @ even) / even.sum()


def _influence(
    mdp: MDP, store: Store, noise: Array, key: Array, policy: Array, mass: Array, worth: Array
) -> Array:
    """[N]: ``sum_d doubt_d c_dk^2`` around one policy.

    All are [N]: `noise` is the variance of e, `mass` that of the pair's state, and `worth` Q.
    """
    gamma = planning_discount(mdp)
    forward, backward = jax.random.rademacher(key, (2, _PROBES, mdp.pairs), noise.dtype)

    def gaps(action_values: Array) -> Array:
        return state_sum(mdp, policy * action_values)[mdp.state] - action_values

    def error_in_gaps(signs: Array) -> Array:
        errors = policy * signs * jnp.sqrt(noise)
        values = policy_values(mdp, store, policy, errors, COARSE)
        return gaps(errors + gamma * store.expected(values))

    variance = noise + (jax.vmap(error_in_gaps)(forward) ** 2).mean(axis=0)
    # The tail is heavier than a normal law's, because the variance is itself estimated.
    density = (1 + gaps(worth) ** 2 / (10 * variance)) ** -8 * lax.rsqrt(variance)
    doubt = jnp.where((policy == 0) & (variance > 0), (mass + 0.01 / mdp.states) * density, 0)

    def change_in_mass(signs: Array) -> Array:
        switched = signs * jnp.sqrt(doubt)
        left = state_sum(mdp, switched)
        arrivals = gamma * store.arrivals(switched - policy * left[mdp.state], mdp.states)
        return flow(mdp, store, policy, arrivals, COARSE) - left

    return doubt + policy * (jax.vmap(change_in_mass)(backward) ** 2).mean(axis=0)[mdp.state]
