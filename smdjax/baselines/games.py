"""What the game baselines share: a rescaled game, a search for the step, and the average."""

from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_flag
from smdjax._core.record import Record, static
from smdjax._core.sums import Tally, tally_of
from smdjax._core.types import PyTree
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import Game

# The search's constants are choices that no analysis fixes.
# A step that passes its test grows by this factor.
_GROWTH = 1.1
# One that fails shrinks by this one, so that about one step in eight fails.
_SHRINKAGE = 0.5
# Once a run has converged every step passes, so the growth needs an end.
_LARGEST_GAIN = 1e4
# At the very edge of its test a method stops damping its oscillations.
_MARGIN = 0.7
# Below this log-ratio a series of three terms is nearer, in float32, than a form that cancels.
_SERIES_BELOW = 0.03


class UnitGame(Record):
    """A game rescaled so that its box is [-1, 1] and no row's l1 norm exceeds 1."""

    game: Game
    factor: Array  # on the stored entries
    b: Array
    c: Array

    @property
    def entropy_range(self) -> float:
        """``log m``, kept positive for a game of one row."""
        return float(np.log(max(self.game.rows, 2)))

    @property
    def balance(self) -> float:
        """The ratio of x's step to y's that is best in the worst case: that of their ranges."""
        return self.game.columns / (2 * self.entropy_range)

    def times(self, x: Array, *, absolute: bool = False) -> Array:
        """``M x``, or ``|M| x``."""
        return self.factor * self.game.times(x, absolute=absolute)

    def transposed_times(self, y: Array, *, absolute: bool = False) -> Array:
        """``M' y``, or ``|M|' y``."""
        return self.factor * self.game.transposed_times(y, absolute=absolute)

    def euclidean_step(self) -> Array:
        """``1 / (L2 sqrt(balance))``: y's safe step, where L2 is the largest l2 norm of a row."""
        matrix = self.game.matrix
        squared = matrix.replace(entries=(self.factor * matrix.entries) ** 2)
        largest = squared.times(jnp.ones(matrix.columns)).max()
        # The bound holds for any row of l1 norm 1, and keeps the step finite if M is zero.
        return (jnp.maximum(largest, 1 / matrix.columns) * self.balance) ** -0.5


def unit_game(game: Game) -> UnitGame:
    """Rescale a game, reading no entry of its matrix."""
    norm, floats = game.radius * game.matrix.row_norms.max(), jnp.finfo(game.c.dtype)
    unit = jnp.maximum(norm, floats.tiny)
    # An entry of b or c that dwarfs M has decided its own coordinate. Clipping it keeps all
    # finite, where a larger unit would shorten the steps of the others.
    most = unit / floats.eps
    b, c = jnp.clip(game.radius * game.b, -most, most), jnp.minimum(game.c - game.c.min(), most)
    return UnitGame(game, jnp.where(norm > 0, game.radius, 0) / unit, b / unit, c / unit)


class Trial(Record):
    """One attempted step. It keeps the method's gap bound if ``error <= room``."""

    point: PyTree  # where the method would go on from
    x: Array  # the strategies that would join the average
    y: Array
    weight: Array  # theirs in the plain mean
    error: Array
    room: Array


class GameState(Record, tag="Progress"):
    """The inner state: the method's own point, its step, and the weighted mean of its trials."""

    point: PyTree
    step: Array
    safe_step: Array
    x: Tally  # [n]; it and y move by about 1 / t of a trial, which float32 alone would drop
    y: Tally  # [m]
    weight: Tally  # the sum of the trials' weights

    @classmethod
    def upgraded(cls, fields: dict[str, PyTree], format: int) -> dict[str, PyTree]:
        plain = ("x", "y", "weight") if format == 1 else ()
        return fields | {name: tally_of(fields[name]) for name in plain}


class GameBaseline(Solver[Game, GameState]):
    """A method whose worst-case step is known. Subclasses write `cost`, `start` and `attempt`.

    If `published`, every step is `scale` times the worst-case one, and the mean is plain.
    Otherwise the step is searched for: a trial that fails the inequality behind the method's
    bound is paid for and dropped, and the mean weights iteration t by t. `scale` then multiplies
    the least step, and the error that the test allows.
    """

    scale: ArrayLike = 1.0
    published: bool = static(default=False)

    solves: ClassVar[tuple[str, ...]] = ("game",)
    uses_key: ClassVar[bool] = False

    def start(self, game: UnitGame, iterations: Array) -> tuple[PyTree, Array]:
        """The first point, and the step that is safe in the worst case."""
        raise NotImplementedError

    def attempt(self, key: Array, game: UnitGame, point: PyTree, step: Array) -> Trial:
        """Try one step of the given size."""
        raise NotImplementedError

    def init(self, key: Array, problem: Game, iterations: Array) -> GameState:
        point, step = self.start(unit_game(problem), iterations)
        x, y = jnp.zeros(problem.columns), jnp.full(problem.rows, 1 / problem.rows)
        step, sums = jnp.asarray(self.scale * step), map(tally_of, (x, y, jnp.zeros(())))
        return GameState(point, step, step, *sums)

    def step(self, key: Array, problem: Game, inner: GameState, done: Array) -> GameState:
        trial = self.attempt(key, unit_game(problem), inner.point, inner.step)
        weight = trial.weight if self.published else trial.weight * (done + 1)
        total = inner.weight.add(weight)
        share = weight / total.sum
        taken = inner.replace(
            point=trial.point,
            x=inner.x.add(share * (trial.x - inner.x.sum)),
            y=inner.y.add(share * (trial.y - inner.y.sum)),
            weight=total,
        )
        if self.published:
            return taken
        passed = trial.error <= _MARGIN * self.scale * trial.room
        keep = passed | (inner.step <= inner.safe_step)
        step = inner.step * jnp.where(passed, _GROWTH, _SHRINKAGE)
        inner = jax.tree.map(lambda new, old: jnp.where(keep, new, old), taken, inner)
        return inner.replace(step=jnp.clip(step, inner.safe_step, _LARGEST_GAIN * inner.safe_step))

    def answer(self, problem: Game, inner: GameState, done: Array) -> Answer:
        return Answer(x=problem.radius * to_box(inner.x.sum), y=inner.y.sum / inner.y.sum.sum())


Method = TypeVar("Method", bound=GameBaseline)


def checked(solver: Method) -> Method:
    """Refuse bad values of the options that every game baseline has."""
    check_between("scale", solver.scale, 0)
    check_flag("published", solver.published)
    return solver


def to_box(x: Array) -> Array:
    """The nearest point of the unit box."""
    return jnp.clip(x, -1, 1)


class Distribution(Record):
    """A point of the simplex, with its logarithm, which outlives underflow."""

    y: Array
    log: Array


class Strategies(Record):
    """x in the unit box, and y."""

    x: Array
    dual: Distribution


def softmax(logits: Array) -> Distribution:
    """The distribution in proportion to ``exp(logits)``."""
    shifted = logits - logits.max()
    weights = jnp.exp(shifted)
    total = weights.sum()
    return Distribution(weights / total, shifted - jnp.log(total))


def relative_entropy(p: Distribution, q: Distribution) -> Array:
    """``KL(p || q)``, as a sum of terms that are all positive, so that none cancel."""
    d = q.log - p.log
    series = p.y * d**2 * (1 / 2 + d / 6 + d**2 / 24)
    return jnp.where(jnp.abs(d) < _SERIES_BELOW, series, q.y - p.y * (1 + d)).sum()
