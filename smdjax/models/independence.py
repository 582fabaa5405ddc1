"""Noticing a batched simulator whose entries share their randomness, from the samples of a run."""

import numpy as np

# The share of the evidence that each comparison stakes on sharing.
_STAKE = 0.8
# The logarithm of the evidence that is conclusive. Independent entries reach it with a chance of
# at most exp(-30) a batch, by Ville's inequality. Entries that share one event take 52 comparisons.
_CONCLUSIVE = 30.0


class SharingTest:
    """A sequential sign test, which takes the batches two at a time.

    Take two entries of one pair from the first batch, and a third from the second. If they are
    independent, the first is as likely to be closer to the third as to the second. If a batch
    shares an event, the two from one batch are closer.
    """

    def __init__(self) -> None:
        self._earlier: tuple[np.ndarray, np.ndarray] | None = None
        self._evidence = 0.0

    def add(self, pairs: np.ndarray, outcomes: np.ndarray) -> None:
        """Take a batch's `pairs` [B, 2] and `outcomes` [B, columns]; raise if sharing is shown."""
        if self._earlier is None:
            self._earlier = pairs, outcomes
            return
        (earlier_pairs, earlier), self._earlier = self._earlier, None
        # A run sorts each batch by pair, and successive batches have nearly the same layout.
        at = np.arange(0, min(len(pairs), len(earlier_pairs)) - 1, 2)
        same = (earlier_pairs[at] == earlier_pairs[at + 1]) & (earlier_pairs[at] == pairs[at])
        at = at[same.all(axis=1)]
        within = np.abs(earlier[at] - earlier[at + 1]).sum(axis=1)
        between = np.abs(earlier[at] - outcomes[at]).sum(axis=1)
        gained = np.log1p(_STAKE * np.sign(between - within)).sum()
        self._evidence = max(self._evidence + gained, 0)
        if self._evidence > _CONCLUSIVE:
            self._evidence = 0.0
            raise ValueError(
                "the entries of the simulator's batches are not independent, so nothing can be "
                "certified: samples of one pair agree more within a batch than between batches. "
                "Draw an event for each entry, as rng.random(len(state)) does, or drop batched=True"
            )
