"""Every study by name: its configs, and what is asked of their runs."""

import functools
from collections.abc import Callable, Sequence

import pandas as pd

from sweeps import comparisons, scaling
from sweeps.bench import Bench
from sweeps.comparisons import Results
from sweeps.scaling import Question


def _ask(configs: Sequence[str], questions: Sequence[Question], bench: Bench) -> Results:
    found = [scaling.budget_curves(bench.curves(bench.config(name))) for name in configs]
    answers = [scaling.answer(question, pd.concat(found)) for question in questions]
    panels = [panel for panel, _ in answers if panel.lines]
    return {configs[0]: panels}, [row for _, rows in answers for row in rows]


def _study(configs: Sequence[str], *questions: Question) -> Callable[[Bench], Results]:
    return functools.partial(_ask, configs, questions)


def _smd(exponent: float) -> dict[str, float]:
    """The theorems are about `smd` alone."""
    return {"smd": exponent}


_GARNET, _SLOW = {"source": "garnet"}, {"source": "slow-mixing"}
_HARD = {"source": "hard-discounted"}
_K, _D = {"cost_bound": 4}, {"costs": 4}
# The two methods' gaps under constraints lie too far apart for one epsilon to measure both.
_SERIAL, _SYNC = {"method": "smd"}, {"method": "smd-sync"}
_TABLE_2 = ("smoothing", "mirror-prox", "dual-extrapolation", "area-convex", "coordinate")
_SIZE = _smd(1) | dict.fromkeys(_TABLE_2, 2)

STUDIES: dict[str, Callable[[Bench], Results]] = {
    "epsilon": _study(
        ["epsilon"],
        Question("garnet, gap", "epsilon", "gap", [4, 2, 1, 0.5], _smd(2), _GARNET),
        Question(
            "garnet, loss", "epsilon", "loss", [0.32, 0.16, 0.08, 0.04, 0.02], _smd(2), _GARNET
        ),
        Question("slow-mixing, gap", "epsilon", "gap", [2, 1.4, 1, 0.7], _smd(2), _SLOW),
        Question(
            "slow-mixing, loss", "epsilon", "loss", [0.08, 0.04, 0.02, 0.01, 0.005], _smd(2), _SLOW
        ),
    ),
    "pairs": _study(
        ["pairs"],
        Question("gap", "pairs", "gap", [2], _smd(1)),
        Question("loss", "pairs", "loss", [0.2], _smd(1)),
    ),
    "mixing": _study(
        ["mixing"],
        Question("gap", "mixing_time", "gap", [1], _smd(2)),
        Question("loss", "mixing_time", "loss", [0.02], _smd(2)),
    ),
    "discount": _study(
        ["discount"],
        Question("garnet, gap", "horizon", "gap", [0.7], _smd(2), _GARNET),
        Question("garnet, loss", "horizon", "loss", [0.02], _smd(4), _GARNET),
        Question("hard-discounted, gap", "horizon", "gap", [0.7], _smd(2), _HARD),
        Question("hard-discounted, loss", "horizon", "loss", [0.045], _smd(4), _HARD),
    ),
    "tau": _study(
        ["tau"], Question("loss", "tau", "loss", [0.04], {"smd": 0, "pi-learning, published": 2})
    ),
    "constrained": _study(
        ["constrained"],
        Question("K, violation", "costs", "violation", [0.05], _smd(1), _K),
        Question("K, smd's gap", "costs", "gap", [10], _smd(1), _K | _SERIAL),
        Question("K, smd-sync's gap", "costs", "gap", [0.7], {}, _K | _SYNC),
        Question("D, violation", "cost_bound", "violation", [0.05], _smd(2), _D),
        Question("D, smd's gap", "cost_bound", "gap", [10], _smd(2), _D | _SERIAL),
        Question("D, smd-sync's gap", "cost_bound", "gap", [0.7], {}, _D | _SYNC),
    ),
    "games": _study(
        ["games", "games-smd"],
        Question("a coarse gap", "size", "gap", [0.2], _SIZE),
        Question("a finer gap", "size", "gap", [0.1], _SIZE),
    ),
    "equal-samples": comparisons.equal_samples,
    "steps": comparisons.steps,
}
