"""Digests of inputs, so that a changed file, problem or solver is never taken for the old one."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smdjax.io.text import check_file
from smdjax.loop.solver import Solver
from smdjax.problems import Game, Problem
from smdjax.problems.python_simulator import PythonSimulator
from smdjax.sweep.config import frame
from smdjax.sweep.config.cell import digest

Once = Callable[..., str]  # ``once(key, function, *args)`` calls the function once for each key


def shape_of(tree: Any) -> Any:
    """What a compilation depends on: a tree's structure, and its leaves' shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), dtype_of(leaf)) for leaf in leaves)


def dtype_of(leaf: Any) -> np.dtype:
    """The dtype of an array or a Python number."""
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype


def of_file(path: Path) -> str:
    """A digest of a file's bytes."""
    check_file(path, 2**63)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def of_numbers(tree: Any) -> str:
    """A digest of a tree's leaves."""
    arrays = map(np.asarray, jax.tree.leaves(tree))
    return digest(" ".join(f"{a.shape} {a.dtype} {digest(a.tobytes())}" for a in arrays))


def of_python(function: Any) -> str:
    """A digest of a Python function's own code, and of the numbers and arrays that it names."""
    function = inspect.unwrap(function)
    bound = []
    if isinstance(function, functools.partial):
        bound, function = [*function.args, *function.keywords.values()], function.func
    if not inspect.isroutine(function):
        function = type(function).__call__
    if not hasattr(function, "__code__"):
        return function.__name__
    found, code = inspect.getclosurevars(function), function.__code__
    named = sorted((dict(found.globals) | dict(found.nonlocals)).items())
    values = [*code.co_consts, *(function.__defaults__ or ()), *bound, *(v for _, v in named)]
    numbers = [v for v in values if isinstance(v, int | float | str | np.number | np.ndarray)]
    return digest(f"{code.co_code.hex()} {code.co_names} {of_numbers(numbers)}")


def of_program(function: Callable[..., Any], *args: Any) -> str:
    """A digest of what a JAX function computes, with the constants that it closes over."""
    try:
        return digest(jax.jit(lambda *args: function(*args)).lower(*args).as_text())
    except Exception as error:  # its runs will meet the same error, and make rows of it
        return type(error).__name__


@functools.singledispatch
def of_problem(mdp: Any, once: Once) -> str:
    """A digest of a problem's numbers, and of its simulator's code."""
    code = "table"
    if isinstance(mdp.dynamics, PythonSimulator):
        code = of_python(mdp.dynamics.step.func)
    elif not mdp.has_table:
        code = once(shape_of(mdp), of_program, frame.sample, mdp, jax.random.key(0))
    if mdp.total or mdp.horizon or mdp.minimize:  # Stored digests of the others must still match.
        code += f" {mdp.total} {mdp.horizon} {mdp.minimize}"
    return f"{of_numbers(mdp)} {code} {mdp.constraint_set.columns} {mdp.constraint_set.signs}"


@of_problem.register
def _(game: Game, once: Once) -> str:
    return f"{of_numbers(game)} {game.mirrored}"


def of_solver(problem: Problem, solver: Solver, once: Once) -> str:
    """A digest of a prepared solver's numbers, and of what it computes."""
    shape, key = shape_of((problem, solver)), np.zeros(2, np.uint32)
    return f"{of_numbers(solver)} {once(shape, of_program, frame.run, problem, solver, key)}"
