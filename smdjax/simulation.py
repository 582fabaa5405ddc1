"""A policy's value from samples alone, with an interval."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import static
from smdjax._core.status import Cause, Reported, with_cause
from smdjax._core.sums import precision
from smdjax._core.transforms import sampling_program
from smdjax.evaluation.values import checked_policy
from smdjax.loop.diagnosis import diagnosed
from smdjax.loop.fingerprint import sampling
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.planning.pairs import by_action
from smdjax.problems import MDP
from smdjax.walks.walkers import walked

_NO_GRADIENT = (
    "smdjax offers no gradient through simulate: its samples do not move smoothly with the policy "
    "or the problem. Differentiate smdjax.evaluate, which needs a table or a model with listed "
    "events, or put jax.lax.stop_gradient around the arguments of simulate"
)


class Estimate(Reported):
    """What simulation says of a policy, in the user's units.

    Attributes:
        value, low, high: the estimated value from the start, and its 95% interval.
        levels, level_low, level_high: [K]; the same for each constraint's cost.
        too_short: whether the run was too short to tell. The intervals are then infinite.
        status: a `Status` code: ``uncertified`` if too short, ``non-finite`` after a bad sample.
            `message` then gives the cause and the remedy.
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


def simulate(key: Array, mdp: MDP, policy: ArrayLike, *, samples: int = 1_000_000) -> Estimate:
    """Estimate a policy's value, and each constraint's level, with 95% intervals. It is pure.

    An interval is wider on the side of any rare, large outcomes that were drawn. It can miss an
    outcome that was never drawn; `smdjax.certify` gives bounds that cover those.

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
    accounting = mdp.objective.accounting(mdp)
    if not hasattr(key, "dtype"):
        raise ValueError("the first argument must be a JAX key, such as jax.random.key(0)")
    grid = jnp.asarray(checked_policy(mdp, policy), float)
    if grid.shape not in (mdp.policy_shape, mdp.policy_shape[-2:]):
        raise ValueError("simulate takes one policy; use jax.vmap for several")
    unit = accounting.step_multiple
    samples = whole_number("samples", samples, least=2 * unit)
    walkers = min(accounting.walkers(samples), samples // unit)
    steps = min(samples // walkers, 2**31 - 1) // unit * unit
    walk = functools.partial(_simulate, walkers=walkers)
    arguments = key, mdp.unlabelled(), grid, jnp.int32(steps)
    with sampling(mdp):
        estimate = with_simulator_errors(mdp, walk, *arguments).replace(samples=steps * walkers)
    return diagnosed(mdp, estimate, estimate.samples)


@functools.partial(sampling_program, without_gradient=_NO_GRADIENT)
def _simulate(key: Array, mdp: MDP, policy: Array, steps: Array, *, walkers: int) -> Estimate:
    objective, accounting, origin = mdp.objective, mdp.objective.accounting(mdp), mdp.origin
    available = by_action(mdp, jnp.ones(mdp.pairs))
    chances = jnp.maximum(policy.reshape(-1, *available.shape), 0) * available[None]
    cumulative = jnp.cumsum(chances, axis=-1)
    walk = walked(key, mdp, accounting, cumulative, origin, steps, walkers)
    (mean, below, above), shortfalls = accounting.summary(walk)

    is_policy = (jnp.abs(cumulative[..., -1] - 1) < 1e-2).all()
    sound = jnp.isfinite(walk.sums).all() & is_policy
    too_short = jnp.stack(list(shortfalls.values())).any()
    unit = accounting.unit
    mean = jnp.where(sound, mean * unit + origin * objective.scale, jnp.nan)
    # A sum with no randomness still has its rounding, and that of the discount.
    rounding = precision() * (8 + objective.scale) * jnp.abs(mean)
    low = mean - jnp.where(too_short, jnp.inf, below * unit + rounding)
    high = mean + jnp.where(too_short, jnp.inf, above * unit + rounding)
    value = (-mean[0], -high[0], -low[0]) if mdp.minimize else (mean[0], low[0], high[0])
    found = Estimate(*value, mean[1:], low[1:], high[1:], too_short, jnp.int32(0))
    for cause, applies in shortfalls.items():
        found = with_cause(found, cause, applies)
    found = with_cause(found, Cause.BAD_SAMPLE, ~sound)
    return with_cause(found, Cause.BAD_POLICY, ~is_policy)
