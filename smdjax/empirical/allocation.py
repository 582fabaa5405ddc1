"""Where another sample does most for the policy.

Each pair d outside the policy is a rival to the action in use. Its estimated gap errs by
``sum_k c_dk e_k``, where e_k is pair k's sampling error and c_d is the change in occupancy that
switching to d would make. The expected loss from wrong choices is least when

    samples of k  ~  sqrt(variance_k * sum_d doubt_d * c_dk^2),

where ``doubt_d = mass of d's state * density(gap_d / error_d) / error_d``. Both sums of squares
are estimated from a few random signs, so c is never formed.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax.empirical.optimum import lagrangian_weights
from smdjax.empirical.rounds import evenly, shares
from smdjax.empirical.store import Store
from smdjax.planning.iteration import COARSE, ROUGH, Sweeping, sweep_mass, sweep_values
from smdjax.planning.pairs import state_max, state_sum, to_pairs
from smdjax.planning.stopping import SMALL_STATES, Plan
from smdjax.problems import MDP
from smdjax.sampling.draws import folded, signs

# These only steer the sampling: no estimate or bound depends on them. They were chosen by
# experiment, mostly on the problems of benchmarks/guided.py.
_PROBES = 4  # random signs for each sum of squares
_FEW_VISITS = 10  # guesses stand in for a pair's samples until it has about this many
_GUESS_WEIGHT = 3  # the samples that a guess at a variance counts for
_OWN_STATE = 0.6  # the share of that guess that comes from the pair's own state
_UNSEEN_GAIN, _UNSEEN_LOSS = 0.1, 0.05  # chances that a pair hides the best or worst transition
_EXPLORATION = 4  # the weight of unseen gains along the optimistic policy
_ANY_STATE = 2  # the mass, spread over all states, that the optimistic policy is credited with
_LEAST_MASS = 0.01  # the same for a rival's doubt
_TAIL_WIDTH, _TAIL_POWER = 10, 8  # a gap's error follows Student's t, with about 15 degrees
_FLOOR, _LASTING_FLOOR = 0.8, 0.01  # every pair's least share: over sqrt(samples N), and over N


def wanted_shares(
    key: Array, mdp: MDP, store: Store, earnings: Array, found: Plan, multipliers: Array
) -> Array:
    """[N]: the share of all samples that each pair should have, given the empirical optimum."""
    weights, gamma = lagrangian_weights(mdp, multipliers), _probing_discount(mdp)
    visits, even, values = store.counts, evenly(mdp), found.relative
    mean, variance = store.moments(weights, gamma * values)
    # Guesses fade. Otherwise a pair that really is deterministic, as in an absorbing state, would
    # go on drawing.
    guessing = even / (1 + (visits / _FEW_VISITS) ** 2)
    guess = _GUESS_WEIGHT * guessing * _typical(mdp, variance)
    variance = (visits * variance + guess) / (visits + 1)
    # What a pair would gain or lose by a transition, not yet seen, to the best or worst there is.
    upside = jnp.maximum(highest(mdp, weights) + gamma * values.max() - mean, 0)
    downside = jnp.maximum(mean + highest(mdp, -weights) - gamma * values.min(), 0)

    # An optimistic policy finds the rewards that the empirical optimum never reaches. Under total
    # reward any bonus would make some cycle pay for ever.
    bonus = (jnp.sqrt(variance / visits) + guessing * upside / visits) / 2
    bonus = jnp.tile(mdp.objective.shift(bonus), mdp.objective.stage_count)
    optimistic = mdp.objective.plan(mdp, store, weights @ earnings + bonus, values, ROUGH)
    both = jax.tree.map(lambda *x: jnp.stack(x), found, optimistic)
    action_values = both.action_values.at[1].add(-bonus)
    variance += guessing * (_UNSEEN_GAIN * upside**2 + _UNSEEN_LOSS * downside**2) / visits
    masses = jax.vmap(lambda each: _state_mass(mdp, each))(both.occupancy)
    influence = lax.map(
        lambda each: (_staged_influence if mdp.objective.stages else _influence)(
            mdp, store, variance / visits, *each
        ),
        (jnp.stack([folded(key, 0), folded(key, 1)]), both.policy, masses, action_values),
    )
    used = (both.policy * masses).reshape(2, -1, mdp.pairs).sum(axis=1)
    anywhere = both.policy[1].reshape(-1, mdp.pairs).mean(axis=0) * _ANY_STATE / mdp.states
    unseen = _EXPLORATION * (used[1] + anywhere) * upside + used.mean(axis=0) * downside

    wanted = shares(mdp, jnp.sqrt(variance * influence.sum(axis=0) + guessing * unseen))
    if mdp.constraints:
        # A level errs in proportion to the noise of the pairs in use, even if none is in doubt.
        wanted = (wanted + shares(mdp, found.occupancy.reshape(-1, mdp.pairs).sum(axis=0))) / 2
    # The floor makes every count grow for ever, so a pair misjudged early is put right.
    least = _FLOOR / jnp.sqrt(visits.sum() * mdp.pairs) + _LASTING_FLOOR / mdp.pairs
    return jnp.maximum(wanted, least) * even


def highest(mdp: MDP, weights: Array, origin: Array | None = None) -> Array:
    """The most that one sample of ``weights @ ((reward, costs) - origin)`` can be."""
    ranges = mdp.ranges if origin is None else mdp.ranges - origin[:, None]
    return (weights[:, None] * ranges).max(axis=1).sum()


def _state_mass(mdp: MDP, occupancy: Array) -> Array:
    """[N]: the share of time in each pair's state, and at its stage if there are stages."""
    stages = occupancy.reshape(-1, mdp.pairs) / occupancy.sum()
    return jax.vmap(lambda stage: to_pairs(mdp, state_sum(mdp, stage)))(stages).ravel()


def _typical(mdp: MDP, variance: Array) -> Array:
    """[N]: a guess at each pair's variance, from those of its state and of the whole MDP."""
    even = evenly(mdp)
    nearby = to_pairs(mdp, state_sum(mdp, variance) / jnp.diff(mdp.first_pair).astype(float))
    return _OWN_STATE * nearby + (1 - _OWN_STATE) * (variance @ even) / even.sum()


def _doubt(mdp: MDP, policy: Array, mass: Array, gaps: Array, variance: Array) -> Array:
    # The tail is heavier than a normal one, because the variance is itself estimated.
    density = (1 + gaps**2 / (_TAIL_WIDTH * variance)) ** -_TAIL_POWER * lax.rsqrt(variance)
    return jnp.where((policy == 0) & (variance > 0), (mass + _LEAST_MASS / mdp.states) * density, 0)


def _influence(
    mdp: MDP, store: Store, noise: Array, key: Array, policy: Array, mass: Array, worth: Array
) -> Array:
    """[N]: ``sum_d doubt_d c_dk^2`` around one policy.

    All are [N]: `noise` is the variance of e, `mass` that of the pair's state, and `worth` Q.
    """
    gamma, response = _probing_discount(mdp), _Response(mdp, store, policy)
    forward, backward = signs(key, (2, _PROBES, mdp.pairs))

    def gaps(action_values: Array) -> Array:
        return to_pairs(mdp, state_sum(mdp, policy * action_values)) - action_values

    def error_in_gaps(probe: Array) -> Array:
        errors = policy * probe * jnp.sqrt(noise)
        return gaps(errors + gamma * store.expected(response.of_values(errors)))

    variance = noise + (jax.vmap(error_in_gaps)(forward) ** 2).mean(axis=0)
    doubt = _doubt(mdp, policy, mass, gaps(worth), variance)

    def change_in_mass(probe: Array) -> Array:
        switched = probe * jnp.sqrt(doubt)
        left = state_sum(mdp, switched)
        arrivals = gamma * store.arrivals(switched - policy * to_pairs(mdp, left), mdp.states)
        return response.of_mass(arrivals) - left

    return doubt + policy * to_pairs(mdp, (jax.vmap(change_in_mass)(backward) ** 2).mean(axis=0))


def _staged_influence(
    mdp: MDP, store: Store, noise: Array, key: Array, policy: Array, mass: Array, worth: Array
) -> Array:
    """`_influence` under a horizon, from vectors [T N]. Only a choice's own two pairs count."""

    def at_stage(policy: Array, mass: Array, worth: Array) -> Array:
        gaps = to_pairs(mdp, state_max(mdp, worth)) - worth
        variance = noise + to_pairs(mdp, state_sum(mdp, policy * noise))
        doubt = _doubt(mdp, policy, mass * len(stages[0]), gaps, variance)
        return doubt + policy * to_pairs(mdp, state_sum(mdp, doubt))

    stages = [x.reshape(-1, mdp.pairs) for x in (policy, mass, worth)]
    return jax.vmap(at_stage)(*stages).mean(axis=0)


def _probing_discount(mdp: MDP) -> Array:
    """gamma; without a discount, as near to 1 as a plain linear solver can go in this precision."""
    return jnp.where(mdp.discount < 1, mdp.discount, 1 - max(precision() ** 0.5 / 4, 1e-7))


class _Response:
    """How the values and the visits of a `policy` [N] answer to small changes, roughly."""

    def __init__(self, mdp: MDP, store: Store, policy: Array) -> None:
        self.mdp, self.store, self.policy = mdp, store, policy
        self.discount, self.inverse = _probing_discount(mdp), None
        if mdp.states <= SMALL_STATES:
            # ``I - gamma P + 1 q'``. The last term keeps it well conditioned as gamma nears 1.
            moves = self.discount * store.matrix(mdp, policy)
            self.inverse = jnp.linalg.inv(jnp.eye(mdp.states) - moves + mdp.start[None])

    def of_values(self, errors: Array) -> Array:
        """[S]: the values, up to a constant, for the rewards `errors` [N]."""
        rewards = state_sum(self.mdp, self.policy * errors)
        if self.inverse is not None:
            return self.inverse @ rewards

        def allowed(action_values: Array, _: Array) -> Array:
            rounding = 4 * precision() * jnp.abs(action_values).max()
            return COARSE.tolerance * jnp.ptp(errors) + rounding

        settings = Sweeping(self.discount, COARSE, allowed, jnp.min)
        return sweep_values(self.mdp, self.store, self.policy, errors, rewards, settings)

    def of_mass(self, inflow: Array) -> Array:
        """[S]: the solution of ``m = inflow + gamma P' m``, for an `inflow` [S] that sums to 0."""
        if self.inverse is not None:
            return inflow @ self.inverse
        return sweep_mass(self.mdp, self.store, self.discount * self.policy, inflow, inflow, COARSE)
