"""What the loop can tell of any solver's run: why it met NaN, and what the ranges alone prove.

Compiled code cannot raise, so a sample that breaks what its simulator declared becomes NaN, and
most solvers then lose track of where that came from. After such a run, the simulator is searched
for a bad outcome. Those samples only word the message: the run has failed, and has no answer.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.status import Cause, Result, Status, with_cause
from smdjax._core.sums import precision
from smdjax.loop.solver import Answer
from smdjax.models.simulator import Simulator, with_margins
from smdjax.problems import MDP, Problem
from smdjax.problems.provenance import undeclared
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys

# The samples that the search draws at once.
_BATCH = 2**16
# It draws this many times the run's samples, so it misses a fault that the run met with the chance
# of about 1 in that many.
_TIMES_THE_RUN = 100
# It stops after this many, which take some seconds.
_MOST_SAMPLES = 2**28
# What can be wrong with an outcome, in the order of `_faults`.
_FAULTS = (
    Cause.UNLISTED_STATE,
    Cause.NAN_SAMPLE,
    Cause.REWARD_OUT_OF_RANGE,
    Cause.COST_OUT_OF_RANGE,
)
# A reward is an outlier if it lies this many typical differences from the rest. Steps in units of
# the range then need about this number squared of iterations to tell the other rewards apart.
_OUTLIER = 1e4
# About this many of a table's rewards are read to find their typical difference.
_REWARDS_READ = 100_000


def with_likely_cause(problem: Problem, result: Result, is_finite: Array) -> Result:
    """The result, as ``NON_FINITE`` unless it `is_finite`, with the cause that a trace can see."""
    likely = Cause.NAN_ON_SIMULATOR if _is_compiled_simulator(problem) else Cause.OVERFLOW
    result = with_cause(result, likely, ~is_finite & (result.status != int(Status.NON_FINITE)))
    failed = result.status == int(Status.NON_FINITE)
    if isinstance(problem, MDP):
        largest = jnp.abs(problem.reward_range).max()
        too_large = jnp.isinf(jnp.square(largest)) & (likely == Cause.OVERFLOW)
        result = with_cause(result, Cause.REWARDS_TOO_LARGE, failed & too_large)
    return with_cause(result, Cause.BAD_NUMBERS, failed & _has_bad_numbers(problem))


def diagnosed(problem: Problem, result: Result, samples: ArrayLike) -> Result:
    """The result of a run of so many `samples`, with the simulator's fault if it met one.

    A result that is traced, or whose run did not meet NaN, is returned as it is.
    """
    if not _is_compiled_simulator(problem) or is_traced(problem, result):
        return result
    if int(result.cause) not in (Cause.BAD_SAMPLE, Cause.NAN_ON_SIMULATOR):
        return result
    assert isinstance(problem, MDP)
    first, last = 0, problem.pairs
    if (state := int(result.cause_state)) >= 0:
        first, last = np.asarray(problem.first_pair)[state : state + 2].tolist()
    most = min(_TIMES_THE_RUN * max(np.asarray(samples).item(), last - first), _MOST_SAMPLES)
    search = _search(problem.unlabelled(), first, last, -(-most // _BATCH))
    if (fault := int(search.fault)) >= 0:
        return with_cause(result, _FAULTS[fault], state=int(search.state))
    # Only the solver's own numbers are left to blame, unless a store knows of the bad sample.
    is_cleared = most < _MOST_SAMPLES and int(result.cause) == Cause.NAN_ON_SIMULATOR
    return with_cause(result, Cause.OVERFLOW if is_cleared else Cause.BAD_SAMPLE, state=state)


def _has_bad_numbers(problem: Problem) -> Array:
    """Whether the problem was built from traced numbers that were not valid, and so are NaN."""
    numbers: object = problem
    if isinstance(problem, MDP):
        discount = jnp.where((problem.discount >= 0) & (problem.discount <= 1), 0, jnp.nan)
        ranges = problem.reward_range, problem.cost_range
        numbers = discount, ranges, problem.start, problem.constraint_set
    return jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(numbers)]).any()


def _is_compiled_simulator(problem: Problem) -> bool:
    """A Python simulator needs no search: it raises an error at its first bad outcome."""
    return isinstance(problem, MDP) and not (problem.has_table or problem.calls_python)


class _Search(NamedTuple):
    """How far the search for a bad outcome has come."""

    batches: Array  # drawn so far
    fault: Array  # its position in `_FAULTS`, or -1 until one is found
    state: Array  # where it was found, or -1


@jax.jit
def _search(mdp: MDP, first: Array, last: Array, batches: Array) -> _Search:
    """Sample the pairs from `first` up to `last`, until a fault shows, in at most `batches`."""

    def goes_on(search: _Search) -> Array:
        return (search.batches < batches) & (search.fault < 0)

    def next_batch(search: _Search) -> _Search:
        batch = search.batches
        keys = fresh_keys(jax.random.fold_in(jax.random.key(0), batch), (_BATCH,))
        pairs = first + (batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32)) % (last - first)
        state = read(mdp.state, pairs)
        faults = _faults(mdp, keys, state, read(mdp.action, pairs))
        sample, fault = jnp.divmod(faults.argmax().astype(jnp.int32), len(_FAULTS))
        found = faults.any()
        return _Search(batch + 1, jnp.where(found, fault, -1), jnp.where(found, state[sample], -1))

    return lax.while_loop(goes_on, next_batch, _Search(jnp.int32(0), jnp.int32(-1), jnp.int32(-1)))


def _faults(mdp: MDP, keys: Array, state: Array, action: Array) -> Array:
    """[samples, faults], bool: what is wrong with a sample of each state and action."""
    simulator = mdp.dynamics
    assert isinstance(simulator, Simulator)
    successor, earned = simulator.outcomes(keys, state, action)
    low, high = with_margins(simulator.bounds[None])
    outside = (earned < low) | (earned > high)
    faults = [
        (successor < 0) | (successor >= simulator.states),
        jnp.isnan(earned).any(axis=1),
        outside[:, 0],
        outside[:, 1:].any(axis=1),
    ]
    return jnp.stack(faults, axis=1) & ~read(mdp.is_terminal, state)[:, None]


def warn_of_outliers(problem: Problem, method: str) -> None:
    """Warn if a few rewards of a table make its range far wider than the others' differences."""
    if not isinstance(problem, MDP) or not problem.has_table or is_traced(problem.dynamics):
        return
    rewards, ends = np.asarray(problem.table.reward), np.asarray(problem.reward_range)
    some = rewards[:: len(rewards) // _REWARDS_READ + 1]
    distinct = np.unique(np.append(np.clip(some, *ends), ends)).astype(float)
    distances = np.sort(np.abs(distinct - distinct[len(distinct) // 2]))[1:]
    if not len(distances):
        return
    typical = distances[(len(distances) - 1) // 2]
    if distances[-1] > _OUTLIER * typical:
        warnings.warn(
            f"the rewards span {np.ptp(distinct):.3g}, but most differ by about {typical:.3g}. "
            f"{method} measures its steps in the whole span, so it may not tell those apart; "
            "use mdvi, guided or exact, or make a ruinous action unavailable",
            stacklevel=4,
        )


def with_range_proof(problem: Problem, answer: Answer) -> Answer:
    """The answer, as ``INFEASIBLE`` if a threshold lies beyond all that its cost's range allows."""
    if answer.unmet is None or not isinstance(problem, MDP) or problem.objective.episodic:
        return answer
    sign, scale = problem.constraint_set.sign, problem.objective.scale
    least = (sign[:, None] * problem.constraint_cost_range).min(axis=1) * scale
    rounding = precision() * (4 + scale) * jnp.abs(least)
    beyond = least - rounding > sign * problem.constraint_set.threshold
    finite = answer.status != int(Status.NON_FINITE)
    answer = answer.replace(unmet=answer.unmet | beyond)
    # A state that the search missed may have any cost.
    provenance, columns = problem.provenance, problem.constraint_set.columns
    guessed = np.isin(columns, provenance.guessed_costs) | provenance.guessed_states
    answer = with_cause(
        answer, Cause.THRESHOLD_OUT_OF_GUESSED_RANGE, finite & (beyond & guessed).any()
    )
    return with_cause(answer, Cause.THRESHOLD_OUT_OF_RANGE, finite & (beyond & ~guessed).any())


def without_guarantee_if_guessed(mdp: MDP, answer: Answer) -> Answer:
    """An answer that claims a guarantee, with that claim withdrawn if it rests on a guess.

    Such a run can no longer begin, but a checkpoint of an earlier release may hold one.
    """
    if not undeclared(mdp):
        return answer
    if answer.loss_bound is not None:
        answer = answer.replace(loss_bound=jnp.full_like(answer.loss_bound, jnp.inf))
    answer = answer.replace(level_lower=None, level_upper=None)
    return with_cause(answer, Cause.GUESSED_MODEL, answer.status != int(Status.NON_FINITE))
