"""The long-run behaviour of any Markov chain, periodic or with several closed classes."""

import functools

import numpy as np
from scipy import sparse

from smdjax.chains.factors import NEVER
from smdjax.chains.graphs import closed_classes
from smdjax.chains.linear import ACCURACY, System, drift

# A first choice of roots is made from the visits in about this many steps.
_TRIAL_STEPS = 1e9
# Those visits need only be rough, so their residual is reduced by no more than this.
_TRIAL_REDUCTION = 1e-4
# A root is replaced by a state that is visited this many times as often. The bias adds up
# rewards until the root is reached, and so it loses digits to a root that is rarely visited.
_MORE_OFTEN = 100
# The most times that the roots are moved, or that the gain is refined.
_ROUNDS = 4


class LongRun:
    """A chain cut at one state of each closed class, its root, which makes it one that ends.

    Args:
        moves: [n, n]; the chances of moving to other states.
        states: the size of the diagonal blocks.
        like: a similar chain, whose visits serve as a guess.

    Attributes:
        system: the chain that ends one step after it reaches a root.
        recurrent, roots: [n], bool.
        stationary: [n]; each closed class's stationary distribution, and zero elsewhere.
    """

    system: System

    def __init__(self, moves: sparse.csr_array, states: int, like: "LongRun | None" = None) -> None:
        self._moves, self._states = moves, states
        self.recurrent, self._label = closed_classes(moves)
        self._direct = like is not None and like.system.is_factorised
        self.stationary = np.zeros(len(self._label))
        self._is_absorbing = np.all(self._class_sum(self.recurrent) <= 1)
        if self._is_absorbing:
            self._cut_at(self.recurrent)
            self.stationary = 1.0 * self.recurrent
            return
        shared = like is not None and np.array_equal(like.recurrent, self.recurrent)
        visits = like.stationary if like and shared else self._trial_visits()
        roots = self._most_visited(visits)
        for _ in range(_ROUNDS):
            self._cut_at(roots)
            guess = self.recurrent * visits / np.maximum(self._class_sum(visits * roots), NEVER)
            visits = self.system.solve_transposed(roots @ moves, guess, precise=False).clip(0)
            visits = np.where(roots, 1, visits * self.recurrent)
            misplaced = self._class_sum(visits > _MORE_OFTEN) > 0
            if not misplaced.any():
                break
            roots = np.where(misplaced, self._most_visited(visits), roots)
        self.stationary = visits / np.where(self.recurrent, self._class_sum(visits), 1)

    def solve(
        self, reward: np.ndarray, guess: np.ndarray | None = None, resolution: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain g and the bias h: ``g + h = reward + P h``, and h has no gain.

        A class has no gain if its rewards cancel to within the share `resolution` of their size.
        """
        nothing = resolution * self._class_mean(np.abs(reward))
        mean = self._class_mean(reward)
        if guess is not None:
            guess = guess - self.absorbed(self._class_sum(guess * self.roots))
            if not self.system.is_factorised and np.isfinite(guess).all():
                mean = self._class_mean(reward + drift(self._moves, [guess])[0])
        for _ in range(_ROUNDS):
            gain = self.absorbed(mean * (np.abs(mean) > nothing), reward)
            bias = guess = self.system.solve((reward - gain) * ~self.roots, guess)
            if self.system.is_dense or self._is_absorbing:
                break
            # The stationary chance of a rare state is rough, but its reward has reached the bias.
            before, mean = mean, self._class_mean(reward + drift(self._moves, [bias])[0])
            if np.all(np.abs(mean - before) <= ACCURACY * np.abs(mean) + nothing):
                break
        return gain, bias - self.absorbed(self._class_mean(bias))

    def absorbed(self, by_class: np.ndarray, reward: np.ndarray | None = None) -> np.ndarray:
        """From each state, the mean of `by_class` in the closed class where the chain ends up.

        States that are not left in 1e250 steps get their own mean of `reward`.
        """
        result = np.repeat(by_class[self._first_root], self._states)
        differs = np.reshape(self.roots & (by_class != result), (-1, self._states)).any(axis=1)
        if not differs.any():
            return result
        mixed = self.system.solve(by_class * self.roots)
        if reward is not None and self._trapped.any():
            mixed += self._trapped * self.system.solve(NEVER * reward)
        mixed = np.where(self.recurrent, by_class, mixed)
        return np.where(np.repeat(differs, self._states), mixed, result)

    def limit(self, start: np.ndarray, *, precise: bool = False) -> np.ndarray:
        """The long-run share of time in each state, from a distribution in each block."""
        stationary = self.stationary
        if precise and not self.system.is_factorised:
            visits = self.system.solve_transposed(self.roots @ self._moves) * self.recurrent
            stationary = visits / np.maximum(self._class_sum(visits), NEVER)
            stationary[self.stationary == 1] = 1
        several = np.repeat(self.roots.reshape(-1, self._states).sum(axis=1) > 1, self._states)
        if not several.any():
            return stationary
        visits = self.system.solve_transposed(start, precise=precise)
        shares = stationary * self._class_sum(visits * self.roots) + NEVER * visits * self._trapped
        return np.where(several, shares, stationary)

    def _cut_at(self, roots: np.ndarray) -> None:
        moves, self.roots = self._moves, roots
        kept = moves.data * np.repeat(~roots, np.diff(moves.indptr))
        moves = sparse.csr_array((kept, moves.indices.copy(), moves.indptr.copy()), moves.shape)
        moves.eliminate_zeros()
        self.system = System(moves, 1.0 * roots, self._states, direct=self._direct)

    def _trial_visits(self) -> np.ndarray:
        moves, even = self._moves, 1.0 * self.recurrent
        leave = np.full(len(even), 1 / _TRIAL_STEPS)
        system = System(moves, leave, self._states, rough=True, direct=self._direct)
        imbalance = even @ moves - even * moves.sum(axis=1)
        visits = even + system.estimate(imbalance, _TRIAL_REDUCTION, transpose=True)
        self._direct = system.is_factorised
        return np.nan_to_num(visits)

    def _most_visited(self, visits: np.ndarray) -> np.ndarray:
        """A mask of the first most visited state in each closed class."""
        most = np.full(len(visits), -np.inf)
        np.maximum.at(most, self._label, visits)
        candidates = np.flatnonzero(self.recurrent & ~(visits < most[self._label]))
        first = np.unique(self._label[candidates], return_index=True)[1]
        return np.bincount(candidates[first], minlength=len(visits)) > 0

    def _class_sum(self, by_state: np.ndarray) -> np.ndarray:
        return np.bincount(self._label, by_state)[self._label]

    def _class_mean(self, by_state: np.ndarray) -> np.ndarray:
        return self._class_sum(np.where(self.recurrent, self.stationary * by_state, 0))

    @functools.cached_property
    def _first_root(self) -> np.ndarray:
        """[B]: the first root of each block."""
        roots = np.flatnonzero(self.roots)
        return roots[np.diff(roots // self._states, prepend=-1) > 0]

    @functools.cached_property
    def _trapped(self) -> np.ndarray:
        """Whether a state may fail to reach a root in 1e250 steps."""
        if not self.system.is_factorised:
            return np.zeros_like(self.roots)
        return ~self.recurrent & (self.system.solve(1.0 * self.roots) < 1 - 1e-6)
