"""A user's own problems and solvers, whose stored runs every release must recognise. Never edit it.

Running this file sweeps them into the folder that it is given.
"""

import collections
import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import scipy.stats

import smdjax

SHAPE = {"states": 2, "actions": 2, "reward_range": (0, 8), "discount": 0.5}
PRICES = np.exp(np.linspace(-1, 1, 400)).reshape(200, 2)
CALLS = collections.Counter()
TYPED = {}
exec("def step(rng, state, action): return int(rng.random() < 0.3), 2.5 * state", TYPED)


@jax.jit
def paid(state, action):
    return jnp.exp(jnp.asarray(PRICES)[state, action] / 2)


def in_jax(key, state, action, *, chance=0.25):
    return jax.random.bernoulli(key, chance) * 1, paid(state, action)


@dataclasses.dataclass
class Shop:
    prices: pd.DataFrame
    demand: object
    days: int = 0

    def day(self, rng, stock: int, order: int):
        """It has the kinds of syntax that Python's versions compile differently."""
        self.days += 1
        CALLS[f"{stock:>{order + 1}d}!"] += 1
        wanted = [min(self.demand.rvs(random_state=rng), k) for k in range(2)][-1]
        match stock:
            case 0 if not order:
                return 0, 0.0
        return wanted, (lambda price: price * wanted)(self.prices.price[order])


class Myopic(smdjax.Solver):
    rate: float = 0.5

    solves = ("discounted",)

    def cost(self, mdp):
        return mdp.pairs

    def init(self, key, mdp, iterations):
        return jnp.zeros(mdp.pairs)

    def step(self, key, mdp, mean, done):
        return optax.incremental_update(mdp.sample(key).reward, mean, self.rate)

    def answer(self, mdp, mean, done):
        return smdjax.Answer(policy=jax.nn.softmax(mean.reshape(mdp.states, -1)))


def table(prize=1.0):
    moves = np.array([[[1, 0], [0.75, 0.25]], [[0.5, 0.5], [0, 1]]])
    return smdjax.from_arrays(moves, prize * PRICES[:2], layout="sas", discount=0.5)


SHOP = Shop(pd.DataFrame({"name": ["tea", "ink"], "price": [1.5, 2]}), scipy.stats.poisson(0.7))
PROBLEMS = {
    "table": table,
    "jax": lambda: smdjax.from_simulator(in_jax, **SHAPE),
    "python": lambda: smdjax.from_python_simulator(SHOP.day, **SHAPE),
    "typed": lambda: smdjax.from_python_simulator(TYPED["step"], **SHAPE),
}
SOLVERS = {"mine": lambda: smdjax.smd_sync(scale_primal=0.5), "myopic": Myopic}
CONFIG = {"run": {"samples": 40, "seeds": 4, "curve": 1}}

if __name__ == "__main__":
    smdjax.run_sweep(CONFIG, sys.argv[1], problems=PROBLEMS, solvers=SOLVERS, threads=1)
