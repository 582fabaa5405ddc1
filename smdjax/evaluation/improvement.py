"""Policy iteration in JAX: for the optimum on the device, and the entropy-regularised one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax._core.transforms import differentiable, precise
from smdjax._core.workarounds.sharding import device_local
from smdjax.evaluation.equations import (
    Earned,
    Entries,
    Fields,
    Mode,
    Stationary,
    assessed,
    over_stack,
    smallest,
)
from smdjax.planning.systems import tolerance
from smdjax.problems.mdp import MDP
from smdjax.problems.policies import by_action, first_best, state_max, state_sum

# Rounding errors, in units of `precision`, that an advantage may have gathered from its terms.
_NOISE = 16
# The same for a bias in two parts, in units of the square of `precision`.
_PARTS_NOISE = 1e3
# A step passes news at least one state on. Past this many more, only rounding keeps it going.
_SPARE_STEPS, _MAX_STEPS = 100, 2000
# A probability of exp(-1000) is zero in any precision, and its logarithm overflows nothing.
_LEAST_LOG = -1e3
# Without a discount, an action that underflowed to zero could close a class that is open.
_LEAST_WEIGHT = 1e-20


@functools.partial(jax.jit, static_argnames="mode")
@device_local
@precise
def optimised(mdp: MDP, temperature: Array | None, mode: Mode) -> Fields:
    """The policy and its evaluation, for an MDP without constraints or a stack of them."""

    def one(mdp: MDP) -> Fields:
        entries = Entries(mdp, mode)
        if temperature is None:
            fixed = Entries(lax.stop_gradient(mdp), mode)
            weights, done = (_induct if mdp.objective.stages else _iterate)(fixed)
            bonus = jnp.zeros_like(weights)
        else:
            if mdp.objective.stages:
                logs, done = _induct(entries, temperature)
            else:
                search, step = (functools.partial(f, mode) for f in (_iterate_softly, _newton_step))
                logs, done = differentiable(search, step, mdp, temperature)
            weights, bonus, done = jnp.exp(logs), -temperature * logs, done & (temperature > 0)
        fields = assessed(entries, weights, bonus, done)
        policy = jnp.vectorize(lambda x: by_action(mdp, x), signature="(n)->(s,a)")(weights)
        kept = fields["converged"] if mode.on_device else done & entries.valid
        fields |= {"policy": policy * jnp.where(kept, 1.0, jnp.nan), "converged": kept}
        return fields | {"unbounded_state": _unbounded_state(entries, weights, fields["values"])}

    return over_stack(one, mdp)


def _unbounded_state(entries: Entries, weights: Array, values: Array) -> Array:
    if not entries.mdp.objective.episodic:
        return jnp.int32(-1)
    paying = Stationary(entries, lax.stop_gradient(weights)).roots & jnp.isinf(values)
    return jnp.where(paying.any(), paying.argmax(), -1).astype(jnp.int32)


def _log_softmax(mdp: MDP, scores: Array, temperature: Array) -> Array:
    """[N]: the logarithms of the policy in proportion to ``exp(scores / temperature)``."""
    behind = scores - lax.stop_gradient(state_max(mdp, scores))[mdp.state]
    logits = jnp.maximum(behind, _LEAST_LOG * temperature) / temperature
    return logits - jnp.log(state_sum(mdp, jnp.exp(logits)))[mdp.state]


def _induct(entries: Entries, temperature: Array | None = None) -> tuple[Array, Array]:
    """Backward induction: the policy [stages, N], or at a temperature its logarithms."""
    mdp = entries.mdp

    def back(values: Array, _: None) -> tuple[Array, Array]:
        ahead = entries.mean((values - smallest(values))[entries.target])
        scores = mdp.objective.backup(entries.earned[0], ahead)
        if temperature is None:
            return state_max(mdp, scores), first_best(mdp, scores)
        logs = _log_softmax(mdp, scores, temperature)
        return state_sum(mdp, jnp.exp(logs) * (scores - temperature * logs)), logs

    final = jnp.zeros(mdp.states) if mdp.final_reward is None else mdp.final_reward
    return lax.scan(back, final, length=mdp.objective.stages, reverse=True)[1], jnp.array(True)


def _advantages(entries: Entries, reward: Array, found: Earned) -> tuple[Array, Array]:
    """[N] twice: ``r + gamma P h - h - g``, and how much of that may be rounding."""
    mdp, bias = entries.mdp, found.first + found.correction
    rise = entries.rise(found.first) + entries.rise(found.correction)
    kept = (found.gain + (1 - mdp.discount) * bias)[mdp.state]
    size = jnp.abs(reward) + jnp.abs(kept) + mdp.discount * entries.mean(jnp.abs(rise))
    size += _PARTS_NOISE * precision() * jnp.abs(bias)[mdp.state]
    return reward - kept + mdp.discount * entries.mean(rise), _NOISE * precision() * size


def _gain_advantages(entries: Entries, gain: Array) -> tuple[Array, Array]:
    """[N] twice: ``P g - g`` and its rounding. However rare a move to a better class, it counts."""
    rise = entries.rise(gain)
    rise = jnp.where(jnp.abs(rise) > tolerance() * jnp.abs(gain)[entries.source], rise, 0)
    return entries.mean(rise), tolerance() * entries.mean(jnp.abs(rise))


def _iterate(entries: Entries) -> tuple[Array, Array]:
    """A deterministic policy [N], and whether no action is better by more than rounding."""
    mdp, reward = entries.mdp, entries.earned[0]

    def improve(carry: Any) -> Any:
        policy, _, count = carry
        chain = Stationary(entries, policy)
        found = chain.earn(state_sum(mdp, policy * reward))
        tests = [_gain_advantages(entries, found.gain), _advantages(entries, reward, found)]
        if mdp.objective.episodic:
            # Resting on a cycle that pays nothing ties with going on at a cost. The next term of
            # the value's series in the discount tells them apart (Veinott).
            bias = found.first + found.correction
            delay = jnp.where(bias.min() < 0, -bias, 0)
            tests.append(_advantages(entries, delay[mdp.state], chain.earn(delay)))
        better, tied = policy, policy == 0
        for lead, noise in tests:
            ahead = tied & (lead > noise)
            changes = (state_max(mdp, ahead.astype(float)) > 0)[mdp.state]
            better = jnp.where(changes, first_best(mdp, jnp.where(ahead, lead, -jnp.inf)), better)
            tied &= ~changes & (lead >= -noise)
        solved = jnp.isfinite(sum(lead for lead, _ in tests)).all()
        return better, solved & (better == policy).all(), jnp.where(solved, count + 1, _MAX_STEPS)

    most = min(mdp.states + _SPARE_STEPS, _MAX_STEPS)
    start = first_best(mdp, reward), jnp.array(False), jnp.int32(0)
    return lax.while_loop(lambda c: ~c[1] & (c[2] < most), improve, start)[:2]


def _soften(
    entries: Entries, logs: Array, temperature: Array, refined: bool = True
) -> tuple[Array, Array]:
    """A step of soft policy iteration from `logs` [N], and whether it gains only rounding."""
    mdp, reward, weights = entries.mdp, entries.earned[0], jnp.exp(logs)
    least = jnp.where(mdp.objective.is_among(("discounted",)), 0.0, _LEAST_WEIGHT)
    chain = Stationary(entries, weights + least)
    found = chain.earn(state_sum(mdp, weights * (reward - temperature * logs)), refined)
    lead, noise = _advantages(entries, reward, found)
    better = _log_softmax(mdp, lead, temperature) + chain.jumps()
    gained = jnp.exp(better) * (lead - temperature * better) - weights * (lead - temperature * logs)
    done = state_sum(mdp, gained - weights * noise) <= tolerance() * temperature
    # A softmax cannot give up an action that leads to a class of lower gain.
    level = _gain_advantages(entries, found.gain)[0] == 0
    bounded = (found.gain == 0).all() | (not mdp.objective.episodic)
    return better, done.all() & level.all() & bounded


def _iterate_softly(mode: Mode, mdp: MDP, temperature: Array) -> tuple[Array, Array]:
    """The regularised policy's logarithms [N], and whether two steps in a row gained nothing."""
    entries = Entries(mdp, mode)

    def improve(carry: Any) -> Any:
        logs, done = _soften(entries, carry[0], temperature)
        return logs, jnp.where(done, carry[1] + 1, 0), carry[2] + 1

    most = min(mdp.states + _SPARE_STEPS, _MAX_STEPS)
    logs, quiet, _ = lax.while_loop(
        lambda c: (c[1] < 2) & (c[2] < most) & jnp.isfinite(c[0]).all(),
        improve,
        (_log_softmax(mdp, jnp.zeros(mdp.pairs), temperature), jnp.int32(0), jnp.int32(0)),
    )
    return logs, quiet >= 2


@precise
def _newton_step(mode: Mode, found: Any, mdp: MDP, temperature: Array) -> tuple[Array, Array]:
    """At its fixed point the step is flat in the policy, so it has that point's derivative."""
    return _soften(Entries(mdp, mode), found[0], temperature, refined=False)[0], found[1]
