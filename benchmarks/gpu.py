"""The solvers under `vmap` on JAX's first device, with the runs in lockstep as on an accelerator.

A step of smd should cost about the same at every size. On a CPU this times the accelerator's
program by CPU time, which says nothing of an accelerator's speed.
Usage: python benchmarks/gpu.py [RUNS]
"""

import sys
import time

import jax

import smdjax
from smdjax.solvers.smd import SMD

KEY = jax.random.key(0)
ON_CPU = jax.default_backend() == "cpu"
clock = time.process_time if ON_CPU else time.perf_counter


class InLockstep(SMD):
    """`smd`, without its habit of taking the runs in turn on a CPU."""

    serial = False


def nanoseconds(mdp: smdjax.MDP, solver: smdjax.Solver, runs: int, iterations: int) -> float:
    """The time of one iteration of one run: the least of three, after one to compile."""
    keys = jax.random.split(KEY, runs)
    states = jax.vmap(lambda key: smdjax.init(key, mdp, solver, 10**9))(keys)
    advance = jax.jit(jax.vmap(lambda mdp, state: smdjax.step(mdp, state, iterations), (None, 0)))
    times = []
    for _ in range(4):
        start = clock()
        jax.block_until_ready(advance(mdp, states))
        times.append(clock() - start)
    return 1e9 * min(times[1:]) / (runs * iterations)


def main() -> None:
    runs = int(sys.argv[1]) if sys.argv[1:] else 4 if ON_CPU else 256
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float32, {runs} runs\n")
    print("| pairs | `smd`, ns an iteration of a run | `smd_sync`, ns a sample |\n|---|---|---|")
    for states in (250, 25_000):
        mdp = smdjax.instances.garnet(KEY, states=states, actions=4, branching=8, discount=0.9)
        single = nanoseconds(mdp, InLockstep(**vars(smdjax.smd())), runs, 2**15)
        sample = nanoseconds(mdp, smdjax.smd_sync(), runs, 10**6 // mdp.pairs) / mdp.pairs
        print(f"| {mdp.pairs:,} | {single:,.0f} | {sample:.2f} |", flush=True)


if __name__ == "__main__":
    main()
