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


def chain_of(moves, rewards, **objective):
    moves = np.asarray(moves, float)[:, None]
    rewards = np.broadcast_to(np.reshape(rewards, (len(moves), 1, -1)), moves.shape)
    return smdjax.from_arrays(moves, rewards, layout="sas", start=0, **objective)


def ok_and_covered(mdp, truth, samples):
    """Among 200 runs that saw any variation, the share that are ok, and of those that cover."""
    found = runs(mdp, np.ones((mdp.states, 1)), samples)
    varied = found.high - found.low > 1e-3
    ok = varied & (found.status == Status.OK)
    return ok.sum() / varied.sum(), covered(found.low[ok], found.high[ok], truth)


def message_of(mdp, samples):
    found = smdjax.simulate(KEYS[0], mdp, np.ones((mdp.states, 1)), samples=samples)
    assert found.status == Status.UNCERTIFIED and found.too_short and found.high == np.inf
    return found.message


def test_the_runs_that_pass_on_a_busy_queue_are_covered_though_they_met_no_long_excursion():
    length, unit = np.arange(60), np.eye(60)
    moves = (0.8 * unit[np.minimum(length + 1, 59)] + unit[np.maximum(length - 1, 0)]) / 1.8
    ok, coverage = ok_and_covered(chain_of(moves, length, discount=1), 4, 15_000)
    assert 0.03 < ok < 0.6 and coverage >= 0.9


def test_a_rare_cost_is_covered_once_it_has_been_seen():
    mdp = chain_of([[1 - 1e-4, 1e-4]] * 2, [[-1, 2e4]] * 2, discount=1, minimize=True)
    for samples in (16_000, 50_000):
        ok, coverage = ok_and_covered(mdp, 1, samples)
        assert ok > 0.9 and coverage >= 0.95


def test_episodes_whose_lengths_have_a_heavy_tail_are_covered():
    age = np.arange(1, 400)
    moves = np.diag((age / (age + 1.0)) ** 1.5, 1)
    moves[:, -1] += 1 - moves.sum(axis=1)
    mdp = chain_of(moves, np.append(np.ones(399), 0), total=True, terminal=[399])
    ok, coverage = ok_and_covered(mdp, (age**-1.5).sum(), 20_000)
    assert ok > 0.1 and coverage >= 0.9


def test_a_slow_switch_is_noticed_under_rewards_too_noisy_to_show_it():
    moves = np.kron([[1 - 2e-4, 2e-4], [2e-4, 1 - 2e-4]], np.full((2, 2), 0.5))
    assert "different states" in message_of(chain_of(moves, [-9, 9, -8, 10], discount=1), 50_000)


def test_each_way_of_being_too_short_has_its_own_message():
    stay, coin = [[1 - 1e-3, 1e-3], [0, 1]], [[0.5, 0.5]] * 2
    assert "at least 400" in message_of(chain_of(coin, [0, 1], discount=1), 100)
    assert "this discount" in message_of(chain_of(coin, [0, 1], discount=0.999), 16_000)
    assert "too few episodes" in message_of(chain_of(coin, [0, 1], horizon=50), 500)
    # The walkers that still wait earn nothing, but others have shown that the wait can end.
    waiting = chain_of(stay, [[0, 1], [0, 0]], total=True, terminal=[1])
    assert "before one of its episodes did" in message_of(waiting, 10**4)


def test_chains_with_no_randomness_get_a_tight_answer_at_any_length():
    ring = chain_of(np.roll(np.eye(60), 1, axis=1), np.arange(60.0), discount=1)
    constant = chain_of(np.roll(np.eye(60), 1, axis=1), [0.1] * 60, discount=1)
    constant = constant.replace(reward_range=np.array([0, 1], np.float32))
    for batch in (61, 120, 121, 122):  # Equal batches of these lengths would drift round the ring.
        for mdp, truth, width in [(ring, 29.5, 0.5), (constant, 0.1, 1e-6)]:
            found = smdjax.simulate(KEYS[0], mdp, np.ones((60, 1)), samples=32 * 64 * batch)
            assert found.status == Status.OK and found.low <= truth <= found.high < truth + width


def test_the_default_generator_may_be_rbg_and_a_gradient_is_refused_by_name():
    mdp = chain_of([[0.5, 0.5]] * 2, [0, 1], discount=0.5)

    def estimate(policy):
        return smdjax.simulate(jax.random.key(0), mdp, policy, samples=16_000)

    with jax.default_prng_impl("rbg"):
        assert estimate(np.ones((2, 1))).value == pytest.approx(0.5, abs=0.05)
    with pytest.raises(TypeError, match="no gradient through simulate"):
        jax.make_jaxpr(jax.grad(lambda policy: estimate(policy).value))(np.ones((2, 1)))


def test_several_closed_classes_are_named_as_the_cause():
    P = np.array([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])[:, None]
    mdp = smdjax.from_arrays(P, [[0.0], [1.0], [5.0]], layout="sas", start=0, discount=1)
    estimate = smdjax.simulate(jax.random.key(0), mdp, np.ones((3, 1)), samples=20_000)
    assert "closed classes" in estimate.message
