"""Estimating a value by following a policy: the walkers, what they add up, and the intervals."""
