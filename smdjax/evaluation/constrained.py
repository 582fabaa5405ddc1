"""The best policy under constraints.

A small problem goes to HiGHS whole, and its answer is kept if exact evaluation confirms it. That
program fills in on a large table, is blurred by a huge reward, and under average reward ignores
which classes the start can reach. Then deterministic policies are mixed instead, which the
objective supplies as they are needed (Dantzig and Wolfe).
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # Its optimize is slow to load, and loads on first use.
from scipy import sparse

from smdjax.chains.iteration import centred
from smdjax.chains.sparse_mdp import Optimal, SparseMDP
from smdjax.evaluation.mixtures import Mixer, Mixture
from smdjax.objectives import Objective
from smdjax.objectives.discounted import Discounted

_WHOLE_STATES = 1000
# The tolerances are shares of a policy's size: its value or level if every term were positive.
# A threshold may be exceeded by this, which covers costs that were rounded to float32.
_SLACK = 1e-7
# A policy that comes this near to a bound attains it.
_ATTAINED = 2e-8
# The error of an exact evaluation, with room to spare.
_NOISE = 1e-10
# No cost is quite free, so that no policy pays one for ever when it need not.
_LEAST_PRICE = 1e-60
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# HiGHS takes a smaller coefficient for zero.
_NEGLIGIBLE = 2e-9
# Rewards and costs are cut off at this many typical ones, which still keeps a policy off them.
_LARGEST = 1e6


class Constrained(NamedTuple):
    """The best policy, the multipliers [K], and the constraints that conflict [K]."""

    optimal: Optimal
    multipliers: np.ndarray
    unmet: np.ndarray


class _Policy(NamedTuple):
    weights: np.ndarray
    totals: np.ndarray  # [1 + K]: the value and the levels
    sizes: np.ndarray  # [1 + K]

    def exceeds(self, threshold: np.ndarray, share: float) -> np.ndarray:
        """[K]: how far each level is above its threshold, beyond a share of its size."""
        return np.maximum(self.totals[1:] - threshold - share * self.sizes[1:], 0)


def constrained_optimum(model: SparseMDP) -> Constrained:
    """The best policy from the start. If none meets the constraints, one that comes nearest."""
    model.objective.require("occupancy", "a constrained optimum")
    program, units = _standard(model)
    objective = model.objective
    small = model.states <= _WHOLE_STATES and objective.has_saddle_form
    policy, prices, unmet = (small and _whole(program)) or _by_policies(program)
    if objective.episodic and unmet.any():
        policy, unmet = _at_any_total(program, policy, unmet)
    chain = objective.chain(model, policy.weights[None])
    earnings = chain.earnings()
    is_unbounded = np.isinf(earnings.value[0])

    def bound() -> float:
        """No feasible policy earns more than the optimum at any prices (weak duality)."""
        if unmet.any():
            return np.nan
        if is_unbounded:
            return 0.0
        priced = _best_at(program, prices)
        gap = priced.earnings.value[0] + prices @ program.threshold - policy.totals[0]
        noise = 2 * _NOISE * (policy.sizes @ np.append(1, prices))
        return units[0] * (abs(gap) + priced.error_bound() + noise) + _NOISE * abs(
            earnings.value[0]
        )

    state = chain.unbounded_state(earnings) if is_unbounded else -1
    multipliers = prices * abs(units[0] / units[1:])
    return Constrained(Optimal(chain, earnings, bound, state), multipliers, unmet)


def _at_any_total(
    model: SparseMDP, nearest: _Policy, unmet: np.ndarray
) -> tuple[_Policy, np.ndarray]:
    """Look for a feasible policy among those whose total reward is minus infinity too.

    No multiplier makes such a policy optimal, so the search that returned the policy `nearest` and
    the conflicting constraints `unmet` [K] never tried one. This searches again with the rewards
    set to 0. A constraint joins that search only once it is broken, as its cost may be unbounded.

    Returns a policy, and the constraints [K] that still conflict, which are none if it is feasible.
    """
    free = model.replace(reward=0 * model.reward, final_reward=0 * model.final_reward)
    kept = unmet
    while True:
        fewer = free.replace(costs=free.costs[:, kept], threshold=free.threshold[kept])
        found, _, conflict = _by_policies(fewer)
        if conflict.any():
            return nearest, kept
        policy = _scored(model, found.weights)
        with np.errstate(invalid="ignore"):  # An infinite level is simply met, or broken.
            within = policy.totals[1:] < model.threshold
            within |= policy.exceeds(model.threshold, 2 * _SLACK) == 0
        if (within | kept).all():
            return policy, np.zeros_like(unmet)
        kept = kept | ~within


def _standard(model: SparseMDP) -> tuple[SparseMDP, np.ndarray]:
    """The model with upper bounds only, in units [1 + K] in which typical numbers are near 1."""
    model = model if model.objective.episodic else centred(model)[0]
    columns = np.abs(np.vstack([model.reward, model.costs.T]))
    typical = [np.quantile(x[x > 0], 0.5, method="lower") if x.any() else 1 for x in columns]
    units = np.ldexp(np.append(1.0, model.signs), np.frexp(typical)[1])
    scaled = model.replace(
        reward=model.reward / units[0],
        final_reward=model.final_reward / units[0],
        costs=model.costs / units[1:],
        threshold=model.threshold / units[1:],
    )
    return scaled, units


def _scored(model: SparseMDP, weights: np.ndarray) -> _Policy:
    chain, columns = model.objective.chain(model, weights[None]), (model.reward, *model.costs.T)
    totals = np.array([chain.earnings(column).value[0] for column in (None, *columns[1:])])
    sizes = np.abs(totals)
    for k, column in enumerate(columns):
        if column.min() < 0 < column.max():  # Only a cycle whose terms cancel has no finite size.
            size = chain.earnings(np.abs(column)).value[0]
            sizes[k] = max(sizes[k], size if np.isfinite(size) else np.abs(column).max())
    return _Policy(weights, totals, sizes)


def _offered(model: SparseMDP, prices: np.ndarray) -> _Policy:
    """The best deterministic policy at these prices."""
    policy = _scored(model, _best_at(model, prices).chain.weights[0])
    if not np.isfinite(policy.totals).all():
        raise ValueError(
            "constraints on a total need the best policies to have finite totals, but here one "
            "earns or pays on a cycle for ever; give a discount or a horizon instead"
        )
    return policy


def _best_at(model: SparseMDP, prices: np.ndarray) -> Optimal:
    """The optimum when costs are paid for. A reward that cancels a cost must not win by noise."""
    prices = np.maximum(prices, _LEAST_PRICE)
    reward = model.reward - _NOISE * np.abs(model.reward) - model.costs @ prices
    return model.objective.optimise(model.replace(reward=reward))


def _whole(model: SparseMDP) -> tuple[_Policy, np.ndarray, np.ndarray] | None:
    """HiGHS's policy and prices, if the policy is feasible and the prices prove it optimal."""
    if (solved := _solve_whole(model)) is None:
        return None
    occupancy, prices = solved
    policy = _scored(model, _heading_in(model, occupancy))
    if policy.exceeds(model.threshold, 10 * _NOISE).any():
        return None
    bound = _best_at(model, prices).earnings.value[0] + prices @ model.threshold
    if not abs(bound - policy.totals[0]) <= _ATTAINED * policy.sizes[0]:
        return None
    return policy, prices, np.zeros(len(prices), bool)


def _by_policies(model: SparseMDP) -> tuple[_Policy, np.ndarray, np.ndarray]:
    """The best mixture of deterministic policies, as one policy."""
    # Levels that only noise tells from their thresholds must count as within them.
    lenient = model.replace(costs=model.costs - _NOISE * np.abs(model.costs))
    policies = [_offered(lenient, 0 * model.threshold)]
    mixture, mixed = _mix(lenient, policies)
    if mixture.excess.any() and not mixed.exceeds(model.threshold, _SLACK).any():
        loosened = model.threshold + mixture.excess + _NOISE * mixed.sizes[1:]
        mixture, mixed = _mix(lenient.replace(threshold=loosened), policies)
    feasible = not mixture.excess.any()

    allowed, tried = np.maximum(mixed.totals[1:], model.threshold), []
    for weights in _stationary_forms(model, mixture.shares, policies):
        tried.append(policy := _scored(model, weights))
        earns = policy.totals[0] >= mixed.totals[0] - _ATTAINED * mixed.sizes[0]
        if (earns or not feasible) and not policy.exceeds(allowed, _ATTAINED).any():
            break
    else:
        policy = _next_best(model, tried + policies, feasible)
    if not feasible:
        return policy, 0 * mixture.prices, mixture.prices > 1e-30 * mixture.prices.max()
    return policy, mixture.prices, policy.exceeds(model.threshold, 2 * _SLACK) > 0


def _mix(model: SparseMDP, policies: list[_Policy]) -> tuple[Mixture, _Policy]:
    """Add to `policies` the best one at the current prices, until none improves the mixture."""
    mixer = Mixer(model.threshold, policies[0].totals)
    for policy in policies[1:]:
        mixer.add(policy.totals)
    while True:
        mixture = mixer.solve()
        mixed = _Policy(
            np.zeros(0),
            mixture.shares @ np.array([policy.totals for policy in policies]),
            mixture.shares @ np.array([policy.sizes for policy in policies]),
        )
        new = _offered(model, mixture.prices)
        priced = np.append(1, -mixture.prices)
        known = any(np.array_equal(new.totals, policy.totals) for policy in policies)
        if known or (new.totals - mixed.totals) @ priced <= _NOISE * mixed.sizes @ np.abs(priced):
            return mixture, mixed
        policies.append(new)
        mixer.add(new.totals)


def _stationary_forms(
    model: SparseMDP, shares: np.ndarray, policies: list[_Policy]
) -> Iterator[np.ndarray]:
    """Policies that may do as well as a mixture of policies.

    Under a discount or a horizon, the one with the mixture's occupancy does. Otherwise the mixture
    may span several closed classes, and the policy must then divide its time between them.
    """

    def occupancy(objective: Objective) -> np.ndarray:
        chains = (objective.chain(model, policies[i].weights[None]) for i in np.flatnonzero(shares))
        times = [chain.occupancy(precise=True)[0] for chain in chains]
        return np.tensordot(shares[shares > 0], times, 1)

    main = policies[shares.argmax()].weights
    yield main
    target = occupancy(model.objective)
    yield model.to_weights(target, main)
    if model.objective.stages is not None:
        return
    yield _heading_in(model, target)
    # Enter each class with the right probability, by spending the way there as the mixture does.
    yield model.to_weights(target, model.to_weights(occupancy(Discounted(1 - 1e-9)), main))
    # Or join the classes, by moving between them very rarely.
    anywhere = model.objective.chain(model, model.uniform[None]).occupancy()[0]
    yield model.to_weights(target + 10 * _NOISE * anywhere)


def _heading_in(model: SparseMDP, occupancy: np.ndarray) -> np.ndarray:
    """The policy of an occupancy. From a state with no mass it heads for the others."""
    visited = model.by_state(occupancy) > 0
    heading = None if visited.all() else model.taking(model.heading_for(visited))
    return model.to_weights(occupancy, heading)


def _next_best(model: SparseMDP, policies: list[_Policy], feasible: bool) -> _Policy:
    """Among `policies`, the one that exceeds the thresholds least, and then earns most."""
    if feasible:
        warnings.warn(
            "this MDP has several closed classes, and no stationary policy was found that attains "
            "the optimum under its constraints, which may need a policy with memory; "
            "the best stationary policy found is returned",
            stacklevel=2,
        )
    return min(policies, key=lambda p: (p.exceeds(model.threshold, _SLACK).sum(), -p.totals[0]))


def _solve_whole(model: SparseMDP) -> tuple[np.ndarray, np.ndarray] | None:
    """An occupancy [N] and prices [K] that may be optimal, or None. The caller must check them.

    Constraints are upper bounds, and rewards and costs are typically of size 1.
    """
    reward, costs = (np.clip(x, -_LARGEST, _LARGEST) for x in (model.reward, model.costs))
    threshold = np.clip(model.threshold / model.objective.scale, -2 * _LARGEST, 2 * _LARGEST)
    equations, right = _flow_balance(model)
    found = scipy.optimize.linprog(
        -reward, costs.T, threshold, equations, right, options=_HIGHS_OPTIONS
    )
    return (found.x.clip(0), np.abs(found.ineqlin.marginals)) if found.success else None


def _flow_balance(model: SparseMDP) -> tuple[sparse.sparray, np.ndarray]:
    """The equations ``A mu = b`` that occupancies satisfy."""
    discount, shape = model.objective.discount, (model.states, model.pairs)
    pair, successor = (moves := model.moves.tocoo()).coords
    flow = discount * moves.data
    moving = flow > _NEGLIGIBLE
    entering = sparse.csr_array((flow[moving], (successor[moving], pair[moving])), shape)
    outflow = entering.sum(axis=0) + (1 - discount)
    leaving = sparse.csr_array((outflow, (model.state, np.arange(model.pairs))), shape)
    equations = sparse.vstack([leaving - entering, np.ones((1, model.pairs))])
    return equations, np.append((1 - discount) * model.start, 1)
