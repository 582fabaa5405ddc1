"""Planning over a fixed number of stages, T: backward induction, and the occupancy forwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from smdjax.planning.equations import Valuation
from smdjax.planning.improvement import log_softmax
from smdjax.planning.operator import Operator
from smdjax.planning.pairs import first_best, state_max, state_sum, to_pairs

if TYPE_CHECKING:
    from smdjax.problems import MDP

Given = TypeVar("Given")
Choice = TypeVar("Choice")


class _Values(NamedTuple):
    """One stage's values are ``level + relative``."""

    level: Array
    relative: Array  # [S]


class Induced(NamedTuple, Generic[Choice]):
    """The first stage's values [S], and each stage's choice."""

    values: Array
    choices: Choice


class Greedy(NamedTuple):
    """[T, N] each: the best policy, and its action values less a constant for each stage."""

    policy: Array
    action_values: Array


def backward_induction(
    mdp: MDP,
    operator: Operator,
    choose: Callable[[Array, Given], tuple[Array, Choice]],
    given: Given,
    final: Array,
    stages: int,
) -> Induced[Choice]:
    """Go back through the stages from the values `final` [S].

    Args:
        choose: from ``gamma P v`` [N] and a stage's part of `given`, that stage's values [S] and
            its choice. The first argument may lack a constant, which must not change the choice.
        given: a pytree whose arrays begin with the stages.
    """

    def back(later: _Values, own: Given) -> tuple[_Values, Choice]:
        level, ahead = operator.expected_closely(later.relative)
        values, choice = choose(mdp.discount * ahead, own)
        return _Values(mdp.discount * (later.level + level), values), choice

    first, choices = lax.scan(back, _Values(jnp.zeros(()), final), given, stages, reverse=True)
    return Induced(first.level + first.relative, choices)


def greedy_stages(
    mdp: MDP, operator: Operator, rewards: Array, final: Array, stages: int
) -> Induced[Greedy]:
    """The optimum for `rewards`, which are [N] or [T, N]."""

    def choose(ahead: Array, own: Array | None) -> tuple[Array, Greedy]:
        action_values = (rewards if own is None else own) + ahead
        return state_max(mdp, action_values), Greedy(first_best(mdp, action_values), action_values)

    by_stage = rewards if rewards.ndim == 2 else None
    return backward_induction(mdp, operator, choose, by_stage, final, stages)


def soft_stages(
    mdp: MDP, operator: Operator, final: Array, stages: int, temperature: Array
) -> Array:
    """[T, N]: the logarithms of the entropy-regularised optimal policy."""

    def choose(ahead: Array, _: None) -> tuple[Array, Array]:
        action_values = operator.earnings()[0] + ahead
        logs = log_softmax(mdp, action_values, temperature)
        return state_sum(mdp, jnp.exp(logs) * (action_values - temperature * logs)), logs

    return backward_induction(mdp, operator, choose, None, final, stages).choices


def staged_values(
    mdp: MDP, operator: Operator, policy: Array, rewards: Array, final: Array
) -> Array:
    """[S]: the first stage's values of `policy` [T, N], for `rewards` [T, N]."""

    def follow(ahead: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        weights, reward = own
        return state_sum(mdp, weights * (reward + ahead)), None

    return backward_induction(mdp, operator, follow, (policy, rewards), final, len(policy)).values


def staged_visits(mdp: MDP, operator: Operator, policy: Array, start: Array) -> Array:
    """[T, N]: the discounted mass in each stage and pair, under `policy` [T, N] from `start`."""

    def onwards(mass: Array, weights: Array) -> tuple[Array, Array]:
        leaving = to_pairs(mdp, mass) * weights
        return mdp.discount * operator.arrivals(leaving, mdp.states), leaving

    return lax.scan(onwards, start, policy)[1]


def staged_valuation(
    mdp: MDP, operator: Operator, policy: Array, rewards: Array, final: Array
) -> Valuation:
    """What `policy` [T, N] earns of `rewards` [T, N] and `final` [S], and of each cost."""
    start, zeros = mdp.start / mdp.start.sum(), jnp.zeros(mdp.states)
    values = staged_values(mdp, operator, policy, rewards, final)
    levels = [
        staged_values(mdp, operator, policy, jnp.broadcast_to(cost, policy.shape), zeros)
        for cost in operator.earnings()[1:]
    ]
    totals = jnp.stack([values, *levels]) @ start
    visits = staged_visits(mdp, operator, policy, start).sum(axis=0)
    return Valuation(totals, values, values, visits / visits.sum(), jnp.isfinite(totals).all())
