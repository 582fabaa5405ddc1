"""A point at which y's whole gradient has been measured, for a control variate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import Record
from smdjax._core.sums import Tally, empty_tally
from smdjax._core.transforms import sampling_program
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.problems import Problem
from smdjax.saddle.algorithms import algorithm_for
from smdjax.saddle.estimators.base import Point
from smdjax.saddle.estimators.entrywise import entrywise
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys


class Snapshot(Record):
    """See `snapshot`. Its numbers are in the paper's units."""

    x: Array  # [n]
    gradient: Array  # [m]: the mean of `rounds` samples of each entry of g_y at x
    rounds: Array

    @property
    def samples(self) -> int:
        """The samples that it drew."""
        return int(self.rounds) * len(self.gradient)

    @property
    def point(self) -> Point:
        """x, as an estimator reads it."""
        return Point(self, None)  # type: ignore[arg-type]

    def at(self, index: Array) -> Array:
        """One coordinate of x."""
        return read(self.x, index)


def snapshot(key: Array, problem: Problem, values: ArrayLike, samples: int) -> Snapshot:
    """Sample every entry of y's gradient equally often at one point, for `control_variate`.

    For an MDP that estimates ``v_i - gamma (P v)_k - r_k`` for each pair k = (i, a).

    Args:
        key: a JAX key other than the run's.
        problem: an MDP, or a game whose matrix is stored.
        values: [states], in the user's units, such as a solution's; for a game, x [columns].
        samples: the most samples to draw. A solution's `samples` does not include them.

    Returns:
        A pytree, whose `samples` is the number drawn.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> smdjax.estimators.snapshot(jax.random.key(1), mdp, [26, 29, 33], 1000).samples
        996
    """
    algorithm, x = algorithm_for(problem), jnp.asarray(values, float)
    if x.shape != (algorithm.box_size,):
        raise ValueError(
            f"a snapshot's values must have shape ({algorithm.box_size},), not {x.shape}"
        )
    rounds = (
        whole_number("samples", samples, least=algorithm.simplex_size) // algorithm.simplex_size
    )
    return with_simulator_errors(
        problem, _measured, key, problem.unlabelled(), x, jnp.int32(rounds)
    )


@sampling_program
def _measured(key: Array, problem: Problem, values: Array, rounds: Array) -> Snapshot:
    algorithm = algorithm_for(problem)
    form, size = entrywise(algorithm.saddle), algorithm.simplex_size
    blank = Snapshot(form.from_user(values), jnp.zeros(size), rounds)

    def add(number: Any, total: Tally) -> Tally:
        draws = form.sample(
            fresh_keys(fold_in(key, number), (3, size)), jnp.arange(size, dtype=jnp.int32)
        )
        return total.add(form.value(draws, blank.point))

    total = lax.fori_loop(jnp.int32(0), rounds, add, empty_tally(size))
    return blank.replace(gradient=total.sum / rounds.astype(float))
