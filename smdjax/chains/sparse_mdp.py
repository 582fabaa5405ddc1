"""An MDP's table in NumPy and float64, and the Markov chains that policies induce on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from smdjax.chains import linear
from smdjax.chains.graphs import rows_of
from smdjax.chains.linear import System

if TYPE_CHECKING:
    from smdjax.objectives import Objective
    from smdjax.problems.labels import Labels

# The numbers in one batch of dense matrices, which then stays in the processor's cache.
_BATCH_ENTRIES = 2**18
# Up to this many actions, a pass for each beats NumPy's reduction over short segments.
_FEW_ACTIONS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class SparseMDP:
    """One MDP with S states, N pairs and K constraints. A policy on it is `weights`, [..., N].

    The chance of staying in a state is kept apart from the moves to other states, because a
    chance of moving of 1e-20 cannot be recovered from it.
    """

    moves: sparse.csr_array  # [N, S], `canonical`; an entry for staying is zero; no row is empty
    moving: np.ndarray  # [N], the sum of each row
    staying: np.ndarray  # [N]
    reward: np.ndarray  # [N], expected
    costs: np.ndarray  # [N, K], expected
    state: np.ndarray  # [N]
    action: np.ndarray  # [N]
    first_pair: np.ndarray  # [S + 1]
    start: np.ndarray  # [S]
    threshold: np.ndarray  # [K]
    signs: np.ndarray  # [K]; +1 for "at most", -1 for "at least"
    actions: int
    objective: "Objective"  # its numbers are floats
    final_reward: np.ndarray  # [S], paid at a horizon
    sign: int  # -1 if the rewards are negated costs
    resolution: float  # the relative rounding of the numbers as they were stored
    labels: "Labels"  # the states' names, for messages

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same MDP with only the pairs `kept`, a mask that leaves each state at least one."""
        if kept.all():
            return self
        pairs = np.flatnonzero(kept)
        names = "moves", "moving", "staying", "reward", "costs", "state", "action"
        first_pair = np.append(0, np.cumsum(kept))[self.first_pair]
        return self.replace(first_pair=first_pair, **{x: getattr(self, x)[pairs] for x in names})

    @property
    def states(self) -> int:
        """S."""
        return len(self.start)

    @property
    def pairs(self) -> int:
        """N."""
        return len(self.state)

    @property
    def stages(self) -> int:
        """The most stages that a policy may tell apart."""
        return self.objective.stage_count

    @property
    def batch_size(self) -> int:
        """The most policies that one `Chain` takes."""
        if self.states > linear.DENSE_LU_STATES:
            return 1
        return max(_BATCH_ENTRIES // max(self.states**2, self.pairs * self.stages), 1)

    @functools.cached_property
    def uniform(self) -> np.ndarray:
        """[N]: the uniform policy."""
        return 1 / np.diff(self.first_pair)[self.state]

    @functools.cached_property
    def least_reward(self) -> float:
        """The smallest size of a reward that is not zero, or zero if there is none."""
        least = np.abs(self.reward).min(where=self.reward != 0, initial=np.inf)
        return float(least) if least < np.inf else 0.0

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """[..., N]: the mean of `values` [..., S] after one step."""
        mean, loops = (self.moves @ values.T).T, self._loops
        mean[..., loops] += self.staying[loops] * values[..., self.state[loops]]
        return mean

    @functools.cached_property
    def _loops(self) -> np.ndarray | slice:
        loops = np.flatnonzero(self.staying > 0)
        return loops if len(loops) < self.pairs / 4 else slice(None)

    def by_state(self, by_pair: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """Reduce each state's pairs to one number."""
        if self.pairs == self.states * self.actions and 1 < self.actions <= _FEW_ACTIONS:
            columns = (by_pair[..., a :: self.actions] for a in range(self.actions))
            return functools.reduce(how, columns)
        if how is np.maximum and by_pair.ndim == 1:
            highest = by_pair[self.first_pair[:-1]]
            how.at(highest, self.state, by_pair)
            return highest
        return how.reduceat(by_pair, self.first_pair[:-1], axis=-1)

    def by_action(self, by_pair: np.ndarray) -> np.ndarray:
        """[..., S, actions]: numbers by pair as a grid, zero where an action is unavailable."""
        shape = (*by_pair.shape[:-1], self.states, self.actions)
        if self.pairs == self.states * self.actions:
            return by_pair.reshape(shape)
        grid = np.zeros(shape)
        grid[..., self.state, self.action] = by_pair
        return grid

    def best_pairs(self, scores: np.ndarray) -> np.ndarray:
        """[S]: each state's first pair of the highest score."""
        if self.pairs == self.states * self.actions:
            return self.first_pair[:-1] + scores.reshape(self.states, -1).argmax(axis=1)
        highest = self.by_state(scores, np.maximum)[self.state]
        best = np.flatnonzero(~(scores < highest))
        if len(best) == self.states:
            return best
        return best[np.diff(self.state[best], prepend=-1) > 0]

    def taking(self, pairs: np.ndarray) -> np.ndarray:
        """[..., N]: the deterministic policy that takes the given pairs [..., S]."""
        weights = np.zeros((*pairs.shape[:-1], self.pairs))
        np.put_along_axis(weights, pairs, 1, axis=-1)
        return weights

    def to_weights(self, mass: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
        """[..., N]: a policy in proportion to `mass`; in a state that has none, `otherwise`."""
        total = self.by_state(mass)[..., self.state]
        otherwise = self.uniform if otherwise is None else otherwise
        return np.where(total == 0, otherwise, mass / np.where(total == 0, 1, total))

    def moves_under(self, weights: np.ndarray) -> sparse.csr_array:
        """[B * S, B * S]: the moves of the policies [B, N], as one chain of B separate blocks."""
        used = np.flatnonzero(weights != 0)
        if len(used) == self.states:
            return self.moves[used]
        first = self.pairs * np.arange(len(weights))[:, None] + self.first_pair[:-1]
        offsets = np.searchsorted(used, np.append(first, weights.size))
        # SciPy would copy the whole table to widen its indices if these were wider.
        pairs, offsets = (used % self.pairs).astype(np.int32), offsets.astype(np.int32)
        choice = sparse.csr_array((weights.ravel()[used], pairs, offsets), (first.size, self.pairs))
        moves = choice @ self.moves
        columns = moves.indices + rows_of(moves) // self.states * self.states
        return sparse.csr_array((moves.data, columns, moves.indptr), (first.size,) * 2)

    def heading_for(self, targets: np.ndarray) -> np.ndarray:
        """[S]: pairs that lead to one of the `targets`, a mask, from wherever any can."""
        moves = self.moves
        graph = sparse.csr_array(
            (moves.data, moves.indices, moves.indptr[self.first_pair]), (self.states,) * 2
        )
        sources = np.flatnonzero(targets)
        distance = csgraph.dijkstra(graph.T, indices=sources, unweighted=True, min_only=True)
        distance = np.minimum(distance, self.states)
        own = distance[self.state]
        closer = np.minimum.reduceat(distance[moves.indices], moves.indptr[:-1]) < own
        return self.best_pairs(2 * self.states * closer - moves @ distance - self.staying * own)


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

    def unbounded_state(self, earnings: Earnings) -> int:
        """A state on a cycle that makes some of the first policy's values infinite, or -1."""
        return -1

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
