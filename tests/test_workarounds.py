"""Whether each workaround in `smdjax/_core/workarounds/` is still needed.

A test does the plain thing, and looks for the fault in an error or in the compiled program. Where
that is cheap it also shows that the workaround cures the fault.
"""

import dataclasses
import gc
import json
import os
import re
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.tree_util import Partial

from smdjax._core.workarounds import batching, caches, callbacks, flags, fusion, kernels, sharding

pytestmark = pytest.mark.both_versions

LARGE = np.ones(4096, np.float32)


def assert_needed(has_fault, gate=True):
    """A workaround is used on just the versions that have its fault."""
    version = f"JAX {jax.__version__}"
    assert has_fault or not gate, f"{version} is fixed; remove this workaround, or gate it"
    assert gate or not has_fault, f"{version} has the fault; widen the workaround's version gate"


def raises(function, *args, match):
    try:
        jax.block_until_ready(function(*args))
    except Exception as error:
        if not re.search(match, f"{type(error).__name__}: {error}"):
            raise
        return True
    return False


def compiled(function, *args):
    """The computations that the compiled program calls, and its entry computation."""
    return jax.jit(function).lower(*args).compile().as_text().split("ENTRY")


def copies_in_loops(function, *args):
    return len(re.findall(rf"f32\[{len(LARGE)}\]\S* copy\(", compiled(function, *args)[0]))


# batching


def batched_loop(goes_on):
    def loop(state, turns):
        def turn(carry):
            i, state = carry
            return i + 1, lax.dynamic_update_index_in_dim(state, 0.0, i, 0)

        return lax.while_loop(lambda carry: goes_on(carry[0] < turns), turn, (turns * 0, state))

    return loop


def lowered_for_two_runs(loop):
    return jax.jit(jax.vmap(loop)).lower(np.ones((2, 9), np.float32), np.arange(2)).as_text()


def test_largest():
    def selects_whole_states(goes_on):
        return bool(re.search("select .*2x9xf32", lowered_for_two_runs(batched_loop(goes_on))))

    assert_needed(selects_whole_states(lambda wanted: wanted))
    assert not selects_whole_states(batching.largest)


def test_in_turn():
    loop = batched_loop(lambda wanted: wanted)
    assert_needed("scatter" in lowered_for_two_runs(loop))
    assert "scatter" not in lowered_for_two_runs(lambda *args: batching.in_turn(loop, *args))


def test_map_in_batches():
    def parts(row):
        return row[:0], 2 * row

    rows = np.arange(6.0).reshape(3, 2)
    assert_needed(raises(lambda: lax.map(parts, rows, batch_size=2), match="ZeroDivisionError"))
    empty, doubled = batching.map_in_batches(parts, rows, 2)
    assert empty.shape == (3, 0) and (doubled == 2 * rows).all()


# caches


def test_register_by_class():
    def confuses(register):
        one, other = (register(dataclasses.make_dataclass(name, ["x"])) for name in "AB")
        return jax.tree.structure(one(0)) == jax.tree.structure(other(0))

    assert_needed(confuses(jax.tree_util.register_dataclass))
    assert not confuses(caches.register_by_class)


@pytest.mark.parametrize(
    ("plain", "cured"),
    [
        (jax.jit, caches.weak_jit),
        (jax.make_jaxpr, lambda function: Partial(caches.flattened, function)),
    ],
    ids=["weak_jit", "flattened"],
)
def test_a_partial_s_function_is_kept(plain, cured):
    def keeps(transform):
        def users(x):
            return x

        transformed, alive = transform(lambda step: step(1.0)), weakref.ref(users)
        transformed(Partial(users))
        del users
        gc.collect()
        return alive() is not None

    assert_needed(keeps(plain))
    assert not keeps(cured)


def test_forget_programs():
    # JAX shares the memory of an array that happens to be aligned. This one never is.
    table = np.ones(301, np.float32)[1:]
    read = jax.jit(lambda: jnp.asarray(table)[0] + 0)
    read()
    table[:] = 2
    assert_needed(read() == 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_make_room(monkeypatch):
    def executable_maps():
        return len(re.findall(r" r-xp \S+ 00:00 0", Path("/proc/self/maps").read_text()))

    program = jax.jit(lambda x: jnp.sin(x) + 21)
    gc.collect()  # Freeing other programs later would hide this one.
    before = executable_maps()
    program(LARGE).block_until_ready()
    assert_needed(executable_maps() > before)
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for share in (1.0, 0.0):
        monkeypatch.setattr(caches, "_CROWDED", share)
        caches.make_room()
        assert bool(cleared) == (share == 0)


# callbacks


def test_call_host():
    def keeps_precision_on_another_thread(call):
        def double(x):
            return call(lambda x: 2 * np.asarray(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x)

        with jax.enable_x64(True):
            x = jnp.array([1 + 1e-12, 3.0])
            program = jax.jit(double).lower(x).compile()
        found = []

        def run():
            raises(lambda: found.extend(np.asarray(program(x))), match="dtype")

        thread = threading.Thread(target=run)
        thread.start()
        thread.join()
        return found == [2 + 2e-12, 6]

    assert_needed(not keeps_precision_on_another_thread(jax.pure_callback))
    assert keeps_precision_on_another_thread(callbacks.call_host)


def test_unlogged_failures(caplog):
    def fail():
        raise ArithmeticError("a simulator failed")

    def is_logged():
        caplog.clear()
        form = jax.ShapeDtypeStruct((), np.float32)
        assert raises(jax.pure_callback, fail, form, match="a simulator failed")
        return "a simulator failed" in caplog.text

    assert_needed(is_logged())
    with callbacks.unlogged_failures(lambda: True):
        assert not is_logged()


# fusion


def test_computed_first():
    def copies(barrier):
        def turn(i, carry):
            array, total = carry
            at = i + jnp.arange(8)
            old, array = barrier((array[at], array))
            array = array.at[at].add(1)
            return array, total + old * array[at]

        return copies_in_loops(lambda x, n: lax.fori_loop(0, n, turn, (x, x[:8])), LARGE, 5)

    assert_needed(copies(lambda values: values) > 0)
    assert jax.__version_info__ < (0, 12) or copies(fusion.computed_first) == 0


def test_computed_once():
    def repeats(once):
        def two_uses(x):
            (mixed,) = once(lambda: ((x ^ 12345) * x,), x[0])
            return mixed + 1, (3 * mixed)[::-1]

        return compiled(two_uses, LARGE.astype(np.uint32))[0].count(" xor(")

    assert_needed(repeats(lambda compute, _: compute()) > 1)
    assert repeats(fusion.in_one_pass) == 1


def test_compiled_apart():
    inner = jax.jit(jnp.sin)

    def is_fused_with_its_caller(call):
        called = compiled(lambda x, is_wanted: jnp.cos(call(is_wanted, inner, x)), LARGE, True)[0]
        return any(" sine(" in each and " cosine(" in each for each in called.split("\n\n"))

    assert_needed(is_fused_with_its_caller(lambda _, function, x: function(x)))
    assert not is_fused_with_its_caller(fusion.compiled_apart)


def test_updated_if():
    def copies_when_idle(updated_if):
        def turn(i, state):
            recent, kept = (array.at[i].add(1) for array in state)
            return updated_if(
                i % 7 == 0, lambda state: (jnp.sort(state[0]), state[0]), (recent, kept)
            )

        called = compiled(lambda x, n: lax.fori_loop(0, n, turn, (x, 2 * x)), LARGE, 5)[0]
        idle = [each for each in called.split("\n\n") if " sort(" not in each]
        return any(re.search(rf"f32\[{len(LARGE)}\]\S* copy\(", each) for each in idle)

    assert_needed(copies_when_idle(lambda due, update, x: lax.cond(due, update, lambda x: x, x)))
    assert not copies_when_idle(fusion.updated_if)


def test_kept_in_loop():
    def is_hoisted(tie):
        def review_if_due(store, left):
            def review(left):
                return jnp.sort(tie(store, left))[3] + left

            return lax.while_loop(lambda left: left == 0, review, left)

        return " sort(" in compiled(review_if_due, LARGE, 1.0)[1]

    assert_needed(is_hoisted(lambda value, zero: value))
    assert not is_hoisted(fusion.kept_in_loop)


# flags and kernels

# XLA reads its flags once, so these faults are looked for in a process of their own.
ON_TWO_DEVICES = """
import json, jax, numpy as np
from jax import lax
from smdjax._core.workarounds import kernels

def is_kernel(turn, size, wrap=lambda loop, *args: loop(*args)):
    def loop(x, n):
        return wrap(lambda x, n: lax.fori_loop(0, n, turn, x), x, n)
    return "xla_cpu_small_call" in jax.jit(loop).lower(np.ones(size), 5).compile().as_text()

def compiles(mulhi):
    mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,))
    x = jax.device_put(np.full(2, 2**31, np.uint32), jax.NamedSharding(mesh, jax.P("a")))
    try:
        return np.asarray(jax.jit(mulhi)(x, x)).tolist() == [2**30] * 2
    except jax.errors.JaxRuntimeError:
        return False

def dense(i, x):
    return lax.sin(x) + x.sum()

at = np.array([1, 1, 0, 2])
print(json.dumps({
    "loop": [is_kernel(dense, 2048), is_kernel(dense, 2048, kernels.as_one_kernel)],
    "scatter": [
        is_kernel(lambda i, x: x.at[at].add(x), 4),
        is_kernel(lambda i, x: kernels.add_at(x, at, x), 4, kernels.as_one_kernel),
    ],
    "mulhi": [compiles(lax.mulhi), compiles(kernels.mulhi)],
}))
"""


@pytest.fixture(scope="module")
def works():
    """For each job, whether the plain way works and whether the workaround does."""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], env=environment)
    )


@pytest.mark.parametrize(
    ("job", "gate"),
    [
        ("loop", kernels.NEEDS_KERNEL_MARK),
        ("scatter", kernels.NEEDS_KERNEL_MARK),
        ("mulhi", kernels.NEEDS_OWN_MULHI),
    ],
    ids=["as_one_kernel", "add_at", "mulhi"],
)
def test_kernels(works, job, gate):
    plain, cured = works[job]
    assert_needed(not plain, gate)
    assert cured


def test_allow_loop_kernels(works, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    flags.allow_loop_kernels()
    plain, _ = works["loop"]
    assert_needed(not plain, gate=flags.LOOP_FLAG in os.environ["XLA_FLAGS"])


# sharding

MESH = AbstractMesh((2,), ("a",), (AxisType.Explicit,))


def trace_sharded(function):
    form = jax.ShapeDtypeStruct((4,), np.float32, sharding=NamedSharding(MESH, jax.P("a")))
    with jax.sharding.use_abstract_mesh(MESH):
        jax.jit(function).trace(form)


def trace_mapped(function):
    trace_sharded(jax.shard_map(function, mesh=MESH, in_specs=jax.P("a"), out_specs=jax.P("a")))


def test_sharded_by_xla():
    def gather(x):
        return x[x.astype(int)]

    assert_needed(raises(trace_sharded, gather, match="out_sharding"))
    trace_sharded(sharding.sharded_by_xla(gather))


def test_on_explicit_axes():
    def evaluated_by_a_solver(wrap):
        def model(x):
            traced = jax.make_jaxpr(lambda y: jnp.where(y > 0, y, jnp.ones(())))(x.sum())

            def step(y):
                return wrap(lambda y: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, y))(y)[0] + y

            return sharding.sharded_by_xla(step)(x.sum())

        return model

    assert_needed(raises(trace_sharded, evaluated_by_a_solver(lambda run: run), match="[Mm]esh"))
    trace_sharded(evaluated_by_a_solver(lambda run: sharding.on_explicit_axes(run, ("a",))))


def test_device_local():
    def loop(x):
        return lax.fori_loop(0, 3, lambda _, total: total + x, jnp.zeros(x.shape))

    assert_needed(raises(trace_mapped, loop, match="varying"))
    trace_mapped(sharding.device_local(loop))


def test_varying_like():
    def branch(mark):
        return lambda x: lax.cond(x[0] > 0, lambda: x, lambda: mark(jnp.zeros(x.shape), x))

    assert_needed(raises(trace_mapped, branch(lambda zeros, _: zeros), match="varying"))
    trace_mapped(branch(sharding.varying_like))
