"""Mirror-prox, after Nemirovski (2004)."""

from typing import ClassVar

from jax.typing import ArrayLike

from smdjax.baselines.games.base import checked
from smdjax.baselines.games.extragradient import Extragradient


class MirrorProx(Extragradient):
    """Both halves of an iteration are mirror steps from the same point."""

    name: ClassVar[str] = "mirror-prox"


def mirror_prox(*, scale: ArrayLike = 1.0, published: bool = False) -> MirrorProx:
    """Mirror-prox for games, Euclidean on the box and entropic on the simplex.

    With z = (x, y) and ``F(z) = (M'y + b, c - Mx)``, an iteration takes 4 products with the matrix:
    ``w = prox_z(step F(z)); z = prox_z(step F(w))``.

    Args:
        scale: a factor on the step.
        published: use the worst-case step and the plain mean. After T iterations the gap is then
            at most ``radius L2 sqrt(2 n log m) / T``, where L2 is the largest l2 norm of a row.
            By default the step is searched for, and the mean favours late iterations.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Nemirovski (2004); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("mirror-prox")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    return checked(MirrorProx(scale, published))
