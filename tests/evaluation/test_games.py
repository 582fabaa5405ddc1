import numpy as np
import pytest
import scipy

import smdjax
from smdjax.evaluation.games import dual_value, game_gap, game_optimum, primal_value


def test_the_values_are_best_responses_over_the_vertices():
    random = np.random.default_rng(0)
    M, b, c = random.normal(size=(5, 2)), random.normal(size=2), random.normal(size=5)
    game, x, y = smdjax.box_simplex_game(M, b, c, 3), np.array([1, -2.0]), np.arange(5) / 10
    corners = 3 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    assert primal_value(game, x) == pytest.approx(max(e @ (M @ x - c) + b @ x for e in np.eye(5)))
    assert dual_value(game, y) == pytest.approx(min(y @ (M @ v - c) + b @ v for v in corners))


@pytest.mark.x64
@pytest.mark.parametrize("size", [1e-12, 1, 1e25])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_optimum_has_no_gap_at_any_scale(form, size):
    random = np.random.default_rng(1)
    M = random.normal(size=(9, 4)) * (random.random((9, 4)) < 0.6)
    b, c = random.normal(size=4) / 4, np.append(random.normal(size=8), 1e30)
    game = smdjax.box_simplex_game(form(size * M), size * b, size * c, 2)
    best = game_optimum(game)
    assert abs(game_gap(game, best.x, best.y)) < 1e-9 * size
    assert np.abs(best.x).max() <= 2
    assert best.y.min() >= 0


@pytest.mark.x64
@pytest.mark.parametrize("huge", [1e9, -1e15])
@pytest.mark.parametrize("where", ["entry", "column", "row", "b"])
def test_one_huge_number_does_not_blur_the_rest(where, huge):
    for seed in range(4):
        random = np.random.default_rng(seed)
        M, b, c = random.normal(size=(9, 4)), random.normal(size=4) / 4, random.normal(size=9)
        # In effect the huge number confines x, which a plain program can state.
        rows, bounds, wall = np.ones(9, bool), [(-1, 1)] * 4, np.zeros((1, 4))
        plain, plain_b = M.copy(), b.copy()
        if where == "entry":
            M[0, 0], rows[0], wall[0, 0] = huge, False, np.sign(huge)
        elif where == "row":
            M[0], rows[0], wall[0] = huge * M[0], False, np.sign(huge) * M[0]
        elif where == "column":
            M[:, 0], plain_b[0], bounds[0] = huge * M[:, 0], 0, (None, None)
        else:
            b[0], plain_b[0], bounds[0] = huge, 0, (-np.sign(huge),) * 2
        upper = np.block([[plain[rows], -np.ones((rows.sum(), 1))], [wall, np.zeros((1, 1))]])
        expected = scipy.optimize.linprog(
            np.append(plain_b, 1), upper, np.append(c[rows], 0), bounds=[*bounds, (None, None)]
        ).fun
        x = np.asarray(smdjax.optimum(smdjax.box_simplex_game(M, b, c)).x)
        assert np.max(M @ x - c) + plain_b @ x == pytest.approx(expected, abs=1e-6)


def test_the_best_line_through_exp():
    t = np.linspace(-1, 1, 401)
    game = smdjax.linf_regression(np.column_stack([t**0, t]), np.exp(t), radius=2)
    assert game_optimum(game).value == pytest.approx(0.2788, abs=5e-5)


def test_a_time_limit_is_an_error_and_not_a_wrong_answer():
    random = np.random.default_rng(2)
    game = smdjax.linf_regression(random.normal(size=(300, 100)), random.normal(size=300))
    with pytest.raises(TimeoutError):
        game_optimum(game, time_limit=1e-6)
