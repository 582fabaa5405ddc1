"""What every objective supplies: its Bellman operator, its scale and its exact evaluation."""

from typing import Any, ClassVar

import numpy as np

from smdjax._core.record import Record
from smdjax.chains.sparse_mdp import Chain, Optimal, SparseMDP

# The kinds whose equations are also written out elsewhere: in JAX, for derivatives and the device,
# and in certificates and simulation. None is a traced discount, which is one of the first two.
BUILT_IN = ("discounted", "average-reward", "total-reward", "finite-horizon", None)


class Objective(Record):
    """How rewards add up to a value. Its numbers may be JAX arrays, or NumPy ones on the host.

    Attributes:
        discount: gamma.
        kind: the objective's name in `Solver.solves`, or None where only the run can tell.
        episodic: rewards add up until an end, so adding a constant to them changes the optimum.
    """

    discount: Any

    kind: ClassVar[str | None]
    episodic: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # With an inherited kind, a new objective would be solved by its parent's equations.
        cls.kind = vars(cls).get("kind", cls.__name__)
        super().__init_subclass__()

    @classmethod
    def require_built_in(cls, task: str, error: type[Exception] = ValueError) -> None:
        """Refuse a `task` that would take an added objective for one of the `BUILT_IN` ones."""
        if cls.kind not in BUILT_IN:
            raise error(
                f"{task} is not implemented for the objective {cls.kind}; smdjax.evaluate and "
                "smdjax.optimum give its exact values without that"
            )

    @property
    def stages(self) -> int | None:
        """How many stages a policy has, or None if it is the same at every step."""
        return None

    def backup(self, reward: Any, ahead: Any) -> Any:
        """The Bellman backup ``r + gamma v(s')``, given the value `ahead` of the successor."""
        return reward + self.discount * ahead

    @property
    def per_step(self) -> Any:
        """What turns a value, or a constraint's level, into a mean for one step."""
        raise NotImplementedError

    @property
    def scale(self) -> Any:
        """The value of a reward of 1 at every step."""
        return 1 / self.per_step

    def offset(self, reward: Any) -> Any:
        """What adding `reward` at every step adds to the v of the Bellman equation."""
        raise NotImplementedError

    def radius(self, mixing_time: Any) -> Any:
        """The paper's M: a bound on the optimal v, for rewards in [0, 1]."""
        raise NotImplementedError

    @property
    def stopping(self) -> Any:
        """The chance of stopping at each step, in a discounted problem with the same optimum.

        It stands for ``1 - gamma``, and is kept apart because gamma itself may round to 1.
        """
        raise NotImplementedError

    @property
    def visit_weight(self) -> Any:
        """What one expected visit to a pair adds to its occupancy."""
        return self.stopping

    def anchor(self, level: Any) -> Any:
        """What to take off values whose mean from the start is `level`, before they are shown."""
        return 0 * level

    def is_among(self, kinds: tuple[str, ...]) -> Any:
        """Whether this objective is of one of the `kinds`."""
        return self.kind in kinds

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        """On the host: the exact evaluation of at most `model.batch_size` policies."""
        raise NotImplementedError

    def optimise(self, model: SparseMDP) -> Optimal:
        """On the host: a deterministic policy that is optimal from every state, unconstrained."""
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self.kind)
