"""Exact answers on generated problems, against rational arithmetic."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import smdjax
from tests.generated import Rational, generate, random_policy, seeds

pytestmark = pytest.mark.filterwarnings("ignore::smdjax.InputWarning")

OBJECTIVES = {
    "0.9": {"discount": 0.9},
    "0.9999": {"discount": 0.9999},
    "average": {"discount": 1},
    "total": {"total": True},
    "horizon": {"horizon": 2, "discount": 0.9},
}
each_objective = pytest.mark.parametrize("objective", OBJECTIVES)


def assert_near(found, expected, sizes, note, share=1e-8):
    """Each entry is right to a share of its own size."""
    sizes = np.where(np.isfinite(sizes), sizes, np.abs(expected) + 1)
    with np.errstate(invalid="ignore"):
        wrong = np.isinf(expected) | ~(np.abs(found - expected) <= share * sizes + 1e-60)
    wrong &= found != expected
    assert not wrong.any(), f"{note}: {found} is not {expected}"


def generated(seed, objective, **options):
    case = generate(seed, **options)
    return case.ending(seed) if objective == "total" else case


@functools.cache
def solved(seed, objective, precision):
    case, settings = generated(seed, objective), OBJECTIVES[objective]
    if objective == "horizon":
        settings = {"horizon": 6, "terminal_reward": case.r[:, 1]}
    mdp = case.mdp(**settings)
    exact = Rational(mdp)
    best = exact.optimal_policy()
    return mdp, exact, exact.values(best), exact.sizes(best)


@each_objective
def test_the_optimum_is_right_in_every_state(objective, precision, linear_solver):
    for seed in seeds(12):
        mdp, exact, values, sizes = solved(seed, objective, precision)
        best = smdjax.optimum(mdp)
        assert_near(best.values, values, sizes, seed)
        assert_near(exact.values(best.policy), values, sizes, seed)
        assert (best.unbounded_state >= 0) == np.isinf(values).any()
        if np.isfinite(values[0]):
            error = max(abs(best.value - values[0]), exact.loss(best.policy))
            assert error - 1e-60 <= best.error_bound <= 1e-7 * sizes[0] + 1e-60, seed


@each_objective
def test_a_policy_s_value_is_right_in_every_state(objective, precision, linear_solver):
    for seed in seeds(12):
        mdp, exact, *_ = solved(seed, objective, precision)
        policy = random_policy(seed, mdp)
        assert_near(
            smdjax.evaluate(mdp, policy).values, exact.values(policy), exact.sizes(policy), seed
        )


@each_objective
def test_the_exact_solver_is_right_under_jit(objective, precision):
    for seed in seeds(4):
        mdp, exact, values, sizes = solved(seed, objective, precision)
        solution = smdjax.solve(jax.random.key(0), mdp, smdjax.exact(), 1)
        unbounded = np.isinf(values[0])
        assert solution.status == (smdjax.Status.UNBOUNDED if unbounded else smdjax.Status.OK)
        assert_near(exact.values(solution.policy), values, sizes, seed)


@each_objective
def test_units_and_unreachable_states_do_not_change_the_policy(objective, precision):
    def policy(case):
        return smdjax.optimum(case.mdp(**OBJECTIVES[objective])).policy

    for seed in seeds(8):
        # Float32 holds these rewards exactly, before and after they are moved.
        case = generated(
            seed, objective, without=("scaled", "shifted", "spiked", "trap", "unreachable")
        )
        expected = policy(case)
        assert_array_equal(policy(case.moved(scale=3 * 2.0**-50)), expected, str(seed))
        # A chance of 1e-12 can put a lead on the edge of a tie, and a shift changes a total.
        if "rare" not in case.traits and objective != "total":
            assert_array_equal(policy(case.moved(shift=-1e5)), expected, str(seed))
        assert_array_equal(policy(case.with_unreachable(-1e15))[..., :-1, :], expected, str(seed))


@each_objective
def test_the_constrained_optimum_is_the_best_mixture(objective, precision):
    for seed in seeds(10):
        shape = {"states": 2 if objective == "horizon" else 3}
        case = generated(seed, objective, without=("single",), **shape)
        cost = generate(seed + 10**6, without=("single", "ties", "duplicate"), **shape).r
        if objective == "total":  # Every policy ends.
            case = dataclasses.replace(case, P=0.75 * case.P + 0.25 * np.eye(3)[1])
            cost[1] = 0
        free = case.mdp(**OBJECTIVES[objective])
        exact = Rational(smdjax.constrain(free, cost, at_most=0))
        policy = random_policy(seed, free)
        threshold = float(f"{exact.levels(policy)[1]:.3g}")
        if not np.isfinite(threshold):
            continue
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            best = smdjax.optimum(smdjax.constrain(free, cost, at_most=threshold))
        (value, level), (size, cost_size) = (
            exact.levels(best.policy),
            exact.level_sizes(best.policy),
        )
        assert_near(
            np.array([best.value, *best.levels]), [value, level], np.array([size, cost_size]), seed
        )
        # A threshold counts as met within its own rounding, so the answer may lie between these.
        strict, loose = (exact.constrained_value(threshold + x * cost_size) for x in (0, 2e-7))
        if not best.feasible:
            assert strict is None, seed
        elif warned:
            assert objective == "average" and "memory" in str(warned[0].message)
        else:
            assert best.value + best.error_bound >= (strict or -np.inf), seed
            assert level <= threshold + 2e-7 * cost_size, seed
            assert (strict or -np.inf) - 1e-7 * size <= value <= loose + 1e-7 * size, seed
