"""`from_model`, against the same problem written as plain loops."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smdjax
from smdjax.io.listing import start_by_id
from smdjax.io.policies import read_policy, write_policy
from smdjax.models import model
from smdjax.models.spaces import as_items, index_of
from tests.problems.dense import backward_induction, dense

KEY = jax.random.key(0)
PMF = np.array([0.25, 0.5, 0.25])
STATES = list(itertools.product(range(4), (False, True)))


class Shop(NamedTuple):
    stock: int
    sale: bool


def day(state, order, demand, price=3.0):
    sold = jnp.minimum(state.stock + order, demand)
    return Shop(state.stock + order - sold, sold == 0), (price - state.sale) * sold - order


def fits(state, order):
    return state.stock + order <= 3


def on_sale(state, order):
    return jnp.where(state.sale, jnp.array([0, 0.25, 0.75]), PMF)


def shop(transition=day, **changes):
    settings = {"states": [Shop(*state) for state in STATES], "actions": [0, 2], "events": 3}
    settings |= {"probabilities": PMF, "available": fits, "discount": 0.9}
    return smdjax.from_model(transition, **settings | changes)


def by_loops(sale_pmf=PMF):
    P, r = [], []
    for (stock, sale), order in itertools.product(STATES, (0, 2)):
        if stock + order <= 3:
            P.append(np.zeros(8)), r.append(0)
            for demand, chance in enumerate(sale_pmf if sale else PMF):
                sold = min(stock + order, demand)
                P[-1][STATES.index((stock + order - sold, sold == 0))] += chance
                r[-1] += chance * ((3 - sale) * sold - order)
    return np.array(P), np.array(r)


@pytest.mark.parametrize(("given", "sale_pmf"), [(PMF, PMF), (on_sale, [0, 0.25, 0.75])])
def test_the_table_and_the_draws_are_the_model_s(given, sale_pmf, monkeypatch):
    monkeypatch.setattr(model, "CHUNK", 15)
    mdp, (P, r) = shop(probabilities=given), by_loops(sale_pmf)
    assert (mdp.has_table, mdp.is_known, mdp.reward_range.tolist()) == (False, True, [-2, 6])
    assert len(mdp.table.successor) == np.count_nonzero(P) and mdp.table.sampler is None
    for problem in (mdp, mdp.replace(dynamics=jax.jit(lambda mdp: mdp.table)(mdp))):
        jax.tree.map(assert_allclose, dense(problem), (P, r))
    drawn = jax.jit(jax.vmap(mdp.sample))(jax.random.split(KEY, 4000))
    assert_allclose(np.eye(8)[drawn.successor].mean(axis=0), P, atol=0.035)
    assert_allclose(drawn.reward.mean(axis=0), r, atol=0.15)


@pytest.mark.parametrize(
    "given", [PMF, lambda state, action: jnp.array([2, 4 + action, 2 - action]) / 8]
)
def test_pairs_with_one_key_share_their_event(given):
    mdp = smdjax.from_model(
        lambda s, a, event: (s, event),
        states=4,
        actions=2,
        events=3,
        probabilities=given,
        discount=0,
    )
    events = jax.vmap(lambda key: mdp.draw(key, jnp.arange(8)).reward)(jax.random.split(KEY, 200))
    assert set(np.unique(events)) == {0, 1, 2}
    assert (events[:, 2:] == events[:, :-2]).all()
    assert np.isin(events[:, 0] - events[:, 1], [0, callable(given)]).all()


GRID = np.indices((3, 4, 5)).reshape(3, -1).T
LISTS = {
    "grid": (GRID * [1, 2, 3] - 7, "arithmetic"),
    "grid by columns": (np.indices((5, 4, 3)).reshape(3, -1).T[:, ::-1] * 2, "arithmetic"),
    "floats": (np.linspace(-1, 1, 21)[:, None], "arithmetic"),
    "simplex": (GRID[GRID.sum(axis=1) <= 4], "table"),
    "uneven floats": (np.geomspace([1e-6, 5], [1e6, 9], 13), "table"),
    "scattered": (np.random.default_rng(0).integers(-(10**9), 10**9, (200, 4)), "search"),
}


@pytest.mark.parametrize("name", LISTS)
def test_each_index_finds_its_states_and_no_others(name, precision):
    states, kind = LISTS[name]
    index = index_of(as_items("states", states))
    assert (index.number is None, index.ordered is None) == (kind == "arithmetic", kind != "search")
    near = states * (1 + 2e-7) if states.dtype == float else states
    others = np.concatenate([states + 1, states - 1, states[::-1] * 1.03 + 0.013, states * np.nan])
    known = {tuple(row): k for k, row in enumerate(states.round(6).tolist())}
    find = jax.jit(jax.vmap(lambda state: index.find(list(state))))
    assert_array_equal(find(near), np.arange(len(states)))
    if name != "scattered" or precision == "float64":
        expected = [known.get(tuple(row), -1) for row in others.round(6).tolist()]
        assert_array_equal(find(others), expected)
    if states.dtype != float:
        assert_array_equal(find(states + 1), [known.get(tuple(row), -1) for row in states + 1])


def test_reachable_states_are_found_or_refused():
    mdp = shop(states=None, start=Shop(0, False))
    assert [*mdp.labels.states][:2] == ["(stock=0, sale=0)", "(stock=0, sale=1)"]
    assert mdp.states == 7 and mdp.start[0] == 1  # A full shelf has sold nothing, so is on sale.
    assert backward_induction(mdp, 9)[0] == pytest.approx(backward_induction(shop(), 9)[0])
    with pytest.raises(ValueError, match=r"over max_states=99 .* field time has taken 100 values"):
        smdjax.from_model(
            lambda s, a, e: (s | {"time": s["time"] + 0.5}, 0),
            start={"place": 0, "time": 0},
            actions=1,
            events=1,
            discount=0.9,
            max_states=99,
        )


def test_states_are_matched_whatever_their_size():
    def stay(states, move=0):
        settings = {"actions": 1, "events": 1, "discount": 0}
        return smdjax.from_model(lambda s, a, e: (s + move, 0), states=states, **settings)

    assert stay([-2 * 10**9, 0, 2 * 10**9]).table.successor.tolist() == [0, 1, 2]
    assert stay([1, 2, 3]).with_start(1).start.tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="not one of the states"):
        stay([1e6, 1e6 + 5, 1e6 + 500], move=0.5)


def test_states_are_searched_for_under_jit():
    def first_row(discount):
        return shop(states=None, start=Shop(0, False), discount=discount).start

    assert jax.jit(first_row)(0.9).tolist() == [1, 0, 0, 0, 0, 0, 0]


def broken(state, order, demand):
    following, reward = day(state, order, demand)
    return following, jnp.where((state.stock == 2) & (demand == 1), jnp.nan, reward)


FAULTS = {
    r"state \(stock=2, sale=0\), action 2, event 0, the next state is \(stock=4, sale=True\)": {
        "available": None
    },
    r"state \(stock=2, sale=0\), action 0, event 1, the reward is nan": {"transition": broken},
    r"of state \(stock=0, sale=1\), action 0 sum to 2": {
        "probabilities": lambda state, order: PMF * (1 + state.sale)
    },
    r"sum to 0\.75": {"probabilities": [0.25] * 3},
    r"event 0 has the probability -1": {"probabilities": [-1, 1, 1]},
    r"event 2, the reward is 4; reward_range is \(-2, 3\)": {"reward_range": (-2, 3)},
    r"lists \(stock=0, sale=0\) more than once": {"states": [Shop(0, False)] * 2},
    r"start .* is not one of the states": {"start": Shop(4, False)},
    r"must have the fields": {"transition": lambda s, a, e: ({"stok": 0, "sale": 0}, 0)},
    r"cannot be traced": {"transition": lambda s, a, e: (s, 1 if e else 0)},
    r"state \(stock=3, sale=0\) has no available action": {"actions": [1]},
}


@pytest.mark.parametrize("message", FAULTS, ids=range(len(FAULTS)))
def test_a_fault_says_where_it_is(message):
    with pytest.raises(ValueError, match=message):
        shop(**FAULTS[message])


def test_a_fault_under_jit_is_a_status():
    @jax.jit
    @jax.vmap
    def status(rare):
        mdp = smdjax.from_model(
            lambda s, a, e: (s + e, 1.0 * a),
            states=jnp.arange(2),
            actions=2,
            events=2,
            probabilities=jnp.array([1 - rare, rare]),
            discount=0.9,
        )
        return smdjax.solve(KEY, mdp, smdjax.smd_sync(), 100).status, mdp.table.reward.sum()

    statuses, sums = status(jnp.array([0, 1e-9]))
    assert statuses.tolist() == [smdjax.Status.OK, smdjax.Status.NON_FINITE]
    assert np.isnan(sums).tolist() == [False, True]


def test_the_table_is_differentiable_in_what_the_model_closes_over():
    def mean_reward(price, lull):
        mdp = shop(
            lambda *args: day(*args, price),
            probabilities=lambda state, order: jnp.array([lull, 0.75 - lull, 0.25]),
        )
        return mdp.table.probability @ mdp.table.reward

    point = np.array([3, 0.25])
    steps = [mean_reward(*point + step) - mean_reward(*point) for step in np.eye(2) / 8]
    gradient = jax.jit(jax.grad(mean_reward, (0, 1)))(*point)
    assert_allclose(gradient, np.array(steps) * 8, rtol=1e-5)


def test_solvers_run_on_a_model():
    mdp = shop()
    best = smdjax.optimum(mdp)
    assert_allclose(best.values, backward_induction(mdp, 200), rtol=1e-5)
    solution = smdjax.solve(KEY, mdp, smdjax.method("plugin"), 20_000)
    assert smdjax.evaluate(mdp, solution.policy).value == pytest.approx(best.value, rel=1e-3)
    both = smdjax.stack([mdp, shop(probabilities=PMF[[1, 0, 2]])])
    assert_allclose(smdjax.optimum(both).value[0], best.value, rtol=1e-6)


def test_a_key_can_be_the_event():
    def walk(place, action, key):
        return jnp.clip(place + jax.random.randint(key, (), -1, 2), 0, 5), place * 1.0

    mdp = smdjax.from_model(walk, actions=1, start=0, discount=0.9)
    assert (mdp.states, mdp.is_known, mdp.reward_range.tolist()) == (6, False, [0, 5])
    assert np.abs(mdp.sample(KEY).successor - np.arange(6)).max() == 1
    with pytest.warns(smdjax.InputWarning, match="guessed"):
        smdjax.from_model(
            lambda s, a, key: (s, jax.random.normal(key)), states=1, actions=1, discount=0
        )


def test_ends_costs_and_constraints():
    mdp = smdjax.from_model(
        lambda place, speed, slips: (place + 1 - slips, 1.0, {"fuel": speed}),
        states=3,
        actions=[1.0, 2.0],
        events=[0, 1],
        probabilities=lambda place, speed: jnp.array([speed / 2, 1 - speed / 2]),
        terminal=lambda place: place == 2,
        terminal_reward=lambda place: 5 * place,
        total=True,
        minimize=True,
    )
    assert -backward_induction(mdp, 9) == pytest.approx([12, 11, 10, 0])
    assert mdp.labels.costs == ("fuel",) and mdp.cost_range.tolist() == [[0, 2]]
    drawn = smdjax.constrain(mdp, "fuel", at_most=3).sample(KEY)
    assert drawn.costs[:, 0].tolist() == [1, 2, 1, 2, 0, 0]


def test_a_policy_runs_on_states_and_has_a_column_for_each_field(tmp_path):
    mdp, path = shop(), tmp_path / "policy.csv"
    policy = np.eye(2)[[1, 1, 0, 1, 0, 0, 0, 0]]
    act = jax.jit(jax.vmap(lambda state: smdjax.act(mdp, policy, state, key=KEY)))
    assert act(mdp.state_at(np.arange(8))).tolist() == [2, 2, 0, 2, 0, 0, 0, 0]
    assert act(Shop(jnp.array([9]), jnp.array([True]))) == np.iinfo(np.int32).min
    with pytest.raises(ValueError, match="no row for the state"):
        smdjax.act(mdp, policy, Shop(9, True))
    assert mdp.state_number({"sale": True, "stock": 1}) == 3
    for start in ("(stock=1, sale=1)", (1, 1), Shop(1, True)):
        assert mdp.with_start(start_by_id(start, mdp.labels, 8)).start[3] == 1
    write_policy(path, mdp, policy)
    assert path.read_text().startswith("stock,sale,action,probability\n0,0,2,1.0\n")
    assert_array_equal(read_policy(path, mdp), policy)
    path.write_text("stock,sale,action\n7,0,0\n")
    with pytest.raises(ValueError, match=r"line 2: the MDP has no state '\(stock=7, sale=0\)'"):
        read_policy(path, mdp)
