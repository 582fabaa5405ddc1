"""A program written against the last release keeps working. Never edit `surface.json` by hand."""

import json
import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import smdjax
from docs.site_reference import MEMBERS, all_members
from smdjax.methods import factory
from tests.cli.running import smdjax_command
from tests.release import surface

RELEASED = json.loads(surface.LOCK.read_text("utf-8"))
MACHINE = """state,action,next_state,probability,reward,fuel
new,run,new,0.5,2,1
new,run,worn,0.5,2,1
new,rest,new,1,0,0
worn,mend,new,1,-1,0
worn,sell,sold,1,1,0
"""


def assert_takes_the_same_calls(function, released):
    now = surface.parameters(function)
    positional = [p for p in released if p[1].startswith("POSITIONAL")]
    assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional]
    by_name = {name: (kind, default) for name, kind, default in now}
    for name, kind, default in released:
        new_kind, new_default = by_name.pop(name)
        assert new_kind == kind and default in (None, new_default), name
    required = [n for n, (kind, d) in by_name.items() if d is None and not kind.startswith("VAR")]
    assert required == []


@pytest.mark.both_versions
@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_functions_take_the_same_calls(path):
    assert_takes_the_same_calls(pkgutil.resolve_name(path), RELEASED["signatures"][path])


@pytest.mark.both_versions
def test_methods_and_built_ins_keep_their_names_and_options():
    for name, released in RELEASED["methods"].items():
        assert_takes_the_same_calls(factory(name), released)
    for name, released in RELEASED["built-ins"].items():
        assert_takes_the_same_calls(smdjax.instances.BUILT_INS[name], released)


@pytest.mark.both_versions
@pytest.mark.parametrize("path", RELEASED["classes"])
def test_classes_keep_their_members(path):
    assert set(RELEASED["classes"][path]) <= all_members(pkgutil.resolve_name(path))


def test_the_next_lock_keeps_this_one_and_adds_only_what_the_manual_offers():
    lock = surface.renewed(RELEASED, surface.surface())
    assert all(RELEASED[part].keys() <= lock[part].keys() for part in RELEASED)
    members = set(lock["classes"]["smdjax:MDP"])
    assert {"limits", "with_compact_actions"} <= members and "provenance" not in members
    assert "smdjax.saddle.lagrangian:lagrangian" in lock["signatures"]


def test_the_public_members_exist_and_include_those_that_the_pages_use():
    for path, members in MEMBERS.items():
        assert set(members.split()) <= all_members(pkgutil.resolve_name(path)), path
    pages = [
        p for p in surface.DOCS.rglob("*.md") if p.stem not in ("architecture", "contributing")
    ]
    text = "".join(page.read_text("utf-8") for page in pages)
    for name in ("MDP", "Game", "Solution"):
        used = set(re.findall(rf"\b{name.lower()}\.(\w+)", text))
        unlisted = all_members(getattr(smdjax, name)) - set(MEMBERS[f"smdjax.{name}"].split())
        assert used & unlisted == set(), name


@pytest.mark.both_versions
def test_statuses_keep_their_codes():
    assert RELEASED["statuses"].items() <= {s.label: int(s) for s in smdjax.Status}.items()


@pytest.mark.both_versions
@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    now = surface.flags(command)
    assert {flag: now.get(flag) for flag in RELEASED["flags"][command]} == RELEASED["flags"][
        command
    ]


def test_results_keep_their_fields():
    mdp = smdjax.instances.forest(discount=0.9)
    best = smdjax.optimum(mdp)
    judged = {"value", "values", "levels", "occupancy", "bias"}
    assert judged <= set(dir(smdjax.evaluate(mdp, best.policy)))
    assert judged | {"policy", "multipliers", "feasible", "unmet"} <= set(dir(best))
    assert {"value", "x", "y"} <= set(dir(smdjax.optimum(smdjax.box_simplex_game(np.eye(2), 0, 0))))
    proof = jax.eval_shape(lambda key: smdjax.certify(key, mdp, best.policy), jax.random.key(0))
    bounds = {"loss_bound", "value_lower", "optimum_upper", "level_lower", "level_upper"}
    assert bounds | {"delta", "status", "samples"} <= set(dir(proof))


@pytest.mark.parametrize(
    ("arguments", "fields"),
    [
        (
            "solve machine.csv --discount 0.9 --method exact --constraint fuel<=3",
            "method status samples policy terminal_states value optimal_value relative_loss "
            "constraints",
        ),
        ("solve forest --average --method exact", "mixing_time_estimate"),
        ("solve game:rows=3,columns=3 --method exact", "x y gap value optimal_value"),
        (
            "solve forest --discount 0.9 --method guided --epsilon 1e-3 --samples 600",
            "message loss_bound delta",
        ),
        ("solve forest --discount 0 --method smd --epsilon 40", "expected_loss_bound"),
        ("solve game:rows=3,columns=3 --method smd --epsilon 9", "expected_gap_bound"),
        (
            "evaluate machine.csv --discount 0.9 --policy policy.csv --samples 600",
            "status samples value optimal_value relative_loss value_lower optimum_upper "
            "loss_bound delta",
        ),
        (
            "regress machine.csv --target reward",
            "method samples target rows max_error lower_bound tight limited_by_radius intercept "
            "coefficients dropped",
        ),
    ],
)
def test_json_keeps_its_fields(arguments, fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("machine.csv").write_text(MACHINE)
    Path("policy.csv").write_text("state,action\nnew,run\nworn,mend\n")
    result = smdjax_command(*arguments.split(), "--json").json
    assert set(fields.split()) <= set(result)
    for constraint in result.get("constraints", ()):
        kept = {"name", "relation", "limit", "level", "level_is_exact", "multiplier"}
        assert kept <= set(constraint)


def test_configs_keep_their_keys_and_tables_their_columns(tmp_path):
    (tmp_path / "machine.csv").write_text(MACHINE)
    (tmp_path / "sweep.toml").write_text("""
        [[problem]]
        source = "machine.csv"
        discount = { linear = [0.5, 0.75], points = 2 }
        start = "new"
        mixing_time = 5
        at_most.fuel = [3, 4]
        at_least.fuel = 0
        constraints = "fuel<=9"
        zip = ["discount", "at_most.fuel"]
        separator = ","
        decimal = "."
        encoding = "utf-8"
        [[problem]]
        source = "game"
        rows = 3
        seed = { range = [0, 2] }
        [solver]
        method = "exact"
        [run]
        samples = { log = [10, 100], points = 2 }
        epsilon = 0.5
        delta = 0.1
        seeds = 1
        first_seed = 3
        curve = 2
        dtype = "float64"
        [report]
        title = "Every key"
        measure = ["relative_loss", "loss", "gap", "violation", "loss_or_violation", "loss_bound"]
        epsilon = [0.1]
        pool = ["problem_seed"]
    """)
    runs = smdjax.run_sweep(tmp_path / "sweep.toml", tmp_path / "out", progress=False)
    assert list(runs.status) == ["ok"] * 8
    columns = (
        "source method problem_seed seed budget samples states pairs rows columns status message "
        "value optimal_value loss relative_loss gap violation loss_bound key cell inputs dtype "
        "device versions"
    )
    assert set(columns.split()) <= set(runs)
    assert {"point", "samples", "loss"} <= set(smdjax.load_sweep(tmp_path / "out", curves=True))
