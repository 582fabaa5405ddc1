"""`smdjax.optimum` against QuantEcon's modified policy iteration, on the same tables in one run.

pip install quantecon; python benchmarks/exact.py [--repeats 3] [--x64]
python benchmarks/exact.py --million   # instead, a heavy queue of a million states

Times are CPU seconds, the least of the repeats. Ours runs from an MDP that holds a table to the
whole `Optimum`, with the copy to float64 and the occupancy. QuantEcon's is `solve` alone, at a
tolerance of 1e-6, on a `DiscreteDP` that is already built and with its code already compiled.
"""

import argparse
import resource
import time

import jax
import numpy as np
from scipy import sparse

import smdjax
from smdjax.evaluation.host import as_sparse, without_samplers
from smdjax.instances import criss_cross, forest, garnet, lost_sales

# A small table is solved again and again for about this many seconds, as one solve is too brief.
LEAST_SECONDS = 0.2
PROBLEMS = {
    "forest, 0.9": lambda: forest(discount=0.9),
    "random, 100 states, 0.9": lambda: garnet(jax.random.key(0), 100, 5, 20, discount=0.9),
    "random, 1,000 states, 0.9": lambda: garnet(jax.random.key(0), 1_000, 5, 20, discount=0.9),
    "random, 10,000 states, 0.9": lambda: garnet(jax.random.key(0), 10_000, 5, 20, discount=0.9),
    "lost sales, lead time 2, 0.99": lambda: lost_sales(lead_time=2, penalty=9, discount=0.99),
    "criss-cross IH, buffer 9, 0.999": lambda: criss_cross(load="IH", buffer=9, discount=0.999),
    "random, 0.9": lambda: garnet(jax.random.key(0), 100_000, 5, 20, discount=0.9),
    "criss-cross IH, 0.999": lambda: criss_cross(load="IH", buffer=40, discount=0.999),
    "lost sales, 0.99": lambda: lost_sales(lead_time=4, penalty=9, discount=0.99),
}


def timed(function):
    began, calls = time.process_time(), 0
    while not calls or time.process_time() - began < LEAST_SECONDS:
        result, calls = function(), calls + 1
    return (time.process_time() - began) / calls, result


def compare(name, mdp, repeats):
    from quantecon.markov import DiscreteDP

    model = as_sparse(mdp)
    staying = model.staying, (np.arange(model.pairs), model.state)
    table = sparse.csr_matrix(model.moves + sparse.csr_array(staying, model.moves.shape))
    peer = DiscreteDP(model.reward, table, model.objective.discount, model.state, model.action)
    peer.solve("mpi", max_iter=1)
    ours = theirs = np.inf
    for _ in range(repeats):
        seconds, best = timed(lambda: smdjax.optimum(mdp))
        ours = min(ours, seconds)
        seconds, found = timed(lambda: peer.solve("mpi", epsilon=1e-6, max_iter=10**6))
        theirs = min(theirs, seconds)
    difference = np.abs(best.values - mdp.sign * found.v).max()
    print(
        f"| {name} | {mdp.states:,} | {mdp.pairs:,} | {ours:.3g} | {theirs:.3g} "
        f"| {ours / theirs:.2f} | {best.error_bound:.0e} | {difference:.0e} |",
        flush=True,
    )


def million():
    mdp = criss_cross(load="IH", buffer=100)
    seconds, best = timed(lambda: smdjax.optimum(mdp))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{mdp.states:,} states: average cost {best.value:.6f}, error at most "
        f"{best.error_bound:.0e}, in {seconds:.0f} s and {peak:.2f} GB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--million", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.x64)
    if arguments.million:
        return million()
    print("| problem | states | pairs | smdjax | QuantEcon | ratio | error bound | difference |")
    print("|---|---|---|---|---|---|---|---|")
    for name, build in PROBLEMS.items():
        compare(name, without_samplers(build()), arguments.repeats)


if __name__ == "__main__":
    main()
