"""A deleted problem frees what its function closes over, and a living one keeps its programs."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import smdjax
from smdjax._core.workarounds.caches import weak_jit

pytestmark = pytest.mark.both_versions

KEY, UNIFORM = jax.random.key(0), np.full((2, 2), 0.5)
SIZES = {"states": 2, "actions": 2, "discount": 0.5}


def model(rewards):
    mdp = smdjax.from_model(lambda s, a, e: (e, rewards[s, a]), events=2, start=0, **SIZES)
    assert smdjax.optimum(mdp).value == pytest.approx(3)
    assert smdjax.duality_gap(mdp, smdjax.evaluate(mdp, UNIFORM)) > 0


def keyed_model(rewards):
    def step(state, action, key):
        return jax.random.randint(key, (), 0, 2), rewards[state, action]

    assert smdjax.from_model(step, start=0, actions=2, discount=0.5).states == 2


def simulator(rewards):
    step = functools.partial(lambda key, s, a, table: (a, table[s, a]), table=rewards)
    mdp = smdjax.from_simulator(step, reward_range=(0, 3), **SIZES)
    assert smdjax.solve(KEY, mdp, smdjax.smd_sync(), 40).samples == 40


def python_simulator(rewards):
    mdp = smdjax.from_python_simulator(
        lambda rng, s, a: (a, np.asarray(rewards)[s, a]), reward_range=(0, 3), **SIZES
    )
    assert mdp.sample(KEY).reward.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("use", [model, keyed_model, simulator, python_simulator])
def test_a_problem_that_was_used_and_deleted_keeps_no_array(use):
    rewards = jnp.arange(4.0).reshape(2, 2)
    use(rewards)
    watched = weakref.ref(rewards)
    del rewards
    gc.collect()
    gc.collect()  # The first collection drops the programs, which have cycles of their own.
    assert watched() is None


class Shop:
    def revenue(self, price, sold):
        return price * sold


def test_a_function_is_traced_once_however_often_it_is_wrapped():
    traces = []

    @weak_jit
    def call(function, sold):
        traces.append(None)
        return function(sold)

    shop = Shop()
    boxed = functools.partial(Shop.revenue, shop)
    for price in (1.0, 2.0):
        for function in (shop.revenue, boxed, jnp.multiply):
            assert call(Partial(function, price), 3.0) == 3 * price
    assert len(traces) == 3


@dataclasses.dataclass(frozen=True)
class Priced:
    price: float

    def __call__(self, sold):
        return self.price * sold


def test_equal_callable_objects_share_a_program():
    traced_prices = []

    @weak_jit
    def call(function, sold):
        traced_prices.append(function.func.price)
        return function(sold)

    for price in (1.0, 2.0, 1.0, 2.0):
        assert call(Partial(Priced(price)), 3.0) == 3 * price
    assert traced_prices == [1, 2]
    # One that holds an array has no hash, and is freed like any other function.
    price = jnp.array(2.0)
    assert weak_jit(lambda function: function(3.0))(Partial(Priced(price))) == 6
    watched = weakref.ref(price)
    del price
    gc.collect()
    gc.collect()
    assert watched() is None
