"""Tables whose columns could be misread: stages, counters, a second table of rewards, goals."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax import InputWarning
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.schema import resolve
from tests.cli.running import smdjax_command
from tests.io.dense import HEADER, assert_same_mdp, random_arrays, values

pytestmark = [pytest.mark.both_versions, pytest.mark.filterwarnings("ignore::smdjax.InputWarning")]

P, R = random_arrays(5)
COLUMNS = HEADER.split(",")
TABLE = pd.DataFrame(dict(zip(COLUMNS, (*np.nonzero(P), P[P > 0], R[P > 0]), strict=True)))
NAMED = TABLE.assign(
    state="s" + TABLE.state.astype(str),
    action="a" + TABLE.action.astype(str),
    next_state="s" + TABLE.next_state.astype(str),
)
LOG = pd.DataFrame(
    [(0, 0, 0, 1), (0, 1, 1, 0), (1, 0, 0, 2), (0, 0, 0, 1), (0, 0, 0, 1), (0, 0, 1, 1)] * 2,
    columns=["state", "action", "next_state", "reward"],
)


@pytest.fixture(params=["csv", "npz", "DataFrame"])
def read(request, tmp_path):
    """`read_mdp` of a table in each form that it can take."""

    def reading(table, **options):
        source = table if request.param == "DataFrame" else tmp_path / f"table.{request.param}"
        if request.param == "csv":
            table.to_csv(source, index=False)
        elif request.param == "npz":
            np.savez(source, **{name: table[name].tolist() for name in table})
        return smdjax.read_mdp(source, **{"discount": 0.9} | options)

    return reading


def test_a_dataframe_is_read_as_its_file_would_be():
    expected = smdjax.from_arrays(P, R, discount=0.9)
    for frame in (
        TABLE[::-1],
        TABLE.astype(float),
        TABLE.convert_dtypes(),
        NAMED.astype({"state": "category"}).set_index(["state", "action"]),
    ):
        assert_same_mdp(smdjax.read_mdp(frame, discount=0.9), expected)
    with pytest.raises(ValueError, match=r"DataFrame, at iloc\[2\]: reward is empty"):
        smdjax.read_mdp(TABLE.assign(reward=TABLE.reward.drop(2)), discount=0.9)


@pytest.mark.parametrize("name", ["t", "Stage", "month"])
def test_stages_are_never_pooled_in_silence(read, name):
    stages = ["Jan", "Feb"] if name == "month" else [0, 1]
    with pytest.raises(ValueError, match=f"probabilities for each '{name}'.*part of the state"):
        read(pd.concat([TABLE.assign(**{name: stage}) for stage in stages]))
    cells = itertools.product(stages, (0, 1), (0, 1))
    rows = [(t, s, a, a, s + stages.index(t)) for t, s, a in cells]
    certain = pd.DataFrame(rows, columns=[name, *LOG])
    with pytest.raises(ValueError, match=f"a row for each '{name}'.*part of the state"):
        read(certain)
    with pytest.warns(InputWarning, match="every 'Monat' are pooled"):
        read(certain.drop(columns=name).assign(Monat=np.repeat([3, 4], 4)))
    with pytest.warns(InputWarning, match=f"every '{name}' are pooled"):
        pooled = read(LOG.assign(**{name: stages * 6}))
    assert values(pooled) == pytest.approx(values(read(LOG)))


@pytest.mark.parametrize(
    "columns",
    [
        {"n": range(12)},
        {"N": [1, 2, 3, 4] * 3},
        {"n": np.arange(12) ** 2},
        {"num": np.random.default_rng(0).permutation(12)},
        {"prob": np.where(LOG.state, 1, np.where(LOG.action, 0.3, 0.7))},
        {"p": np.where(LOG.state, 1, 0.5), "n": range(12)},
        {"action_prob": np.linspace(0.1, 0.2, 12)},
    ],
)
def test_a_logs_own_columns_are_not_taken_for_weights(read, columns):
    mdp = read(LOG.assign(**columns))
    assert mdp.table.probability.tolist() == pytest.approx([0.75, 0.25, 1, 1])


def test_unclear_weights_are_refused_and_counts_are_kept(read):
    distinct = LOG.drop_duplicates()
    assert read(distinct.assign(n=[9, 4, 7, 1])).table.probability[0] == pytest.approx(0.9)
    with pytest.raises(ValueError, match="'n' may number the rows"):
        read(distinct.assign(n=range(1, 5)))
    with pytest.raises(ValueError, match=r"sum to.*logging policy's, name it action_prob"):
        read(LOG.assign(prob=np.linspace(0.3, 0.7, 12)))
    with pytest.raises(ValueError, match="sum to 2"):
        read(pd.concat([TABLE, TABLE]))


GOAL = pd.DataFrame(
    [(5, 0, 7, 0.3, 0), (5, 0, 9, 0.7, 0), (7, 0, 7, 1, 0), (9, 0, 9, 1, 0)], columns=COLUMNS
)


def test_a_goal_that_loops_can_be_made_terminal(read):
    options = {"discount": None, "total": True, "start": 5, "terminal_reward": {7: 1}}
    for terminal in (7, [7, 9], "7,9", {"7"}):
        assert smdjax.optimum(read(GOAL, terminal=terminal, **options)).value == pytest.approx(0.3)
    with pytest.warns(InputWarning, match="ignored at state 7.*--terminal"):
        read(GOAL, **options)
    with pytest.warns(InputWarning, match="reward of terminal state 7 is ignored"):
        read(GOAL.assign(reward=[0, 0, 1, 0]), terminal=7)
    with pytest.raises(ValueError, match="terminal state '1' is not one of 5, 7, 9"):
        read(GOAL, terminal=1)


def test_the_command_and_a_config_make_a_goal_terminal(saved, tmp_path):
    path = saved(GOAL.to_csv(index=False))
    flags = "--total", "--start", 5, "--terminal", 7, "--terminal-reward", "7=1", "--json"
    assert smdjax_command("solve", path, *flags).json["value"] == pytest.approx(0.3)
    problem = {"source": path.name, "total": True, "terminal": [7, 9]}
    catalogue = Catalogue(tmp_path)
    ((cell, _),) = resolve({"problem": problem, "run": {"samples": 100}}, catalogue).cells
    assert catalogue.problem(cell).is_terminal.tolist() == [False, True, True]


@pytest.mark.parametrize("table", [TABLE, NAMED])
@pytest.mark.parametrize("keys", [COLUMNS[:1], COLUMNS[:2], COLUMNS[:3], ["state", "next_state"]])
def test_rewards_come_by_state_by_pair_or_by_transition(saved, table, keys):
    table = table.assign(reward=table.groupby(keys).reward.transform("first"))
    moves, rewards = table.drop(columns="reward"), table.groupby(keys).reward.first()[::-1]
    forms = [rewards.reset_index(), rewards, saved(rewards.to_csv(), "a.csv")]
    if keys[1:] != ["next_state"] or table.state[0] == "s0":
        forms += [saved(rewards.to_csv(header=False, sep=";", decimal=","), "b.csv")]
    if keys == COLUMNS[:1]:
        forms += [saved(rewards.rename_axis(None).rename(None).to_csv(), "c.csv")]
    if keys == COLUMNS[:2]:
        grid = rewards.unstack().rename_axis(None)
        forms += [grid, grid.assign(state=grid.index), saved(grid.to_csv(), "c.csv")]
    if keys == COLUMNS[:3]:
        forms += [saved(table.reward.to_csv(index=False, header=False), "c.csv")]
    expected = smdjax.read_mdp(table, discount=0.9)
    for form in forms:
        assert_same_mdp(smdjax.read_mdp(moves, rewards=form, discount=0.9), expected)
    with pytest.raises(ValueError, match="has no reward in"):
        smdjax.read_mdp(moves, rewards=rewards.iloc[1:], discount=0.9)


@pytest.mark.parametrize("text", ["5,-0.04\n7,1\n9,-1\n", "-0.04\n1\n-1\n"])
def test_a_reward_by_state_is_paid_on_arrival_at_a_terminal_one(saved, text):
    moves = GOAL.drop(columns="reward")
    for table, terminal in ((moves[:2], None), (moves, [7, 9])):
        with warnings.catch_warnings(action="error"):
            mdp = smdjax.read_mdp(table, rewards=saved(text), terminal=terminal, discount=0.9)
        assert values(mdp) == pytest.approx([-0.04 + 0.9 * (0.3 - 0.7), 1, -1])


def test_a_table_of_rewards_keeps_costs_that_are_named_like_counts(saved):
    rewards = saved("state,action,reward,weight,n\n5,0,1,2,3\n")
    mdp = smdjax.read_mdp(GOAL.drop(columns="reward")[:2], rewards=rewards, discount=0.9)
    assert mdp.labels.costs == ("weight", "n")


def test_a_few_counts_that_happen_to_rise_are_still_counts():
    table = pd.DataFrame(
        {"state": 0, "action": 0, "next_state": 0, "count": [1, 2, 3], "reward": [6, 0, 0]}
    )
    with pytest.warns(smdjax.InputWarning, match="shares of 6 observations"):
        mdp = smdjax.read_mdp(table, discount=0)
    assert smdjax.optimum(mdp).value == pytest.approx(1)
