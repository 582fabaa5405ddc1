"""Problems whose optimum turns on a rare, costly event."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import smdjax


def plant(size=999, chance=1e-4, cost=1e4, noise=0.0, safe=0.3, discount=0.99):
    """State 0 earns `safe` a step, or enters a plant that earns 1 less a rare `cost`."""

    def step(key, state, enters):
        moving, failing, varying = jax.random.split(key, 3)
        inside = (state > 0) | (enters == 1)
        successor = 1 + (state + jax.random.randint(moving, (), 0, size)) % size
        wage = 1 + noise * jax.random.uniform(varying, minval=-1, maxval=1)
        reward = jnp.where(state > 0, wage - cost * (jax.random.uniform(failing) < chance), safe)
        return jnp.where(inside, successor, 0), reward

    available = np.arange(2) <= (np.arange(size + 1) == 0)[:, None]
    ends = min(1 - noise - cost, 1 - noise), max(1 + noise - cost, 1 + noise)
    return smdjax.from_simulator(
        step, states=size + 1, actions=2, available=available, reward_range=ends, start=0,
        discount=discount,
    )  # fmt: skip


def machines(count=4, chance=0.001, cost=2000.0, **objective):
    """Machines wear from 0 to 4, which is failed. A worn one may break down at a great cost."""
    wear = np.linspace(0.01, 0.025, count)
    repairs = np.array([r for r in itertools.product((0, 1), repeat=count) if sum(r) <= 2])
    # Each machine has nothing happen, wears, breaks down, or does both.
    events = np.array(list(itertools.product(range(4), repeat=count)))
    chances = np.where(events % 2, wear, 1 - wear) * np.where(events // 2, chance, 1 - chance)

    def day(state, repair, event):
        repair = repair == 1
        breaks = (event // 2 == 1) & (state >= 2) & (state < 4) & ~repair
        paid = 80.0 * repair.any() + jnp.sum(repair * jnp.where(state == 4, 150.0, 40.0))
        paid += 30.0 * jnp.sum(state == 4) + cost * breaks.sum()
        worn = jnp.where(breaks, 4, jnp.minimum(state + event % 2, 4))
        return jnp.where(repair, 0, worn), paid

    states = np.indices((5,) * count).reshape(count, -1).T
    return smdjax.from_model(
        day, states=states, actions=repairs, events=events, probabilities=chances.prod(axis=1),
        start=states[0], minimize=True, **(objective or {"discount": 1}),
    )  # fmt: skip
