"""Total reward, horizons and costs, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import smdjax
from smdjax._core import progress


def jumps(successors, rewards, **objective):
    """A deterministic MDP, from each pair's successor."""
    P = np.eye(len(successors))[successors]
    return smdjax.from_arrays(P, np.array(rewards, float), layout="sas", start=0, **objective)


@pytest.mark.parametrize(
    ("successors", "rewards", "values"),
    [
        ([[0, 1], [1, 1]], [[-1, -9], [0, 0]], [-9, 0]),
        ([[0, 1], [1, 1]], [[0, 5], [0, 0]], [5, 0]),
        ([[1, 2], [0, 2], [2, 2]], [[0, -5], [0, -3], [0, 0]], [0, 0, 0]),
        ([[1, 3], [2, 3], [1, 3], [3, 3]], [[-1, -2], [0, -5], [0, -5], [0, 0]], [-1, 0, 0, 0]),
        ([[1, 2], [0, 2], [2, 2]], [[1, -5], [-1, 0], [0, 0]], [1, 0, 0]),
        ([[1, 2], [0, 2], [2, 2]], [[1, -5], [-1, -5], [0, 0]], [0.5, -0.5, 0]),
        (
            [[1, 3], [2, 3], [0, 3], [3, 3]],
            [[0.1, 1], [0.7, 1], [-0.8 + 3e-8, 1], [0, 0]],
            [1.8, 1.7, 1, 0],
        ),
    ],
    ids=[
        "waiting costs",
        "waiting is free but earns nothing",
        "a free cycle beats paying to end",
        "it is worth paying to get to one",
        "a cycle that cancels is left at its best",
        "or never",
        "a cycle that cancels but for float32",
    ],
)
def test_totals_where_some_policies_never_end(successors, rewards, values, linear_solver):
    mdp = jumps(successors, rewards, total=True)
    best = smdjax.optimum(mdp)
    assert_allclose(best.values, values, atol=1e-7)
    assert_allclose(smdjax.evaluate(mdp, best).values, values, atol=1e-7)
    assert best.unbounded_state == -1 and best.error_bound < 1e-5


@pytest.mark.parametrize(
    ("waiting", "minimize", "value"),
    [(1, False, np.inf), (-1, False, -np.inf), (1, True, np.inf), (-1, True, -np.inf)],
)
def test_an_unbounded_total_is_reported_with_a_state(waiting, minimize, value):
    rewards, names = [[3, 3], [waiting] * 2, [0, 0]], ["door", "mill", "end"]
    mdp = jumps([[1, 1], [1, 1], [2, 2]], rewards, total=True, minimize=minimize, state_names=names)
    with pytest.warns(smdjax.InputWarning, match=f"unbounded from the start: state mill.* {value}"):
        best = smdjax.optimum(mdp)
    assert_array_equal([best.value, *best.values], [value, value, value, 0])
    assert best.unbounded_state == 1


def test_a_small_endless_reward_beats_a_huge_one_that_ends():
    with pytest.warns(smdjax.InputWarning, match="unbounded"):
        best = smdjax.optimum(jumps([[1, 0], [1, 1]], [[1e15, 1e-7], [0, 0]], total=True))
    assert best.value == np.inf


def test_a_policy_that_never_ends_loses_everything():
    mdp = jumps([[0, 1], [1, 1]], [[1, 9], [0, 0]], total=True, minimize=True)
    wait, go = np.eye(2)[[[0, 0], [1, 0]]]
    found = smdjax.evaluate(mdp, [wait, go, (3 * wait + go) / 4])
    assert_allclose(found.value, [np.inf, 9, 12])
    assert_allclose(found.occupancy[2], [[3, 1], [0, 0]])
    assert_allclose(smdjax.relative_loss(mdp, [wait, go, (3 * wait + go) / 4]), [1, 0, 3])


def test_a_fair_bet_stays_fair_in_float32():
    mdp = smdjax.from_arrays([[[0.1, 0.9]]] * 2, [[[9, -1]]] * 2, layout="sas", total=True)
    assert smdjax.optimum(mdp).value == 0


def test_an_end_that_takes_millions_of_steps():
    states = 3000
    i = np.arange(states)
    walk = sparse.csr_array(
        (np.full(2 * states, 0.5), (np.tile(i, 2), np.append(i - 1, i + 1).clip(0, states - 1)))
    )
    settings = {"layout": "ass", "total": True, "minimize": True, "terminal": [0]}
    cost = np.ones((states, 2)) * (i > 0)[:, None]
    best = smdjax.optimum(smdjax.from_arrays([sparse.eye_array(states), walk], cost, **settings))
    assert_allclose(best.values, i * (2 * states - 1 - i), rtol=1e-10)
    assert best.error_bound < 1e-7 * best.value


def test_the_way_through_a_cube_is_found_without_factorising(monkeypatch):
    monkeypatch.setattr("smdjax.chains.linear._LU_WORK", np.inf)
    shape = (12, 12, 12)
    cells = np.indices(shape).reshape(3, -1)
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])[..., None]
    each = [np.ravel_multi_index((cells + step).clip(0, 11), shape) for step in steps]
    each = [sparse.eye_array(cells.shape[1], format="csr")[to] for to in each]
    P = [0.625 * own + sum(each) / 16 for own in each]
    cost = np.ones((cells.shape[1], 6)) * cells.any(axis=0)[:, None]
    mdp = smdjax.from_arrays(P, cost, layout="ass", total=True, minimize=True, terminal=[0])
    values = smdjax.optimum(mdp).values
    assert_allclose(1 + np.min([own @ values for own in P], axis=0)[1:], values[1:], rtol=1e-9)


def test_a_total_is_constrained_or_clearly_refused():
    # Each wait earns 1 and takes a turn, and is the last with the chance 1/4.
    P = [[[0.75, 0.25], [0, 1]], [[0, 1], [0, 1]]]
    waits = np.array([[1.0, 0], [0, 0]])
    mdp = smdjax.from_arrays(P, waits, layout="sas", total=True, start=0)
    best = smdjax.optimum(smdjax.constrain(mdp, 2 * waits, at_most=3))
    assert_allclose([best.value, *best.levels, *best.multipliers], [1.5, 3, 0.5], rtol=1e-8)
    endless = smdjax.constrain(jumps([[0, 1], [1, 1]], waits, total=True), waits, at_most=3)
    with pytest.raises(ValueError, match="give a discount or a horizon"):
        smdjax.optimum(endless)


def test_a_horizon_has_a_policy_for_each_stage():
    # Cash earns 1 a stage. Investing takes a stage and then earns 2.5 a stage.
    mdp = jumps([[0, 1], [1, 1]], [[1, 0], [2.5, 2.5]], horizon=4)
    best = smdjax.optimum(mdp)
    assert_array_equal(best.policy[:, 0].argmax(axis=1), [1, 1, 1, 0])
    assert_allclose(best.values, [7.5, 10])
    assert_allclose(best.occupancy, [[0, 0.25], [0.75, 0]])
    cash = np.eye(2)[[0, 0]]
    assert smdjax.evaluate(mdp, cash).value == 4
    traced = jax.jit(lambda policy: smdjax.evaluate(mdp, policy).value)
    assert traced(cash) == 4
    assert_allclose(traced(np.stack([best.policy, [cash] * 4])), [7.5, 4])
    assert smdjax.relative_loss(mdp, best) == 0
    with pytest.raises(ValueError, match=r"\(stages, states, actions\) = \(4, 2, 2\)"):
        smdjax.evaluate(mdp, best.policy[:3])
    with pytest.raises(ValueError, match="not 4 stages"):
        smdjax.duality_gap(mdp, best)


@pytest.mark.parametrize("objective", [{"discount": 0.9}, {"discount": 1}, {"horizon": 3}])
def test_costs_are_negated_rewards(objective):
    random = np.random.default_rng(0)
    P, (r, cost) = random.dirichlet(np.ones(4), (4, 2)), random.random((2, 4, 2))
    mdps = [
        smdjax.from_arrays(P, sign * r, layout="sas", minimize=sign < 0, **objective)
        for sign in (1, -1)
    ]
    threshold = 0.45 * float(mdps[0].objective.scale)
    mdps = [smdjax.constrain(mdp, cost, at_most=threshold) for mdp in mdps]
    most, least = map(smdjax.optimum, mdps)
    for name, sign in {
        "value": -1,
        "values": -1,
        "bias": -1,
        "levels": 1,
        "multipliers": 1,
    }.items():
        assert_array_equal(getattr(least, name), sign * getattr(most, name))
    first = np.eye(2)[[0] * 4]
    assert smdjax.relative_loss(mdps[0], first) == smdjax.relative_loss(mdps[1], first)


def test_only_a_long_solve_shows_progress(capsys, monkeypatch):
    mdp = smdjax.instances.forest(discount=0.9)
    smdjax.optimum(mdp)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    smdjax.optimum(mdp, progress=False)
    monkeypatch.setenv("SMDJAX_PROGRESS", "0")
    smdjax.optimum(mdp)
    assert capsys.readouterr() == ("", "")
    smdjax.optimum(mdp, progress=True)
    out, err = capsys.readouterr()
    assert not out and "exact step 1 of policy iteration" in err
