import sys

import jax
import pytest

import smdjax
from smdjax.running.sources import load_source
from tests.io.dense import HEADER, assert_same_mdp

SCRIPT = """
import smdjax

def make(states=3, discount=0.5):
    def step(rng, state, action):
        return state, 1.0
    return smdjax.from_python_simulator(
        step, states=states, actions=2, reward_range=(0, 1), discount=discount
    )

mdp = make()

def broken():
    return 1 / 0

def switch(large=True, country="se", **rest):
    return make(states=2 + large + (country == "no"))
"""


def test_a_built_in_takes_parameters_and_a_seed():
    expected = smdjax.instances.garnet(jax.random.key(7), states=9, actions=2, discount=0.8)
    assert_same_mdp(load_source("garnet:states=9, actions=2,seed=7", discount=0.8), expected)
    assert_same_mdp(load_source("garnet:states=9,discount=0.8", actions=2, seed=7), expected)
    assert load_source("game:rows=3,columns=2").rows == 3


def test_gymnasium_takes_parameters_and_a_start():
    mdp = load_source("gym:FrozenLake-v1:map_name=8x8,is_slippery=false", discount=0.5, start="62")
    assert mdp.states == 65
    assert smdjax.optimum(mdp).value == pytest.approx(1)


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[gym\]"'):
        load_source("gym:Taxi-v4", discount=0.9)


def test_constraints_name_columns(saved):
    path = saved(f"{HEADER},Fuel Used,note\n0,a,0,1,1,2,x\n0,b,0,1,0,0,y\n", "a,b=1.csv")
    mdp = load_source(str(path), discount=0.9, constraints=["fuel_used <= 5", "Fuel Used>=-1e0"])
    assert [mdp.describe_constraint(k) for k in (0, 1)] == ["Fuel Used <= 5", "Fuel Used >= -1"]
    assert smdjax.optimum(mdp).value == pytest.approx(2.5)


def test_a_script_gives_an_mdp_or_a_function(saved, monkeypatch):
    path = saved(SCRIPT, "own_simulator.py")
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert load_source(f"py:{path}:mdp").discount == 0.5
    assert load_source(f"py:{path}:mdp", discount=0.9).discount == 0.9
    assert load_source("py:own_simulator:make:states=5").states == 5
    for name, message in {
        "broken": "own_simulator.py, line 14: ZeroDivisionError",
        "mpd": "did you mean 'mdp'",
        "smdjax": "gives a module",
        "make:state=1": "did you mean 'states'",
    }.items():
        with pytest.raises(ValueError, match=message):
            load_source(f"py:{path}:{name}")


@pytest.mark.filterwarnings("error:.*counts as true")
@pytest.mark.parametrize("word", ["no", "Off", "false", "0"])
def test_a_word_for_false_is_false_for_every_kind_of_source(word, saved, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert load_source(f"py:{saved(SCRIPT, 'switched.py')}:switch:large={word}").states == 2
    assert not load_source(f"inventory:tabular={word}", discount=0.9).has_table
    lake = load_source(f"gym:FrozenLake-v1:is_slippery={word}", discount=0.5)
    assert smdjax.optimum(lake).value == pytest.approx(0.5**5)


def test_text_stays_text_where_no_boolean_is_declared(saved, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = f"py:{saved(SCRIPT, 'switched.py')}:switch"
    assert load_source(f"{source}:country=no").states == 4
    with pytest.warns(UserWarning, match="counts as true"):
        load_source(f"{source}:other=no")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("garnett:states=3", {}, "did you mean 'garnet'"),
        ("GARNET", {}, "did you mean 'garnet'"),
        ("TAXI", {}, r"did you mean 'gym:Taxi-v\d'"),
        ("zebra", {}, r"neither a file nor a built-in\. A source"),
        ("inventory:tabular=perhaps", {}, "tabular must be true or false"),
        ("Taxi-v4", {}, "did you mean 'gym:Taxi-v4'"),
        ("missing.csv", {}, "missing.csv: there is no such file"),
        (".", {}, "is a folder"),
        ("garnet:state=3", {}, "did you mean 'states'"),
        ("garnet:256", {}, "write NAME=VALUE"),
        ("garnet:states=many", {}, "states must be a whole number"),
        ("garnet:states=1e12", {}, "at most|limit"),
        ("garnet:seed=-1", {}, "seed must be"),
        ("garnet", {"discount": None}, "needs a discount"),
        ("garnet", {"start": "64"}, "start state '64'"),
        ("garnet", {"constraints": ["fuel<5"]}, "cannot read the constraint"),
        ("garnet", {"constraints": ["fuel<=nan"]}, "cannot read the constraint"),
        ("garnet", {"constraints": ["fuel<=5"]}, "no cost called 'fuel'"),
        ("game", {}, "is a game"),
        ("gym:Taxy-v4", {}, "cannot make Taxy-v4"),
        ("gym:FrozenLake-v1:size=3", {}, "size"),
        ("py:file.py", {}, "write py:FILE.py:NAME"),
    ],
)
def test_bad_sources_name_their_cause(source, options, message):
    with pytest.raises((ValueError, OSError), match=message):
        load_source(source, **{"discount": 0.9, **options})


def test_a_python_file_without_its_prefix_is_told_of_it():
    with pytest.raises(ValueError, match=r"is written py:shop\.py:make"):
        load_source("shop.py:make")
