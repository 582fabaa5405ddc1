"""The fixed program inside which a user's JAX code is traced for its digest. It is never run.

It stands in for the package's own checks of samples and answers, so that those can change while
stored digests still match. Any change here, even of a function's name, orphans stored runs.
"""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smdjax.loop import run as loop
from smdjax.loop.solution import Clock, Solution, State
from smdjax.loop.solver import Answer, Solver
from smdjax.loop.status import Status
from smdjax.problems import Problem
from smdjax.problems.dynamics import Transition
from smdjax.problems.simulator import Simulator
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable


class _Simulator(Simulator):
    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        successor, earned = self.outcomes(keys, state, action)
        successor, costs = jnp.asarray(successor, jnp.int32), read(self.pair_costs, pair)
        if self.terminal is not None:
            ended = read(self.terminal, state)
            successor = jnp.where(ended, state, successor)
            earned = jnp.where(ended[..., None], 0, earned)
        low, high = self.bounds.T
        margin = 1e-5 * (jnp.abs(low) + jnp.abs(high))
        valid = jnp.all((earned >= low - margin) & (earned <= high + margin), axis=-1)
        valid &= (successor >= 0) & (successor < self.states)
        return Transition(
            successor=jnp.clip(successor, 0, self.states - 1),
            reward=jnp.where(valid, earned[..., 0], jnp.nan),
            costs=jnp.concatenate([earned[..., 1:], costs], axis=-1),
        )


class _AliasTable(AliasTable):
    draw_many = AliasTable.draw_labelled  # type: ignore[assignment]


def _framed(problem: Any) -> Any:
    if type(sampler := getattr(getattr(problem, "dynamics", None), "sampler", None)) is AliasTable:
        return problem.replace(
            dynamics=problem.dynamics.replace(sampler=_AliasTable(sampler.slots))
        )
    if type(getattr(problem, "dynamics", None)) is not Simulator:
        return problem
    return problem.replace(dynamics=_Simulator(**vars(problem.dynamics)))


def sample(problem: Problem, key: Array) -> Transition:
    """A draw from each pair."""
    return _framed(problem).sample(key)


def run(problem: Any, solver: Solver, key: Array) -> Solution:
    """One iteration of a solver, from its start to its answer."""
    problem = _framed(problem)
    clock = Clock(1, 0, solver.block(problem), solver.cost(problem))  # type: ignore
    state = _init(_key(key), problem, solver, clock)
    target = jax.jit(Clock.__add__)(state.clock, state.clock.at(1))
    state = _advance(problem.unlabelled(), state, target)
    return Solution(**vars(_answer(problem, state)), state=state)


_key = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
# The loop's own functions, without what `sampling_program` adds to them.
_init, _advance = (jax.jit(inspect.unwrap(f)) for f in (loop.init_prepared, loop.advance_to))


@jax.jit
def _answer(problem: Any, state: State) -> Answer:
    answer = state.solver.answer(problem, state.inner, state.clock.iterations)
    numbers = jax.tree.leaves(answer.replace(loss_bound=None, status=None))
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in numbers]))
    failed = ~finite | _misapplied(problem, state.solver.solves)
    status = jnp.where(failed, int(Status.NON_FINITE), jnp.int32(answer.status))
    return answer.replace(status=status)


def _misapplied(problem: Any, solves: tuple[str, ...]) -> Array:
    if "game" in problem.kinds:
        return jnp.array(False)
    discounted, average = (problem.discount >= 0) & (problem.discount < 1), problem.discount == 1
    return ~(discounted & ("discounted" in solves) | average & ("average-reward" in solves))
