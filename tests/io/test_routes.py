"""Actions that differ by state: a policy has a column for each id, or else is compact."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse

import smdjax
from smdjax.io import actions
from smdjax.io.policies import read_policy, write_policy
from smdjax.running.sources import load_source
from tests.io.dense import HEADER

# Its checkpoints have 1,000 samples. Those that are called compact, and the sweep, were written by
# 091f3bf with its threshold for the compact form lowered. The others have format 1.
FOLDER = Path(__file__).with_name("routes")
pytestmark = [pytest.mark.both_versions, pytest.mark.x64]


def routes():
    return smdjax.read_mdp(FOLDER / "routes.csv", discount=0.9)


def ladder(states):
    """Each state s has the actions s + 1 and s + 2. They stay put, and the second pays more."""
    state = np.arange(states).repeat(2)
    action = state + np.tile([1, 2], states)
    P = sparse.csr_array((np.ones(2 * states), (np.arange(2 * states), state)))
    return smdjax.from_arrays(
        P, action - state, discount=0.5, state_indices=state, action_indices=action
    )


def test_a_policys_columns_are_action_ids_up_to_the_maximum_size():
    policy = smdjax.optimum(ladder(3000)).policy
    np.testing.assert_array_equal(policy.argmax(axis=1), np.arange(3000) + 2)
    assert ladder(2**14 - 1).actions == 2**14 + 1
    with pytest.warns(smdjax.InputWarning, match="differ by state"):
        past = ladder(2**14)
    assert (past.actions, past.labels.action(1, state=7)) == (2, "9")


def test_the_commands_stay_compact_and_keep_the_names(saved, tmp_path):
    rows = [f"{i},to{i + k},{i + k},1,{-1 - k // 2 * 5}\n" for i in range(3000) for k in (1, 2)]
    mdp = load_source(saved(HEADER + "\n" + "".join(rows)), discount=0.9)
    assert mdp.actions == 2 and mdp.labels.pair(7, 1) == "state 7, action to9"
    policy = smdjax.optimum(mdp).policy
    write_policy(tmp_path / "policy.csv", mdp, policy)
    assert "\n7,to8,1.0\n" in (tmp_path / "policy.csv").read_text()
    np.testing.assert_array_equal(read_policy(tmp_path / "policy.csv", mdp), policy)
    with pytest.raises(ValueError, match="state 7, action to3 is not available"):
        read_policy(saved("state,action\n7,to3\n"), mdp)


def test_either_form_takes_policies_and_costs_of_both_shapes():
    forms = wide, narrow = routes(), routes().with_compact_actions()
    assert (wide.actions, narrow.actions) == (20, 2)
    best = [smdjax.optimum(mdp) for mdp in forms]
    for mdp, own, other in zip(forms, best, best[::-1], strict=True):
        assert smdjax.evaluate(mdp, other).value == pytest.approx(own.value)
        table = smdjax.policy_table(mdp, other.policy)
        assert table.equals(smdjax.policy_table(wide, best[0].policy))
        assert jax.jit(smdjax.act)(mdp, other.policy, 3) == own.policy[3].argmax()
        tolls = np.where(np.asarray(mdp.is_terminal)[:, None], 0, other.policy)
        costs = smdjax.constrain(mdp, tolls, at_most=1).table.costs[mdp.table.offsets[:-1], 0]
        acting = ~np.asarray(mdp.is_terminal)[mdp.state]
        np.testing.assert_array_equal(costs, acting * own.policy[mdp.state, mdp.action])
        with pytest.raises(ValueError, match="must have the shape"):
            smdjax.evaluate(mdp, np.full((12, 3), 1 / 3))


@pytest.mark.parametrize("objective", [{"discount": 0.5}, {"horizon": 2}])
def test_a_stack_takes_compact_policies(objective):
    # Each state stays put, and an action pays its id. The members have different actions.
    masks = np.array([[[1, 1, 0], [0, 1, 1]], [[1, 0, 1], [1, 1, 0]]], bool)
    P, R = np.repeat(np.eye(2)[:, None], 3, axis=1), np.tile([0.0, 1, 2], (2, 1))
    stack = smdjax.stack(
        [smdjax.from_arrays(P, R, layout="sas", available=mask, **objective) for mask in masks]
    )
    first, second = np.eye(2)[[0, 0]], np.eye(2)[[1, 1]]
    np.testing.assert_allclose(smdjax.evaluate(stack, second).value, [3, 3])
    each = np.stack([first, second])
    each = np.stack([each, each], axis=1) if "horizon" in objective else each
    np.testing.assert_allclose(smdjax.evaluate(stack, each).value, [1, 3])
    np.testing.assert_allclose(jax.jit(smdjax.evaluate)(stack, each).value, [1, 3])
    with pytest.raises(ValueError, match="make each MDP compact first"):
        stack.with_compact_actions()


@pytest.mark.parametrize("name", ["exact", "smd-sync", "compact-exact", "compact-smd"])
def test_a_checkpoint_of_either_form_resumes_in_both(name):
    forms = routes(), routes().with_compact_actions()
    wide, narrow = (
        np.asarray(smdjax.resume(mdp, smdjax.load_state(FOLDER / f"{name}.npz", mdp), 1000).policy)
        for mdp in forms
    )
    assert (wide.shape, narrow.shape) == ((12, 20), (12, 2))
    np.testing.assert_allclose([wide.sum(axis=1), narrow.sum(axis=1)], 1)
    np.testing.assert_allclose(
        *(p[m.state, m.action] for p, m in zip((wide, narrow), forms, strict=True))
    )
    if name == "compact-smd":  # 091f3bf resumed it to this value.
        assert smdjax.evaluate(forms[0], wide).value == pytest.approx(11.483266510790932)


def test_a_sweep_of_the_compact_form_is_not_run_again(tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(actions, "_SHARED_CELLS", 0)
    rows = smdjax.run_sweep(tmp_path / "sweep.toml", tmp_path / "compact")
    assert rows.value.tolist() == pytest.approx([12.655963])
    assert len(list(tmp_path.glob("compact/runs/*.parquet"))) == 1
