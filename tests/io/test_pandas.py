"""A pandas object gives what its array would, once that is put in the order of the labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax import InputWarning
from smdjax.evaluation.values import checked_policy
from tests.io.dense import HEADER, assert_same_mdp, random_arrays

pytestmark = pytest.mark.both_versions

STATES, ACTIONS = ["quiet", "busy", "full", "broken"], ["wait", "cut", "sell"]
NAMES = {"state_names": STATES, "action_names": ACTIONS}
P, BY_TRANSITION = random_arrays(5)
R = BY_TRANSITION[..., 0]
PAIRS = pd.MultiIndex.from_product([STATES, ACTIONS])
GRID = pd.DataFrame(R, STATES, ACTIONS)


def shuffled(table):
    """The same labelled numbers, with every axis in another order."""
    return table.iloc[::-1] if table.ndim == 1 else table.iloc[::-1, ::-1]


def build(P=P, R=R, **options):
    return smdjax.from_arrays(P, R, discount=0.9, **options)


def flat(array):
    return pd.DataFrame(array.reshape(12, 4), PAIRS, STATES)


def by_action(array):
    return {a: shuffled(pd.DataFrame(array[:, k], STATES, STATES)) for k, a in enumerate(ACTIONS)}


def test_a_start_and_terminal_rewards_go_by_label(saved):
    path = saved(f"{HEADER}\nquiet,x,quiet,1,0.2\nbusy,x,busy,1,2\nbusy,y,sold,1,0\n")
    start = pd.Series({"quiet": 0.9, "busy": 0.1})
    mdp = smdjax.read_mdp(path, discount=0.9, start=start)
    assert smdjax.optimum(mdp).value == pytest.approx(3.8)
    assert mdp.with_start(start.to_frame()).start.tolist() == mdp.start.tolist()
    prize = pd.Series({"sold": 100, "quiet": 0, "busy": 0})
    paid = smdjax.read_mdp(path, discount=0.9, start="busy", terminal_reward=prize)
    assert smdjax.optimum(paid).value == pytest.approx(90)


@pytest.mark.parametrize(
    ("table", "array"),
    [
        (shuffled(GRID), R),
        (shuffled(GRID).T, R),
        (shuffled(GRID).stack(), R),
        (shuffled(GRID).unstack(), R),
        (shuffled(GRID).stack().to_frame("reward"), R),
        (shuffled(GRID["wait"]), R[:, 0]),
        ([shuffled(GRID.loc[state]) for state in STATES], R),
        (dict(shuffled(GRID).items()), R),
        (pd.DataFrame(R), R),
        (pd.Series(R[:, 0], [3, 5, 8, 9]), R[:, 0]),
        (shuffled(flat(BY_TRANSITION)), BY_TRANSITION),
        (shuffled(flat(BY_TRANSITION)).stack(), BY_TRANSITION),
    ],
)
def test_rewards_and_costs_go_by_label(table, array):
    expected = build(R=array, costs={"fuel": array})
    assert_same_mdp(build(R=table, costs={"fuel": table}, **NAMES), expected)


@pytest.mark.parametrize(
    ("given", "rewards", "layout"),
    [
        (shuffled(flat(P)), flat(BY_TRANSITION), None),
        (shuffled(flat(P)).swaplevel().replace(0, np.nan), flat(BY_TRANSITION), None),
        (by_action(P), by_action(BY_TRANSITION), None),
        (list(by_action(P).values()), by_action(BY_TRANSITION), "ass"),
        ([table.T for table in by_action(P).values()], flat(BY_TRANSITION), "as's"),
        ([shuffled(flat(P).loc[state]) for state in STATES], flat(BY_TRANSITION), "sas"),
    ],
)
def test_transition_matrices_go_by_label(given, rewards, layout):
    assert_same_mdp(build(given, rewards, layout=layout, **NAMES), build(R=BY_TRANSITION))


def test_the_labels_of_p_name_the_states_and_those_of_r_are_warned_of():
    for given in (flat(P).iloc[:, ::-1], {a: t.iloc[::-1] for a, t in by_action(P).items()}):
        mdp = build(given, shuffled(GRID))
        assert (mdp.labels.states, mdp.labels.actions) == (tuple(STATES), tuple(ACTIONS))
        assert_same_mdp(mdp, build())
    chain = pd.DataFrame(P[:, 0], STATES, STATES).iloc[:, ::-1]
    assert_same_mdp(build(chain, shuffled(GRID["wait"])), build(P[:, :1], R[:, 0]))
    with pytest.warns(InputWarning, match="P does not name its (states|actions)"):
        mdp = build(R=GRID, start=pd.Series({"full": 1.0}))
    assert mdp.start.tolist() == [0, 0, 1, 0]
    assert_same_mdp(build(R=shuffled(pd.DataFrame(R))), build())


def test_the_columns_of_one_table_of_pairs_stay_together():
    pairs = pd.DataFrame({"s": np.arange(12) // 3, "a": np.arange(12) % 3, "r": R.ravel()})[::-1]
    ids = {"state_indices": pairs.s, "action_indices": pairs.a}
    for rewards in (pairs.r, pairs.r.sort_values()):
        assert_same_mdp(build(P.reshape(12, 4)[::-1], rewards, **ids), build())


@pytest.mark.filterwarnings("ignore::smdjax.InputWarning")
def test_masks_go_by_label():
    allowed, ends = GRID.ge(GRID.median(axis=1), axis=0), pd.Series([0, 0, 0, 1], STATES)
    expected = build(available=allowed.to_numpy(), terminal=[3])
    for terminal in (shuffled(ends), shuffled(ends) > 0, ends.index[ends > 0]):
        assert_same_mdp(build(available=shuffled(allowed), terminal=terminal, **NAMES), expected)


def test_constraints_go_by_label():
    mdp = build(costs={"fuel": R, "wear": -R}, **NAMES)
    bounded = smdjax.constrain(mdp, at_most=pd.Series({"wear": 2, "fuel": 1}))
    assert [bounded.describe_constraint(k) for k in (0, 1)] == ["fuel <= 1", "wear <= 2"]
    for costs in (shuffled(GRID), [shuffled(GRID).stack()], GRID.stack().to_frame("toll")):
        assert_same_mdp(*(smdjax.constrain(mdp, c, at_most=1) for c in (costs, R)))
    with pytest.raises(ValueError, match="no threshold for the cost 'wear'"):
        smdjax.constrain(mdp, at_most=pd.Series({"fuel": 1}))


def test_policies_go_by_label():
    mdp, policy = build(**NAMES), np.eye(3)[[2, 0, 1, 1]]
    table = smdjax.policy_table(mdp, policy)
    taken = table[table.probability > 0]
    for given in (
        shuffled(pd.DataFrame(policy, STATES, ACTIONS)),
        shuffled(table),
        [shuffled(pd.Series(row, ACTIONS)) for row in policy],
        taken[["state", "action"]],
        taken.pivot(index="state", columns="action", values="probability"),
        shuffled(taken.set_index("state").action),
        table.set_index(["action", "state"]).probability,
    ):
        np.testing.assert_array_equal(checked_policy(mdp, given), policy)
        assert smdjax.policy_table(mdp, given).equals(table)
        assert smdjax.act(mdp, given, 0) == 2
    assert smdjax.evaluate(mdp, shuffled(table)).value == smdjax.evaluate(mdp, policy).value
    with pytest.raises(ValueError, match="no action for state quiet"):
        smdjax.act(mdp, taken.iloc[1:], 1)
    np.testing.assert_array_equal(checked_policy(mdp, [shuffled(table)] * 2), [policy] * 2)
    staged, plan = mdp.with_objective(horizon=2), np.stack([policy, policy[::-1]])
    np.testing.assert_array_equal(
        checked_policy(staged, shuffled(smdjax.policy_table(staged, plan))), plan
    )


def test_simulators_and_models_go_by_label():
    allowed = pd.DataFrame([[True, False], [True, True], [False, True]])
    start, ends = pd.Series({2: 0.75, 0: 0.25}), pd.Series({1: False, 2: False, 0: True})
    given = {"available": shuffled(allowed), "start": start, "terminal": ends, "discount": 0.9}
    simulator = smdjax.from_simulator(
        lambda key, s, a: (s, 0.0), states=3, actions=2, reward_range=(0, 1), **given
    )
    demand = pd.Series([5, 7, 7, 7]).value_counts(normalize=True)
    model = smdjax.from_model(
        lambda s, a, e: (s, jnp.float32(e)),
        states=3,
        actions=2,
        events=[5, 7],
        probabilities=demand,
        **given,
    )
    for mdp in (simulator, model, model.with_start(start)):
        assert (mdp.start.tolist(), mdp.action.tolist()) == ([0.25, 0, 0.75], [0, 0, 1, 1])
        assert mdp.is_terminal.tolist() == [True, False, False]
    best = smdjax.optimum(model)
    assert best.value == pytest.approx(0.75 * 65)
    table = shuffled(smdjax.policy_table(model, best.policy))
    np.testing.assert_array_equal(checked_policy(model, table), best.policy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": pd.Series({"quite": 1.0})} | NAMES, "'quite', which is not one of the states"),
        ({"start": pd.Series({"quiet": 1.0})}, "name the states.*to_numpy"),
        ({"start": pd.Series([0.5, 0.5], ["full"] * 2)} | NAMES, "'full' more than once"),
        ({"R": GRID.iloc[1:]} | NAMES, "state quiet, action wait has the reward nan.*left out"),
        ({"R": GRID.rename(columns={"cut": "fell"})} | NAMES, "'fell'.*not one of the actions"),
        ({"P": flat(P).iloc[:, ::-1].reset_index(drop=True)} | NAMES, "label the rows too"),
    ],
)
def test_labels_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_a_default_index_beside_numbered_names_is_warned_of():
    with pytest.warns(InputWarning, match="read by position"):
        mdp = build(state_names=[3, 2, 1, 0], start=pd.Series([1.0, 0, 0, 0]))
    assert mdp.start[0] == 1
    assert mdp.with_start(pd.Series([1.0, 0, 0, 0]).rename_axis("state")).start[3] == 1


def test_labels_go_by_position_with_a_warning_where_the_mdp_has_no_names():
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9)
    shares, policy = [0.125, 0.125, 0.25, 0.5], np.eye(3)[[0, 1, 2, 0]]
    for labels in (STATES, [1, 2, 3, 4]):
        with pytest.warns(InputWarning, match="the states have no names"):
            assert mdp.with_start(pd.Series(shares, labels)).start.tolist() == shares
    with pytest.warns(InputWarning, match="the actions have no names.*wait, cut, sell"):
        found = checked_policy(mdp, pd.DataFrame(policy, columns=ACTIONS))
    np.testing.assert_array_equal(found, policy)
    with pytest.warns(InputWarning, match="the costs have no names"):
        limited = smdjax.constrain(mdp, R, at_most=pd.Series({"fuel": 9}))
    assert limited.constraint_set.threshold == 9
    # A list of chosen actions has no order to go by.
    with pytest.raises(ValueError, match="'cut', which is not one of the actions"):
        checked_policy(mdp, pd.Series([*ACTIONS, "wait"]))


def test_a_dict_of_states_serves_wherever_a_series_does():
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9, **NAMES)
    np.testing.assert_allclose(
        mdp.with_start({"full": 0.75, "quiet": 0.25}).start, [0.25, 0, 0.75, 0]
    )
    with pytest.raises(ValueError, match="'idle' is not one of the states"):
        mdp.with_start({"idle": 1})
    assert simulator(terminal=[1], terminal_reward={1: 5}).endings.reward.tolist() == [0, 5]


def simulator(**options):
    options = {"cost_range": [(0, 1), (2, 3)], "cost_names": ["wear", "fuel"]} | options
    return smdjax.from_simulator(
        lambda key, state, action: (state, 0.0, jnp.array([1.0, 2.0])),
        states=2,
        actions=1,
        reward_range=pd.Series({"min": 0, "max": 1}),
        discount=0.9,
        **options,
    )


RANGES = {"fuel": (2, 3), "wear": (0, 1)}
EXTREMES = pd.DataFrame(RANGES).agg(["min", "max"])


@pytest.mark.parametrize("ranges", [RANGES, pd.Series(RANGES), EXTREMES, EXTREMES.T])
def test_cost_ranges_go_by_name(ranges):
    assert simulator(cost_range=ranges).cost_range.tolist() == [[0, 1], [2, 3]]
    model = smdjax.from_model(
        lambda state, action, event: (state, 0.0, {"wear": 1.0, "gas": 2.0}),
        states=2,
        actions=1,
        events=1,
        discount=0.9,
        cost_range=ranges,
        cost_names=["fuel", "wear"],
    )
    assert model.cost_range.tolist() == [[2, 3], [0, 1]]
    with pytest.raises(ValueError, match="but the costs are wear, time"):
        simulator(cost_range=ranges, cost_names=["wear", "time"])


DAYS = pd.DataFrame({"x": [0.0, 1, 2], "y": [1.0, 3, 5]}, index=["mon", "tue", "wed"])
NUMBERED = DAYS.reset_index(drop=True)


@pytest.mark.parametrize(
    ("features", "target"),
    [
        (DAYS[["x"]], shuffled(DAYS.y)),
        (shuffled(DAYS.x), DAYS.y),
        (NUMBERED[["x"]], DAYS.y),
        (DAYS[["x"]], DAYS.y.to_numpy()),
        (pd.concat([DAYS.x] * 2), pd.concat([DAYS.y] * 2)),
    ],
)
def test_a_regression_pairs_rows_by_label(features, target):
    fit = smdjax.regress(features, target)
    assert (fit.intercept, *fit.coefficients) == pytest.approx((1, 2))


def test_a_regression_refuses_other_labels_and_warns_of_shuffled_row_numbers():
    with pytest.raises(ValueError, match=r"target \(tue, wed\) do not match"):
        smdjax.regress(DAYS.x[:2], DAYS.y[1:])
    with pytest.warns(InputWarning, match="matched by those numbers"):
        assert smdjax.regress(NUMBERED.x, shuffled(NUMBERED.y)).coefficients == pytest.approx([2])


def test_a_game_matches_its_vectors_to_the_matrix():
    b = pd.Series({"y": 7, "x": 8})
    game = smdjax.box_simplex_game(DAYS, b, shuffled(DAYS.y))
    assert (game.b.tolist(), game.c.tolist()) == ([8, 7], [1, 3, 5])
    assert smdjax.linf_regression(DAYS, shuffled(DAYS.y)).c.tolist() == [1, 3, 5, -1, -3, -5]
    with pytest.raises(ValueError, match="do not match those of M's columns"):
        smdjax.box_simplex_game(DAYS, b.rename({"x": "z"}), 0)
