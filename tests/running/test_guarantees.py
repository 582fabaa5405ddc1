"""A method is treated by what its solver can do, whatever it is called."""

import pytest

import smdjax
from smdjax import methods
from smdjax.running import jobs
from smdjax.running.solvers import Method, find_method
from tests.cli.running import smdjax_command

SCRIPT = """
import smdjax

class Tabular(type(smdjax.exact())):
    name = "tabular"

class Careless(Tabular):
    def answer(self, mdp, inner, done):
        return inner.replace(policy=1 - inner.policy)
"""


@pytest.fixture(scope="module")
def forest():
    return smdjax.instances.forest(discount=0.5)


def renamed(solver, name):
    return type(name, (type(solver),), {"name": name})(**vars(solver))


def outline(problem, method, **target):
    """What a job does, without the name of its solver."""
    job = jobs.make_job(problem, method, method.load({}), **target)
    return job.samples, job.stops_early, job.promise, job.is_exact, vars(job.solver)


@pytest.mark.parametrize("name", ["smd", "guided", "exact"])
def test_a_built_in_under_another_name_reaches_an_epsilon_in_the_same_way(forest, name):
    copy = Method("other", renamed(smdjax.method(name), "other"))
    assert outline(forest, copy, epsilon=5) == outline(forest, find_method(name), epsilon=5)


@pytest.mark.parametrize("name", ["guided", "exact"])
def test_a_users_subclass_proves_strict_constraints_as_the_built_in_does(forest, name):
    own = find_method("mine", {"mine": renamed(smdjax.method(name), "mine")})
    target = {"epsilon": 5, "strict": True}
    assert outline(forest, own, **target) == outline(forest, find_method(name), **target)


@pytest.mark.parametrize("name", ["smd", "guided", "exact"])
def test_a_built_ins_name_alone_promises_nothing(forest, name):
    impostor = Method(name, renamed(smdjax.smd_sync(), name))
    job = jobs.make_job(forest, impostor, impostor.maker, epsilon=5)
    assert (job.solver.name, job.promise) == ("until_certified", {})


def test_a_users_smd_keeps_its_steps_and_is_certified_by_samples(forest):
    own = find_method("mine", {"mine": smdjax.smd})
    job = jobs.make_job(forest, own, jobs.load_solver(own, {"scale_dual": 3}, 5), epsilon=5)
    assert (job.solver.solver.scale_dual, job.stops_early, job.promise) == (3, True, {})


def test_a_users_exact_solver_is_run_as_exact_but_is_checked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(SCRIPT)

    def solve(method):
        flags = "--discount", 0.9, "--epsilon", 0.1, "--json", "--method", method
        return smdjax_command("solve", "forest", *flags).json | {"method": ""}

    assert solve("py:mine.py:Tabular") == solve("exact")
    assert solve("py:mine.py:Careless")["loss"] > 1


def test_a_refusal_names_only_methods_that_apply(forest, monkeypatch):
    with pytest.raises(ValueError, match="problems, as guided, plugin and exact do;"):
        smdjax.method("smoothing").prepare(forest, None)
    monkeypatch.setattr(type(methods.method("plugin")), "solves", ("game",))
    with pytest.raises(ValueError, match="problems, as guided and exact do;"):
        smdjax.method("smoothing").prepare(forest, None)
