import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax._core.status import Cause

KEY = jax.random.key(0)
FOREST = smdjax.instances.forest(discount=0.9)


def step(outcome, key, state, action):
    bad = (state == 3) & (jax.random.uniform(key) < 0.01)
    usual = (state + 1) % 5, 0.5 * action, 0.5
    return tuple(jnp.where(bad, *both) for both in zip(outcome, usual, strict=True))


def faulty(successor=0, reward=0.0, cost=0.0):
    """A simulator that returns this outcome from state 3, one time in a hundred."""
    bound = jax.tree_util.Partial(step, (successor, reward, cost))
    return smdjax.from_simulator(
        bound, states=5, actions=2, reward_range=(0, 1), cost_range=[(0, 1)], discount=0.9
    )


@pytest.mark.parametrize("method", ["smd-sync", "mdvi", "plugin"])
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ({"successor": 7}, "states="),
        ({"reward": 2.0}, "reward_range="),
        ({"cost": -1.0}, "cost_range="),
        ({"reward": np.nan}, "returned NaN"),
    ],
)
def test_a_simulator_s_rare_fault_is_named_with_its_state(method, fault, remedy):
    solution = smdjax.solve(KEY, faulty(**fault), smdjax.method(method), 30_000)
    assert solution.status == Status.NON_FINITE
    assert "state 3" in solution.message
    assert remedy in solution.message
    assert "step" not in solution.message


def test_a_simulation_names_the_fault_too():
    estimate = smdjax.simulate(KEY, faulty(successor=7), np.full((5, 2), 0.5), samples=30_000)
    assert "from state 3" in estimate.message


def test_a_sweep_s_rows_name_the_fault(tmp_path):
    config = {
        "problem": {"source": "mine"},
        "solver": {"method": "mdvi"},
        "run": {"samples": 30_000, "seeds": 2, "curve": 1},
    }
    with pytest.warns(UserWarning, match="from state 3"):
        runs = smdjax.run_sweep(config, tmp_path, problems={"mine": faulty(successor=7)})
    assert runs.message.str.contains("from state 3, the simulator reached").all()


def test_each_run_of_a_batch_has_its_own_message():
    def run(scale, discount):
        solver = smdjax.smd_sync(scale_dual=scale)
        return smdjax.solve(KEY, FOREST.with_discount(discount), solver, 600)

    batch = jax.vmap(run)(jnp.array([1, 1e-12, np.inf, 1]), jnp.array([0.9, 0.9, 0.9, 1.5]))
    fine, small, large, invalid = (jax.tree.map(lambda x, i=i: x[i], batch) for i in range(4))
    assert fine.message == ""
    assert "use larger steps" in small.message
    assert "smaller step sizes" in large.message
    assert "numbers that are not valid" in invalid.message
    with pytest.raises(ValueError, match="one finished run"):
        _ = batch.message


def test_a_status_that_a_user_s_solver_sets_alone_gets_its_meaning():
    assert smdjax.Answer(status=Status.STALLED).message == "the run did not converge"


@pytest.mark.parametrize("cause", list(Cause)[1:])
def test_every_cause_has_a_remedy(cause):
    reason, _, remedy = cause.text.partition("; ")
    assert reason and remedy
