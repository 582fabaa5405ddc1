"""An iteration of smd and of smd_sync, beside a C loop and a plain dense JAX loop.

Each figure is the least CPU time of five runs, taken in turn with the C loop's.
Usage: python benchmarks/solvers.py [STATES ...]
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from compiled import nanoseconds_per_iteration

import smdjax

KEY = jax.random.key(0)
SECONDS, ROUNDS = 0.2, 5  # of a timed run


def seconds(function: Callable[..., Any], *args: Any) -> float:
    start = time.process_time()
    jax.block_until_ready(function(*args))
    return time.process_time() - start


@jax.jit
def dense_loop(mdp: smdjax.MDP, iterations: int) -> Any:
    """Algorithm 1 as printed: mu is renormalised, and both sums are added to, at every step."""

    def iterate(t: jax.Array, carry: Any) -> Any:
        v, mu, v_sum, mu_sum = carry
        keys = jax.random.split(jax.random.fold_in(KEY, t), 4)
        visited = jax.random.choice(keys[0], mdp.pairs, p=mu)
        pairs = jnp.stack([visited, jax.random.randint(keys[1], (), 0, mdp.pairs)])
        drawn, (i, probed) = mdp.sample(keys[2], pairs), mdp.state[pairs]
        residual = v[probed] - 0.9 * v[drawn.successor[1]] - drawn.reward[1]
        moved = jnp.stack([jax.random.randint(keys[3], (), 0, mdp.states), drawn.successor[0], i])
        v = jnp.clip(v.at[moved].add(-0.01 * jnp.array([0.1, 0.9, -1])), -20, 20)
        mu = mu.at[pairs[1]].multiply(jnp.exp(-1e-4 * residual))
        mu /= mu.sum()
        return v, mu, v_sum + v, mu_sum + mu

    v, mu = jnp.zeros(mdp.states), jnp.full(mdp.pairs, 1 / mdp.pairs)
    return jax.lax.fori_loop(0, iterations, iterate, (v, mu, v, mu))


def timer(run: Callable[[int], Any], least: int) -> tuple[float, Callable[[], float]]:
    """The seconds to compile `run(count)`, and a function that times it in ns a count."""
    first, again = seconds(run, least), seconds(run, least)
    count = least * max(1, round(SECONDS / again))
    return first - again, lambda: 1e9 * seconds(run, count) / count


def stepper(mdp: smdjax.MDP, solver: smdjax.Solver) -> Callable[[int], Any]:
    return functools.partial(smdjax.step, mdp, smdjax.init(KEY, mdp, solver, 10**9))


def row(states: int) -> str:
    mdp = smdjax.instances.garnet(KEY, states=states, actions=4, branching=8, discount=0.9)
    # The steps are the C loop's. A timed run is long enough to pay for bringing the averages up to
    # date, which the C loop never does.
    solver = smdjax.smd(step_primal=0.01, step_dual=1e-4 / mdp.pairs)
    compiling, smd = timer(stepper(mdp, solver), max(min(10 * mdp.pairs, 2**20), 2 * mdp.pairs))
    _, dense = timer(functools.partial(dense_loop, mdp), 10)
    compiling_sync, sync = timer(stepper(mdp, smdjax.smd_sync()), max(4, 2**18 // mdp.pairs))
    rounds = [
        (nanoseconds_per_iteration(states, 10**6), smd(), dense(), sync() / mdp.pairs)
        for _ in range(ROUNDS)
    ]
    c, fast, plain, sample = map(min, zip(*rounds, strict=True))
    return (
        f"| {mdp.pairs:,} | {c:,.0f} | {fast:,.0f} | {fast / c:.2f} | {plain:,.0f} "
        f"| {sample:.1f} | {c / 2 / sample:.1f} | {compiling:.1f}, {compiling_sync:.1f} |"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, float64\n")
    print(
        "| pairs | C, ns | `smd`, ns | `smd` / C | dense JAX, ns | `smd_sync`, ns a sample "
        "| its samples a second / C's | compiling both, s |"
    )
    print("|---" * 8 + "|")
    for states in map(int, sys.argv[1:] or (256, 16_384, 262_144)):
        print(row(states), flush=True)


if __name__ == "__main__":
    main()
