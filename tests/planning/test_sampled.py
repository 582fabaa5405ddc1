"""`plugin` against the rational optimum of the very MDP that it sampled, on awkward problems."""

import jax
import numpy as np
import pytest
import scipy.linalg

import smdjax
from smdjax import Status
from smdjax.planning import stopping
from smdjax.planning.iteration import Effort
from tests import generated
from tests.examples import padded

KEY = jax.random.key(0)
VISITS = 64  # so that every observed share is exact in float32
FILLER = np.broadcast_to(np.eye(130)[:, None], (130, generated.ACTIONS, 130))


def plugin(mdp):
    return smdjax.solve(KEY, padded(mdp), smdjax.method("plugin"), VISITS * mdp.pairs)


def sampled(case, solution):
    """The case with the transitions that were seen, among its own states."""
    seen, (states, actions) = solution.state.inner.entries, case.r.shape
    P = np.zeros((len(solution.state.inner.visits), len(solution.values)))
    np.add.at(P, (seen.pair, seen.successor), seen.count / VISITS)
    return generated.Case(P[: states * actions, :states].reshape(case.P.shape), case.r)


def enlarged(case):
    """With enough further states, each on its own, for value iteration to be used."""
    P = [scipy.linalg.block_diag(case.P[:, a], FILLER[:, a]) for a in range(generated.ACTIONS)]
    return generated.Case(np.stack(P, axis=1), np.pad(case.r, ((0, 130), (0, 0)), "edge"))


def assert_optimal(truth, policy, seed):
    best = truth.optimal_policy()
    rounding = 200 * np.finfo(policy.dtype).eps * truth.sizes(best) + 1e-9 * truth.sizes(best)
    if truth.unit != 1:  # Average reward is planned ten million steps ahead.
        rounding += 1e-5 * np.abs(truth.r.astype(float) * best).sum(axis=1).max()
    assert np.all(truth.values(best) - truth.values(policy) <= rounding), seed


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("discount", [0.9, 0.9999, 1])
def test_the_policy_is_optimal_from_every_state(discount, large, precision):
    for seed in generated.seeds(6 if large else 15):
        case = generated.generate(seed, without=["single"])
        solution = plugin((enlarged(case) if large else case).mdp(discount))
        assert solution.status == Status.OK, seed
        truth = generated.Rational(sampled(case, solution).mdp(discount))
        assert_optimal(truth, np.asarray(solution.policy)[:5], seed)
        if discount < 1:
            error = np.abs(solution.values[:5] - truth.optimal_values())
            assert np.all(error <= 1e-3 * truth.sizes(truth.optimal_policy())), seed


@pytest.mark.parametrize("discount", [0.9, 1])
def test_scaling_shifting_or_an_unreachable_state_changes_no_policy(discount, precision):
    for seed in generated.seeds(8):
        case = generated.generate(seed, without=["single", "scaled", "shifted", "ties"])
        case = case.with_unreachable(0.0)
        expected = plugin(case.mdp(discount)).policy[:5]
        ruined = generated.Case(case.P, np.where(np.arange(6)[:, None] == 5, -1e15, case.r))
        others = [case.moved(scale=2.0**-30), case.moved(scale=1e6), ruined]
        for other in others + [case.moved(shift=1e3)] * bool(np.abs(case.r).max() < 9):
            np.testing.assert_array_equal(
                plugin(other.mdp(discount)).policy[:5], expected, str(seed)
            )


def test_a_constraint_is_met_at_the_best_value(precision):
    for seed in generated.seeds(6):
        case = generated.generate(seed, without=["single", "rare"], states=3)
        costs = np.random.default_rng(seed).integers(8, size=case.r.shape) / 8
        if seed % 3 == 0:
            costs[0, 0] = 1e12
        solution = plugin(smdjax.constrain(case.mdp(0.75), costs, at_most=1.5))
        seen = smdjax.constrain(sampled(case, solution).mdp(0.75), costs, at_most=1.5)
        truth = generated.Rational(seen)
        best, (value, level) = truth.constrained_value(1.5), truth.levels(solution.policy)
        if best is None:
            assert solution.status in (Status.UNCERTIFIED, Status.INFEASIBLE), seed
        else:
            assert solution.status == Status.OK and level <= 1.5 + 1e-4, seed
            assert value >= best - 1e-4 * truth.sizes(solution.policy)[0], seed


def test_planning_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(stopping, "RESCUED_STATES", 0)
    # News of the one reward moves a state a sweep, and staying pays a little meanwhile.
    P = np.stack([np.eye(200), np.eye(200)[np.minimum(np.arange(200) + 1, 199)]], axis=1)
    R = np.tile([1e-3, 0], (200, 1)) + np.eye(200)[-1][:, None]
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.999)
    store = smdjax.solve(KEY, mdp, smdjax.method("plugin"), 400).state.inner
    short, long = (
        jax.jit(mdp.objective.plan)(mdp, store, R.ravel(), np.zeros(200), Effort(1e-6, sweeps))
        for sweeps in (50, 5000)
    )
    assert not short.converged and long.converged and long.policy[1:-2:2].all()
