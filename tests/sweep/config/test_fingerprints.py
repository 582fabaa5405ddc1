from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import smdjax
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.schema import resolve


class Myopic(smdjax.Solver):
    rate: float = 0.5

    solves = ("discounted",)

    def cost(self, mdp):
        return mdp.pairs

    def init(self, key, mdp, iterations):
        return jnp.zeros(mdp.pairs)

    def step(self, key, mdp, mean, done):
        return mean + self.rate * (mdp.sample(key).reward - mean)

    def answer(self, mdp, mean, done):
        return smdjax.Answer(policy=jax.nn.softmax(mean.reshape(mdp.states, -1)))


def name(solver, prize=1.0):
    def step(key, state, action):
        return jax.random.randint(key, (), 0, 2), (action == state) * prize

    mdp = smdjax.from_simulator(step, states=2, actions=2, reward_range=(0, 1), discount=0.5)
    catalogue = Catalogue(Path(), {"jaxsim": mdp}, {"own": solver})
    return resolve({"run": {"samples": 100}}, catalogue).cells[0][0].name


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="a digest holds for one version of JAX")
def test_a_users_simulator_and_solver_keep_the_name_that_the_release_stored():
    assert name(Myopic()) == "e4aff91ab52e9ac6"


def test_a_change_to_a_users_code_or_numbers_changes_the_name():
    class Hasty(Myopic):
        def step(self, key, mdp, mean, done):
            return self.rate * mdp.sample(key).reward

    names = name(Myopic()), name(Myopic(0.25)), name(Hasty()), name(Myopic(), prize=0.5)
    assert len(set(names)) == 4
    assert name(Myopic()) == names[0]
