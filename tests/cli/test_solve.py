import itertools
import json
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import smdjax
from smdjax.io.policies import policy_dict
from smdjax.running import driver, scorers
from smdjax.running.verdicts import explained
from tests.cli.running import smdjax_command

# From NA, driving earns 1 for 1 of fuel and resting nothing. At discount 0.5 the optimum is 2.
TRIP = """state,action,next_state,probability,reward,fuel,note
NA,=SUM(A1),007,0.5,1,1,drive
NA,=SUM(A1),Zürich,0.5,1,1,
NA,rest,NA,1,0,0,
007,=SUM(A1),NA,1,1,1,
007,rest,end,1,0,0,
Zürich,=SUM(A1),NA,1,1,1,
Zürich,rest,Zürich,1,0,0,
"""
SIMULATOR = """
from pathlib import Path
import smdjax

def step(rng, state, action):
    with open("calls", "a") as calls:
        calls.write(".")
    if Path("broken").exists() and Path("calls").stat().st_size > 200:
        raise RuntimeError("the licence ran out")
    return int(rng.integers(2)), float(action == state)

mdp = smdjax.from_python_simulator(step, states=2, actions=2, reward_range=(0, 1), discount=0.5)
"""
PROBLEM = ("trip.csv", "--discount", 0.5, "--start", "NA")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("trip.csv").write_text(TRIP, "utf-8")
    Path("sim.py").write_text(SIMULATOR)


def solve(*flags):
    return smdjax_command("solve", *PROBLEM, "--samples", "5e4", "--method", "smd-sync", *flags)


def trip():
    return smdjax.read_mdp("trip.csv", discount=0.5, start="NA")


def test_json_is_what_the_library_returns():
    ran = solve("--json", "--seed", 3)
    solution = smdjax.solve(jax.random.key(3), trip(), smdjax.smd_sync(), 50_000)
    result = ran.json
    assert (ran.code, result["method"], result["status"]) == (0, "smd-sync", "ok")
    assert result["samples"] == solution.samples
    assert result["policy"] == policy_dict(trip(), solution.policy)
    assert list(result["policy"]) == ["007", "NA", "Zürich"]
    assert result["optimal_value"] == pytest.approx(2)
    assert result["value"] == pytest.approx(2, abs=0.02)
    assert result["terminal_states"] == ["end"]
    assert "100%" in ran.err
    assert "state end is terminal" in ran.err


def test_text_gives_the_value_the_optimum_the_samples_and_the_time():
    lines = [" ".join(line.split()) for line in solve("--deterministic").out.splitlines()]
    assert {"value 2", "optimal value 2", "samples 49,994", "Zürich =SUM(A1)"} <= set(lines)
    assert any(line.startswith("time ") for line in lines)


def test_evaluate_reads_back_what_solve_wrote():
    solved = solve("--json", "--out", "policy.csv").json
    scored = smdjax_command("evaluate", *PROBLEM, "--policy", "policy.csv", "--json").json
    assert scored["value"] == pytest.approx(solved["value"], rel=1e-12)
    assert scored["optimal_value"] == solved["optimal_value"]
    assert "Zürich,'=SUM(A1)," in Path("policy.csv").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16"])
def test_the_sources_code_page_also_serves_a_policy_that_needs_it(encoding):
    Path("trip.csv").write_text(TRIP.replace("Zürich", "Тверь"), "cp1251")
    rows = "".join(f"{state},=SUM(A1)\n" for state in ("NA", "007", "Тверь"))
    Path("policy.csv").write_text(f"state,action\n{rows}", encoding)
    flags = "--policy", "policy.csv", "--encoding", "cp1251", "--json"
    assert smdjax_command("evaluate", *PROBLEM, *flags).json["value"] == pytest.approx(2)


def test_evaluate_fails_a_policy_that_breaks_a_constraint():
    Path("policy.csv").write_text("state,action\nNA,=SUM(A1)\n007,rest\nZürich,rest\n", "utf-8")
    for limit, code in ((1.5, 0), (0.5, 1)):
        flags = "--policy", "policy.csv", "--constraint", f"fuel<={limit}", "--json"
        ran = smdjax_command("evaluate", *PROBLEM, *flags)
        assert (ran.code, ran.json["constraints"][0]["level"]) == (code, pytest.approx(1))
    assert "breaks fuel <= 0.5" in ran.err


@pytest.mark.parametrize("method", ["smd-sync", "exact"])
def test_a_binding_constraint_reports_its_level_and_multiplier(method):
    ran = solve("--method", method, "--constraint", "Fuel<=1.5", "--json")
    (limit,) = ran.json["constraints"]
    assert (ran.code, ran.json["optimal_value"]) == (0, pytest.approx(1.5))
    assert (limit["name"], limit["relation"], limit["limit"]) == ("fuel", "<=", 1.5)
    assert limit["level"] == pytest.approx(1.5, rel=0.02)
    assert limit["multiplier"] == pytest.approx(1, rel=0.1)
    held = None if method == "exact" else "only in the sampled model"
    assert ran.json.get("constraints_hold") == held


@pytest.mark.parametrize("flags", [(), ("--method", "exact"), ("--exact-time", 0)])
def test_constraints_that_cannot_be_met_never_pass(flags):
    ran = solve("--constraint", "fuel<=-1", "--json", "--out", "policy.csv", *flags)
    assert (ran.code, ran.json["status"]) == (1, "infeasible")
    assert "fuel <= -1" in ran.json["message"]
    assert ran.json["message"] in ran.err
    assert "optimal_value" not in ran.json
    assert not Path("policy.csv").exists()


def test_a_policy_that_breaks_a_constraint_that_can_be_met_is_not_infeasible():
    ran = solve("--constraint", "fuel<=0.01", "--samples", 7)
    assert "this policy breaks fuel <= 0.01, which another policy meets" in ran.err
    assert "status           infeasible" not in ran.out


def test_rounding_that_breaks_a_constraint_is_not_ok():
    ran = solve("--method", "exact", "--constraint", "fuel<=1.95", "--deterministic", "--json")
    assert ran.json["constraints"][0]["level"] == pytest.approx(2)
    assert (ran.code, ran.json["status"]) == (1, "uncertified")


def test_a_loss_beside_a_ruinous_action_is_plain_to_see():
    rows = "idle,cash,idle,1,1 idle,invest,rich,1,0 rich,cash,rich,1,2 rich,invest,rich,1,-1e9"
    Path("ruin.csv").write_text("\n".join(["state,action,next_state,p,reward", *rows.split()]))
    command = "solve", "ruin.csv", "--discount", 0.9, "--start", "idle", "--samples", "1e6"
    command += "--method", "smd-sync"
    result, text = smdjax_command(*command, "--json").json, smdjax_command(*command)
    assert result["loss"] == pytest.approx(18 - result["value"])
    assert result["loss"] > 2
    assert result["relative_loss"] > 0.1
    assert f"loss {result['loss']:.7g}" in " ".join(text.out.split())
    assert text.err.count("the rewards span 1e+09") == 1
    assert "--method exact" in text.err
    lines = text.err.splitlines()
    assert len(lines) == len(set(lines))


@pytest.mark.parametrize("rewards", ["win=1,lose=-1", "-1,0,1"])
def test_terminal_rewards_go_by_id_or_by_position(rewards):
    rows = "state,action,next_state,p,reward\ns,up,win,1,-0.04\ns,down,lose,1,0\n"
    Path("ends.csv").write_text(rows)
    flags = "--discount", 0.9, "--start", "s", "--method", "exact", f"--terminal-reward={rewards}"
    assert smdjax_command("solve", "ends.csv", *flags, "--json").json["value"] == pytest.approx(
        0.86
    )


def test_a_note_is_printed_once():
    Path("log.csv").write_text("state,action,next_state,reward\na,go,a,1\na,go,b,0\nb,go,a,0\n")
    ran = smdjax_command("solve", "log.csv", "--discount", 0.5, "--method", "exact")
    said = [line.partition(": ")[2] for line in ran.err.splitlines()]
    assert "observed" in ran.err
    assert not any(one in other for one, other in itertools.permutations(said, 2))


def test_a_chain_that_does_not_mix_gets_a_warning():
    np.savez("swap.npz", P=[[0, 1], [1, 0]], R=[1, 0])
    ran = smdjax_command("solve", "swap.npz", "--average", "--method", "exact", "--json")
    assert (ran.code, ran.json["value"]) == (0, pytest.approx(0.5))
    assert "does not mix" in ran.err


def test_a_run_that_fails_prints_strict_json_and_keeps_the_old_policy():
    Path("policy.csv").write_text("old")
    Path("bad.py").write_text(
        "import smdjax\nmdp = smdjax.from_simulator(lambda key, state, action: (state, 7.0),"
        " states=1, actions=2, reward_range=(0, 1), discount=0.5)"
    )
    ran = smdjax_command("solve", "py:bad.py:mdp", "--samples", 99, "--json", "--out", "policy.csv")
    assert (ran.code, ran.json["status"]) == (1, "non-finite")
    assert "in state 0, the simulator returned a reward outside its range" in ran.err
    assert Path("policy.csv").read_text() == "old"


def test_a_game_gives_its_strategies_and_gap():
    flags = "--method", "mirror-prox", "--samples", "1e5", "--json", "--out", "xy.csv"
    result = smdjax_command("solve", "game:rows=5,columns=3", *flags).json
    assert (len(result["x"]), sum(result["y"])) == (3, pytest.approx(1))
    assert -1e-9 <= result["value"] - result["optimal_value"] <= result["gap"] + 1e-9 < 0.01
    assert len(Path("xy.csv").read_text().splitlines()) == 9


def test_the_theorems_budget_is_run_capped_or_refused():
    def by_theorem(epsilon, *flags):
        arguments = "--method", "smd", "--epsilon", epsilon, "--json", *flags
        return smdjax_command("solve", *PROBLEM, *arguments)

    result = by_theorem(20).json
    assert result["samples"] == smdjax.theory.plan(trip(), epsilon=20)[1]
    assert result["expected_loss_bound"] == 20
    refused = by_theorem(0.001)
    assert (refused.code, refused.out) == (2, "")
    assert "would take about" in refused.err
    assert "--method guided" in refused.err
    capped = by_theorem(0.001, "--samples", 1000)
    assert (capped.code, capped.json["status"], capped.json["samples"]) == (1, "uncertified", 1000)


@pytest.mark.parametrize(
    "method", ["guided", "smd-sync", pytest.param("q-learning", marks=pytest.mark.full)]
)
def test_epsilon_stops_on_a_certificate(method):
    ran = smdjax_command("solve", *PROBLEM, "--method", method, "--epsilon", 0.1, "--json")
    result = ran.json
    assert (ran.code, result["delta"]) == (0, 0.05)
    assert result["optimal_value"] - result["value"] <= result["loss_bound"] + 1e-12 <= 0.1
    assert result["samples"] < 1e6


def test_a_simulators_policy_is_bounded_from_samples():
    Path("policy.csv").write_text("state,action\n0,0\n1,0\n")
    flags = "--policy", "policy.csv", "--samples", 4000, "--json"
    result = smdjax_command("evaluate", "py:sim.py:mdp", *flags).json
    assert 0.5 < result["value_lower"] <= 1 <= result["loss_bound"] < 1.5
    assert result["samples"] + result["evaluation_samples"] == Path("calls").stat().st_size
    assert result["evaluation_samples"] <= result["samples"] / 2


def test_a_checkpoint_keeps_what_a_failing_simulator_drew(monkeypatch):
    monkeypatch.setattr(driver, "_PIECE_SECONDS", 0)
    command = "solve", "py:sim.py:mdp", "--samples", 400, "--json", "--method", "smd-sync"
    command += "--evaluation-samples", 0
    unbroken = smdjax_command(*command)
    assert "value" not in unbroken.json
    assert unbroken.json["policy"]["1"]["1"] > 0.8
    Path("calls").unlink()
    Path("broken").touch()
    failed = smdjax_command(*command, "--checkpoint", "run.npz")
    assert (failed.code, "the licence ran out" in failed.err) == (2, True)
    Path("broken").unlink()
    assert smdjax_command(*command, "--checkpoint", "run.npz").json == unbroken.json
    assert Path("calls").stat().st_size == 401


def test_a_checkpoint_serves_only_its_own_run():
    solve("--checkpoint", "run.npz")
    more = solve("--checkpoint", "run.npz", "--samples", 70_000, "--json")
    assert (more.json["samples"], "resuming" in more.err) == (70_000, True)
    for flags in (("--seed", 1), ("--option", "scale_dual=2"), ("--start", "007")):
        ran = solve("--checkpoint", "run.npz", *flags)
        assert (ran.code, "to start again" in ran.err) == (2, True)


def test_a_sampling_run_takes_over_the_checkpoint_of_an_exact_one():
    command = "solve", *PROBLEM, "--checkpoint", "run.npz", "--json"
    assert smdjax_command(*command).json["method"] == "exact"
    other = solve("--checkpoint", "run.npz", "--start", "007")
    assert (other.code, "different problem" in other.err) == (2, True)
    sampled = solve("--checkpoint", "run.npz", "--json")
    assert (sampled.json, "replaces it" in sampled.err) == (solve("--json").json, True)
    assert smdjax_command(*command, "--samples", 70_000).json["samples"] == 70_000


def test_exact_figures_of_a_large_table_have_a_time_limit(monkeypatch):
    whole = solve("--json").json
    monkeypatch.setattr(scorers.MDPScorer, "is_small", lambda self: False)
    assert solve("--json", "--exact-time", 600).json == whole
    hurried = solve("--json", "--exact-time", 0.001)
    assert (hurried.code, hurried.json["policy"]) == (0, whole["policy"])
    assert "value" not in hurried.json
    assert "--exact-time" in hurried.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--samples", "1.5"), "must be a whole number"),
        (("--samples", "nan"), "must be a whole number"),
        (("--samples", 3), "too few"),
        (("--discount", 1.1), "from 0 to 1"),
        (("--average",), "not allowed with"),
        (("--start", "Bern"), "'Bern' is not one of the states"),
        (("--method", "smd_snyc"), "did you mean 'smd-sync'"),
        (("--method", "mirror-prox"), "does not apply"),
        (("--method", "smd", "--epsilon", 1, "--step-dual", 1), "drop step_dual"),
        (("--option", "scale_dual=(1,2)"), "must be one value"),
        (("--option", "step_primel=1"), "did you mean 'step_primal'"),
        (("--option", "step_primal=big"), "step_primal must be"),
        (("--delta", 0.1), "--epsilon"),
        (("--strict",), "--epsilon"),
        (("--strict", "--epsilon", 1), "use the method guided"),
        (("--strict", "--epsilon", 1, "--method", "guided", "--deterministic"), "drop one"),
        (
            ("--method=smd", "--epsilon=9", "--delta=0.1", "--constraint=fuel<=1"),
            "under constraints",
        ),
        (("--seed", -1), "seed must be"),
        (("--constraint", "feul<=5"), "did you mean 'fuel'"),
        (("--constraint", "note<=5"), "trip.csv, line 2: note is 'drive'"),
        (("--out", "nowhere/policy.csv"), "there is no folder"),
        (("--out", "."), "it is a folder"),
        (("--out", "trip.csv"), "would overwrite an input"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(flags, message):
    ran = solve(*flags)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
    assert "gone" not in ran.err


def test_help_and_version_do_not_import_jax():
    script = """
import contextlib, json, sys
from smdjax.cli import main
from smdjax.cli.entry import COMMANDS
for argv in [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main(argv)
print(json.dumps(sorted({"jax", "numpy", "pandas"} & set(sys.modules))))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert f"smdjax {smdjax.__version__}" in printed
    assert json.loads(printed.splitlines()[-1]) == []


@pytest.mark.x64
def test_ctrl_c_saves_the_run_and_gives_no_traceback():
    flags = [*map(str, PROBLEM), "--samples", "1e11", "--checkpoint", "run.npz"]
    script = """
import signal, sys
from smdjax.cli import main
from smdjax._core import progress
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
progress._LOG_SECONDS = 0
sys.exit(main())
"""
    command = [sys.executable, "-c", script, "solve", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stderr if "gone" in line)
            process.send_signal(signal.SIGINT)
            said = process.stderr.read()
        except BaseException:
            process.kill()
            raise
    assert (process.returncode, "Traceback" in said) == (130, False)
    assert smdjax.load_state("run.npz", trip()).samples > 0


def test_more_samples_are_not_advised_where_only_endless_policies_meet_a_constraint():
    rows = "home,walk,lost,1,0,0 home,drive,end,1,1,1 lost,stay,lost,1,1,0"
    header = "state,action,next_state,p,reward,fuel"
    Path("walk.csv").write_text("\n".join([header, *rows.split()]))
    mdp = smdjax.read_mdp("walk.csv", total=True, minimize=True, start="home", costs=["fuel"])
    mdp = smdjax.constrain(mdp, "fuel", at_most=0)
    exact = {"levels": np.ones(1), "optimal_value": np.inf, "unmet": np.zeros(1, bool)}
    message = explained(mdp, None, exact, smdjax.Status.UNCERTIFIED, "the cause")
    assert message == "the cause; this policy breaks fuel <= 0"
