"""A run's clock, its state and what it returns."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import PyTree
from smdjax.loop.solver import Answer, Solver

# Counts of samples or iterations. They are NumPy's int64 unless they are traced.
Count: TypeAlias = Array | np.ndarray


class Clock(Record):
    """An exact count of iterations, ``block * length + position``, that needs no int64."""

    block: Array
    position: Array
    length: int = static()
    cost: int = static()  # samples an iteration

    def at(self, iterations: int | Count) -> "Clock":
        """A clock of the same kind at a count: an int of any size, or an array."""
        if not is_traced(iterations):
            if np.max(iterations) >= (2**31 - 1) * self.length:
                raise ValueError(
                    f"a budget of {float(np.max(iterations)) * self.cost:.3g} samples is more than "
                    f"one run can count, {2**31 * self.length * self.cost:.3g}"
                )
            iterations = np.asarray(iterations, np.int64)
        block, position = (jnp.asarray(n, jnp.int32) for n in divmod(iterations, self.length))
        return self.replace(block=block, position=position)

    def __add__(self, other: "Clock") -> "Clock":
        carry, position = jnp.divmod(self.position + other.position, self.length)
        return self.replace(block=self.block + other.block + carry, position=position)

    def __lt__(self, other: "Clock") -> Array:
        same_block = self.block == other.block
        return jnp.where(same_block, self.position < other.position, self.block < other.block)

    @property
    def iterations(self) -> Array:
        """The count as a float, for step sizes and averages."""
        return self.block.astype(float) * self.length + self.position.astype(float)

    @property
    def samples(self) -> Count:
        """The samples drawn: an exact int64, but a float32 inside a trace without x64."""
        if not is_traced(self):
            block, position = np.asarray(self.block, np.int64), np.asarray(self.position, np.int64)
            return (block * self.length + position) * self.cost
        wide = int if jax.config.read("jax_enable_x64") else float
        return (self.block.astype(wide) * self.length + self.position.astype(wide)) * self.cost


class State(Record):
    """Everything that a run needs to go on, apart from its problem. Its leaves are arrays."""

    solver: Solver
    seed: Array  # [2], uint32: the data of the run's key
    clock: Clock
    inner: PyTree  # the solver's own
    fingerprint: Array | None = None  # [2], uint32: of the problem, unless that was traced

    @property
    def samples(self) -> Count:
        """The samples drawn so far."""
        return self.clock.samples


class Curve(Answer):
    """The answers at log-spaced points of one run: each field gains a leading axis.

    If `solve` was given a metric, only `metric` and `status` are kept.
    """

    metric: PyTree = None
    clock: Clock = None  # type: ignore[assignment]  # A field after a default needs one.

    @property
    def samples(self) -> Count:
        """[points]: the samples drawn at each point."""
        return self.clock.samples


class Solution(Answer):
    """An `Answer`, with the `state` that `resume` continues, and any `curve` that was asked for.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 30_000)
        Solution(status=0, samples=30000, policy=[3, 2])
    """

    state: State = None  # type: ignore[assignment]  # A field after a default needs one.
    curve: Curve | None = None

    @property
    def samples(self) -> Count:
        """The transitions drawn, or for a game the matrix entries read."""
        return self.state.samples

    def __repr__(self) -> str:
        shown = {"policy": self.policy, "x": self.x, "y": self.y}
        shapes = "".join(f", {k}={list(np.shape(v))}" for k, v in shown.items() if v is not None)
        return f"Solution(status={self.status}, samples={self.samples}{shapes})"
