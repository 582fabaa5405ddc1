"""An environment's options mean what they say, and a random one is seeded."""

import gymnasium
import numpy as np
import pytest

import smdjax
from smdjax.running.sources import load_source
from tests.io.dense import assert_same_mdp

pytestmark = pytest.mark.both_versions


def lake(**options):
    return smdjax.from_gymnasium("FrozenLake-v1", discount=0.9, **options)


@pytest.mark.parametrize("no", ["no", "False", "off", 0, "0", np.False_])
def test_a_switch_can_be_spelt(no):
    assert np.all(lake(is_slippery=no).table.probability == 1)


def test_other_values_are_converted_or_refused():
    assert_same_mdp(lake(success_rate="1/2"), lake(success_rate=0.5))
    for options in ({"is_slippery": "maybe"}, {"is_slippery": None}, {"success_rate": "high"}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            lake(**options)


def test_a_random_map_follows_its_seed():
    assert_same_mdp(lake(map_name=None), lake(map_name="none", seed=0))
    first, second = (lake(map_name=None, seed=seed).table.successor for seed in (0, 1))
    assert not np.array_equal(first, second)


class Lottery(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(1)

    def __init__(self, own_generator=False):
        source = np.random.default_rng() if own_generator else np.random
        self.P = [[[(1.0, 0, source.random(), False)]]]


def test_another_random_environment_is_seeded_or_refused(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Lottery-v0", Lottery)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    assert_same_mdp(*(smdjax.from_gymnasium(spec.id, discount=0.9) for _ in range(2)))
    with pytest.warns(smdjax.InputWarning, match="cannot be seeded"):
        smdjax.from_gymnasium(spec.id, discount=0.9, own_generator="yes")
    with pytest.raises(ValueError, match="cannot be seeded"):
        load_source("gym:Lottery-v0:own_generator=yes", discount=0.9)


class Prizes(Lottery):
    def __init__(self, prize=1.0, horizon=10):
        self.P = [[[(1.0, 0, np.sum(prize), False)]]]


def test_an_environments_own_options_are_passed_or_warned_of(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Prizes-v0", Prizes)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    with pytest.warns(smdjax.InputWarning, match="horizon= is a setting of the MDP"):
        mdp = smdjax.from_gymnasium(spec.id, discount=0.9, horizon=3, prize=(2, 5))
    assert mdp.table.reward.tolist() == [7]


@pytest.mark.parametrize("name", ["Taxi-v4", "CliffWalking-v1"])
def test_average_reward_is_warned_of_where_putting_off_the_end_only_costs(name):
    with pytest.warns(smdjax.InputWarning, match="putting off the end.*total=True"):
        smdjax.from_gymnasium(name, discount=1)
