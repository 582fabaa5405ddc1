"""Hints for misspelt names. Nothing here imports JAX."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 20  # choices that a message lists, to keep it to a few lines


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """The choice that a misspelt word most likely meant, in any case; None if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    typed = str(word).casefold()
    near = difflib.get_close_matches(typed, folded, n=1)
    near += [choice for choice in folded if len(typed) > 2 and choice.startswith(typed)]
    return folded[near[0]] if near else None


def hint(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    known = list(dict.fromkeys(choices))
    if (guess := nearest(word, known)) is not None:
        return f"did you mean {guess!r}?"
    more = ", ..." * (len(known) > _MOST_LISTED)
    return f"the choices are {', '.join(known[:_MOST_LISTED])}{more}" if known else "it takes none"
