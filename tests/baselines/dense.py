"""Small dense MDPs, with exact answers from NumPy alone."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import smdjax
from smdjax.problems.tabular import from_transitions


@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    transitions: np.ndarray  # [S, A, S]; a row of zeros is an unavailable action
    rewards: np.ndarray  # [S, A]
    discount: float

    @property
    def mdp(self):
        """Built anew, so that it is in the precision of the test that asks."""
        state, action, successor = entries = np.nonzero(self.transitions)
        states, actions = self.rewards.shape
        return from_transitions(
            state,
            action,
            successor,
            self.transitions[entries],
            self.rewards[state, action],
            states=states,
            actions=actions,
            discount=self.discount,
        )

    @property
    def available(self):
        return self.transitions.any(axis=2)

    def values(self, policy):
        """[..., S]: discounted values, or the gain as those near discount 1 times 1 - discount."""
        discount, policy = min(self.discount, 1 - 1e-8), np.asarray(policy, float)
        policy = policy / policy.sum(axis=-1, keepdims=True)
        chain = np.einsum("...sa,saj->...sj", policy, self.transitions)
        earned = (policy * self.rewards).sum(axis=-1, keepdims=True)
        values = np.linalg.solve(np.eye(len(self.rewards)) - discount * chain, earned)[..., 0]
        return values * (1 - discount) if self.discount == 1 else values

    @functools.cached_property
    def optimal_values(self):
        """[S]: by trying every deterministic policy."""
        choices = itertools.product(*map(np.flatnonzero, self.available))
        return self.values(np.eye(self.rewards.shape[1])[list(choices)]).max(axis=0)

    def relative_loss(self, policy):
        """From the uniform start: 0 for an optimal policy, and 1 for the uniform one."""
        best = self.optimal_values.mean()
        uniform = self.values(self.available).mean()
        return (best - self.values(policy).mean(axis=-1)) / (best - uniform)


def garnet(seed, discount=0.7, rewards=(0.0, 1.0)):
    """A 6 x 3 Garnet with 3 successors a pair, whose rewards span the given range."""
    random = np.random.default_rng(seed)
    weights = np.pad(random.dirichlet(np.ones(3), (6, 3)), [(0, 0), (0, 0), (0, 3)])
    earned = random.random((6, 3))
    earned = np.interp(earned, (earned.min(), earned.max()), rewards)
    return Dense(random.permuted(weights, axis=2), earned, discount)


def ragged(discount):
    """A Garnet with rewards in [-30, 50], two unavailable actions, and a terminal last state."""
    full = garnet(5, discount, rewards=(-30, 50))
    transitions, rewards = full.transitions.copy(), full.rewards.copy()
    transitions[0, 0] = transitions[2, 1] = transitions[5] = rewards[5] = 0
    transitions[5, 0, 5] = 1
    if discount == 1:
        # No policy could gain anything if all ended, so the last state leads back.
        transitions[5, 0] = 1 / 6
    return Dense(transitions, rewards, discount)


def simulator(dense):
    """The same MDP as a simulator, with noisy rewards."""
    noise = np.ptp(dense.rewards) / 8

    def step(key, state, action):
        first, second = jax.random.uniform(key, (2,))
        edges = jnp.asarray(dense.transitions.cumsum(axis=2))[state, action]
        reward = jnp.asarray(dense.rewards)[state, action] + noise * (2 * second - 1)
        return jnp.sum(first * edges[-1] >= edges), reward

    states, actions = dense.rewards.shape
    return smdjax.from_simulator(
        step,
        states=states,
        actions=actions,
        reward_range=(dense.rewards.min() - noise, dense.rewards.max() + noise),
        discount=dense.discount,
        available=dense.available,
        terminal=dense.transitions[:, 0].diagonal() == 1,
    )
