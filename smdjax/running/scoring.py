"""The exact measures of answers. None depends on which other answers are scored with it."""

import dataclasses
import functools
import math
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from smdjax.evaluation.games import game_gap, game_optimum, primal_value
from smdjax.evaluation.gap import duality_gap
from smdjax.evaluation.host import as_sparse, without_samplers
from smdjax.evaluation.losses import Yardstick, yardstick
from smdjax.evaluation.mixing import mixing_time
from smdjax.evaluation.optima import optimum
from smdjax.evaluation.values import (
    Evaluation,
    assess,
    checked_policy,
    evaluate,
    in_batches,
    start_value,
)
from smdjax.loop.solution import Solution
from smdjax.loop.solver import Answer
from smdjax.objectives.base import BUILT_IN
from smdjax.problems import MDP, Game, Problem
from smdjax.running import many
from smdjax.running.child import in_child, time_limit

SCORES = ("value", "gap", "violation", "loss_bound")
LEAST_WAIT = 30.0  # seconds for one answer's exact figures, however short its run was
# Up to these sizes, an exact answer surely takes seconds at most.
_SMALL_PAIRS, _SMALL_ENTRIES, _SMALL_STAGES = 5000, 10**5, 1000
_UNKNOWN = Yardstick(np.nan, np.nan, np.nan)

Figures = dict[str, Any]


@dataclasses.dataclass
class Scorer:
    """The measures of one kind of problem, given its table. `MDPScorer` shows what a kind adds."""

    problem: Any

    @property
    def sign(self) -> int:
        """What makes a loss positive: -1 where the value is minimised."""
        return -1

    def lean(self) -> Problem:
        """The problem without what only sampling needs."""
        return self.problem

    def loss(self, optimal_value: Any, value: Any) -> Figures:
        """The optimal value, and the loss against it in the problem's own units."""
        return {"optimal_value": optimal_value, "loss": loss_of(self.sign, optimal_value, value)}

    def gap(self, solution: Solution, *players: Any) -> dict[str, Array]:
        """The duality gap, if the solution has all the players."""
        if any(player is None for player in players):
            return {}
        slack = getattr(solution.state.solver, "slack", None)
        return {"gap": duality_gap(self.problem, solution, slack=slack)}


class MDPScorer(Scorer):
    """Scores policies."""

    @property
    def sign(self) -> int:
        return self.problem.sign

    def is_small(self) -> bool:
        """Whether the optimum comes quickly."""
        mdp = self.problem
        sizes = mdp.pairs, len(mdp.table.successor), mdp.horizon or 0
        return all(np.less_equal(sizes, (_SMALL_PAIRS, _SMALL_ENTRIES, _SMALL_STAGES)))

    def lean(self) -> Problem:
        return without_samplers(self.problem)

    def traced(self, solution: Solution) -> dict[str, Array]:
        """The measures that compiled code can take."""
        if self.problem.objective.kind not in ("discounted", "average-reward", None):
            return {}  # The other objectives have no saddle function.
        multipliers = [solution.multipliers] * self.problem.constraints
        return self.gap(solution, solution.values, solution.occupancy, *multipliers)

    def reference(self) -> Yardstick:
        """The optimal value, and the relative loss's scale."""
        return yardstick(as_sparse(self.problem))

    def stages(self, answer: Any, optimal: bool) -> Iterator[Figures]:
        """All of one answer's figures, cheapest and most needed first."""
        mdp = self.problem
        own = evaluate(mdp, answer.policy)
        yield {"value": own.value, "levels": own.levels}
        endless = np.isinf(own.values).any()
        best = answer if optimal and not endless else optimum(mdp)
        if mdp.total and best is not answer and best.unbounded_state >= 0:
            yield {"unbounded_state": int(best.unbounded_state)}
        if mdp.constraints:
            yield {"unmet": np.asarray(best.unmet), "multipliers": np.asarray(best.multipliers)}
        if not np.any(best.unmet):
            yield (found := self.loss(own.value if optimal else best.value, own.value))
            measure = Yardstick(0, 1, 1) if optimal else yardstick(as_sparse(mdp), best.policy)
            yield {"relative_loss": measure.relative(found["loss"])}
        if "average-reward" in mdp.kinds:
            yield {"mixing_time_estimate": float(mixing_time(mdp))}


class GameScorer(Scorer):
    """Scores strategies. A game's value is the worst case for x."""

    def is_small(self) -> bool:
        return self.problem.entries <= _SMALL_ENTRIES

    def traced(self, solution: Solution) -> dict[str, Array]:
        value = {} if solution.x is None else {"value": primal_value(self.problem, solution.x)}
        return value | self.gap(solution, solution.x, solution.y)

    def reference(self) -> Yardstick:
        if not self.is_small():  # Its linear program would outlast its runs, which have their gaps.
            return _UNKNOWN
        optimal = float(game_optimum(jax.device_put(self.problem)).value)
        # At x = 0, which stands in for the uniform policy, the value is max(-c).
        centre = -float(np.min(self.problem.c))
        divisor = centre - optimal if centre > optimal else np.nan
        return Yardstick(optimal, divisor, divisor)

    def stages(self, answer: Any, optimal: bool) -> Iterator[Figures]:
        game = self.problem
        value = float(primal_value(game, answer.x))
        yield {"value": value, "gap": float(game_gap(game, answer.x, answer.y))}
        yield self.loss(value if optimal else float(game_optimum(game).value), value)


scorer: Any = functools.singledispatch(MDPScorer)
scorer.register(Game, GameScorer)

_references: dict[str, tuple[float, ...]] = {}


def loss_of(sign: Any, optimal: Any, value: Any) -> Any:
    """How far a value is from the optimal one. It is 0 where both have no bound."""
    with np.errstate(invalid="ignore"):
        return np.where(value == optimal, 0, sign * (optimal - value))[()]


def of(problem: Problem, solution: Solution) -> tuple[dict[str, Array], Answer]:
    """The measures that are taken in a run's own program, and what `of_answers` needs of it."""
    found = {} if solution.loss_bound is None else {"loss_bound": solution.loss_bound}
    rest = Answer(
        policy=solution.policy,
        status=jax.numpy.asarray(solution.status),
        cause=solution.cause,
        cause_state=solution.cause_state,
    )
    if many.is_tiny(problem) and problem.has_table and solution.policy is not None:
        return found, rest.replace(values=solution.values, occupancy=solution.occupancy)
    return found | scorer(problem).traced(solution) if problem.is_known else found, rest


def of_answers(mdp: MDP, answers: Any) -> dict[str, np.ndarray]:
    """The other measures, of a stack of the answers that `of` gives."""
    found = of_policies(mdp, answers.policy)
    if answers.values is None or answers.occupancy is None:
        return found
    return found | {"gap": many.gaps(mdp, answers.values, answers.occupancy)}


def of_policies(mdp: MDP, policies: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each of B policies, and the most by which it breaks a constraint."""
    is_grid = policies.shape[1:] == (mdp.states, mdp.actions)
    if many.is_tiny(mdp) and is_grid and jax.default_backend() == "cpu":
        return {"value": many.values(mdp, policies, lambda own: _of_any(mdp, own)["value"])}
    return _of_any(mdp, policies)


def _of_any(mdp: MDP, policies: np.ndarray) -> dict[str, np.ndarray]:
    if policies.ndim == len(mdp.policy_shape):  # Each is the same at every stage.
        policies = np.broadcast_to(policies[:, None], (len(policies), *mdp.policy_shape))
    finite = np.isfinite(policies).all(axis=tuple(range(1, policies.ndim)), keepdims=True)
    policies, constraints = (
        checked_policy(mdp, np.where(finite, policies, np.nan)),
        mdp.constraint_set,
    )
    if jax.default_backend() != "cpu" and mdp.objective.kind in BUILT_IN:
        found = _on_accelerator(mdp, policies)
    elif mdp.constraints:
        found = in_batches(assess, as_sparse(mdp), policies)
    else:
        return {"value": in_batches(start_value, as_sparse(mdp), policies)}
    if not mdp.constraints:
        return {"value": found.value}
    excess = np.array(constraints.signs) * (found.levels - np.asarray(constraints.threshold))
    return {"value": found.value, "violation": np.maximum(excess, 0).max(axis=1)}


def _on_accelerator(mdp: MDP, policies: np.ndarray) -> Evaluation:
    """The values and levels of B policies. The host takes those that do not converge."""
    count = len(policies)
    # Padding to a power of two keeps the compilations few.
    padded = np.resize(policies, (1 << (count - 1).bit_length(), *policies.shape[1:]))
    found = evaluate(mdp, padded, on_device=True)
    value, levels = (np.array(x, float)[:count] for x in (found.value, found.levels))
    if (failed := ~np.asarray(found.converged)[:count]).any():
        exact = evaluate(mdp, policies[failed])
        value[failed], levels[failed] = exact.value, exact.levels
    return Evaluation(value, None, levels, None, None)


def reference(name: str, problem: Problem) -> tuple[float, ...]:
    """The sign of a loss and the fields of its `Yardstick`, found once for each `name`."""
    if name not in _references:
        own = scorer(problem)
        _references[name] = own.sign, *(own.reference() if problem.is_known else _UNKNOWN)
    return _references[name]


def exact_figures(
    problem: Problem, answer: Answer, wait: float, *, optimal: bool = False
) -> Figures:
    """What the table says of an answer, as far as `wait` seconds allow.

    `optimal` says that the answer is the exact solver's, so the optimum need not be found again.
    """
    if not problem.is_known or wait == 0:
        return {}
    fields = {name: getattr(answer, name) for name in ("policy", "x", "y", "multipliers", "unmet")}
    found: Figures = {}
    try:
        for stage in _within(wait, problem.unlabelled(), Answer(**fields), optimal):
            found |= stage
    except KeyboardInterrupt:
        _left_out("they were interrupted")
    except TimeoutError:
        _left_out(f"they take over {wait:g} s; allow longer with --exact-time")
    except (ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
        _left_out(str(error) or "there is not enough memory")
    return found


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


def _left_out(why: str) -> None:
    warnings.warn(f"some exact figures are left out: {why}", stacklevel=1)
