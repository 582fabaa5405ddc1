"""The method for a command that names none."""

import functools
from collections.abc import Collection
from pathlib import Path
from typing import Any

from smdjax.io.checkpoint import saved_solver
from smdjax.problems import Game, Problem
from smdjax.running.jobs import defaults
from smdjax.running.scoring import scorer
from smdjax.running.solvers import find_method

# `mdvi` is chosen from this many pairs, given this many samples for each. On lost sales (1,331
# pairs) and criss-cross (8,192) it then lost a fifth of what `guided` did, in less time; with 20
# samples a pair it lost as much or more.
_LARGE_PAIRS, _ENOUGH_EACH = 1000, 100
# On a Garnet and on Taxi, `guided` lost far less. So it keeps a table up to this round number of
# pairs, where its planning starts to take long.
_LARGE_TABLE = 10**5
# News takes `mdvi` about four samples a pair for each step ahead. This leaves a margin.
_EACH_A_STEP = 20

Choice = tuple[str, str]  # a method's name, and the reason for it


def choose(
    problem: Problem,
    samples: int | None,
    epsilon: float | None,
    options: Collection[str] = (),
    checkpoint: str | None = None,
) -> Choice:
    """The method that suits the problem and the budget, unless the other arguments imply one."""
    papers = defaults(problem).method
    name, reason = _suited(problem, samples, epsilon)
    if checkpoint and Path(checkpoint).exists():
        solver = saved_solver(checkpoint)
        saved = getattr(getattr(solver, "solver", solver), "name", name)
        if saved != name and saved in (papers, "guided", "mdvi"):
            return saved, f"{checkpoint} holds a run of it"
    if not set(options) <= set(find_method(name).options.named):
        return papers, f"{name} has no such options, so they are taken for those of {papers}"
    return name, reason


@functools.singledispatch
def _suited(mdp: Any, samples: int | None, epsilon: float | None) -> Choice:
    if epsilon is not None:
        return "guided", "it stops once its samples certify epsilon"
    if mdp.is_known and samples is None:
        return "exact", "the transitions are known, and no budget of samples was given"
    if mdp.constraints:
        return "guided", "it takes constraints, and needs no tuning"
    each = (samples or defaults(mdp).samples) // mdp.pairs
    if mdp.pairs < (_LARGE_TABLE if mdp.has_table else _LARGE_PAIRS):
        return "guided", f"it gets most from the samples, and {mdp.pairs:,} pairs are quick to plan"
    if mdp.objective.episodic:
        return "guided", "it plans for episodes of any length"
    # A discount's horizon is gradual, so half of it counts. Under average reward the scale is 1,
    # as nothing tells how far ahead a decision must look.
    steps = mdp.horizon or round(float(mdp.objective.scale) / 2)
    enough = max(_ENOUGH_EACH, _EACH_A_STEP * steps)
    if each < enough:
        return (
            "guided",
            f"{each:,} samples a pair are few here, and it gets most from them",
        )
    return "mdvi", f"it is faster on {mdp.pairs:,} pairs, and {each:,} samples each are enough"


@_suited.register
def _(game: Game, samples: int | None, epsilon: float | None) -> Choice:
    if samples is not None or epsilon is not None:
        return "smd", "this is a game, with a budget or an epsilon"
    if game.has_table and scorer(game).is_small():
        return "exact", "the matrix is known, and no budget of samples was given"
    return "smd", "this game's matrix is large or not stored"
