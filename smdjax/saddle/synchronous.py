"""The engine for dense gradients: an iteration moves every coordinate of both players.

The players take the mirror steps of `geometry.box` and `geometry.simplex`, as in `engine.play`.
They move in turn, and mu answers a point ahead of x, which damps their circling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record, static
from smdjax._core.sums import Tally, empty_tally
from smdjax.saddle.estimators.synchronous import Synchronous
from smdjax.saddle.geometry.box import projected_step
from smdjax.saddle.geometry.simplex import entropic_step
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.saddle.steps import Step, step_at

# mu's step where the user fixes only the box player's.
_PLAIN_DUAL_STEP = 0.3


class Iterates(Record):
    """The players and their averages. The box player x is v followed by the multipliers s."""

    x: Array  # [S + K]
    logits: Array  # [N], log mu up to a constant
    memory: Any  # the step rule's
    mean_x: Tally
    mean_mu: Tally
    mean_gradient: Tally  # [S + 2 K]: of x's gradient, then of g_s squared; empty if K = 0


class Move(NamedTuple):
    """What a step rule decides."""

    descent: Array  # [S + K]: the step size times the gradient
    dual_step: ArrayLike  # mu's default step
    memory: Any


class StepRule(Record):
    """How the box player steps. This one follows a given step size, or an optax optimiser."""

    step: Step = None
    optimizer: optax.GradientTransformation | None = static(default=None)

    def init(self, x: Array) -> Any:
        """The rule's first memory."""
        if self.optimizer is None:
            return None
        try:
            memory = self.optimizer.init(x)
            jax.eval_shape(self.optimizer.update, x, memory, x)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                "step_primal must be an optimiser that steps one array by update(gradient, state, "
                "params) alone, as optax.sgd and optax.adam do. A saddle problem has no loss to "
                "give one that needs value= or a line search, such as optax.polyak_sgd or "
                f"optax.lbfgs. This one raised: {error}"
            ) from error
        return memory

    def move(
        self, states: int, inner: Iterates, gradient: Array, scale: Array, done: Array
    ) -> Move:
        """The move against `gradient`, whose entries are typically of the size `scale`."""
        if self.optimizer is None:
            return Move(step_at(self.step, 0, done) * gradient, _PLAIN_DUAL_STEP, None)
        update, memory = self.optimizer.update(gradient, inner.memory, inner.x)
        return Move(-jnp.asarray(update), _PLAIN_DUAL_STEP, memory)

    def look_ahead(self, inner: Iterates, x: Array, memory: Any) -> tuple[Array, Any]:
        """The point that mu answers once the box player is at `x`, and the memory to keep."""
        return 2 * x - inner.x, memory

    def restart(self, done: Array) -> Array | float:
        """The share of the discounted flow that begins again from a uniform state."""
        return 0.0

    def weight_power(self, constraints: int) -> int:
        """The average weights iterate t by t to this power."""
        return 1


def start(saddle: Lagrangian, rule: StepRule) -> Iterates:
    """The state before any iteration."""
    mdp = saddle.mdp
    x = jnp.zeros(mdp.states + mdp.constraints)
    watched = len(x) + mdp.constraints if mdp.constraints else 0
    means = map(empty_tally, (len(x), mdp.pairs, watched))
    return Iterates(x, jnp.zeros(mdp.pairs), rule.init(x), *means)


def play(
    estimator: Synchronous,
    rule: StepRule,
    dual_step: tuple[Step, ArrayLike],
    inner: Iterates,
    done: Array,
) -> Iterates:
    """One iteration. `dual_step` is the user's step for mu, and a factor on the default one."""
    saddle, mdp = estimator.saddle, estimator.saddle.mdp
    mu = jax.nn.softmax(inner.logits)
    gradient, scale = estimator.primal(mu)
    move = rule.move(mdp.states, inner, gradient, scale, done)
    is_value = jnp.arange(len(inner.x)) < mdp.states
    low, high = (
        jnp.where(is_value, -saddle.radius, 0),
        jnp.where(is_value, saddle.radius, saddle.cap),
    )
    x = projected_step(inner.x, move.descent, low, high)
    ahead, memory = rule.look_ahead(inner, x, move.memory)
    step = step_at(dual_step[0], dual_step[1] * move.dual_step, done)
    logits = entropic_step(inner.logits, step * estimator.dual(ahead))

    power, slack = rule.weight_power(mdp.constraints), gradient[mdp.states :]
    share = (power + 1) / (done + power + 1)
    means = inner.mean_x, inner.mean_mu, inner.mean_gradient
    terms = x, mu, jnp.concatenate([gradient, slack**2]) if mdp.constraints else slack
    updated = (m.add(share * (term - m.sum)) for m, term in zip(means, terms, strict=True))
    return Iterates(x, logits - inner.logits.max(), memory, *updated)
