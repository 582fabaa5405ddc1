"""The options of a report, from a config's ``[report]`` or from the command line."""

from collections.abc import Mapping
from typing import Any

from smdjax._core.checks import check_between, whole_number
from smdjax._core.messages import hint
from smdjax.sweep.config.axes import axis, refuse_unknown

POOLED = ("problem_seed", "model")
# What a report can show, and its name on an axis. Lower is better in each.
ERRORS = {
    "relative_loss": "relative loss",
    "loss": "loss",
    "gap": "duality gap",
    "violation": "violation",
    "loss_or_violation": "larger of loss and violation",
    "loss_bound": "certified bound on the loss",
}
# What stands in for an error where there is no exact value. Higher is better in the first.
ESTIMATES = {"estimated_value": "estimated value", "estimated_cost": "estimated cost"}
NAMES = ERRORS | ESTIMATES


def report_options(table: Any) -> dict[str, Any]:
    """Check the options. All but the title become lists."""
    if not isinstance(table, Mapping):
        raise ValueError("report must be one table, [report]")
    refuse_unknown(table, ("title", "measure", "epsilon", "pool", "tuning_seeds"), "[report]")
    options: dict[str, Any] = {
        key: [] if key == "pool" and value == [] else list(axis(f"report.{key}", value))
        for key, value in table.items()
        if key != "title"
    }
    for measure in options.get("measure", []):
        if not isinstance(measure, str) or measure not in NAMES:
            raise ValueError(f"report.measure cannot be {measure!r}; {hint(measure, NAMES)}")
    for epsilon in options.get("epsilon", []):
        check_between("report.epsilon", epsilon, 0)
    if "tuning_seeds" in options:
        seeds = options["tuning_seeds"]
        options["tuning_seeds"] = [whole_number("report.tuning_seeds", s, least=0) for s in seeds]
    return options | ({"title": str(table["title"])} if "title" in table else {})
