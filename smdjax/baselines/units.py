"""The synchronous baselines work in the paper's units, where rewards lie in [0, 1]."""

from jax import Array

from smdjax.problems import MDP
from smdjax.saddle.lagrangian import lagrangian


def unit_sample(mdp: MDP, key: Array) -> tuple[Array, Array]:
    """A reward in [0, 1] and a successor, each [N], from one sample of every pair."""
    drawn = mdp.sample(key)
    return lagrangian(mdp).rescaled(drawn.reward, drawn.costs)[0], drawn.successor
