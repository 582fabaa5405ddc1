"""Relative loss with default settings: the mean and the worst over some seeds.

python benchmarks/accuracy.py --held-out   # problems that played no part in choosing the defaults
python benchmarks/accuracy.py [FOLDER]     # the problems that the defaults were tuned on

FOLDER holds public transition lists from MonkieDein/DRA-Q-LA and marekpetrik/craam2, named as in
STARTS. Without it, only Gymnasium's and the built-in problems are run.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import smdjax
from smdjax.running.sources import load_source

KEYS = jax.random.split(jax.random.key(2026), 5)
STARTS = {
    "machine": "1",
    "riverswim": "9",
    "ruin": "5",
    "cliff": "37",
    "inventory1": "10",
    "population": "44",
    "riverswim6": "0",
    "replacement": "0",
}
SMALL = ("machine", "riverswim", "inventory1", "riverswim6")
GYM = ("FrozenLake-v1", "Taxi-v4", "CliffWalkingSlippery-v1")
# Sources and their discounts. Never tune a default on these, or they measure nothing.
HELD_OUT = (
    ("lost-sales:lead_time=2", 0.95),
    ("lost-sales:lead_time=2", 1),
    ("criss-cross:load=IM,buffer=4", 0.99),
    ("criss-cross:load=BH,buffer=4", 1),
    ("gridworld:rows=8,columns=8,slip=0.3", 0.95),
    ("forest:states=20,fire=0.05", 0.99),
    ("hard-discounted", 0.9),
    ("slow-mixing", 1),
    ("combination-lock", 1),
)
HELD_OUT_SEEDS = 10


def cases(folder: Path | None) -> Iterator[tuple[str, str, smdjax.MDP, float]]:
    for method, names, discount in (
        ("smd-sync", STARTS, 0.9),
        ("smd-sync", SMALL, 1),
        ("smd", SMALL, 0.9),
    ):
        for name in names if folder else ():
            mdp = smdjax.read_mdp(f"{folder}/{name}.csv", discount=discount)
            yield method, name, mdp.with_start(STARTS[name]), 1e7
    for name in GYM:
        yield "smd-sync", name, smdjax.from_gymnasium(name, discount=0.95), 2e7
    for samples in (2.6e6, 2e7):
        name = "FrozenLake8x8-v1"
        yield "smd-sync", name, smdjax.from_gymnasium(name, discount=0.99), samples


def limited(discount: float) -> str:
    """Five 30 x 4 Garnets, each limited to 70% of the cost of its unconstrained optimum."""
    errors = []
    for key in KEYS:
        mdp = smdjax.instances.garnet(key, states=30, actions=4, costs=1, discount=discount)
        limit = 0.7 * smdjax.optimum(smdjax.constrain(mdp, at_most=1e3)).levels[0]
        mdp = smdjax.constrain(mdp, at_most=limit)
        found = smdjax.evaluate(mdp, smdjax.solve(key, mdp, smdjax.smd_sync(), 1e7).policy)
        errors.append([1 - found.value / smdjax.optimum(mdp).value, found.levels[0] / limit - 1])
    short, over = np.max(errors, axis=0)
    return f"| {discount:g} | {short:.2%} | {over:.2%} |"


def regression() -> str:
    """The share of the way from x = 0 to the optimum that smd covers on five 300 x 12 problems."""
    shares = []
    for key in KEYS:
        game = smdjax.instances.regression(key, rows=300, columns=12)
        start, best = np.abs(game.c).max(), smdjax.optimum(game).value
        error = np.max(game.times(smdjax.solve(key, game, smdjax.smd(), 4e7).x) - game.c)
        shares.append((start - error) / (start - best))
    return f"Regression by smd at 4e7 entries: mean {np.mean(shares):.1%}, worst {min(shares):.1%}"


def held_out() -> None:
    """`smd-sync` on `HELD_OUT`, with the budget that the tuned problems have."""
    print("| problem | discount | pairs | mean | worst |\n" + "|---" * 5 + "|")
    keys = jax.random.split(jax.random.key(2026), HELD_OUT_SEEDS)
    for source, discount in HELD_OUT:
        mdp = load_source(source, discount=discount)
        policies = [smdjax.solve(key, mdp, smdjax.smd_sync(), 1e7).policy for key in keys]
        losses = smdjax.relative_loss(mdp, np.stack(policies))
        print(
            f"| `{source}` | {discount:g} | {mdp.pairs:,} "
            f"| {losses.mean():.2%} | {losses.max():.2%} |",
            flush=True,
        )


def tuned(folder: Path | None) -> None:
    """Each of the `cases`, and then constrained problems and regression."""
    print("| method | problem | discount | samples | mean | worst |\n" + "|---" * 6 + "|")
    for method, name, mdp, samples in cases(folder):
        policies = [smdjax.solve(key, mdp, smdjax.method(method), samples).policy for key in KEYS]
        losses = smdjax.relative_loss(mdp, np.stack(policies))
        print(
            f"| `{method}` | {name} | {mdp.discount:g} | {samples:.2g} "
            f"| {losses.mean():.2%} | {losses.max():.2%} |",
            flush=True,
        )
    print("\n| discount | reward short of the LP's | cost over the limit |\n|---|---|---|")
    print(limited(0.9), limited(1), "", regression(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.held_out:
        held_out()
    else:
        tuned(arguments.folder)
