"""An MDP's table as dense arrays, and plain dynamic programming on them."""

import numpy as np


def dense(mdp):
    """P [pairs, S] and r [pairs]."""
    table = mdp.table
    P, chance = np.zeros((mdp.pairs, mdp.states)), np.asarray(table.probability, float)
    np.add.at(P, (np.asarray(table.pair), np.asarray(table.successor)), chance)
    return P, np.bincount(table.pair, chance * np.asarray(table.reward))


def backward_induction(mdp, stages):
    """[S]: the most reward over some stages."""
    (P, r), first = dense(mdp), np.asarray(mdp.first_pair)[:-1]
    values = np.zeros(mdp.states) if mdp.final_reward is None else np.asarray(mdp.final_reward)
    for _ in range(stages):
        values = np.maximum.reduceat(r + float(mdp.discount) * P @ values, first)
    return values
