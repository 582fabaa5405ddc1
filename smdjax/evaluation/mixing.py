"""How fast an MDP's chains mix."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from smdjax.chains.graphs import closed_classes, rows_of
from smdjax.chains.sparse_mdp import Chain, SparseMDP
from smdjax.evaluation.host import described, on_host, require_table
from smdjax.objectives.average import AverageReward
from smdjax.problems.mdp import MDP

# Up to this many states, every start is followed at once, by squaring the matrix.
_SQUARED_STATES = 512
_MAX_DOUBLINGS = 62
# Above it, a few starts are followed step by step, for this many multiplications a policy.
_STARTS, _WORK = 4, 10**8
# A distance of exactly 1/2 must count as mixed despite rounding.
_MIXED = 0.5 + 1e-12


def mixing_time(mdp: MDP) -> Any:
    """A lower estimate of t_mix, from a few policies. The discount plays no part.

    t_mix is the least t such that, under every policy and from every start, the distribution
    after t steps is within 1/2 of the stationary one in the l1 norm. The policies tried are the
    uniform one, the one greedy for the reward, some that always take one action, some random
    ones, and, on a small problem, the one of the best gain.

    Args:
        mdp: an MDP that has a table, or a stack of them.

    Returns:
        A number of steps. If one of the chains is periodic or has several closed classes, it is
        infinite, with a warning.

    Example:
        >>> import smdjax
        >>> P = [[[0.9, 0.1]], [[0.1, 0.9]]]
        >>> mdp = smdjax.from_arrays(P, [[1], [0]], layout="sas", discount=1)
        >>> float(smdjax.mixing_time(mdp))
        4.0
    """
    require_table(mdp)
    return on_host(_mixing_time, described(), mdp)


def _mixing_time(model: SparseMDP) -> float:
    model, longest = model.replace(objective=AverageReward(1.0)), 1.0
    # Faults are cheap to find, and decide the answer, so all policies are checked for them first.
    policies = list(_policies(model))
    for name, weights in policies:
        if fault := _fault(_transitions(model, weights)):
            warnings.warn(
                f"this MDP does not mix: under {name}, its chain {fault}, so the paper's "
                "guarantees for average reward do not apply",
                stacklevel=5,
            )
            return np.inf
    for _, weights in policies:
        chain, transitions = (
            model.objective.chain(model, weights[None]),
            _transitions(model, weights),
        )
        if model.states <= _SQUARED_STATES:
            longest = max(longest, _by_squaring(transitions.toarray(), _stationary(chain)))
        else:
            longest = max(longest, _by_stepping(transitions, chain))
    return longest


def _policies(model: SparseMDP) -> Iterator[tuple[str, np.ndarray]]:
    small, random = model.states <= _SQUARED_STATES, np.random.default_rng(0)
    yield "the uniform policy", model.uniform
    yield "the policy greedy for the reward", model.taking(model.best_pairs(model.reward))
    for action in range(min(model.actions, 8 if small else 2)):
        yield (
            "a policy of one action",
            model.taking(model.best_pairs(1.0 * (model.action == action))),
        )
    for _ in range(4 if small else 0):
        yield "a deterministic policy", model.taking(model.best_pairs(random.random(model.pairs)))
    if small:
        yield "the optimal policy", model.objective.optimise(model).chain.weights[0]


def _transitions(model: SparseMDP, weights: np.ndarray) -> sparse.csr_array:
    staying = sparse.diags_array(model.by_state(weights * model.staying), format="csr")
    return model.moves_under(weights[None]) + staying


def _fault(transitions: sparse.csr_array) -> str | None:
    """Why a chain has no single long-run distribution, if it has none."""
    recurrent, label = closed_classes(transitions)
    if (count := len(np.unique(label[recurrent]))) > 1:
        return f"has {count} closed classes"
    depth = csgraph.dijkstra(transitions, indices=recurrent.argmax(), unweighted=True)
    row = rows_of(transitions)
    inside = recurrent[row]
    period = np.gcd.reduce(
        (depth[row[inside]] + 1 - depth[transitions.indices[inside]]).astype(int)
    )
    return f"has period {period}" if period > 1 else None


def _stationary(chain: Chain) -> np.ndarray:
    return chain.model.by_state(chain.occupancy()[0])


def _by_squaring(matrix: np.ndarray, stationary: np.ndarray) -> float:
    """One chain's mixing time. The distance never grows, so it is found bit by bit."""

    def unmixed(power: np.ndarray) -> bool:
        return np.abs(power - stationary).sum(axis=1).max() > _MIXED

    def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = left @ right
        product[product < 1e-100] = 0  # subnormal numbers are very slow
        return product / product.sum(axis=1, keepdims=True)

    powers = [matrix]
    while unmixed(powers[-1]) and len(powers) <= _MAX_DOUBLINGS:
        powers.append(times(powers[-1], powers[-1]))
    steps, reached = 0, np.eye(len(matrix))
    for bit in reversed(range(len(powers) - 1)):
        if unmixed(further := times(reached, powers[bit])):
            steps, reached = steps + 2**bit, further
    return steps + 1.0


def _by_stepping(transitions: sparse.csr_array, chain: Chain) -> float:
    """A lower bound on one chain's mixing time, in memory proportional to its entries."""
    stationary, model = _stationary(chain), chain.model
    spread = np.linspace(0, model.states - 1, _STARTS - 1).astype(int)
    reached = np.zeros((model.states, _STARTS))
    reached[np.append(spread, stationary.argmin()), np.arange(_STARTS)] = 1
    forward = transitions.T
    for steps in range(1, max(_WORK // (_STARTS * (transitions.nnz + 4 * model.states)), 20)):
        reached = forward @ reached
        if np.abs(reached - stationary[:, None]).sum(axis=0).max() <= _MIXED:
            return steps
    # A reward in [0, 1] has a bias of at most t_mix (1 + 1/4 + 1/8 + ...), since the distance
    # halves every t_mix steps. Rewarding the states of positive bias finds, in a few rounds,
    # a set that is slow to reach or to leave.
    bias, largest = np.arange(model.states) - model.states / 2, 0.0
    for _ in range(3):
        reward = 1.0 * (bias > 0)[model.state]
        bias = chain.earnings(reward).bias[0]
        largest = max(largest, np.abs(bias).max())
    return max(steps + 1.0, np.floor(largest / 1.5))
