"""``total``, ``horizon`` and ``minimize`` in each constructor, checked on the stored table."""

import jax
import numpy as np
import pytest

import smdjax
from smdjax.io.policies import policy_dict, read_policy, write_policy
from tests.io.dense import HEADER, assert_same_mdp
from tests.problems.dense import backward_induction
from tests.problems.test_endings import DECLARED, PRIZES, P, exits

pytestmark = pytest.mark.filterwarnings("error::smdjax.InputWarning")

TRIP = "home,bus,work,1,9\nhome,bike,work,0.8,2\nhome,bike,home,0.2,2\nhome,fly,work,1,inf\n"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"discount": None}, "needs a discount.*total=True.*horizon="),
        ({"total": True}, "cannot have the discount 0.9"),
        ({"discount": None, "total": True, "horizon": 3}, "give one"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"minimize": "no"}, "minimize must be True or False"),
    ],
)
def test_settings_that_conflict_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        exits(**settings)


def test_a_cost_column_is_minimised_only_without_rewards(saved, tmp_path):
    mdp = smdjax.read_mdp(saved(f"{HEADER.replace('reward', 'Cost (EUR)')}\n{TRIP}"), total=True)
    assert (mdp.minimize, mdp.sign, mdp.pairs, len(mdp.cost_range)) == (True, -1, 3, 0)
    assert mdp.sign * backward_induction(mdp, 50) == pytest.approx([2.5, 0])
    assert mdp.reward_range.tolist() == [-9, 0]
    assert_same_mdp(mdp, smdjax.read_mdp(saved(f"{HEADER}\n{TRIP}"), total=True, minimize=True))
    both = saved(f"{HEADER},cost\na,x,a,1,1,2\n")
    assert smdjax.read_mdp(both, discount=0.9).labels.costs == ("cost",)
    with pytest.warns(smdjax.InputWarning, match="not 'cost'"):
        smdjax.read_mdp(both, discount=0.9, minimize=True)
    np.savez(tmp_path / "m.npz", P=P, cost=[[1, np.inf]] * 3, discount=0.5)
    archive = smdjax.read_mdp(tmp_path / "m.npz", total=True)
    assert (archive.minimize, archive.total, archive.table.reward.tolist()) == (
        True,
        True,
        [-1] * 3,
    )


@pytest.mark.parametrize("prizes", [PRIZES, [0, 0, 1]])
def test_terminal_rewards_hold_under_every_objective(prizes):
    mdp = exits(terminal_reward=prizes)
    total = mdp.with_objective(total=True)
    assert total.states == 3 + all(prizes[1:]) == 3 + total.labels.sink
    for problem, stages, first in (
        (total, 9, 0.96),
        (exits(terminal_reward=prizes, discount=None, total=True), 9, 0.96),
        (total.with_objective(discount=0.5), 60, 0.46),
        *((each.with_objective(horizon=T), T, 0.96) for T in (1, 4) for each in (mdp, total)),
        (mdp.with_objective(horizon=2).with_discount(0.5), 2, 0.46),
    ):
        assert backward_induction(problem, stages)[:3] == pytest.approx([first, *prizes[1:]])
    costs = exits(terminal_reward=prizes, discount=None, total=True, minimize=True)
    assert -backward_induction(costs, 9)[:3] == pytest.approx([prizes[1] - 0.04, *prizes[1:]])
    drawn = total.sample(jax.random.key(0))
    np.testing.assert_array_equal(drawn.successor, total.table.successor)


def test_every_state_pays_at_the_horizon():
    mdp = smdjax.from_arrays(np.eye(2)[::-1], [1, 0], horizon=3, terminal_reward=[10, 20])
    assert mdp.policy_shape == (3, 2, 1) and backward_induction(mdp, 3).tolist() == [22, 11]
    with pytest.warns(smdjax.InputWarning, match="without a horizon"):
        assert mdp.with_objective(discount=0.9).final_reward is None


@pytest.mark.parametrize("build", [smdjax.from_simulator, smdjax.from_python_simulator])
def test_simulators_take_costs_and_totals(build):
    settings = {"total": True, "minimize": True, "terminal_reward": PRIZES}
    mdp = build(lambda _, s, a: (a + 1, -0.04), **settings, **DECLARED)
    drawn, table = mdp.sample(jax.random.key(0)), exits(discount=None, **settings).table
    np.testing.assert_array_equal(drawn.successor, table.successor)
    np.testing.assert_array_equal(drawn.reward, table.reward)


def test_built_ins_take_an_objective():
    forest = smdjax.instances.forest
    assert (forest(horizon=5).discount, forest(horizon=5, discount=0.5).discount) == (1, 0.5)
    assert forest(minimize=True).reward_range.tolist() == [-4, 0]
    assert_same_mdp(forest(minimize=True).with_objective(minimize=False), forest())
    with pytest.raises(ValueError, match="cannot have the discount"):
        smdjax.instances.garnet(jax.random.key(0), 4, 2, 2, 0.9, total=True)


def test_a_policy_with_stages_is_written_and_read(tmp_path, saved):
    mdp, path = smdjax.instances.forest(horizon=2), tmp_path / "policy.csv"
    policy = np.eye(2)[[[0, 0, 1], [1, 0, 1]]]
    write_policy(path, mdp, policy)
    assert path.read_text().startswith("stage,state,action,probability\n0,0,wait,1.0\n")
    np.testing.assert_array_equal(read_policy(path, mdp), policy)
    assert policy_dict(mdp, policy)["1"]["0"] == {"wait": 0, "cut": 1}
    assert smdjax.act(mdp, policy, 0, stage=1) == 1
    always = read_policy(saved("state,action\n0,cut\n1,cut\n2,cut\n"), mdp)
    assert always.shape == (2, 3, 2) and always[..., 1].all()
    with pytest.raises(ValueError, match="states 0, 1, 2 at stage 2"):
        read_policy(path, mdp.with_objective(horizon=3))
    with pytest.raises(ValueError, match="needs --horizon"):
        read_policy(path, mdp.with_objective(discount=0.9))
