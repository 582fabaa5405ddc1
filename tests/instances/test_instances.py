import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import smdjax
from smdjax import instances
from smdjax.problems.policies import uniform_policy
from smdjax.sampling.alias import AliasTable
from tests.evaluation import reference
from tests.instances.ergodicity import ergodicity_ratio

KEY = jax.random.key(0)


def make(name, key=KEY, **options):
    function = instances.BUILT_INS[name]
    return function(*[key] * ("key" in inspect.signature(function).parameters), **options)


def uniform(mdp):
    return smdjax.evaluate(mdp, uniform_policy(mdp))


def assert_alike(one, other):
    """Rounding may pair an alias table's slots otherwise, so those are compared by their draws."""
    if not isinstance(one, AliasTable):
        return assert_allclose(one, other, atol=1e-12)
    kept = [np.asarray(table.threshold, float) for table in (one, other)]
    given = [np.bincount(t.alias, 1 - k, len(k)) for t, k in zip((one, other), kept, strict=True)]
    assert_allclose(kept[0] + given[0], kept[1] + given[1], atol=1e-5)


# Each is slow to compile, and another table, model or game stands for it except with --full.
REPRESENTED = (
    "criss-cross",
    "hard-discounted",
    "hard-average",
    "slow-mixing",
    "skewed",
    "combination-lock",
    "planted-feasibility",
    "planted-game",
)


@pytest.mark.x64
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.full] if name in REPRESENTED else [])
        for name in instances.BUILT_INS
    ],
)
def test_a_traced_key_and_discount_give_the_same_instance(name):
    options = {} if name in ("game", "planted-game", "regression") else {"discount": 0.75}
    plain, traced = make(name, **options), jax.jit(lambda k, o: make(name, k, **o))(KEY, options)
    if not options:  # Rows of equal norm leave a game's alias tables to rounding.
        plain, traced = ((game.matrix.entries, game.b, game.c) for game in (plain, traced))
    jax.tree.map(assert_alike, plain, traced, is_leaf=lambda node: isinstance(node, AliasTable))
    if options and plain.has_table:
        P = reference.arrays(plain)[0][plain.state, plain.action]
        assert_allclose(P.sum(axis=1), 1)
        assert P.min() >= 0 and np.count_nonzero(P) == np.count_nonzero(plain.table.probability)


@pytest.mark.parametrize(("states", "branching"), [(12, 3), (6, 3), (4, 4)])
def test_garnet_successors_are_uniform_subsets(states, branching):
    rows = np.reshape(
        make("garnet", states=states, actions=2000, branching=branching).table.successor,
        (-1, branching),
    )
    assert np.all(np.diff(rows) > 0) and rows.min() == 0 and rows.max() == states - 1
    counts = np.unique(rows, axis=0, return_counts=True)[1]
    assert branching == states or stats.chisquare(counts).pvalue > 1e-3


def test_garnets_vmap_over_keys_and_keep_to_their_key():
    keys = jax.random.split(KEY, 2)
    batch = jax.vmap(lambda key: instances.garnet(key, 6, 3, 2))(keys)
    with jax.enable_x64(False):
        single = instances.garnet(keys[1], 6, 3, 2, costs=2)
    assert_array_equal(batch.table.successor[1], single.table.successor)
    assert_allclose(batch.table.reward[1], single.table.reward, rtol=1e-6)
    assert not np.array_equal(*batch.table.successor)
    assert smdjax.constrain(single, "cost1", at_most=5).describe_constraint(0) == "cost1 <= 5"


@pytest.mark.x64
def test_textbook_values():
    assert_allclose(smdjax.optimum(make("forest")).values, [26.244, 29.484, 33.484])
    assert_allclose(smdjax.optimum(make("forest", discount=1)).value, 3.24)
    assert_allclose(smdjax.optimum(make("riverswim")).value, 1530.963998)
    assert_allclose(smdjax.optimum(make("riverswim", discount=1)).value, 668.807339)
    # Five steps to the goal, and one more to earn and return.
    grid = make("gridworld", rows=3, columns=4, slip=0)
    assert_allclose(smdjax.optimum(grid).value, 0.9**5 / (1 - 0.9**6))
    assert_allclose(smdjax.optimum(grid.with_discount(1)).value, 1 / 6)
    slipping = reference.arrays(make("gridworld", rows=3, columns=3, slip=0.2))[0]
    assert_allclose(slipping[4, 0], [0, 0.8, 0, 0.1, 0, 0.1, 0, 0, 0])


def test_the_inventory_simulator_draws_from_its_table():
    options = {"capacity": 5, "demand": 2.0}
    simulator, table = (
        smdjax.constrain(make("inventory", tabular=tabular, **options), at_most=1)
        for tabular in (False, True)
    )
    assert not simulator.has_table
    assert_array_equal(simulator.action, table.action)
    drawn = jax.jit(jax.vmap(simulator.sample))(jax.random.split(KEY, 20_000))
    P, reward, costs = reference.arrays(table)
    at = table.state, table.action
    assert_allclose(np.eye(6)[drawn.successor].mean(axis=0), P[at], atol=0.015)
    assert_allclose(drawn.reward.mean(axis=0), reward[at], atol=0.2)
    assert_allclose(drawn.costs.mean(axis=0), costs.transpose(1, 2, 0)[at], atol=0.04)
    assert_allclose([drawn.reward.min(), drawn.reward.max()], simulator.reward_range)
    # One unit in stock and none ordered: it sells unless there is no demand.
    none = np.exp(-2)
    assert_allclose([reward[1, 0], costs[0, 1, 0]], [4 * (1 - none) - 0.8 * none, 1 - 3 * none])


@pytest.mark.x64
@pytest.mark.parametrize(("gamma", "margin"), [(0.5, 0.01), (0.9, 0.3), (0.99, None)])
def test_hard_discounted(gamma, margin):
    mdp = make("hard-discounted", choices=2, actions=3, margin=margin, discount=gamma)
    p = (4 * gamma - 1) / (3 * gamma)
    a = (1 - p) / 2 if margin is None else 2 * (1 - gamma * p) ** 2 * margin / gamma**2
    better, usual = gamma / (1 - gamma * (p + a)), gamma / (1 - gamma * p)
    assert (mdp.states, mdp.pairs) == (14, 18)
    assert_allclose(smdjax.optimum(mdp).value, better)
    assert_allclose(uniform(mdp).value, (better + 2 * usual) / 3)
    assert better - usual > 2 * (margin or 0)


@pytest.mark.x64
def test_five_state():
    assert_allclose(smdjax.optimum(make("five-state")).values, [6.75, 7.5, 7.5, 0, 0])


@pytest.mark.parametrize(("g", "time"), [(0.5, 3), (0.9, 14), (0.99, 138)])
def test_hard_average(g, time):
    mdp = make("hard-average", choices=2, actions=3, restart=1 - g, margin=0.3)
    better, usual = (1 / ((2 - g) * (1 + g - g * k)) for k in (0.3, 0))
    best = smdjax.optimum(mdp)
    assert_allclose([best.value, best.occupancy[:2].sum()], [better, (1 - g) / (2 - g)])
    assert_allclose(uniform(mdp).value, (better + 2 * usual) / 3)
    assert smdjax.mixing_time(mdp) == time < mdp.mixing_time


@pytest.mark.parametrize("time", [1, 2, 7, 60])
@pytest.mark.parametrize(
    ("name", "options"), [("slow-mixing", {"margin": 0.1}), ("slow-mixing", {}), ("skewed", {})]
)
def test_the_mixing_time_is_exact_over_all_policies(name, options, time):
    mdp = make(name, states=6, actions=2, mixing_time=time, **options)
    P = reference.arrays(mdp)[0]
    chains = np.einsum("bsa,sat->bst", reference.deterministic_policies(6, 2), P)
    before, after, limit = (np.linalg.matrix_power(chains, t) for t in (time - 1, time, 10**4))
    assert np.abs(after - limit).sum(axis=2).max() <= 0.5 < np.abs(before - limit).sum(axis=2).max()
    assert smdjax.mixing_time(mdp) == mdp.mixing_time == time


def test_slow_mixing_keeps_the_stakes_and_hides_the_best_action():
    divergences = []
    for time in (10, 1000):
        mdp = make("slow-mixing", mixing_time=time)
        assert_allclose([smdjax.optimum(mdp).value, uniform(mdp).value], [2 / 3, 8 / 15])
        rows = reference.arrays(mdp)[0][0]
        divergences.append(max(stats.entropy(rows[0], row) for row in rows))
    assert 80 < divergences[0] / divergences[1] < 120


@pytest.mark.parametrize(("states", "tau"), [(4, 2.25), (6, 4), (8, 1e4)])
def test_skewed(states, tau):
    mdp = make("skewed", states=states, tau=tau)
    assert_allclose(ergodicity_ratio(mdp), tau)
    assert_allclose([smdjax.optimum(mdp).value, uniform(mdp).value], [2 / 3, 8 / 15])
    assert smdjax.mixing_time(mdp) == 4


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize("costs", [1, 4])
def test_every_limit_of_a_constrained_garnet_binds(costs, discount):
    mdp = make("constrained-garnet", costs=costs, discount=discount)
    expected = reference.linear_program(mdp)
    assert_allclose(expected.ineqlin.residual, 0, atol=1e-8)
    assert_allclose(-expected.ineqlin.marginals, costs**-0.5, rtol=1e-6)
    assert uniform(mdp).value < -0.9 * expected.fun


@pytest.mark.parametrize(("costs", "bound", "discount"), [(1, 1.5, 1), (20, 30, 1), (4, 4, 0.5)])
def test_feasibility(costs, bound, discount):
    mdp = make("feasibility", states=16, costs=costs, cost_bound=bound, discount=discount)
    horizon = 1 / (1 - discount or 1)
    assert_allclose(mdp.cost_range, [[0, bound]] * costs)
    assert_allclose(mdp.constraint_set.threshold, horizon)
    assert_allclose(uniform(mdp).levels, 0.55 * horizon)
    assert smdjax.optimum(smdjax.constrain(mdp, at_least=1.1 * horizon)).feasible
    assert smdjax.mixing_time(mdp) <= mdp.mixing_time


@pytest.mark.x64
def test_games():
    for size in (5, 50):
        assert_allclose(make("game", rows=size, columns=2 * size).matrix.row_norms, np.ones(size))
    assert 0.08 < smdjax.optimum(make("regression", rows=100, columns=3, noise=0.1)).value <= 0.1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("garnet", {"key": 0}, "JAX key"),
        ("garnet", {"states": 4, "branching": 5}, "branching=5"),
        ("garnet", {"states": 2.5}, "states must be a whole number"),
        ("garnet", {"discount": 1.5}, "discount"),
        ("garnet", {"states": 10**12}, "at most 100,000,000"),
        ("riverswim", {"states": 10**12}, "at most"),
        ("riverswim", {"forward": 0.8, "back": 0.3}, "forward \\+ back"),
        ("forest", {"fire": "often"}, "fire must be a number"),
        ("forest", {"wait_reward": np.nan}, "wait_reward"),
        ("gridworld", {"rows": 10**6, "columns": 10**6}, "at most"),
        ("gridworld", {"slip": jnp.ones(2)}, "one fixed number"),
        ("inventory", {"capacity": 10**3, "tabular": True}, "at most"),
        ("inventory", {"tabular": "no"}, "true or false"),
        ("hard-discounted", {"margin": 1}, r"margin .* 0\.42"),
        ("hard-discounted", {"discount": 1}, "discount"),
        ("hard-average", {"choices": 10**6}, "at most"),
        ("slow-mixing", {"states": 7}, "even"),
        ("skewed", {"tau": 2}, "tau"),
        ("constrained-garnet", {"states": 2, "costs": 3}, "cannot all bind"),
        ("feasibility", {"cost_bound": 1000}, "needs at least"),
        ("game", {"rows": 10**6, "columns": 10**6}, "at most"),
    ],
)
def test_bad_parameters_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        make(name, **options)


@pytest.mark.parametrize(
    ("name", "options", "published"),
    [
        ("lost-sales", {"lead_time": 1, "penalty": 39}, 7.836),
        ("lost-sales", {"lead_time": 2, "penalty": 4}, 4.395),
        ("criss-cross", {"load": "IL", "buffer": 8}, 0.671),
        ("criss-cross", {"load": "BL", "buffer": 8, "idling": True}, 0.843),
    ],
)
def test_published_optima(name, options, published):
    mdp = instances.BUILT_INS[name](**options)
    assert mdp.minimize and abs(smdjax.optimum(mdp).value) == pytest.approx(published, rel=1e-3)
