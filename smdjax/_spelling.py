"""Hints for misspelt names. Nothing here imports JAX."""

import difflib


def nearest(word: str, choices: tuple[str, ...] | list[str]) -> str:
    """The choice that a misspelt word most likely meant."""
    return difflib.get_close_matches(word, choices, n=1, cutoff=0)[0]
