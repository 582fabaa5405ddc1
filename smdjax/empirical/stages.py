"""The empirical MDP under a horizon. Numbers by stage and pair are flat vectors, [T N]."""

import jax.numpy as jnp
from jax import Array, lax

from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import first_best, state_max


def by_stage(mdp: MDP, store: Store, earnings: Array) -> Array:
    """[1 + K, T N]: `earnings` [1 + K, N] at each stage, with the final reward in the last."""
    staged = jnp.tile(earnings, (1, mdp.objective.stages or 1))
    if mdp.final_reward is None:
        return staged
    return staged.at[0, -mdp.pairs :].add(mdp.discount * store.expected(mdp.final_reward))


def backward_induction(mdp: MDP, store: Store, rewards: Array) -> tuple[Array, Array]:
    """The optimal policy and its action values, both [T N], for `rewards` [T N]."""

    def stage(ahead: Array, reward: Array) -> tuple[Array, tuple[Array, Array]]:
        rough = store.expected(ahead)
        # The second pass takes out the first one's rounding, which would build up over the stages.
        mean = rough + store.mean(lambda part: ahead[part.successor] - rough[part.pair])
        action_values = mdp.objective.backup(reward, mean)
        return state_max(mdp, action_values), (first_best(mdp, action_values), action_values)

    stages = rewards.reshape(-1, mdp.pairs)
    policy, action_values = lax.scan(stage, jnp.zeros(mdp.states), stages, reverse=True)[1]
    return policy.ravel(), action_values.ravel()


def staged_occupancy(mdp: MDP, store: Store, policy: Array) -> Array:
    """[T N]: the discounted share of time in each stage and pair, under `policy` [T N]."""

    def stage(mass: Array, policy: Array) -> tuple[Array, Array]:
        leaving = mass[mdp.state] * policy
        return mdp.discount * store.arrivals(leaving, mdp.states), leaving

    first = mdp.start * mdp.objective.per_step
    return lax.scan(stage, first, policy.reshape(-1, mdp.pairs))[1].ravel()
