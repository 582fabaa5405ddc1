"""Run by the contract's tests in a process of its own, as a process has one number of devices."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import smdjax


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


if __name__ == "__main__":
    assert jax.device_count() == 2
    check_sharded_seeds(smdjax.smd())
    check_sharded_seeds(smdjax.smd_sync())
