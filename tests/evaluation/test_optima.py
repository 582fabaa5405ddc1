import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smdjax
from smdjax.evaluation import constrained
from smdjax.instances import constrained_garnet, game, garnet, inventory, riverswim
from smdjax.problems.policies import uniform_policy
from tests.evaluation import reference
from tests.evaluation.reference import build

KEY = jax.random.key(0)
both_criteria = pytest.mark.parametrize("discount", [0.9, 1])


@pytest.fixture(params=["whole", "by policies"])
def either_program(request, monkeypatch):
    if request.param == "by policies":
        monkeypatch.setattr(constrained, "_WHOLE_STATES", 0)


@pytest.mark.parametrize("discount", [0, 0.9, 0.99999, 1])
def test_no_deterministic_policy_does_better_from_any_state(discount):
    policies = reference.deterministic_policies(5, 3)
    for seed in range(12):
        P, r = reference.ragged(seed)
        mdp = build(P, r, discount)
        best = smdjax.optimum(mdp)
        expected = smdjax.evaluate(mdp, policies).values.max(axis=0)
        tolerance = 1e-9 / (1 - discount or 1)
        assert_allclose(best.values, expected, atol=tolerance)
        assert_allclose(reference.values(P, r, best.policy, discount), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "start", "expected"),
    [
        ("machine", 1, (-2.385044, -11.591169, -0.299247, -1.463651)),
        ("riverswim", 9, (58.358876, 25.002537, 56.826981, 2.500048)),
        ("ruin", 5, (5.491624, 4.295965, 0.966466, 0.670423)),
        ("cliff", 37, (-9.366962, -122.408348, 0, 0)),
        ("inventory1", 10, (245.017668, 159.796832, 23.325937, 12.036167)),
        ("population", 44, (-13107.294992, -19979.206502, -1500, -2188)),
        ("riverswim6", 0, (1530.963998, 23.729906, 668.807339, 2.885549)),
        ("replacement", 0, (-5.338297, -17.570420, -0.713985, -1.985277)),
    ],
)
@pytest.mark.x64
def test_public_models(public_mdps, name, start, expected):
    found = []
    for discount in (0.9, 1):
        mdp = smdjax.read_mdp(public_mdps / f"{name}.csv", discount=discount).with_start(str(start))
        found += [smdjax.optimum(mdp).value, smdjax.evaluate(mdp, uniform_policy(mdp)).value]
    assert_allclose(found, expected, atol=1e-6)


def test_an_unavailable_action_is_not_a_free_loop():
    best = smdjax.optimum(build([[[1], [0]]], [[-1, 0]], 0.9))
    assert_allclose(best.value, -10)
    assert_array_equal(best.policy, [[1, 0]])


@pytest.mark.parametrize("states", [50, 150, 3000])
def test_a_long_river_is_swum_upstream(states):
    # The stationary distribution is geometric, and the last state has 2/9 of it.
    assert_allclose(smdjax.optimum(riverswim(states=states, discount=1)).values, 3000 * 2 / 9, 1e-6)


def test_the_rarest_way_to_a_better_class_is_taken():
    P = [[[1, 0], [1 - 1e-14, 1e-14]], [[0, 1], [0, 1]]]
    assert_allclose(smdjax.optimum(build(P, [[1, 0], [2, 2]], 1)).values, [2, 2])


@both_criteria
@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
@pytest.mark.x64
def test_units_do_not_change_the_policy(discount, scale, shift):
    P, r, _ = reference.arrays(mdp := garnet(KEY, 12, 3, 3, discount))
    moved = smdjax.optimum(build(P, scale * r + shift, discount))
    assert_array_equal(moved.policy, smdjax.optimum(mdp).policy)


@both_criteria
def test_relative_loss(discount):
    mdp = garnet(KEY, 12, 3, 3, discount)
    policies = np.stack([smdjax.optimum(mdp).policy, uniform_policy(mdp), np.eye(3)[[0] * 12]])
    best, uniform, first = smdjax.evaluate(mdp, policies).value
    expected = [0, 1, (best - first) / (best - uniform)]
    assert_allclose(smdjax.relative_loss(mdp, policies), expected, atol=1e-12)
    assert np.isnan(smdjax.relative_loss(mdp, policies[0] * np.nan))


def test_relative_loss_where_the_uniform_policy_is_optimal():
    P, r = reference.ragged(0)
    assert smdjax.relative_loss(build(P, 0 * r + 0.3, 0.9), np.eye(3)[[0] * 5]) == 0
    # Any policy that sometimes moves on reaches the reward; one that never does loses it all.
    mdp = build([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[0, 0], [4, 4]], 1, start=0)
    assert_allclose(smdjax.relative_loss(mdp, np.eye(2)[[[1, 0], [0, 0]]]), [0, 1])


@both_criteria
@pytest.mark.x64
def test_constraints_match_a_dense_program(discount, either_program):
    horizon = 1 / (1 - discount or 1)
    for seed in range(4):
        mdp = garnet(jax.random.key(seed), 12, 3, 3, discount, costs=2)
        mdp = smdjax.constrain(mdp, "cost0", at_most=0.45 * horizon)
        mdp = smdjax.constrain(mdp, "cost1", at_least=0.52 * horizon)
        best, expected = smdjax.optimum(mdp), reference.linear_program(mdp)
        assert best.feasible and not best.unmet.any()
        assert_allclose(best.value, -expected.fun, rtol=1e-8)
        assert_allclose(best.multipliers, -expected.ineqlin.marginals, atol=1e-6)
        assert best.levels[0] <= 0.45 * horizon + 1e-8 and best.levels[1] >= 0.52 * horizon - 1e-8


@both_criteria
@pytest.mark.x64
def test_the_only_optimal_policy_is_randomised(discount, either_program):
    horizon, costs = 1 / (1 - discount or 1), np.array([[0, 4e-12]])
    mdp = build([[[1], [1]]], [[0, 2e6]], discount)
    best = smdjax.optimum(smdjax.constrain(mdp, costs, at_most=1e-12 * horizon))
    assert_allclose(best.policy, [[0.75, 0.25]])
    assert_allclose([best.value, *best.multipliers], [5e5 * horizon, 5e17])


@both_criteria
def test_only_the_constraints_in_conflict_are_named(discount, either_program):
    horizon = 1 / (1 - discount or 1)
    mdp = build([[[1], [1]]], [[0, 1]], discount)
    costs = np.array([[[0, 1]], [[1, 1]], [[1, 0]]])

    def unmet(*thresholds):
        best = smdjax.optimum(smdjax.constrain(mdp, costs, at_most=horizon * np.array(thresholds)))
        assert best.feasible == (not best.unmet.any())
        return best.unmet.tolist()

    assert unmet(0.4, 2, 0.4) == [True, False, True]
    assert unmet(0.6, 0.5, 0.6) == [False, True, False]
    assert unmet(0, 1, 1e30) == [False, False, False]


def test_constraints_count_only_the_classes_that_the_start_can_reach():
    # From state 0, enter for ever a state that earns and costs, or one that does neither.
    P = np.eye(4)[[[1, 2], [1, 1], [2, 2], [3, 3]]]
    reward, cost = np.array([0, 1, 0, 9.0]), np.array([0, 1, 0, 0.0])
    mdp = build(P, reward[:, None].repeat(2, 1), 1, start=0)
    best = smdjax.optimum(smdjax.constrain(mdp, cost[:, None].repeat(2, 1), at_most=0.3))
    assert_allclose([best.value, best.policy[0, 0], *best.multipliers], [0.3, 0.3, 1], atol=1e-7)


def test_classes_are_joined_to_share_the_time():
    earning = np.array([[1.0, 0], [0, 0]])
    mdp = build(np.eye(2)[[[0, 1], [1, 0]]], earning, 1, start=0)
    best = smdjax.optimum(smdjax.constrain(mdp, earning, at_most=0.3))
    assert_allclose([best.value, *best.levels], 0.3, atol=1e-7)


def test_an_optimum_that_needs_memory_gets_a_warning():
    earning = np.array([[1.0, 0], [0, 0]])
    mdp = build(np.eye(2)[[[0, 1], [1, 1]]], earning, 1, start=0)
    with pytest.warns(UserWarning, match="memory"):
        best = smdjax.optimum(smdjax.constrain(mdp, earning, at_most=0.3))
    assert best.feasible and best.levels[0] <= 0.3


def test_multichain_constraints_match_the_multichain_program():
    matched = 0
    for seed in range(30):
        costs = np.random.default_rng(seed).random((1, 5, 3))
        mdp = smdjax.constrain(build(*reference.ragged(seed), 1, costs), at_most=0.4)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            best, expected = smdjax.optimum(mdp), reference.linear_program(mdp)
        assert best.feasible == expected.success
        if best.feasible and not warned:
            assert_allclose(best.value, -expected.fun, atol=1e-6)
            matched += 1
    assert matched >= 15


@both_criteria
def test_constraints_on_a_table_too_large_for_one_program(discount):
    mdp = constrained_garnet(KEY, states=1500, actions=2, branching=4, discount=discount)
    best = smdjax.optimum(mdp)
    assert_allclose(best.levels, mdp.constraint_set.threshold, rtol=1e-7)
    assert_allclose(best.multipliers, 1, rtol=0.01)


@pytest.mark.x64
def test_a_frontier_by_vmap_has_the_multipliers_as_slopes():
    mdp, thresholds = inventory(tabular=True, discount=1), jnp.array([0.05, 0.05 + 1e-5, 0.9, -1])
    best = jax.vmap(lambda x: smdjax.optimum(smdjax.constrain(mdp, "stockout", at_most=x)))(
        thresholds
    )
    assert_array_equal(best.feasible, [True, True, True, False])
    assert_allclose((best.value[1] - best.value[0]) / 1e-5, best.multipliers[0, 0], rtol=1e-4)
    assert_allclose(best.value[2], smdjax.optimum(mdp).value)


def test_the_exact_solver_returns_the_optimum_for_no_samples():
    mdp = garnet(KEY, 12, 3, 3, costs=1)
    solution = smdjax.solve(KEY, mdp, smdjax.method("exact"), samples=100)
    assert (solution.samples, solution.status) == (0, smdjax.Status.OK)
    assert_array_equal(solution.policy, smdjax.optimum(mdp).policy)

    def solved(threshold):
        return smdjax.solve(
            KEY, smdjax.constrain(mdp, at_most=threshold), smdjax.exact(), samples=1
        )

    statuses = jax.vmap(solved)(jnp.array([5.0, -1.0])).status
    assert_array_equal(statuses, [smdjax.Status.OK, smdjax.Status.INFEASIBLE])


def test_the_exact_solver_on_games_and_simulators():
    problem = game(KEY, rows=5, columns=4)
    solution = smdjax.solve(KEY, problem, smdjax.exact(), samples=1)
    assert abs(smdjax.duality_gap(problem, solution)) < 1e-6
    with pytest.raises(ValueError, match="exact needs the whole table"):
        smdjax.solve(KEY, inventory(capacity=1), smdjax.exact(), samples=1)
