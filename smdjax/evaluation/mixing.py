"""How fast an MDP's chains mix."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from smdjax.chains.reduction import rows_of
from smdjax.evaluation.chains import Chain, closed_classes, induced_transitions
from smdjax.evaluation.host import Model, on_host, real, require_table
from smdjax.evaluation.policy_iteration import optimal_weights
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

    t_mix is the least t such that, under every policy and from every start, the law after t
    steps is within 1/2 of the stationary law in the l1 norm. The policies tried are the uniform
    one, the one greedy for the reward, some that always take one action, some random ones, and,
    on a small problem, the one of the best gain. If one of their chains is periodic or has
    several closed classes, the result is infinite, with a warning.
    """
    require_table(mdp)
    return on_host(_mixing_time, real(), mdp)


def _mixing_time(model: Model) -> float:
    model, longest = dataclasses.replace(model, discount=1.0), 1.0
    # Faults are cheap to find, and settle the answer, so all policies are checked for them first.
    policies = list(_policies(model))
    for name, weights in policies:
        if fault := _fault(induced_transitions(model, weights[None])):
            warnings.warn(
                f"this MDP does not mix: under {name}, its chain {fault}, so the paper's "
                "guarantees for average reward do not apply",
                stacklevel=5,
            )
            return np.inf
    for _, weights in policies:
        chain, transitions = Chain(model, weights[None]), induced_transitions(model, weights[None])
        if model.states <= _SQUARED_STATES:
            longest = max(longest, _by_squaring(transitions.toarray(), _stationary(chain)))
        else:
            longest = max(longest, _by_stepping(transitions, chain))
    return longest


def _policies(model: Model) -> Iterator[tuple[str, np.ndarray]]:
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
        yield "the optimal policy", optimal_weights(model)


def _fault(transitions: sparse.csr_array) -> str | None:
    """Why a chain has no single limit, if it has none."""
    recurrent, first = closed_classes(transitions)
    roots = np.unique(first[recurrent])
    if len(roots) > 1:
        return f"has {len(roots)} closed classes"
    depth = csgraph.dijkstra(transitions, indices=roots[0], unweighted=True)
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
    laws = np.zeros((model.states, _STARTS))
    laws[np.append(spread, stationary.argmin()), np.arange(_STARTS)] = 1
    forward = transitions.T
    for steps in range(1, max(_WORK // (_STARTS * (transitions.nnz + 4 * model.states)), 20)):
        laws = forward @ laws
        if np.abs(laws - stationary[:, None]).sum(axis=0).max() <= _MIXED:
            return steps
    # A reward in [0, 1] has a bias of at most t_mix (1 + 1/4 + 1/8 + ...), since the distance
    # halves every t_mix steps. Rewarding the states of positive bias finds, in a few rounds,
    # a set that is slow to reach or to leave.
    bias, largest = np.arange(model.states) - model.states / 2, 0.0
    for _ in range(3):
        reward = 1.0 * (bias > 0)[model.state]
        bias = chain.bias(reward, chain.values(reward))[0]
        largest = max(largest, np.abs(bias).max())
    return max(steps + 1.0, np.floor(largest / 1.5))
