import unicodedata

import numpy as np
import pytest

import smdjax
from smdjax.running.sources import list_models
from tests.io.dense import HEADER, assert_same_mdp, values

pytestmark = pytest.mark.both_versions

MOVES = "from_state,action,to_state,probability\n0,0,0,0.5\n0,0,1,0.5\n0,1,1,1\n1,0,0,1\n"


def loops(saved, ids, **options):
    rows = "".join(f'"{name}",a,"{name}",1,{k}\n' for k, name in enumerate(ids))
    return smdjax.read_mdp(saved(f"{HEADER}\n{rows}"), discount=0, **options)


@pytest.mark.parametrize(
    "ids",
    [
        ["-3", "2", "10", "1000000000000"],
        ["007", "7", "NA", "nan", "None", "null", "TRUE", "Zürich"],
        ["1.0", "1.1", "1.10", "1.5"],
        ["1,0", "1,1", "2,0"],
        ["s2", "s10"],
        ["#1", "#2"],
        ["9007199254740992", "9007199254740993", "1" + "0" * 40],
    ],
)
def test_ids_come_back_as_written_and_in_order(saved, ids):
    mdp = loops(saved, ids[::-1])
    assert mdp.labels.states == tuple(ids)
    assert values(mdp).tolist() == list(range(len(ids)))[::-1]


def test_two_spellings_of_one_id_are_one_state(saved):
    split = unicodedata.normalize("NFD", "é")
    rows = f"3,a,é,1,0\n{split},a,1e+05,1,0\n100000,a,3.0,1,0\n"
    mdp = smdjax.read_mdp(saved(f"{HEADER}\n{rows}"), discount=0.9)
    assert mdp.labels.states == ("3", "100000", "é")
    assert not mdp.terminal.any()


def test_ids_that_look_alike_get_a_warning(saved):
    with pytest.warns(UserWarning, match="'Low' and 'low'"):
        assert loops(saved, ["low", "Low"]).states == 2


@pytest.mark.parametrize("start", [20, "20", "20.0", 20.0, {20: 1}, [0, 1, 0]])
def test_the_start_is_an_id_and_not_an_index(saved, start):
    assert loops(saved, ["1", "20", "300"], start=start).start.tolist() == [0, 1, 0]


def test_an_unknown_start_is_refused(saved):
    with pytest.raises(ValueError, match="start state '0' is not one of the states: 1, 20"):
        loops(saved, ["1", "20"], start=0)


def test_a_hub_with_very_many_actions_cannot_exhaust_memory(saved):
    rows = "".join(f"0,{k},{k},1,0\n" for k in range(20_000))
    with pytest.raises(ValueError, match="20,000 states x 20,000 actions"):
        smdjax.read_mdp(saved(f"{HEADER}\n{rows}"), discount=0.9)


def test_numeric_columns_are_costs_and_text_is_ignored(saved):
    path = saved(f"{HEADER},Fuel,note,toll\n0,a,0,1,1,2,ok,\n0,b,0,1,0,0,,3\n")
    mdp = smdjax.read_mdp(path, discount=0.9)
    assert mdp.labels.costs == ("Fuel",)
    assert smdjax.optimum(smdjax.constrain(mdp, "fuel", at_most=5)).value == pytest.approx(2.5)
    with pytest.raises(ValueError, match="line 2: toll is empty"):
        smdjax.read_mdp(path, discount=0.9, costs=["toll"])


def test_a_done_column_ends_the_episode(saved):
    mdp = smdjax.read_mdp(
        saved(f"{HEADER},done\nx,a,x,0.5,1,True\nx,a,x,0.5,1,False\n"), discount=0.9
    )
    assert smdjax.optimum(mdp).value == pytest.approx(1 / 0.55)


def test_rewards_in_a_second_file(saved):
    rewards = saved("state;action;reward;fuel\n1;0;3;1\n1;1;0;0\n0;1;2,5;1\n0;0;1;1\n", "r.csv")
    rows = "0,0,0,0.5,1,1\n0,0,1,0.5,1,1\n0,1,1,1,2.5,1\n1,0,0,1,3,1\n"
    whole = smdjax.read_mdp(saved(f"{HEADER},fuel\n{rows}"), discount=0.9)
    for costs in (None, ["fuel"]):
        assert_same_mdp(
            smdjax.read_mdp(saved(MOVES), rewards=rewards, discount=0.9, costs=costs), whole
        )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,1\n0,1,1\n", "mdp.csv, line 5: state 1, action 0 has no reward in"),
        ("0,0,1\n0,1,1\n1,0,1\n0,1,2\n", "r.csv, line 5: state 0, action 1 has a reward already"),
        ("0,0,1\n0,1,1\n1,0,1\n2,0,1\n", "r.csv, line 5: .* no transitions"),
        ("0,0,1\n0,1,inf\n1,0,1\n", "state 0, action 1 has the reward inf"),
    ],
)
def test_a_second_file_must_match_the_first(saved, rows, message):
    rewards = saved(f"state,action,reward\n{rows}", "r.csv")
    with pytest.raises(ValueError, match=message):
        smdjax.read_mdp(saved(MOVES), rewards=rewards, discount=0.9)


def test_one_model_of_a_stack(saved):
    path = saved(f"{HEADER},idoutcome\n0,0,0,1,1,10\n0,0,0,1,2,9\n0,0,0,0.5,3,11\n")
    assert list_models(path) == ["9", "10", "11"]
    assert values(smdjax.read_mdp(path, discount=0.9, model=9)) == pytest.approx([20])
    for model, message in ((None, "stacks 3 models.*--model"), (0, "no model 0"), (11, "line 4")):
        with pytest.raises(ValueError, match=message):
            smdjax.read_mdp(path, discount=0.9, model=model)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "pairs", "start", "expected"),
    [
        ("machine", 20, 1, [-2.385044, -11.591169, -0.299247, -1.463651]),
        ("riverswim", 40, 9, [58.358876, 25.002537, 56.826981, 2.500048]),
        ("riverswim_100_models", 40, 8, [58.358876, 25.002537, 56.826981, 2.500048]),
        ("ruin", 66, 5, [5.491624, 4.295965, 0.966466, 0.670423]),
        ("ruin_repeated_rows", 66, 5, [5.491624, 4.295965, 0.966466, 0.670423]),
        ("cliff", 156, 37, [-9.366962, -122.408348, 0, 0]),
        ("inventory1", 231, 10, [245.017668, 159.796832, 23.325937, 12.036167]),
        ("population", 255, 44, [-13107.294992, -19979.206502, -1500, -2188]),
        ("riverswim6", 12, 0, [1530.963998, 23.729906, 668.807339, 2.885549]),
        ("replacement", 20, 0, [-5.338297, -17.570420, -0.713985, -1.985277]),
    ],
)
def test_public_files_have_their_known_values(public_mdps, name, pairs, start, expected):
    model = 0 if "models" in name else None
    mdp = smdjax.read_mdp(public_mdps / f"{name}.csv", discount=0.9, start=start, model=model)
    uniform = np.zeros((mdp.states, mdp.actions))
    uniform[mdp.state, mdp.action] = 1
    uniform /= uniform.sum(axis=1, keepdims=True)
    found = []
    for problem in (mdp, mdp.with_discount(1)):
        found += [smdjax.optimum(problem).value, smdjax.evaluate(problem, uniform).value]
    assert mdp.pairs == pairs
    assert found == pytest.approx(expected, abs=1e-6)
