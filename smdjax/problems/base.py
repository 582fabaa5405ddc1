"""What MDPs and games have in common."""

from typing import Self

from jax import Array

from smdjax._core.record import Record


class Problem(Record):
    """Something that a solver takes: an `MDP` or a `Game`."""

    @property
    def kinds(self) -> tuple[str, ...]:
        """What `Solver.solves` must list, as far as can be told before the run."""
        raise NotImplementedError

    def is_among(self, kinds: tuple[str, ...]) -> Array | bool:
        """Whether the objective is of one of the `kinds`; an array if the problem is traced."""
        raise NotImplementedError

    @property
    def has_table(self) -> bool:
        """Whether all of the problem's numbers are stored."""
        raise NotImplementedError

    @property
    def is_known(self) -> bool:
        """Whether exact answers are possible: its numbers are stored, or can be worked out."""
        return self.has_table

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes of the two players, by name: states and pairs, or rows and columns."""
        raise NotImplementedError

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that `smdjax.stack` added; empty for one problem."""
        raise NotImplementedError

    @property
    def calls_python(self) -> bool:
        """Whether drawing a sample runs the user's Python code on the host."""
        return False

    def unlabelled(self) -> Self:
        """The same problem without names, so that problems of one shape share a compilation."""
        return self
