"""Run by the contract's tests in a process of its own, as a process has one number of devices."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import smdjax
from smdjax.sweep.execution import workers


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
    check_sweep(sys.argv[1])
