"""Estimators that are made of another. Each learns its problem, and so its bounds, in `bind`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_positive, whole_number
from smdjax._core.record import is_traced, static
from smdjax._core.types import PyTree
from smdjax.problems import Problem
from smdjax.saddle.algorithms import Algorithm, algorithm_for
from smdjax.saddle.estimators.base import Bound, Estimator, Gradient, Point, Saddle, Side, Staged
from smdjax.saddle.estimators.entrywise import Entrywise, Snapshot, entrywise
from smdjax.saddle.geometry.player import Sparse, merged
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table


class Combinator(Estimator):
    """Subclasses say what they make of `inner`, once that is bound."""

    inner: Estimator = dataclasses.field(kw_only=True)

    def bind(self, algorithm: Algorithm) -> Bound:
        return self.applied(self.inner.bind(algorithm), algorithm)

    def applied(self, inner: Bound, algorithm: Algorithm) -> Bound:
        """The sides and the bounds."""
        raise NotImplementedError


class Minibatch(Combinator):
    """See `minibatch`."""

    size: int = static(default=1)

    def applied(self, inner: Bound, algorithm: Algorithm) -> Bound:
        def of_mean(second: Array | float, square: Array | float) -> Array:
            return second / self.size + (1 - 1 / self.size) * jnp.minimum(square, second)

        return inner.replace(
            primal=self._averaged(inner.primal),
            dual=self._averaged(inner.dual),
            dual_moment=of_mean(inner.dual_moment, inner.dual_mean**2),
            dual_weight=of_mean(inner.dual_weight, 1),
            samples=self.samples,
            keys=inner.keys * self.size,
            entrywise=None,
        )

    def _averaged(self, side: Side) -> Staged:
        staged = _staged(side)

        def ahead(keys: Array, saddle: Saddle) -> PyTree:
            return jax.vmap(staged.ahead, (0, None))(keys.reshape(self.size, -1), saddle)

        def finish(draws: PyTree, saddle: Saddle, point: Point) -> Gradient:
            indices, values, *g_s = jax.vmap(lambda one: staged.finish(one, saddle, point))(draws)
            return indices.ravel(), values.ravel() / self.size, *(g.mean(axis=0) for g in g_s)

        return Staged(ahead, finish)


class Importance(Combinator):
    """See `importance`."""

    table: AliasTable = dataclasses.field(kw_only=True)
    weights: Array = dataclasses.field(kw_only=True)  # [m], 1 / p

    def applied(self, inner: Bound, algorithm: Algorithm) -> Bound:
        def choose(key: Array) -> tuple[Array, Array]:
            entry = self.table.draw(key)
            return entry, read(self.weights, entry)

        _check_size("the distribution", len(self.weights), algorithm.simplex_size)
        form = _form("importance", inner, algorithm)
        return _with_form(
            inner, dataclasses.replace(form, choose=choose, weight=self.weights.max())
        )


class ControlVariate(Combinator):
    """See `control_variate`."""

    snapshot: Snapshot = dataclasses.field(kw_only=True)

    def applied(self, inner: Bound, algorithm: Algorithm) -> Bound:
        form, taken = _form("control_variate", inner, algorithm), self.snapshot
        _check_size("the snapshot's gradient", len(taken.gradient), algorithm.simplex_size)
        _check_size("the snapshot's point", len(taken.x), algorithm.box_size)

        def value(draws: PyTree, point: Point) -> Array:
            change = form.value(draws, point) - form.value(draws, taken.point)
            return change + read(taken.gradient, draws[0])

        spread = form.spread(taken.x)
        largest = form.largest + spread
        # Hoeffding's lemma, for the expected largest error of m means.
        error = spread * jnp.sqrt(
            np.log(2 * len(taken.gradient)).item() / (2 * taken.rounds.astype(float))
        )
        inner = inner.replace(dual_mean=largest, dual_bias=error)
        return _with_form(inner, dataclasses.replace(form, value=value, largest=largest))


class Clip(Combinator):
    """See `clip`."""

    largest: ArrayLike = dataclasses.field(kw_only=True)

    def applied(self, inner: Bound, algorithm: Algorithm) -> Bound:
        side, largest = _staged(inner.dual), jnp.asarray(self.largest, float)

        def finish(draws: PyTree, saddle: Saddle, point: Point) -> Sparse:
            where, what = side.finish(draws, saddle, point)
            terms = zip(*merged((where, what)), strict=True)
            indices, values, first = (jnp.stack(column).ravel() for column in terms)
            return indices, jnp.where(first, jnp.clip(values, -largest, largest), 0)

        # What is cut from an entry g is at most g^2 / (4 largest).
        bias = jnp.where(largest < inner.dual_entry, inner.dual_moment / (4 * largest), 0)
        return inner.replace(
            dual=Staged(side.ahead, finish),
            dual_moment=jnp.minimum(inner.dual_moment, largest**2),
            dual_entry=jnp.minimum(inner.dual_entry, largest),
            dual_mean=jnp.minimum(inner.dual_mean + bias, largest),
            dual_bias=inner.dual_bias + bias,
            entrywise=None,
        )


def _staged(side: Side) -> Staged:
    return side if isinstance(side, Staged) else Staged(lambda keys, _: keys, side)


def _form(name: str, inner: Bound, algorithm: Algorithm) -> Entrywise:
    if inner.entrywise is None:
        raise ValueError(
            f"{name} needs the paper's estimator of y's gradient; "
            "apply it before minibatch and clip, and not to a dual side of your own"
        )
    return entrywise(algorithm.saddle) if inner.entrywise is True else inner.entrywise


def _with_form(inner: Bound, form: Entrywise) -> Bound:
    entry = form.weight * form.largest
    return inner.replace(
        dual=form.side(),
        dual_moment=entry * form.largest,
        dual_entry=entry,
        dual_weight=form.weight,
        entrywise=form,
    )


def _check_size(what: str, size: int, needed: int) -> None:
    if size != needed:
        raise ValueError(f"{what} has {size} entries, and this problem needs {needed}")


def _check_estimator(estimator: object) -> None:
    if not isinstance(estimator, Estimator):
        raise ValueError(
            f"expected a smdjax.Estimator, such as estimators.paper(), not {estimator!r}"
        )


def paper() -> Estimator:
    """The estimators of the paper's lemmas, `smd`'s default. Each side draws one sample.

    Returns:
        An unbiased `Estimator`, for any MDP and any game whose matrix is stored.

    Example:
        >>> import smdjax
        >>> smdjax.estimators.paper().samples
        2
    """
    return Estimator()


def minibatch(estimator: Estimator, size: int) -> Estimator:
    """The mean of independent copies of both sides, all taken at the same point.

    v_y becomes ``v_y / size + (1 - 1 / size) |E g_y|_inf^2``. A step costs O(size^2 log m).

    Args:
        estimator: any.
        size: how many copies.

    Returns:
        An `Estimator` with the same mean, which draws `size` times the samples.

    Example:
        >>> from smdjax import estimators
        >>> estimators.minibatch(estimators.paper(), 4).samples
        8
    """
    size = whole_number("size", size)
    _check_estimator(estimator)
    return Minibatch(inner=estimator, samples=estimator.samples * size, size=size)


def importance(estimator: Estimator, distribution: ArrayLike) -> Estimator:
    """Draw the entry i of y's gradient from p, and divide its estimate by p_i.

    v_y and c_y grow in proportion to ``1 / min(p)``.

    Args:
        estimator: `paper`, or a `control_variate` of it.
        distribution: p, up to a factor: [pairs], or a game's [rows]. All must be positive. Where
            every state has every action it may be [states, actions], as an occupancy is.

    Returns:
        An `Estimator` with the same mean and samples.

    Example:
        >>> import smdjax
        >>> from smdjax import estimators
        >>> skewed = estimators.importance(estimators.paper(), [3, 1, 3, 1, 3, 1])
        >>> print(round(estimators.bounds(skewed, smdjax.instances.forest()).dual_weight))
        12
    """
    shares = jnp.asarray(distribution, float).ravel()
    if not is_traced(shares) and not (len(shares) and ((shares > 0) & (shares < np.inf)).all()):
        raise ValueError("the distribution must be positive and finite, or the estimate is biased")
    # A traced share that is not positive cannot be refused, so it spoils the run's status.
    weights = jnp.where((shares > 0).all(), shares.sum() / shares, jnp.nan)
    _check_estimator(estimator)
    return Importance(
        inner=estimator, samples=estimator.samples, table=alias_table(shares), weights=weights
    )


def control_variate(estimator: Estimator, snapshot: Snapshot) -> Estimator:
    """Estimate an entry of y's gradient as ``g(x) - g(x0) + G``, with one sample for both g.

    G is the snapshot's mean at x0. The sample's noise then vanishes as x nears x0;
    the noise of picking an entry stays. Over the snapshot's draws the estimate is unbiased. Given
    the snapshot it is off by G's own error, whose expected size `dual_bias` bounds.

    Args:
        estimator: `paper`, or `importance` of it.
        snapshot: from `snapshot`, on the same problem.

    Returns:
        An `Estimator` with the same samples an iteration.

    Example:
        >>> import jax, smdjax
        >>> from smdjax import estimators
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> taken = estimators.snapshot(jax.random.key(1), mdp, [26, 29, 33], 1000)
        >>> estimators.control_variate(estimators.paper(), taken).samples
        2
    """
    if not isinstance(snapshot, Snapshot):
        raise ValueError(
            f"expected the result of estimators.snapshot, not {type(snapshot).__name__}"
        )
    _check_estimator(estimator)
    return ControlVariate(inner=estimator, samples=estimator.samples, snapshot=snapshot)


def clip(estimator: Estimator, largest: ArrayLike) -> Estimator:
    """Clip each entry of y's gradient to ``[-largest, largest]``, which is then c_y.

    Below the estimator's own c_y this biases each entry, by at most ``v_y / (4 largest)``.

    Args:
        estimator: any.
        largest: in the paper's units, where an entry is about N times a Bellman residual.

    Returns:
        An `Estimator` with the same samples.

    Example:
        >>> import smdjax
        >>> from smdjax import estimators
        >>> clipped = estimators.clip(estimators.paper(), 10)
        >>> print(estimators.bounds(clipped, smdjax.instances.forest()).dual_entry)
        10.0
    """
    check_positive(largest=largest)
    _check_estimator(estimator)
    return Clip(inner=estimator, samples=estimator.samples, largest=largest)


def bounds(
    estimator: Estimator,
    problem: Problem,
    *,
    mixing_time: ArrayLike | None = None,
    slack: ArrayLike | None = None,
) -> Bound:
    """An estimator's bounds on one problem, as `smdjax.theory.plan` uses them.

    Args:
        estimator: any.
        problem: an MDP or a game.
        mixing_time, slack: as for `smdjax.smd`.

    Returns:
        An `Estimator` with every field filled in, and also `dual_bias`, a bound on
        ``|E g_y - (c - Mx)|_inf``.

    Example:
        >>> import smdjax
        >>> from smdjax import estimators
        >>> estimators.bounds(estimators.paper(), smdjax.instances.forest()).primal_moment
        2.0
    """
    _check_estimator(estimator)
    return estimator.bind(algorithm_for(problem, mixing_time, slack))
