"""What a certificate is asked to show, and how bounds are judged against that."""

import jax.numpy as jnp
from jax import Array

from smdjax._core.checks import check_between, check_positive
from smdjax._core.record import Record, static
from smdjax._core.types import Number
from smdjax.certificates.bounds import Bounds, overshoot, vacuous
from smdjax.problems import MDP
from smdjax.problems.provenance import check_provable


class Goal(Record):
    """A certificate's options, as `smdjax.guided` describes them."""

    epsilon: Number | None
    delta: Number
    max_steps: Number | None = None
    strict: bool = static(default=False)

    @property
    def target(self) -> Number:
        """epsilon, for the steps that are taken only if there is one."""
        assert self.epsilon is not None
        return self.epsilon

    def check(self) -> None:
        """Refuse options that are wrong for every problem."""
        check_positive(epsilon=self.epsilon, max_steps=self.max_steps)
        check_between("delta", self.delta, 0, 1)
        if not isinstance(self.strict, bool):
            raise ValueError(f"strict must be true or false, not {self.strict!r}")

    def check_problem(self, mdp: MDP) -> None:
        """Refuse a problem of which these options let nothing be proved."""
        check_provable(mdp)
        mdp.objective.check_certificate(mdp, self.max_steps)

    def is_safe(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether the constraints are proved to hold, if that is asked."""
        return (not self.strict) | (excess(mdp, bounds) <= 0).all()

    def is_reached(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether the bounds show all that is asked."""
        return (accuracy(mdp, bounds) <= self.target) & self.is_safe(mdp, bounds)

    def prefers(self, mdp: MDP, new: Bounds, old: Bounds, share: float = 1.0) -> Array:
        """Whether `new` is safer than `old`, or as safe and within this `share` of its accuracy."""
        safe, was_safe = self.is_safe(mdp, new), self.is_safe(mdp, old)
        return jnp.where(safe == was_safe, accuracy(mdp, new) <= share * accuracy(mdp, old), safe)

    def is_disproved(self, mdp: MDP, bounds: Bounds) -> Array:
        """Whether no policy can meet the constraints: it would earn less than any can."""
        least = vacuous(mdp, self.max_steps).value_lower
        return (bounds.optimum_upper < least) & (mdp.constraints > 0)


def excess(mdp: MDP, bounds: Bounds) -> Array:
    """[K]: the most by which the policy can break each constraint."""
    return overshoot(mdp, bounds.level_lower, bounds.level_upper)


def accuracy(mdp: MDP, bounds: Bounds) -> Array:
    """What is compared with epsilon: the largest of the loss bound and each constraint's excess."""
    return jnp.append(excess(mdp, bounds), bounds.loss_bound).max()
