"""What every method owes its users, checked in one way for all of them.

Compiling takes most of the time here, so the cases share their shapes: a method is compiled once
in each precision, and once for each use of `vmap`.
"""

import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AbstractMesh, AxisType, NamedSharding

import smdjax
from smdjax.methods import METHODS
from tests.baselines import dense

KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
SHORT = 20_011  # a prime, so that no method's iterations fit it exactly
# These draw one pair at a time, so they get more samples and are allowed a larger loss.
SINGLE_DRAW = ("smd", "pi-learning", "wang-lp", "online-reduction")

# Our own methods are checked on both versions of JAX.
OUR_OWN = ("smd", "smd-sync", "mdvi", "guided", "exact")
# Each of these runs on the loop of the method that it maps to, which stands for it in the tests
# that compile a further program. With --full, they take those tests too.
REPRESENTED = {
    "plugin": "guided",
    "empirical-qvi": "guided",
    "online-reduction": "smd",
    "wang-lp": "pi-learning",
    "vr-vi": "vr-qvi",
    "vr-q-learning": "vr-qvi",
    "smoothing": "mirror-prox",
    "dual-extrapolation": "mirror-prox",
    "area-convex": "mirror-prox",
}


def marked(name, *others, is_costly=False, on_both=OUR_OWN):
    """A method's case in a test, with the marks that say when it runs."""
    marks = [pytest.mark.both_versions] if name in on_both else []
    if is_costly and name in REPRESENTED:
        marks.append(pytest.mark.full)
    return pytest.param(name, *others, marks=marks)


every_method = pytest.mark.parametrize("name", [marked(name) for name in METHODS])
representatives = pytest.mark.parametrize(
    "name", [marked(name, is_costly=True) for name in METHODS]
)

_random = np.random.default_rng(0)
M, B, C = _random.uniform(-1, 1, (6, 4)), *(_random.uniform(-0.3, 0.3, n) for n in (4, 6))


@pytest.fixture(autouse=True)
def _strictest_modes():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        yield


def problem_of(kind):
    if kind == "game":
        return smdjax.box_simplex_game(M, B, C)
    if kind == "constrained":
        return smdjax.constrain(problem_of("discounted"), np.ones((1, 6, 3)), at_most=[9.0])
    return dense.garnet(0, 0.7 if kind == "discounted" else 1).mdp


def kinds(name):
    every = ("discounted", "average-reward", "constrained", "game")
    return [kind for kind in every if kind in smdjax.method(name).solves]


def case(name):
    return problem_of(kinds(name)[0]), smdjax.method(name)


def cases(*wanted, solved=True):
    """Each (method, kind) for which the method claims that kind of problem, or does not."""
    return [
        marked(name, kind) for name in METHODS for kind in wanted if (kind in kinds(name)) == solved
    ]


def outcome(solution):
    strategies = (solution.x, solution.y) if solution.policy is None else (solution.policy,)
    return *strategies, solution.status, solution.samples


def assert_same(first, second, tolerance=0.0):
    for one, other in zip(outcome(first), outcome(second), strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("name", "kind"), cases("discounted", "average-reward"))
def test_policy_approaches_the_best_of_all_deterministic_policies(name, kind, precision):
    samples, bound = (400_000, 0.15) if name in SINGLE_DRAW else (150_000, 0.02)
    for seed in (0, 1):
        garnet = dense.garnet(seed, 0.7 if kind == "discounted" else 1)
        solution = smdjax.solve(KEY, garnet.mdp, smdjax.method(name), samples)
        assert solution.status == smdjax.Status.OK
        np.testing.assert_allclose(solution.policy.sum(axis=1), 1, rtol=1e-6)
        assert solution.policy.dtype == precision
        assert solution.policy.min() >= 0
        assert garnet.relative_loss(solution.policy) <= bound


@pytest.mark.parametrize(("name", "kind"), cases("game"))
def test_strategies_approach_the_value_of_the_linear_program(name, kind, precision):
    program = scipy.optimize.linprog(
        np.append(B, 1), np.c_[M, -np.ones(6)], C, bounds=[(-1, 1)] * 4 + [(None, None)]
    )

    def gap(x, y):
        upper, lower = (M @ x - C).max() + B @ x, -np.abs(M.T @ y + B).sum() - C @ y
        assert lower - 1e-6 <= program.fun <= upper + 1e-6
        return upper - lower

    solution = smdjax.solve(KEY, problem_of(kind), smdjax.method(name), 500_000)
    x, y = np.float64(solution.x), np.float64(solution.y)
    assert solution.x.dtype == solution.y.dtype == precision
    assert solution.status == smdjax.Status.OK
    assert np.abs(x).max() <= 1 + 1e-6 and y.min() >= 0 and y.sum() == pytest.approx(1)
    assert gap(x, y) <= 0.1 * gap(np.zeros(4), np.ones(6) / 6)


@every_method
def test_budget_is_used_and_never_overspent(name, precision):
    solution = smdjax.solve(KEY, *case(name), SHORT)
    cost = solution.state.clock.cost
    assert SHORT - cost < solution.samples <= SHORT if cost else solution.samples == 0


@pytest.mark.parametrize(
    "name",
    [
        marked(name, is_costly=True, on_both=["smd-sync"])
        for name in METHODS
        if kinds(name) != ["game"]
    ],
)
def test_samples_are_a_python_simulators_calls_under_vmap_over_budgets(name):
    ragged, calls = dense.ragged(1), []

    def step(rng, state, action):
        calls.append((state, action))
        return rng.choice(6, p=ragged.transitions[state, action]), ragged.rewards[state, action]

    mdp = smdjax.from_python_simulator(
        step,
        states=6,
        actions=3,
        reward_range=(-30, 50),
        discount=0.7 if "discounted" in kinds(name) else 1,
        available=ragged.available,
    )
    solver, budgets = smdjax.method(name), jnp.array([61, 211])
    if name == "exact":
        with pytest.raises(ValueError, match="table"):
            smdjax.solve(KEY, mdp, solver, 211)
        return
    first = jax.block_until_ready(jax.vmap(lambda n: smdjax.solve(KEY, mdp, solver, n))(budgets))
    assert len(calls) == first.samples.sum()
    assert np.all((first.samples > 0) & (first.samples <= budgets))
    more = jax.vmap(lambda run, n: smdjax.resume(mdp, run, n))
    second = jax.block_until_ready(more(first, budgets[::-1]))
    assert len(calls) == second.samples.sum() and second.samples.max() <= budgets.sum()
    assert np.all(second.status == smdjax.Status.OK)
    assert all(ragged.available[pair] for pair in calls)
    assert not np.asarray(second.policy)[:, ~ragged.available].any()
    np.testing.assert_allclose(second.policy.sum(axis=2), 1, rtol=1e-5)


@pytest.mark.both_versions
def test_no_two_methods_can_be_mistaken_in_a_compilation_cache():
    structures = [jax.tree.structure(smdjax.method(name)) for name in METHODS]
    assert [structures.count(each) for each in structures] == [1] * len(METHODS)


@every_method
def test_same_key_gives_the_same_run(name, precision):
    first, second = (smdjax.solve(KEY, *case(name), SHORT) for _ in range(2))
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other)


@representatives
def test_jit_of_vmap_traces_once_and_agrees_with_separate_runs(name):
    problem, solver = case(name)
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def batch(keys, problem, solver):
        return jax.vmap(lambda key: smdjax.solve(key, problem, solver, SHORT))(keys)

    for keys in (jnp.stack([KEY, OTHER_KEY]), jnp.stack([OTHER_KEY, KEY])):
        runs = batch(keys, problem, solver)
    for index, key in enumerate(keys):
        run = jax.tree.map(lambda leaf, index=index: leaf[index], runs)
        assert_same(run, smdjax.solve(key, problem, solver, SHORT), 1e-5)


@every_method
def test_step_preserves_shapes_and_dtypes(name, precision):
    problem, solver = case(name)
    before = smdjax.init(KEY, problem, solver, SHORT)
    after = smdjax.step(problem, before)
    assert after.samples == before.clock.cost
    assert jax.tree.structure(after) == jax.tree.structure(before)
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert jax.typeof(new) == jax.typeof(old)


@every_method
def test_resumed_run_equals_an_unbroken_one(name, precision):
    problem, solver = case(name)
    state = smdjax.init(KEY, problem, solver, SHORT)
    part = smdjax.resume(problem, state, SHORT // 3)
    whole = smdjax.resume(problem, part, SHORT - part.samples)
    assert_same(whole, smdjax.solve(KEY, problem, solver, SHORT), 1e-8)


@pytest.mark.parametrize(
    ("name", "kind"), cases("discounted", "average-reward", "constrained", "game", solved=False)
)
def test_other_kinds_of_problem_are_refused(name, kind):
    with pytest.raises(ValueError, match=f"{name} does not apply"):
        smdjax.solve(KEY, problem_of(kind), smdjax.method(name), SHORT)


@pytest.mark.parametrize(
    ("name", "kind"), [marked("smd", "game"), *(marked(m, kinds(m)[0]) for m in METHODS)]
)
def test_lowered_for_a_gpu_it_leaks_nothing_calls_no_host_and_keeps_all_bits(name, kind):
    solver = smdjax.method(name)
    problem = problem_of("constrained" if kind != "game" and "constrained" in kinds(name) else kind)
    run = jax.jit(lambda key: outcome(smdjax.solve(key, problem, solver, SHORT)))
    with jax.checking_leaks():
        traced = run.trace(KEY)
    if name != "exact":  # It is the one that solves on the host.
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))


@pytest.mark.both_versions
@every_method
@pytest.mark.parametrize("how", ["shard_map", "jit"])
def test_seeds_may_be_sharded(name, how):
    mesh, by_seed = AbstractMesh((2,), ("seed",), (AxisType.Explicit,)), jax.P("seed")
    seeds = jax.ShapeDtypeStruct((2, 2), jnp.uint32, sharding=NamedSharding(mesh, by_seed))
    problem, solver = case(name)
    run = jax.vmap(lambda key: outcome(smdjax.solve(key, problem, solver, SHORT))[0])
    if how == "shard_map":
        run = jax.shard_map(run, mesh=mesh, in_specs=by_seed, out_specs=by_seed)
    assert jax.jit(run).trace(seeds).out_info.sharding.spec[0] == "seed"


@pytest.mark.both_versions
def test_runs_on_several_devices_equal_those_on_one(tmp_path):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    command = [sys.executable, "-m", "tests.on_two_devices", tmp_path]
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)


@representatives
def test_old_keys_give_the_same_run_and_rbg_keys_another(name):
    problem, solver = case(name)
    old, new, rbg = (
        smdjax.solve(key, problem, solver, SHORT)
        for key in (jax.random.PRNGKey(0), KEY, jax.random.key(0, impl="rbg"))
    )
    assert_same(old, new)
    assert rbg.status == smdjax.Status.OK and rbg.samples == new.samples
    assert not np.array_equal(rbg.state.seed, new.state.seed)


@every_method
def test_a_gradient_is_refused(name):
    problem, solver = case(name)

    def first(problem):
        return outcome(smdjax.solve(KEY, problem, solver, SHORT))[0].ravel()[0]

    with pytest.raises(TypeError, match="no gradient through solve"):
        jax.eval_shape(jax.grad(first, allow_int=True), problem)
