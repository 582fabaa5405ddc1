"""Runs that `vmap` takes in lockstep, as it does on an accelerator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import smdjax
from smdjax.loop import run as loop
from smdjax.saddle.engine import blocks_to_flush

KEYS = jax.random.split(jax.random.key(0), 3)
BUDGETS = np.array([700, 5000, 2048], np.int32)


def within(operation, functions):
    """The operations inside one, and inside the functions that those call."""
    for region in operation.regions:
        for inner in (inner for block in region for inner in block):
            yield inner
            called = inner.operation.name == "func.call"
            yield from within(functions[inner.callee.value] if called else inner, functions)


def step_of(module):
    """The operations of the longest innermost loop."""
    functions = {f.name.value: f for f in module.body if f.operation.name == "func.func"}

    def loops(operation):
        return [o for o in within(operation, functions) if o.operation.name == "stablehlo.while"]

    innermost = (each for each in loops(functions["main"]) if not loops(each))
    return max((list(within(each, functions)) for each in innermost), key=len)


@pytest.mark.both_versions
@pytest.mark.parametrize("name", ["smd", "pi-learning", "wang-lp", "online-reduction", "game"])
def test_lowered_for_a_gpu_a_step_does_no_whole_array_work(name):
    if name == "game":
        problem, solver = smdjax.linf_regression(np.ones((300, 300)), np.ones(300)), smdjax.smd()
    else:
        problem = smdjax.instances.garnet(KEYS[0], 300, 4, 2, 1 if name == "pi-learning" else 0.9)
        solver = smdjax.method(name)
    run = jax.vmap(lambda key, samples: smdjax.solve(key, problem, solver, samples))
    lowered = jax.jit(run).trace(KEYS, BUDGETS).lower(lowering_platforms=("cuda",))
    step = step_of(lowered.compiler_ir())
    large = {
        operation.operation.name
        for operation in step
        for result in operation.results
        if math.prod(result.type.shape) >= 300
    }
    assert len(step) > 200 and "callback" not in lowered.as_text()
    assert large - {"func.call"} == {"stablehlo.scatter"}


@pytest.mark.x64
@pytest.mark.parametrize("name", ["smd", "wang-lp", "coordinate"])
def test_runs_in_lockstep_equal_separate_runs(name):
    problem = smdjax.instances.forest(discount=0.9)
    # These steps are so long that each run must renormalise, at times of its own.
    solver = smdjax.smd(step_dual=0.05) if name == "smd" else smdjax.method(name)
    if name == "coordinate":
        sparse = scipy.sparse.random_array((9, 5), density=0.4, rng=0)
        problem = smdjax.linf_regression(sparse, np.arange(9.0) / 9)

    def answer(key, samples):
        state = smdjax.init(key, problem, solver, 5000)
        clock, inner = loop._run_blocks(problem, state, state.clock.at(samples // state.clock.cost))
        return smdjax.result(problem, state.replace(clock=clock, inner=inner)).replace(state=None)

    together = jax.jit(jax.vmap(answer))(KEYS, BUDGETS)
    apart = jax.lax.map(lambda run: answer(*run), (KEYS, jnp.asarray(BUDGETS)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), together, apart)


def test_a_float32_clock_is_flushed_while_it_still_counts():
    wait = np.float32(blocks_to_flush(2**28, 2**15) * 2**15)
    assert wait + np.float32(1) > wait
