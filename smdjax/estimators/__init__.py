"""Gradient estimators for `smd` that compose, as optax's transformations do.

Each function here returns an `Estimator`, and most take one. The result carries its samples an
iteration and its bounds, so `smdjax.solve` counts it and `smdjax.theory.plan` sets its steps.
"""

from smdjax.saddle.estimators.combinators import (
    bounds,
    clip,
    control_variate,
    importance,
    minibatch,
    paper,
)
from smdjax.saddle.estimators.entrywise import snapshot

__all__ = ["bounds", "clip", "control_variate", "importance", "minibatch", "paper", "snapshot"]
