"""How often the intervals of `simulate` cover the exact value, among the runs that say ok.

Each cell gives the share of runs that say ok, the share of those that cover, and their median
half-width as a share of the value. A run that saw no variation at all never met its problem's rare
event, and is left out. Problems marked * were used to choose the constants of the intervals.
Usage: python benchmarks/simulation.py [--runs 400] [WORD ...]
"""

import argparse
import warnings

import jax
import numpy as np

import smdjax

# A cell has fewer runs where they would draw more samples than this in all.
MOST_SAMPLES = 1e8


def chain(moves, rewards, **objective):
    """The MDP with one action, from the start 0. `rewards` are by state or by transition."""
    moves, rewards = np.asarray(moves, float), np.asarray(rewards, float)
    rewards = np.broadcast_to(rewards.reshape(len(moves), -1), moves.shape)
    objective = objective or {"discount": 1}
    return smdjax.from_arrays(moves[:, None], rewards[:, None], layout="sas", start=0, **objective)


def queue(load, places=500, reward=lambda length: length, **objective):
    """A queue that starts empty. Each step is an arrival or a service."""
    length, unit = np.arange(places), np.eye(places)
    up, down = unit[np.minimum(length + 1, places - 1)], unit[np.maximum(length - 1, 0)]
    return chain((load * up + down) / (1 + load), reward(length), **objective)


def rare_loss(chance, **objective):
    """A step pays 1, or with this chance loses as much as all the other steps gain, twice over."""
    return chain([[1 - chance, chance]] * 2, [[1, -2 / chance]] * 2, **objective)


def noisy_modes(switch):
    """Two modes that pay 0 and 1 on average, under noise of 5 either way."""
    modes = np.array([[1 - switch, switch], [switch, 1 - switch]])
    return chain(np.kron(modes, np.full((2, 2), 0.5)), [-5, 5, -4, 6])


def pareto_episodes(power, longest=2000):
    """An episode costs 1 a step, and lasts over t steps with the chance t^-power."""
    age = np.arange(1, longest)
    moves = np.diag((age / (age + 1.0)) ** power, 1)
    moves[:, -1] += 1 - moves.sum(axis=1)
    costs = np.append(np.ones(longest - 1), 0)
    return chain(moves, costs, total=True, terminal=[longest - 1], minimize=True)


def stockouts():
    """The best policy of a shop that runs out on at most 1% of its days, and that level."""
    shop = smdjax.instances.inventory(discount=1, tabular=True)
    return smdjax.constrain(shop, "stockout", at_most=0.01)


PROBLEMS = {
    "queue, load 0.8 *": (lambda: queue(0.8), [3200, 5e4, 2e5, 1e6]),
    "queue, load 0.9 *": (lambda: queue(0.9), [15_000, 2e5, 4e5, 2e6]),
    "queue, load 0.95 *": (lambda: queue(0.95), [2e5, 1e6, 2e6, 5e6]),
    "loss of chance 1e-4 *": (lambda: rare_loss(1e-4), [3200, 2e4, 5e4, 1e6]),
    "queue, load 0.7, squared length": (lambda: queue(0.7, 100, np.square), [3200, 1e4, 5e4, 5e5]),
    "queue, load 0.85 *": (lambda: queue(0.85), [15_000, 1e5, 2e5, 1e6]),
    "queue, load 1.2, filling up": (lambda: queue(1.2, 100), [1e4, 1e5, 2e5, 1e6]),
    "two noisy modes, switching at 2e-4": (lambda: noisy_modes(2e-4), [5e4, 3e5, 1e6, 2e6]),
    "lost sales": (lambda: smdjax.instances.lost_sales(lead_time=1), [400, 3200, 2e4, 2e5]),
    "a shop's stockout level": (stockouts, [400, 3200, 2e4, 2e5]),
    "queue, load 0.95, discount 0.999": (lambda: queue(0.95, discount=0.999), [5e4, 6e4, 3e5, 1e6]),
    "loss of chance 1e-3, discount 0.9": (
        lambda: rare_loss(1e-3, discount=0.9),
        [600, 3e3, 1e4, 2e5],
    ),
    "queue, load 0.9, length over 20, horizon 100": (
        lambda: queue(0.9, 101, lambda length: length > 20, horizon=100),
        [3200, 1e4, 5e4, 5e5],
    ),
    "Pareto episodes, power 1.5 *": (lambda: pareto_episodes(1.5), [3200, 8000, 2e4, 5e5]),
    "Pareto episodes, power 2": (lambda: pareto_episodes(2.0), [1000, 3200, 2e4, 5e5]),
}


def cell(mdp, policy, truth, samples, runs):
    """The figures at one budget: for the level if there is a constraint, or else for the value."""
    keys = jax.random.split(jax.random.key(samples), min(runs, int(MOST_SAMPLES / samples)))
    found = jax.vmap(lambda key: smdjax.simulate(key, mdp, policy, samples=samples))(keys)
    ends = (found.level_low, found.level_high) if mdp.constraints else (found.low, found.high)
    low, high = (np.asarray(end, float).ravel() for end in ends)
    varied = high - low > 1e-4 * abs(truth)
    ok = varied & (np.asarray(found.status) == smdjax.Status.OK)
    text = f"{samples:.2g}: {ok.sum() / varied.sum():.0%}".replace("e+0", "e")
    if not ok.any():
        return text
    covered, width = ((low <= truth) & (truth <= high))[ok], np.median((high - low)[ok]) / 2
    return f"{text}, **{covered.mean():.0%}**, ±{width / abs(truth):.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the problems whose names have one")
    parser.add_argument("--runs", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore", smdjax.InputWarning)
    for name, (build, budgets) in PROBLEMS.items():
        if args.words and not any(word in name for word in args.words):
            continue
        mdp = build()
        best = smdjax.optimum(mdp)
        truth = float(best.levels[0] if mdp.constraints else best.value)
        cells = [cell(mdp, best.policy, truth, int(budget), args.runs) for budget in budgets]
        print("|", " | ".join([name.replace("*", r"\*"), *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
