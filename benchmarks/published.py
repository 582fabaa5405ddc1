"""Published optima of lost sales and the criss-cross network, and a queue of a million states.

python benchmarks/published.py [--lead-times 4] [--heavy IH --buffer 99] [--picture FILE]
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import smdjax
from smdjax.instances import criss_cross, lost_sales

# By penalty, for lead times 1 to 4. The problem is Zipkin's (2008); these optima were computed
# separately, with stock under 60 and orders under 16.
LOST_SALES = {
    4: (4.041, 4.395, 4.599, 4.729),
    9: (5.438, 6.094, 6.531, 6.836),
    19: (6.676, 7.664, 8.363, 8.887),
    39: (7.836, 9.106, 10.038, 10.794),
}
# Dai and Gluzman (2020), who do not give their buffers.
QUEUES = {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829, "IH": 9.970, "BH": 15.228}
BUFFERS = {"IL": 10, "BL": 10, "IM": 20, "BM": 25}
TOLERANCE = 1e-3


def compare(name, published, build, **options):
    """Print one row, and return the relative difference."""
    began = time.process_time()
    mdp = build(**options)
    cost = abs(float(smdjax.optimum(mdp).value))
    difference = cost / published - 1
    print(
        f"| {name} | {mdp.states:,} | {mdp.pairs:,} | {cost:.4f} | {published} "
        f"| {difference:+.3%} | {time.process_time() - began:.1f} |",
        flush=True,
    )
    return difference


def draw_policy(path):
    """The optimal order, by stock and by the order under way."""
    import matplotlib.figure

    mdp = lost_sales(lead_time=2, penalty=9)
    table = smdjax.policy_table(mdp, smdjax.optimum(mdp).policy).query("probability > 0.5")
    orders = table.pivot(index="state_1", columns="state_0", values="action")
    figure = matplotlib.figure.Figure(figsize=(7.5, 3.9), layout="constrained")
    axes = figure.subplots()
    axes.imshow(orders, origin="lower", cmap="Blues", vmin=-1, vmax=14)
    for (row, column), order in np.ndenumerate(orders):
        if not np.isnan(order):
            axes.text(column, row, f"{order:.0f}", ha="center", va="center", fontsize=8)
    axes.set(xlabel="stock on hand", ylabel="order under way", xticks=orders.columns[::2])
    axes.set_title("Units to order: lost sales, lead time 2, penalty 9", fontsize=11)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lead-times", type=int, default=4, choices=range(5), help="up to this")
    parser.add_argument("--heavy", choices=["IH", "BH", "none"], default="IH")
    parser.add_argument("--buffer", type=int, default=99, help="of the heavy queue")
    parser.add_argument("--idling", action="store_true", help="let its first server rest")
    parser.add_argument("--picture", help="only draw one policy, to this file")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.picture:
        return draw_policy(args.picture)

    print("| problem | states | pairs | optimum | reference | difference | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    differences = [
        compare(f"lost sales, L = {L}, p = {p}", optimum, lost_sales, lead_time=L, penalty=p)
        for p, optima in LOST_SALES.items()
        for L, optimum in enumerate(optima[: args.lead_times], 1)
    ] + [
        compare(f"criss-cross {load}", QUEUES[load], criss_cross, load=load, buffer=buffer)
        for load, buffer in BUFFERS.items()
    ]
    if args.heavy != "none":
        options = {"load": args.heavy, "buffer": args.buffer, "idling": args.idling}
        compare(f"criss-cross {args.heavy}", QUEUES[args.heavy], criss_cross, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"\npeak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")
    if np.abs(differences).max() > TOLERANCE:
        sys.exit(f"an optimum is over {TOLERANCE:.1%} from its reference")


if __name__ == "__main__":
    main()
