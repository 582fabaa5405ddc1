"""Scoring answers: one for a command, or the curves of a sweep's batch.

Both get the problem's `Scorer` from `scorer`, so a measure or a kind of problem is added once.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Game, Problem
from smdjax.running.child import in_child, time_limit
from smdjax.running.scorers import Figures, GameScorer, MDPScorer, Sampling, Scorer, Scores
from smdjax.running.simulated import SIMULATED, SimulatedScorer
from smdjax.running.verdicts import warn

# One answer's exact figures get at least this many seconds, however short its run was.
LEAST_WAIT = 30.0
# Policies are scored together, which is faster, once this many bytes of them have gathered.
_UNSCORED_BYTES = 2**24


def scorer(problem: Problem) -> Scorer:
    """What scores the answers to a problem: exactly if that is possible, or else by simulation."""
    if isinstance(problem, MDP):
        return MDPScorer(problem) if problem.is_known else SimulatedScorer(problem)
    if isinstance(problem, Game) and problem.is_known:
        return GameScorer(problem)
    return Scorer(problem)


def figures_of(
    problem: Problem, answer: Answer, sampling: Sampling, wait: float, *, optimal: bool = False
) -> Figures:
    """One answer's exact figures, as far as `wait` seconds allow, or else its estimates.

    A failure or Ctrl-C gives only a warning, so that it does not lose the answer. `optimal` is as
    in `Scorer.stages`.
    """
    figures = _exact(problem, answer, wait, optimal) if problem.is_known and wait else {}
    if "value" not in figures and isinstance(problem, MDP) and answer.policy is not None:
        figures |= _estimated(SimulatedScorer(problem), answer.policy, sampling)
    return figures


def _exact(problem: Problem, answer: Answer, wait: float, optimal: bool) -> Figures:
    fields = {name: getattr(answer, name) for name in ("policy", "x", "y", "multipliers", "unmet")}
    figures: Figures = {}
    try:
        for stage in _within(wait, problem.unlabelled(), Answer(**fields), optimal):
            figures |= stage
        return figures
    except KeyboardInterrupt:
        reason = "they were interrupted"
    except TimeoutError:
        reason = f"they take over {wait:g} s; allow longer with --exact-time"
    except (ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
        reason = str(error) or "there is not enough memory"
    warn(f"some exact figures are left out: {reason}")
    return figures


def _within(wait: float, problem: Problem, answer: Answer, optimal: bool) -> Iterator[Figures]:
    began = time.monotonic()
    # A model's table is worked out here, since the user's functions may not pickle.
    with time_limit(math.inf if problem.has_table else wait):
        lean = scorer(problem).lean()
    if scorer(lean).is_small() or wait == math.inf:
        return _stages(lean, answer, optimal)
    print(f"evaluating exactly, for up to {wait:.0f} s; Ctrl-C skips this", file=sys.stderr)
    return in_child(_stages, (lean, answer, optimal), wait - (time.monotonic() - began))


def _stages(problem: Problem, answer: Answer, optimal: bool) -> Iterator[Figures]:
    return scorer(problem).stages(answer, optimal)


def _estimated(simulator: SimulatedScorer, policy: Array, sampling: Sampling) -> Figures:
    if not (samples := simulator.samples(sampling)):
        if sampling.allowed != 0:
            warn("too few samples to estimate the value; give more with --evaluation-samples")
        return {}
    print(f"estimating the value from {samples:,} samples; Ctrl-C skips this", file=sys.stderr)
    try:
        return simulator.figures(policy, sampling)
    except (KeyboardInterrupt, Exception) as error:  # a user's simulator may raise anything
        warn(f"the value was not estimated: {str(error) or 'that was interrupted'}")
        return {}


class _Unscored(NamedTuple):
    """Some answers that wait to be scored, with the run and the point of each."""

    runs: np.ndarray
    points: np.ndarray
    answers: Answer


class Scoresheet:
    """The learning curves of a batch of runs, which are filled in a point at a time.

    Args:
        problems: the batch's distinct problems, stacked in NumPy.
        slot: [runs]; the place of each run's problem among them.
        points: the points of each curve.
        sampling: gives a run's `Sampling`, from its position and the samples that it has drawn.

    Attributes:
        curves: [runs, points]; ``samples``, and the scorer's measures. `flush` completes them.
    """

    def __init__(
        self,
        problems: Problem,
        slot: np.ndarray,
        points: int,
        sampling: Callable[[int, int], Sampling],
    ) -> None:
        self._stack, self._slot, self._sampling = problems, slot, sampling
        blanks = {"samples": 0, **scorer(problems).curves}
        self.curves = {name: np.full((len(slot), points), blank) for name, blank in blanks.items()}
        self._problems: dict[int, Problem] = {}
        self._unscored: list[_Unscored] = []
        self._repeats: list[tuple[np.ndarray, int]] = []  # some runs, and a point

    def problem(self, slot: int) -> Problem:
        """One of the problems. It is kept, since a model keeps its table only while it lives."""
        if slot not in self._problems:
            self._problems[slot] = jax.tree.map(lambda leaf: leaf[slot, ...], self._stack)
        return self._problems[slot]

    def add(self, point: int, runs: np.ndarray, scores: Scores, answers: Answer) -> None:
        """Take a point of some runs, given the batch's ``samples`` and `Scorer.in_program`."""
        for name, values in scores.items():
            self.curves[name][runs, point] = values[runs]
        if answers.policy is None:
            return
        if point:  # A run that has drawn nothing since its last point has the same answer.
            samples = self.curves["samples"]
            repeats = samples[runs, point] == samples[runs, point - 1]
            self._repeats.append((runs[repeats], point))
            runs = runs[~repeats]
        self._unscored.append(_Unscored(runs, np.full(len(runs), point), _taken(answers, runs)))
        if sum(np.asarray(each.answers.policy).nbytes for each in self._unscored) > _UNSCORED_BYTES:
            self.flush()

    def flush(self) -> None:
        """Score the answers that have gathered, a problem at a time."""
        if not self._unscored:
            return
        runs, points, answers = jax.tree.map(lambda *parts: np.concatenate(parts), *self._unscored)
        for own_scorer, rows in self._by_problem(runs):
            samplings = self._samplings(runs[rows], points[rows])
            for name, values in own_scorer.of_answers(_taken(answers, rows), samplings).items():
                self.curves[name][runs[rows], points[rows]] = values
        for runs, point in self._repeats:
            for name, curve in self.curves.items():
                curve[runs, point] = 0 if name == SIMULATED else curve[runs, point - 1]
        self._unscored, self._repeats = [], []

    def columns(self) -> Scores:
        """The finished runs' curves, with all that `Scorer.of_runs` adds."""
        self.flush()
        count, columns = len(self._slot), dict(self.curves)
        for own_scorer, runs in self._by_problem(np.arange(count)):
            curves = {name: curve[runs] for name, curve in self.curves.items()}
            samplings = self._samplings(runs, np.full(len(runs), -1))
            for name, values in own_scorer.of_runs(curves, samplings).items():
                if name not in columns:
                    columns[name] = np.empty((count, *values.shape[1:]), values.dtype)
                columns[name][runs] = values
        return columns

    def _by_problem(self, runs: np.ndarray) -> Iterator[tuple[Scorer, np.ndarray]]:
        """The scorer of each problem that these runs have, and their places among `runs`."""
        slots = self._slot[runs]
        for slot in np.unique(slots).tolist():
            yield scorer(self.problem(slot)), np.flatnonzero(slots == slot)

    def _samplings(self, runs: np.ndarray, points: np.ndarray) -> Iterator[Sampling]:
        """They are made lazily, since an exact scorer never reads them."""
        for run, point in zip(runs, points, strict=True):
            yield self._sampling(run, int(self.curves["samples"][run, point]))


def _taken(answers: Answer, rows: np.ndarray) -> Answer:
    return jax.tree.map(lambda leaf: leaf.take(rows, axis=0), answers)
