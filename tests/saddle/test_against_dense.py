"""Each fast path against the algorithm as printed, in dense NumPy, on the same draws."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import smdjax
from smdjax.saddle.lagrangian import lagrangian
from tests.examples import (
    alias_draw,
    digit_coins,
    draw_by_digits,
    engine_keys,
    fractions,
    on_host,
    random_mdp,
)

KEY = jax.random.key(7)
STEPS = 10_000
pytestmark = pytest.mark.x64  # Only then do two orders of arithmetic give the same draws.


def dense_mdp_run(mdp, R, state, steps, radius, D=None, required=0, cap=None, sign=1):
    """Algorithm 1, or with costs D [K, N] Algorithm 3. `sign` = -1 is the sign as printed."""
    (S, A, _), N, gamma = R.shape, mdp.pairs, float(mdp.discount)
    K = 0 if D is None else len(D)
    keys = engine_keys(state, STEPS, 4 if K else 3)
    u, coins = fractions(keys), digit_coins(keys[:, 0, 0], N)
    rows, start = on_host(mdp.table.sampler), on_host(mdp.start_sampler)
    v, mu, s = np.zeros(S), np.full(N, 1 / N), np.ones(K) / max(K, 1)
    path, seen = [], {"clipped": 0, "self-loop": 0, "capped": 0}
    for t in range(STEPS):
        pair = draw_by_digits(mu, coins[t])
        i, j = pair // A, alias_draw(rows, u[t, 0, 1], pair * S, S) % S
        e = np.eye(S)
        g_v = (1 - gamma) * e[alias_draw(start, u[t, 0, 2])] + gamma * e[j] - e[i]
        seen["self-loop"] += i == j

        probe = int(u[t, 1, 0] * N)
        (i, a), j = divmod(probe, A), alias_draw(rows, u[t, 1, 1], probe * S, S) % S
        residual = v[i] - gamma * v[j] - R[i, a, j]
        if K:
            k = np.searchsorted(np.cumsum(s), u[t, 1, 2] * s.sum(), side="right")
            residual -= sign * D[k, probe] * s.sum()
            k = int(u[t, 0, 3] * K)
            s = s * np.exp(-steps[2] * (K * D[k, pair] * np.eye(K)[k] - required))
            seen["capped"] += s.sum() > cap
            s *= min(1, cap / s.sum())

        v = np.clip(v - steps[0] * g_v, -radius, radius)
        seen["clipped"] += np.abs(v).max() == radius
        mu = mu * np.exp(-steps[1] * N * residual * np.eye(N)[probe])
        mu /= mu.sum()
        path.append(np.concatenate([v, mu, s]))
    return *np.split(np.mean(path, axis=0), [S, S + N]), seen


@pytest.mark.parametrize(
    ("discount", "radius", "steps"),
    [(0.5, 4, (0.5, 1e-4)), (1, 4, (0.5, 1e-4)), (0.5, 4, (0.002, 0.02))],
    ids=["discounted", "average", "total-drifts"],
)
def test_algorithm_1(discount, radius, steps):
    mdp, _, R = random_mdp(0, discount=discount)
    solver = smdjax.smd(step_primal=steps[0], step_dual=steps[1], mixing_time=1)
    solution = smdjax.solve(KEY, mdp, solver, samples=2 * STEPS)
    v, mu, _, seen = dense_mdp_run(mdp, R, solution.state, steps, radius)
    assert seen["self-loop"] > 100
    assert seen["clipped"] > 100 or steps[0] < 0.1
    np.testing.assert_allclose(solution.values, v, rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.occupancy.ravel(), mu, rtol=0, atol=1e-9)


@pytest.fixture
def feasibility():
    """The paper's form: two constraints that the last action meets, but not the uniform policy."""
    _, P, R = random_mdp(1)
    D = np.random.default_rng(1).random((2, 5, 3)) * 0.5 + [0, 0, 1.2]
    mdp = smdjax.from_arrays(P, 0 * R, layout="sas", discount=1).with_mixing_time(1)
    return smdjax.constrain(mdp, D, at_least=1), 0 * R, D.reshape(2, -1)


def test_algorithm_3_and_its_sign(feasibility):
    mdp, R, D = feasibility
    steps = 0.01, 3e-4, 0.01
    solver = smdjax.smd(step_primal=steps[0], step_dual=steps[1], step_multiplier=steps[2])
    solution = smdjax.solve(KEY, mdp, solver, samples=2 * STEPS)
    run = mdp, R, solution.state, steps, 4 * D.max(), D, 1, 2
    v, mu, s, seen = dense_mdp_run(*run)
    assert seen["capped"] > 10
    np.testing.assert_allclose(solution.values, v, rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.occupancy.ravel(), mu, rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.multipliers, s, rtol=0, atol=1e-9)
    assert (D @ mu > 0.95).all()
    assert (D @ dense_mdp_run(*run, sign=-1)[1] < 0.5).all()


def test_algorithm_3_with_reward_and_discount():
    mdp, _, R = random_mdp(2)
    costs = np.random.default_rng(2).normal(size=(2, 5, 3))
    mdp = smdjax.constrain(smdjax.constrain(mdp, costs[0], at_most=-1), costs[1], at_least=1)
    flat, limit = costs.reshape(2, -1), np.array([[-0.2], [0.2]])
    width = np.ptp(flat, axis=1, keepdims=True)
    D = [[1], [-1]] * (limit - flat) / width
    steps = 0.01, 1e-4, 0.01
    solver = smdjax.smd(step_primal=0.01, step_dual=1e-4, step_multiplier=0.01, slack=1)
    solution = smdjax.solve(KEY, mdp, solver, samples=2 * STEPS)
    radius = float(lagrangian(mdp, 1).radius)
    _, mu, s, _ = dense_mdp_run(mdp, R, solution.state, steps, radius, D, 0, 2)
    np.testing.assert_allclose(solution.occupancy.ravel(), mu, rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.multipliers, s / width.ravel(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["dense", "sparse", "regression"])
def test_algorithm_2(kind):
    rng = np.random.default_rng(3)
    M = rng.normal(size=(11, 4)) * (rng.random((11, 4)) < 0.7)
    M[[2, 10]] = 0
    b, c, radius, steps = rng.normal(size=4), rng.normal(size=11), 0.3, (0.01, 1e-4)
    if kind == "regression":
        game = smdjax.linf_regression(M, c, radius)
        M, b, c = np.vstack([M, -M]), 0 * b, np.concatenate([c, -c])
    else:
        stored = scipy.sparse.csr_array(M) if kind == "sparse" else M
        game = smdjax.box_simplex_game(stored, b, c, radius)
    solver = smdjax.smd(step_primal=steps[0], step_dual=steps[1])
    solution = smdjax.solve(KEY, game, solver, samples=2 * STEPS)

    keys = engine_keys(solution.state, STEPS, 3 + game.mirrored)
    u, coins, offsets = fractions(keys), digit_coins(keys[:, 0, 0], len(M)), game.matrix.offsets
    within, across = on_host(game.matrix.within_row), on_host(game.matrix.across_rows.table)
    by_b, by_c = on_host(game.b_sampler.table), on_host(game.c_sampler.table)
    columns = np.nonzero(M)[1] if kind == "sparse" else np.arange(M.size) % 4
    offsets, size = np.asarray(offsets), np.abs(M)

    def column_of(row, fraction):
        begin, end = offsets[row % 11 :][:2]
        return columns[alias_draw(within, fraction, begin, end - begin)]

    x, y, path = np.zeros(4), np.full(len(M), 1 / len(M)), []
    for t in range(STEPS):
        g_x, g_y = np.zeros_like(x), np.zeros_like(y)
        i = draw_by_digits(y, coins[t])
        if size[i].any():
            j = column_of(i, u[t, 0, 1])
            g_x[j] += M[i, j] / (size[i, j] / size[i].sum())
        if b.any():
            j = alias_draw(by_b, u[t, 0, 2])
            g_x[j] += b[j] / (abs(b[j]) / np.abs(b).sum())
        i = alias_draw(across, u[t, 1, 0]) + (11 * int(2 * u[t, 1, 3]) if game.mirrored else 0)
        j = column_of(i, u[t, 1, 1])
        g_y[i] -= M[i, j] * x[j] / (size[i, j] / size.sum())
        i = alias_draw(by_c, u[t, 1, 2])
        g_y[i] += c[i] / (abs(c[i]) / np.abs(c).sum())
        x, y = np.clip(x - steps[0] * g_x, -radius, radius), y * np.exp(-steps[1] * g_y)
        y /= y.sum()
        path.append(np.concatenate([x, y]))
    assert np.abs(path)[:, :4].max() == radius
    found = np.concatenate([solution.x, solution.y])
    np.testing.assert_allclose(found, np.mean(path, axis=0), rtol=0, atol=1e-9)


@pytest.mark.parametrize("primal", [3.0, optax.constant_schedule(3.0), optax.sgd(3.0)])
def test_synchronous_variant(primal):
    mdp, _, R = random_mdp(4, discount=0.5)
    iterations, gamma, q = 128, 0.5, np.asarray(mdp.start)
    solver = smdjax.smd_sync(step_primal=primal, step_dual=0.3)
    solution = smdjax.solve(KEY, mdp, solver, samples=15 * iterations)

    seed, rows = jax.random.wrap_key_data(solution.state.seed), on_host(mdp.table.sampler)
    keys = [
        key for block in range(2) for key in jax.random.split(jax.random.fold_in(seed, block), 64)
    ]
    v, mu, total, e = np.zeros(5), np.full(15, 1 / 15), 0, np.eye(5)
    i, a = np.divmod(np.arange(15), 3)
    for t, key in enumerate(keys, 1):
        u = fractions(jax.random.split(key, 15))
        j = np.array([alias_draw(rows, u[k], 5 * k, 5) % 5 for k in range(15)])
        total += t * mu
        new = np.clip(v - 3 * ((1 - gamma) * q + mu @ (gamma * e[j] - e[i])), -4, 4)
        w, v = 2 * new - v, new
        mu = mu * np.exp(0.3 * (R[i, a, j] + gamma * w[j] - w[i]))
        mu /= mu.sum()
    np.testing.assert_allclose(solution.occupancy.ravel(), total / total.sum(), rtol=0, atol=1e-9)


def test_entropic_descent_is_the_multiplicative_update():
    weights, gradient = np.array([0.2, 0.0, 0.8]), np.array([1.0, 5.0, -2.0])
    optimizer = smdjax.entropic_descent(0.1)
    update, _ = optimizer.update(gradient, optimizer.init(weights), weights)
    expected = weights * np.exp(-0.1 * gradient)
    np.testing.assert_allclose(optax.apply_updates(weights, update), expected / expected.sum())
