"""How a policy's values answer to the samples' errors: steps 9 and 10 of ``docs/certificates.md``.

The values' error z solves ``z = constant + e + gamma P z`` in the empirical MDP. A constant in z
changes no advantage, so a chain that mixes keeps the rest of z far below ``e / (1 - gamma)``.
A small MDP inverts the system. A large one follows the errors for a few steps, and shows by random
projections that the chain has mixed by then.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax.certificates.bounds import backup_rounding, sum_rounding
from smdjax.certificates.noise import Estimate, Noise, middle
from smdjax.empirical.store import Entries, Store
from smdjax.planning.iteration import ROUGH, Sweeping, repeat, sweep_values
from smdjax.planning.pairs import state_sum, to_pairs
from smdjax.problems import MDP
from smdjax.sampling.access import read

# Up to so many pairs times states, the matrices take less time than the samples that they save.
DENSE_SIZE = 2**18
# The random projections, and the most steps for which they are followed.
_PROBES, _STEPS = 32, 32
# They are followed until the steps to come can add only this share to the spread.
_NEGLIGIBLE = 0.01
# For steering alone: the spread's own part in the radii, against the errors' direct part.
_THROUGH_SPREAD = 1.0


class Inverse(Record):
    """z as a linear function of the states' errors, with matrices of pairs times states."""

    rows: Array  # [S, S]: z, less its mean under the occupancy
    gaps: Array  # [N, S]: the error in each advantage, but for the pair's own
    is_own: Array  # [N, S], bool: each pair's state
    crossed: Array  # [N, S]: the sample covariance of z[successor] and the estimated X
    deviations: Array  # [N]
    inexact: Array  # what a row of `rows` misses, against the size of z and the errors

    def spread(self, noise: Noise, spread: Array) -> tuple[Array, Array]:
        """From one spread of z [S], another, and bounds on the covariances [N]."""
        missed = self._missed(noise, spread)
        return noise.most(self.rows) + missed, noise.most(self.crossed) + self.deviations * missed

    def radii(self, noise: Noise, spread: Array) -> Array:
        """[N]: how far each advantage can be from its estimate."""
        return noise.most_with_pairs(self.gaps, self.is_own) + 2 * self._missed(noise, spread)

    def blame(self, noise: Noise, spread: Array, amounts: Array) -> tuple[Array, Array]:
        """`amounts` [N] of the radii, shared among the pairs' [N] and the states' errors [S]."""
        sizes, far = (noise.box + noise.slack) ** 2, _THROUGH_SPREAD * amounts.sum()
        near = jnp.nan_to_num(amounts / (self.gaps**2 @ sizes + noise.widths**2), posinf=0)
        far *= jnp.nan_to_num(spread / spread.sum() / (self.rows**2 @ sizes), posinf=0)
        return near * noise.widths**2, sizes * (near @ self.gaps**2 + far @ self.rows**2)

    def _missed(self, noise: Noise, spread: Array) -> Array:
        return self.inexact * (spread.max() + (noise.box + noise.slack).max())


def inverted(mdp: MDP, store: Store, policy: Array) -> tuple[Array, Array, Array]:
    """The matrix [S, S] that takes rewards to centred values, the occupancy [S], and its error."""
    unit = jnp.eye(mdp.states)
    system = unit - mdp.discount * store.matrix(mdp, policy)
    # Adding 1 q' changes values only by a constant, and keeps the system regular as gamma nears 1.
    inverse = jnp.linalg.inv(system + mdp.start[None])
    mass = jnp.abs(mdp.start @ inverse)
    mass /= mass.sum()
    rows = inverse - (mass @ inverse)[None]
    missed = jnp.abs(unit - mass[None] - rows @ system).sum(axis=1) + 2 * jnp.abs(rows.sum(axis=1))
    rounding = 4 * sum_rounding(mdp.states) * (1 + jnp.abs(rows).sum(axis=1))
    return rows, mass, (missed + rounding).max()


def by_inverse(found: Estimate, rows: Array, inexact: Array) -> Inverse:
    """The response, given what `inverted` returned."""
    mdp, store = found.mdp, found.store

    def matrix(value: Callable[[Entries], Array | float]) -> Array:
        def term(part: Entries) -> tuple[Array, Array]:
            return part.pair * mdp.states + part.successor, part.weight * value(part)

        summed = store.total(jnp.zeros(mdp.pairs * mdp.states), term)
        return summed.reshape(mdp.pairs, mdp.states) / store.counts[:, None]

    ahead = mdp.discount * matrix(lambda part: 1.0) @ rows
    own = jax.ops.segment_sum(found.policy[:, None] * ahead, mdp.state, mdp.states)
    is_own = to_pairs(mdp, jnp.eye(mdp.states, dtype=bool))
    gaps = ahead - to_pairs(mdp, own) - is_own.astype(float)
    crossed = matrix(found.above_mean) @ rows
    return Inverse(rows, gaps, is_own, crossed, found.deviations + found.blur, inexact)


class _Series(NamedTuple):
    """The first t terms of the sum that gives z."""

    total: Array  # [S]: a bound on them
    errors: Array  # [S]: P^t times the bounds on the errors
    rest: Array  # [S]: P^t times the spread, which bounds the later terms
    weight: Array  # gamma^t


class _Projecting(NamedTuple):
    """The random projections after t steps."""

    t: Array
    probes: Array  # [S, _PROBES]
    rounding: Array  # a bound on their error
    norms: Array  # as in `Projections`


class Projections(Record):
    """z as a sum over steps of ``(gamma P)^t e``, in memory that follows the states."""

    found: Estimate
    mass: Array  # [S]
    scales: Array  # [S]
    norms: Array  # [_STEPS + 1, S]: the length of each row of P^t, centred, times `scales`
    steps: Array  # the last t that has its norms

    def spread(self, noise: Noise, spread: Array) -> tuple[Array, Array]:
        """As `Inverse.spread`, with nothing to say of the covariances."""
        mdp, scales = self.found.mdp, self.scales
        main = jnp.sqrt((noise.betas * (noise.axes / scales[None] ** 2).max(axis=1)).min())
        length = jnp.fmin(main, jnp.linalg.norm(noise.box / scales))
        length += jnp.linalg.norm(noise.slack / scales)

        def step(t: Array, last: _Series) -> _Series:
            total, errors, rest, weight = last
            total += weight * smaller(errors, length * self.norms[t])
            return _Series(total, self._ahead(errors), self._ahead(rest), weight * mdp.discount)

        start = _Series(jnp.zeros(mdp.states), noise.box + noise.slack, spread, jnp.ones(()))
        total, _, rest, weight = lax.fori_loop(0, self.steps, step, start)
        total += weight * smaller(rest, jnp.linalg.norm(spread / scales) * self.norms[self.steps])
        return total * (1 + _STEPS * sum_rounding(mdp.states)), jnp.full(mdp.pairs, jnp.inf, float)

    def radii(self, noise: Noise, spread: Array) -> Array:
        """As `Inverse.radii`."""
        mdp, ahead = self.found.mdp, self.found.store.expected(spread)
        own = noise.box + noise.slack + mdp.discount * state_sum(mdp, self.found.policy * ahead)
        return noise.widths + mdp.discount * ahead + to_pairs(mdp, own)

    def blame(self, noise: Noise, spread: Array, amounts: Array) -> tuple[Array, Array]:
        """As `Inverse.blame`, roughly: after a step or two, the chain could be anywhere."""
        mdp, near = self.found.mdp, amounts / amounts.sum()
        own = amounts * noise.widths / self.radii(noise, spread)
        later = self.found.store.arrivals(near, mdp.states) + _THROUGH_SPREAD / mdp.states
        shares = (state_sum(mdp, near) + later + 2 * self.mass) * (noise.box + noise.slack)
        return own, (1 + _THROUGH_SPREAD) * (amounts - own).sum() * shares / shares.sum()

    def _ahead(self, values: Array) -> Array:
        return state_sum(self.found.mdp, self.found.policy * self.found.store.expected(values))


Response: TypeAlias = Inverse | Projections


def by_projections(
    key: Array, found: Estimate, mass: Array, noise: Noise, spread: Array, surprise: Array
) -> Projections:
    """The response, whose norms are wrong with probability ``exp(-surprise)``.

    `key` must be new. `noise` and `spread` only set the scales, and when to stop.
    """
    mdp, store, share = found.mdp, found.store, found.policy / found.store.counts
    axes = noise.axes[(noise.betas * noise.axes.sum(axis=1)).argmin()]
    scales = jnp.sqrt(axes) + noise.slack + _NEGLIGIBLE * spread
    # A chi-square with m degrees is below m x with probability at most (e x)^(m / 2).
    stretch = jnp.exp(0.5 + (surprise + jnp.log(float(mdp.states * _STEPS))) / _PROBES)
    enough = _NEGLIGIBLE * spread.mean() / jnp.linalg.norm(spread / scales)

    def step(last: _Projecting) -> tuple[_Projecting, Array]:
        t, probes, rounding, norms = last

        def term(part: Entries) -> tuple[Array, Array]:
            chance = part.weight * read(share, part.pair)
            return mdp.state_of(part.pair), chance[:, None] * probes[part.successor]

        rounding += 2 * sum_rounding(mdp.states) * jnp.abs(probes).max()
        later = store.total(jnp.zeros_like(probes), term)
        later -= (mass @ later)[None]
        sizes = stretch * jnp.sqrt((later**2).mean(axis=1))
        norms = norms.at[t + 1].set(sizes + stretch * rounding)
        return _Projecting(t + 1, later, rounding, norms), sizes.mean() > enough

    probes = scales[:, None] * jax.random.normal(key, (mdp.states, _PROBES))
    unknown = jnp.full((_STEPS + 1, mdp.states), jnp.inf, float)
    last = repeat(step, _Projecting(jnp.int32(0), probes, jnp.zeros(()), unknown), _STEPS).last
    return Projections(found, mass, scales, last.norms, last.t)


def iterated(mdp: MDP, store: Store, policy: Array, rewards: Array, guess: Array) -> Array:
    """[S]: the values of `policy` [N] for `rewards` [N], up to a constant, by sweeps."""
    # A residual counts as an error, so it need only be far below the samples' own.
    enough = _NEGLIGIBLE / jnp.sqrt(store.counts.max())

    def allowed(_: Array, values: Array) -> Array:
        return enough + backup_rounding(1 + jnp.abs(values).max())

    settings = Sweeping(mdp.discount, ROUGH, allowed, middle)
    return sweep_values(mdp, store, policy, rewards, guess, settings)


def smaller(first: Array, second: Array) -> Array:
    """One whole vector or the other, since each is about its own constant."""
    return jnp.where(second.sum() < first.sum(), second, first)
