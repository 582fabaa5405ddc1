"""Every study by name, and what it asks of the runs of its config."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from sweeps import comparisons, scaling
from sweeps.bench import Bench
from sweeps.comparisons import Results
from sweeps.scaling import Question


def _ask(name: str, questions: Sequence[Question], bench: Bench) -> Results:
    sweep = bench.sweep(bench.config(name))
    questions = [question for question in questions if question.cells(sweep)]  # Quick has fewer.
    controls = [scaling.strongest_control(question, sweep) for question in questions]
    panels, exponents, points = [], [], []
    for question, (control, error) in zip(questions, controls, strict=True):
        panel, rows, own = scaling.answer(question, scaling.budget_curves(question, sweep))
        known = {"target": max(question.targets), "control": control, "control_error": error}
        panels += [panel] if panel.lines else []
        exponents += [row | known for row in rows]
        points += own
    return {name: panels}, {name: pd.DataFrame(exponents), f"{name}-points": pd.DataFrame(points)}


def _on(source: str, methods: Sequence[str] = (), **fixed: Any) -> Callable[[dict[str, Any]], bool]:
    """The cells of one source with these settings, and of these methods if any are named."""
    wanted = {"source": source, **fixed}.items()
    return lambda cell: wanted <= cell.items() and (not methods or cell["method"] in methods)


# Only these have a duality gap, and the paper's theorems are about the first alone.
_SADDLE = ("smd", "smd-sync")
_HARD, _SKEWED = _on("hard-discounted", _SADDLE), _on("skewed", _SADDLE)
_NARROW = _on("hard-discounted", _SADDLE, choices=2)
_WIDE = _on("hard-discounted", ("mdvi", "plugin"), choices=32)
_SLOW = functools.partial(_on, "slow-mixing")
_BY_K, _BY_D = _on("planted-feasibility", cost_bound=4), _on("planted-feasibility", costs=4)
_GAPS, _LOSS = [1, 0.56, 0.32, 0.18, 0.1], ("relative_loss", [0.3])
_SQUARE = {"smd": 2, "plugin": 2}
_TABLE_2 = ("smoothing", "mirror-prox", "dual-extrapolation", "area-convex", "coordinate")
_SIZE = {"smd": 1} | dict.fromkeys(_TABLE_2, 2)

QUESTIONS = {
    "epsilon": [
        Question("gap, discounted", "epsilon", "gap", _GAPS, _SQUARE, _HARD),
        Question("gap, average reward", "epsilon", "gap", _GAPS, _SQUARE, _SKEWED),
        Question("loss, discounted", "margin", *_LOSS, _SQUARE, _SLOW(discount=0.9)),
        Question("loss, average reward", "margin", *_LOSS, {"smd": 2}, _SLOW(discount=1)),
    ],
    "pairs": [
        Question("gap", "pairs", "gap", [1], {"smd": 1}, _SKEWED),
        Question("loss", "pairs", *_LOSS, {"smd": 1}, _SLOW()),
    ],
    "mixing": [
        Question("gap", "mixing_time", "gap", [2], {"smd": 2}, _SKEWED),
        Question("loss", "mixing_time", *_LOSS, {"smd": 2}, _SLOW()),
    ],
    "discount": [
        Question("gap", "horizon", "gap", [0.8], {"smd": 2}, _NARROW),
        Question("loss, 2 choices", "horizon", "loss", [0.0225], {"smd": 4}, _NARROW),
        Question("loss, 32 choices", "horizon", "loss", [0.01], {"plugin": 3}, _WIDE),
    ],
    "tau": [Question("loss", "tau", *_LOSS, {"smd": 0, "pi-learning, published": 2})],
    "constrained": [
        Question("gap, K", "costs", "gap", [1.7], {"smd": 1}, _BY_K),
        Question("gap, D", "cost_bound", "gap", [1.7], {"smd": 2}, _BY_D),
        Question("violation, K", "costs", "violation", [0.12], {"smd": 1}, _BY_K),
        Question("violation, D", "cost_bound", "violation", [0.12], {"smd": 2}, _BY_D),
    ],
    "games": [
        Question("a coarse gap", "size", "gap", [0.2], _SIZE),
        Question("a finer gap", "size", "gap", [0.1], _SIZE),
    ],
}
STUDIES: dict[str, Callable[[Bench], Results]] = {
    **{name: functools.partial(_ask, name, questions) for name, questions in QUESTIONS.items()},
    "equal-samples": comparisons.equal_samples,
    "steps": comparisons.steps,
}
