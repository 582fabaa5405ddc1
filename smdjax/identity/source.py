"""What a function's code says, in a form that is the same on every version of Python."""

import __future__

import ast
import contextlib
import dis
import functools
import linecache
import sys
import tokenize
import types
import warnings
from collections.abc import Iterator

from smdjax.identity.fingerprint import ALWAYS, Summary, digest

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# These fields of a syntax tree do not change what a function computes.
_IDLE_FIELDS = ("annotation", "returns", "type_comment", "type_params", "kind", "ctx")


@functools.lru_cache(maxsize=4096)
def evidence_of(code: types.CodeType) -> dict[str, Summary]:
    """The best evidence of a function's code, and what to fall back on where there is no source.

    The source is missing for `exec` and for standard input, and is of no use if the file has been
    edited since it was imported. Bytecode then serves within one version of Python, and between
    versions the numbers that are written in the code.
    """
    bytecode, definition = _bytecode(code), None
    for text in _texts(code.co_filename):
        flags = code.co_flags & __future__.annotations.compiler_flag
        found = _definitions(text, flags).get(bytecode, {})
        if definition := found.get(code.co_firstlineno) or next(iter(found.values()), None):
            break
    evidence = {"source": definition} if definition else {}
    evidence[f"bytecode {sys.implementation.cache_tag}"] = bytecode
    evidence[ALWAYS] = digest(repr(sorted(set(_numbers(code)))))
    return {kind: Summary(text) for kind, text in evidence.items()}


def nested(code: types.CodeType) -> list[types.CodeType]:
    """The code of the functions, lambdas and classes that are defined directly within some code."""
    return [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]


def _texts(filename: str) -> Iterator[str]:
    """The texts that code with this file name may have been compiled from."""
    yield "".join(linecache.getlines(filename))  # Notebooks keep their cells here.
    with contextlib.suppress(OSError, SyntaxError, ValueError), tokenize.open(filename) as file:
        yield file.read()
    if filename == "<string>" and "-c" in sys.orig_argv[:-1]:
        yield sys.orig_argv[sys.orig_argv.index("-c") + 1]


@functools.lru_cache(maxsize=64)
def _definitions(text: str, flags: int) -> dict[str, dict[int, str]]:
    """The digest of each function in a text, by its bytecode and its first line.

    Looking a function up by its bytecode proves that the text is what is really running.
    """
    found: dict[str, dict[int, str]] = {}
    unparsable = SyntaxError, ValueError, RecursionError
    with contextlib.suppress(*unparsable), warnings.catch_warnings(action="ignore"):
        tree = ast.parse(text)
        by_line: dict[int, list[Definition]] = {}
        for node in ast.walk(tree):
            if isinstance(node, Definition):
                first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
                by_line.setdefault(first, []).append(node)
        # A notebook compiles each statement by itself, which can give other bytecode.
        modules = [tree, *(ast.Module([statement], []) for statement in tree.body)]
        flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
        codes = [compile(module, "", "exec", flags, dont_inherit=True) for module in modules]
        for code in codes:
            codes += nested(code)
            if own := _node_of(code, by_line.get(code.co_firstlineno, [])):
                names = [
                    argument.arg for argument in ast.walk(own.args) if type(argument) is ast.arg
                ]
                written = digest(repr((names, _normalised(own.body))))
                found.setdefault(_bytecode(code), {})[code.co_firstlineno] = written
    return found


def _node_of(code: types.CodeType, candidates: list[Definition]) -> Definition | None:
    """Which of the definitions that begin on a code's first line it was compiled from."""
    named = [node for node in candidates if getattr(node, "name", "<lambda>") == code.co_name]
    if len(named) < 2:
        return next(iter(named), None)
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if end_column
    ]
    for node in reversed(named):  # The innermost lambda that holds all of the code.
        body = node.body if isinstance(node, ast.Lambda) else node
        start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        if spans and all(start <= first and last <= end for first, last in spans):  # type: ignore[operator]
            return node
    return None


def _normalised(node: object) -> object:
    """A syntax tree without its layout, comments, docstrings and annotations.

    Empty fields are left out, since each version of Python adds some.
    """
    if isinstance(node, list):
        return [_normalised(item) for item in node if not _is_bare_text(item)]
    if isinstance(node, ast.JoinedStr):  # Some versions put empty text between the fields.
        return ["f", *(_normalised(v) for v in node.values if getattr(v, "value", None) != "")]
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = sorted(
        (name, _normalised(value))
        for name, value in ast.iter_fields(node)
        if name not in _IDLE_FIELDS and value is not None and value != []
    )
    return type(node).__name__, fields


def _is_bare_text(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(getattr(node.value, "value", None), str)


def _bytecode(code: types.CodeType) -> str:
    """A digest of the instructions, whatever their file, lines and docstring."""

    def argument(value: object) -> str:
        if isinstance(value, types.CodeType):
            return _bytecode(value)
        return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)

    steps = [(step.opname, argument(step.argval)) for step in dis.get_instructions(code)]
    return digest(repr((code.co_varnames, steps)))


def _numbers(code: types.CodeType) -> Iterator[str]:
    """The numbers, and the tuples of numbers, that some code loads."""
    steps = list(dis.get_instructions(code))
    for step, following in zip(steps, [*steps[1:], steps[0]], strict=True):
        is_line = following.argval == "__firstlineno__"  # Later versions give a class its line.
        if step.opname in ("LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT") and not is_line:
            items = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            if items and all(type(item) in (int, float) for item in items):
                yield repr(step.argval)
    for inner in nested(code):
        yield from _numbers(inner)
