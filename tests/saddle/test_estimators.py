"""Unbiasedness and bounds, by exact enumeration.

Every probability here is a multiple of 1/24, so a grid of 24 values for each key visits every
outcome in exactly its proportion. Draws from a player are enumerated by fixing them.
"""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import smdjax
from smdjax.saddle.estimators.paper import game_estimator, mdp_estimator
from smdjax.saddle.lagrangian import lagrangian

pytestmark = pytest.mark.x64
GRID = ((np.arange(24) + 0.5) / 24 * 2**32).astype(np.uint32)
P = np.array([[[2, 2, 0], [1, 0, 3]], [[0, 4, 0], [2, 1, 1]], [[0, 1, 3], [4, 0, 0]]]) / 4
R = np.array([[0, 0.3], [1, 0.5], [0.2, 0.9]])
Q = np.array([0.5, 0.25, 0.25])
D = np.array([[[0, 3], [1, 2], [0.5, 1]], [[2, 0], [1, 1], [3, 0.2]]])


def outcomes(side, problem, x, used, y_draw=0, s=None, s_draw=0):
    """A side's results, one for each equally likely setting of the keys that it uses."""
    words = np.zeros((24 ** len(used), 4, 2), np.uint32)
    words[:, used, 0] = list(itertools.product(GRID, repeat=len(used)))
    point = SimpleNamespace(
        x=SimpleNamespace(at=lambda j: jnp.asarray(x)[j]),
        y=SimpleNamespace(draw=lambda key: jnp.int32(y_draw)),
        s=None if s is None else SimpleNamespace(point=s, draw=lambda key: jnp.int32(s_draw)),
    )
    return jax.vmap(lambda keys: side(keys, problem, point))(jax.random.wrap_key_data(words))


def densely(indices, values, size):
    indices, values = (np.reshape(a, (len(a), -1)) for a in (indices, values))
    return (np.eye(size)[indices] * values[..., None]).sum(axis=1)


@pytest.mark.parametrize("kind", ["discounted", "average", "feasibility", "limited"])
def test_mdp_estimators(kind):
    gamma = 0.75 if kind in ("discounted", "limited") else 1
    r = 0 * R if kind == "feasibility" else R
    mdp = smdjax.from_arrays(P, r, layout="sas", discount=gamma, start=Q).with_mixing_time(2)
    d, c, s = np.zeros((0, 6)), 0, None
    if kind == "feasibility":
        mdp, d, c, s = (
            smdjax.constrain(mdp, D, at_least=1),
            D.reshape(2, 6),
            1,
            np.array([0.5, 1.5]),
        )
    if kind == "limited":
        mdp, d, s = (
            smdjax.constrain(mdp, D, at_most=4),
            (1 - D.reshape(2, 6)) / 3,
            np.array([3.0, 1]),
        )
    saddle = lagrangian(mdp, slack=0.5)
    bounds = mdp_estimator(saddle)
    flow = gamma * P.reshape(6, 3) - np.repeat(np.eye(3), 2, axis=0)

    # The mean is linear in mu and the bounds are convex, so the simplex's vertices settle them.
    for pair in range(6):
        indices, values, *g_s = outcomes(bounds.primal, saddle, None, [1, 2, 3], pair, s)
        g_v = densely(indices, values, 3)
        np.testing.assert_allclose(g_v.mean(axis=0), (1 - gamma) * Q + flow[pair], atol=1e-12)
        assert (g_v**2).sum(axis=1).mean() <= bounds.primal_moment
        if s is not None:
            np.testing.assert_allclose(g_s[0].mean(axis=0), d[:, pair] - c, atol=1e-12)
            assert np.abs(g_s[0]).max() <= bounds.multiplier_entry
            assert saddle.cap * (g_s[0] ** 2).mean(axis=0).max() <= bounds.multiplier_moment

    v = float(saddle.radius) * np.array([-1, 1, 1])  # The corner with the largest residual.
    shares = [1] if s is None else s / s.sum()
    draws = [
        densely(*outcomes(bounds.dual, saddle, v, [0, 1], s=s, s_draw=k), 6)
        for k in range(len(shares))
    ]
    expected = -(flow @ v + r.ravel() + (0 if s is None else s @ d))
    np.testing.assert_allclose(shares @ np.mean(draws, axis=1), expected, atol=1e-10)
    assert np.abs(draws).max() <= bounds.dual_entry
    assert (shares @ np.mean(np.square(draws), axis=1)).max() <= bounds.dual_moment
    if kind == "average":
        printed = (float(saddle.radius) + 1) * 6
        assert np.abs(draws).max() > printed


@pytest.mark.parametrize("kind", ["dense", "sparse", "regression", "no-vectors", "no-matrix"])
def test_game_estimators(kind):
    M = np.array([[1.0, -2, 1], [0, 0, 0], [-3, 0, 1]]) * (kind != "no-matrix")
    b, c = np.array([[1.0, 0, -3], [-1, 0.5, 0.5]]) * (kind != "no-vectors")
    if kind == "regression":
        game = smdjax.linf_regression(M, c, radius=2)
        M, b, c = np.vstack([M, -M]), 0 * b, np.concatenate([c, -c])
    else:
        stored = M if kind == "dense" else scipy.sparse.csr_array(M)
        game = smdjax.box_simplex_game(stored, b, c, radius=2)
    bounds, x = game_estimator(game), np.array([2.0, -2, 2])
    for row in range(len(M)):
        g_x = densely(*outcomes(bounds.primal, game, x, [1, 2], row), 3)
        np.testing.assert_allclose(g_x.mean(axis=0), M[row] + b, atol=1e-12)
        assert (g_x**2).sum(axis=1).mean() <= bounds.primal_moment
    g_y = densely(*outcomes(bounds.dual, game, x, list(range(bounds.keys))), len(M))
    np.testing.assert_allclose(g_y.mean(axis=0), c - M @ x, atol=1e-10)
    assert np.abs(g_y).max() <= bounds.dual_entry
    assert (g_y**2).mean(axis=0).max() <= bounds.dual_moment


def test_a_matrix_that_is_never_stored():
    m, n = 40, 6

    def entry(i, j):
        return jnp.cos(1.0 + i * (j + 1))

    def primal(keys, game, point):
        j = jax.random.randint(keys[1], (), 0, n)
        return j, n * (entry(point.y.draw(keys[0]), j) + game.b[j])

    def dual(keys, game, point):
        i, j = jax.random.randint(keys[0], (), 0, m), jax.random.randint(keys[1], (), 0, n)
        return i, m * (game.c[i] - n * entry(i, j) * point.x.at(j))

    b, c = np.full(n, 0.5), np.zeros(m)
    bounds = {"primal_moment": (1.5 * n) ** 2, "dual_moment": m * n**2, "dual_entry": m * n}
    solver = smdjax.smd(estimator=smdjax.Estimator(primal, dual, **bounds))
    implicit = smdjax.box_simplex_game(None, b, c)
    solution = smdjax.solve(jax.random.key(0), implicit, solver, samples=600_000)
    stored = smdjax.box_simplex_game(entry(np.arange(m)[:, None], np.arange(n)), b, c)
    untouched = smdjax.Answer(x=np.zeros(n), y=np.full(m, 1 / m))
    assert smdjax.duality_gap(stored, solution) < 0.1 * smdjax.duality_gap(stored, untouched)
    with pytest.raises(ValueError, match=r"not stored.*primal, dual"):
        smdjax.solve(jax.random.key(0), implicit, smdjax.smd(), samples=10)


def test_one_side_of_an_estimator_can_be_replaced():
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.5)
    favour_first = smdjax.Estimator(dual=lambda keys, saddle, point: (0, -1.0), samples=1)
    solver = smdjax.smd(estimator=favour_first, step_dual=0.1)
    solution = smdjax.solve(jax.random.key(0), mdp, solver, samples=3001)
    assert solution.samples == 3001
    assert solution.occupancy[0, 0] > 0.98


def test_an_estimator_with_more_values_than_indices_is_refused():
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.5)
    uneven = smdjax.Estimator(dual=lambda keys, saddle, point: (0, jnp.ones(2)))
    with pytest.raises(ValueError, match="two vectors of one length"):
        smdjax.solve(jax.random.key(0), mdp, smdjax.smd(estimator=uneven), samples=10)
