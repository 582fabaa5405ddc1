"""The option that every baseline with published constants takes."""

from typing import Any

import numpy as np


def check_published(published: Any) -> None:
    """Refuse anything but a boolean: the text "no" would count as true."""
    if not isinstance(published, bool | np.bool_):
        raise ValueError(f"published must be true or false, not {published!r}")
