"""`smd_sync`'s default steps, which adapt to the samples and to nothing else.

One step size cannot suit all states: a state's gradient is a difference of flows, so it is as
small as the state's mass. Nor can one suit all problems, whose values may differ by a thousandth
of the largest reward or by a hundred times it. So a coordinate's gradient is divided by its own
running size, as in AdaGrad, and multiplied by the distance covered so far, as in DoG.

The constants were chosen by experiment on the tuned problems of benchmarks/accuracy.py.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.saddle.synchronous import Iterates, Move, StepRule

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


class AdaptiveRule(StepRule):
    """Its memory is each coordinate's mean square gradient and last move."""

    scale: ArrayLike = 1.0

    def init(self, x: Array) -> Any:
        return x, x

    def move(
        self, states: int, inner: Iterates, gradient: Array, scale: Array, done: Array
    ) -> Move:
        # The mean is over all iterations. A shorter memory would follow the players' circling, and
        # the mean of mu would then no longer conserve flow.
        mean_square, square = inner.memory[0], gradient**2 + (SCALE_SHARE * scale) ** 2
        mean_square += (square - mean_square) / (done + 1)
        direction = gradient / jnp.sqrt(mean_square + 1e-30)
        v, s = jnp.split(inner.x, [states])
        length = self._length(jnp.ptp(v), done)
        lengths = jnp.concatenate([jnp.full_like(v, length), self._length(s, done)])
        return Move(lengths * direction, jnp.minimum(1, LARGEST_PRODUCT / length), mean_square)

    def look_ahead(self, inner: Iterates, x: Array, memory: Any) -> tuple[Array, Any]:
        # Looking ahead along the move before this one keeps mu's step independent of this
        # iteration's samples, which would otherwise count against the pairs that drew them.
        return inner.x + LOOKAHEAD * inner.memory[1], (memory, x - inner.x)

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
