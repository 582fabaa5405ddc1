"""Policy iteration on exact `Equations`: for the optimum, and the entropy-regularised one."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.transforms import differentiable, precise
from smdjax.planning.equations import Equations
from smdjax.planning.iteration import iterate_policies, repeat
from smdjax.planning.operator import Operator
from smdjax.planning.pairs import first_best, state_any, state_max, state_sum, to_pairs
from smdjax.planning.systems import tolerance

if TYPE_CHECKING:
    from smdjax.problems import MDP

# A step passes news at least one state on. Past this many more, only rounding keeps it going.
_SPARE_STEPS = 100
# However many states there are, policy iteration gives up after this many steps.
_MAX_STEPS = 2000
# A probability of exp(-1000) is zero in any precision, and its logarithm overflows nothing.
_LEAST_LOG = -1e3


class Improved(NamedTuple):
    """A policy [N] or [stages, N], or at a temperature its logarithms, and whether it is best."""

    policy: Array
    converged: Array


def best_policy(kind: type[Equations], mdp: MDP, operator: Operator) -> Improved:
    """A deterministic policy [N], and whether no action is better by more than rounding."""
    reward = operator.earnings()[0]

    def improve(policy: Array) -> tuple[Array, Array]:
        equations = kind(mdp, operator, policy)
        tests = equations.rankings(reward, equations.solve(state_sum(mdp, policy * reward)))
        better, tied = policy, policy == 0
        for advantage, noise in tests:
            ahead = tied & (advantage > noise)
            changes = to_pairs(mdp, state_any(mdp, ahead))
            best = first_best(mdp, jnp.where(ahead, advantage, -jnp.inf))
            better = jnp.where(changes, best, better)
            tied &= ~changes & (advantage >= -noise)
        is_solved = jnp.isfinite(sum(test.advantage for test in tests)).all()
        return jnp.where(is_solved, better, policy), is_solved

    found = iterate_policies(improve, first_best(mdp, reward), jnp.array(False), _most_steps(mdp))
    return Improved(found.policy, found.is_stable & found.evaluation)


def log_softmax(mdp: MDP, scores: Array, temperature: Array) -> Array:
    """[N]: the logarithms of the policy in proportion to ``exp(scores / temperature)``."""
    behind = scores - to_pairs(mdp, lax.stop_gradient(state_max(mdp, scores)))
    logits = jnp.maximum(behind, _LEAST_LOG * temperature) / temperature
    return logits - to_pairs(mdp, jnp.log(state_sum(mdp, jnp.exp(logits))))


def _soft_step(
    kind: type[Equations],
    mdp: MDP,
    operator: Operator,
    logs: Array,
    temperature: Array,
    refined: bool = True,
) -> Improved:
    """A step of soft policy iteration from `logs` [N]. It converges by gaining only rounding."""
    reward, policy = operator.earnings()[0], jnp.exp(logs)
    equations = kind(mdp, operator, policy + kind.least_weight(mdp))
    found = equations.solve(state_sum(mdp, policy * (reward - temperature * logs)), refined)
    advantage, noise = equations.ranking(reward, found)
    better = log_softmax(mdp, advantage, temperature) + equations.jumps()
    gained = jnp.exp(better) * (advantage - temperature * better)
    gained -= policy * (advantage - temperature * logs)
    settled = state_sum(mdp, gained - policy * noise) <= tolerance() * temperature
    return Improved(better, settled.all() & equations.can_soften(found))


class _Softening(NamedTuple):
    logs: Array  # [N]
    quiet: Array  # how many steps in a row have gained only rounding


def soft_optimum(
    kind: type[Equations], mdp: MDP, operator: Operator, temperature: Array
) -> Improved:
    """The regularised policy's logarithms [N], with their derivative, and whether it was found."""
    search, step = (functools.partial(f, kind) for f in (_iterate_softly, _step_at_optimum))
    return differentiable(search, step, mdp, operator, temperature)


@precise
def _step_at_optimum(
    kind: type[Equations], found: Improved, mdp: MDP, operator: Operator, temperature: Array
) -> Improved:
    """At its fixed point a step is flat in the policy, so it has that point's derivative."""
    better = _soft_step(kind, mdp, operator, found.policy, temperature, refined=False)
    return Improved(better.policy, found.converged)


# A derivative traces the search twice, and `jit` keeps the first trace.
@functools.partial(jax.jit, static_argnums=0)
def _iterate_softly(
    kind: type[Equations], mdp: MDP, operator: Operator, temperature: Array
) -> Improved:
    """Soft policy iteration, which has converged once two steps in a row gain only rounding."""

    def step(last: _Softening) -> tuple[_Softening, Array]:
        logs, settled = _soft_step(kind, mdp, operator, last.logs, temperature)
        quiet = jnp.where(settled, last.quiet + 1, 0)
        return _Softening(logs, quiet), (quiet < 2) & jnp.isfinite(logs).all()

    uniform = _Softening(log_softmax(mdp, jnp.zeros(mdp.pairs), temperature), jnp.int32(0))
    found = repeat(step, uniform, _most_steps(mdp)).last
    return Improved(found.logs, found.quiet >= 2)


def _most_steps(mdp: MDP) -> int:
    return min(mdp.states + _SPARE_STEPS, _MAX_STEPS)
