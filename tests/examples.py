"""Small problems, with their dense arrays, and the draws that a run makes on them."""

import jax
import numpy as np

import smdjax
from smdjax.sampling.draws import uniforms
from smdjax.sampling.sumtree import FAN_OUT


def random_mdp(seed, states=5, actions=3, discount=0.8):
    """(mdp, P, R): rewards by transition that span exactly [0, 1], and many self-loops."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.ones(states), (states, actions)) + np.eye(states)[:, None]
    P /= P.sum(axis=2, keepdims=True)
    R = rng.random(P.shape)
    R = (R - R.min()) / np.ptp(R)
    start = rng.dirichlet(np.ones(states))
    return smdjax.from_arrays(P, R, layout="sas", discount=discount, start=start), P, R


def engine_keys(state, iterations, count):
    """[iterations, 2, count]: the keys that `smd` gives the two sides of its estimator."""
    seed, length = jax.random.wrap_key_data(state.seed), state.clock.length
    blocks = [
        jax.random.split(jax.random.fold_in(seed, block), (2, length, count))
        for block in range(-(-iterations // length))
    ]
    return jax.numpy.concatenate(blocks, axis=1)[:, :iterations].transpose(1, 0, 2)


def fractions(keys):
    """Each key's bits as a number in [0, 1)."""
    bits = np.asarray(jax.random.key_data(keys), float)
    return bits[..., 0] / 2**32 + bits[..., 1] / 2**64


def alias_draw(table, fraction, begin=0, size=None):
    threshold, alias = table
    slot, coin = divmod(fraction * (size or len(alias)), 1)
    slot = begin + int(slot)
    return slot if coin < threshold[slot] else alias[slot]


def on_host(table):
    return np.asarray(table.threshold), np.asarray(table.alias)


def digit_coins(keys, size):
    """[keys, digits]: one random number for each digit of an index below `size`."""
    digits = max(1, int(np.ceil(np.log(size) / np.log(FAN_OUT))))
    return np.stack(uniforms(keys, digits), axis=-1)


def draw_by_digits(weights, coins):
    """An index from dense weights: each digit by inversion, given those before it."""
    weights = np.pad(weights, (0, FAN_OUT ** len(coins) - len(weights)))
    chosen = 0
    for coin in coins:
        groups = weights.reshape(FAN_OUT, -1)
        sums = np.cumsum(groups.sum(axis=1))
        digit = np.searchsorted(sums, coin * sums[-1], side="right")
        chosen, weights = chosen * FAN_OUT + digit, groups[digit]
    return chosen


def padded(mdp):
    """The same table with room for every transition, so that tables of one shape compile once."""
    entries = mdp.pairs * min(mdp.states, 8)

    def pad(leaf):
        return np.pad(leaf, [(0, entries - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))

    table = jax.tree.map(pad, mdp.table.replace(offsets=None))
    return mdp.replace(dynamics=table.replace(offsets=mdp.table.offsets))
