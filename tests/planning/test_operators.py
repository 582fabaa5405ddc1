"""A table and a store of samples are the same operator to the planner."""

import jax
import numpy as np
import pytest

import smdjax
from smdjax.planning.iteration import EXACT
from smdjax.planning.operator import table_operator

KEY, VISITS = jax.random.key(0), 64
OBJECTIVES = [{"discount": 0.9}, {"discount": 1}, {"total": True}, {"horizon": 4}]


@pytest.fixture(scope="module")
def sampled():
    """A store, and the arrays of the MDP that its samples describe. The last state is the end."""
    random = np.random.default_rng(0)
    P, R = random.dirichlet(np.ones(5), (5, 2)), random.normal(size=(5, 2))
    P[-1], R[-1] = np.eye(5)[-1], 0
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9)
    state = smdjax.init(KEY, mdp, smdjax.method("plugin"), VISITS * mdp.pairs)
    store = smdjax.step(mdp, state, VISITS).inner
    seen = np.zeros((10, 5))
    np.add.at(seen, (store.entries.pair, store.entries.successor), store.entries.count / VISITS)
    return store, seen.reshape(5, 2, 5), R


def test_both_give_the_products_of_the_dense_matrix(sampled):
    store, P, R = sampled
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9)
    values, mass, policy = np.arange(5.0), np.arange(10.0), np.tile([0.25, 0.75], 5)

    @jax.jit
    def products(operator):
        ahead, arrivals = operator.expected(values), operator.arrivals(mass, 5)
        closely = sum(operator.expected_closely(1 + values))
        return ahead, closely, arrivals, operator.matrix(mdp, policy), operator.earnings()[0]

    rows = P.reshape(10, 5)
    dense = rows @ values, 1 + rows @ values, mass @ rows, [0.25, 0.75] @ P, R.ravel()
    for operator in store, table_operator(mdp):
        for found, expected in zip(products(operator), dense, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::smdjax.InputWarning")
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_each_one_s_numerics_find_the_host_s_optimum_on_the_other(sampled, objective):
    store, P, R = sampled
    mdp = smdjax.from_arrays(P, R, layout="sas", **objective)

    @jax.jit
    def swapped(store, table):
        rewards = mdp.objective.earnings(mdp, table)[0]
        planned = mdp.objective.plan(mdp, table, rewards, 0 * mdp.start, EXACT)
        return planned, mdp.objective.best_policy(mdp, store)

    best = smdjax.optimum(mdp)
    for found in swapped(store, table_operator(mdp)):
        assert found.converged
        policy = found.policy.reshape(mdp.policy_shape)
        np.testing.assert_allclose(smdjax.evaluate(mdp, policy).bias, best.bias, atol=1e-5)
