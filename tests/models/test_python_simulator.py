import jax
import numpy as np
import pytest

import smdjax

KEY = jax.random.key(0)


class Walk:
    """Action 1 moves towards state 3, which ends the walk and pays. Action 0 stays."""

    def __init__(self):
        self.calls, self.fault = 0, None

    def __call__(self, rng, state, action):
        assert np.all(state < 3)
        self.calls += np.size(state)
        if self.fault:
            return self.fault()
        successor = state + action * (rng.random(np.shape(state)) < 0.7)
        return successor, (successor == 3) * rng.random(np.shape(state))


def walk(**options):
    step = Walk()
    sizes = {"states": 4, "actions": 2, "terminal": [3]}
    return step, smdjax.from_python_simulator(
        step, **sizes, reward_range=(0, 1), discount=0.9, **options
    )


def test_guided_calls_it_once_a_sample_however_the_run_is_cut(tmp_path):
    step, mdp = walk()
    whole = smdjax.solve(KEY, mdp, smdjax.guided(), 4900)
    assert step.calls == whole.samples == 4900
    np.testing.assert_array_equal(whole.policy[:3, 1], 1)
    np.testing.assert_allclose(whole.values[2], 0.35 / (1 - 0.27), atol=0.04)

    smdjax.save_state(tmp_path / "run", mdp, smdjax.solve(KEY, mdp, smdjax.guided(), 700))
    resumed = smdjax.resume(mdp, smdjax.load_state(tmp_path / "run", walk()[1]), 4200)
    assert step.calls == 2 * 4900
    np.testing.assert_allclose(resumed.values, whole.values, atol=0.02)


def test_a_batched_simulator_and_its_faults():
    step, mdp = walk(batched=True)
    plugin = smdjax.method("plugin")
    solution = smdjax.solve(KEY, mdp, plugin, 7000)
    assert step.calls == 6000  # The terminal state's pair is never asked for.
    np.testing.assert_allclose(solution.values[2], 0.35 / (1 - 0.27), atol=0.04)

    zeros = np.zeros(6)
    for step.fault, message in [
        (lambda: 1 / 0, "simulator raised ZeroDivisionError"),
        (lambda: (zeros + 4, zeros), "next state 4 at state 0, action 0"),
        (lambda: (zeros + 0.5, zeros), "whole number"),
        (lambda: (zeros, zeros + np.nan), "reward nan .* reward_range is"),
        (lambda: (0, 0.0), "row for each of the 6 samples"),
        (lambda: None, r"must return \(next_state, reward\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            smdjax.solve(KEY, mdp, plugin, 7000)


def test_a_certificate_refuses_batches_that_share_one_event():
    shared = [False]

    def step(rng, state, action):
        luck = rng.random(1 if shared[0] else len(state))
        return 0 * state, np.where(action < 2, luck < 0.5, 0.0)

    mdp = smdjax.from_python_simulator(
        step, states=1, actions=40, reward_range=(0, 1), discount=0.5, batched=True
    )
    proof = smdjax.certify(KEY, mdp, np.eye(40)[:1], samples=20_000)
    assert proof.status == smdjax.Status.OK and proof.value_lower < 1 < proof.optimum_upper
    shared[0] = True
    with pytest.raises(ValueError, match=r"not independent.*an event for each entry"):
        smdjax.certify(KEY, mdp, np.eye(40)[:1], samples=20_000)
