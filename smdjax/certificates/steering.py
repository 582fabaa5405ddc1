"""Where a candidate's next samples go, and how many. No bound's validity depends on this.

The constants were chosen by experiment with benchmarks/certificates.py.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.types import Number
from smdjax.certificates.advantages import Tightened
from smdjax.certificates.bounds import Bounds
from smdjax.empirical.rounds import evenly, shares
from smdjax.empirical.store import Store
from smdjax.planning.bounds import Optimism
from smdjax.planning.iteration import ROUGH
from smdjax.planning.pairs import first_best, state_max, state_sum, to_pairs
from smdjax.problems import MDP

_ANY_STATE = 0.03  # the mass that is spread over all states, whether or not they seem reachable
_EVEN_SHARE = 0.03  # the share of the samples that every pair has a part in
_REACH, _CLOSENESS_POWER = 1.5, 1.5  # how fast a pair's share falls with its gap, in widths
_BEHIND = 0.03  # the share of the samples for the bound that seems the slower
_BENEFIT = 1.5  # the advantages' bound is given this benefit of the doubt: it speeds up
_APPROACH, _SHORTEST = 0.5, 0.25  # a round goes this share of the way left, or of its usual length


def for_direct(mdp: MDP, store: Store, policy: Array, found: Optimism, weights: Array) -> Array:
    """[N]: each pair's part in the direct bounds, of which the policy's have these `weights`."""

    def at_stage(means: Array, widths: Array, own: Array, policy: Array, masses: Array) -> Array:
        # A state that seems out of reach still counts, through the transitions not yet seen.
        anywhere = _ANY_STATE / mdp.states / mdp.objective.stage_count
        upper = (to_pairs(mdp, state_sum(mdp, masses.sum(axis=0))) / 2 + anywhere) * widths
        upper *= _closeness(mdp, store, means, widths) ** _CLOSENESS_POWER
        return upper + (masses[1] + anywhere * policy) * own

    own = (weights[:, None] * found.widths[1:]).max(axis=0)
    stages = [x.reshape(-1, mdp.pairs) for x in (found.means[0], found.widths[0], own, policy)]
    optimistic = jax.vmap(lambda stage: first_best(mdp, stage))(stages[0] + stages[1]).ravel()
    masses = jax.lax.map(
        lambda each: mdp.objective.occupancy(mdp, store, each, ROUGH),
        jnp.stack([optimistic, policy]),
    )
    stages.append(masses.reshape(2, -1, mdp.pairs).swapaxes(0, 1))
    return jax.vmap(at_stage)(*stages).sum(axis=0)


def wanted_shares(mdp: MDP, store: Store, parts: Array) -> Array:
    """[N]: the shares that make a sum of `parts`, each falling as 1 / sqrt(n), least."""
    wanted = shares(mdp, (parts * jnp.sqrt(store.counts)) ** (2 / 3))
    return (1 - _EVEN_SHARE) * wanted + _EVEN_SHARE * shares(mdp, evenly(mdp))


def raced(
    mdp: MDP, store: Store, wanted: Array, direct: Bounds, tight: Tightened, epsilon: Number | None
) -> tuple[Array, Array]:
    """The shares [N] for whichever bound should reach `epsilon` first, given the direct bound's.

    Also the factor by which the samples seem to need to grow.
    """
    other = wanted_shares(mdp, store, tight.parts)
    if epsilon is None:  # The values' bounds are then wanted as much as the loss's.
        return (wanted + other) / 2, jnp.array(jnp.inf)
    by_values = ((direct.optimum_upper - tight.bounds.value_lower) / epsilon) ** 2
    by_advantages = tight.loss_bound / epsilon
    share = jnp.where(by_advantages < _BENEFIT * by_values, 1 - _BEHIND, _BEHIND)
    return wanted + share * (other - wanted), jnp.minimum(by_values, by_advantages)


def shortened(length: Array, done: Array, growth: Array) -> Array:
    """A round's `length`, cut when the samples need to grow only by the factor `growth`."""
    return jnp.ceil(jnp.fmax(jnp.fmin(_APPROACH * (growth - 1) * done, length), _SHORTEST * length))


def _closeness(mdp: MDP, store: Store, means: Array, widths: Array) -> Array:
    """[N]: 1 for a state's best pair, and less for one that needs fewer samples to be ruled out."""
    gap = to_pairs(mdp, state_max(mdp, means)) - means
    reach = _REACH * widths * jnp.sqrt(store.counts / to_pairs(mdp, state_max(mdp, store.counts)))
    return jnp.where(gap > 0, reach / (gap + reach), 1) ** 2
