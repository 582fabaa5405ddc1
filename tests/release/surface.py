"""What a program can see of smdjax, as plain data.

``python -m tests.release.surface`` prints it. `surface.json` is that output at the last release.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re

import smdjax

COMMANDS = ("solve", "evaluate", "regress", "sweep", "report", "example")
# The modules whose import paths the manual shows.
MODULES = (
    "smdjax",
    "smdjax.estimators",
    "smdjax.instances",
    "smdjax.theory",
    "smdjax.sweep.statistics",
)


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


def _public(module):
    listed = getattr(module, "__all__", None) or [
        name
        for name, value in vars(module).items()
        if getattr(value, "__module__", "").startswith(module.__name__)
    ]
    return {name: getattr(module, name) for name in listed if not name.startswith("_")}


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted({*fields, *(name for name in dir(kind) if not name.startswith("_"))})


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
    from smdjax.methods import METHODS, factory

    signatures, classes = {}, {}
    for module in map(importlib.import_module, MODULES):
        for name, value in _public(module).items():
            path = f"{module.__name__}:{name}"
            if inspect.isclass(value):
                inherited = dir(int) if issubclass(value, int) else ()
                classes[path] = [member for member in members(value) if member not in inherited]
                for member in classes[path]:
                    if inspect.isfunction(method := getattr(value, member, None)):
                        signatures[f"{path}.{member}"] = parameters(method)
            elif callable(value):
                signatures[path] = parameters(value)
    return {
        "signatures": signatures,
        "classes": classes,
        "methods": {name: parameters(factory(name)) for name in METHODS},
        "built-ins": {name: parameters(f) for name, f in smdjax.instances.BUILT_INS.items()},
        "statuses": {status.label: int(status) for status in smdjax.Status},
        "flags": {command: flags(command) for command in COMMANDS},
    }


if __name__ == "__main__":
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for part, entries in surface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
