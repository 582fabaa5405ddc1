"""The loop under JAX's transformations, in both precisions, and as it is compiled."""

import operator
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smdjax
from smdjax import Status
from tests.examples import random_mdp

KEY = jax.random.key(0)
MDP = random_mdp(0)[0]
both = pytest.mark.parametrize("make", [smdjax.smd, smdjax.smd_sync])


@both
def test_vmap_over_keys_steps_discounts_and_instances_traces_once(make):
    problems = [
        smdjax.instances.garnet(jax.random.key(n), states=5, actions=3, branching=n)
        for n in (2, 3, 4)
    ]
    keys, steps, discounts = (
        jax.random.split(KEY, 3),
        jnp.array([0.01, 0.02, 0.05]),
        jnp.array([0.5, 0.9, 1]),
    )

    def run(key, mdp, step, discount):
        solver = make(step_primal=step, step_dual=step / 10)
        return smdjax.solve(key, mdp.with_discount(discount), solver, samples=5000).policy

    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(run, n=1)))
    stacked = smdjax.stack(problems)
    batched(keys[::-1], stacked, 2 * steps, discounts[::-1])
    policies = batched(keys, stacked, steps, discounts)
    np.testing.assert_allclose(policies[0], run(keys[0], problems[0], 0.01, 0.5), atol=1e-4)
    for n in (1, 2):
        alone = run(
            keys[n], jax.tree.map(operator.itemgetter(n), stacked), float(steps[n]), discounts[n]
        )
        np.testing.assert_allclose(policies[n], alone, atol=1e-4)


@both
def test_a_curve_is_one_run_at_log_spaced_points(make):
    solution = smdjax.solve(KEY, MDP, make(), samples=300_000, curve=5)
    np.testing.assert_array_equal(solution.curve.samples, [30, 300, 3000, 30_000, 300_000])
    state = smdjax.init(KEY, MDP, make(), samples=300_000)
    part = smdjax.resume(MDP, state, samples=3000)
    np.testing.assert_allclose(solution.curve.policy[2], part.policy, atol=1e-5)
    whole = smdjax.resume(MDP, part, samples=297_000)
    np.testing.assert_allclose(solution.policy, whole.policy, atol=1e-5)
    losses = smdjax.relative_loss(MDP, solution.curve.policy)
    assert losses[-1] < 0.2 < losses[0]


def test_a_curve_can_record_a_metric():
    solution = smdjax.solve(KEY, MDP, smdjax.smd_sync(), 30_000, curve=3, metric=smdjax.duality_gap)
    assert solution.curve.policy is None
    assert solution.curve.metric[-1] == pytest.approx(smdjax.duality_gap(MDP, solution))


@both
def test_init_and_step_work_in_a_user_s_scan(make):
    state = smdjax.init(KEY, MDP, make(), samples=3000)
    count = 3000 // state.clock.cost
    state, _ = jax.lax.scan(lambda state, _: (smdjax.step(MDP, state), None), state, length=count)
    expected = smdjax.solve(KEY, MDP, make(), samples=3000)
    np.testing.assert_allclose(smdjax.result(MDP, state).policy, expected.policy, atol=1e-5)


@both
def test_one_bad_run_does_not_disturb_the_others(make):
    def run(step):
        return smdjax.solve(KEY, MDP, make(step_primal=0.01, step_dual=step), samples=6000)

    runs = jax.vmap(run)(jnp.array([1e-3, jnp.inf, 1e-20]))
    assert runs.status.tolist() == [Status.OK, Status.NON_FINITE, Status.STALLED]
    np.testing.assert_allclose(runs.policy[0], run(1e-3).policy, atol=1e-5)


def test_the_theorem_s_steps_stall_in_float32_only():
    def status():
        mdp = random_mdp(0, discount=0.9)[0]
        return smdjax.solve(KEY, mdp, smdjax.theory.plan(mdp, epsilon=0.05)[0], 2000).status

    assert status() == Status.STALLED
    with jax.enable_x64(True):
        assert status() == Status.OK


def test_a_schedule_sets_smd_s_steps():
    frozen = optax.piecewise_constant_schedule(1e-3, {500: 0.0})
    state = smdjax.init(KEY, MDP, smdjax.smd(step_dual=frozen), samples=4000)
    early = smdjax.step(MDP, state, 501)
    mu = [s.inner.play.point.y.point for s in (state, early, smdjax.step(MDP, early, 1000))]
    assert not np.allclose(mu[0], mu[1])
    np.testing.assert_allclose(mu[1], mu[2], rtol=1e-5)


def test_sample_counts_pass_2_to_the_31_without_int64():
    class Counter(smdjax.Solver):
        solves = ("discounted",)

        def cost(self, problem):
            return 1_000_003

        def init(self, key, problem, iterations):
            return jnp.int32(0)

        def step(self, key, problem, inner, done):
            return inner + 1

        def answer(self, problem, inner, done):
            return smdjax.Answer()

    with jax.enable_x64(False):
        mdp = random_mdp(0)[0]
        counted = smdjax.solve(KEY, mdp, Counter(), samples=10**10)
        state = smdjax.init(KEY, mdp, smdjax.smd(), samples=10**10)
        late = smdjax.resume(mdp, state.replace(clock=state.clock.at(2**31 - 5)), samples=2000)
    assert counted.samples == int(counted.state.inner) * 1_000_003 == 9999 * 1_000_003
    assert late.samples == 2**32 + 1990


@pytest.mark.both_versions
@both
@pytest.mark.parametrize("batch", [False, True])
def test_solvers_lower_for_cuda_with_no_callback(make, batch):
    def run(seed, mdp):
        return smdjax.solve(jax.random.key(seed), mdp, make(), samples=10**6).policy

    function, seed = (jax.vmap(run, (0, None)), jnp.arange(4)) if batch else (run, 0)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(seed, MDP).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text)


@pytest.mark.both_versions
@pytest.mark.parametrize("kind", ["table", "constraints", "simulator", "game"])
def test_smd_s_inner_loop_touches_no_whole_array(kind):
    problem = smdjax.instances.garnet(KEY, states=5000, actions=2, branching=2)
    if kind == "constraints":
        problem = smdjax.constrain(problem, np.ones((2, 5000, 2)), at_most=1)
    if kind == "simulator":
        problem = smdjax.from_simulator(
            lambda key, state, action: (jax.random.randint(key, (), 0, 5000), action / 2),
            states=5000, actions=2, reward_range=(0, 1), discount=0.9,
        )  # fmt: skip
    if kind == "game":
        problem = smdjax.linf_regression(np.ones((5000, 3)), np.ones(5000))
    state = smdjax.init(KEY, problem, smdjax.smd(), samples=10**6)
    text = jax.jit(smdjax.step).lower(problem, state, 1000).compile().as_text()
    # The inner loop is the shortest one that writes a row of the simplex player.
    bodies = [part for part in text.split("\n\n") if re.match(r"%\S*region", part)]
    inner = [b for b in bodies if re.search(r"f32\[10000,2\]\S* fusion.*dynamic.update.slice", b)]
    assert inner
    for line in min(inner, key=len).splitlines():
        made = re.search(r"= \w+\[(\d+)[\d,]*\]\S* (copy|fusion)\(", line)
        if made and int(made[1]) > 100:
            assert "dynamic-update-slice" in line.split("=")[0], line


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": 0}, "samples must be a whole number"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"samples": float("nan")}, "samples must be a whole number"),
        ({"samples": 14}, "one iteration of smd-sync draws 15"),
        ({"samples": 10**30}, "more than one run can count"),
        ({"key": 0}, "JAX key"),
        ({"key": jax.random.split(KEY)}, "vmap"),
        ({"solver": smdjax.smd}, "the solver must be"),
        ({"problem": smdjax.stack([MDP, MDP])}, "stack of problems"),
        ({"metric": smdjax.duality_gap}, "curve="),
    ],
)
def test_bad_arguments_name_their_cause(change, message):
    arguments = {"key": KEY, "problem": MDP, "solver": smdjax.smd_sync(), "samples": 100}
    with pytest.raises(ValueError, match=message):
        smdjax.solve(**arguments | change)


@both
@pytest.mark.parametrize("step", [0, -1.0, float("nan"), "fast"])
def test_bad_steps_are_refused(make, step):
    with pytest.raises(ValueError, match="step_dual"):
        make(step_dual=step)


def test_another_problem_is_refused():
    _, P, R = random_mdp(0)
    same, flipped = (
        smdjax.from_arrays(P, each, layout="sas", discount=0.8, start=0) for each in (R, 1 - R)
    )
    solution = smdjax.solve(KEY, same, smdjax.smd_sync(), 3000)
    rebuilt = smdjax.from_arrays(P, R, layout="sas", discount=0.8, start=0)
    assert smdjax.resume(rebuilt, solution, 300).samples == 3300
    for other in (flipped, same.with_discount(0.5), same.with_start(1)):
        with pytest.raises(ValueError, match="different problem"):
            smdjax.resume(other, solution, 300)


def test_another_simulator_is_refused():
    def paying(rewards):
        def step(key, state, action):
            return state, jnp.asarray(rewards)[action]

        return smdjax.from_simulator(step, states=1, actions=2, reward_range=(0, 1), discount=0.5)

    state = smdjax.init(KEY, paying([0.0, 1]), smdjax.smd_sync(), 100)
    assert smdjax.result(paying([0.0, 1]), state).samples == 0
    with pytest.raises(ValueError, match="different problem"):
        smdjax.result(paying([1.0, 0]), state)


def test_an_outlier_that_sets_the_steps_is_warned_of():
    P, R = np.ones((1, 3, 1)), np.array([[1, 2, -1e9]])
    with pytest.warns(UserWarning, match="span 1e.09, but most differ by about 1") as caught:
        smdjax.solve(KEY, smdjax.from_arrays(P, R, layout="sas", discount=0.9), smdjax.smd(), 9)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("optimiser", [optax.lbfgs, optax.polyak_sgd, optax.contrib.momo])
def test_an_optimiser_that_needs_a_loss_is_refused(optimiser):
    with pytest.raises(ValueError, match=r"step_primal must be .* no loss .* 'value'"):
        smdjax.solve(KEY, MDP, smdjax.smd_sync(step_primal=optimiser()), 600)


def test_any_optax_optimiser_can_step_the_values():
    solver = smdjax.smd_sync(step_primal=optax.MultiSteps(optax.sgd(0.3), 2))
    assert smdjax.relative_loss(MDP, smdjax.solve(KEY, MDP, solver, 30_000).policy) < 0.1


def test_a_long_step_of_mu_does_not_overflow_float32():
    solution = smdjax.solve(KEY, MDP, smdjax.smd(step_primal=0.01, step_dual=20.0), samples=6000)
    assert solution.status == Status.OK
    np.testing.assert_allclose(solution.policy.sum(axis=1), 1, rtol=1e-5)
