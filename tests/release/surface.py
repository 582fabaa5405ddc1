"""What the manual offers to programs, as plain data.

`surface.json` is the lock: all that any release has offered. At a release,
``python -m tests.release.surface`` adds to it what is new, and takes nothing out.
"""

import argparse
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import smdjax
from docs.site_reference import MEMBERS, public_names
from smdjax.methods import METHODS, factory

LOCK = Path(__file__).with_name("surface.json")
DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = ("solve", "evaluate", "regress", "sweep", "report", "example")


def parameters(function):
    """[name, kind, default] of each parameter; the default is None if there is none."""
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(" at 0x.*", "", repr(p.default)),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def offered():
    """{"module:name": value} of the names in the reference, and of those that pages import."""
    paths = [
        ":".join(path.rsplit(".", 1))
        for heading, names in public_names().items()
        if heading != "The other methods"  # They are locked by name, wherever they move.
        for path in names
    ]
    for page in sorted(DOCS.rglob("*.md")):
        for module, names in re.findall(
            r"(?m)^from (smdjax\S*) import (.*)", page.read_text("utf-8")
        ):
            paths += [f"{module}:{name}" for name in names.split(", ")]
    values = {path: pkgutil.resolve_name(path) for path in paths}
    return {path: value for path, value in values.items() if callable(value)}


def flags(command):
    """Each flag's action, number of values and default."""
    parser = argparse.ArgumentParser()
    importlib.import_module(f"smdjax.cli.{command}").add_arguments(parser)
    return {
        flag: [type(action).__name__, action.nargs, repr(action.default)]
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


def surface():
    signatures, classes = {}, {}
    for path, value in offered().items():
        if not inspect.isclass(value):
            signatures[path] = parameters(value)
            continue
        classes[path] = sorted(MEMBERS.get(path.replace(":", "."), "").split())
        for member in classes[path]:
            if inspect.isfunction(method := getattr(value, member, None)):
                signatures[f"{path}.{member}"] = parameters(method)
    return {
        "signatures": signatures,
        "classes": classes,
        "methods": {name: parameters(factory(name)) for name in METHODS},
        "built-ins": {name: parameters(f) for name, f in smdjax.instances.BUILT_INS.items()},
        "statuses": {status.label: int(status) for status in smdjax.Status},
        "flags": {command: flags(command) for command in COMMANDS},
    }


def renewed(locked, today):
    """The lock with today's surface added. An entry that is no longer offered stays as it was."""
    merged = {part: locked[part] | entries for part, entries in today.items()}
    for path, members in locked["classes"].items():
        merged["classes"][path] = sorted({*members, *merged["classes"][path]})
    return merged


if __name__ == "__main__":
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for part, entries in renewed(json.loads(LOCK.read_text("utf-8")), surface()).items()
    ]
    LOCK.write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")
