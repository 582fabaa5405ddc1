import json
import sys
from pathlib import Path

import pytest

import smdjax
from smdjax.cli import main
from smdjax.sweep.execution.run import Execution, Sweep

QUICKSTART = Path(__file__).parents[3] / "configs" / "quickstart.toml"


def cells(config):
    return Sweep(config, None, Execution()).config.cells


def column(config, block, key):
    return [getattr(cell, block).get(key) for cell, _ in cells(config)]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.5, [0.5]),
        ([0.5, 0.25], [0.5, 0.25]),
        ({"log": [0.001, 0.1], "points": 3}, [0.001, 0.01, 0.1]),
        ({"log": [2, 20], "points": 3}, [2, 6, 20]),
        ({"linear": [0.5, 1.0], "points": 3}, [0.5, 0.75, 1]),
        ({"range": [1, 4]}, [1, 2, 3]),
    ],
)
def test_the_forms_of_an_axis(config, value, expected):
    made = config(solver={"method": "smd", "step_dual": value})
    assert column(made, "solver", "step_dual") == expected


def test_zipped_keys_move_together_across_blocks(config):
    problem = {"states": [4, 8], "seed": [0, 1, 2], "zip": ["states", "run.samples"]}
    found = cells(config(problem, samples=[100, 200]))
    assert len(found) == 6
    assert {(c.problem["states"], c.run["samples"]) for c, _ in found} == {(4, 100), (8, 200)}


def test_an_option_goes_only_to_those_that_take_it(config):
    problem = {"source": ["garnet", "game"], "rows": [3, 4]}
    found = cells(config(problem, {"method": ["smd", "exact"], "scale_dual": [1, 2, 3]}))
    assert len(found) == (1 + 2) * (3 + 1)
    for cell, _ in found:
        assert ("scale_dual" in cell.solver) == (cell.solver["method"] == "smd")
        assert ("discount" in cell.problem) != ("rows" in cell.problem)


def test_each_problem_block_meets_each_solver_block():
    found = cells(
        {
            "problem": [{"source": "forest", "discount": 0.9}, {"source": "game"}],
            "solver": [{"method": "smd", "scale_dual": [1, 2]}, {"method": "smd"}],
            "run": {"samples": 1e3},
        }
    )
    assert len({cell.name for cell, _ in found}) == 6


@pytest.mark.parametrize(
    ("run", "seeds"),
    [
        ({"seeds": 2, "first_seed": 100}, [100, 101]),
        ({"seeds": [7, 3, 7]}, [3, 7]),
        ({"seeds": {"range": [5, 7]}}, [5, 6]),
    ],
)
def test_seeds(config, run, seeds):
    assert list(cells(config(**run))[0][1]) == seeds


def test_a_key_ignores_spelling_but_not_settings(config):
    def key(made, seed=0):
        return cells(made)[0][0].key(seed)

    reordered = config(samples=2e3, curve=3)
    reordered["problem"] = dict(reversed(reordered["problem"].items()))
    assert key(config()) == key(reordered)
    assert len({key(config()), key(config(), 1), key(config({"discount": 0.7}))}) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": {"stats": 4}}, "'stats'; did you mean 'states'"),
        ({"problem": {"source": "garnett"}}, "did you mean 'garnet'"),
        ({"problem": {"source": "absent.csv"}}, "no file .*absent.csv"),
        ({"problem": {"discount": [0.8, 1.5]}}, r"discount.*\[0, 1\], not 1.5"),
        ({"problem": {"states": []}}, "problem.states has no values"),
        ({"problem": {"costs": 1, "at_most": {"cost": 1}}}, "did you mean 'cost0'"),
        ({"problem": {"states": [4, 5], "zip": ["states", "action"]}}, "'problem.actions'"),
        ({"problem": {"states": [4, 5], "zip": ["states", "actions"]}}, "as many values"),
        ({"solver": {"method": "smd_sync"}}, "did you mean 'smd-sync'"),
        ({"solver": {"method": "smd", "step_duel": 1}}, "did you mean 'step_dual'"),
        ({"solver": {"method": "smd", "step_dual": [1, -1]}}, "step_dual must be"),
        ({"solver": {"method": "smd", "step_dual": {"log": [0, 1], "points": 3}}}, "each end"),
        ({"solver": {"method": "smd", "step_dual": {"log": [1, 2]}}}, "points = n"),
        ({"solver": {"method": "smd", "step_dual": 1}, "epsilon": 1}, "drop step_dual"),
        ({"solver": {"scale": [[1, 2]]}}, "scale must be one value"),
        ({"report": {"measure": "gaps"}}, "did you mean 'gap'"),
        ({"report": {"pool": "state"}}, "did you mean 'states'"),
        ({"seed": 3}, "did you mean 'seeds'"),
        ({"seeds": 0}, "run.seeds"),
        ({"seeds": True}, "run.seeds"),
        ({"samples": 10.5}, "run.samples"),
        ({"epsilon": -1}, "run.epsilon"),
        ({"dtype": "half"}, "run.dtype"),
        ({"seeds": 10**9}, "at most 10,000,000 runs"),
        ({"seeds": 1e30}, "at most 10,000,000 runs"),
        ({"seeds": 10**5, "problem": {"seed": {"range": [0, 10**4]}}}, "1,000,000,000 runs"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(config, sweep, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        sweep(config(**changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_in_any_encoding_finds_files_beside_it(tmp_path, write_machine, encoding):
    write_machine(tmp_path / "Zürich.csv")
    text = '[problem]\r\nsource = "Zürich.csv"\r\ndiscount = 0.9\r\n[run]\r\nsamples = 100\r\n'
    (tmp_path / "sweep.toml").write_bytes(text.encode(encoding))
    plan = Sweep(tmp_path / "sweep.toml", None, Execution()).plan()
    assert [setup.sizes for setup in plan.setups.values()] == [{"states": 2, "pairs": 4}]


def test_a_config_in_another_code_page_needs_the_flag(tmp_path, write_machine, capsys):
    write_machine(tmp_path / "станок.csv")
    text = '[problem]\nsource = "станок.csv"\ndiscount = 0.9\n[run]\nsamples = 100\n'
    (tmp_path / "sweep.toml").write_bytes(text.encode("cp1251"))
    command = ["sweep", str(tmp_path / "sweep.toml"), "--dry-run"]
    assert main(command) == 2
    assert "--encoding" in capsys.readouterr().err
    assert main([*command, "--encoding", "cp1251"]) == 0


def test_all_the_models_are_listed_in_the_stated_dialect(tmp_path):
    rows = "".join(f"да,идти,да,{model},1,1\n" for model in (4, 7))
    header = "state,action,next_state,idoutcome,probability,reward\n"
    (tmp_path / "m.csv").write_bytes((header + rows).encode("cp1251"))
    problem = {"source": str(tmp_path / "m.csv"), "model": "all", "discount": 0.5}
    with pytest.raises(ValueError, match=r"the key encoding of \[problem\]"):
        cells({"problem": problem, "run": {"samples": 9}})
    made = {"problem": problem | {"encoding": "cp1251"}, "run": {"samples": 9}}
    assert column(made, "problem", "model") == [4, 7]


def test_an_environment_that_cannot_be_found_is_not_blamed_on_its_options(monkeypatch):
    def lake(name):
        return {"problem": {"source": name, "map_name": "8x8"}, "run": {"samples": 9}}

    with pytest.raises(ValueError, match="cannot make FrozenLak-v1"):
        cells(lake("gym:FrozenLak-v1"))
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ModuleNotFoundError, match="pip install"):
        cells(lake("gym:FrozenLake-v1"))


def test_a_random_environment_has_a_map_for_each_seed_and_a_fixed_one_has_no_seed():
    def lakes(**problem):
        problem = {"source": "gym:FrozenLake-v1", "discount": 0.9, "seed": [0, 5]} | problem
        return [cell for cell, _ in cells({"problem": problem, "run": {"samples": 9}})]

    drawn = [cell.inputs for cell in lakes(map_name="none")]
    assert len(set(drawn)) == 2
    assert drawn == [cell.inputs for cell in lakes(map_name="none")]
    assert {(cell.inputs, "seed" in cell.problem) for cell in lakes()} == {("", False)}


def test_a_script_runs_in_each_cells_precision(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "woods.py").write_text("import smdjax\nmdp = smdjax.instances.forest()")
    run = {"samples": 9, "dtype": ["float32", "float64"]}
    made = Sweep(
        {"problem": {"source": f"py:{tmp_path}/woods.py:mdp"}, "run": run}, None, Execution()
    )
    built = [made.catalogue.problem(cell).discount.dtype for cell, _ in made.config.cells]
    assert built == run["dtype"]


def test_a_factory_with_open_options_takes_any_key(config, sweep):
    heard = []

    def mine(**options):
        heard.append(options)
        return smdjax.method("q-learning", **options)

    runs = sweep(
        config(solver={"method": "mine", "scale": [1, 2]}, seeds=1), solvers={"mine": mine}
    )
    assert list(runs.status) == ["ok"] * 2
    assert {options["scale"] for options in heard} == {1, 2}


def test_a_sweep_warns_of_an_outlier_as_solve_does(tmp_path, write_machine):
    problem = {"source": str(write_machine(tmp_path / "m.csv", reward=-1e9)), "discount": 0.5}
    with pytest.warns(UserWarning, match="the rewards span"):
        Sweep({"problem": problem, "run": {"samples": 9}}, None, Execution()).plan()


def test_terminal_rewards_are_swept_by_state(tmp_path, sweep):
    (tmp_path / "m.csv").write_text("state,action,next_state,p,reward\ns,go,end,1,1\n")
    problem = {"source": str(tmp_path / "m.csv"), "discount": 0.5, "start": "s"}
    problem["terminal_reward"] = {"end": [2, 6]}
    runs = sweep({"problem": problem, "solver": {"method": "exact"}, "run": {"samples": 1}})
    assert sorted(runs.value) == pytest.approx([2, 4])


def test_bad_toml_exits_with_its_line(tmp_path, capsys):
    (tmp_path / "bad.toml").write_text("[problem]\nsource = garnet\n")
    assert main(["sweep", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "out")]) == 2
    assert "line 2" in capsys.readouterr().err


def test_a_dry_run_counts_and_writes_nothing(tmp_path, config, capsys):
    made = config({"states": [4, 5], "discount": [0.5, 0.8], "seed": [0, 1]})
    lines = [f"{b}.{k} = {json.dumps(v)}" for b, block in made.items() for k, v in block.items()]
    (tmp_path / "c.toml").write_text("\n".join(lines))
    assert main(["sweep", str(tmp_path / "c.toml"), "--dry-run", "--out", str(tmp_path / "o")]) == 0
    shown = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert shown == {"runs": "32", "compilations": "2", "samples": "64,000", "memory": "about"}
    assert not (tmp_path / "o").exists()


def test_the_example_is_the_quickstart_and_overwrites_nothing(tmp_path):
    path = tmp_path / "example.toml"
    assert main(["example", str(path)]) == 0
    assert path.read_bytes() == QUICKSTART.read_bytes()
    assert len(cells(path)) > 1
    path.write_text("mine")
    assert main(["example", str(path)]) == 2
    assert path.read_text() == "mine"
