"""Constraints that hold in the true MDP. Every problem here has the same shape."""

import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.running import jobs, verdicts
from smdjax.running.solvers import find_method
from tests.examples import padded

STRICT = smdjax.guided(epsilon=0.2, strict=True)


def band(P, R, costs, at_least, at_most, discount=0.8):
    mdp = padded(smdjax.from_arrays(P, R, layout="sas", discount=discount, start=0))
    return smdjax.constrain(mdp, costs, at_least=at_least, at_most=at_most)


def tempting(at_least, at_most):
    """Action 1 pays more, and costs more."""
    rng = np.random.default_rng(0)
    P, sizes = rng.dirichlet(np.ones(3), (3, 2)), rng.uniform([0, 0.7], [0.3, 1], (2, 3, 2))
    return band(P, *sizes, at_least, at_most)


@pytest.mark.parametrize("ends", [(0, 2.5), (2.4, 2.6), (0, 10)])
def test_an_ok_policy_meets_its_constraints_and_is_near_the_linear_programs_optimum(ends):
    mdp = tempting(*ends)
    best = smdjax.optimum(mdp).value
    for key in jax.random.split(jax.random.key(0), 4):
        solution = smdjax.solve(key, mdp, STRICT, 10**7)
        truth = smdjax.evaluate(mdp, solution.policy)
        assert solution.status == Status.OK and not solution.unmet.any()
        assert solution.level_lower[1] >= ends[0] and solution.level_upper[0] <= ends[1]
        assert np.all(
            (solution.level_lower <= truth.levels) & (truth.levels <= solution.level_upper)
        )
        assert best - truth.value <= solution.loss_bound <= 0.2


def test_an_equality_is_uncertified_and_named():
    mdp = tempting(2.5, 2.5)
    solution = smdjax.solve(jax.random.key(0), mdp, STRICT, 300_000)
    assert solution.status == Status.UNCERTIFIED and solution.unmet.any()
    truth = smdjax.evaluate(mdp, solution.policy)
    assert smdjax.optimum(mdp).value - truth.value < min(solution.loss_bound, 0.2)
    assert np.abs(truth.levels - 2.5).max() < 0.1
    message = verdicts.explained(mdp, solution, {}, *verdicts.status_of(mdp, solution))
    assert "the samples do not prove cost 0" in message


def test_infeasible_needs_proof():
    P = np.eye(3)[[[0, 0], [1, 1], [2, 2]]]
    P[0, 1] = 0.995, 0.005, 0
    costs, keys = np.eye(3)[[1, 1]].T, jax.random.split(jax.random.key(0), 20)
    # The best level is 0.43. Many short runs never see the way to it.
    possible, impossible = (band(P, 0 * costs, costs, least, 20, 0.9) for least in (0.2, 2))
    for key in keys:
        assert smdjax.solve(key, possible, STRICT, 400).status == Status.UNCERTIFIED
    for key in keys[:5]:
        solution = smdjax.solve(key, impossible, STRICT, 100_000)
        assert solution.status == Status.INFEASIBLE and solution.unmet.tolist() == [False, True]


def test_a_job_is_strict_only_with_guided():
    def job(name):
        method = find_method(name)
        return jobs.make_job(tempting(0, 2.5), method, method.load({}), epsilon=0.2, strict=True)

    assert job("guided").solver.strict
    with pytest.raises(ValueError, match="use the method guided"):
        job("smd-sync")
