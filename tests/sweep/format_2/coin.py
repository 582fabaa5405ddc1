import jax

import smdjax


def coin():
    def step(key, state, action):
        return (jax.random.uniform(key) < 0.25 + action / 2) * 1, state * 1.0

    return smdjax.from_simulator(step, states=2, actions=2, reward_range=(0, 1), discount=0.5)
