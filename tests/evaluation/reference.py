"""Small MDPs, and answers to compare with that share no code with the library."""

import itertools

import numpy as np
from scipy import optimize

from smdjax.problems.tabular import from_transitions


def build(P, r, discount, costs=None, **settings):
    """An MDP from P[s, a, s'], r[s, a] and costs[k, s, a]; a zero row of P is unavailable."""
    P, r = np.asarray(P, float), np.asarray(r, float)
    s, a, successor = np.nonzero(P)
    sizes = {"states": len(P), "actions": P.shape[1]}
    columns = s, a, successor, P[s, a, successor], r[s, a]
    costs = None if costs is None else costs[:, s, a].T
    return from_transitions(*columns, costs, discount=discount, **sizes, **settings)


def one_action(P, r, discount, **settings):
    return build(np.array(P)[:, None], np.array(r)[:, None], discount, **settings)


def arrays(mdp):
    """P[s, a, s'], r[s, a] and the limits' costs [k, s, a]."""
    table = mdp.table
    pair, p = np.asarray(table.pair), np.asarray(table.probability)
    at = np.asarray(mdp.state)[pair], np.asarray(mdp.action)[pair]
    P = np.zeros((mdp.states, mdp.actions, mdp.states))
    np.add.at(P, (*at, np.asarray(table.successor)), p)
    earned = np.column_stack(
        [table.reward, np.asarray(table.costs)[:, list(mdp.constraint_set.columns)]]
    )
    means = np.zeros((mdp.states, mdp.actions, earned.shape[1]))
    np.add.at(means, at, p[:, None] * earned)
    return P, means[..., 0], means[..., 1:].transpose(2, 0, 1)


def ragged(seed, states=5, actions=3):
    """P and r with few successors and many ties: often periodic, and often multichain."""
    random = np.random.default_rng(seed)
    P = np.zeros((states, actions, states))
    for s, a in np.ndindex(states, actions):
        targets = random.integers(states, size=random.integers(1, 3))
        np.add.at(P[s, a], targets, 1 / len(targets))
    for s in random.choice(states, seed % 3, replace=False):
        P[s] = np.eye(states)[s]
    return P, random.integers(-2, 3, (states, actions)).astype(float)


def limit_matrix(chain):
    """The Cesaro limit, which is also the limit of the lazy chain's powers."""
    power = (np.eye(len(chain)) + chain) / 2
    for _ in range(200):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def values(P, r, policy, discount):
    chain, reward = np.einsum("sa,sat->st", policy, P), np.sum(policy * r, axis=1)
    if discount == 1:
        return limit_matrix(chain) @ reward
    return np.linalg.solve(np.eye(len(P)) - discount * chain, reward)


def deterministic_policies(states, actions):
    return np.eye(actions)[list(itertools.product(range(actions), repeat=states))]


def linear_program(mdp):
    """The constrained optimum; under average reward, by Hordijk and Kallenberg's program."""
    P, r, costs = arrays(mdp)
    gamma, sign = float(mdp.discount), np.array(mdp.constraint_set.signs)
    own = np.repeat(np.eye(mdp.states), mdp.actions, axis=1)
    flow = own - gamma * P.reshape(-1, mdp.states).T
    reward, upper = r.ravel(), sign[:, None] * costs.reshape(len(sign), -1)
    start = np.asarray(mdp.start)
    if gamma == 1:
        flow, start = np.block([[flow, 0 * flow], [own, flow]]), np.append(0 * start, start)
        reward, upper = np.append(reward, 0 * reward), np.hstack([upper, 0 * upper])
    return optimize.linprog(
        -reward, upper, sign * np.asarray(mdp.constraint_set.threshold), flow, start
    )
