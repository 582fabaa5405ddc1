"""The manual's variance-reduced SMD, and a minibatch, against plain smd at equal samples.

Usage: python benchmarks/estimators.py
"""

import re
from pathlib import Path

import jax
import numpy as np

import smdjax
from smdjax import estimators

SEEDS, BUDGETS = 5, (100_000, 1_000_000)


def main() -> None:
    manual: dict = {"jax": jax, "smdjax": smdjax, "estimators": estimators}
    page = (Path(__file__).parents[1] / "docs" / "estimators.md").read_text("utf-8")
    exec(
        re.search(r"^def variance_reduced.*?(?=\n\n\n)", page, re.DOTALL | re.MULTILINE)[0], manual
    )
    batched = smdjax.smd(estimator=estimators.minibatch(estimators.paper(), 4))
    methods = {
        "`smd`": lambda key, mdp, samples: smdjax.solve(key, mdp, smdjax.smd(), samples),
        "variance-reduced": manual["variance_reduced"],
        "minibatch of 4": lambda key, mdp, samples: smdjax.solve(key, mdp, batched, samples),
    }
    print("| discount | samples |", " | ".join(methods), "|\n" + "|---" * 5 + "|")
    for discount in (0.9, 0.99):
        for samples in BUDGETS:
            losses = np.zeros((len(methods), SEEDS))
            for seed in range(SEEDS):
                build, run = jax.random.split(jax.random.key(seed))
                mdp = smdjax.instances.garnet(build, 16, 3, discount=discount)
                for row, method in zip(losses, methods.values(), strict=True):
                    row[seed] = smdjax.relative_loss(mdp, method(run, mdp, samples).policy)
            cells = (f"{row.mean():.1%} ± {row.std(ddof=1) / SEEDS**0.5:.1%}" for row in losses)
            print(f"| {discount} | {samples:,} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
