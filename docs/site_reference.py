"""Ends api.md with the docstring of every public name. The tests check the same names."""

import inspect
import re

import smdjax
from smdjax.methods import METHODS, factory
from smdjax.sweep import statistics

CODE = re.compile(r"(``.*?``|`.*?`)", re.DOTALL)
SECTIONS = ("Args:", "Attributes:", "Returns:", "Raises:", "Example:")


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
                lines += [f".. autoclass:: {name}()", "   :members:", ""]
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
