"""Terminal rewards, and the warnings for what a problem's author may not have meant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import InputWarning
from tests.io.dense import HEADER, values

pytestmark = pytest.mark.filterwarnings("error::smdjax.InputWarning")

P = np.array([[[0, 1, 0], [0, 0, 1.0]]] * 3)
PRIZES = [0, -1, 1]
DECLARED = {"states": 3, "actions": 2, "reward_range": (-0.04, -0.04), "terminal": [1, 2]}


def exits(R=(-0.04, 0, 0), **settings):
    return smdjax.from_arrays(P, R, layout="sas", terminal=[1, 2], **{"discount": 0.9, **settings})


def test_an_ignored_reward_is_warned_of_at_the_caller_s_line():
    with pytest.warns(InputWarning, match="states 1, 2 is ignored.*terminal_reward=") as caught:
        mdp = exits([-0.04, -1, 1])
    assert [(w.filename, str(w.message)) for w in caught] == [(__file__, *mdp.labels.notes)]
    with pytest.warns(InputWarning, match="reward of terminal state 2 is"):
        exits([-0.04, -1, 7], terminal_reward=PRIZES)
    with pytest.warns(InputWarning, match="cost 'fuel' of terminal state 2"):
        exits(costs={"fuel": [1, 0, 1]})
    with pytest.warns(InputWarning, match="costs of terminal states 1, 2"):
        smdjax.constrain(exits(), np.ones((3, 2)), at_most=1)
    with pytest.warns(InputWarning, match="terminal_reward= is ignored at state 0"):
        exits(terminal_reward=[3, -1, 1])


def test_a_terminal_reward_is_paid_once_under_any_discount_and_start(precision):
    mdp = exits(terminal_reward=PRIZES)
    assert smdjax.optimum(mdp).policy.shape == (3, 2)
    assert values(mdp) == pytest.approx([0.86, -1, 1])
    assert smdjax.evaluate(mdp, np.full((3, 2), 0.5)).values == pytest.approx([-0.04, -1, 1])
    for discount in (0, 0.5, 0.9999):
        assert values(mdp.with_discount(discount)) == pytest.approx([discount - 0.04, -1, 1])
    assert smdjax.optimum(mdp.with_start(1)).value == pytest.approx(-1)
    assert smdjax.policy_table(mdp, smdjax.optimum(mdp).policy)["state"].tolist() == ["0", "0"]


def test_a_terminal_reward_may_be_traced():
    def best(prize, discount):
        return smdjax.optimum(exits(terminal_reward=prize * np.array(PRIZES), discount=discount))

    found = jax.jit(jax.vmap(best))(jnp.array([1.0, -2.0]), jnp.array([0.9, 0.5])).values
    np.testing.assert_allclose(found, [[0.86, -1, 1], [0.96, 2, -2]], rtol=1e-6)


def test_files_and_gymnasium_take_terminal_rewards(saved, tmp_path):
    path = saved(f"{HEADER}\na,x,b,1,-0.04\na,y,c,1,-0.04\n")
    np.savez(tmp_path / "m.npz", P=P, R=[-0.04, 0, 0], terminal=[1, 2], terminal_reward=PRIZES)
    table = {0: {a: [(1.0, a + 1, -0.04, True)] for a in (0, 1)}, 1: {0: [(1.0, 1, 0, True)]}}
    for mdp in (
        smdjax.read_mdp(path, discount=0.9, terminal_reward={"b": -1, "c": 1}),
        smdjax.read_mdp(tmp_path / "m.npz", discount=0.9),
        smdjax.from_gymnasium(table, discount=0.9, terminal_reward=PRIZES),
    ):
        assert values(mdp)[:3] == pytest.approx([0.86, -1, 1])
    with pytest.raises(ValueError, match="both end in and go on from state 0"):
        smdjax.from_gymnasium([[[(1.0, 0, 1, True)]]], discount=0.9, terminal_reward=[5])


@pytest.mark.parametrize("build", [smdjax.from_simulator, smdjax.from_python_simulator])
def test_simulators_pay_terminal_rewards(build):
    mdp = build(lambda _, s, a: (a + 1, -0.04), discount=0.9, terminal_reward=PRIZES, **DECLARED)
    for discount in (0.9, 0.5):
        problem = mdp.with_discount(discount)
        drawn = problem.sample(jax.random.key(0))
        assert drawn.successor.tolist() == [1, 2, 1, 2]
        assert drawn.reward[2:] / (1 - discount) == pytest.approx([-1, 1])
        assert problem.reward_range.tolist() == drawn.reward[2:].tolist()


def test_average_reward_is_warned_of_only_where_it_is_always_zero(saved):
    rows = f"{HEADER}\nhome,bus,work,1,-9\nhome,bike,work,0.8,-2\nhome,bike,home,0.2,-2\n"
    for text in (rows, rows + "work,stay,work,1,0\n"):
        with pytest.warns(InputWarning, match="every policy ends.*total=True"):
            smdjax.read_mdp(saved(text), discount=1)
    with pytest.warns(InputWarning, match="every policy ends"):
        exits(terminal_reward=PRIZES).with_discount(1).with_discount(1)
    with pytest.warns(InputWarning, match="every policy ends"):
        smdjax.from_simulator(lambda _, s, a: (a + 1, -0.04), discount=1, **DECLARED)
    smdjax.read_mdp(saved(rows + "home,rest,home,1,1\n"), discount=1)
    smdjax.read_mdp(saved(rows + "home,go,park,1,0\npark,back,home,1,1\n"), discount=1)


def test_average_reward_is_warned_of_where_no_loop_gains(saved):
    rows = f"{HEADER}\nhome,bus,work,1,9\nhome,go,park,1,{{}}\npark,back,home,1,{{}}\n"
    for rewards, minimize in (((-1, 0), False), ((2, -3), False), ((2, -1), True)):
        path = saved(rows.format(*rewards))
        with pytest.warns(InputWarning, match="putting off the end.*total=True"):
            smdjax.read_mdp(path, discount=1, minimize=minimize)
        gaining = smdjax.read_mdp(path, discount=1, minimize=not minimize)
        with pytest.warns(InputWarning, match="putting off the end"):
            gaining.with_objective(minimize=minimize)


def test_float32_warns_when_it_blurs_rewards():
    with pytest.warns(InputWarning, match="1000000000.0 and 1000000001.0.*x64"):
        exits([[1e9, 1e9 + 1], [0, 0], [0, 0]])
    exits([[0.3, 0.1 + 0.2], [0, 0], [0, 0]])
    exits([[-1e9, 1], [0, 0], [0, 0]])
    smdjax.from_arrays(
        np.ones((1, 10**4, 1)), np.random.default_rng(0).random((1, 10**4)), discount=0
    )


def test_a_huge_penalty_does_not_widen_the_other_end_of_a_range():
    declared = {"states": 1, "actions": 2, "reward_range": (-1e9, 1), "discount": 0.9}

    def step(_, state, action):
        return state, 1.000001 + 50 * action

    reward = smdjax.from_simulator(step, **declared).sample(jax.random.key(0)).reward
    assert np.isnan(reward).tolist() == [False, True]
    with pytest.raises(Exception, match="returned the reward 51"):
        smdjax.from_python_simulator(step, **declared).sample(jax.random.key(0)).reward.tolist()
