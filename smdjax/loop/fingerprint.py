"""Telling one problem from another, so that a run is never continued on the wrong one."""

import dataclasses
import functools
import hashlib
import re
import weakref
from typing import Any

import jax
import numpy as np

from smdjax._pytree import Record, is_traced
from smdjax.loop.solution import State
from smdjax.problems import MDP, Problem

# A problem cannot change, and a long run asks about it at every step.
_known: weakref.WeakKeyDictionary[Problem, Any] = weakref.WeakKeyDictionary()


def digest(problem: Problem) -> str:
    """A digest of the problem's numbers and its functions' names, the same in every release."""
    hashed = hashlib.sha256()

    def absorb(node: Any) -> None:
        if isinstance(node, Record):
            for field in dataclasses.fields(node):  # type: ignore[arg-type]
                value = getattr(node, field.name)
                # Alias tables follow from the rest, and may be laid out otherwise one day. A field
                # at its default may not have existed yet; `mirrored` always has.
                skipped = field.name in ("labels", "provenance") or field.name.endswith("sampler")
                if not skipped and (value is not field.default or field.name == "mirrored"):
                    absorb(value)
        elif callable(node):
            function = _unwrapped(node)
            hashed.update(getattr(function, "__name__", type(function).__name__).encode())
            for leaf in jax.tree.leaves(node):
                if leaf is not node:
                    absorb(leaf)
        elif not isinstance(node, tuple) and not jax.tree_util.all_leaves([node]):
            for leaf in jax.tree.leaves(node):
                absorb(leaf)
        elif (array := np.ascontiguousarray(node)).dtype != object:
            hashed.update(str(np.shape(node)).encode())
            hashed.update(array.ravel().view(np.uint8).data)

    absorb(problem)
    return hashed.hexdigest()


def fingerprint(problem: Problem) -> Any:
    """[2], uint32: `digest`, and what a simulator computes too; None if anything is traced."""
    if is_traced(problem):
        return None
    if problem not in _known:
        code, constants = _program(problem)
        if is_traced(constants):
            return None
        hashed = hashlib.sha256((digest(problem) + code).encode())
        for constant in constants:
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            hashed.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
        _known[problem] = np.frombuffer(hashed.digest()[:8], np.uint32)
    return _known[problem]


def check_same_problem(problem: Problem, state: State) -> None:
    """Refuse a problem other than the run's own, where neither is traced."""
    if state.fingerprint is None or is_traced(state.fingerprint):
        return
    present = fingerprint(problem)
    if present is not None and not (np.asarray(state.fingerprint) == present).all():
        raise ValueError(
            "this run began on a different problem: the transitions, the rewards, the objective, "
            "the start and the constraints must all be the same. Start again with smdjax.solve"
        )


def _program(problem: Problem) -> tuple[str, list[Any]]:
    """A simulator's code, and the arrays that it closes over. Tracing it draws no sample."""
    if problem.has_table or not isinstance(problem, MDP):
        return "", []
    if problem.calls_python:  # What Python code closes over may be its own changing state.
        code = getattr(_unwrapped(problem.dynamics.step), "__code__", None)  # type: ignore[attr-defined]
        text, constants = repr(code and (code.co_code, code.co_consts, code.co_names)), []
    else:
        traced = jax.make_jaxpr(lambda: problem.sample(jax.random.key(0), np.int32(0)))()  # type: ignore[arg-type]
        text, constants = str(traced), list(traced.consts)
    return re.sub(r" at 0x[^>]*>", "", text), constants


def _unwrapped(function: Any) -> Any:
    while isinstance(function, functools.partial) or hasattr(function, "__wrapped__"):
        function = getattr(function, "__wrapped__", None) or function.func
    return function
