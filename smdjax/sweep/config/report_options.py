"""The options of a report, from a config's ``[report]`` or from the command line."""

from collections.abc import Mapping
from typing import Any

from smdjax._checks import check_between
from smdjax._spelling import hint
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


def report_options(table: Any) -> dict[str, Any]:
    """Check the options. All but the title become lists."""
    if not isinstance(table, Mapping):
        raise ValueError("report must be one table, [report]")
    refuse_unknown(table, ("title", "measure", "epsilon", "pool"), "[report]")
    options: dict[str, Any] = {
        key: [] if key == "pool" and value == [] else list(axis(f"report.{key}", value))
        for key, value in table.items()
        if key != "title"
    }
    for measure in options.get("measure", []):
        if not isinstance(measure, str) or measure not in ERRORS:
            raise ValueError(f"report.measure cannot be {measure!r}; {hint(measure, ERRORS)}")
    for epsilon in options.get("epsilon", []):
        check_between("report.epsilon", epsilon, 0)
    return options | ({"title": str(table["title"])} if "title" in table else {})
