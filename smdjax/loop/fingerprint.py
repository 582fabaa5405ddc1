"""Telling one problem from another, so that a run is never continued on the wrong one.

A problem is described part by part, under the names that its author knows. No name of smdjax's own
classes, fields or functions enters a fingerprint, so those can change freely.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import is_traced
from smdjax.identity.fingerprint import Computed, Fingerprint, Summary, sketch
from smdjax.identity.history import excuse_changes, identify
from smdjax.identity.ownership import release_of
from smdjax.identity.values import contents
from smdjax.loop.solution import State
from smdjax.models.model import Model
from smdjax.models.simulator import Simulator
from smdjax.objectives import FROM_SETTINGS
from smdjax.problems import MDP, Game, Problem
from smdjax.problems.dynamics import Table
from smdjax.problems.provenance import undeclared

# How many pairs a JAX simulator is tried on, each with a key of its own.
_PROBES = 32

Probe = Callable[[object, np.ndarray, np.ndarray], tuple[Array, ...] | None]


@contents.register
def _parts_of_mdp(mdp: MDP) -> dict[str, object]:
    constraints = mdp.constraint_set
    parts: dict[str, object] = {
        "the available actions": (mdp.state, mdp.action, mdp.actions),
        "the objective": (mdp.discount, mdp.total, mdp.horizon, mdp.minimize),
        "the start": mdp.start,
        "the terminal states": (mdp.terminal, mdp.endings and mdp.endings.reward),
        "the constraints": (constraints.threshold, constraints.columns, constraints.signs),
        "the mixing time": mdp.mixing_time,
    }
    if type(mdp.objective) not in FROM_SETTINGS:
        parts["the objective's class"] = mdp.objective
    ranges = {"the ranges": (Computed(mdp.reward_range), Computed(mdp.cost_range))}
    return parts | _parts_of_dynamics(mdp) | ranges


def _parts_of_dynamics(mdp: MDP) -> dict[str, object]:
    dynamics = mdp.dynamics
    if isinstance(dynamics, Table):
        return {
            "the transitions": (dynamics.offsets, dynamics.successor, dynamics.probability),
            "the rewards": dynamics.reward,
            "the costs": dynamics.costs,
        }
    if not isinstance(dynamics, Simulator):
        return {"the dynamics": dynamics}
    parts: dict[str, object] = {"the costs": dynamics.pair_costs, "version": dynamics.version}
    if not isinstance(dynamics, Model):
        is_batched = mdp.calls_python and dynamics.step.func.batched  # type: ignore[attr-defined]
        return parts | {"step": dynamics.step, "batched": is_batched}
    rules = dynamics.step.rules
    return parts | {
        "transition": rules.transition,
        "states": dynamics.step.states.every,
        "actions": rules.actions.every,
        "events": None if rules.events is None else rules.events.every,
        "probabilities": rules.probabilities,
        "the undeclared arguments": undeclared(mdp),
    }


@contents.register
def _parts_of_game(game: Game) -> dict[str, object]:
    stored = game.stored
    matrix = stored and (stored.entries, stored.offsets, stored.column, game.mirrored)
    return {"the matrix": matrix, "b": game.b, "c": game.c, "the radius": game.radius}


def parts_of(problem: Problem) -> dict[str, object]:
    """All that defines a problem, by name."""
    parts = contents(problem)
    return parts if isinstance(parts, dict) else {"the problem": parts}


@dataclasses.dataclass
class _Known:
    """A problem's latest fingerprint, and its `probed` one once that has been asked for."""

    fingerprint: Fingerprint | None
    probed: Fingerprint | None = None
    may_keep_state: bool = False  # until a run has left its variables as they were


# A long run asks about its problem at every step.
_known: weakref.WeakKeyDictionary[Problem, _Known] = weakref.WeakKeyDictionary()


def fingerprint(problem: Problem, *, afresh: bool = False) -> Fingerprint | None:
    """A problem's fingerprint, or None if anything is traced.

    A table cannot change, but what a function reads can. `afresh` looks at that again.
    """
    if is_traced(problem):
        return None
    known = _known.get(problem)
    if known is None or (afresh and not problem.has_table):
        found = identify(parts_of(problem), compiled=not problem.calls_python)
        if known is None or found != known.fingerprint:
            known = _known[problem] = _Known(found, may_keep_state=not problem.has_table)
    return known.fingerprint


def marker(problem: Problem, *, afresh: bool = False) -> np.ndarray | None:
    """[2], uint32: the tag of the fingerprint, which a run's state carries within a process."""
    found = fingerprint(problem, afresh=afresh)
    return None if found is None else np.frombuffer(bytes.fromhex(found.tag), np.uint32)


def is_same_problem(problem: Problem, state: State, *, afresh: bool = False) -> bool:
    """Whether a run began on this problem. If either is traced, it is taken to have."""
    if state.fingerprint is None or is_traced(state.fingerprint):
        return True
    present = marker(problem, afresh=afresh)
    return present is None or bool((np.asarray(state.fingerprint) == present).all())


def check_same_problem(problem: Problem, state: State, *, afresh: bool = False) -> None:
    """Refuse a problem other than the run's own."""
    if not is_same_problem(problem, state, afresh=afresh):
        raise ValueError(
            "this run began on a different problem: the transitions, the rewards, the objective, "
            "the start and the constraints must all be the same, and so must a simulator's code "
            "and the values that it reads. Start again with smdjax.solve; or if the change affects "
            "no sample, save the run and load it with force=True"
        )


@contextlib.contextmanager
def running(problem: Problem, state: State) -> Iterator[None]:
    """Check a problem before a run, and excuse what the run itself does to its variables."""
    known = _known.get(problem)
    is_watched = not problem.has_table and (known is None or known.may_keep_state)
    check_same_problem(problem, state, afresh=is_watched)
    known = _known.get(problem)
    try:
        yield
    finally:
        if is_watched and known and not is_traced(state):
            known.may_keep_state = excuse_own_changes(problem)


@contextlib.contextmanager
def sampling(problem: Problem) -> Iterator[None]:
    """Excuse what a Python simulator does to its variables when it is sampled outside a run."""
    is_watched = problem.calls_python and fingerprint(problem, afresh=True) is not None
    try:
        yield
    finally:
        if is_watched:
            excuse_own_changes(problem)


def excuse_own_changes(problem: Problem) -> bool:
    """`excuse_changes`, for a problem that has just been sampled."""
    return excuse_changes(parts_of(problem), compiled=not problem.calls_python)


def stored_fingerprint(problem: Problem, probe: Probe | None = None) -> Fingerprint:
    """The fingerprint for a file, with a few of a JAX simulator's outputs added.

    They catch what reading the user's code cannot, such as a changed data file or library. JAX's
    samplers change between its versions, so they count only within one. `probe` is a `new_probe`
    that problems of one shape may share.
    """
    found = fingerprint(problem)
    if found is None:
        raise ValueError("a traced problem cannot be saved or loaded; do that outside jit and vmap")
    dynamics, known = getattr(problem, "dynamics", None), _known[problem]
    if not isinstance(problem, MDP) or not isinstance(dynamics, Simulator) or problem.calls_python:
        return found
    if known.probed is None:
        pairs = np.linspace(0, problem.pairs - 1, _PROBES).astype(int)
        state, action = np.asarray(problem.state)[pairs], np.asarray(problem.action)[pairs]
        known.probed = found
        # Any error here is one that the runs will meet and report.
        with contextlib.suppress(Exception):
            if outputs := (probe or new_probe())(dynamics.step, state, action):
                sketches = tuple(sketch(np.asarray(each), computed=True) for each in outputs)
                evidence = {release_of("jax"): Summary("", sketches)}
                known.probed = Fingerprint({**found.parts, "the simulator's outputs": evidence})
    return known.probed


def new_probe() -> Probe:
    """A function that tries a simulator on some pairs. Its programs go when it is deleted."""
    return jax.jit(functools.partial(_probe))


def _probe(step: Callable[..., object], state: Array, action: Array) -> tuple[Array, ...] | None:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _PROBES)
    each = jax.vmap(lambda *arguments: step(*arguments))
    # Python behind a callback may be costly, and its calls are the user's samples.
    if "callback" in str(jax.make_jaxpr(each)(keys, state, action)):
        return None
    return tuple(jnp.asarray(leaf, float) for leaf in jax.tree.leaves(each(keys, state, action)))
