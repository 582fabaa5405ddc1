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
    closeness,
    overshoot,
    vacuous,
)
from smdjax.empirical.constrained import lagrangian_weights, optimum
from smdjax.empirical.planning import ROUGH, first_best, occupancy, per_step, plan
from smdjax.empirical.rounds import evenly, shares, top_up
from smdjax.empirical.store import Samples, Store
from smdjax.loop.solver import Answer, Status
from smdjax.problems import MDP
from smdjax.problems.policies import by_action, state_sum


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
        """The audit with more samples."""
        return self.replace(store=self.store.add(batch))

    def measured(self, mdp: MDP, delta: Any) -> tuple["Candidate", Optimism]:
        """The audit with `best` brought up to date, and the sweeps that bound the candidate."""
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
        """The audit, perhaps now of the policy `latest` [N], and how to share `samples` more."""
        audit, found = self.measured(mdp, delta)
        wanted = audit._wanted(mdp, found)
        earnings, multipliers = self.store.earnings(), self.multipliers
        if mdp.constraints:
            multipliers = optimum(mdp, self.store, earnings, found.values[0], ROUGH)[1]
        both = jnp.stack([self.policy, latest]), jnp.stack([self.multipliers, multipliers])
        old, new = jax.lax.map(lambda one: _shortfall(mdp, self.store, earnings, *one), both)
        # A change forgets the samples, so it must gain something, and waits for the run to double.
        worthwhile = 0.1 * (accuracy(mdp, audit.best) if epsilon is None else epsilon)
        change = (old - new > worthwhile) & (done >= 2 * self.frozen_at)
        audit = audit.replace(
            store=self.store.forgotten(change),
            policy=jnp.where(change, latest, self.policy),
            multipliers=jnp.where(change, multipliers, self.multipliers),
            number=self.number + change,
            frozen_at=jnp.where(change, done, self.frozen_at),
        )
        return audit, top_up(mdp, audit.store, wanted, samples)

    def is_decided(self, mdp: MDP, epsilon: Any) -> Array:
        """Whether there is nothing left to prove."""
        return (accuracy(mdp, self.best) <= epsilon) | is_disproved(mdp, self.best)

    def certified(self, mdp: MDP, answer: Answer, epsilon: Any, delta: Any) -> Answer:
        """A solver's `answer`, with the policy that has the best bound, and that bound."""
        audit = self.measured(mdp, delta)[0]
        best, nothing = audit.best, vacuous(mdp)
        # Until something is proved, the newest policy has the same bound, and is likely better.
        proved = accuracy(mdp, best) < 0.999 * accuracy(mdp, nothing)
        assert answer.policy is not None
        policy = jnp.where(proved, by_action(mdp, audit.best_policy), answer.policy)
        best = _select(proved, best, nothing)
        reached = accuracy(mdp, best) <= epsilon
        failed = jnp.where(answer.status == 0, int(Status.UNCERTIFIED), answer.status)
        status = jnp.where(reached, int(Status.OK), failed)
        if mdp.constraints:
            disproved = is_disproved(mdp, audit.best)
            status = jnp.where(disproved, int(Status.INFEASIBLE), status)
            middle = (best.level_lower + best.level_upper) / 2
            levels = middle if answer.levels is None else jnp.where(proved, middle, answer.levels)
            unmet = (overshoot(mdp, levels, levels) > 0) & (status == int(Status.INFEASIBLE))
            answer = answer.replace(levels=levels, unmet=unmet)
        return answer.replace(policy=policy, loss_bound=best.loss_bound, delta=delta, status=status)

    def _wanted(self, mdp: MDP, found: Optimism) -> Array:
        """[N]: shares in proportion to ``(occupancy * deviation)^(2/3)``.

        They make ``sum occupancy * deviation / sqrt(n)``, which is about the bound, least.
        """
        means, widths = found.means[0], found.widths[0]
        policies = jnp.stack([first_best(mdp, means + widths), self.policy])
        hoped, actual = jax.lax.map(lambda pi: occupancy(mdp, self.store, pi, ROUGH), policies)
        # A state that seems out of reach still counts, through the transitions not yet seen.
        anywhere = 0.03 / mdp.states
        upper = (state_sum(mdp, hoped + actual)[mdp.state] / 2 + anywhere) * widths
        upper *= closeness(mdp, self.store, means, widths) ** 1.5
        lower = (actual + anywhere * self.policy) * found.widths[1:].max(axis=0)
        root = jnp.sqrt(jnp.maximum(self.store.visits, 1) * 1.0)
        wanted = shares(mdp, ((upper + lower) * root) ** (2 / 3))
        return 0.97 * wanted + 0.03 * shares(mdp, evenly(mdp))


def first_candidate(mdp: MDP, store: Store, policy: Array) -> Candidate:
    """An audit whose first candidate is `policy` [N]."""
    values = jnp.zeros((2 + 2 * mdp.constraints, mdp.states))
    one, zero = jnp.ones(()), jnp.zeros(())
    return Candidate(
        store, policy, jnp.zeros(mdp.constraints), one, zero, values, policy, vacuous(mdp)
    )


def accuracy(mdp: MDP, bounds: Bounds) -> Array:
    """What is compared with epsilon: the largest of the loss bound and each limit's excess."""
    excess = overshoot(mdp, bounds.level_lower, bounds.level_upper)
    return jnp.append(excess, bounds.loss_bound).max()


def is_disproved(mdp: MDP, bounds: Bounds) -> Array:
    """Whether no policy can meet the limits: it would earn less than the least there is."""
    return (bounds.optimum_upper < vacuous(mdp).value_lower) & (mdp.constraints > 0)


def _shortfall(mdp: MDP, store: Store, earnings: Array, policy: Array, multipliers: Array) -> Array:
    """What `accuracy` would be if the empirical MDP were the truth, up to a constant."""
    totals = earnings @ occupancy(mdp, store, policy, ROUGH) / per_step(mdp)
    if not mdp.constraints:
        return -totals[0]
    rewards = lagrangian_weights(mdp, multipliers) @ earnings
    best = plan(mdp, store, rewards, jnp.zeros(mdp.states), ROUGH)
    dual = rewards @ best.occupancy / per_step(mdp)
    dual += multipliers @ (mdp.constraint_set.sign * mdp.constraint_set.threshold)
    return dual - totals[0] + jnp.maximum(overshoot(mdp, totals[1:], totals[1:]), 0).sum()


def _select(condition: Array, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)
