"""Markov chains in NumPy and float64: their linear systems and long-run behaviour."""
