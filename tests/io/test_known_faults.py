"""Inputs that have tripped other MDP tools, each with its right result."""

import tracemalloc

import gymnasium
import jax
import numpy as np
import pytest
from scipy import sparse

import smdjax
from tests.io.dense import HEADER, assert_same_mdp, optimal_values, random_arrays, values

pytestmark = pytest.mark.both_versions


def chain(P, r, discount=0.9, **options):
    return smdjax.from_arrays(P, r, discount=discount, **options)


def test_an_unavailable_action_is_not_a_free_loop():
    mdp = chain([[[1.0], [1.0]]], [[-1, -np.inf]], layout="sas")
    assert values(mdp) == pytest.approx([-10])
    np.testing.assert_array_equal(smdjax.optimum(mdp).policy, [[1, 0]])


def test_every_way_to_remove_an_action_gives_one_mdp(saved):
    P, R = random_arrays(0)
    mask = np.array([[1, 0, 1], [1, 1, 1], [0, 0, 1], [1, 1, 0]], bool)
    r = (P * R).sum(axis=2)
    barred = np.where(mask, r, -np.inf)
    masked = chain(P, r, available=mask)
    assert values(masked) == pytest.approx(optimal_values(P, barred))
    assert_same_mdp(masked, chain(P, barred))
    assert_same_mdp(masked, chain(P, np.broadcast_to(barred[..., None], P.shape)))
    assert_same_mdp(masked, chain(P * mask[..., None], r))
    assert_same_mdp(masked, chain(np.where(mask[..., None], P, np.nan), r, available=mask))
    state, action = np.nonzero(mask)
    assert_same_mdp(masked, chain(P[mask], r[mask], state_indices=state, action_indices=action))
    for listed in (P, P * mask[..., None]):
        rows = [f"{i},{a},{j},{P[i, a, j]},{barred[i, a]}\n" for i, a, j in np.argwhere(listed)]
        assert_same_mdp(masked, smdjax.read_mdp(saved(f"{HEADER}\n{''.join(rows)}"), discount=0.9))


def test_a_state_with_no_probability_must_be_declared_terminal():
    with pytest.raises(ValueError, match=r"state 1 .*terminal=\[1\]"):
        chain([[0, 1], [0, 0]], [1, 0])
    for terminal in ([1], [False, True], {1}, 1):
        assert values(chain([[0, 1], [0, 0]], [1, 0], terminal=terminal)) == pytest.approx([1, 0])


def test_a_listed_state_with_no_rows_is_terminal(saved):
    mdp = smdjax.read_mdp(saved(f"{HEADER}\n0,0,1,1,1\n"), discount=0.9)
    assert mdp.terminal.tolist() == [False, True]
    assert values(mdp) == pytest.approx([1, 0])


@pytest.mark.x64
@pytest.mark.parametrize("row", [np.array([0.1, 0.9], np.float32), np.full(3, 0.333333)])
def test_rounded_rows_are_accepted(row):
    assert values(chain([row] * len(row), np.ones(len(row)))) == pytest.approx(10, abs=1e-9)


def test_a_row_that_is_not_a_distribution_is_named():
    P = np.full((2, 3, 2), 0.5)
    P[1, 2] = 0.775, 0.3
    with pytest.raises(ValueError, match=r"state 1, action 2 sum to 1\.075"):
        chain(P, np.zeros((2, 3)))


@pytest.mark.x64
@pytest.mark.parametrize(
    ("P", "r", "discount", "expected"),
    [
        ([[0.9, 0.1], [0.1, 0.9]], [1, 0], 0.99, [52.403846, 47.596154]),
        ([[0.5, 0.5], [0.5, 0.5]], [1, 0], 0.9, [5.5, 4.5]),
        ([[0.9, 0.1], [0.1, 0.9]], [1, 1], 0.9, [10, 10]),
    ],
)
def test_values_of_two_state_chains(P, r, discount, expected):
    assert values(chain(P, r, discount)) == pytest.approx(expected, abs=1e-6)


def test_constant_rewards_do_not_divide_by_zero():
    mdp = chain(np.full((2, 2, 2), 0.5), np.ones((2, 2)), layout="sas")
    solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 1000)
    assert solution.status == smdjax.Status.OK
    assert smdjax.evaluate(mdp, solution.policy).value == pytest.approx(10)


@pytest.mark.x64
def test_a_sparse_identity_stays_sparse():
    states = 100_000
    tracemalloc.start()
    try:
        mdp = chain([sparse.identity(states, format="csr")], np.ones(states), layout="ass")
        found, peak = values(mdp), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, 10)
    assert peak < 1000 * states
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)) < 100 * states


@pytest.mark.parametrize("as_P", [np.array, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("as_R", [np.array, sparse.csc_matrix, sparse.lil_array])
def test_rewards_by_successor_in_any_mix(as_P, as_R):
    P, R = as_P(np.array([[0.5, 0.5], [0, 1]])), as_R(np.array([[4, -2], [0, 0]]))
    assert values(chain(P, R)) == pytest.approx([1.818182, 0], abs=1e-6)
    assert values(chain([P], [R], layout="ass")) == pytest.approx([1.818182, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("state", "action", "message"),
    [
        ([0, -1, 1], [0, 0, 0], r"state_indices\[1\] is -1"),
        ([0, 1, 1], [0, -1, 0], r"action_indices\[1\] is -1"),
        ([0, 1, 2], [0, 0, 0], r"state_indices\[2\] is 2, past the last state"),
        ([0, 1, 10**12], [0, 0, 0], "1000000000000, past the last state"),
        ([0, 1, 1], [0, 0, 10**12], "1,000,000,000,001 actions"),
        ([1, 0, 1], [3, 0, 3], "state 1, action 3 is given twice, in rows 0 and 2"),
        ([0, 0.5, 1], [0, 0, 0], r"state_indices\[1\] is 0.5"),
    ],
)
def test_bad_ids_in_the_pair_form_are_named(state, action, message):
    with pytest.raises(ValueError, match=message):
        chain(np.full((3, 2), 0.5), np.zeros(3), state_indices=state, action_indices=action)


def test_the_pair_form_takes_any_order_and_changes_nothing():
    P, R = random_arrays(1)
    order = np.random.default_rng(0).permutation(12)
    state, action = np.divmod(order, 3)
    rows, r = sparse.csr_array(P.reshape(12, 4)[order]), R[state, action, 0]
    for k in range(12):  # SciPy sorts a row's indices in place, given the chance.
        part = slice(*rows.indptr[k : k + 2])
        rows.indices[part], rows.data[part] = rows.indices[part][::-1], rows.data[part][::-1]
    rows.has_sorted_indices = False
    given = [rows.data, rows.indices, rows.indptr, r, state, action]
    before = [array.copy() for array in given]
    assert_same_mdp(chain(rows, r, state_indices=state, action_indices=action), chain(P, R[..., 0]))
    for array, copy in zip(given, before, strict=True):
        np.testing.assert_array_equal(array, copy)


def test_repeated_transitions_add_and_weight_their_rewards(saved):
    mdp = smdjax.read_mdp(saved(f"{HEADER}\n0,0,0,0.25,4\n0,0,0,0.75,8\n"), discount=0.9)
    assert values(mdp) == pytest.approx([70])


def test_the_terminated_flag_belongs_to_the_transition():
    mdp = smdjax.from_gymnasium({0: {0: [(1.0, 0, 1, True)]}}, discount=0.9)
    assert smdjax.optimum(mdp).value == pytest.approx(1)
    assert mdp.labels.sink
    assert smdjax.policy_table(mdp, np.ones((2, 1)))["state"].tolist() == ["0"]


def test_the_sink_earns_zero_in_the_users_units():
    # Ending costs 5 once, and staying 10 in all. A sink at the lowest reward would cost 50.
    table = {0: {0: [(1.0, 0, -1, False)], 1: [(1.0, 0, -5, True)]}}
    mdp = smdjax.from_gymnasium(table, discount=0.9)
    assert values(mdp) == pytest.approx([-5, 0])
    solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 30_000)
    assert solution.policy[0, 1] > 0.95


def test_wrapped_environments_are_unwrapped_and_others_refused():
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("FrozenLake-v1"))
    assert_same_mdp(
        smdjax.from_gymnasium(env, discount=0.9),
        smdjax.from_gymnasium("FrozenLake-v1", discount=0.9),
    )
    with pytest.raises(ValueError, match="Blackjack-v1 has no table of transitions"):
        smdjax.from_gymnasium("Blackjack-v1", discount=0.9)


@pytest.mark.parametrize(("P", "gains"), [([[0, 1], [1, 0]], [0.5, 0.5]), (np.eye(2), [1, 0])])
def test_chains_that_do_not_mix_have_gains_and_a_warning(P, gains):
    mdp = chain(P, [1, 0], discount=1)
    assert values(mdp) == pytest.approx(gains)
    with pytest.warns(UserWarning, match="does not mix"):
        smdjax.mixing_time(mdp)


@pytest.mark.x64
def test_only_the_stated_layout_decides_for_a_cube():
    # A Latin square of weights is a law along every axis, so no check of sums could tell.
    i, j, k = np.indices((5, 5, 5))
    cube = np.array([0.5, 0.3, 0.15, 0.05, 0])[(i + 2 * j + 3 * k) % 5]
    r = np.random.default_rng(0).random((5, 5))
    found = set()
    for layout, axes in {"sas": (0, 1, 2), "ass": (1, 0, 2), "as's": (2, 0, 1)}.items():
        expected = optimal_values(cube.transpose(axes), r)
        assert values(chain(cube, r, layout=layout)) == pytest.approx(expected)
        found.add(expected.sum())
    assert len(found) == 3
    with pytest.raises(ValueError, match="does not show its layout"):
        chain(cube, r)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("FrozenLake-v1", 0.542026), ("CliffWalking-v1", -12.247898), ("Taxi-v4", 6.327464)],
)
def test_known_optima_of_gymnasium(name, optimum):
    mdp = smdjax.from_gymnasium(name, discount=0.99)
    assert smdjax.optimum(mdp).value == pytest.approx(optimum, abs=1e-6)


def test_the_forest_of_pymdptoolbox():
    wait, cut = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3
    forest = chain([wait, cut], [[0, 0], [0, 1], [4, 2]], layout="ass")
    assert values(forest) == pytest.approx([26.244, 29.484, 33.484])
    assert smdjax.optimum(forest.with_discount(1)).value == pytest.approx(3.24)
