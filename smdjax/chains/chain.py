"""The Markov chains that policies induce, and what is earned along them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smdjax.chains.linear import System
from smdjax.chains.sparse_mdp import SparseMDP


class Earnings(NamedTuple):
    """What B policies earn of one reward: ``gain + bias = r + gamma P bias``."""

    value: np.ndarray  # [B], from the start
    values: np.ndarray  # [B, S]
    gain: np.ndarray  # [B, S]; zero unless the chain goes on for ever, undiscounted
    bias: np.ndarray  # [B, S]


class Chain:
    """The policies `weights` [B, N] on a model, as one objective judges them.

    Attributes:
        discount: the gamma of `Earnings`.
        system: the linear system of their equations, of B * S rows.
    """

    discount: float
    system: System

    def __init__(self, model: SparseMDP, weights: np.ndarray) -> None:
        self.model, self.weights = model, weights

    def earnings(
        self, reward: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Earnings:
        """What is earned of `reward` [N], by default the model's. `guess` is near the bias."""
        raise NotImplementedError

    def occupancy(self, *, precise: bool = False) -> np.ndarray:
        """The time spent in each pair, shaped as `weights`. `precise` includes the rarest pairs."""
        raise NotImplementedError

    def right_side(self, earnings: Earnings) -> np.ndarray:
        """[B * S]: the b for which `system` gives the bias of the model's reward."""
        return self._earned(None)

    def following(self, weights: np.ndarray) -> "Chain":
        """The chain of similar policies, which starts from what this one has learnt."""
        raise NotImplementedError

    def _earned(self, reward: np.ndarray | None) -> np.ndarray:
        """[B * S]: each state's expected reward."""
        reward = self.model.reward if reward is None else reward
        return self.model.by_state(self.weights * reward).ravel()

    def _by_policy(self, by_state: np.ndarray) -> np.ndarray:
        return by_state.reshape(len(self.weights), -1)

    def _from_start(self, values: np.ndarray) -> np.ndarray:
        # A sum, not a matrix product, whose rounding would depend on the size of the batch.
        return np.sum(values * self.model.start, axis=1)

    def _starts(self) -> np.ndarray:
        return np.tile(self.model.start, len(self.weights))

    def _shares(self, visits: np.ndarray) -> np.ndarray:
        """[B, N]: visits to states [B * S], as shares of the time in each pair."""
        visits = self._by_policy(visits).clip(0)
        return (visits / visits.sum(axis=1, keepdims=True))[:, self.model.state] * self.weights


class Optimal(NamedTuple):
    """One optimal policy, as its chain, and what it earns."""

    chain: Chain
    earnings: Earnings
    error_bound: Callable[[], float]  # on the value's error and the policy's loss, from the start
    unbounded_state: int = -1
