import jax
import numpy as np
import pytest

import smdjax
from smdjax.empirical import allocation
from smdjax.planning.iteration import ROUGH

KEY = jax.random.key(0)
GARNET = smdjax.instances.garnet(KEY, states=50, actions=4, branching=5, discount=0.9)


def mean_loss(mdp, solver, samples):
    runs = [smdjax.solve(jax.random.key(seed), mdp, solver, samples) for seed in range(12)]
    return smdjax.relative_loss(mdp, np.array([run.policy for run in runs])).mean()


@pytest.mark.parametrize("discount", [0.9, 1])
def test_it_beats_plugin_with_a_quarter_of_the_samples(discount):
    mdp = GARNET.with_discount(discount)
    aimed = mean_loss(mdp, smdjax.guided(), 100 * mdp.pairs)
    assert aimed < mean_loss(mdp, smdjax.method("plugin"), 400 * mdp.pairs) < 0.01


@pytest.mark.parametrize("dense_states", [0, 100])
def test_the_probes_estimate_each_pair_s_influence_on_the_close_choices(dense_states, monkeypatch):
    monkeypatch.setattr(allocation, "SMALL_STATES", dense_states)
    monkeypatch.setattr(allocation, "_PROBES", 20_000)
    monkeypatch.setattr(allocation, "COARSE", ROUGH)
    mdp = smdjax.instances.garnet(KEY, states=6, actions=2, branching=2, discount=0.9)
    store = smdjax.solve(KEY, mdp, smdjax.method("plugin"), 120).state.inner
    P, seen = np.zeros((12, 6)), store.entries
    np.add.at(P, (seen.pair, seen.successor), seen.count / 10)
    noise, mass, worth = np.random.default_rng(0).random((3, 12))
    policy = np.tile([1.0, 0], 6)

    change = np.eye(12)[1::2]  # c_d, for each second action d
    change[:, ::2] = (0.9 * P[1::2] - np.eye(6)) @ np.linalg.inv(np.eye(6) - 0.9 * P[::2])
    variance, gap = change**2 @ noise, worth[::2] - worth[1::2]
    doubt = (mass[1::2] + 0.01 / 6) * (1 + gap**2 / (10 * variance)) ** -8 / variance**0.5
    found = jax.jit(lambda *x: allocation._influence(mdp, store, *x))(
        noise, KEY, policy, mass, worth
    )
    np.testing.assert_allclose(found, doubt @ change**2, rtol=0.04)


def test_every_sample_is_kept_and_the_policy_is_deterministic():
    solution = smdjax.solve(KEY, GARNET, smdjax.guided(), 100 * GARNET.pairs + 7)
    store = solution.state.inner.kept.store
    assert store.visits.sum() == store.entries.count.sum() == solution.samples == 20_000
    assert store.visits.max() > 20 * store.visits.min() >= 160
    assert set(np.unique(solution.policy)) == {0, 1}


def test_a_saved_run_goes_on_as_an_unbroken_one(tmp_path):
    whole = smdjax.solve(KEY, GARNET, smdjax.guided(), 20_000)
    smdjax.save_state(tmp_path / "run", GARNET, smdjax.solve(KEY, GARNET, smdjax.guided(), 4600))
    resumed = smdjax.resume(GARNET, smdjax.load_state(tmp_path / "run", GARNET), 15_400)
    visits = (run.state.inner.kept.store.visits for run in (whole, resumed))
    np.testing.assert_array_equal(*visits)
    np.testing.assert_array_equal(whole.policy, resumed.policy)


def test_other_problems_and_damaged_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    smdjax.save_state(path, GARNET, smdjax.init(KEY, GARNET, smdjax.guided(), 1000))
    other = smdjax.instances.garnet(jax.random.key(1), states=50, actions=4, branching=5)
    for problem in (other.with_discount(0.9), GARNET.with_discount(0.8), GARNET.with_start(3)):
        with pytest.raises(ValueError, match="different problem"):
            smdjax.load_state(path, problem)
    with jax.enable_x64(True), pytest.raises(ValueError, match="saved in float32"):
        smdjax.load_state(path, GARNET)
    whole = path.read_bytes()
    encrypted, misplaced = bytearray(whole), bytearray(whole)
    encrypted[whole.index(b"PK\x01\x02") + 8] ^= 1  # a flag in the archive's directory
    misplaced[-3] ^= 1  # the directory's offset
    for content in (whole[:-200], b"", b"state,action\n", encrypted, misplaced):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            smdjax.load_state(path, GARNET)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(ValueError, match="damaged"):
        smdjax.load_state(path, GARNET)


def test_constraints_are_met_and_certified_in_float32():
    with jax.enable_x64(False):
        # The only optimal policy takes the paying action with probability 0.3.
        mdp = smdjax.from_arrays(np.ones((1, 2, 1)), [[0.0, 1.0]], layout="sas", discount=0.5)
        capped = smdjax.constrain(mdp, np.array([[0.0, 2.0]]), at_most=1.2)
        solution = smdjax.solve(KEY, capped, smdjax.guided(epsilon=0.05), 10**6)
        assert solution.status == smdjax.Status.OK and solution.samples < 10**5
        assert 0 <= solution.loss_bound <= 0.05
        np.testing.assert_allclose(solution.policy, [[0.7, 0.3]], atol=1e-4)
        np.testing.assert_allclose(solution.multipliers, [0.5], atol=1e-4)

        hopeless = smdjax.constrain(mdp, np.array([[1.0, 2.0]]), at_most=1.2)
        solution = smdjax.solve(KEY, hopeless, smdjax.guided(epsilon=0.05), 10**6)
        assert solution.status == smdjax.Status.INFEASIBLE and solution.unmet[0]
        assert solution.samples < 10**5


@pytest.mark.parametrize("options", [{"epsilon": 0}, {"delta": 1}, {"capacity": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        smdjax.guided(**options)
