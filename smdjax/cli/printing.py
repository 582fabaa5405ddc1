"""Showing a problem and a result, as text or as JSON."""

import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from smdjax.io.csv.ids import some
from smdjax.io.policies import policy_dict
from smdjax.loop.solver import Answer, Status
from smdjax.problems import MDP, Game, Problem

_STATES_SHOWN = 24
_EXACT = ("value", "optimal_value", "relative_loss", "gap", "mixing_time_estimate")


def describe(source: str, problem: Problem) -> None:
    """Say on standard error what was loaded."""
    if isinstance(problem, Game):
        print(f"{source}: a game of {problem.rows:,} x {problem.columns:,}", file=sys.stderr)
        return
    sizes = {"state": problem.states, "action": problem.actions, "pair": problem.pairs}
    sink = problem.labels.sink
    sizes.update(state=problem.states - sink, pair=problem.pairs - int(np.sum(problem.terminal)))
    parts = [f"{size:,} {name}{'s' * (size != 1)}" for name, size in sizes.items()]
    average = problem.discount == 1
    parts.append("average reward" if average else f"discount {float(problem.discount)}")
    notes = list(problem.labels.notes)
    if ends := _terminal_states(problem):
        which = f"state {ends[0]} is" if len(ends) == 1 else f"states {some(ends)} are"
        notes.append(f"{which} terminal: there is no action there, and no more reward")
    if average and (ends or sink):
        notes.append("an episode that ends has an average reward of 0; --discount may suit better")
    print(
        f"{source}: {', '.join(parts)}", *(f"note: {n}" for n in notes), sep="\n", file=sys.stderr
    )


def verdict(status: Status, message: str) -> dict[str, Any]:
    """A result's status, with its message unless it is ok."""
    return {"status": status.label} | ({} if status == Status.OK else {"message": message})


def figures(problem: Problem, answer: Answer, exact: dict[str, Any]) -> dict[str, Any]:
    """The numbers of a result, by the names that its JSON uses."""
    found: dict[str, Any] = {name: float(exact[name]) for name in _EXACT if name in exact}
    if answer.loss_bound is not None and answer.delta is not None:
        found.update(loss_bound=float(answer.loss_bound), delta=float(answer.delta))
    if isinstance(problem, MDP):
        if problem.constraints:
            limits = range(problem.constraints)
            found["constraints"] = [_constraint(problem, answer, exact, k) for k in limits]
        if ends := _terminal_states(problem):
            found["terminal_states"] = ends
    return found


def show(
    result: dict[str, Any],
    problem: Problem,
    answer: Any,
    *,
    as_json: bool,
    footer: Sequence[tuple[str, str]] = (),
) -> None:
    """Print a result. `answer`, unless it is None, adds its policy or strategies.

    `footer` has rows for the text alone, such as the time: the JSON depends only on the run.
    """
    if "message" in result:
        print(f"smdjax: {result['status']}: {result['message']}", file=sys.stderr)
    if as_json:
        print(json.dumps(_strict(result | _choices(problem, answer)), allow_nan=False))
        return
    rows = [row for name, value in result.items() for row in _rows(name, value, result)]
    print(*aligned([*rows, *footer]), sep="\n")
    if answer is not None and lists_policy(problem) and np.isfinite(answer.policy).all():
        policy = _choices(problem, answer)["policy"]
        rows = [(state, _actions(chances)) for state, chances in policy.items()]
        print("", *aligned([("state", "action"), *rows]), sep="\n")


def lists_policy(problem: Problem) -> bool:
    """Whether the text is short enough to end with the policy."""
    return isinstance(problem, MDP) and problem.states <= _STATES_SHOWN


def _terminal_states(mdp: MDP) -> list[str]:
    own = np.asarray(mdp.terminal)[: mdp.states - mdp.labels.sink]
    return [mdp.labels.state(state) for state in np.flatnonzero(own).tolist()]


def _constraint(mdp: MDP, answer: Answer, exact: dict[str, Any], k: int) -> dict[str, Any]:
    def entry(values: Any) -> float | None:
        return None if values is None else float(values[k])

    own = answer.multipliers
    return {
        "name": mdp.labels.cost(mdp.constraint_set.columns[k]),
        "relation": "<=" if mdp.constraint_set.signs[k] > 0 else ">=",
        "limit": entry(mdp.constraint_set.threshold),
        "level": entry(exact.get("levels", answer.levels)),
        "level_is_exact": "levels" in exact,
        "multiplier": entry(exact.get("multipliers") if own is None else own),
    }


def _choices(problem: Problem, answer: Any) -> dict[str, Any]:
    if answer is None:
        return {}
    if isinstance(problem, MDP):
        return {"policy": policy_dict(problem, answer.policy)}
    return {"x": np.asarray(answer.x).tolist(), "y": np.asarray(answer.y).tolist()}


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(name: str, value: Any, result: dict[str, Any]) -> list[tuple[str, str]]:
    label = name.replace("_", " ")
    match name:
        case "message" | "delta":
            return []
        case "constraints":
            return [("constraint", _limit(**limit)) for limit in value]
        case "terminal_states":
            return [(label, some(value))]
        case "relative_loss":
            return [(label, f"{round(value, 6) + 0.0:.3%} of the uniform policy's loss")]
        case "loss_bound":
            return [(label, f"{value:.7g}, with probability {1 - result['delta']:.10g}")]
        case "mixing_time_estimate":
            return [("mixing time", f"at least {value:g}" if value < math.inf else "does not mix")]
        case "value_lower" | "optimum_upper":
            bound = "value at least" if name == "value_lower" else "optimum at most"
            return [(bound, f"{value:.7g}")]
        case "samples":
            return [(label, f"{value:,}")]
    return [(label, f"{value + 0.0:.7g}" if isinstance(value, float) else str(value))]


def _limit(
    name: str, relation: str, limit: float, level: Any, level_is_exact: bool, multiplier: Any
) -> str:
    known = {"level" if level_is_exact else "estimated level": level, "multiplier": multiplier}
    parts = [f"{what} {number + 0.0:.6g}" for what, number in known.items() if number is not None]
    return f"{name} {relation} {limit:.10g}: {', '.join(parts) or 'level unknown'}"


def _actions(chances: dict[str, float]) -> str:
    likely = sorted(chances.items(), key=lambda item: -item[1])
    if likely[0][1] >= 0.995:
        return likely[0][0]
    shown = [f"{action} ({chance:.0%})" for action, chance in likely if chance >= 0.005]
    return some(shown) if shown else f"any of {len(likely):,}"


def aligned(rows: list[tuple[str, str]]) -> list[str]:
    """Each (label, text) as a line, with the texts in one column."""
    width = max((len(label) for label, _ in rows), default=0)
    return [f"{label:<{width}}  {text}".rstrip() for label, text in rows]
