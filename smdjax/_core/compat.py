"""Members that an earlier release offered, which keep working. Nothing in the package uses them."""

from typing import Any


class OldMDPNames:
    """`MDP`'s members from when a constraint was called a limit."""

    limits = property(lambda mdp: mdp.constraint_set)
    limited_cost_range = property(lambda mdp: mdp.constraint_cost_range)

    def describe_limit(self: Any, k: int) -> str:
        """See `MDP.describe_constraint`."""
        return self.describe_constraint(k)
