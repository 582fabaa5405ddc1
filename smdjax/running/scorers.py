"""What is measured of an answer: the interface, and the exact measures of MDPs and games.

No score depends on which other answers are scored with it.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from smdjax.evaluation.games import game_gap, game_optimum, primal_value
from smdjax.evaluation.gap import duality_gap
from smdjax.evaluation.host import as_sparse, without_samplers
from smdjax.evaluation.losses import Yardstick, remembered, yardstick
from smdjax.evaluation.mixing import mixing_time
from smdjax.evaluation.optima import optimum
from smdjax.evaluation.values import (
    assess,
    checked_policy,
    evaluate,
    in_batches,
    start_value,
)
from smdjax.loop.solution import Solution
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Game, Problem
from smdjax.running import many

# Up to these sizes, an exact answer surely takes seconds at most.
_SMALL_PAIRS = 5000
_SMALL_ENTRIES = 10**5
_SMALL_STAGES = 1000
_UNKNOWN = Yardstick(np.nan, np.nan, np.nan)

Scores = dict[str, np.ndarray]  # by name, an array whose first axis is over answers or runs
Figures = dict[str, Any]  # by name, a number or an array about one answer
P = TypeVar("P", bound=Problem)


class Sampling(NamedTuple):
    """All that a simulated score depends on, besides the policy.

    Attributes:
        key: the run's random key, or in NumPy the two words of a threefry key.
        drawn: the samples that the run has drawn.
        allowed: the samples that the user allows for the estimates, if they have said.
    """

    key: Array | np.ndarray
    drawn: int
    allowed: int | None


@dataclasses.dataclass
class Scorer(Generic[P]):
    """The measures of one kind of problem. This base has only the solver's own bound.

    A sweep scores in three steps: `in_program` and `of_answers` at each point of the curves, and
    `of_runs` at the end. The command line asks for the `stages` of its one answer.

    Attributes:
        curves: the measures that are taken at each point, with their values where they are missing.
    """

    problem: P

    curves: ClassVar[dict[str, float]] = dict.fromkeys(
        ("value", "gap", "violation", "loss_bound"), np.nan
    )

    @property
    def sign(self) -> int:
        """What makes a loss positive: -1 where the value is minimised."""
        return -1

    def in_program(self, solution: Solution) -> tuple[dict[str, Array], Answer]:
        """The measures that a run's own program takes, and what the host needs of the answer."""
        scores = {} if solution.loss_bound is None else {"loss_bound": solution.loss_bound}
        return scores, Answer(
            policy=solution.policy,
            status=jnp.asarray(solution.status),
            cause=solution.cause,
            cause_state=solution.cause_state,
        )

    def of_answers(self, answers: Answer, samplings: Iterable[Sampling]) -> Scores:
        """[answers]: the other measures, of a stack of the answers that `in_program` gives."""
        return {}

    def of_runs(self, curves: Scores, samplings: Iterable[Sampling]) -> Scores:
        """Compare finished runs' curves, [runs, points], with the best that is known.

        Returns further curves, and columns of the shape [runs].
        """
        reference, runs = self.reference(), len(curves["value"])
        loss = self._loss(reference.optimal, curves["value"])["loss"]
        return {
            "optimal_value": np.full(runs, reference.optimal),
            "loss": loss,
            "relative_loss": reference.relative(loss),
            "in_costs": np.full(runs, isinstance(self.problem, MDP) and self.problem.minimize),
        }

    def reference(self) -> Yardstick:
        """The optimal value and the relative loss's scale, or NaN where they are not known."""
        return _UNKNOWN

    def stages(self, answer: Answer, optimal: bool) -> Iterator[Figures]:
        """One answer's exact figures, with the cheapest and most needed first.

        `optimal` says that the answer is the exact solver's, so the optimum need not be found.
        """
        return iter(())

    def lean(self) -> P:
        """The problem with its table, and without what only sampling needs."""
        return self.problem

    def is_small(self) -> bool:
        """Whether the optimum comes quickly."""
        return False

    def _loss(self, optimal: ArrayLike, value: ArrayLike) -> Figures:
        """The optimal value, and the loss against it. That is 0 where both are infinite."""
        with np.errstate(invalid="ignore"):
            loss = np.where(value == optimal, 0, self.sign * np.subtract(optimal, value))[()]
        return {"optimal_value": optimal, "loss": loss}

    def _gap(self, solution: Solution, *players: Array | None) -> dict[str, Array]:
        """The duality gap, if the solution has all the players."""
        if any(player is None for player in players):
            return {}
        slack = getattr(solution.state.solver, "slack", None)
        return {"gap": duality_gap(self.problem, solution, slack=slack)}


class MDPScorer(Scorer[MDP]):
    """Scores policies by the table, which a model with listed events can work out."""

    @property
    def sign(self) -> int:
        return self.problem.sign

    def in_program(self, solution: Solution) -> tuple[dict[str, Array], Answer]:
        mdp = self.problem
        scores, answer = super().in_program(solution)
        if many.is_tiny(mdp) and mdp.has_table and solution.policy is not None:
            # Its gaps are quicker to take together, in `of_answers`.
            return scores, answer.replace(values=solution.values, occupancy=solution.occupancy)
        if not mdp.objective.has_saddle_form:
            return scores, answer
        players = solution.values, solution.occupancy, *[solution.multipliers] * mdp.constraints
        return scores | self._gap(solution, *players), answer

    def of_answers(self, answers: Answer, samplings: Iterable[Sampling]) -> Scores:
        scores = of_policies(self.problem, np.asarray(answers.policy))
        if answers.values is None or answers.occupancy is None:
            return scores
        points = np.asarray(answers.values), np.asarray(answers.occupancy)
        return scores | {"gap": many.gaps(self.problem, *points)}

    def reference(self) -> Yardstick:
        return remembered(yardstick, as_sparse(self.problem))

    def stages(self, answer: Answer, optimal: bool) -> Iterator[Figures]:
        mdp = self.problem
        own = evaluate(mdp, answer.policy)
        yield {"value": own.value, "levels": own.levels}
        endless = np.isinf(own.values).any()
        best: Any = answer if optimal and not endless else optimum(mdp)
        if best is not answer and best.unbounded_state >= 0:
            yield {"unbounded_state": int(best.unbounded_state)}
        if mdp.constraints:
            yield {"unmet": np.asarray(best.unmet), "multipliers": np.asarray(best.multipliers)}
        if not np.any(best.unmet):
            yield (found := self._loss(own.value if optimal else best.value, own.value))
            measure = Yardstick(0, 1, 1) if optimal else yardstick(as_sparse(mdp), best.policy)
            yield {"relative_loss": measure.relative(found["loss"])}
        if "average-reward" in mdp.kinds:
            yield {"mixing_time_estimate": float(mixing_time(mdp))}

    def lean(self) -> MDP:
        return without_samplers(self.problem)

    def is_small(self) -> bool:
        mdp = self.problem
        sizes = mdp.pairs, len(mdp.table.successor), mdp.objective.stage_count
        return all(np.less_equal(sizes, (_SMALL_PAIRS, _SMALL_ENTRIES, _SMALL_STAGES)))


class GameScorer(Scorer[Game]):
    """Scores strategies by the stored matrix. A game's value is the worst case for x."""

    def in_program(self, solution: Solution) -> tuple[dict[str, Array], Answer]:
        scores, answer = super().in_program(solution)
        if solution.x is not None:
            scores["value"] = primal_value(self.problem, solution.x)
        return scores | self._gap(solution, solution.x, solution.y), answer

    def reference(self) -> Yardstick:
        # A large game's linear program would outlast its runs, which have their gaps.
        return remembered(_game_yardstick, self.problem) if self.is_small() else _UNKNOWN

    def stages(self, answer: Answer, optimal: bool) -> Iterator[Figures]:
        game = self.problem
        assert answer.x is not None and answer.y is not None
        value = float(primal_value(game, answer.x))
        yield {"value": value, "gap": float(game_gap(game, answer.x, answer.y))}
        yield self._loss(value if optimal else float(game_optimum(game).value), value)

    def is_small(self) -> bool:
        return self.problem.entries <= _SMALL_ENTRIES


def _game_yardstick(game: Game) -> Yardstick:
    optimal = float(game_optimum(jax.device_put(game)).value)
    # At x = 0, which stands in for the uniform policy, the value is max(-c).
    centre = -float(np.min(game.c))
    divisor = centre - optimal if centre > optimal else np.nan
    return Yardstick(optimal, divisor, divisor)


def of_policies(mdp: MDP, policies: np.ndarray) -> Scores:
    """The value of each of B policies, and the most by which it breaks a constraint."""
    is_grid = policies.shape[1:] == (mdp.states, mdp.actions)
    if many.is_tiny(mdp) and is_grid and jax.default_backend() == "cpu":
        return {"value": many.values(mdp, policies, lambda own: _of_any(mdp, own)["value"])}
    return _of_any(mdp, policies)


def _of_any(mdp: MDP, policies: np.ndarray) -> Scores:
    if policies.ndim == len(mdp.policy_shape):  # Each is the same at every stage.
        policies = np.broadcast_to(policies[:, None], (len(policies), *mdp.policy_shape))
    finite = np.isfinite(policies).all(axis=tuple(range(1, policies.ndim)), keepdims=True)
    policies = np.asarray(checked_policy(mdp, np.where(finite, policies, np.nan)))
    if jax.default_backend() != "cpu" and mdp.objective.offers("valuation"):
        value, levels = _on_accelerator(mdp, policies)
    elif mdp.constraints:
        found = in_batches(assess, as_sparse(mdp), policies)
        value, levels = found.value, found.levels
    else:
        return {"value": in_batches(start_value, as_sparse(mdp), policies)}
    if not mdp.constraints:
        return {"value": value}
    constraints = mdp.constraint_set
    excess = np.array(constraints.signs) * (levels - np.asarray(constraints.threshold))
    return {"value": value, "violation": np.maximum(excess, 0).max(axis=1)}


def _on_accelerator(mdp: MDP, policies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and levels of B policies. The host takes those that do not converge."""
    count = len(policies)
    # Padding to a power of two keeps the compilations few.
    padded = np.resize(policies, (1 << (count - 1).bit_length(), *policies.shape[1:]))
    found = evaluate(mdp, padded, on_device=True)
    value, levels = (np.array(x, float)[:count] for x in (found.value, found.levels))
    if (failed := ~np.asarray(found.converged)[:count]).any():
        exact = evaluate(mdp, policies[failed])
        value[failed], levels[failed] = exact.value, exact.levels
    return value, levels
