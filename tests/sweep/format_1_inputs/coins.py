import jax

import smdjax

SHAPE = {"states": 2, "actions": 2, "reward_range": (0, 1), "discount": 0.5}


def in_python():
    def step(rng, state, action):
        return int(rng.random() < 0.3), float(state)

    return smdjax.from_python_simulator(step, **SHAPE)


def in_jax():
    def step(key, state, action):
        return (jax.random.uniform(key) < 0.3) * 1, state * 1.0

    return smdjax.from_simulator(step, **SHAPE)
