"""The warning for an input that was accepted, but may not mean what its author thinks."""

import os
import sys
import types
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputWarning(UserWarning):
    """Part of a problem was ignored, rounded or estimated, or its objective looks unintended.

    Example:
        >>> import warnings, smdjax
        >>> with warnings.catch_warnings(action="error", category=smdjax.InputWarning):
        ...     smdjax.from_arrays([[0, 1], [0, 1]], [0, 5], terminal=[1], discount=0.9)
        Traceback (most recent call last):
        smdjax._warnings.InputWarning: the reward of terminal state 1 is ignored...
    """


def warn(message: str) -> None:
    """Issue an `InputWarning` from the line that called into the package."""
    frame: types.FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
