import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import smdjax
from smdjax.problems.policies import to_policy

KEY = jax.random.key(0)
DECLARED = {"states": 3, "actions": 2, "reward_range": (0, 1), "discount": 0.9}


def walk(key, state, action):
    return (state + action) % 3, action * 1.0


def test_rounding_is_uniform_over_the_available_actions_where_there_is_no_mass():
    available = [[True, True, True], [True, False, True]]
    mdp = smdjax.from_simulator(walk, **DECLARED | {"states": 2, "actions": 3}, available=available)
    policy = to_policy(mdp, jnp.array([0.1, 0.6, 0.3, 0, 0]))
    np.testing.assert_allclose(policy, [[0.1, 0.6, 0.3], [0.5, 0, 0.5]])
    np.testing.assert_array_equal(smdjax.deterministic(policy), [[0, 1, 0], [1, 0, 0]])


def test_a_simulator_s_terminal_state_stays_put_and_earns_nothing():
    def step(key, state, action):
        return (state + 1) % 3, -1.0

    mdp = smdjax.from_simulator(step, **DECLARED | {"reward_range": (-1, -1)}, terminal=[2])
    drawn = mdp.sample(KEY)
    assert drawn.successor.tolist() == [1, 1, 2, 2, 2]
    assert drawn.reward.tolist() == [-1, -1, -1, -1, 0]


@pytest.mark.parametrize("make", [smdjax.smd, smdjax.smd_sync])
def test_a_simulator_that_breaks_its_declaration_fails_only_its_own_run(make):
    def run(jump, reward):
        mdp = smdjax.from_simulator(lambda key, s, a: (s * 0 + jump, a * reward), **DECLARED)
        return smdjax.solve(KEY, mdp, make(), samples=600).status

    statuses = jax.vmap(run)(jnp.array([2, 3, 2]), jnp.array([1.0, 1, 5]))
    assert statuses.tolist() == [0, smdjax.Status.NON_FINITE, smdjax.Status.NON_FINITE]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": 1.5}, "discount"),
        ({"discount": float("nan")}, "discount"),
        ({"states": 0}, "states must be"),
        ({"states": 10**12}, "pairs"),
        ({"reward_range": (1, 0)}, "reward_range"),
        ({"reward_range": (0, np.inf)}, "reward_range"),
        ({"start": [0.5, 0.6, 0]}, "sum to 1.1"),
        ({"start": [1.5, -0.5, 0]}, "state 1"),
        ({"start": 3}, "start state 3"),
        ({"terminal": [7]}, "terminal state 7"),
        ({"available": [[1, 1], [0, 0], [1, 0]]}, "state 1 has no available action"),
        ({"step": lambda key, s, a: (s / 2, 0.0)}, "one integer"),
        ({"step": lambda key, s, a: s}, "must return"),
        ({"step": lambda key, s, a: (1 if s else 0, 0.0)}, "from_python_simulator"),
    ],
)
def test_bad_simulators_name_their_cause(change, message):
    with pytest.raises(ValueError, match=message):
        smdjax.from_simulator(**{"step": walk} | DECLARED | change)


@pytest.mark.x64
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_a_regression_s_products_are_the_stacked_matrix_s(store):
    rng = np.random.default_rng(0)
    M, x, y = rng.normal(size=(5, 3)) * (rng.random((5, 3)) < 0.6), rng.random(3), rng.random(10)
    game, stacked = smdjax.linf_regression(store(M), np.zeros(5)), np.vstack([M, -M])
    assert game.entries <= M.size
    for absolute, dense in ((False, stacked), (True, np.abs(stacked))):
        np.testing.assert_allclose(game.times(x, absolute=absolute), dense @ x)
        np.testing.assert_allclose(game.transposed_times(y, absolute=absolute), y @ dense)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), 0, 0), "matrix"),
        ((np.ones((2, 3)), np.ones(2), 0), r"b must have the shape \(3,\)"),
        (([[1, np.nan]], 0, 0), r"M\[0, 1\] is nan"),
        ((np.eye(2), 0, [0, np.inf]), r"c\[1\] is inf"),
        ((np.eye(2), 0, 0, -1), "radius"),
    ],
)
def test_bad_games_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        smdjax.box_simplex_game(*arguments)


def test_only_problems_of_one_shape_stack():
    with pytest.raises(ValueError, match="problem 1"):
        smdjax.stack([smdjax.instances.forest(states=n) for n in (3, 4)])


def test_a_pair_out_of_range_is_refused_or_is_nan_when_traced():
    mdp, key = smdjax.instances.forest(discount=0.9), jax.random.key(0)
    for pairs in (6, -1, np.array([0, 6]), np.array([0.5]), np.array([2**32])):
        for call in (mdp.sample, mdp.draw, lambda _, pairs: mdp.state_of(pairs)):
            with pytest.raises(ValueError, match="is not an integer from 0 to 5"):
                call(key, pairs)
    with pytest.raises(ValueError, match="state 3 is not"):
        mdp.state_at(3)
    drawn = jax.jit(mdp.sample)(key, np.array([4, 6, -1]))
    np.testing.assert_array_equal(drawn.reward, [4, np.nan, np.nan])
