"""Measure the certificates: their samples, their coverage, and strict constraints.

python benchmarks/certificates.py samples [--against CHECKOUT]   # beside another version's
python benchmarks/certificates.py large [--against CHECKOUT]     # 5,000 states
python benchmarks/certificates.py coverage [--runs 1000]         # in both precisions
python benchmarks/certificates.py strict [--runs 300]            # against the linear program
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import smdjax

CAP = 10**10
# The constants were chosen on the Garnets of the keys 0 to 5. These are others.
GARNETS = range(100, 110)


def table(*header):
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    shown = (f"{cell:,.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(shown) + " |", flush=True)


def geometric_mean(numbers):
    return float(np.exp(np.log(numbers).mean()))


def garnet(key, discount, states=20, actions=3, branching=5):
    sizes = {"states": states, "actions": actions, "branching": branching}
    return smdjax.instances.garnet(jax.random.key(key), **sizes, discount=discount)


def jackpot(discount=0.9):
    """Action 1 pays less, but one time in 200 it reaches a state that pays for ever."""
    chances = np.array([[[1, 0], [0.995, 0.005]], [[0, 1], [0, 1]]])
    rewards = np.array([[0.02, 0], [1, 1]])
    return smdjax.from_arrays(chances, rewards, layout="sas", discount=discount, start=0)


def solved(mdp, solver, runs, samples=CAP):
    return [smdjax.solve(jax.random.key(seed), mdp, solver, samples) for seed in range(runs)]


def losses(mdp, policies):
    values = smdjax.evaluate(mdp, np.array(policies)).value
    return np.asarray(smdjax.optimum(mdp).value - values)


def samples_to_reach(mdp, epsilon, runs):
    """The samples from which plain `guided` loses at most `epsilon`, in each run."""
    for seed in range(runs):
        curve = smdjax.solve(jax.random.key(seed), mdp, smdjax.guided(), 30_000, curve=60).curve
        above = np.flatnonzero(losses(mdp, curve.policy) > epsilon)
        yield curve.samples[min(above.max(initial=-1) + 1, len(curve.samples) - 1)]


def elsewhere(args):
    """What this part measures with the package in another checkout, or None."""
    if args.against is None:
        return None
    command = [sys.executable, __file__, args.part, "--json", "--runs", str(args.runs)]
    command += ["--states", str(args.states), "--branching", *map(str, args.branching)]
    ran = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": args.against}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(ran.stdout)


def samples(args):
    def sync(epsilon):
        return smdjax.until_certified(smdjax.smd_sync(), epsilon=epsilon)

    def guided(epsilon):
        return smdjax.guided(epsilon=epsilon)

    lake = smdjax.from_gymnasium("FrozenLake-v1", discount=0.95)
    cases = {
        "20 x 3 Garnets at 0.9": ([garnet(key, 0.9) for key in GARNETS], guided, 0.1),
        "20 x 3 Garnets at 0.98": ([garnet(key, 0.98) for key in GARNETS], guided, 0.5),
        "average reward": ([garnet(key, 1) for key in GARNETS[:4]], guided, 0.1),
        "average reward, closer": ([garnet(key, 1) for key in GARNETS[:4]], guided, 0.01),
        "smd-sync at 0.9": ([garnet(key, 0.9) for key in GARNETS[:4]], sync, 0.1),
        "rare jackpot": ([jackpot()], guided, 0.1),
        "FrozenLake at 0.95": ([lake], guided, 0.02),
    }
    found = {
        name: geometric_mean(
            [run.samples for mdp in mdps for run in solved(mdp, solver(epsilon), args.runs)]
        )
        for name, (mdps, solver, epsilon) in cases.items()
    }
    if args.json:
        return print(json.dumps(found))
    other = elsewhere(args)
    table("case", "epsilon", "samples", "over the samples to reach epsilon", "times fewer")
    for name, (mdps, _, epsilon) in cases.items():
        reach = ""
        if "Garnets" in name:
            counts = [n for mdp in mdps for n in samples_to_reach(mdp, epsilon, args.runs)]
            reach = found[name] / geometric_mean(counts)
        row(name, epsilon, found[name], reach, other[name] / found[name] if other else "")


def large(args):
    found = []
    for branching in args.branching:
        mdp, began = garnet(100, 0.9, states=args.states, branching=branching), time.process_time()
        (run,) = solved(mdp, smdjax.guided(epsilon=0.1), 1)
        assert run.status == 0
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF)
        found.append([float(run.samples), seconds, peak.ru_maxrss // 1024])
    if args.json:
        return print(json.dumps(found))
    table("version", "successors", "samples", "CPU seconds, compiling included", "peak MB so far")
    for version, results in (("this", found), (args.against, elsewhere(args) or [])):
        for branching, figures in zip(args.branching, results, strict=False):
            row(version, branching, *figures)


def coverage(args):
    sys.path.append(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    from tests.certificates import cases

    runs = {
        "tied actions": (cases.tied(), 0.1, CAP),
        "random rewards": (cases.random_rewards(), 0.1, CAP),
        "average reward": (cases.random_rewards(1), 0.05, CAP),
        "values' errors decide": (cases.fork(0.9), 0.5, CAP),
        "a rare reward, stopped early": (cases.rare_reward(), 0.001, 400),
        "a state not yet seen, stopped early": (cases.jackpot(), 0.01, 400),
    }
    table("case", "precision", "mean samples", "mean bound", "most loss / bound", "wrong")
    for precision in ("float32", "float64"):
        jax.config.update("jax_enable_x64", precision == "float64")
        for name, (case, epsilon, cap) in runs.items():
            solver = smdjax.guided(epsilon=epsilon, delta=0.5)
            found = solved(case.simulator(), solver, args.runs, cap)
            bounds = np.array([run.loss_bound for run in found], float)
            lost = case.losses([run.policy for run in found])
            figures = np.mean([run.samples for run in found]), bounds.mean(), (lost / bounds).max()
            row(name, precision, *figures, np.sum(lost > bounds))


def strict(args):
    """10 x 3 Garnets at 0.8, whose threshold is halfway from the least level to the optimum's."""
    found = {True: [], False: []}
    for key in GARNETS:
        mdp, costs = garnet(key, 0.8, states=10), np.random.default_rng(key).random((10, 3))
        free = smdjax.constrain(mdp, costs, at_most=5)
        top = smdjax.evaluate(free, smdjax.optimum(mdp).policy).levels[0]
        thrifty = smdjax.optimum(smdjax.constrain(mdp, costs, at_most=0)).policy
        threshold = float(top + smdjax.evaluate(free, thrifty).levels[0]) / 2
        mdp = smdjax.constrain(mdp, costs, at_most=threshold)
        for is_strict, results in found.items():
            solver, count = smdjax.guided(epsilon=0.2, strict=is_strict), args.runs // len(GARNETS)
            runs = solved(mdp, solver, count if is_strict else max(count // 5, 1), 10**8)
            policies = [run.policy for run in runs]
            levels = np.asarray(smdjax.evaluate(mdp, np.array(policies)).levels)[:, 0]
            for run, level, lost in zip(runs, levels, losses(mdp, policies), strict=True):
                inside = run.level_lower[0] <= level <= run.level_upper[0]
                wrong = not inside or lost > run.loss_bound
                results.append([run.samples, run.status == 0, level > threshold, wrong])
    table("strict", "runs", "median samples", "most", "ok", "constraint broken", "a bound wrong")
    for is_strict, results in found.items():
        counts, *events = np.array(results, float).T
        totals = (int(event.sum()) for event in events)
        row(is_strict, len(counts), np.median(counts), counts.max(), *totals)


if __name__ == "__main__":
    parts = {"samples": (samples, 3), "large": (large, 1), "coverage": (coverage, 1000)}
    parts["strict"] = strict, 300
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=parts, default="samples")
    parser.add_argument("--runs", type=int, help="for each problem; for strict, in all")
    parser.add_argument("--states", type=int, default=5000, help="for large")
    parser.add_argument("--branching", type=int, nargs="+", default=[5, 50], help="for large")
    parser.add_argument("--against", metavar="CHECKOUT", help="another version's folder")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    part, usual_runs = parts[arguments.part]
    arguments.runs = arguments.runs or usual_runs
    part(arguments)
