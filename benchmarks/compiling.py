"""The time to trace and compile, each case in a process of its own with no cache.

Usage: python benchmarks/compiling.py [--rounds 3] [CHECKOUT ...]

A case's figure is its first call's CPU seconds less its second's, as the median of the rounds.
Given the folders of several checkouts of smdjax, it takes them in turn within each round.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

CASES = ("guided", "plugin", "mdvi", "reward learning", "the same by hand")


def prepared(case):
    """A function that runs the case, with all that it needs imported."""
    import jax
    import jax.numpy as jnp

    import smdjax

    if case in CASES[:3]:
        mdp = smdjax.instances.garnet(jax.random.key(1), states=32, actions=4, discount=0.95)
        key, solver, solve = jax.random.key(0), smdjax.method(case), smdjax.solve
        return lambda: solve(key, mdp, solver, 10**6).policy

    # The manual's example: the gradient of a likelihood in the rewards, through a soft optimum.
    ring = jax.nn.one_hot((jnp.arange(5)[:, None] + jnp.array([-1, 1])) % 5, 5)
    from_arrays, optimum, reward = smdjax.from_arrays, smdjax.optimum, jnp.arange(5.0)

    def by_library(reward):
        mdp = from_arrays(ring, jnp.stack([reward, reward], axis=1), layout="sas", discount=0.9)
        return optimum(mdp, temperature=1.0, on_device=True).policy

    def by_hand(reward):
        def sweep(values, _):
            return jax.nn.logsumexp(reward[:, None] + 0.9 * ring @ values, axis=1), None

        values = jax.lax.scan(sweep, jnp.zeros(5), length=200)[0]
        return jax.nn.softmax(reward[:, None] + 0.9 * ring @ values, axis=1)

    policy = by_library if case == "reward learning" else by_hand
    gradient = jax.jit(jax.grad(lambda reward: -jnp.log(policy(reward)).sum()))
    return lambda: gradient(reward)


def timed(run):
    start = time.process_time()
    run().block_until_ready()
    return time.process_time() - start


def in_a_process(case, checkout):
    """The CPU seconds to compile a case, and to run it."""
    settings = {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--case", case]
    first, second = map(float, subprocess.check_output(command, env=os.environ | settings).split())
    return first - second, second


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", default=[Path(__file__).parents[1]])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--case", choices=CASES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        run = prepared(args.case)
        print(timed(run), timed(run))
        return
    for case in CASES:
        rounds = [[in_a_process(case, each) for each in args.checkouts] for _ in range(args.rounds)]
        for checkout, times in zip(args.checkouts, zip(*rounds, strict=True), strict=True):
            compiling, running = (statistics.median(each) for each in zip(*times, strict=True))
            print(f"{case:<17} compiles {compiling:5.2f} s, runs {running:.3f} s  {checkout}")


if __name__ == "__main__":
    main()
