import jax
import jax.numpy as jnp
import numpy as np

import smdjax
from smdjax.empirical.collector import draw_rows


def test_late_rows_share_keys_between_pairs_and_never_within_one():
    def step(key, state, action):
        return state, jax.random.uniform(key)

    mdp = smdjax.from_simulator(step, states=2, actions=2, reward_range=(0, 1), discount=0.9)
    pairs = jnp.tile(jnp.array([0, 0, 1, 3], jnp.int32), (512, 1))
    drawn = draw_rows(jax.random.key(0), mdp, pairs, jnp.int32(0), jnp.int32(512), jnp.int32(0))
    early, late = np.split(np.reshape(drawn.earned, (512, 4)), [100])
    assert len(np.unique(early)) == early.size
    assert (late[:, [0]] == late[:, 2:]).all() and len(np.unique(late[:, :2])) == 2 * len(late)
