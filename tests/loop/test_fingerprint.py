"""`resume` and `load_state` go on with the same problem and solver, and with no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax.loop.fingerprint import check_same_problem
from tests.release.own_code import SHAPE, Myopic

pytestmark = pytest.mark.both_versions

KEY = jax.random.key(0)


def paying(table, **options):
    @jax.jit
    def step(key, state, action):
        return state, jnp.asarray(table)[state, action]

    return smdjax.from_simulator(step, **SHAPE, **options)


def test_a_jitted_steps_array_is_part_of_the_problem(tmp_path):
    table, path = np.ones((2, 2)), tmp_path / "run.npz"
    mdp = paying(table)
    solution = smdjax.solve(KEY, mdp, Myopic(1.0), 4)
    smdjax.save_state(path, mdp, solution)
    assert smdjax.load_state(path, paying(np.nextafter(table, 2))).samples == 4
    with pytest.raises(ValueError, match="a change in version"):
        smdjax.load_state(path, paying(table, version=2))

    table[1, 1] = 7
    for edited in (mdp, paying(table)):
        with pytest.raises(ValueError, match="different problem"):
            smdjax.resume(edited, solution, 4)
        with pytest.raises(ValueError, match=r"a change in step\.table"):
            smdjax.load_state(path, edited)
    smdjax.save_state(path, mdp, solution)  # Saving it again does not make it the new problem's.
    with pytest.raises(ValueError, match="than it was saved with"):
        smdjax.load_state(path, mdp)
    assert smdjax.resume(mdp, smdjax.load_state(path, mdp, force=True), 0).samples == 4
    # JAX alone would go on with the program that it compiled for the old table.
    assert smdjax.solve(KEY, mdp, Myopic(1.0), 4).state.inner.tolist() == [1, 1, 1, 7]


def test_a_python_simulator_resumes_despite_its_counters_but_not_after_an_edit(tmp_path):
    def simulator():
        visits, chances = np.zeros(2), [0.8, 0.2]

        def step(rng, state, action):
            visits[state] += 1
            return rng.choice(2, p=chances), 1.0

        return smdjax.from_python_simulator(step, **SHAPE), visits, chances

    mdp, visits, chances = simulator()
    state = smdjax.step(mdp, smdjax.step(mdp, smdjax.init(KEY, mdp, Myopic(), 40)))
    solution = smdjax.resume(mdp.with_discount(0.5), state, 4)
    solution = smdjax.resume(mdp, solution, 4)
    smdjax.save_state(tmp_path / "run.npz", mdp, solution)
    assert smdjax.load_state(tmp_path / "run.npz", simulator()[0]).samples == visits.sum() == 16
    chances.reverse()
    with pytest.raises(ValueError, match="different problem"):
        smdjax.resume(mdp, solution, 4)


def test_python_behind_a_callback_is_read_but_never_called(tmp_path):
    calls, price = [], [1.0]

    def host():
        calls.append(None)
        return np.float32(price[0])

    def step(key, state, action):
        form = jax.ShapeDtypeStruct((), np.float32)
        return state, jax.pure_callback(host, form, vmap_method="sequential")

    mdp = smdjax.from_simulator(step, **SHAPE)
    smdjax.save_state(tmp_path / "run.npz", mdp, smdjax.init(KEY, mdp, Myopic(), 4))
    price[0] = 2.0
    with pytest.raises(ValueError, match=r"step\.host\.price"):
        smdjax.load_state(tmp_path / "run.npz", mdp)
    assert not calls


def test_an_edited_solver_is_refused(tmp_path, monkeypatch):
    mdp = paying(np.ones((2, 2)))
    smdjax.save_state(tmp_path / "run.npz", mdp, smdjax.init(KEY, mdp, Myopic(), 4))
    monkeypatch.setattr(Myopic, "step", lambda self, key, mdp, mean, done: mean)
    with pytest.raises(ValueError, match=r"different solver.* Myopic\.step"):
        smdjax.load_state(tmp_path / "run.npz", mdp)


def test_our_own_models_are_told_apart_by_their_settings():
    one, same, other = (
        smdjax.instances.inventory(capacity=3, demand=d, discount=0.5) for d in (1, 1, 1.01)
    )
    state = smdjax.init(KEY, one, Myopic(), 100)
    check_same_problem(same, state)
    with pytest.raises(ValueError, match="different problem"):
        smdjax.step(other, state)


def test_a_new_function_of_an_array_that_was_edited_in_place_sees_the_edit():
    table = np.ones((2, 2))
    first = paying(table)
    table[1, 1] = 7
    assert smdjax.solve(KEY, paying(table), Myopic(1.0), 4).state.inner.tolist() == [1, 1, 1, 7]
    assert first.pairs == 4  # It is still alive, and so is what JAX traced of it.


def test_simulating_a_policy_between_two_parts_of_a_run_is_no_edit():
    tally = {"calls": 0}

    def count(counts):  # Reading the code does not show that this changes `tally`.
        counts["calls"] += 1

    def step(rng, state, action):
        count(tally)
        return state, 1.0

    mdp = smdjax.from_python_simulator(step, **SHAPE)
    solution = smdjax.solve(KEY, mdp, Myopic(1.0), 4)
    smdjax.simulate(KEY, mdp, solution.policy, samples=200)
    assert tally["calls"] > 4
    assert smdjax.resume(mdp, solution, 4).samples == 8
