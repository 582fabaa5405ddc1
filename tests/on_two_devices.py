"""Run by the contract's tests in a process of its own, as a process has one number of devices."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import smdjax
from smdjax.sweep.execution import workers
from tests.evaluation.test_gradients import POLICY, problem


def check_sharded_seeds(solver):
    mdp, keys = smdjax.instances.forest(discount=0.9), jax.random.split(jax.random.key(0), 4)
    run = jax.vmap(lambda key: smdjax.solve(key, mdp, solver, 3000).values)
    alone, by_seed = run(keys), jax.P("seed")
    assert len(np.unique(alone[:, 0])) == 4
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("seed",), (kind,))
        sharded = jax.device_put(keys, NamedSharding(mesh, by_seed))
        np.testing.assert_allclose(jax.jit(run)(sharded), alone, rtol=1e-4)
    mapped = jax.shard_map(run, mesh=mesh, in_specs=by_seed, out_specs=by_seed)
    np.testing.assert_allclose(jax.jit(mapped)(sharded), alone, rtol=1e-4)


def check_sharded_gradients():
    """The policies differ between devices. The MDP is shared, so its gradient is their sum."""
    mesh, by_policy = jax.make_mesh((2,), ("policy",), (AxisType.Explicit,)), jax.P("policy")
    sharded = jax.device_put(POLICY, NamedSharding(mesh, by_policy))

    def values(t, policies):
        return smdjax.evaluate(problem("discounted", t), policies, on_device=True).value

    def gradients(values, policies):
        return jax.jit(jax.grad(lambda *args: values(*args).sum(), (0, 1)))(0.3, policies)

    mapped = jax.shard_map(values, mesh=mesh, in_specs=(jax.P(), by_policy), out_specs=by_policy)
    alone = gradients(values, POLICY)
    for function in (values, mapped):
        with jax.set_mesh(mesh):
            for found, expected in zip(gradients(function, sharded), alone, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def check_sharded_optima():
    """Each objective's search, and its derivative, passes JAX's checks of sharded types."""
    mesh, by_problem = jax.make_mesh((2,), ("t",), (AxisType.Explicit,)), jax.P("t")
    sharded = jax.device_put(np.array([0.1, 0.4]), NamedSharding(mesh, by_problem))
    for name, options in {
        "discounted": {},
        "average": {"temperature": 0.1},
        "total": {"on_device": True},
        "horizon": {"temperature": 0.1, "on_device": True},
    }.items():

        def value(t, name=name, options=options):
            return smdjax.optimum(problem(name, t), **options).value

        slopes = jax.vmap(jax.grad(value))
        mapped = jax.shard_map(slopes, mesh=mesh, in_specs=by_problem, out_specs=by_problem)
        for function in (slopes, mapped):
            assert jax.jit(function).trace(sharded).out_info.sharding.spec == by_problem


def check_sweep(folder):
    config = {
        "problem": {"source": "forest", "discount": 0.9},
        "solver": {"method": "smd-sync"},
        "run": {"samples": 600, "seeds": 4, "curve": 2},
    }
    used, advance = [], workers.advance

    def watched(batch, seconds, device, watch):
        used.append(device.id)
        return advance(batch, seconds, device, watch)

    workers.advance = watched
    tables = [
        smdjax.run_sweep(config, f"{folder}/{threads}", progress=False, threads=threads)
        for threads in (1, None)
    ]
    assert used[0] == 0 and set(used[1:]) == {0, 1}
    one, both = (table.sort_values(["seed", "samples"])["value"].tolist() for table in tables)
    assert one == both and len(set(one)) > 1


if __name__ == "__main__":
    assert jax.device_count() == 2
    check_sharded_seeds(smdjax.smd())
    check_sharded_seeds(smdjax.smd_sync())
    check_sharded_gradients()
    check_sharded_optima()
    check_sweep(sys.argv[1])
