"""The one loop that every solver runs on.

A block's key depends only on the run's key and the block's number. So a run gives the same
answer however it is cut up: by `step`, by `resume`, or by the points of a curve.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import fields_of, is_traced
from smdjax._core.status import Cause, with_cause
from smdjax._core.transforms import sampling_program
from smdjax._core.types import PyTree
from smdjax._core.workarounds.batching import in_turn
from smdjax.identity.history import notice_edits
from smdjax.identity.ownership import is_users
from smdjax.loop.diagnosis import diagnosed, warn_of_outliers, with_likely_cause, with_range_proof
from smdjax.loop.fingerprint import check_same_problem, marker, running
from smdjax.loop.solution import Clock, Count, Curve, Solution, State
from smdjax.loop.solver import Answer, Solver
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.problems import Problem

# Samples or iterations as a user gives them: an int, a whole float such as 1e6, or a traced array.
Budget: TypeAlias = int | float | Count
# A function of the problem and an answer. It may take only the kind of problem that it is used on.
Metric: TypeAlias = Callable[[Any, Answer], PyTree]


def solve(
    key: Array,
    problem: Problem,
    solver: Solver,
    samples: Budget,
    *,
    curve: int | None = None,
    metric: Metric | None = None,
) -> Solution:
    """Run a solver within a budget. It is pure, so it works under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        problem: an MDP or a game.
        solver: such as ``smdjax.smd_sync()``.
        samples: the most transitions to draw, or for a game matrix entries to read. Changing it
            does not recompile, and it may be traced.
        curve: also record the answer at this many log-spaced points, the last at the end.
        metric: ``metric(problem, answer)``, a JAX function to record in place of whole answers.

    Returns:
        A `Solution`, with `policy` [states, actions], or a game's `x` and `y`, and its `status`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), samples=30_000)
        >>> print(solution.policy.argmax(axis=1), solution.samples)
        [0 0 0] 30000
    """
    state = init(key, problem, solver, samples)
    if curve is None:
        if metric is not None:
            raise ValueError(
                "a metric is recorded along a curve; give curve=, its number of points"
            )
        return result(problem, step(problem, state, _iterations(samples, state.clock.cost)))
    points = log_spaced(_iterations(samples, state.clock.cost), whole_number("curve", curve))
    record = functools.partial(_record, metric=metric)
    with running(problem, state):
        state, recorded = with_simulator_errors(
            problem, record, problem.unlabelled(), state, state.clock.at(points)
        )
    return result(problem, state).replace(curve=recorded)


def init(key: Array, problem: Problem, solver: Solver, samples: Budget) -> State:
    """The state of a run that has drawn nothing.

    Args:
        key, problem, solver: as for `solve`.
        samples: the planned budget, on which step sizes may depend.

    Returns:
        A pytree of arrays, for `step`, `result` and `resume`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> state = smdjax.init(jax.random.key(0), mdp, smdjax.smd_sync(), samples=30_000)
        >>> print(state.samples)
        0
    """
    _check_arguments(key, problem, solver)
    # These come before anything is traced, as they make JAX forget a function that was edited.
    fingerprint = marker(problem, afresh=True)
    if is_users(type(solver)):
        notice_edits(solver)
    budget = None if is_traced(samples) else whole_number("samples", samples)
    solver = solver.prepare(problem, budget)
    cost = solver.cost(problem)
    if budget is not None and budget < cost:
        raise ValueError(
            f"samples={budget} is too few: one iteration of {solver.name} draws {cost} here"
        )
    clock = Clock(jnp.int32(0), jnp.int32(0), solver.block(problem), cost)
    planned = clock.at(_iterations(samples, cost or 1))
    if solver.scaled_by_range:
        warn_of_outliers(problem, solver.name)
    state = init_prepared(key, problem.unlabelled(), solver, planned)
    return state.replace(fingerprint=fingerprint)


def step(problem: Problem, state: State, iterations: Budget = 1) -> State:
    """Advance a run. A call has a fixed overhead, so give fast solvers many iterations at once.

    Args:
        problem: the one that the run began on. Outside `jit` and `vmap`, another is refused.
        state: from `init` or `step`.
        iterations: how many to make; each draws ``solver.cost(problem)`` samples.

    Returns:
        The later state.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> state = smdjax.init(jax.random.key(0), mdp, smdjax.smd_sync(), samples=30_000)
        >>> print(smdjax.step(mdp, state, iterations=10).samples)
        60
    """
    target = _later(state.clock, state.clock.at(_count("iterations", iterations)))
    with running(problem, state):
        return _step_to(problem.unlabelled(), state, target)


def _step_to(problem: Problem, state: State, target: Clock) -> State:
    while True:
        later = with_simulator_errors(problem, advance_to, problem, _bare(state), target)
        state = later.replace(fingerprint=state.fingerprint)
        inner = None if is_traced(problem, state) else state.solver.enlarged(problem, state.inner)
        if inner is None:
            return state
        state = state.replace(inner=inner)


def result(problem: Problem, state: State) -> Solution:
    """The solution that a run has reached. It draws no sample.

    Args:
        problem, state: as for `step`.

    Returns:
        A `Solution`, as from `solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> state = smdjax.init(jax.random.key(0), mdp, smdjax.smd_sync(), samples=30_000)
        >>> print(smdjax.result(mdp, state).policy[0])
        [0.5 0.5]
    """
    check_same_problem(problem, state)
    answer = diagnosed(problem, checked_answer(problem.unlabelled(), _bare(state)), state.samples)
    return Solution(**fields_of(answer), state=state)


def resume(problem: Problem, state: State | Solution, samples: Budget) -> Solution:
    """Continue a run, exactly as if it had never stopped.

    Args:
        problem: as for `step`.
        state: a solution, or a state from `init`, `step` or `smdjax.load_state`.
        samples: the most further samples to draw.

    Returns:
        A `Solution`, whose `samples` counts the whole run.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), samples=30_000)
        >>> print(smdjax.resume(mdp, solution, samples=600).samples)
        30600
    """
    state = state.state if isinstance(state, Solution) else state
    check_same_problem(problem, state, afresh=True)
    return result(problem, step(problem, state, _iterations(samples, state.clock.cost)))


def log_spaced(iterations: int | Count, points: int) -> Count:
    """[points]: counts that end at `iterations`, spanning up to four decades."""
    numpy: types.ModuleType = jnp if is_traced(iterations) else np
    last = numpy.asarray(iterations, float)
    span = numpy.clip(last, 1, 1e4)
    counts = numpy.round(last * span ** (np.arange(1 - points, 0) / max(points - 1, 1)))
    # Small counts round to the same number; keep them apart where there is room.
    counts = numpy.minimum(numpy.maximum(counts, np.arange(1.0, points)), last)
    return numpy.append(counts.astype(numpy.result_type(iterations)), iterations)


def _count(name: str, given: Budget) -> int | Count:
    return cast(Array, given) if is_traced(given) else whole_number(name, given, least=0)


def _iterations(samples: Budget, cost: int) -> int | Count:
    count = _count("samples", samples)
    # A solver that draws nothing, as the exact one, takes one iteration.
    return count // cost if cost else 1


def _check_arguments(key: Array, problem: object, solver: object) -> None:
    dtype, shape = getattr(key, "dtype", None), np.shape(key) if hasattr(key, "shape") else None
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and shape in ((2,), (4,))):
        raise ValueError(
            "the first argument must be one JAX key, such as jax.random.key(0); "
            "use jax.vmap to run several"
        )
    if not isinstance(problem, Problem):
        raise ValueError(f"the problem must be an MDP or a game, not {type(problem).__name__}")
    if problem.stack_shape:
        raise ValueError("this is a stack of problems; use jax.vmap to solve them")
    if not isinstance(solver, Solver):
        raise ValueError(
            f"the solver must be one such as smdjax.smd() or smdjax.method(name), not {solver!r}"
        )


@sampling_program
def init_prepared(key: Array, problem: Problem, solver: Solver, planned: Clock) -> State:
    """`init` without its checks, for a solver that `Solver.prepare` has returned."""
    seeds = jax.random.bits(key, (2, 2), jnp.uint32)
    inner = solver.init(_key(seeds[0]), problem, jnp.maximum(planned.iterations, 1))
    # Weak types would differ between this state and the next, and so compile `step` twice.
    solver, inner = jax.tree.map(_strongly_typed, (solver, inner))
    return State(solver, seeds[1], planned.at(0), inner)


def _bare(state: State) -> State:
    """Runs with and without a fingerprint share their compiled programs."""
    return state.replace(fingerprint=None)


def _strongly_typed(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _key(seed: Array) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _advance(problem: Problem, state: State, target: Clock) -> State:
    # Runs in lockstep go on until the longest ends, and Python would see those uncounted calls.
    if state.solver.serial or problem.calls_python:
        clock, inner = in_turn(_run_blocks, problem, state, target, everywhere=problem.calls_python)
    else:
        clock, inner = _run_blocks(problem, state, target)
    return state.replace(clock=clock, inner=inner)


advance_to = sampling_program(_advance)
_later = jax.jit(Clock.__add__)


class _Carry(NamedTuple):
    """The part of a `State` that changes as a run goes on."""

    clock: Clock
    inner: PyTree


def _run_blocks(problem: Problem, state: State, target: Clock) -> _Carry:
    solver = state.solver

    def unfinished(carry: _Carry) -> Array:
        clock, stop = carry.clock, solver.finished(problem, carry.inner)
        if stop is False:  # A plain False keeps the test the same for all the runs of a `vmap`.
            return clock < target
        return (clock < target) & ~(stop & (clock.position == 0))

    def run_block(carry: _Carry) -> _Carry:
        clock = carry.clock
        end = jnp.where(clock.block < target.block, clock.length, target.position)
        key = jax.random.fold_in(_key(state.seed), clock.block)
        inner = solver.run(key, problem, carry.inner, clock.block, clock.position, end)
        whole, rest = jnp.divmod(end, clock.length)
        return _Carry(clock.replace(block=clock.block + whole, position=rest), inner)

    return lax.while_loop(unfinished, run_block, _Carry(state.clock, state.inner))


@sampling_program
def checked_answer(problem: Problem, state: State) -> Answer:
    """The solver's answer, with the status that the loop's own checks give it."""
    answer = state.solver.answer(problem, state.inner, state.clock.iterations)
    if answer.values is not None:  # A solver maximises, so costs reach it negated.
        answer = answer.replace(values=answer.values * getattr(problem, "sign", 1))
    # A bound may rightly be infinite, so it is left out.
    numbers = jax.tree.leaves(answer.replace(loss_bound=None, status=None))
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in numbers]))
    answer = with_cause(answer, Cause.WRONG_OBJECTIVE, state.solver.misapplied(problem))
    answer = with_likely_cause(problem, answer, finite)
    return with_range_proof(problem, answer)


@sampling_program
def _record(
    problem: Problem, state: State, points: Clock, *, metric: Metric | None
) -> tuple[State, Curve]:
    def reach(state: State, point: Clock) -> tuple[State, Curve]:
        state = _advance(problem, state, point)
        answer = checked_answer(problem, state)
        if metric is None:
            return state, Curve(**fields_of(answer), clock=state.clock)
        ending = {name: getattr(answer, name) for name in ("status", "cause", "cause_state")}
        return state, Curve(**ending, metric=metric(problem, answer), clock=state.clock)

    return lax.scan(reach, state, points)
