"""Accelerated descent on a smoothed maximum, after Nesterov (2005)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax.baselines.games import (
    GameBaseline,
    Trial,
    UnitGame,
    checked,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.problems import Game


class Triangle(Record):
    """The leader z, which the summed gradients place, and its weighted mean u."""

    unclipped: Array  # [n], z without the box
    at_leader: Array  # [m], Mz - c
    at_mean: Array  # [m], Mu - c, up to a constant
    weight: Array  # A, the sum of the weights so far
    planned_width: Array  # the mu that suits the planned number of iterations


class Smoothing(GameBaseline):
    """Descends on ``mu logsumexp((Mx - c) / mu) + b'x``, in the form with one projection.

    An iteration's weight a solves ``a^2 = step^2 mu (A + a)``. Then

        x = (A u + a z) / (A + a);   y = softmax((Mx - c) / mu)
        z = clip(-balance * sum of a (M'y + b));   u = (A u + a z) / (A + a);   A += a

    Between u and the same mean of the y, the gap is at most ``(mu + 1 / A) log m``. By default
    mu is 1 / A, which balances the two terms at every iteration.
    """

    name: ClassVar[str] = "smoothing"

    def cost(self, problem: Game) -> int:
        return 2 * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[Triangle, Array]:
        step = game.euclidean_step()
        width = 2 / (step * (iterations + 1))
        return Triangle(jnp.zeros_like(game.b), -game.c, -game.c, jnp.zeros(()), width), step

    def attempt(self, key: Array, game: UnitGame, point: Triangle, step: Array) -> Trial:
        if self.published:
            width = point.planned_width
            first = step**2 * width
            weight = (first + jnp.sqrt(first**2 + 4 * first * point.weight)) / 2
        else:
            width, weight = 1 / (point.weight + step), step
        total = point.weight + weight

        def mixed(at_leader: Array) -> Array:
            return point.at_mean + weight / total * (at_leader - point.at_mean)

        dual = softmax(mixed(point.at_leader) / width)
        gradient = game.transposed_times(dual.y) + game.b
        unclipped = point.unclipped - game.balance * weight * gradient
        leader = to_box(unclipped)
        at_leader = game.times(leader) - game.c
        at_mean = mixed(at_leader)
        if at_mean.dtype == jnp.float32:
            # Only differences count, and those that matter are as small as mu.
            at_mean -= at_mean.max()
        moved = Triangle(unclipped, at_leader, at_mean, total, point.planned_width)
        # How far the smoothed maximum at u rises above its tangent at x.
        error = total * width * relative_entropy(dual, softmax(moved.at_mean / width))
        room = jnp.sum((leader - to_box(point.unclipped)) ** 2) / (2 * game.balance)
        # Both are squares of a length, and `scale` is a factor on lengths.
        return Trial(moved, leader, dual.y, weight, jnp.sqrt(error), jnp.sqrt(room))


def smoothing(*, scale: ArrayLike = 1.0, published: bool = False) -> Smoothing:
    """Nesterov's smoothing for games. An iteration takes 2 products with the matrix.

    It is accelerated gradient descent, in the box, on ``mu logsumexp((Mx - c) / mu) + b'x``.

    Args:
        scale: a factor on the step.
        published: use the worst-case step, and smooth by the amount that suits the budget. After
            its T iterations the gap is then at most ``4 radius L2 sqrt(n log(m) / 2) / (T + 1)``,
            where L2 is the largest l2 norm of a row. By default the smoothing falls as the run
            goes on, the step is searched for, and the mean favours late iterations.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Nesterov (2005); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("smoothing")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    return checked(Smoothing(scale, published))
