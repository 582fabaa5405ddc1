"""Mirror descent value iteration. `solver` is the method, and the other files are its parts."""

from smdjax.solvers.mdvi.solver import mdvi

__all__ = ["mdvi"]
