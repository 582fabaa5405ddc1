import jax
import pytest

import smdjax
from smdjax.running import jobs
from smdjax.running.solvers import find_method
from smdjax.running.sources import load_source
from tests.cli.running import smdjax_command

SOURCE = "garnet:states=3,actions=2,branching=2,costs=1"


def job(problem, name, **target):
    method = find_method(name)
    return jobs.make_job(problem, method, method.load({}), **target)


def test_delta_gives_each_of_several_runs_the_theorems_budget():
    forest = smdjax.instances.forest(discount=0.5)
    made = job(forest, "smd", epsilon=40, delta=0.25)
    assert (made.solver.runs, made.promise) == (3, {"loss_bound": 40, "delta": 0.25})
    assert made.samples > 3 * smdjax.theory.plan(forest, epsilon=10)[1]


def test_an_estimated_mixing_time_promises_nothing():
    forest = smdjax.instances.forest(discount=1)
    with pytest.warns(UserWarning, match="lower estimate"):
        assert job(forest, "smd", epsilon=40).promise == {}
    assert job(forest.with_mixing_time(3), "smd", epsilon=40).promise == {"expected_loss_bound": 40}
    with pytest.raises(ValueError, match="needs --mixing-time"):
        job(forest, "smd", epsilon=40, delta=0.1)


def test_a_method_takes_a_word_for_a_boolean():
    load = find_method("q-learning").load
    assert load({"published": "off"}).published is False
    assert load({"published": "yes"}).published is True
    with pytest.raises(ValueError, match="true or false"):
        load({"published": "maybe"})


def _theorem(mdp):
    return smdjax.theory.plan(mdp, epsilon=5)


def _guided(samples, **target):
    return lambda mdp: (smdjax.guided(**target), samples)


def _checked(mdp):
    return smdjax.until_certified(smdjax.smd_sync(), epsilon=0.2), 10**9


@pytest.mark.x64
@pytest.mark.parametrize(
    ("method", "run", "constraint", "in_python", "status"),
    [
        ("smd", {"epsilon": 5}, None, _theorem, "ok"),
        ("smd", {"epsilon": 0.01, "samples": 999}, None, None, "uncertified"),
        ("smd", {"epsilon": 20, "delta": 0.4}, None, None, "ok"),
        (
            "guided",
            {"epsilon": 0.1, "delta": 0.2},
            None,
            _guided(1e9, epsilon=0.1, delta=0.2),
            "ok",
        ),
        (
            "guided",
            {"epsilon": 1e-9, "samples": 60},
            None,
            _guided(60, epsilon=1e-9),
            "uncertified",
        ),
        ("smd-sync", {"epsilon": 0.2}, None, _checked, "ok"),
        ("smd-sync", {"samples": 6e3}, "cost0<=9", lambda _: (smdjax.smd_sync(), 6e3), "ok"),
        (
            "smd-sync",
            {"samples": 6e3},
            "cost0<=-1",
            lambda _: (smdjax.smd_sync(), 6e3),
            "infeasible",
        ),
        ("exact", {"samples": 1}, "cost0<=-1", lambda _: (smdjax.exact(), 1), "infeasible"),
    ],
)
def test_the_command_a_sweep_and_solve_make_one_run(
    method, run, constraint, in_python, status, tmp_path
):
    problem = {"discount": 0.5} | ({"constraints": constraint} if constraint else {})
    config = {
        "problem": {"source": SOURCE, **problem},
        "solver": {"method": method},
        "run": run | {"curve": 1},
    }
    (row,) = smdjax.run_sweep(config, tmp_path, threads=1, progress=False).itertuples()
    flags = [f"--{name}={value}" for name, value in run.items()]
    flags += [f"--constraint={constraint}"] * bool(constraint)
    command = "solve", SOURCE, "--discount", 0.5, "--method", method, "--seed", row.key
    result = smdjax_command(*command, *flags, "--json").json
    assert (result["status"], result["samples"]) == (row.status, row.samples)
    assert (result["status"], result["value"]) == (status, pytest.approx(row.value))
    if in_python:
        mdp = load_source(SOURCE, **problem)
        solution = smdjax.solve(jax.random.key(row.key), mdp, *in_python(mdp))
        assert (smdjax.Status(int(solution.status)).label, solution.samples) == (
            status,
            row.samples,
        )
