"""What users are told about their input: warnings, and hints for misspelt names.

Nothing here imports JAX, so the command line can use it before JAX has loaded.
"""

import difflib
import os
import sys
import types
import warnings
from collections.abc import Iterable

_MOST_LISTED = 20  # choices that a message lists, to keep it to a few lines
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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


class InputWarning(UserWarning):
    """Part of a problem was ignored, rounded or estimated, or its objective looks unintended.

    Example:
        >>> import warnings, smdjax
        >>> with warnings.catch_warnings(action="error", category=smdjax.InputWarning):
        ...     smdjax.from_arrays([[0, 1], [0, 1]], [0, 5], terminal=[1], discount=0.9)
        Traceback (most recent call last):
        smdjax._core.messages.InputWarning: the reward of terminal state 1 is ignored...
    """


def warn(message: str) -> None:
    """Issue an `InputWarning` from the line that called into the package."""
    frame: types.FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
