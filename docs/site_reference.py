"""The list of what is public, and the reference that ends api.md with those names' docstrings.

`tests/release/surface.py` locks the same list at each release.
"""

import dataclasses
import inspect
import re

import smdjax
from smdjax.methods import METHODS, factory
from smdjax.sweep import statistics

CODE = re.compile(r"(``.*?``|`.*?`)", re.DOTALL)
SECTIONS = ("Args:", "Attributes:", "Returns:", "Raises:", "Example:")

_ANSWER = """
    policy values occupancy levels multipliers unmet x y loss_bound delta status message
    level_lower level_upper replace
"""
# The members that each public class offers. Its others serve the package, and may change.
MEMBERS = {
    "smdjax.Answer": _ANSWER,
    "smdjax.Solution": f"{_ANSWER} samples state curve",
    "smdjax.Estimator": """
        primal dual primal_moment dual_moment dual_entry multiplier_moment multiplier_entry
        samples keys replace
    """,
    "smdjax.Game": "rows columns b c radius times transposed_times",
    "smdjax.InputWarning": "",
    "smdjax.MDP": """
        states actions pairs constraints discount start start_sampler state action is_terminal
        labels sign sample draw state_at state_number with_objective with_discount with_start
        with_mixing_time with_compact_actions with_shared_actions
    """,
    "smdjax.Solver": """
        name solves serial scaled_by_range prepare cost block init step run answer finished
        enlarged replace
    """,
    "smdjax.Status": "OK NON_FINITE STALLED INFEASIBLE UNCERTIFIED FULL UNBOUNDED label message",
    "smdjax.sweep.statistics.Estimate": "value low high",
}


def public_names():
    """{heading: {import path: function or class}}."""
    modules = [smdjax, smdjax.estimators, smdjax.instances, smdjax.theory, statistics]
    groups = {f"`{module.__name__}`": _defined_in(module) for module in modules}
    groups["The other methods"] = {
        f"{build.__module__}.{build.__name__}": build
        for build in map(factory, METHODS)
        if build.__name__ not in smdjax.__all__
    }
    return groups


def all_members(kind):
    """The names of a class's fields and attributes, whether they are public or not."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {*fields, *(name for base in kind.__mro__ for name in vars(base))}


def _defined_in(module):
    names = getattr(module, "__all__", None) or [
        name
        for name, value in vars(module).items()
        if getattr(value, "__module__", "").startswith(module.__name__) and name[0] != "_"
    ]
    values = {name: getattr(module, name) for name in sorted(names, key=str.lower)}
    return {f"{module.__name__}.{name}": value for name, value in values.items() if callable(value)}


def add_reference(app, page, source):
    if page != "api":
        return
    lines = []
    for heading, members in public_names().items():
        lines += ["", f"## {heading}", "", "```{eval-rst}"]
        for path, value in members.items():
            module, name = path.rsplit(".", 1)
            lines += [f".. currentmodule:: {module}", ""]
            if inspect.isclass(value):
                hidden = ", ".join(sorted(all_members(value) - set(MEMBERS[path].split())))
                lines += [f".. autoclass:: {name}()", "   :members:"]
                lines += [f"   :exclude-members: {hidden}", ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        lines += ["```", ""]
    source[0] += "\n".join(lines)


def as_restructured_text(app, what, name, value, options, lines):
    """Docstrings are written for `help`: an indented formula is code, and | and * are no markup."""
    paragraphs, in_sections = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        in_sections |= paragraph.startswith(SECTIONS)
        if paragraph.startswith(" ") and not in_sections:
            paragraphs += [".. code-block:: text", paragraph]
        elif ">>>" in paragraph:
            paragraphs.append(paragraph)
        else:
            parts = CODE.split(paragraph)
            parts[::2] = [re.sub(r"[|*](?!\*?\w+:)|(?<=\w)_\b", r"\\\g<0>", x) for x in parts[::2]]
            paragraphs.append("".join(parts))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def setup(app):
    app.connect("source-read", add_reference)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)  # Before napoleon.
    return {"parallel_read_safe": True}
