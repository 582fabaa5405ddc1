import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from tests.examples import random_mdp

pytestmark = pytest.mark.usefixtures("optimised")
KEYS = jax.random.split(jax.random.key(0), 200)
_, P, R = random_mdp(0)
COSTS = np.random.default_rng(0).random((5, 3))
POLICY = np.random.default_rng(1).dirichlet(np.ones(3), 5)
CHAIN = np.einsum("sa,sat->st", POLICY, P)
EARNED = np.column_stack([(POLICY * (P * R).sum(axis=2)).sum(axis=1), (POLICY * COSTS).sum(axis=1)])


def runs(mdp, policy, samples, keys=KEYS):
    return jax.vmap(lambda key: smdjax.simulate(key, mdp, policy, samples=samples))(keys)


def covered(low, high, truth):
    return np.mean((low <= truth) & (truth <= high))


def truth_of(discount=1, horizon=None, total=False):
    """[2]: the value and the level from state 0, by plain linear algebra."""
    if total:
        return np.linalg.solve(np.eye(4) - CHAIN[:4, :4], EARNED[:4])[0]
    if horizon:
        return sum(np.linalg.matrix_power(discount * CHAIN, t)[0] @ EARNED for t in range(horizon))
    if discount == 1:
        return np.linalg.matrix_power(CHAIN, 1000)[0] @ EARNED
    return np.linalg.solve(np.eye(5) - discount * CHAIN, EARNED)[0]


@pytest.mark.filterwarnings("ignore::smdjax.InputWarning")
@pytest.mark.parametrize(
    "objective",
    [{"discount": 0.97}, {"discount": 1}, {"total": True}, {"horizon": 7, "discount": 0.9}],
    ids=str,
)
def test_intervals_cover_as_often_as_they_say(objective):
    terminal = [4] if "total" in objective else None
    mdp = smdjax.from_arrays(
        P, R, layout="sas", start=0, terminal=terminal, minimize=True, **objective
    )
    found, truth = (
        runs(smdjax.constrain(mdp, COSTS, at_most=1), POLICY, 20_000),
        truth_of(**objective),
    )
    assert (found.status == Status.OK).all() and 19_000 < found.samples <= 20_000
    assert 0.9 <= covered(found.low, found.high, truth[0]) < 0.995
    assert 0.9 <= covered(found.level_low, found.level_high, truth[1]) < 0.995


def test_a_slow_queue_is_covered_or_called_too_short():
    up = np.eye(60)[np.minimum(np.arange(60) + 1, 59)]
    down = np.eye(60)[np.maximum(np.arange(60) - 1, 0)]
    chain = (0.47 * up + 0.53 * down)[:, None]
    queue = smdjax.from_arrays(chain, np.arange(60.0), layout="sas", discount=1, start=0)
    weights = (0.47 / 0.53) ** np.arange(60)
    truth = weights @ np.arange(60) / weights.sum()
    short, long = (runs(queue, np.ones((60, 1)), n, KEYS[:60]) for n in (30_000, 600_000))
    assert short.too_short.all() and (short.status == Status.UNCERTIFIED).all()
    assert long.too_short.mean() < 0.1 and covered(long.low, long.high, truth) >= 0.9


def test_a_run_shorter_than_the_horizon_or_an_episode_says_so():
    loop = np.array([[[1, 0]], [[0, 1]]])
    for objective in ({"discount": 0.9999}, {"total": True, "terminal": [1]}):
        mdp = smdjax.from_arrays(loop, [1, 0], layout="sas", start=0, **objective)
        found = smdjax.simulate(KEYS[0], mdp, np.ones((2, 1)), samples=10**4)
        assert found.too_short and (found.low, found.high) == (-np.inf, np.inf)


def test_an_absorbing_state_ends_an_episode_without_being_declared():
    chain = np.array([[[0.5, 0.5]], [[0, 1]]])
    mdp = smdjax.from_arrays(chain, [1, 0], layout="sas", start=0, total=True)
    found = runs(mdp, np.ones((2, 1)), 10**4)
    assert not found.too_short.any() and covered(found.low, found.high, 2) >= 0.87


def test_a_cycle_with_no_randomness_and_a_large_offset_is_covered():
    cycle = np.eye(7)[(np.arange(7) + 1) % 7][:, None]
    mdp = smdjax.from_arrays(cycle, 1e4 + np.arange(7.0), layout="sas", discount=1, start=0)
    found = smdjax.simulate(KEYS[0], mdp, np.ones((7, 1)), samples=10**4)
    assert found.low <= 1e4 + 3 <= found.high < found.low + 0.5


def test_a_python_simulator_s_calls_are_the_samples():
    calls = []

    def step(rng, state, action):
        calls.append(state)
        return state, rng.random()

    mdp = smdjax.from_python_simulator(step, states=1, actions=1, reward_range=(0, 1), discount=0.5)
    found = smdjax.simulate(KEYS[0], mdp, [[1]], samples=1100)
    assert len(calls) == found.samples == 1024 and found.low < 1 < found.high
