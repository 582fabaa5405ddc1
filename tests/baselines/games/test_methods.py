"""What is special to each game baseline. The shared contract is tested with the other solvers."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import logsumexp, softmax

import smdjax
from smdjax._core.sums import tally_of
from smdjax.baselines.coordinate import index_columns
from smdjax.problems.game import as_matrix

METHODS = ["smoothing", "mirror-prox", "dual-extrapolation", "area-convex", "coordinate"]
KEY = jax.random.key(0)
ROWS, COLUMNS, RADIUS = 6, 4, 1.5
_random = np.random.default_rng(0)
M = _random.uniform(-1, 1, (ROWS, COLUMNS))
B, C = _random.uniform(-0.3, 0.3, COLUMNS), _random.uniform(-0.3, 0.3, ROWS)
L2, LINF, LOG = np.linalg.norm(M, axis=1).max(), np.abs(M).sum(axis=1).max(), np.log(ROWS)


def game(M=M, b=B, c=C):
    return smdjax.box_simplex_game(M, b, c, RADIUS)


def run(problem, name, iterations, **options):
    solver = smdjax.method(name, **options)
    return smdjax.solve(KEY, problem, solver, iterations * solver.cost(problem))


def gap(problem, name, iterations, **options):
    solution = run(problem, name, iterations, **options)
    assert solution.status == smdjax.Status.OK
    return dense_gap(problem, solution)


def dense_gap(problem, solution):
    """The duality gap, in float64."""
    stored = problem.matrix
    matrix = np.zeros((stored.rows, stored.columns))
    at = np.divmod(np.arange(matrix.size), stored.columns)
    matrix[at if stored.row is None else (stored.row, stored.column)] = stored.entries
    matrix = np.vstack([matrix, -matrix]) if problem.mirrored else matrix
    b, c, x, y = map(np.float64, (problem.b, problem.c, solution.x, solution.y))
    c, slopes, radius = c - c.min(), y @ matrix + b, float(problem.radius)
    return (matrix @ x - c).max() - y @ (matrix @ x - c) + (slopes * x + radius * abs(slopes)).sum()


def clip(x):
    return np.clip(x, -RADIUS, RADIUS)


def dense_extragradient(iterations, lazy, scale=1.0):
    ex = scale * RADIUS * np.sqrt(COLUMNS / (2 * LOG)) / L2
    ey = scale * np.sqrt(2 * LOG / COLUMNS) / (RADIUS * L2)
    x, summed, logits, seen = np.zeros(COLUMNS), np.zeros(COLUMNS), np.zeros(ROWS), []
    for _ in range(iterations):
        xw, yw = clip(x - ex * (softmax(logits) @ M + B)), softmax(logits - ey * (C - M @ x))
        summed += yw @ M + B
        x = clip(-ex * summed if lazy else x - ex * (yw @ M + B))
        logits -= ey * (C - M @ xw)
        seen.append(np.append(xw, yw))
    return np.mean(seen, axis=0)


def dense_smoothing(iterations):
    mu = 2 * RADIUS * L2 * np.sqrt(COLUMNS / (2 * LOG)) / (iterations + 1)
    u, z, summed, y, total = *np.zeros((3, COLUMNS)), np.zeros(ROWS), 0
    for _ in range(iterations):
        a = np.roots([L2**2 / mu, -1, -total]).max()
        dual = softmax((M @ (total * u + a * z) / (total + a) - C) / mu)
        summed = summed + a * (dual @ M + B)
        z = clip(-summed)
        u, y = (total * u + a * z) / (total + a), (total * y + a * dual) / (total + a)
        total += a
    return np.append(u, y)


def dense_area_convex(iterations):
    matrix, b, y = RADIUS * M, RADIUS * B, np.full(ROWS, 1 / ROWS)

    def prox(s):
        nonlocal y
        for _ in range(3):
            x = np.clip(-s[:COLUMNS] / (2 * y @ np.abs(matrix)), -1, 1)
            y = softmax(-(s[COLUMNS:] + np.abs(matrix) @ x**2) / (10 * RADIUS * LINF))
        return np.append(RADIUS * x, y), np.append(y @ matrix + b, C - matrix @ x)

    summed, seen = np.zeros(COLUMNS + ROWS), []
    for _ in range(iterations):
        w, gradient = prox(summed + prox(summed)[1] / 3)
        summed += gradient / 6
        seen.append(w)
    return np.mean(seen, axis=0)


def dense_proximal_point(iterations):
    """What `coordinate` follows if its inner problems are solved, here by L-BFGS."""
    alpha, x, logits, seen = RADIUS * LINF, np.zeros(COLUMNS), np.zeros(ROWS), []

    def objective(x, centre, logits):
        z, pull = logits + (M @ x - C) / alpha, alpha * (x - centre) / (COLUMNS * RADIUS**2)
        return alpha * logsumexp(z) + B @ x + pull @ (x - centre) / 2, softmax(z) @ M + B + pull

    for _ in range(iterations):
        box = [(-RADIUS, RADIUS)] * COLUMNS
        x = scipy.optimize.minimize(objective, x, (x, logits), jac=True, bounds=box, tol=1e-14).x
        logits = logits + (M @ x - C) / alpha
        seen.append(np.append(x, softmax(logits)))
    return np.mean(seen, axis=0)


@pytest.mark.parametrize(
    ("name", "options", "dense"),
    [
        ("mirror-prox", {}, lambda t: dense_extragradient(t, False)),
        ("mirror-prox", {"scale": 0.3}, lambda t: dense_extragradient(t, False, 0.3)),
        ("dual-extrapolation", {}, lambda t: dense_extragradient(t, True)),
        ("smoothing", {}, dense_smoothing),
        ("area-convex", {}, dense_area_convex),
        ("coordinate", {"passes": 400}, dense_proximal_point),
    ],
)
def test_the_published_form_matches_a_dense_version(name, options, dense):
    solution = run(game(), name, 60, published=True, **options)
    assert np.append(solution.x, solution.y) == pytest.approx(dense(60), abs=3e-6)


def test_the_box_is_active_in_the_dense_comparison():
    assert np.abs(dense_extragradient(60, True) - dense_extragradient(60, False)).max() > 1e-3


@pytest.mark.parametrize(
    ("name", "constant"),
    [
        ("smoothing", 4 * L2 * np.sqrt(COLUMNS * LOG / 2)),
        ("mirror-prox", L2 * np.sqrt(2 * COLUMNS * LOG)),
        ("dual-extrapolation", L2 * np.sqrt(2 * COLUMNS * LOG)),
        ("area-convex", 6 * LINF * (1 + 10 * LOG)),
        ("coordinate", LINF * (1 / 2 + LOG)),
    ],
)
def test_the_published_bound_holds_and_the_default_does_better(name, constant):
    for iterations in (200, 2000):
        published = gap(game(), name, iterations, published=True)
        assert published <= RADIUS * constant / iterations
    assert gap(game(), name, 2000) < published


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "parts",
    [
        {"M": 0 * M},
        {"M": 0 * M, "b": 0, "c": 0},
        {"b": 0, "c": 0},
        {"M": M * (np.arange(ROWS) > 1)[:, None] * (np.arange(COLUMNS) > 0)},
        {"M": 1e-30 * M},
        {"c": C + 1e6},
        {"c": C + 1e15 * (np.arange(ROWS) == 2)},
        {"c": C - 1e15 * (np.arange(ROWS) == 2)},
        {"b": B + 1e15 * (np.arange(COLUMNS) == 2)},
    ],
    ids=["M=0", "all=0", "b=c=0", "zeros", "tiny M", "offset c", "high c", "low c", "huge b"],
)
def test_degenerate_games_are_solved(name, parts):
    assert gap(game(**parts), name, 1000) < 5e-3


# The other two read the matrix just as smoothing does.
@pytest.mark.parametrize("name", ["smoothing", "area-convex", "coordinate"])
def test_a_sparse_mirrored_game_is_solved_at_a_tiny_scale(name):
    sparse = M * (np.abs(M) > 0.4) * [0, 1, 1, 1]
    sparse[:, 1] = M[:, 1]
    problem = smdjax.linf_regression(scipy.sparse.csr_array(1e-25 * sparse), 1e-25 * C)
    assert gap(problem, name, 2000) < 1e-25 * 2e-3


def test_the_mean_still_moves_when_a_trial_weighs_less_than_float32_resolves():
    # With M = 0 every trial is x = -1.5, and all weigh the same.
    problem, before, more = game(0 * M, b=1), 10**8, 10_000
    state = smdjax.init(KEY, problem, smdjax.method("mirror-prox", published=True), 10**10)
    x, weight = tally_of(state.inner.x.sum + 1), tally_of(before * state.inner.step)
    late = state.replace(
        clock=state.clock.at(before), inner=state.inner.replace(x=x, weight=weight)
    )
    late = smdjax.step(problem, late, more)
    assert late.inner.weight.sum / weight.sum == pytest.approx(1 + more / before, rel=3e-7)
    mean = RADIUS * (before - more) / (before + more)
    np.testing.assert_allclose(smdjax.result(problem, late).x, mean, rtol=3e-7)


@pytest.mark.parametrize("name", METHODS)
def test_a_long_run_ends_near_the_resolution_of_float32(name):
    assert gap(game(), name, 100_000) < 5e-6


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_column_is_read_whole_and_a_short_one_costs_little(form):
    entries = np.triu(np.arange(1.0, 49).reshape(8, 6), 1)
    matrix = as_matrix(form(entries))
    columns = jax.jit(index_columns)(matrix)

    def visit(carry, rows, values):
        return carry[0].at[rows].add(values), carry[1] + len(values)

    read = jax.jit(lambda j: columns.fold(matrix, j, visit, (jax.numpy.zeros(8), 0)))
    found, touched = zip(*map(read, range(6)), strict=True)
    assert np.array_equal(np.transpose(found), entries)
    assert list(touched) == ([8] * 6 if form is np.asarray else [0, 3, 3, 3, 6, 6])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mirror-prox", {"scale": 0}, "scale must be"),
        ("smoothing", {"published": "no"}, "published must be true or false"),
        ("area-convex", {"alternations": 0}, "alternations must be"),
        ("coordinate", {"passes": 1.5}, "passes must be"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        smdjax.method(name, **options)
