import gc
import time
import types
import warnings

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax._core.workarounds import caches
from smdjax.sweep.execution import programs
from smdjax.sweep.execution.run import Execution, Sweep
from smdjax.sweep.storage.folder import MEASURES

TRACES = []


class Fixed(smdjax.Solver):
    """Takes action 0 with a given probability."""

    share: float = 0.5
    name, solves = "fixed", ("discounted",)

    def cost(self, problem):
        return 1

    def init(self, key, problem, iterations):
        return jnp.zeros(())

    def step(self, key, problem, inner, done):
        TRACES.append(None)
        return inner + 1

    def answer(self, problem, inner, done):
        first = jnp.full(problem.states, jnp.where(self.share > 1, jnp.nan, self.share))
        return smdjax.Answer(policy=jnp.stack([first, 1 - first], axis=1))


class Broken(Fixed):
    def step(self, key, problem, inner, done):
        raise RuntimeError("out of order")


def garnet(seed=0, discount=0.8):
    return smdjax.instances.garnet(jax.random.key(seed), 5, 2, 2, discount)


def assert_same_bits(one, other):
    columns = ["seed", "samples", "status", *MEASURES]
    one, other = (table[columns].reset_index(drop=True) for table in (one, other))
    pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.x64
def test_a_row_is_what_solve_gives(config, sweep, tmp_path):
    runs = sweep(config({"seed": [0, 1]}, {"method": "smd"}, seeds=2), tmp_path)
    assert list(zip(runs.problem_seed, runs.seed, strict=True)) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    row, mdp = runs.iloc[-1], garnet(1)
    solution = smdjax.solve(jax.random.key(row.key), mdp, smdjax.smd(), 2000, curve=5)
    value, best = smdjax.evaluate(mdp, solution.policy).value, smdjax.optimum(mdp).value
    assert (row.status, row.samples, row.states, row.pairs) == ("ok", 2000, 5, 10)
    assert (row.value, row.optimal_value, row.loss) == pytest.approx((value, best, best - value))
    assert row.gap == pytest.approx(smdjax.duality_gap(mdp, solution))
    curve = smdjax.load_sweep(tmp_path, curves=True).query("problem_seed == 1 and seed == 1")
    np.testing.assert_array_equal(curve.samples, solution.curve.samples)
    np.testing.assert_allclose(
        curve.relative_loss, smdjax.relative_loss(mdp, solution.curve.policy)
    )

    # The same run alone, in a batch of one, and cut into the shortest slices.
    alone = config({"seed": 1}, {"method": "smd"}, seeds=[1])
    assert_same_bits(sweep(alone, checkpoint_seconds=1e-9), runs.tail(1))


def test_results_depend_on_neither_threads_nor_memory(config, sweep):
    runs = sweep(config())
    assert runs.key.nunique() == 4
    assert_same_bits(sweep(config(), threads=3, memory=1), runs)
    np.testing.assert_allclose(sweep(config(), vectorize=True).value, runs.value)


def test_runs_of_one_shape_trace_once_however_many_batches(config, sweep):
    def traces(seeds):
        class Uncompiled(Fixed):
            pass

        TRACES.clear()
        made = config({"seed": seeds, "discount": [0.5, 0.8]}, samples=[10, 20], seeds=1)
        made["solver"] = {"share": [0.1, 1]}
        runs = sweep(made, solvers={"fixed": Uncompiled}, memory=1)
        return len(TRACES), len(runs)

    (few, _), (many, count) = traces([0]), traces([0, 1, 2])
    assert (many, count) == (few, 24)


def test_batches_keep_within_the_memory_cap(config):
    def planned(memory):
        sweep = Sweep(config(seeds=500), None, Execution(memory=memory, threads=2))
        plan, machine = sweep.plan(), sweep.local_machine()
        return plan.memory(machine), [len(runs) for runs, _ in plan.batches(machine)]

    assert planned(1e9)[1] == [250, 250]
    cap = planned(1e9)[0] / 4
    used, widths = planned(cap)
    assert used <= cap and sum(widths) == 500 and 8 <= len(widths) <= 12


def test_every_trouble_is_a_row_and_the_rest_go_on(config, sweep):
    made = config(samples=5, seeds=1)
    made["solver"] = {"method": ["fixed", "broken", "mirror-prox", "q-learning"], "share": [1.0, 2]}
    with pytest.warns(UserWarning) as heard:
        runs = sweep(made, solvers={"fixed": Fixed, "broken": Broken()})
    line = Broken.step.__code__.co_firstlineno + 1
    assert runs.message[0] == f"{__file__}, line {line}: RuntimeError: out of order"
    assert str(heard[0].message) == f"a run of broken failed: {runs.message[0]}"
    assert len(heard) == 4 and all(any(m in str(w.message) for w in heard) for m in runs.message)
    assert list(runs.status) == ["failed", "ok", "non-finite", "not-applicable", "too-few-samples"]
    assert "does not apply" in runs.message[3]
    assert list(runs.value.notna()) == [False, True, False, False, False]
    assert runs.value[1] == pytest.approx(smdjax.evaluate(garnet(), np.eye(2)[[0] * 5]).value)


def test_a_run_that_raises_does_not_take_its_batch_with_it(config, sweep):
    made = config(samples=5, seeds=1)
    made["solver"] = {"share": [-1.0, 0.2, 0.4, 0.6, 0.8]}
    with pytest.warns(UserWarning, match="negative"):
        runs = sweep(made, solvers={"fixed": Fixed})
    assert list(runs.status) == ["failed"] + ["ok"] * 4 and "negative" in runs.message[0]
    policies = [np.tile([share, 1 - share], (5, 1)) for share in runs.share[1:]]
    np.testing.assert_allclose(runs.value[1:], smdjax.evaluate(garnet(), policies).value)


def test_thresholds_are_an_axis(sweep, tmp_path, write_machine):
    problem = {"source": str(write_machine(tmp_path / "m.csv")), "discount": 0.5}
    problem["at_most"] = {"fuel": [-1, 1, 4]}
    made = {"problem": problem, "solver": {"share": 1.0}, "run": {"samples": 1}}

    class Unheeding(Fixed):
        solves = ("discounted", "constrained")

    runs = sweep(made, solvers={"fixed": Unheeding})
    mdp = smdjax.read_mdp(tmp_path / "m.csv", discount=0.5)
    level = 4 * (mdp.labels.action(0) == "run")
    np.testing.assert_allclose(
        runs.violation, np.maximum(level - runs["at_most.fuel"], 0), atol=1e-9
    )
    best = [smdjax.optimum(smdjax.constrain(mdp, "fuel", at_most=x)).value for x in (1, 4)]
    np.testing.assert_allclose(runs.optimal_value, [np.nan, *best])


def test_games_sweep(sweep):
    made = {
        "problem": {"source": "game", "rows": 6, "columns": 4},
        "solver": {"method": "mirror-prox"},
        "run": {"samples": [200, 50_000]},
    }
    runs = sweep(made)
    game = smdjax.instances.game(jax.random.key(0), rows=6, columns=4)
    assert runs.optimal_value[0] == pytest.approx(smdjax.optimum(game).value)
    assert ((runs.loss > -1e-9) & (runs.loss <= runs.gap + 1e-9)).all()
    assert runs.gap[1] < runs.gap[0] / 10


@pytest.mark.x64
def test_epsilon_is_the_theorems_plan_for_smd_and_a_target_for_guided(config):
    def setup(method, **run):
        made = config(solver={"method": method}, epsilon=2.0, samples=10**11, **run)
        (only,) = Sweep(made, None, Execution()).plan().setups.values()
        return only

    smd, guided = setup("smd"), setup("guided", delta=0.2)
    solver, samples = smdjax.theory.plan(garnet(), 2.0)
    assert (smd.budget, smd.solver.step_dual) == (samples, solver.step_dual)
    assert (guided.solver.epsilon, guided.solver.delta) == (2.0, 0.2)


def test_epsilon_is_a_certified_stop_for_other_methods(config, sweep):
    runs = sweep(config(epsilon=[0.1, 3.0], samples=10**7, seeds=1))
    assert (runs.status == "ok").all() and runs.samples[1] < runs.samples[0] < 10**6
    assert ((runs.loss <= runs.loss_bound) & (runs.loss_bound <= runs.epsilon)).all()


def test_all_the_models_of_a_file_and_gymnasium(sweep, tmp_path):
    rows = [f"0,{a},0,{model},1,{(model + 1) * a}" for model in range(3) for a in range(2)]
    header = "idstatefrom,idaction,idstateto,idoutcome,probability,reward"
    (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
    problems = [
        {"source": str(tmp_path / "m.csv"), "model": "all", "discount": 0.5},
        {"source": "gym:FrozenLake-v1", "is_slippery": [True, False], "discount": 0.99},
    ]
    runs = sweep({"problem": problems, "solver": {"method": "q-learning"}, "run": {"samples": 99}})
    np.testing.assert_allclose(runs.optimal_value, [2, 4, 6, 0.99**5, 0.542026], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*set aside")
@pytest.mark.parametrize("in_jax", [True, False])
def test_a_simulator_sweeps_and_a_change_in_its_code_is_seen(sweep, tmp_path, in_jax):
    def simulator(chance):
        def step(key, state, action):
            draw = jax.random.uniform(key) if in_jax else key.random()
            return (draw < chance) * 1, state * 1.0

        build = smdjax.from_simulator if in_jax else smdjax.from_python_simulator
        return build(step, states=2, actions=2, reward_range=(0, 1), discount=0.5)

    made = {"solver": {"method": "q-learning"}, "run": {"samples": 40}}
    first, same, changed = (
        sweep(made, tmp_path, problems={"coin": simulator(chance)}) for chance in (0.3, 0.3, 0.4)
    )
    assert (first.status[0], first.samples[0], np.isnan(first.loss[0])) == ("ok", 40, True)
    assert list(first.cell) == list(same.cell) != list(changed.cell)
    assert len(changed) == 1 and len(list(tmp_path.glob("runs/*"))) == 2


def test_precision_is_the_configs_and_not_the_callers(config, sweep):
    runs = sweep(config(dtype=["float32", "float64"]))
    assert (runs.status == "ok").all()
    with jax.enable_x64(True):
        assert_same_bits(runs[runs["dtype"] == "float64"], sweep(config()))


def python_simulator(step):
    return lambda: smdjax.from_python_simulator(
        step, states=2, actions=2, reward_range=(0, 1), discount=0.5
    )


@pytest.mark.both_versions
def test_no_callback_fails_in_a_program_without_x64(config, sweep):
    coin = python_simulator(lambda rng, state, action: (rng.integers(2), rng.random()))
    made = {"solver": {"method": "q-learning"}, "run": {"samples": 40, "seeds": 200, "curve": 2}}
    runs = sweep(made, problems={"coin": coin}, threads=2, memory=2e4)
    assert list(runs.status) == ["ok"] * 200 and set(runs["dtype"]) == {"float64"}
    runs = sweep(config(solver={"method": "exact"}, seeds=20), threads=2, memory=1)
    assert list(runs.status) == ["ok"] * 20 and runs.loss.abs().max() < 1e-12


def test_threads_never_share_a_python_simulator(sweep):
    inside = []

    def step(rng, state, action):
        inside.append(None)
        time.sleep(0.001)
        assert len(inside) == 1
        return inside.pop() or 0, 0.0

    made = {"solver": {"method": "q-learning"}, "run": {"samples": 40, "seeds": 4}}
    assert set(sweep(made, problems={"slow": python_simulator(step)}, threads=4).status) == {"ok"}


def test_a_python_simulator_that_raises_is_named_by_its_line(sweep):
    def step(rng, state, action):
        raise KeyError("no such part")

    made = {"solver": {"method": "q-learning"}, "run": {"samples": 40, "seeds": 2}}
    with pytest.warns(UserWarning, match="no such part") as heard:
        runs = sweep(made, problems={"faulty": python_simulator(step)})
    place = f"{__file__}, line {step.__code__.co_firstlineno + 1}: "
    assert len(heard) == 1 and runs.message.str.startswith(place).all()


def test_a_warning_from_building_or_running_is_given_once(config, sweep):
    def build(seed):
        warnings.warn("building", stacklevel=1)
        return garnet(seed)

    class Loud(Fixed):
        def init(self, key, problem, iterations):
            warnings.warn("running", stacklevel=1)
            return jnp.zeros(())

    made = {"problem": {"seed": [0, 1]}, "run": {"samples": 5}}
    with pytest.warns(UserWarning) as heard:
        sweep(made, problems={"own": build}, solvers={"loud": Loud()})
    assert [str(warning.message) for warning in heard] == ["building", "running"]


@pytest.mark.parametrize(("gpus", "threads", "share"), [(1, None, 2), (1, 4, 8), (2, 3, 4)])
def test_threads_divide_a_gpus_memory(config, monkeypatch, gpus, threads, share):
    sweep = Sweep(config(), None, Execution(threads=threads))
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16e9})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu] * gpus)
    assert sweep.local_machine().memory == 16e9 / share


@pytest.mark.both_versions
def test_finished_shapes_programs_are_freed_and_the_users_are_kept(sweep, monkeypatch):
    def live():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    def run(size):
        def step(key, state, action):
            return state, size / 9

        shape = {"states": 2, "actions": 2, "reward_range": (0, 1), "discount": 0.5}
        made = {"run": {"samples": 1, "curve": 1, "evaluation_samples": 0}}
        own = {"constant": smdjax.from_simulator(step, **shape)}
        assert sweep(made, problems=own, solvers={"fixed": Fixed}).status[0] == "ok"
        return live()

    monkeypatch.setattr(programs, "_IDLE_SHAPES", 1)
    monkeypatch.setattr(caches, "_CROWDED", 1)
    traces = []
    users = jax.jit(lambda x: traces.append(x))
    users(1)
    counts = [run(size) for size in range(4)]
    users(1)
    assert counts[3] <= counts[1] and len(traces) == 1
