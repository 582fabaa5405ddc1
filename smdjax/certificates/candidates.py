"""Certifying a policy that keeps changing: freeze a candidate, and judge it on later samples."""

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.checks import check_between, check_positive
from smdjax._core.record import Record, static
from smdjax._core.status import Cause, Result, is_ok, with_cause
from smdjax._core.sums import precision
from smdjax._core.types import Number, PyTree
from smdjax.certificates import steering
from smdjax.certificates.advantages import DIRECT, Errors, first_errors, tightened
from smdjax.certificates.bounds import Bounds, bound_policy, overshoot, vacuous
from smdjax.empirical.optimum import lagrangian_weights, optimum
from smdjax.empirical.rounds import top_up
from smdjax.empirical.store import Samples, Store
from smdjax.loop.diagnosis import without_guarantee_if_guessed
from smdjax.loop.solver import Answer
from smdjax.planning.bounds import Optimism
from smdjax.planning.iteration import ROUGH
from smdjax.planning.pairs import at_pairs, by_action
from smdjax.problems import MDP
from smdjax.problems.provenance import check_provable

# These choose the candidates, and no bound's validity depends on them. They were chosen by
# experiment with benchmarks/certificates.py.
# The share of epsilon that a new candidate must gain, with the direct bounds alone.
_WORTHWHILE = 0.1
# The same with the advantages' bound.
_WORTHWHILE_ADVANTAGES = 0.25
# A bound says something once it is under this share of the empty one.
_PROVED = 0.999
# The share of epsilon that strict constraints' margins may cost.
_MARGIN_COST = 0.4
# The factors between which a margin changes at one review.
_MARGIN_STEPS = 0.5, 1.5
# A margin begins at this share of the level's range.
_FIRST_MARGIN = 0.03
# It never passes this share.
_WIDEST_MARGIN = 0.25
# The most of a band that each end's margin takes, so that some of the band is left.
_BAND_SHARE = 0.4


class Goal(Record):
    """A certificate's options, as `smdjax.guided` describes them."""

    epsilon: Number | None
    delta: Number
    max_steps: Number | None = None
    strict: bool = static(default=False)

    @property
    def target(self) -> Number:
        """epsilon, for the steps that are taken only if there is one."""
        assert self.epsilon is not None
        return self.epsilon

    def check(self) -> None:
        """Refuse options that are wrong for every problem."""
        check_positive(epsilon=self.epsilon, max_steps=self.max_steps)
        check_between("delta", self.delta, 0, 1)
        if not isinstance(self.strict, bool):
            raise ValueError(f"strict must be true or false, not {self.strict!r}")

    def check_problem(self, mdp: MDP) -> None:
        """Refuse a problem of which these options let nothing be proved."""
        check_provable(mdp)
        mdp.objective.check_certificate(mdp, self.max_steps)

    def is_safe(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether the constraints are proved to hold, if that is asked."""
        return (not self.strict) | (excess(mdp, bounds) <= 0).all()

    def is_reached(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether the bounds show all that is asked."""
        return (accuracy(mdp, bounds) <= self.target) & self.is_safe(mdp, bounds)

    def prefers(self, mdp: MDP, new: Bounds, old: Bounds, share: float = 1.0) -> Array:
        """Whether `new` is safer than `old`, or as safe and within this `share` of its accuracy."""
        safe, was_safe = self.is_safe(mdp, new), self.is_safe(mdp, old)
        return jnp.where(safe == was_safe, accuracy(mdp, new) <= share * accuracy(mdp, old), safe)

    def is_disproved(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether no policy can meet the constraints: it would earn less than any can."""
        least = vacuous(mdp, self.max_steps).value_lower
        return (bounds.optimum_upper < least) & (mdp.constraints > 0)


def excess(mdp: MDP, bounds: Bounds) -> Array:
    """[K]: the most by which the policy can break each constraint."""
    return overshoot(mdp, bounds.level_lower, bounds.level_upper)


def accuracy(mdp: MDP, bounds: Bounds) -> Array:
    """What is compared with epsilon: the largest of the loss bound and each constraint's excess."""
    return jnp.append(excess(mdp, bounds), bounds.loss_bound).max()


class Candidate(Record):
    """The j-th candidate, which may spend ``delta / (j (j + 1))``, and the best proved so far.

    Under a horizon, a policy's N stands for stages times pairs.
    """

    store: Store  # the samples since the candidate was frozen
    policy: Array  # [N]
    multipliers: Array  # [K]
    number: Array  # j
    frozen_at: Array  # in iterations
    values: Array  # [2 + 2K, S]: where the direct bounds' iterations last ended
    best_policy: Array  # [N]
    best: Bounds
    # None where the direct bounds have all of delta, as they do in every checkpoint of format 1.
    errors: Errors | None = None
    margins: Array | None = None  # [K]: how far inside strict constraints a candidate should stay

    def add(self, batch: Samples) -> "Candidate":
        """The candidate with more samples."""
        return self.replace(store=self.store.add(batch))

    def measured(self, mdp: MDP, goal: Goal) -> "Candidate":
        """The candidate with `best` brought up to date by the direct bounds."""
        return self._with_bounds(mdp, goal, self._direct(mdp, goal)[0])

    def reviewed(
        self, mdp: MDP, goal: Goal, latest: Array, done: Array, length: Array
    ) -> tuple["Candidate", Array, Array]:
        """The candidate, perhaps now the policy `latest` [N], and its next round.

        That is how to share the samples [N], and its iterations, which are at most `length`.
        """
        bounds, found = self._direct(mdp, goal)
        parts = steering.for_direct(mdp, self.store, self.policy, found, self._weights(mdp, goal))
        wanted, errors = steering.wanted_shares(mdp, self.store, parts), self.errors
        if errors is not None:
            tight = tightened(mdp, self.store, self.policy, self._delta(goal), errors, bounds)
            wanted, growth = steering.raced(mdp, self.store, wanted, bounds, tight, goal.epsilon)
            length = steering.shortened(length, done, growth)
            bounds, errors = tight.bounds, tight.errors
        updated = self._with_bounds(mdp, goal, bounds).replace(values=found.values, errors=errors)
        updated = updated._reconsidered(mdp, goal, latest, done)
        return updated, top_up(mdp, updated.store, wanted, length * mdp.pairs), length

    def is_decided(self, mdp: MDP, goal: Goal) -> Array:
        """Whether there is nothing left to prove."""
        return goal.is_reached(mdp, self.best) | goal.is_disproved(mdp, self.best)

    def certified(self, mdp: MDP, goal: Goal, answer: Answer) -> Answer:
        """A solver's `answer`, with the policy that has the best bound, and that bound."""
        updated, nothing = self.measured(mdp, goal), vacuous(mdp, goal.max_steps)
        # Until something is proved, the newest policy has the same bound, and is likely better.
        proved = goal.prefers(mdp, updated.best, nothing, _PROVED)
        assert answer.policy is not None
        policy = jnp.where(proved, as_grid(mdp, updated.best_policy), answer.policy)
        best = _select(proved, updated.best, nothing)
        answer = with_shortfall(answer, mdp, goal, best)
        if mdp.constraints:
            disproved = goal.is_disproved(mdp, updated.best)
            answer = with_cause(answer, Cause.NO_FEASIBLE_POLICY, disproved)
            middle = (best.level_lower + best.level_upper) / 2
            levels = middle if answer.levels is None else jnp.where(proved, middle, answer.levels)
            unmet = overshoot(mdp, levels, levels) > jnp.where(disproved, 0, goal.target)
            unmet |= goal.strict & ~disproved & (excess(mdp, best) > 0)
            answer = answer.replace(
                levels=levels,
                level_lower=best.level_lower,
                level_upper=best.level_upper,
                unmet=unmet & ~is_ok(answer),
            )
        answer = answer.replace(policy=policy, loss_bound=best.loss_bound, delta=goal.delta)
        return without_guarantee_if_guessed(mdp, answer)

    def narrowed(self, mdp: MDP) -> MDP:
        """The MDP whose optimum is the next candidate: its thresholds are in by the margins."""
        if self.margins is None:
            return mdp
        constraints = mdp.constraint_set
        threshold = constraints.threshold - constraints.sign * self.margins
        return mdp.replace(constraint_set=constraints.replace(threshold=threshold))

    def repriced(self, mdp: MDP, goal: Goal, multipliers: Array) -> "Candidate":
        """Margins that cost nearer their share of epsilon, at the narrowed MDP's `multipliers`."""
        if self.margins is None:
            return self
        cost, ranges = mdp.constraints * multipliers * self.margins, _level_ranges(mdp, goal)
        step = jnp.where(cost > 0, _MARGIN_COST * goal.target / cost, jnp.inf)
        margins = self.margins * jnp.clip(step, *_MARGIN_STEPS)
        margins = jnp.clip(margins, precision() * ranges, _WIDEST_MARGIN * ranges)
        return self.replace(margins=jnp.minimum(margins, _BAND_SHARE * _band_widths(mdp)))

    def _delta(self, goal: Goal) -> Array:
        return goal.delta / (self.number * (self.number + 1))

    def _direct(self, mdp: MDP, goal: Goal) -> tuple[Bounds, Optimism]:
        delta = self._delta(goal) * (1 if self.errors is None else DIRECT)
        return bound_policy(
            mdp, self.store, self.policy, self.multipliers, delta, self.values, goal.max_steps
        )

    def _with_bounds(self, mdp: MDP, goal: Goal, bounds: Bounds) -> "Candidate":
        if self.errors is not None:  # The loss bound may stand still while the values' tighten.
            same = (self.policy == self.best_policy).all()
            bounds = _select(same, bounds.within(self.best), bounds)
        better = goal.prefers(mdp, bounds, self.best) | goal.is_disproved(mdp, bounds)
        policy, best = _select(better, (self.policy, bounds), (self.best_policy, self.best))
        return self.replace(best_policy=policy, best=best)

    def _prices(self, mdp: MDP, goal: Goal) -> Array:
        """[K]: what a unit of each level counts for, against one of the loss."""
        if self.margins is None:
            return jnp.ones(mdp.constraints)
        return jnp.where(self.margins > 0, goal.target / self.margins, 1)

    def _weights(self, mdp: MDP, goal: Goal) -> Array:
        """[1 + 2K]: the same, for the direct bounds on the policy."""
        return jnp.append(1.0, jnp.tile(self._prices(mdp, goal), 2))

    def _reconsidered(self, mdp: MDP, goal: Goal, latest: Array, done: Array) -> "Candidate":
        """The candidate, or `latest` in its place."""
        earnings, multipliers = mdp.objective.earnings(mdp, self.store), self.multipliers
        if mdp.constraints:
            multipliers = optimum(mdp, self.store, earnings, self.values[0], ROUGH)[1]
        both = jnp.stack([self.policy, latest]), jnp.stack([self.multipliers, multipliers])
        old, new = jax.lax.map(lambda one: self._shortfall(mdp, goal, earnings, *one), both)
        # A change forgets the samples, so it must gain something, and waits for the run to double.
        target = accuracy(mdp, self.best) if goal.epsilon is None else goal.epsilon
        target *= _WORTHWHILE if self.errors is None else _WORTHWHILE_ADVANTAGES
        change = (old - new > target) & (done >= 2 * self.frozen_at)
        # Bounds that only ever come down belong to the old policy. Others are a good guess.
        starts_above = mdp.objective.first_bound > 0
        return self.replace(
            store=self.store.forgotten(change),
            policy=jnp.where(change, latest, self.policy),
            multipliers=jnp.where(change, multipliers, self.multipliers),
            number=self.number + change.astype(float),
            frozen_at=jnp.where(change, done, self.frozen_at),
            values=jnp.where(change & starts_above, _first_values(mdp), self.values),
            errors=self.errors and self.errors.forgotten(change),
        )

    def _shortfall(
        self, mdp: MDP, goal: Goal, earnings: Array, policy: Array, multipliers: Array
    ) -> Array:
        """What `accuracy` would be if the empirical MDP were the truth, up to a constant."""
        totals = (
            earnings @ mdp.objective.occupancy(mdp, self.store, policy, ROUGH) * mdp.objective.scale
        )
        if not mdp.constraints:
            return -totals[0]
        rewards = lagrangian_weights(mdp, multipliers) @ earnings
        best = mdp.objective.plan(mdp, self.store, rewards, jnp.zeros(mdp.states), ROUGH)
        dual = rewards @ best.occupancy * mdp.objective.scale
        dual += multipliers @ (mdp.constraint_set.sign * mdp.constraint_set.threshold)
        over = overshoot(mdp, totals[1:], totals[1:])
        over += 0 if self.margins is None else self.margins / 2
        return dual - totals[0] + self._prices(mdp, goal) @ jnp.maximum(over, 0)


def first_candidate(key: Array, mdp: MDP, goal: Goal, store: Store, policy: Array) -> Candidate:
    """The first candidate, `policy` [N]."""
    return Candidate(
        store=store,
        policy=policy,
        multipliers=jnp.zeros(mdp.constraints),
        number=jnp.ones(()),
        frozen_at=jnp.zeros(()),
        values=_first_values(mdp),
        best_policy=policy,
        best=vacuous(mdp, goal.max_steps),
        errors=first_errors(key, mdp),
        margins=_FIRST_MARGIN * _level_ranges(mdp, goal) if goal.strict else None,
    )


def as_pairs(mdp: MDP, policy: Array) -> Array:
    """[N]: a policy of the MDP's `policy_shape`, by pair, and by stage if there are stages."""
    return at_pairs(mdp, policy).ravel()


def as_grid(mdp: MDP, policy: Array) -> Array:
    """The inverse of `as_pairs`."""
    return by_action(mdp, policy.reshape(*mdp.objective.stage_shape, mdp.pairs))


def _first_values(mdp: MDP) -> Array:
    """[2 + 2K, S]: where the direct bounds' iterations begin."""
    return jnp.full((2 + 2 * mdp.constraints, mdp.states), mdp.objective.first_bound, float)


def _level_ranges(mdp: MDP, goal: Goal) -> Array:
    """[K]: how far apart two policies' levels can be, or 1 if they are all the same."""
    nothing = vacuous(mdp, goal.max_steps)
    ranges = nothing.level_upper - nothing.level_lower
    return jnp.where(ranges > 0, ranges, 1)


def _band_widths(mdp: MDP) -> Array:
    """[K]: the distance to the nearest opposite threshold on the same cost, or infinity."""
    constraints = mdp.constraint_set
    columns, sign = jnp.array(constraints.columns, int), constraints.sign
    opposite = (columns[:, None] == columns[None]) & (sign[:, None] != sign[None])
    ends = sign * constraints.threshold
    widths = jnp.maximum(ends[:, None] + ends[None], 0)
    return jnp.min(widths, axis=1, where=opposite, initial=jnp.inf)


def _select(condition: Array, this: PyTree, that: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def with_shortfall(result: Result, mdp: MDP, goal: Goal, bounds: Bounds) -> Result:
    """The result as ``OK`` if the bounds reach the goal, and otherwise with what they lack."""
    was_ok = is_ok(result)
    result = with_cause(result, Cause.BOUND_ABOVE_EPSILON, was_ok)
    if mdp.constraints:
        unproved = ~goal.is_safe(mdp, bounds) | (excess(mdp, bounds) > goal.target).any()
        result = with_cause(result, Cause.CONSTRAINTS_UNPROVED, was_ok & unproved)
    return with_cause(result, Cause.NONE, goal.is_reached(mdp, bounds))
