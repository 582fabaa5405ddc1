"""Showing a problem and a result, as text or as JSON."""

import itertools
import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from smdjax._core.status import Status
from smdjax.io.policies import policy_dict, write_policy, write_strategies
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Game, Problem
from smdjax.problems.labels import some
from smdjax.running.scorers import Figures

_STATES_SHOWN = 24  # the policy of a larger MDP would not fit on a screen
_STAGES_SHOWN = 1000  # a longer horizon would take long to list
_LEAST_SHOWN = 0.005  # a rarer action would print as 0%
_ROUNDING = 1e-14  # a loss below this share of the optimum is float64's, and prints as 0
_OBJECTIVE = ("total", "horizon", "minimize")
_ESTIMATES = (
    *("estimated_value", "estimated_low", "estimated_high"),
    *("uniform_value", "uniform_low", "uniform_high"),
    "evaluation_samples",
)
_EXACT = ("value", "optimal_value", "loss", "relative_loss", "gap", "mixing_time_estimate")


class GameView:
    """How a game and its answers are shown."""

    answer_name = "strategies"

    def __init__(self, game: Game) -> None:
        self.game = game

    def summary(self) -> tuple[str, list[str]]:
        """The problem in a line, and the notes on it."""
        return f"a game of {self.game.rows:,} x {self.game.columns:,}", []

    def details(self, answer: Answer, exact: Figures) -> dict[str, Any]:
        """The fields of a result that only this kind of problem has."""
        return {}

    def choices(self, answer: Answer) -> dict[str, Any]:
        """The answer itself, for the JSON."""
        return {"x": np.asarray(answer.x).tolist(), "y": np.asarray(answer.y).tolist()}

    def is_short(self) -> bool:
        """Whether the text is short enough to end with the answer."""
        return False

    def save(self, path: str, answer: Answer) -> None:
        """Write the answer to a file."""
        write_strategies(path, np.asarray(answer.x), np.asarray(answer.y))


class MDPView:
    """As `GameView`, for an MDP."""

    answer_name = "policy"

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp

    def summary(self) -> tuple[str, list[str]]:
        mdp = self.mdp
        pairs = mdp.pairs - int(np.sum(mdp.is_terminal))
        actions = len(mdp.labels.local.names) if mdp.labels.local else mdp.actions
        sizes = {"state": mdp.states - mdp.labels.sink, "action": actions, "pair": pairs}
        parts = [f"{size:,} {name}{'s' * (size != 1)}" for name, size in sizes.items()]
        notes = list(mdp.labels.notes)
        if ends := _terminal_states(mdp):
            which = f"state {ends[0]} is" if len(ends) == 1 else f"states {some(ends)} are"
            notes.append(f"{which} terminal: there is no action there, and no reward after arrival")
        objective = str(mdp.objective)
        if mdp.minimize:
            objective = f"{objective.replace('reward', 'cost')}, to be minimised"
        return ", ".join([*parts, objective]), notes

    def details(self, answer: Answer, exact: Figures) -> dict[str, Any]:
        constraints = [_constraint(self.mdp, answer, exact, k) for k in range(self.mdp.constraints)]
        found = {"constraints": constraints, "terminal_states": _terminal_states(self.mdp)}
        found |= {name: getattr(self.mdp, name) for name in _OBJECTIVE}
        return {name: items for name, items in found.items() if items}

    def choices(self, answer: Answer) -> dict[str, Any]:
        return {"policy": policy_dict(self.mdp, np.asarray(answer.policy))}

    def is_short(self) -> bool:
        return self.mdp.states <= _STATES_SHOWN and self.mdp.objective.stage_count <= _STAGES_SHOWN

    def listing(self, answer: Answer) -> list[tuple[str, str]]:
        """The policy as text: a row for each state, or each run of its stages with one choice."""
        policy = self.choices(answer)["policy"]
        if np.asarray(answer.policy).ndim == 2:
            return [("state", "action"), *((state, _actions(policy[state])) for state in policy)]
        states, choices = ["state"], [("stages", "action")]
        for state in policy.get("0", ()):
            texts = enumerate(_actions(stage[state]) for stage in policy.values())
            for text, run in itertools.groupby(texts, key=lambda entry: entry[1]):
                first, *later = (stage for stage, _ in run)
                states.append("" if first else state)
                choices.append((f"{first}-{later[-1]}" if later else str(first), text))
        return list(zip(states, aligned(choices), strict=True))

    def save(self, path: str, answer: Answer) -> None:
        write_policy(path, self.mdp, np.asarray(answer.policy))


def view(problem: Problem) -> GameView | MDPView:
    """How this kind of problem is shown."""
    if isinstance(problem, MDP):
        return MDPView(problem)
    assert isinstance(problem, Game)
    return GameView(problem)


def describe(source: str, problem: Problem) -> list[str]:
    """Say on standard error what was loaded, and return the notes on it."""
    line, notes = view(problem).summary()
    print(f"{source}: {line}", *(f"note: {note}" for note in notes), sep="\n", file=sys.stderr)
    return notes


def verdict(status: Status, message: str) -> dict[str, Any]:
    """A result's status, with its message unless it is ok."""
    return {"status": status.label} | ({} if status == Status.OK else {"message": message})


def figures(problem: Problem, answer: Answer, exact: Figures) -> dict[str, Any]:
    """The numbers of a result, by the names that its JSON uses."""
    found: dict[str, Any] = {name: float(exact[name]) for name in _EXACT if name in exact}
    found |= {name: exact[name] for name in _ESTIMATES if name in exact}
    if answer.loss_bound is not None and answer.delta is not None:
        found.update(loss_bound=float(answer.loss_bound), delta=float(answer.delta))
        found |= scope_of_bounds(problem)
    return found | view(problem).details(answer, exact)


def scope_of_bounds(problem: Problem) -> dict[str, str]:
    """The field that goes with any bound on an MDP that was read from a log."""
    is_logged = isinstance(problem, MDP) and problem.provenance.logged
    return {"bounds_hold": "only in the logged model"} if is_logged else {}


def show(
    result: dict[str, Any],
    problem: Problem,
    answer: Answer | None,
    *,
    as_json: bool,
    footer: Sequence[tuple[str, str]] = (),
) -> None:
    """Print a result. `answer`, unless it is None, adds its policy or strategies.

    `footer` has rows for the text alone, such as the time: the JSON depends only on the run.
    """
    if "message" in result:
        print(f"smdjax: {result['status']}: {result['message']}", file=sys.stderr)
    shown = view(problem)
    if as_json:
        choices = {} if answer is None else shown.choices(answer)
        print(json.dumps(_strict(result | choices), allow_nan=False))
        return
    rows = [row for name, value in result.items() for row in _rows(name, value, result)]
    if result.get("minimize"):
        rows = [(label.replace("value", "cost"), text) for label, text in rows]
    print(*aligned([*rows, *footer]), sep="\n")
    if answer is None or not isinstance(shown, MDPView) or not shown.is_short():
        return
    if np.isfinite(np.asarray(answer.policy)).all():
        print("", *aligned(shown.listing(answer)), sep="\n")


def _terminal_states(mdp: MDP) -> list[str]:
    own = np.asarray(mdp.is_terminal)[: mdp.states - mdp.labels.sink]
    return [mdp.labels.state(state) for state in np.flatnonzero(own).tolist()]


def _constraint(mdp: MDP, answer: Answer, exact: Figures, k: int) -> dict[str, Any]:
    def entry(values: Array | np.ndarray | None) -> float | None:
        return None if values is None else float(values[k])

    own, ends = answer.multipliers, {}
    level = exact.get("levels", answer.levels)
    if "estimated_levels" in exact:
        level, low, high = exact["estimated_levels"]
        ends = {"level_low": entry(low), "level_high": entry(high)}
    if answer.level_lower is not None:
        ends |= {"level_lower": entry(answer.level_lower), "level_upper": entry(answer.level_upper)}
    return {
        "name": mdp.labels.cost(mdp.constraint_set.columns[k]),
        "relation": "<=" if mdp.constraint_set.signs[k] > 0 else ">=",
        "limit": entry(mdp.constraint_set.threshold),
        "level": entry(level),
        "level_is_exact": "levels" in exact,
        "multiplier": entry(exact.get("multipliers") if own is None else own),
    } | ends


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(name: str, value: Any, result: dict[str, Any]) -> list[tuple[str, str]]:
    label = name.replace("_", " ")
    if name in ("loss", "relative_loss") and _is_rounding(result):
        value = 0.0
    match name:
        case "message" | "delta" | "total" | "horizon" | "minimize":
            return []
        case "constraints":
            return [("constraint", _constraint_text(**entry)) for entry in value]
        case "terminal_states":
            return [(label, some(value))]
        case "relative_loss":
            return [(label, f"{100 * value + 0.0:.4g}%")]
        case "loss_bound":
            return [(label, f"{value:.7g}, with probability {1 - result['delta']:.10g}")]
        case "mixing_time_estimate":
            return [("mixing time", f"at least {value:g}" if value < math.inf else "does not mix")]
        case "value_lower" | "value_upper" | "optimum_lower" | "optimum_upper":
            return [
                (label.replace("lower", "at least").replace("upper", "at most"), f"{value:.7g}")
            ]
        case "estimated_value" | "uniform_value":
            ends = (result[name.replace("value", end)] for end in ("low", "high"))
            return [(label, f"{value + 0.0:.6g}{_interval(*ends)}")]
        case "estimated_low" | "estimated_high" | "uniform_low" | "uniform_high":
            return []
        case "samples" | "evaluation_samples":
            return [(label, f"{value:,}")]
    return [(label, f"{value + 0.0:.7g}" if isinstance(value, float) else str(value))]


def _interval(low: float, high: float) -> str:
    if not math.isfinite(high - low):
        return " (no interval)"
    return f" (95% interval {low + 0.0:.6g} to {high + 0.0:.6g})"


def _is_rounding(result: dict[str, Any]) -> bool:
    return abs(result["loss"]) <= _ROUNDING * abs(result["optimal_value"]) < math.inf


def _constraint_text(
    name: str,
    relation: str,
    limit: float,
    level: float | None,
    level_is_exact: bool,
    multiplier: float | None,
    **ends: float,
) -> str:
    known = {"level" if level_is_exact else "estimated level": level, "multiplier": multiplier}
    parts = [f"{what} {number + 0.0:.6g}" for what, number in known.items() if number is not None]
    if "level_low" in ends:
        parts[0] += _interval(ends["level_low"], ends["level_high"])
    if "level_lower" in ends:
        parts.insert(1, "proved from {level_lower:.6g} to {level_upper:.6g}".format(**ends))
    return f"{name} {relation} {limit:.10g}: {', '.join(parts) or 'level unknown'}"


def _actions(chances: dict[str, float]) -> str:
    likely = sorted(chances.items(), key=lambda item: -item[1])
    if likely[0][1] >= 1 - _LEAST_SHOWN:
        return likely[0][0]
    shown = [f"{action} ({chance:.0%})" for action, chance in likely if chance >= _LEAST_SHOWN]
    return some(shown) if shown else f"any of {len(likely):,}"


def aligned(rows: list[tuple[str, str]]) -> list[str]:
    """Each (label, text) as a line, with the texts in one column."""
    width = max((len(label) for label, _ in rows), default=0)
    return [f"{label:<{width}}  {text}".rstrip() for label, text in rows]
