"""The expected sum of the rewards of a fixed number of stages."""

from typing import Any

import numpy as np

from smdjax._pytree import static
from smdjax.objectives.base import Objective


class FiniteHorizon(Objective):
    """``v_t = max_a (r + gamma P v_(t+1))`` for t < T, where v_T is the final reward."""

    horizon: int = static()

    kind = "finite-horizon"

    @property
    def stages(self) -> int:
        return self.horizon

    @property
    def stage_weights(self) -> Any:
        """[T]: gamma^t."""
        return self.discount ** np.arange(self.horizon, dtype=np.float32)

    @property
    def per_step(self) -> Any:
        return 1 / self.stage_weights.sum()

    def offset(self, reward: Any) -> Any:
        return reward * self.scale

    def __str__(self) -> str:
        return f"{self.horizon:,} stages" + f" at discount {self.discount!s}" * bool(
            self.discount < 1
        )
