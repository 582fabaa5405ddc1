"""Finding out why a run met NaN.

Compiled code cannot raise, so a sample that breaks what its simulator declared becomes NaN, and
most solvers then lose track of where that came from. After such a run, the simulator is searched
for a bad outcome. Those samples only word the message: the run has failed, and has no answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.status import Cause, Result, Status, with_cause
from smdjax.models.simulator import Simulator, with_margins
from smdjax.problems import MDP, Problem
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
    fault, found = map(int, _search(problem.unlabelled(), first, last, -(-most // _BATCH)))
    if fault >= 0:
        return with_cause(result, _FAULTS[fault], state=found)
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


@jax.jit
def _search(mdp: MDP, first: Array, last: Array, batches: Array) -> tuple[Array, Array]:
    """The first fault among the pairs from `first` up to `last`, and its state; or -1 and -1."""

    def next_batch(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        batch = carry[0]
        keys = fresh_keys(jax.random.fold_in(jax.random.key(0), batch), (_BATCH,))
        pairs = first + (batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32)) % (last - first)
        state = read(mdp.state, pairs)
        faults = _faults(mdp, keys, state, read(mdp.action, pairs))
        sample, fault = jnp.divmod(faults.argmax().astype(jnp.int32), len(_FAULTS))
        found = faults.any()
        return batch + 1, jnp.where(found, fault, -1), jnp.where(found, state[sample], -1)

    start = jnp.int32(0), jnp.int32(-1), jnp.int32(-1)
    return lax.while_loop(lambda c: (c[0] < batches) & (c[1] < 0), next_batch, start)[1:]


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
