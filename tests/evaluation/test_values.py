import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import smdjax
from smdjax.instances import garnet, gridworld, inventory, riverswim
from smdjax.problems.labels import Labels
from smdjax.problems.tabular import from_transitions
from tests.evaluation import reference
from tests.evaluation.reference import build, one_action

KEY = jax.random.key(0)


def random_policies(*shape):
    return np.random.default_rng(0).dirichlet(np.ones(shape[-1]), shape[:-1])


@pytest.mark.parametrize(
    ("P", "r", "discount", "expected"),
    [
        ([[0.9, 0.1], [0.1, 0.9]], [1, 0], 0.99, [52.403846, 47.596154]),
        ([[0.5, 0.5], [0.5, 0.5]], [1, 0], 0.9, [5.5, 4.5]),
        ([[0.5, 0.5], [0.5, 0.5]], [1, 1], 0.9, [10, 10]),
        ([[0.5, 0.5], [0.5, 0.5]], [3, 1], 0.0, [3, 1]),
        ([[0, 1], [0, 0]], [1, 0], 0.9, [1, 0]),
        ([[0, 1], [1, 0]], [1, 0], 1, [0.5, 0.5]),
        ([[1, 0], [0, 1]], [1, 0], 1, [1, 0]),
    ],
)
def test_known_values(P, r, discount, expected):
    mdp = one_action(P, r, discount)
    assert_allclose(smdjax.evaluate(mdp, np.ones((2, 1))).values, expected, rtol=1e-7, atol=1e-6)
    assert_allclose(smdjax.optimum(mdp).values, expected, rtol=1e-7, atol=1e-6)


@pytest.mark.x64
@pytest.mark.parametrize("discount", [0.95, 1])
def test_every_field_matches_dense_formulas(discount, linear_solver):
    for seed in range(6):
        P, r = reference.ragged(seed, states=7)
        costs, start = np.random.default_rng(seed).normal(size=(2, 7, 3)), random_policies(7)
        mdp = smdjax.constrain(build(P, r, discount, costs, start=start), at_most=0)
        policies = np.concatenate([random_policies(1, 7, 3), np.eye(3)[:, None].repeat(7, 1)])
        found = smdjax.evaluate(mdp, policies)
        for i, policy in enumerate(policies):
            chain = np.einsum("sa,sat->st", policy, P)
            values = bias = reference.values(P, r, policy, discount)
            if discount == 1:
                limit = reference.limit_matrix(chain)
                bias = np.linalg.solve(np.eye(7) - chain + limit, (policy * r).sum(1) - values)
            else:
                limit = (1 - discount) * np.linalg.inv(np.eye(7) - discount * chain)
            levels = [start @ reference.values(P, cost, policy, discount) for cost in costs]
            assert_allclose(found.values[i], values, atol=1e-10)
            assert_allclose(found.value[i], start @ values, atol=1e-10)
            assert_allclose(found.bias[i], bias, atol=1e-9)
            assert_allclose(found.levels[i], levels, atol=1e-10)
            assert_allclose(found.occupancy[i], (start @ limit)[:, None] * policy, atol=1e-10)


@pytest.mark.x64
@pytest.mark.parametrize("leak", [1e-6, 1e-13, 1e-40, 1e-200])
def test_gain_is_decided_by_moves_too_rare_to_add_to_one(leak, linear_solver):
    # Two cycles of two states. Action 1 crosses over, three times as often from the second.
    P = np.eye(4)[[[1, 2], [0, 0], [3, 0], [2, 2]]]
    mdp = build(P, [[1, 1], [1, 1], [0, 0], [0, 0]], 1)
    policy = np.array([[1 - leak, leak], [1, 0], [1 - 3 * leak, 3 * leak], [1, 0]])
    found = smdjax.evaluate(mdp, np.stack([policy, np.eye(2)[[0, 0, 0, 0]]]))
    assert_allclose(found.values, [[0.75] * 4, [1, 1, 0, 0]], atol=1e-12 + leak)
    assert_allclose(found.occupancy[0].sum(axis=1), [3 / 8, 3 / 8, 1 / 8, 1 / 8], atol=1e-12 + leak)


@pytest.mark.parametrize("states", [60, 400])
def test_a_state_that_takes_ages_to_reach_still_absorbs(states):
    policy = np.eye(2)[np.minimum(np.arange(states), 1)]
    found = smdjax.evaluate(riverswim(states=states, discount=1).with_start(states - 1), policy)
    assert_allclose(found.values, 5, rtol=1e-12)
    assert_allclose(found.occupancy[0, 0], 1)


@pytest.mark.x64
@pytest.mark.parametrize("discount", [0.999, 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda: garnet(KEY, 20_000, 2, 4),
        lambda: garnet(KEY, 5_000, 2, 1),
        lambda: riverswim(states=20_000, forward=0.5, back=0),
        lambda: gridworld(rows=60, columns=60),
    ],
    ids=["garnet", "deterministic", "path", "grid"],
)
def test_large_problems_satisfy_bellman_in_little_memory(make, discount):
    mdp = make().with_discount(discount)
    table, policy = mdp.table, np.full((mdp.states, mdp.actions), 1 / mdp.actions)
    P = sparse.csr_array(tuple(map(np.array, (table.probability, table.successor, table.offsets))))
    r = np.add.reduceat(np.asarray(table.probability * table.reward), table.offsets[:-1])
    tracemalloc.start()
    found, best = smdjax.evaluate(mdp, policy), smdjax.optimum(mdp)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(table.successor)
    for result, choose in ((found, np.mean), (best, np.max)):
        ahead = choose((r + discount * (P @ result.bias)).reshape(policy.shape), axis=1)
        scale = np.abs(result.bias).max()
        assert_allclose(ahead - (discount == 1) * result.values, result.bias, atol=1e-10 * scale)
        earned = result.occupancy.ravel() @ r / (1 - discount or 1)
        assert_allclose(earned, result.value, rtol=1e-7)
    assert best.value > 1.2 * found.value


@pytest.mark.parametrize(("discount", "horizon"), [(0.9, 10), (1, 1)])
def test_sparse_identity(discount, horizon):
    i = np.arange(100_000)
    mdp = from_transitions(
        i, 0 * i, i, 1 + 0 * i, i % 7, states=len(i), actions=1, discount=discount
    )
    assert_allclose(smdjax.optimum(mdp).values, horizon * (i % 7), atol=1e-10)


@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_result_does_not_depend_on_its_batch(discount):
    mdp, policies = garnet(KEY, 40, 3, 2, discount), random_policies(2, 100, 40, 3)
    policies[0, 3, 5] = np.nan
    together = smdjax.evaluate(mdp, policies)
    assert together.occupancy.shape == policies.shape
    assert_array_equal(np.argwhere(np.isnan(together.value)), [[0, 3]])
    for at in [(0, 4), (1, 99)]:
        assert smdjax.evaluate(mdp, policies[at]).value == together.value[at]


def test_jit_and_nested_vmap_agree_with_plain_calls():
    mdps = [garnet(jax.random.key(i), 6, 3, 2 + i) for i in range(2)]
    policies, discounts = random_policies(4, 6, 3), jnp.array([0.5, 0.9, 1])

    def score(mdp, discount, policy):
        mdp = mdp.with_discount(discount)
        return jnp.array([smdjax.evaluate(mdp, policy).value, smdjax.relative_loss(mdp, policy)])

    batched = jax.vmap(jax.vmap(jax.vmap(score, (0, None, None)), (None, None, 0)), (None, 0, None))
    expected = [[[score(m, g, policy) for m in mdps] for policy in policies] for g in discounts]
    assert_allclose(jax.jit(batched)(smdjax.stack(mdps), discounts, policies), expected, rtol=1e-6)
    stacked = smdjax.evaluate(smdjax.stack(mdps), policies[0]).value
    assert_allclose(stacked, np.array(expected)[1, 0, :, 0], rtol=1e-6)


def test_what_cannot_be_refused_under_jit_gives_nan():
    mdp, policy = garnet(KEY, 6, 3), random_policies(6, 3)
    value = jax.jit(lambda g, policy: smdjax.evaluate(mdp.with_discount(g), policy).value)
    assert np.isfinite(value(0.9, policy))
    assert np.isnan([value(1.5, policy), value(0.9, 2 * policy)]).all()


def test_float32_rows_are_renormalised_and_the_discount_is_read_as_typed():
    mdp = one_action([[0.1, 0.9], [0.3, 0.7]], [1, 1], 0.999999)
    value = smdjax.evaluate(mdp, jnp.ones((2, 1))).value
    assert value.dtype == np.float64
    assert_allclose(value, 1e6, rtol=1e-9)


def test_a_terminal_reward_is_paid_in_full_at_a_discount_that_float32_rounds():
    ending = {"terminal": [1], "terminal_reward": [0, 5], "discount": 0.9999}
    mdp = smdjax.from_arrays([[0, 1], [0, 1]], [0, 0], **ending)
    assert_allclose(smdjax.optimum(mdp).values, [5 * 0.9999, 5], rtol=1e-10)


def test_rows_of_terminal_states_are_free():
    P = np.zeros((3, 2, 3))
    P[0, 0, 1] = P[0, 1, 2] = 1
    mdp = build(P, [[1, 3], [0, 0], [0, 0]], 0.9, start=0, labels=Labels(sink=True))
    for rest in ([[0, 0], [0.5, 0.5]], [[np.nan, 7]]):
        assert_allclose(smdjax.evaluate(mdp, [[0.5, 0.5], *rest]).value, 2)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([[1, 0], [0.5, 0.4]], "state high sum to 0.9"),
        ([[1, 0], [1.5, -0.5]], "state high, action 1 the probability -0.5"),
        ([[0.5, 0.5], [1, 0]], "state low, action 1 .* not available"),
        ([[1, 0], [np.inf, 0]], "state high sum to inf"),
        ([0, 1], r"shape .*\(2, 2\).*one_hot"),
        ({"low": 0}, "array of probabilities"),
    ],
)
def test_malformed_policies_are_named(policy, message):
    P = [[[0, 1], [0, 0]], [[1, 0], [0, 1]]]
    mdp = build(P, np.ones((2, 2)), 0.9, labels=Labels(states=("low", "high")))
    with pytest.raises(ValueError, match=message):
        smdjax.evaluate(mdp, policy)


def test_a_solution_stands_for_its_policy():
    mdp = smdjax.instances.forest(discount=0.9)
    run = smdjax.solve(KEY, mdp, smdjax.smd_sync(), 60, curve=2, metric=smdjax.relative_loss)
    assert smdjax.evaluate(mdp, run).value == smdjax.evaluate(mdp, run.policy).value
    assert_allclose(run.curve.metric[-1], smdjax.relative_loss(mdp, run.policy), atol=1e-6)
    with pytest.raises(ValueError, match="a solution that has one"):
        smdjax.evaluate(mdp, smdjax.Answer(x=np.zeros(2)))


def test_a_simulator_is_refused():
    with pytest.raises(ValueError, match="simulator has none"):
        smdjax.evaluate(inventory(capacity=1), np.eye(2)[[0, 0]])
