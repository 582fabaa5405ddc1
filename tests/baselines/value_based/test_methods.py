"""Q-learning and the variance-reduced methods: what is special to each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax._core.sums import tally_of
from smdjax.baselines.phases import MAX_COUNT, Moments
from tests.baselines import dense

KEY = jax.random.key(0)
PHASED = ("vr-vi", "vr-qvi", "vr-q-learning")
# So short a horizon keeps the published batches within a test's reach.
SHORT_SIGHTED = dense.garnet(0, 0.5)


def stepped(solver, mdp, iterations):
    """The answer after some iterations, and their draws as (rewards, successors), each [6, 3]."""

    def step(inner, step):
        done, key = step
        return solver.step(key, mdp, inner, done), mdp.sample(key)

    @jax.jit
    def run():
        steps = jnp.arange(iterations, dtype=float), jax.random.split(KEY, iterations)
        inner, drawn = jax.lax.scan(step, solver.init(KEY, mdp, jnp.array(1.0 * iterations)), steps)
        return solver.answer(mdp, inner, iterations), drawn

    answer, drawn = run()
    draws = (np.reshape(np.asarray(x), (-1, 6, 3)) for x in (drawn.reward, drawn.successor))
    return answer, zip(*draws, strict=True)


def backups(draws, count, values, *, rewards):
    """[count, 6, 3]: the next draws of ``r + v(j) / 2``, or of its second term."""
    taken = [next(draws) for _ in range(int(np.ceil(count)))]
    return np.array([rewards * reward + 0.5 * values[successor] for reward, successor in taken])


def test_q_learning_matches_numpy():
    answer, draws = stepped(smdjax.method("q-learning", scale=2.0), SHORT_SIGHTED.mdp, 200)
    q = np.zeros((6, 3))
    for k, (reward, successor) in enumerate(draws, 1):
        q += (reward + 0.5 * q.max(axis=1)[successor] - q) / (1 + 0.5 * k / 2)
    np.testing.assert_allclose(answer.values, q.max(axis=1), rtol=3e-6)
    np.testing.assert_array_equal(answer.policy.argmax(axis=1), q.argmax(axis=1))


def test_published_vr_vi_matches_numpy():
    solver = smdjax.method("vr-vi", published=True, epsilon=0.5, scale=0.01)
    answer, draws = stepped(solver, SHORT_SIGHTED.mdp, 1300)
    v, updates = np.zeros(6), int(np.ceil(2 * np.log(8)))
    for phase in (1, 2):
        error, anchor = 2.0**-phase / 8, v
        count = 0.01 * 2 * np.log(2 * 2 * 18 * (updates + 1) / 0.05) / error**2
        backup = backups(draws, count * (1 + v.max() / 2) ** 2, v, rewards=True).mean(axis=0)
        v = np.maximum(v, backup.max(axis=1) - 2 * error)
        for _ in range(updates - 1):
            moved = v - anchor
            correction = backups(draws, count * (moved.max() / 2) ** 2, moved, rewards=False)
            v = np.maximum(v, (backup + correction.mean(axis=0)).max(axis=1) - 2 * error)
    np.testing.assert_allclose(answer.values, v, rtol=3e-6)


def test_published_vr_qvi_matches_numpy():
    solver = smdjax.method("vr-qvi", published=True, epsilon=0.5, scale=0.002)
    answer, draws = stepped(solver, SHORT_SIGHTED.mdp, 2200)
    v = np.zeros(6)
    for error in (2, 1):
        updates, anchor = int(np.ceil(4 * 2 * np.log(8 / error))), v
        log = np.log(8 * 18 / 0.025)
        batch = backups(draws, 0.002 * 8192 * 8 * log / error**2, v, rewards=True)
        rate = log / len(batch)
        backup = batch.mean(axis=0) - np.sqrt(2 * rate * batch.var(axis=0))
        backup -= (4 * rate**0.75 + 2 * rate / 3) * (1 + v.max() / 2)
        v = np.maximum(v, backup.max(axis=1))
        count = 0.002 * 128 * 4 * np.log(2 * updates * 18 / 0.025)
        for _ in range(updates - 1):
            correction = backups(draws, count, v - anchor, rewards=False).mean(axis=0)
            v = np.maximum(v, (backup + correction).max(axis=1) - 0.25 * error / 8)
    np.testing.assert_allclose(answer.values, v, rtol=3e-6)


def test_published_vr_q_learning_matches_numpy():
    solver = smdjax.method("vr-q-learning", published=True, epsilon=0.5)
    answer, draws = stepped(solver, SHORT_SIGHTED.mdp, 1500)
    q, events = np.zeros((6, 3)), 8 * 3 * 18 / 0.05
    for level in (1, 1, 2):  # the second pass starts again from small batches
        anchor = q.max(axis=1)
        backup = backups(draws, 4**level * 4 * np.log(events), anchor, rewards=True).mean(axis=0)
        q += (backup - q) / 1.5
        for k in range(2, 1 + int(np.ceil(8 * np.log(2 * events)))):
            (correction,) = backups(draws, 1, q.max(axis=1) - anchor, rewards=False)
            q += (backup + correction - q) / (1 + 0.5 * k)
    np.testing.assert_allclose(answer.values, q.max(axis=1), rtol=3e-6)


def test_published_vr_vi_climbs_from_below_and_stops_within_epsilon():
    garnet = dense.garnet(0, 0.5, rewards=(-4, 6))
    solver = smdjax.method("vr-vi", published=True, epsilon=5.0)
    solution = smdjax.solve(KEY, garnet.mdp, solver, 3_000_000, curve=30)
    curve = solution.curve
    assert np.all(np.diff(curve.values, axis=0) >= 0)
    assert np.all(curve.values <= garnet.values(curve.policy))
    assert np.all(solution.values >= garnet.optimal_values - 5)
    assert solution.samples < 3_000_000 and solution.status == smdjax.Status.OK
    assert curve.status[0] == smdjax.Status.UNCERTIFIED


def test_vr_qvi_bounds_values_more_tightly_than_vr_vi():
    garnet, shortfalls = dense.garnet(1, 0.9), []
    for name in ("vr-vi", "vr-qvi"):
        solution = smdjax.solve(KEY, garnet.mdp, smdjax.method(name), 500_000)
        shortfalls.append(garnet.values(solution.policy) - solution.values)
    assert np.all(shortfalls[1] > 0) and np.all(shortfalls[1] < shortfalls[0] / 2)


@pytest.mark.parametrize("name", ["vr-vi", "vr-qvi"])
def test_default_phases_recover_from_values_that_are_too_high(name):
    garnet = dense.garnet(0)
    state = smdjax.init(KEY, garnet.mdp, smdjax.method(name), 200_000)
    high = jnp.full(6, 1 / 0.3)
    state = state.replace(inner=state.inner.replace(values=high, anchor=high))
    solution = smdjax.resume(garnet.mdp, state, 200_000)
    assert garnet.relative_loss(solution.policy) < 0.02
    np.testing.assert_allclose(solution.values, garnet.optimal_values, atol=0.15)


def test_vr_q_learning_halves_its_error_with_each_epoch():
    garnet, ends = dense.garnet(0), [256, 1024, 4096, 16384]
    errors = np.zeros(len(ends))
    for key in jax.random.split(KEY, 8):
        state = smdjax.init(key, garnet.mdp, smdjax.method("vr-q-learning"), 18 * ends[-1])
        for epoch, length in enumerate(np.diff(ends, prepend=0)):
            state = smdjax.step(garnet.mdp, state, length)
            values = smdjax.result(garnet.mdp, state).values
            errors[epoch] += np.abs(values - garnet.optimal_values).max()
    assert np.all(errors[1:] < 0.8 * errors[:-1])
    assert 0.35 < (errors[-1] / errors[0]) ** (1 / 3) < 0.6


@pytest.mark.parametrize("name", PHASED)
@pytest.mark.parametrize("iterations", [1, 7, 1000])
def test_a_phase_ends_with_the_budget_and_another_with_twice_the_budget(name, iterations):
    mdp = dense.garnet(0).mdp
    first = smdjax.solve(KEY, mdp, smdjax.method(name), 18 * iterations)
    second = smdjax.resume(mdp, first, 18 * iterations)
    for phase in (first.state.inner, second.state.inner):
        assert phase.updates == 0 and phase.batch.count == 0
    assert second.state.inner.number == first.state.inner.number + 1


def test_a_batch_keeps_its_precision_past_a_billion_draws_with_an_offset():
    turns, before, more = jnp.array([[1000.1], [1000.7]]), 10**9, 400_000
    sums = tally_of(jnp.full((2, 1), 0.5 * before))  # half of them were 1 above the first
    late = Moments(jnp.int32(MAX_COUNT), jnp.int32(before), jnp.array([990.0]), sums)
    batch = jax.lax.fori_loop(0, more, lambda i, batch: batch.add(turns[i % 2]), late)
    values, counts = np.append([990, 991], np.float64(turns)), [before, before, more, more]
    assert batch.count == before + more
    np.testing.assert_allclose(batch.mean, np.average(values, weights=counts), rtol=1e-7)
    np.testing.assert_allclose(batch.variance, np.cov(values, aweights=counts, ddof=0), rtol=1e-6)


@pytest.mark.parametrize("name", ["q-learning", "vr-q-learning"])
def test_steps_under_the_resolution_of_float32_still_add_up(name):
    # Every pair pays 1 but one, so Q's target is 1 + 0.5 * 1.5, a quarter above it.
    garnet, before, more = dense.garnet(0, 0.5), 10**8, 20_000
    mdp = dense.Dense(garnet.transitions, np.sign(np.arange(18.0)).reshape(6, 3), 0.5).mdp
    long_epochs = {"published": True, "scale": 1e7} if name in PHASED else {}
    state = smdjax.init(KEY, mdp, smdjax.method(name, **long_epochs), 18 * 10**9)
    inner = q = tally_of(jnp.full(18, 1.5, jnp.float32))
    if name == "vr-q-learning":
        v = jnp.full(6, 1.5, jnp.float32)
        inner = state.inner.replace(
            updates=jnp.int32(before),
            batch=Moments.empty(18, 1),
            anchor=v,
            values=v,
            backup=jnp.full(18, 1.75, jnp.float32),
            action_values=q,
        )
    late = smdjax.step(mdp, state.replace(clock=state.clock.at(before), inner=inner), more)
    rise = smdjax.result(mdp, late).values - 1.5
    np.testing.assert_allclose(rise, 0.25 * more / (0.5 * before), rtol=2e-3)


@pytest.mark.parametrize("name", PHASED)
def test_the_last_batch_closes_within_a_budget_that_float32_rounds_up(name):
    mdp, solver, planned = dense.garnet(0).mdp, smdjax.method(name), 2**30 - 31
    phase = smdjax.init(KEY, mdp, solver, 18 * planned).inner
    schedule = jax.vmap(lambda number: solver.fitted_schedule(mdp, phase.replace(number=number)))
    anchor, updates, correction = np.float64(jax.tree.leaves(jax.jit(schedule)(jnp.arange(1, 20))))
    ends = np.cumsum(anchor + (updates - 1) * correction)
    assert ends[ends <= planned].max() > planned * (1 - 1e-5)


@pytest.mark.parametrize("name", PHASED)
@pytest.mark.filterwarnings("ignore:float32 blurs")
def test_epsilon_is_claimed_only_where_the_proof_was_followed(name):
    solver = smdjax.method(name, published=True, epsilon=0.01)

    def finished(mdp, **changes):
        state = smdjax.init(KEY, mdp, solver, 10**9)
        inner = state.inner.replace(number=jnp.int32(99), **changes)
        return smdjax.result(mdp, state.replace(inner=inner)).status

    assert finished(SHORT_SIGHTED.mdp) == smdjax.Status.OK
    # Float32 holds these rewards only to the nearest 0.06.
    assert finished(dense.garnet(0, 0.5, (1e6, 1e6 + 1)).mdp) == smdjax.Status.STALLED
    assert finished(SHORT_SIGHTED.mdp, truncated=jnp.array(True)) == smdjax.Status.UNCERTIFIED
    vast = smdjax.init(KEY, SHORT_SIGHTED.mdp, solver.replace(scale=1e9), 10**9)
    assert vast.inner.truncated and vast.inner.batch.size == MAX_COUNT


def test_epsilon_needs_the_published_constants():
    with pytest.raises(ValueError, match="only with published=True"):
        smdjax.method("vr-qvi", epsilon=0.1)
