"""The engine for dense gradients: an iteration moves every coordinate of both players.

The players take the mirror steps of `geometry.box` and `geometry.simplex`, as in `engine.play`.
They move in turn, and mu answers a point ahead of x, which damps their circling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record, static
from smdjax._core.sums import Tally, empty_tally
from smdjax._core.types import PyTree
from smdjax._core.workarounds.fusion import computed_first
from smdjax._core.workarounds.kernels import add_at
from smdjax.planning.pairs import state_sum
from smdjax.problems.dynamics import Transition
from smdjax.saddle.engine import Step, step_at
from smdjax.saddle.estimators.paper import bellman_residual
from smdjax.saddle.geometry.box import projected_step
from smdjax.saddle.geometry.simplex import entropic_step
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.sampling.access import read, unsigned
from smdjax.sampling.draws import bulk_keys

# mu's step where the user fixes only the box player's.
_PLAIN_DUAL_STEP = 0.3

# `AdaptiveRule`'s constants were chosen by experiment on the problems of benchmarks/accuracy.py.
# A step moves a coordinate by about this share of the distance covered.
RATE = 0.02
# The distance that is assumed before any is covered, in units of the reward's range.
FIRST_DISTANCE = 0.3
# Steps decay as 1 / sqrt(t) after this many iterations.
WARM_ITERATIONS = 100
# How many steps ahead mu sees the other players. More damps their circling, and adds noise.
LOOKAHEAD = 6
# The share of a coordinate's scale that counts towards its gradient's size. Without it, a
# coordinate whose gradient has come to rest at zero would take ever larger steps.
SCALE_SHARE = 0.5
# The two players' steps may multiply to this; beyond it the lookahead overshoots.
LARGEST_PRODUCT = 0.05
# About this many restarts happen, in all, while the iterations grow by a factor of e.
RESTARTS = 10


class Synchronous(Record):
    """One transition from each pair, in the paper's units. The box player is v followed by s.

    Its gradients are those of `estimators.paper`, averaged over the pair in place of drawing it.

    Attributes:
        restart: the share of the flow that begins again from a uniform state.
    """

    saddle: Lagrangian
    drawn: Transition
    restart: Array | float

    def primal(self, mu: Array) -> tuple[Array, Array]:
        """[S + K] twice: ``(g_v, g_s)``, and the scale of each of their entries.

        ``g_v = (1 - gamma) q + sum_k mu_k (gamma e_j - e_i)`` and ``g_s = D'mu - c``.
        """
        mdp, costs = self.saddle.mdp, self.drawn.costs
        source = (1 - mdp.discount) * mdp.start + self.restart / mdp.states
        inflow = add_at(source, self.drawn.successor, self._discount * mu)
        outflow, slack = state_sum(mdp, mu), mu @ costs - self.saddle.required
        spread = mu @ (costs - (self.saddle.required + slack)[None]) ** 2
        return jnp.concatenate([inflow - outflow, slack]), jnp.concatenate([outflow, spread])

    def dual(self, x: Array) -> Array:
        """[N]: ``g_mu = v_i - gamma v_j - r - D s``."""
        mdp, drawn = self.saddle.mdp, self.drawn
        here = x[: mdp.states].repeat(mdp.actions) if mdp.is_full else read(x, mdp.state)
        reward = drawn.reward + drawn.costs @ x[mdp.states :]
        return bellman_residual(self._discount, reward, here, read(x, unsigned(drawn.successor)))

    @property
    def _discount(self) -> Array:
        return self.saddle.mdp.discount - self.restart


def synchronous_estimator(key: Array, saddle: Lagrangian, restart: Array | float) -> Synchronous:
    """Draw the N samples of one iteration."""
    pairs = jnp.arange(saddle.mdp.pairs, dtype=jnp.int32)
    # XLA would otherwise repeat the table's lookups wherever a sample is used.
    drawn = computed_first(saddle.draw(bulk_keys(key, pairs.shape), pairs))
    return Synchronous(saddle, drawn, restart)


class Iterates(Record):
    """The players and their averages. The box player x is v followed by the multipliers s."""

    x: Array  # [S + K]
    logits: Array  # [N], log mu up to a constant
    memory: PyTree  # the step rule's
    mean_x: Tally
    mean_mu: Tally
    mean_gradient: Tally  # [S + 2 K]: of x's gradient, then of g_s squared; empty if K = 0


class Move(NamedTuple):
    """What a step rule decides."""

    descent: Array  # [S + K]: the step size times the gradient
    dual_step: ArrayLike  # mu's default step
    memory: PyTree


class StepRule(Record):
    """How the box player steps. This one follows a given step size, or an optax optimiser."""

    step: Step = None
    optimizer: optax.GradientTransformation | None = static(default=None)

    def init(self, x: Array) -> PyTree:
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

    def look_ahead(self, inner: Iterates, x: Array, memory: PyTree) -> tuple[Array, PyTree]:
        """The point that mu answers once the box player is at `x`, and the memory to keep."""
        return 2 * x - inner.x, memory

    def restart(self, done: Array) -> Array | float:
        """The share of the discounted flow that begins again from a uniform state."""
        return 0.0

    def weight_power(self, constraints: int) -> int:
        """The average weights iterate t by t to this power."""
        return 1


class AdaptiveRule(StepRule):
    """`smd_sync`'s default steps, which adapt to the samples and to nothing else.

    One step size cannot suit all states: a state's gradient is a difference of flows, so it is as
    small as the state's mass. Nor can one suit all problems, whose values may differ by a
    thousandth of the largest reward or by a hundred times it. So a coordinate's gradient is divided
    by its own running size, as in AdaGrad, and multiplied by the distance covered so far, as in
    DoG. The memory is each coordinate's mean square gradient, and its last move.
    """

    scale: ArrayLike = 1.0

    def init(self, x: Array) -> PyTree:
        return x, x

    def move(
        self, states: int, inner: Iterates, gradient: Array, scale: Array, done: Array
    ) -> Move:
        # The mean is over all iterations. A shorter memory would follow the players' circling, and
        # the mean of mu would then no longer conserve flow.
        mean_square, _ = inner.memory
        square = gradient**2 + (SCALE_SHARE * scale) ** 2
        mean_square += (square - mean_square) / (done + 1)
        direction = gradient / jnp.sqrt(mean_square + 1e-30)
        v, s = jnp.split(inner.x, [states])
        length = self._length(jnp.ptp(v), done)
        lengths = jnp.concatenate([jnp.full_like(v, length), self._length(s, done)])
        return Move(lengths * direction, jnp.minimum(1, LARGEST_PRODUCT / length), mean_square)

    def look_ahead(self, inner: Iterates, x: Array, memory: PyTree) -> tuple[Array, PyTree]:
        # Looking ahead along the move before this one keeps mu's step independent of this
        # iteration's samples, which would otherwise count against the pairs that drew them.
        _, last_move = inner.memory
        return inner.x + LOOKAHEAD * last_move, (memory, x - inner.x)

    def restart(self, done: Array) -> Array:
        # It keeps some mass at every state. Otherwise the policy is arbitrary where the optimum
        # seldom goes, and under average reward one trap there can take all the mass.
        return RESTARTS / (done + 10 * RESTARTS)

    def weight_power(self, constraints: int) -> int:
        # A high power forgets the search at the start. Under constraints the optimal policy mixes
        # actions, and the mix needs a longer average.
        return 2 if constraints else 5

    def _length(self, distance: Array, done: Array) -> Array:
        """How far a coordinate with a gradient of its usual size moves."""
        return (
            RATE * (FIRST_DISTANCE + distance) * (1 + done / WARM_ITERATIONS) ** -0.5 * self.scale
        )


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
    own_step, factor = dual_step
    step = step_at(own_step, factor * move.dual_step, done)
    logits = entropic_step(inner.logits, step * estimator.dual(ahead))

    power, slack = rule.weight_power(mdp.constraints), gradient[mdp.states :]
    share = (power + 1) / (done + power + 1)
    means = inner.mean_x, inner.mean_mu, inner.mean_gradient
    terms = x, mu, jnp.concatenate([gradient, slack**2]) if mdp.constraints else slack
    updated = (m.add(share * (term - m.sum)) for m, term in zip(means, terms, strict=True))
    return Iterates(x, logits - inner.logits.max(), memory, *updated)
