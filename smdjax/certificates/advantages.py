"""The loss, bounded through the actions' advantages: steps 6 to 12 of ``docs/certificates.md``.

A policy's loss is the best value of the reward ``A = Q - v``, its true advantages. Its own actions
have none, and an action that is clearly worse adds nothing. So only close rivals count, and the
bound falls about as 1 / samples, where the direct one falls as 1 / sqrt(samples).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smdjax._core.record import Record
from smdjax.certificates import response
from smdjax.certificates.bounds import Backups, Bounds, backup_rounding, kappa, sum_rounding
from smdjax.certificates.noise import Estimate, Noise, estimate, middle, unit_of
from smdjax.certificates.response import Response
from smdjax.empirical.store import Store
from smdjax.planning.bounds import Optimism, add_up, value_up
from smdjax.planning.iteration import ROUGH, repeat
from smdjax.planning.pairs import first_best, state_max, state_sum, to_pairs
from smdjax.problems import MDP

# The shares of delta for the direct bounds, the box, the ellipsoids and the random projections.
DIRECT, _BOX, _ELLIPSOID, _PROJECTIONS = 0.25, 0.25, 0.49, 0.01
# The box uses step 1 so many times a pair: twice for X, twice for the gain, once for the squares
# of X, and once for the loss.
_USES = 6
# No bound's validity depends on these. They were chosen with benchmarks/certificates.py.
_TRIAL = 30  # the spread that average reward tries to prove first, against the values' range
_SHRINKING, _PASSES = 0.98, 30  # the spread is tightened while it falls below this share
_SOFTNESS = 0.07  # within this share of their radii, actions count as tied for best
_ANY_STATE = 0.1  # the mass that is spread over all states, whether or not they seem reachable


class Errors(Record):
    """What has been proved of a candidate's values, in units of the rewards' range."""

    values: Array  # [S]
    spread: Array  # [S]: the true values are within this of `values` plus a constant
    losses: Array  # [S]: where the loss's iteration last ended
    seed: Array  # [2], uint32: for the random projections
    reviews: Array  # how many there have been of this candidate

    def forgotten(self, forget: Array) -> "Errors":
        """What is known of a new candidate if `forget` is true."""
        spread, reviews = (
            jnp.where(forget, jnp.inf, self.spread),
            jnp.where(forget, 0, self.reviews),
        )
        return self.replace(spread=spread, reviews=reviews)


class Tightened(Record):
    """What a review of the advantages found."""

    errors: Errors
    bounds: Bounds
    loss_bound: Array  # from the advantages alone
    parts: Array  # [N]: roughly how much of that each pair's error makes


def first_errors(key: Array, mdp: MDP) -> Errors | None:
    """What is known before any sample, or None if the advantages' bound does not apply."""
    if mdp.constraints or not mdp.objective.has_saddle_form:
        return None
    zeros, seed = jnp.zeros(mdp.states), jax.random.bits(key, (2,), jnp.uint32)
    return Errors(zeros, zeros + jnp.inf, zeros, seed, jnp.zeros(()))


def tightened(
    mdp: MDP, store: Store, policy: Array, delta: Array, errors: Errors, direct: Bounds
) -> Tightened:
    """The `direct` bounds of `policy` [N], tightened. It was fixed before `store` was drawn."""
    store, reviews = _with_loops(mdp, store), errors.reviews + 1
    key, later = jax.random.split(jax.random.wrap_key_data(errors.seed, impl="threefry2x32"))
    surprise = jnp.log(_USES * mdp.pairs / _BOX) - jnp.log(delta)
    origin, unit = mdp.origin, unit_of(mdp)
    rewards = store.mean(lambda part: part.above(origin[None])[:, 0]) / unit
    dense = mdp.pairs * mdp.states <= response.DENSE_SIZE
    if dense:
        rows, mass, inexact = response.inverted(mdp, store, policy)
        values = jnp.nan_to_num(rows @ state_sum(mdp, policy * rewards), posinf=0, neginf=0)
    else:
        mass = state_sum(mdp, mdp.objective.occupancy(mdp, store, policy, ROUGH))
        values = response.iterated(mdp, store, policy, rewards, errors.values)
    found = estimate(mdp, store, policy, values)

    def noise_at(spread: Array, covariances: Array) -> Noise:
        return found.noise(
            spread, covariances, kappa(store, surprise), -jnp.log(_ELLIPSOID * delta)
        )

    spread, proved = _first_spread(mdp, errors, values)
    answers: Response
    if dense:
        answers = response.by_inverse(found, rows, inexact)
    else:
        chance = _PROJECTIONS * delta / (reviews * (reviews + 1))
        rough = noise_at(spread, jnp.array(jnp.inf))
        answers = response.by_projections(key, found, mass, rough, spread, -jnp.log(chance))
    noise, spread, proved, _ = _tightest_spread(mdp, noise_at, answers, spread, proved)
    # The empirical MDP needs a row for every pair.
    proved &= (store.visits > 0).all()

    radii = (answers.radii(noise, spread) + 2 * found.blur) * (1 + sum_rounding(mdp.states))
    proved &= jnp.isfinite(radii).all()
    most = jnp.where(proved, _most_advantages(found, radii), 0)
    backups = Backups(mdp, store, surprise, jnp.zeros(1), most, jnp.array(True), policy)
    losses = backups.upper(errors.losses)
    loss = jnp.maximum(losses.bound, 0) * (1 + backup_rounding(1)) * unit
    loss, ends, spread = (
        jnp.where(proved, bound, jnp.inf)
        for bound in (loss, _value_ends(found, mass, noise, spread), spread)
    )
    return Tightened(
        Errors(values, spread, losses.values, jax.random.key_data(later), reviews),
        _combined(direct, loss, *ends),
        loss,
        _parts(found, answers, noise, jnp.where(proved, spread, 1), radii, losses),
    )


def _with_loops(mdp: MDP, store: Store) -> Store:
    """The store with the terminal states' loops: its first entries, which it may have forgotten."""
    is_loop = jnp.arange(store.capacity, dtype=jnp.int32) < jnp.minimum(
        mdp.terminal.sum(dtype=jnp.int32), store.size
    )
    entries = store.entries.replace(count=jnp.maximum(store.entries.count, is_loop.astype(int)))
    visits = jnp.maximum(store.visits, to_pairs(mdp, mdp.terminal).astype(int))
    return store.replace(entries=entries, visits=visits)


def _first_spread(mdp: MDP, errors: Errors, values: Array) -> tuple[Array, Array]:
    """A spread [S] about new `values`, and whether it is proved. A bias has no bound beforehand."""
    change, rounding = values - errors.values, backup_rounding(errors.spread + jnp.abs(values))
    before = errors.spread + jnp.abs(change - middle(change)) + rounding.max()
    spread = response.smaller(mdp.objective.radius(jnp.inf) + jnp.abs(values), before)
    proved = jnp.isfinite(spread).all()
    return jnp.where(proved, spread, _TRIAL * (1 + jnp.ptp(values))), proved


class _Tightening(NamedTuple):
    noise: Noise
    spread: Array  # [S]
    proved: Array
    covariances: Array  # [N]


def _tightest_spread(
    mdp: MDP,
    noise_at: Callable[[Array, Array], Noise],
    answers: Response,
    spread: Array,
    proved: Array,
) -> _Tightening:
    """Step 10: the spread bounds the errors, and they bound the spread."""

    def tighten(last: _Tightening) -> tuple[_Tightening, Array]:
        _, spread, proved, covariances = last
        noise = noise_at(spread, covariances)
        # Only the box grows in proportion to the spread, as the proof of a trial spread needs.
        boxed = noise.replace(betas=jnp.where(proved, noise.betas, jnp.inf))
        new, crossed = answers.spread(boxed, spread)
        proved |= new.max() < _SHRINKING * spread.min()
        moving = (new.sum() < _SHRINKING * spread.sum()) | (crossed < covariances / 2).any()
        spread, covariances = response.smaller(spread, new), jnp.fmin(covariances, crossed)
        return _Tightening(noise, spread, proved, covariances), proved & moving

    unknown = jnp.full(mdp.pairs, jnp.inf, float)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(noise_at, spread, unknown))
    return repeat(tighten, _Tightening(blank, spread, proved, unknown), _PASSES).last


def _most_advantages(found: Estimate, radii: Array) -> Array:
    """[N]: step 11's upper bounds. A state's advantages have the mean 0 under the policy."""
    mdp, policy = found.mdp, found.policy
    advantages = found.means - to_pairs(mdp, found.values) - middle(found.residuals)
    usual = policy > 2 / 3
    others = to_pairs(mdp, state_sum(mdp, jnp.where(usual, 0, policy * (radii - advantages))))
    return jnp.minimum(advantages + radii, jnp.where(usual, others / policy, jnp.inf))


def _value_ends(found: Estimate, mass: Array, noise: Noise, spread: Array) -> Array:
    """[2]: step 12's upper bounds on the policy's negated value, and on its value."""
    mdp, values = found.mdp, found.values
    inflow = (1 - mdp.discount) * mdp.start
    arrivals = found.store.arrivals(to_pairs(mdp, mass) * found.policy, mdp.states)
    radius = noise.most(mass[None])[0] + jnp.abs(mass - mdp.discount * arrivals - inflow) @ spread
    radius += 4 * sum_rounding(mdp.pairs) * (spread.max() + inflow @ jnp.abs(values))
    radius += backup_rounding(1 + jnp.abs(values).max())
    sides, level = jnp.array([-1.0, 1.0]), inflow @ values + middle(found.residuals)
    ends = value_up(mdp, (sides * level + radius) * unit_of(mdp))
    return add_up(ends, value_up(mdp, sides * mdp.origin[0]))


def _combined(direct: Bounds, loss: Array, negated: Array, value_upper: Array) -> Bounds:
    value_lower = jnp.fmax(direct.value_lower, -negated)
    between = jnp.maximum(add_up(direct.optimum_upper, -value_lower), 0)
    return direct.replace(
        loss_bound=jnp.fmin(jnp.minimum(direct.loss_bound, between), loss),
        value_lower=value_lower,
        optimum_upper=jnp.fmin(direct.optimum_upper, add_up(value_upper, loss)),
    )


def _parts(
    found: Estimate, answers: Response, noise: Noise, spread: Array, radii: Array, losses: Optimism
) -> Array:
    """[N]: each pair's part in the bound. It only steers the sampling."""
    mdp, policy, optimistic = found.mdp, found.policy, losses.means + losses.widths
    mass = state_sum(
        mdp, mdp.objective.occupancy(mdp, found.store, first_best(mdp, optimistic), ROUGH)
    )
    mass = to_pairs(mdp, mass + _ANY_STATE / mdp.states)
    gaps = to_pairs(mdp, state_max(mdp, optimistic)) - optimistic
    used = jnp.exp(-gaps / (_SOFTNESS * to_pairs(mdp, state_max(mdp, radii))))
    used *= mass / to_pairs(mdp, state_sum(mdp, used))
    own, by_state = answers.blame(noise, spread, (used + policy * mass) * (1 - policy) * radii)
    within = jnp.nan_to_num(
        policy * noise.widths / to_pairs(mdp, state_sum(mdp, policy * noise.widths))
    )
    return own + used * losses.widths + to_pairs(mdp, by_state) * within
