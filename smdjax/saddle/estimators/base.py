"""What an estimator is."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record, static
from smdjax._core.types import PyTree
from smdjax.problems import Game
from smdjax.saddle.geometry.box import Box
from smdjax.saddle.geometry.simplex import CappedSimplex, Simplex
from smdjax.saddle.lagrangian import Lagrangian

if TYPE_CHECKING:
    from smdjax.saddle.algorithms import Algorithm
    from smdjax.saddle.estimators.entrywise import Entrywise

# What an estimator is given as its problem.
Saddle: TypeAlias = Lagrangian | Game
# (indices, values) of a sparse vector. Under constraints, the primal side adds a dense g_s.
Gradient: TypeAlias = tuple[Array, ...]
# (keys, problem, point) -> gradient. Most sides take only one of the two kinds of `Saddle`.
Side: TypeAlias = Callable[[Array, Any, "Point"], Gradient]


class Point(Record):
    """The players, as an estimator reads them: ``x.at(j)``, ``y.at(i)`` and ``y.draw(key)``."""

    x: Box  # for an MDP, v
    y: Simplex  # for an MDP, mu
    s: CappedSimplex | None = None


@dataclasses.dataclass(frozen=True)
class Staged:
    """One side of an estimator, split at the first use of the iterate.

    The engine runs `ahead` for a whole block at once, so that its cache misses overlap. It does so
    by `vmap`, unless `ahead` `takes_vectors`: a list that has a vector in each key's place. Keys
    that go unused are then never made.
    """

    ahead: Callable[..., PyTree]  # (keys, problem) -> draws
    finish: Callable[..., Gradient]  # (draws, problem, point) -> gradient
    takes_vectors: bool = False

    def __call__(self, keys: Array, problem: Saddle, point: Point) -> Gradient:
        return self.finish(self.ahead(keys, problem), problem, point)


class Estimator(Record):
    """Unbiased estimates of the gradients that the players step against, with their bounds.

    Each side is a pure function ``(keys, problem, point) -> (indices, values)``, which stands for
    the sparse vector ``sum(values[i] * e_indices[i])``. `keys` is a vector of independent keys;
    use each at most once. `problem` is the game, or for an MDP its `Lagrangian`. Under
    constraints, `primal` returns ``(indices, values, g_s)``, with g_s dense.

    A field left as None is the paper's, so one side can be replaced alone. With its bounds, this is
    the paper's definition of a bounded estimator. `smdjax.estimators` makes one from another.

    Attributes:
        primal: estimates ``M'y + b``.
        dual: estimates ``c - Mx``.
        primal_moment: v_x, a bound on ``E |g_x|_2^2``.
        dual_moment: v_y, a bound on ``E sum_i y_i g_y[i]^2`` for every y in the simplex.
        dual_entry: c_y, a bound on ``|g_y|_inf``.
        multiplier_moment, multiplier_entry: the same two for g_s, over the capped simplex.
        samples: how many samples the two sides draw together.
        keys: how many keys each side is given.

    Example:
        >>> import jax, jax.numpy as jnp, smdjax
        >>> def twice(keys, saddle, point):  # mu's gradient, from two successors
        ...     mdp = saddle.mdp
        ...     pair = jax.random.randint(keys[0], (), 0, mdp.pairs, jnp.int32)
        ...     drawn = saddle.draw(keys[1:3], jnp.stack([pair, pair]))
        ...     target = jnp.mean(drawn.reward + mdp.discount * point.x.at(drawn.successor))
        ...     return pair, mdp.pairs * (point.x.at(mdp.state[pair]) - target)
        >>> solver = smdjax.smd(estimator=smdjax.Estimator(dual=twice, samples=3))
        >>> solver.cost(smdjax.instances.forest())
        3
    """

    primal: Side | None = static(default=None)
    dual: Side | None = static(default=None)
    primal_moment: ArrayLike | None = None
    dual_moment: ArrayLike | None = None
    dual_entry: ArrayLike | None = None
    multiplier_moment: ArrayLike | None = None
    multiplier_entry: ArrayLike | None = None
    samples: int = static(default=2)
    keys: int = static(default=3)

    def over(self, defaults: "Estimator") -> "Estimator":
        """This estimator, with `defaults` supplying the fields that it leaves as None."""
        return defaults.replace(**{k: v for k, v in vars(self).items() if v is not None})

    def bind(self, algorithm: "Algorithm") -> "Bound":
        """This estimator on the problem of an `Algorithm`, with every field filled in."""
        return algorithm.completed(self)


class Bound(Estimator):
    """An estimator on one problem, with what `smdjax.estimators` needs to combine it.

    Attributes:
        dual_bias: a bound on ``|E g_y - (c - Mx)|_inf``.
        dual_mean: a bound on ``|E g_y|_inf``.
        dual_weight: v_y, were each entry of the gradient sampled as 1; m for a uniform entry.
        entrywise: the dual side as an `Entrywise`, True if it is the paper's, and otherwise None.
    """

    primal: Side = static(default=None)
    dual: Side = static(default=None)
    dual_moment: Array | float = float("inf")
    dual_entry: Array | float = float("inf")
    dual_bias: Array | float = 0.0
    dual_mean: Array | float = float("inf")
    dual_weight: Array | float = 1.0
    entrywise: "Entrywise | Literal[True] | None" = static(default=None)

    def bind(self, algorithm: "Algorithm") -> "Bound":
        return self
