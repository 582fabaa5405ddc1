"""Estimates of y's gradient that sample one entry alone, and snapshots of every entry.

Such an estimate picks an entry, and then samples it. Importance sampling changes the first half.
A control variate changes the second, by a snapshot: a point at which each entry has been measured.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.random import fold_in
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import Record
from smdjax._core.sums import Tally, empty_tally
from smdjax._core.transforms import sampling_program
from smdjax._core.types import PyTree
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.problems import Game, Problem
from smdjax.saddle.algorithms import algorithm_for
from smdjax.saddle.estimators.base import Point, Saddle, Staged
from smdjax.saddle.estimators.paper import PairDraws, largest_residual, sampled_residual
from smdjax.saddle.geometry.player import Sparse
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys, index


@dataclasses.dataclass(frozen=True)
class Entrywise:
    """``g_y = value / p_i e_i``, with i ~ p, where `value` estimates entry i from one sample.

    Attributes:
        choose: ``key -> (i, 1 / p_i)``.
        sample: ``(keys, i) -> draws``, which begin with i; ``keys[0]`` is left for `choose`.
        value: ``(draws, point) -> value``.
        largest, weight: bounds on ``|value|`` and on ``1 / p_i``.
        spread: ``x ->`` a bound on how far two samples of one entry differ, at x.
        from_user: ``values ->`` x, for a solution's values or a game's own x.
    """

    choose: Callable[[Array], tuple[Array, Array | float]]
    sample: Callable[[Array, Array], PyTree]
    value: Callable[[PyTree, Point], Array]
    largest: Array
    weight: Array | float
    spread: Callable[[Array], Array]
    from_user: Callable[[Array], Array]

    def side(self) -> Staged:
        """The estimator's dual side."""

        def ahead(keys: Array, _: Saddle) -> tuple[Array | float, PyTree]:
            entry, weight = self.choose(keys[0])
            return weight, self.sample(keys, entry)

        def finish(drawn: tuple[Array | float, PyTree], _: Saddle, point: Point) -> Sparse:
            weight, draws = drawn
            return draws[0], weight * self.value(draws, point)

        return Staged(ahead, finish)


def _uniformly(size: int) -> Callable[[Array], tuple[Array, float]]:
    return lambda key: (index(key, size), float(size))


def entrywise(saddle: Saddle) -> Entrywise:
    """The plain form, which picks an entry uniformly. For an MDP it is the paper's estimator."""
    return _of_game(saddle) if isinstance(saddle, Game) else _of_mdp(saddle)


def _of_mdp(saddle: Lagrangian) -> Entrywise:
    mdp = saddle.mdp
    return Entrywise(
        choose=_uniformly(mdp.pairs),
        sample=lambda keys, pair: PairDraws(pair, saddle.draw(keys[1], pair), keys[2]),
        value=lambda draws, point: sampled_residual(draws, saddle, point),
        largest=largest_residual(saddle),
        weight=mdp.pairs,
        spread=lambda v: saddle.has_reward.astype(float) + mdp.discount * jnp.ptp(v),
        from_user=lambda values: saddle.from_values(mdp.sign * values),
    )


class _EntryDraws(NamedTuple):
    row: Array
    column: Array
    term: Array  # the entry's sign, times its row's norm


def _of_game(game: Game) -> Entrywise:
    """``value = c_i - sign(M_ij) |M_i.|_1 x_j``, with j ~ |M_i.|."""
    matrix, norm = game.matrix, game.matrix.row_norms.max()

    def sample(keys: Array, row: Array) -> _EntryDraws:
        stored = row % matrix.rows
        column, sign = matrix.draw(keys[1], stored)
        term = jnp.where(row == stored, sign, -sign) * read(matrix.row_norms, stored)
        return _EntryDraws(row, column, term)

    return Entrywise(
        choose=_uniformly(game.rows),
        sample=sample,
        value=lambda draws, point: read(game.c, draws.row) - draws.term * point.x.at(draws.column),
        largest=game.radius * norm + jnp.abs(game.c).max(),
        weight=game.rows,
        spread=lambda x: 2 * norm * jnp.abs(x).max(),
        from_user=lambda x: x,
    )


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

    def add(number: Array, total: Tally) -> Tally:
        draws = form.sample(
            fresh_keys(fold_in(key, number), (3, size)), jnp.arange(size, dtype=jnp.int32)
        )
        return total.add(form.value(draws, blank.point))

    total = lax.fori_loop(jnp.int32(0), rounds, add, empty_tally(size))
    return blank.replace(gradient=total.sum / rounds.astype(float))
