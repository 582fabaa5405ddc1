"""Certifying a policy that keeps changing: freeze a candidate, and judge it on later samples."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._pytree import Record
from smdjax.certificates.bounds import (
    Bounds,
    Optimism,
    bound_policy,
    overshoot,
    vacuous,
)
from smdjax.empirical.constrained import lagrangian_weights, optimum
from smdjax.empirical.planning import ROUGH, occupancy, plan
from smdjax.empirical.rounds import evenly, shares, top_up
from smdjax.empirical.store import Samples, Store
from smdjax.loop.solver import Answer, Status
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import by_action, first_best, state_max, state_sum

# These steer the sampling and the choice of a candidate, and no bound's validity depends on them.
# They were chosen by experiment with benchmarks/guided.py.
_WORTHWHILE = 0.1  # the share of epsilon that a new candidate must gain
_ANY_STATE = 0.03  # the mass that is spread over all states, whether or not they seem reachable
_EVEN_SHARE = 0.03  # the share of the samples that every pair has a part in
_REACH, _CLOSENESS_POWER = 1.5, 1.5  # how fast a pair's share falls with its gap, in widths
_PROVED = 0.999  # a bound says something once it is under this share of the empty one


class Candidate(Record):
    """The j-th candidate, which may spend ``delta / (j (j + 1))``, and the best proved so far."""

    store: Store  # the samples since the candidate was frozen
    policy: Array  # [N]
    multipliers: Array  # [K]
    number: Array  # j
    frozen_at: Array  # in iterations
    values: Array  # [2 + 2K, S]: where the bounds' iterations last ended
    best_policy: Array  # [N]
    best: Bounds

    def add(self, batch: Samples) -> "Candidate":
        """The candidate with more samples."""
        return self.replace(store=self.store.add(batch))

    def measured(self, mdp: MDP, delta: Any) -> tuple["Candidate", Optimism]:
        """The candidate with `best` brought up to date, and the sweeps that bound it."""
        share = delta / (self.number * (self.number + 1))
        bounds, found = bound_policy(
            mdp, self.store, self.policy, self.multipliers, share, self.values
        )
        better = accuracy(mdp, bounds) <= accuracy(mdp, self.best)
        better |= is_disproved(mdp, bounds)
        policy, best = _select(better, (self.policy, bounds), (self.best_policy, self.best))
        return self.replace(values=found.values, best_policy=policy, best=best), found

    def reviewed(
        self, mdp: MDP, latest: Array, done: Array, samples: Array, epsilon: Any, delta: Any
    ) -> tuple["Candidate", Array]:
        """The candidate, perhaps now the policy `latest` [N], and how to share `samples` more."""
        updated, found = self.measured(mdp, delta)
        wanted = updated._wanted(mdp, found)
        earnings, multipliers = self.store.earnings(), self.multipliers
        if mdp.constraints:
            multipliers = optimum(mdp, self.store, earnings, found.values[0], ROUGH)[1]
        both = jnp.stack([self.policy, latest]), jnp.stack([self.multipliers, multipliers])
        old, new = jax.lax.map(lambda one: _shortfall(mdp, self.store, earnings, *one), both)
        # A change forgets the samples, so it must gain something, and waits for the run to double.
        worthwhile = _WORTHWHILE * (accuracy(mdp, updated.best) if epsilon is None else epsilon)
        change = (old - new > worthwhile) & (done >= 2 * self.frozen_at)
        updated = updated.replace(
            store=self.store.forgotten(change),
            policy=jnp.where(change, latest, self.policy),
            multipliers=jnp.where(change, multipliers, self.multipliers),
            number=self.number + change.astype(float),
            frozen_at=jnp.where(change, done, self.frozen_at),
        )
        return updated, top_up(mdp, updated.store, wanted, samples)

    def is_decided(self, mdp: MDP, epsilon: Any) -> Array:
        """Whether there is nothing left to prove."""
        return (accuracy(mdp, self.best) <= epsilon) | is_disproved(mdp, self.best)

    def certified(self, mdp: MDP, answer: Answer, epsilon: Any, delta: Any) -> Answer:
        """A solver's `answer`, with the policy that has the best bound, and that bound."""
        updated = self.measured(mdp, delta)[0]
        best, nothing = updated.best, vacuous(mdp)
        # Until something is proved, the newest policy has the same bound, and is likely better.
        proved = accuracy(mdp, best) < _PROVED * accuracy(mdp, nothing)
        assert answer.policy is not None
        policy = jnp.where(proved, by_action(mdp, updated.best_policy), answer.policy)
        best = _select(proved, best, nothing)
        reached = accuracy(mdp, best) <= epsilon
        failed = jnp.where(answer.status == 0, int(Status.UNCERTIFIED), answer.status)
        status = jnp.where(reached, int(Status.OK), failed)
        if mdp.constraints:
            disproved = is_disproved(mdp, updated.best)
            status = jnp.where(disproved, int(Status.INFEASIBLE), status)
            middle = (best.level_lower + best.level_upper) / 2
            levels = middle if answer.levels is None else jnp.where(proved, middle, answer.levels)
            unmet = (overshoot(mdp, levels, levels) > jnp.where(disproved, 0, epsilon)) & (
                status != 0
            )
            answer = answer.replace(levels=levels, unmet=unmet)
        return answer.replace(policy=policy, loss_bound=best.loss_bound, delta=delta, status=status)

    def _wanted(self, mdp: MDP, found: Optimism) -> Array:
        """[N]: shares in proportion to ``(occupancy * deviation)^(2/3)``.

        They make ``sum occupancy * deviation / sqrt(n)``, which is about the bound, least.
        """
        means, widths = found.means[0], found.widths[0]
        policies = jnp.stack([first_best(mdp, means + widths), self.policy])
        optimistic, actual = jax.lax.map(lambda pi: occupancy(mdp, self.store, pi, ROUGH), policies)
        # A state that seems out of reach still counts, through the transitions not yet seen.
        anywhere = _ANY_STATE / mdp.states
        upper = (state_sum(mdp, optimistic + actual)[mdp.state] / 2 + anywhere) * widths
        upper *= _closeness(mdp, self.store, means, widths) ** _CLOSENESS_POWER
        lower = (actual + anywhere * self.policy) * found.widths[1:].max(axis=0)
        root = jnp.sqrt(self.store.counts)
        wanted = shares(mdp, ((upper + lower) * root) ** (2 / 3))
        return (1 - _EVEN_SHARE) * wanted + _EVEN_SHARE * shares(mdp, evenly(mdp))


def check_certifiable(problem: Problem) -> None:
    """Refuse an objective that the bounds do not cover."""
    for kind in set(problem.kinds) & {"total-reward", "finite-horizon"}:
        raise ValueError(
            f"there is no certificate for {kind} problems; leave out epsilon, or use a discount"
        )


def first_candidate(mdp: MDP, store: Store, policy: Array) -> Candidate:
    """The first candidate, `policy` [N]."""
    values = jnp.zeros((2 + 2 * mdp.constraints, mdp.states))
    one, zero = jnp.ones(()), jnp.zeros(())
    return Candidate(
        store, policy, jnp.zeros(mdp.constraints), one, zero, values, policy, vacuous(mdp)
    )


def accuracy(mdp: MDP, bounds: Bounds) -> Array:
    """What is compared with epsilon: the largest of the loss bound and each constraint's excess."""
    excess = overshoot(mdp, bounds.level_lower, bounds.level_upper)
    return jnp.append(excess, bounds.loss_bound).max()


def is_disproved(mdp: MDP, bounds: Bounds) -> Array:
    """Whether no policy can meet the constraints: it would earn less than the least there is."""
    return (bounds.optimum_upper < vacuous(mdp).value_lower) & (mdp.constraints > 0)


def _shortfall(mdp: MDP, store: Store, earnings: Array, policy: Array, multipliers: Array) -> Array:
    """What `accuracy` would be if the empirical MDP were the truth, up to a constant."""
    totals = earnings @ occupancy(mdp, store, policy, ROUGH) * mdp.objective.scale
    if not mdp.constraints:
        return -totals[0]
    rewards = lagrangian_weights(mdp, multipliers) @ earnings
    best = plan(mdp, store, rewards, jnp.zeros(mdp.states), ROUGH)
    dual = rewards @ best.occupancy * mdp.objective.scale
    dual += multipliers @ (mdp.constraint_set.sign * mdp.constraint_set.threshold)
    return dual - totals[0] + jnp.maximum(overshoot(mdp, totals[1:], totals[1:]), 0).sum()


def _closeness(mdp: MDP, store: Store, means: Array, widths: Array) -> Array:
    """[N]: 1 for a state's best pair, and less for one that needs fewer samples to be ruled out."""
    gap = state_max(mdp, means)[mdp.state] - means
    reach = _REACH * widths * jnp.sqrt(store.counts / state_max(mdp, store.counts)[mdp.state])
    return jnp.where(gap > 0, reach / (gap + reach), 1) ** 2


def _select(condition: Array, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)
