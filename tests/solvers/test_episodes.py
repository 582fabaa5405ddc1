import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.running.jobs import choose
from tests.solvers.long_episodes import pig, secretary

KEY = jax.random.key(0)


def episodic(saved, rows, **settings):
    text = f"state,action,next_state,probability,reward {rows}".replace(" ", "\n")
    return smdjax.read_mdp(saved(text), total=True, **settings)


@pytest.mark.parametrize("wait", [0.01, 1e-6])
def test_a_policy_that_pays_for_ever_is_not_ok(saved, wait):
    rows = f"home,wait,home,1,{wait} home,pay,end,1,1000 far,pay,end,1,1000"
    solution = smdjax.solve(KEY, episodic(saved, rows, minimize=True), smdjax.mdvi(), 10**4)
    assert solution.status == Status.STALLED
    assert "episodes never end" in solution.message
    assert "step" not in solution.message


def test_a_policy_that_waits_until_paying_is_cheaper_is_ok(saved):
    rows = "home,wait,home,1,1 home,pay,end,1,100 far,pay,end,1,1000"
    mdp = episodic(saved, rows, minimize=True)
    solution = smdjax.solve(KEY, mdp, smdjax.mdvi(), 10**4)
    assert solution.status == Status.OK
    np.testing.assert_allclose(solution.values, smdjax.optimum(mdp).values, rtol=1e-3)


@pytest.mark.parametrize(("back", "status"), [(0, Status.STALLED), (-0.02, Status.OK)])
def test_a_small_gain_on_a_cycle_is_seen_beside_a_large_prize(saved, back, status):
    rows = f"a,rest,a,1,0 a,go,b,1,0.01 a,quit,end,1,1000 b,rest,b,1,0 b,go,a,1,{back}"
    mdp = episodic(saved, rows)
    solution = smdjax.solve(KEY, mdp, smdjax.mdvi(), 10**4)
    assert np.isinf(smdjax.optimum(mdp).value) == (status != Status.OK)
    assert solution.status == status
    assert ("may be unbounded" in solution.message) == (status != Status.OK)


@pytest.mark.parametrize(("each", "is_right"), [(1000, False), (10_000, True)])
def test_a_reward_that_fading_hides_is_reported(saved, each, is_right):
    # Trying is sure to pay 1 in the end. As b can wait for nothing, the values fade.
    rows = "a,try,a,0.98,0 a,try,b,0.02,0 a,quit,end,1,0.6 b,cash,end,1,1 b,wait,b,1,0"
    mdp = episodic(saved, rows, start="a")
    solution = smdjax.solve(KEY, mdp, smdjax.mdvi(), each * mdp.pairs)
    assert (smdjax.evaluate(mdp, solution.policy).value > 0.99) == is_right
    assert (solution.status == Status.OK) == is_right
    assert ("further ahead" in solution.message) != is_right


def test_values_do_not_fade_on_the_way_to_an_end_that_merely_loops(saved):
    rows = "a,try,a,0.9,0 a,try,b,0.1,0 a,quit,end,1,0.8 b,cash,end,1,1 end,rest,end,1,0"
    mdp = episodic(saved, rows, start="a")
    solution = smdjax.solve(KEY, mdp, smdjax.mdvi(), 1000 * mdp.pairs)
    assert solution.status == Status.OK
    assert smdjax.evaluate(mdp, solution.policy).value == pytest.approx(1)


def test_values_that_have_faded_much_are_not_ok(saved):
    # The prize is 12 steps away, and each step fades it by about 6%.
    rows = " ".join(f"{s},on,{s + 1},1,0 {s},quit,end,1,0.6" for s in range(12))
    mdp = episodic(saved, f"{rows} 12,cash,end,1,1 12,back,0,1,0", start="0")
    solution = smdjax.solve(KEY, mdp, smdjax.mdvi(), 600 * mdp.pairs)
    assert smdjax.evaluate(mdp, solution.policy).value == pytest.approx(0.6)
    assert solution.status == Status.STALLED
    assert "further ahead" in solution.message


# This comes last, because the optimisations stay on for the rest of the file.
@pytest.mark.usefixtures("optimised")
def test_long_episodes_are_solved_or_reported():
    game, interviews = pig(), secretary()
    solution = smdjax.solve(KEY, game, smdjax.mdvi(), 10**7)
    assert solution.status == Status.OK
    assert smdjax.evaluate(game, solution.policy).value < 12.545 * 1.02
    assert smdjax.solve(KEY, interviews, smdjax.mdvi(), 10**6).status == Status.STALLED

    patient = interviews.with_objective(discount=0.9999)
    for mdp in (game, interviews, patient):
        assert choose(mdp, 10**7, None)[0] == "guided"
