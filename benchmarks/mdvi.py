"""`mdvi` against published optima, against `plugin` on tables, and against its simulator's time.

Give one of: published, others, rare, tables FOLDER, speed, heavy [SAMPLES], methods, common.
Run it from the project's folder, as ``python -m benchmarks.mdvi published``.
"""

import os
import resource
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import smdjax
from smdjax._core.workarounds.flags import allow_loop_kernels
from smdjax.instances import criss_cross, garnet, lost_sales
from smdjax.methods import METHODS
from tests.solvers.rare_problems import machines, plant

SEEDS = int(os.environ.get("SEEDS", 20))


def runs(mdp, solver, samples, seeds=SEEDS):
    """The policies and whether each is ok, by seed; and the last run's CPU seconds."""
    policies, ok = [], []
    for seed in range(seeds):
        began = time.process_time()
        solution = smdjax.solve(jax.random.key(seed), mdp, solver, int(samples))
        policies.append(np.asarray(solution.policy))
        ok.append(solution.status == smdjax.Status.OK)
    return np.array(policies), np.array(ok), time.process_time() - began


def excess(mdp, policies):
    """[seeds]: the cost above the optimum, in per cent."""
    best = smdjax.optimum(mdp).value
    values = np.array([smdjax.evaluate(mdp, policy).value for policy in policies])
    return 100 * mdp.sign * (best - values) / abs(best)


def report(name, mdp, samples, **options):
    policies, ok, seconds = runs(mdp, smdjax.mdvi(**options), samples)
    found = excess(mdp, policies)
    cells = f"{mdp.pairs:,} | {samples:.0e} | {found.mean():.2f}% | {found.max():.2f}%"
    worst_ok = f"{found[ok].max():.2f}%" if ok.any() else ""
    print(f"| {name} | {cells} | {ok.sum()} | {worst_ok} | {seconds:.1f} s |", flush=True)


def published():
    for load, buffer in {"IL": 15, "BL": 15, "IM": 15, "BM": 20}.items():
        report(f"criss-cross {load}", criss_cross(load=load, buffer=buffer), 1e7)
    for lead_time in (1, 2, 3, 4):
        for penalty in (4, 9):
            mdp = lost_sales(lead_time=lead_time, penalty=penalty)
            report(f"lost sales, L = {lead_time}, p = {penalty}", mdp, 1e8)
    report("lost sales, L = 4, p = 4", lost_sales(lead_time=4), 1e7)
    report("criss-cross IH", criss_cross(load="IH", buffer=30), 1e8)
    report("criss-cross BM, no shared keys", criss_cross(load="BM", buffer=20), 1e7, common=False)


def rare():
    """Problems with rare, costly events, at 1,000 samples a pair."""
    for name, mdp in {
        "4 machines": machines(),
        "3 machines": machines(3),
        "4 machines, chance 0.0003": machines(chance=3e-4, cost=8000.0),
        "4 machines, chance 0.005, discounted": machines(chance=5e-3, cost=500.0, discount=0.99),
        "lost sales, p = 999": lost_sales(penalty=999),
    }.items():
        report(name, mdp, 1000 * mdp.pairs)
    for name, mdp in {"plant": plant(), "noisy plant": plant(2999, 5e-5, 2e4, noise=5.0)}.items():
        policies, ok, _ = runs(mdp, smdjax.mdvi(), 1000 * mdp.pairs, 2 * SEEDS)
        wrong = policies[:, 0, 1] == 1
        print(f"{name}: {wrong.sum()} of {len(ok)} enter it; {ok.sum()} ok, {wrong[ok].sum()} both")


def tandem(state, action, event):
    """Two queues in a row. The action moves the one server; a job costs more in the second."""
    first = (event == 1) & (action == 0) & (state[0] > 0)
    second = (event == 2) & (action == 1) & (state[1] > 0)
    moves = jnp.stack([(event == 0) * 1 - first, first * 1 - second])
    return jnp.minimum(state + moves, 40), state[0] + 2.0 * state[1]


def others():
    """Problems that played no part in choosing the constants."""
    grid = np.indices((41, 41)).reshape(2, -1).T
    queue = smdjax.from_model(
        tandem, states=grid, actions=2, events=3, probabilities=[0.15, 0.45, 0.4], start=grid[0],
        reward_range=(0, 1200), discount=1, minimize=True,
    )  # fmt: skip
    report("tandem queue", queue, 3e7)
    report("criss-cross BM, idling", criss_cross(load="BM", buffer=20, idling=True), 3e7)
    report("lost sales, L = 3, p = 39", lost_sales(lead_time=3, penalty=39), 3e7)
    report(
        "lost sales, L = 4, p = 19, demand 3", lost_sales(lead_time=4, penalty=19, demand=3), 3e7
    )
    report("lost sales, L = 2, p = 9, demand 12", lost_sales(penalty=9, demand=12), 3e7)


def tables(folder):
    problems = {
        f"Garnet {s} x {a} at {g}": garnet(jax.random.key(s), states=s, actions=a, discount=g)
        for s, a, g in [(50, 4, 0.9), (50, 4, 0.99), (200, 5, 0.95)]
    }
    for size in ("4x4", "8x8"):
        lake = smdjax.from_gymnasium("FrozenLake-v1", discount=0.99, map_name=size)
        problems[f"FrozenLake {size}"] = lake
    for path in sorted(Path(folder).glob("*.csv")):
        if "100" not in path.stem:
            problems[path.stem] = smdjax.read_mdp(path, discount=0.95)
    keys, ratios = jax.random.split(jax.random.key(0), 20), []
    for name, mdp in problems.items():
        losses = []
        for solver in (smdjax.mdvi(), smdjax.method("plugin")):
            policies = [smdjax.solve(key, mdp, solver, 3000 * mdp.pairs).policy for key in keys]
            losses.append(max(smdjax.relative_loss(mdp, np.array(policies)).mean(), 0))
        # Where `mdvi` is always optimal there is no ratio, and leaving that out counts against it.
        if losses[0] > 1e-9:
            ratios.append(losses[0] / max(losses[1], 1e-9))
        print(f"| {name} | {losses[0]:.1e} | {losses[1]:.1e} |", flush=True)
    print(f"geometric mean of {len(ratios)} ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


def speed():
    @jax.jit(static_argnames="shared")
    def only_sample(key, mdp, sweeps, shared):
        def sweep(i, total):
            each, pairs = jax.random.fold_in(key, i), jnp.arange(mdp.pairs)
            drawn = mdp.draw(each, pairs) if shared else mdp.sample(each)
            return total + drawn.reward + drawn.successor

        return jax.lax.fori_loop(0, sweeps, sweep, jnp.zeros(mdp.pairs))

    def seconds(call):
        times = []
        for _ in range(3):
            began = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - began)
        return min(times)

    key, samples = jax.random.key(0), 10**8
    for name, mdp in {
        "lost sales, L = 4": lost_sales(lead_time=4),
        "criss-cross, a million states": criss_cross(load="IH", buffer=99),
    }.items():
        sweeps = samples // mdp.pairs
        own, shared = (seconds(partial(only_sample, key, mdp, sweeps, x)) for x in (False, True))
        solving = seconds(partial(smdjax.solve, key, mdp, smdjax.mdvi(), samples))
        ratios = f"{solving / own:.2f} | {solving / shared:.1f}"
        print(f"| {name} | {mdp.pairs:,} | {solving / samples * 1e9:.0f} ns | {ratios} |")


def heavy(samples="1e10"):
    mdp, began = criss_cross(load="IH", buffer=99), time.process_time()
    policy = np.asarray(smdjax.solve(jax.random.key(0), mdp, smdjax.mdvi(), float(samples)).policy)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time() - began:.0f} s of CPU, {peak:.2f} GB", flush=True)
    print(f"cost {smdjax.evaluate(mdp, policy).value:.3f}")


def common():
    """`plugin` and `guided` with independent keys and with common ones, at 1,000 samples a pair."""
    for name, mdp in {"criss-cross": criss_cross(buffer=8), "lost sales": lost_sales()}.items():
        for method in ("plugin", "guided"):
            solvers = [smdjax.method(method, common=shared) for shared in (False, True)]
            cells = [excess(mdp, runs(mdp, s, 1000 * mdp.pairs, 8)[0]).mean() for s in solvers]
            print(f"| {name} | `{method}` | {cells[0]:.3f}% | {cells[1]:.3f}% |", flush=True)


def methods():
    """Every method that takes average cost, at 1e7 samples."""
    problems = [criss_cross(load="BM", buffer=20), lost_sales(lead_time=2), lost_sales(lead_time=4)]
    for name in METHODS:
        if "average-reward" in (solver := smdjax.method(name)).solves:
            found = [(mdp, *runs(mdp, solver, 10**7, 2)) for mdp in problems]
            cells = [(excess(mdp, policies), seconds) for mdp, policies, _, seconds in found]
            print(f"| `{name}` |", " | ".join(f"{x.mean():.2f}%, {s:.1f} s" for x, s in cells), "|")


if __name__ == "__main__":
    allow_loop_kernels()
    globals()[sys.argv[1]](*sys.argv[2:])
