"""One state's huge reward must not blur another's choices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smdjax
from smdjax.problems.tabular import from_transitions
from tests.evaluation import reference

HEADER = "state,action,next_state,probability,reward\n"


@pytest.mark.parametrize("penalty", [-1e9, -1e15, 1e15])
def test_an_unreachable_penalty_leaves_a_close_choice_alone(penalty, precision, saved):
    rows = "idle,cash,idle,1,1\nidle,invest,rich,1,0\nrich,sell,idle,1,2.5\nruined,stay,ruined,1,"
    mdp = smdjax.read_mdp(saved(f"{HEADER}{rows}{penalty}"), discount=0.9999).with_start("idle")
    assert_allclose(smdjax.optimum(mdp).value, 2.5 * 0.9999 / (1 - 0.9999**2), rtol=1e-10)
    solution = smdjax.solve(jax.random.key(0), mdp, smdjax.exact(), 1)
    assert round(smdjax.evaluate(mdp, solution).value, 3) == 12499.375


@pytest.mark.parametrize("penalty", [-1e4, -1e15])
def test_a_penalty_that_a_policy_avoids_does_not_hide_its_loss(penalty):
    mdp = reference.build(np.eye(2)[[[0, 1], [1, 1]]], [[1, 0], [2, penalty]], 0.9, start=0)
    stay, uniform = [[1, 0], [1, 0]], np.full((2, 2), 0.5)
    assert_allclose(smdjax.relative_loss(mdp, [stay, uniform]), [8 / (18 + 8), 1])
    found = smdjax.evaluate(mdp, stay)
    exact_flow = smdjax.Answer(values=np.array([18.0, 20]), occupancy=found.occupancy)
    assert smdjax.duality_gap(mdp, exact_flow) >= 0.799


def test_a_cycle_is_found_upstream_of_a_penalty():
    # The way out costs 1e15 once, and then earns a little less than going round.
    P = np.eye(4)[[[2, 1], [2, 0], [3, 3], [3, 3]]]
    mdp = reference.build(P, [[9, 1.001], [9, 1.001], [1e15, 1e15], [1, 1]], 1)
    assert_allclose(smdjax.optimum(mdp).values, [1.001, 1.001, 1, 1])


def short_sighted(discount, horizon=None):
    """State 0 earns 0 or 1e-6 on its way to a value of 1e9; -1e9 gives the values mixed signs."""
    P = np.eye(3)[[[1, 1], [1, 1], [2, 2]]]
    return reference.build(P, [[0, 1e-6], [1e9, 1e9], [-1e9, -1e9]], discount, horizon=horizon)


@pytest.mark.parametrize(("discount", "horizon"), [(0, None), (1e-12, None), (0, 3), (1, 1)])
def test_distant_values_blur_a_choice_only_as_far_as_they_count(discount, horizon, linear_solver):
    best = smdjax.optimum(short_sighted(discount, horizon))
    assert_array_equal(best.policy[..., 0, 1], 1)
    assert_allclose(best.values[0], 1e-6 + (0 if horizon else 1e9 * discount), rtol=1e-6)


def test_planners_in_jax_see_such_a_choice_too():
    mdp = short_sighted(1e-12)
    assert smdjax.optimum(mdp, on_device=True).policy[0, 1] == 1
    assert smdjax.solve(jax.random.key(0), mdp, smdjax.method("plugin"), 60).policy[0, 1] == 1


def large(discount, huge=None, states=600):
    """A random graph, with a last state that only action 2 leads to, and that pays `huge`."""
    random = np.random.default_rng(0)
    state, action, _ = np.indices((states, 2, 4)).reshape(3, -1)
    columns = [state, action, random.integers(states, size=state.size), np.full(state.size, 0.25)]
    columns += [random.random(state.size), random.random((state.size, 1))]
    if huge is not None:
        every, (reward, cost) = np.arange(states + 1), huge
        last = every == states
        extra = [every, 0 * every + 2, 0 * every + states, every**0, last * reward + 2]
        columns = map(np.concatenate, zip(columns, [*extra, cost * last[:, None]], strict=True))
    sizes = {"states": states + (huge is not None), "actions": 2 + (huge is not None)}
    return from_transitions(*columns, discount=discount, start=0, **sizes)


@pytest.mark.parametrize("discount", [0.9, 0.9999, 1])
def test_a_large_problem_is_solved_as_if_a_trap_were_not_there(discount):
    plain = large(discount)
    expected, found = smdjax.optimum(plain), smdjax.optimum(large(discount, (-1e15, 0)))
    assert_array_equal(found.policy[:-1, :2], expected.policy)
    assert_allclose(found.values[:-1], expected.values, rtol=1e-9)
    P, r, _ = reference.arrays(plain)
    if discount < 1:
        assert_allclose(expected.values, reference.values(P, r, expected.policy, discount), 1e-6)


@pytest.mark.parametrize("discount", [0.9999, 1])
@pytest.mark.parametrize("huge", [(-1e15, 0), (0, 1e15)], ids=["reward", "cost"])
def test_a_large_constrained_problem_is_too(discount, huge):
    threshold = 0.45 / (1 - discount or 1)
    expected, found = (
        smdjax.optimum(smdjax.constrain(large(discount, x, 400), at_most=threshold))
        for x in (None, huge)
    )
    assert found.feasible and expected.multipliers[0] > 0
    assert_allclose([found.value, *found.levels], [expected.value, threshold], rtol=1e-7)
    assert_allclose(found.multipliers, expected.multipliers, rtol=1e-5)
