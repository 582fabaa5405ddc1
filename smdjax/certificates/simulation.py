"""A policy's value from samples alone, with an interval.

A few independent walkers follow the policy. Each ends with a weighted sum of what it earned and a
sum of weights, and the estimate is the ratio of their totals. The interval comes from the walkers'
spread, so it allows for any correlation between one walker's steps.

| objective      | a walker                                          | a step's weight           |
|----------------|---------------------------------------------------|---------------------------|
| discounted     | starts again with the chance 1 - gamma            | makes its age's gamma^t   |
| average reward | goes on, and its first quarter is left out        | 1                         |
| total reward   | starts again at the end, until its last quarter   | 1 for each episode        |
| horizon        | starts again after T steps                        | gamma^t, and 1 an episode |
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

from smdjax._checks import whole_number
from smdjax._pytree import static
from smdjax._sums import Tally, empty_tally, precision
from smdjax._transforms import sampling_program, varying_like
from smdjax.evaluation.values import checked_policy
from smdjax.loop.status import Cause, Reported, with_cause
from smdjax.problems import MDP
from smdjax.problems.policies import by_action
from smdjax.problems.python_simulator import with_simulator_errors
from smdjax.sampling.draws import fresh_keys, uniform

# More walkers would give the interval more degrees of freedom, but each a shorter run. Where a
# run would be too short, or under average reward shorter than the last number, there are few.
_WALKERS, _FEW_WALKERS, _SHORT_RUN = 32, 6, 500
# A run has this many parts, and under average reward the first few only forget the start.
_PARTS, _BURN_IN = 16, 4
# If successive parts are more alike than this, the burn-in is under about five correlation times.
_MOST_CORRELATION = 0.45
# Under total reward, episodes count if they begin in this share of the run.
_LAST_START = 0.75
# The share of the discounted sum that may lie beyond a run, and of the walkers that may not end.
_MOST_TAIL, _MOST_UNENDED = 1e-4, 0.1


class Estimate(Reported):
    """What simulation says of a policy, in the user's units.

    Attributes:
        value, low, high: the estimated value from the start, and its 95% interval.
        levels, level_low, level_high: [K]; the same for each constraint's cost.
        too_short: whether the run was too short to tell. The intervals are then infinite.
        status: a `Status` code: ``uncertified`` if too short, ``non-finite`` after a bad sample.
        samples: the transitions drawn.
    """

    value: Array
    low: Array
    high: Array
    levels: Array
    level_low: Array
    level_high: Array
    too_short: Array
    status: Array
    samples: int = static(default=0)


class _Walk(NamedTuple):
    """Each field begins with the walkers. A sum has the reward, the K costs, and the weight."""

    state: Array
    age: Array  # the steps since the episode began
    quiet: Array  # the steps since it last moved or earned anything
    part: Tally  # [2 + K]: the sum of this part of the run


def simulate(key: Array, mdp: MDP, policy: ArrayLike, *, samples: int = 1_000_000) -> Estimate:
    """Estimate a policy's value, and each constraint's level, with 95% intervals. It is pure.

    The intervals rest on the central limit theorem, so they can miss an outcome that is too rare to
    have been drawn. `smdjax.certify` gives bounds that cover those.

    Args:
        key: a JAX key other than the one that found the policy.
        mdp: any MDP, under any objective. Only its samples are used.
        policy: [states, actions], or [stages, states, actions] under a horizon; or a solution.
        samples: the most transitions to draw.

    Returns:
        An `Estimate`, with `value`, `low` and `high`; `levels`, `level_low` and `level_high` [K];
        `too_short`, `status` and `samples`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> estimate = smdjax.simulate(jax.random.key(0), mdp, [[1, 0]] * 3, samples=100_000)
        >>> print(round(float(estimate.value)), estimate.high - estimate.low < 2)
        30 True
    """
    if not isinstance(mdp, MDP) or mdp.stack_shape:
        raise ValueError(f"simulate takes one MDP, not {mdp!r}; use jax.vmap for several")
    mdp.objective.require_built_in("simulate")
    if not hasattr(key, "dtype"):
        raise ValueError("the first argument must be a JAX key, such as jax.random.key(0)")
    grid = jnp.asarray(checked_policy(mdp, policy), float)
    if grid.shape not in (mdp.policy_shape, mdp.policy_shape[-2:]):
        raise ValueError("simulate takes one policy; use jax.vmap for several")
    unit = mdp.objective.stages or _PARTS  # A walker's steps are a multiple of this.
    samples = whole_number("samples", samples, least=2 * unit)
    walkers = min(_walkers(mdp, samples), samples // unit)
    steps = min(samples // walkers, 2**31 - 1) // unit * unit
    walk = functools.partial(_simulate, walkers=walkers)
    arguments = key, mdp.unlabelled(), grid, jnp.int32(steps)
    return with_simulator_errors(mdp, walk, *arguments).replace(samples=steps * walkers)


def _walkers(mdp: MDP, samples: int) -> int:
    objective, steps = mdp.objective, samples // _WALKERS
    if objective.kind == "discounted":
        return _FEW_WALKERS if float(np.asarray(mdp.discount)) ** steps > _MOST_TAIL else _WALKERS
    endless = not (objective.episodic or objective.stages)
    return _FEW_WALKERS if endless and steps < _SHORT_RUN else _WALKERS


@sampling_program
def _simulate(key: Array, mdp: MDP, policy: Array, steps: Array, *, walkers: int) -> Estimate:
    objective, seed = (
        mdp.objective,
        jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32)),
    )
    stages, start_key = objective.stages, jax.random.fold_in(seed, 2**31)
    ranges = jnp.concatenate([mdp.reward_range[None], mdp.constraint_cost_range])
    origin = jnp.zeros(len(ranges)) if objective.episodic else jnp.clip(0, *ranges.T)
    pair_of = by_action(mdp, jnp.arange(mdp.pairs, dtype=jnp.int32), 0)
    available = by_action(mdp, jnp.ones(mdp.pairs))
    below = jnp.cumsum(jnp.maximum(policy.reshape(-1, *available.shape), 0) * available[None], -1)

    def step(t: Array, walk: _Walk) -> _Walk:
        keys = fresh_keys(jax.random.fold_in(seed, t), (4, walkers))
        row = below[jnp.minimum(walk.age, len(below) - 1), walk.state]
        passed = (row <= uniform(keys[0])[:, None] * row[:, -1:]) & (row < row[:, -1:])
        drawn = mdp.draw(keys[1], pair_of[walk.state, passed.sum(axis=1)])
        earned = jnp.column_stack([drawn.reward, drawn.costs]) - origin[None]
        idle = (drawn.successor == walk.state) & (earned == 0).all(axis=1)
        age = walk.age.astype(float)
        if stages:
            ends, factor = walk.age == stages - 1, mdp.discount**age
            weight = ends.astype(float)
            if mdp.final_reward is not None:
                final = jnp.where(ends, mdp.discount * mdp.final_reward[drawn.successor], 0)
                earned = earned.at[:, 0].add(final)
        elif objective.episodic:
            # No episode that counts begins late, so those that do can end, and none is left out
            # for being long.
            counts = (t - walk.age).astype(float) < _LAST_START * steps.astype(float)
            ends, factor = mdp.terminal[drawn.successor], counts.astype(float)
            weight = jnp.where(walk.age == 0, factor, 0)
        else:
            # The expected steps at an age are gamma^age (1 + (steps - 1 - age) (1 - gamma)).
            ends = uniform(keys[2]) < 1 - mdp.discount
            factor = weight = 1 / (1 + (steps.astype(float) - 1 - age) * (1 - mdp.discount))
        return _Walk(
            jnp.where(ends, mdp.start_sampler.draw(keys[3]), drawn.successor),
            jnp.where(ends, 0, walk.age + 1),
            jnp.where(idle & ~ends, walk.quiet + 1, 0),
            walk.part.add(jnp.column_stack([factor[:, None] * earned, weight])),
        )

    def part(walk: _Walk, ends: Array) -> tuple[_Walk, Array]:
        walk = lax.fori_loop(ends[0], ends[1], step, walk)
        return walk._replace(part=jax.tree.map(jnp.zeros_like, walk.part)), walk.part.sum

    state = mdp.start_sampler.draw(fresh_keys(start_key, (walkers,)))
    nothing = empty_tally((walkers, len(ranges) + 1))
    ends = (jnp.arange(_PARTS + 1, dtype=jnp.int32) * (steps // _PARTS)).at[-1].set(steps)
    start = _Walk(state, 0 * state, 0 * state, nothing)
    start = jax.tree.map(lambda leaf: varying_like(leaf, state), start)
    walk, parts = lax.scan(part, start, jnp.column_stack([ends[:-1], ends[1:]]))
    mean, error, too_short = _summary(mdp, parts, walk, steps.astype(float))

    is_policy = (jnp.abs(below[..., -1] - 1) < 1e-2).all()
    sound = jnp.isfinite(parts).all() & is_policy
    unit = 1.0 if stages or objective.episodic else objective.scale
    mean = (
        jnp.where(sound, mean * unit + origin * objective.scale, jnp.nan).at[0].multiply(mdp.sign)
    )
    width = float(special.stdtrit(walkers - 1, 0.975)) * error * unit
    # A sum with no randomness still has its rounding, and that of the discount.
    width += precision() * (8 + objective.scale) * jnp.abs(mean)
    low, high = (mean + side * jnp.where(too_short, jnp.inf, width) for side in (-1, 1))
    found = Estimate(mean[0], low[0], high[0], mean[1:], low[1:], high[1:], too_short, jnp.int32(0))
    found = with_cause(found, Cause.SIMULATION_TOO_SHORT, too_short)
    found = with_cause(found, Cause.BAD_SAMPLE, ~sound)
    return with_cause(found, Cause.BAD_POLICY, ~is_policy)


def _summary(mdp: MDP, parts: Array, walk: _Walk, steps: Array) -> tuple[Array, Array, Array]:
    """The ratio [1 + K], its standard error, and whether the run was too short.

    `parts` is [parts, walkers, 2 + K].
    """
    objective = mdp.objective
    if objective.episodic:
        # A walker that has long been at rest has ended, though no terminal state says so.
        age = jnp.where(2 * walk.quiet > walk.age, 0, walk.age).astype(float) / steps
        unended = (age > 1 - _LAST_START).astype(float).mean() > _MOST_UNENDED
        return *_ratio(parts.sum(axis=0)), unended | (age > _LAST_START).any()
    if objective.stages:
        return *_ratio(parts.sum(axis=0)), jnp.array(False)
    average = objective.is_among(("average-reward",))
    kept = jnp.where(average & (jnp.arange(_PARTS) < _BURN_IN)[:, None, None], 0, parts)
    mean, error = _ratio(kept.sum(axis=0))
    late = parts[_BURN_IN:]
    # Walkers that all keep one rhythm agree with each other, but their parts do not.
    error = jnp.where(average, jnp.maximum(error, _ratio(late.sum(axis=1))[1]), error)
    deviations = late[..., :-1] / late[..., -1:] - mean[None, None]
    noise = 16 * precision() * jnp.abs(mean)
    alike = (deviations[1:] * deviations[:-1]).mean(axis=(0, 1))
    slow = (alike > _MOST_CORRELATION * (deviations**2).mean(axis=(0, 1)) + noise**2).any()
    return mean, error, jnp.where(average, slow, mdp.discount**steps > _MOST_TAIL)


def _ratio(sums: Array) -> tuple[Array, Array]:
    """[1 + K] twice: the ratio of the totals of independent `sums` [n, 2 + K], and its error."""
    earned, weight = sums[:, :-1], sums[:, -1:]
    total = jnp.where(weight.sum() > 0, weight.sum(), 1)
    mean = earned.sum(axis=0) / total
    residuals = (earned - weight * mean[None]) / total
    # Dividing first keeps the squares of huge rewards finite.
    size = jnp.maximum(jnp.abs(residuals).max(axis=0), 1e-30)
    return mean, size * jnp.sqrt(((residuals / size[None]) ** 2).sum(axis=0) / (1 - 1 / len(sums)))
