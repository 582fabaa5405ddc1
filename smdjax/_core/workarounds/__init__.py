"""Every workaround for a fault or a gap in JAX or XLA.

Each one's docstring gives its reason. Most are needed on every version so far. One that is not has
a version gate, whose name begins with "needs", and does the plain thing elsewhere.
`tests/test_workarounds.py` does the plain thing too and looks for the fault, so a test fails when a
new JAX makes a workaround needless.

    batching     loops under `vmap`
    caches       what JAX's caches confuse, or keep for too long
    callbacks    calling the host from compiled code
    flags        XLA's options, set before JAX is imported
    fusion       what XLA copies, repeats or moves
    kernels      small loops on a CPU, and what JAX 0.10 cannot compile
    sharding     `shard_map` and explicit meshes
"""
