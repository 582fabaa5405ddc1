"""The phases that the variance-reduced methods share, and the batches that they draw.

A phase fixes an *anchor* v0, and spends one large batch on its backup ``r + gamma P v0``. Each of
its updates then needs only a small batch, for the correction ``gamma P (v - v0)``, whose noise
shrinks as v converges. An iteration draws once from every pair, for whichever batch is open.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_flag, check_positive
from smdjax._core.record import Record, static
from smdjax._core.status import Cause, with_cause
from smdjax._core.sums import Tally, empty_tally, tally_of
from smdjax._core.types import PyTree
from smdjax.loop.diagnosis import without_guarantee_if_guessed
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import greedy
from smdjax.problems.provenance import check_provable
from smdjax.saddle.engine import too_small
from smdjax.saddle.lagrangian import lagrangian
from smdjax.sampling.access import read

# Counts are int32, since a float32 stops at 2^24.
MAX_COUNT = 2**30

# The default schedule's constants come from the reasoning beside each, not from a proof.
# The anchor's error is the one that lasts, so corrections get one part in this many of a phase.
_PARTS = 3
# So many updates for each step of the horizon shrink an error by e^3, far more than sampling does.
_UPDATES_PER_HORIZON = 3
# v - v0 is at most about H times the backup's error, so H^2 draws bring a correction's error down
# to that of the backup, and this many times more to a quarter of it.
_CORRECTION_DRAWS = 16


def unit_sample(mdp: MDP, key: Array) -> tuple[Array, Array]:
    """A reward in [0, 1] and a successor, each [N], from one sample of every pair."""
    drawn = mdp.sample(key)
    return lagrangian(mdp).rescaled(drawn.reward, drawn.costs)[0], drawn.successor


def whole(number: ArrayLike) -> Array:
    """A float rounded up to a count of at least 1."""
    return jnp.clip(jnp.ceil(number), 1, MAX_COUNT).astype(jnp.int32)


class Moments(Record):
    """Running sums over `count` of the `size` draws that each of N pairs is due."""

    size: Array
    count: Array
    origin: Array  # [N]: the first draw. Sums are taken about it, so the variance does not cancel.
    sums: Tally  # [2, N]: of the deviations, and of their squares

    @classmethod
    def upgraded(cls, fields: dict[str, PyTree], format: int) -> dict[str, PyTree]:
        if format == 1:
            fields["sums"] = Tally(fields["sums"], fields.pop("lost"))
        return fields

    @classmethod
    def empty(cls, pairs: int, size: ArrayLike) -> "Moments":
        """A batch that has drawn nothing."""
        nothing = jnp.zeros((2, pairs))
        return cls(whole(size), jnp.int32(0), nothing[0], Tally(nothing, nothing))

    def add(self, draws: Array) -> "Moments":
        """Take in one draw a pair."""
        origin = jnp.where(self.count == 0, draws, self.origin)
        sums = self.sums.add(jnp.stack([draws - origin, (draws - origin) ** 2]))
        return Moments(self.size, self.count + 1, origin, sums)

    @property
    def mean(self) -> Array:
        """[N]."""
        return self.origin + self.sums.sum[0] / self.count.astype(float)

    @property
    def variance(self) -> Array:
        """[N]: of one draw."""
        first, second = self.sums.sum / self.count.astype(float)
        return jnp.maximum(second - first**2, 0)


class Phase(Record):
    """Where a run stands. Values are for rewards in [0, 1]."""

    planned: Array  # T, the planned iterations
    number: Array  # p, from 1
    updates: Array  # made in this phase; 0 while the anchor's batch is open
    batch: Moments
    anchor: Array  # [S], v0
    backup: Array  # [N], the estimate of r + gamma P v0
    values: Array  # [S], v
    action_values: Tally  # [N], Q; the policy is greedy for it
    truncated: Array  # whether some size of the schedule was more than can be counted

    @classmethod
    def upgraded(cls, fields: dict[str, PyTree], format: int) -> dict[str, PyTree]:
        if format == 1:
            fields["action_values"] = tally_of(fields["action_values"])
            fields["truncated"] = fields["batch"].size >= MAX_COUNT
        return fields


class Schedule(Record):
    """The sizes of a phase."""

    anchor: Array  # draws a pair for the anchor's backup
    updates: Array  # the first follows from the backup alone; each other needs a correction
    correction: Array  # draws a pair for the next correction


class Phased(Solver[MDP, Phase]):
    """A variance-reduced method. Subclasses write the update, and the published schedule."""

    scale: ArrayLike
    epsilon: ArrayLike | None
    delta: ArrayLike
    published: bool = static()

    solves: ClassVar[tuple[str, ...]] = ("discounted",)
    scaled_by_range: ClassVar[bool] = True

    @classmethod
    def checked(
        cls, scale: ArrayLike, published: bool, epsilon: ArrayLike | None, delta: ArrayLike
    ) -> Self:
        """The solver, if its options make sense."""
        check_positive(scale=scale, epsilon=epsilon)
        check_flag("published", published)
        check_between("delta", delta, 0, 1)
        if epsilon is not None and not published:
            raise ValueError(
                f"{cls.name} takes epsilon only with published=True; "
                "by default it fits its phases to the samples"
            )
        return cls(scale, epsilon, delta, published)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        prepared = super().prepare(problem, samples)
        if self.epsilon is not None:
            assert isinstance(problem, MDP)
            check_provable(problem)
        return prepared

    def anchored(self, mdp: MDP, phase: Phase) -> Phase:
        """Set the backup, from the anchor's full batch."""
        return phase.replace(backup=phase.batch.mean)

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        """Set v and Q, given an estimate [N] of ``r + gamma P v``."""
        raise NotImplementedError

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        """The sizes that the method's proof takes, with `scale` on the samples."""
        raise NotImplementedError

    def fitted_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        """The default sizes: up to a third of the phase goes to at most 3H corrections."""
        length = _end(phase.planned, phase.number) - _end(phase.planned, phase.number - 1)
        horizon, share = mdp.objective.scale, length // _PARTS
        # A short phase does better with a few sound corrections than with many noisy ones.
        corrections = jnp.floor(jnp.minimum(_UPDATES_PER_HORIZON * horizon, jnp.sqrt(share)))
        size = length // jnp.maximum(_PARTS * corrections, 1)
        size = jnp.minimum(size, whole(_CORRECTION_DRAWS * horizon**2).astype(float))
        return Schedule(length - corrections * size, corrections + 1, size)

    def halvings(self, mdp: MDP, error: ArrayLike) -> Array:
        """How many published phases bring the error down to `error`."""
        return whole(jnp.log2(mdp.objective.scale / error))

    def phases(self, mdp: MDP, phase: Phase) -> Array:
        """K, the published phases that share delta: as epsilon asks, or all that could start."""
        if self.epsilon is None:
            return whole(jnp.log2(phase.planned) / 2).astype(float)
        return self.halvings(mdp, self.epsilon / lagrangian(mdp).reward_unit).astype(float)

    def cost(self, problem: MDP) -> int:
        return problem.pairs

    def init(self, key: Array, problem: MDP, iterations: Array) -> Phase:
        by_state, by_pair, zero = jnp.zeros(problem.states), jnp.zeros(problem.pairs), jnp.int32(0)
        batch, q, no = Moments.empty(problem.pairs, 1), empty_tally(problem.pairs), jnp.array(False)
        before = Phase(iterations, zero, zero, batch, by_state, by_pair, by_state, q, no)
        return self._open(problem, before, next_phase=jnp.array(True))

    def step(self, key: Array, problem: MDP, inner: Phase, done: Array) -> Phase:
        reward, successor = unit_sample(problem, key)
        anchoring = inner.updates == 0
        # A correction has no use for the reward, unless it is the NaN of a faulty simulator.
        reward = jnp.where(anchoring | jnp.isnan(reward), reward, 0)
        ahead = jnp.where(anchoring, inner.anchor, inner.values - inner.anchor)
        batch = inner.batch.add(problem.objective.backup(reward, read(ahead, successor)))
        return lax.cond(
            batch.count == batch.size,
            lambda phase: self._close(problem, phase),
            lambda phase: phase,
            inner.replace(batch=batch),
        )

    def finished(self, problem: MDP, inner: Phase) -> Array | bool:
        return False if self.epsilon is None else inner.number > self.phases(problem, inner)

    def answer(self, problem: MDP, inner: Phase, done: Array) -> Answer:
        faulty = jnp.isnan(inner.batch.sums.sum).any()
        values = jnp.where(faulty, jnp.nan, jnp.maximum(inner.values, 0))
        answer = Answer(
            policy=greedy(problem, inner.action_values.sum),
            values=lagrangian(problem).to_values(values),
        )
        return answer if self.epsilon is None else self._judged(problem, inner, answer)

    def _judged(self, mdp: MDP, phase: Phase, answer: Answer) -> Answer:
        """The answer of a run with `epsilon`, where ``OK`` claims the proof's bound."""
        proved = self.finished(mdp, phase) & ~phase.truncated
        # A backup rounds a reward, and a value of up to H ranges; the errors add up over H steps.
        horizon, ends = mdp.objective.scale, mdp.reward_range
        rounded = horizon * (jnp.abs(ends).max() + horizon * jnp.ptp(ends))
        stalled = too_small(jnp.asarray(self.epsilon, float), rounded)
        answer = with_cause(answer, Cause.PHASES_UNFINISHED, ~proved)
        answer = with_cause(answer, Cause.EPSILON_TOO_SMALL, stalled)
        return without_guarantee_if_guessed(mdp, answer)

    def _schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        return (self.published_schedule if self.published else self.fitted_schedule)(mdp, phase)

    def _close(self, mdp: MDP, phase: Phase) -> Phase:
        """Make the update that a full batch pays for, and open the next batch."""
        anchoring = phase.updates == 0
        correction = jnp.where(anchoring, 0, phase.batch.mean)
        phase = lax.cond(anchoring, lambda: self.anchored(mdp, phase), lambda: phase)
        phase = self.update(mdp, phase, phase.backup + correction)
        phase = phase.replace(updates=phase.updates + 1)
        last = phase.updates >= whole(self._schedule(mdp, phase).updates)
        return self._open(mdp, phase, next_phase=last)

    def _open(self, mdp: MDP, phase: Phase, *, next_phase: Array) -> Phase:
        phase = phase.replace(
            number=phase.number + next_phase.astype(jnp.int32),
            updates=jnp.where(next_phase, 0, phase.updates),
            anchor=jnp.where(next_phase, phase.values, phase.anchor),
        )
        sizes = self._schedule(mdp, phase)
        size = jnp.where(next_phase, sizes.anchor, sizes.correction)
        truncated = phase.truncated | (jnp.maximum(size, sizes.updates) > MAX_COUNT)
        return phase.replace(batch=Moments.empty(mdp.pairs, size), truncated=truncated)


def _end(planned: Array, number: Array) -> Array:
    """The iteration at which a default phase ends: ..., T/16, T/4, T, and if resumed 2T, 4T, ..."""
    beyond = number.astype(float) - 1 - jnp.floor(jnp.log2(planned) / 2)
    end = jnp.round(planned * jnp.where(beyond < 0, 4.0, 2.0) ** beyond)
    # Where floats no longer hold every count, end a little early, so that the last batch closes.
    spacing = jnp.finfo(end.dtype).eps * end
    return jnp.where(number == 0, 0, jnp.where(spacing > 1, end - 8 * spacing, end))
