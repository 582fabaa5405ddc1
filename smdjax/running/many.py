"""Many answers on one tiny MDP, scored at once. No score depends on the other answers.

One at a time, the calls would cost several times as much as the arithmetic. Here the answers lie
along the last axis, so that each operation is on a whole row of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax.chains.factors import tiny_start_values
from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.gap import duality_gap
from smdjax.evaluation.host import as_sparse, without_samplers
from smdjax.evaluation.values import SUM_TOLERANCE
from smdjax.loop.solver import Answer
from smdjax.problems import MDP

# A tiny MDP has at most this many states, since elimination takes their cube.
_TINY_STATES = 16
# Its states times its actions are at most this, so a deterministic policy fits in one integer.
_TINY_GRID = 64
# Gaps are taken this many at a time. The shape is fixed, so that the rounding is too.
_GAPS_AT_ONCE = 64
# One compiled call takes up to this many such turns.
_TURNS = 128
_ELIMINATED_AT_ONCE = 4096  # More would not stay in the cache.


def is_tiny(mdp: MDP) -> bool:
    """Whether `gaps` and `values` are the faster way to an MDP's scores."""
    if mdp.constraints or not mdp.objective.has_saddle_form:
        return False
    return mdp.states <= _TINY_STATES and mdp.states * mdp.actions <= _TINY_GRID


def gaps(mdp: MDP, values: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """[B]: the duality gaps at the values [B, S] and the occupancies [B, S, actions]."""
    size, found = _GAPS_AT_ONCE * _TURNS, []
    for first in range(0, len(values), size):
        count = min(size, len(values) - first)
        points = [_by_turn(x[first : first + count]) for x in (values, occupancy)]
        found.append(np.asarray(_gaps(without_samplers(mdp), count, *points))[:count])
    return np.concatenate(found)


def _by_turn(answers: np.ndarray) -> np.ndarray:
    """[_TURNS, ..., _GAPS_AT_ONCE]: at most so many answers [B, ...], and then zeros."""
    padded = np.zeros((_TURNS, *answers.shape[1:], _GAPS_AT_ONCE), answers.dtype)
    view, (whole, rest) = np.moveaxis(padded, -1, 1), divmod(len(answers), _GAPS_AT_ONCE)
    view[:whole] = answers[: len(answers) - rest].reshape(view[:whole].shape)
    view[whole : whole + 1, :rest] = answers[len(answers) - rest :]
    return padded


@jax.jit
def _gaps(mdp: MDP, count: int, *points: Array) -> Array:
    def gap(values: Array, occupancy: Array) -> Array:
        return duality_gap(mdp, Answer(values=values, occupancy=occupancy))

    def turn(number: Array, found: Array) -> Array:
        return found.at[number].set(jax.vmap(gap, -1)(*(x[number] for x in points)))

    found = jnp.zeros((_TURNS, _GAPS_AT_ONCE))
    return lax.fori_loop(0, -(-count // _GAPS_AT_ONCE), turn, found).ravel()


def values(
    mdp: MDP, policies: np.ndarray, exactly: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """[B]: the values of the policies [B, S, actions].

    `exactly` is the general way to them, which is kept for a policy that may be malformed.
    """
    flat, found = policies.reshape(len(policies), -1), np.full(len(policies), np.nan)
    # Deterministic policies repeat, and an optimal one must get the optimal value's very bits.
    ones = _bits(flat == 1)
    pure = np.flatnonzero(ones == _bits(flat != 0))
    if len(pure) < len(flat) and (model := as_sparse(mdp)).objective.kind == "discounted":
        found = _eliminated(model, policies)
    if len(pure):
        _, first, which = np.unique(ones[pure], return_index=True, return_inverse=True)
        found[pure] = exactly(policies[pure[first]])[which]
    if (left := np.isnan(found)).any():
        found[left] = exactly(policies[left])
    return found


def _bits(flags: np.ndarray) -> np.ndarray:
    """[B]: each row of the flags [B, at most 64] as an integer."""
    padded = np.zeros((len(flags), _TINY_GRID), bool)
    padded[:, : flags.shape[1]] = flags
    return np.packbits(padded).view(np.uint64)


def _eliminated(model: SparseMDP, policies: np.ndarray) -> np.ndarray:
    """[B]: the values of the policies [B, S, actions], or NaN for a malformed policy."""
    discount, states, pairs = model.objective.discount, model.states, (model.state, model.action)
    # A row has the chances of moving to each state, that of stopping, and the reward.
    by_pair = np.zeros((*policies.shape[1:], states + 2))
    stopping = np.full(model.pairs, 1 - discount)
    columns = discount * model.moves.toarray(), stopping, model.reward
    by_pair[pairs] = np.column_stack(columns)
    missing = by_pair[:, :, states] == 0

    def eliminate(part: np.ndarray) -> np.ndarray:
        mass = np.ascontiguousarray(part.transpose(2, 1, 0), float)
        total = sum(mass[1:], mass[0])  # NumPy's sum would add in an order that depends on B.
        sound = (mass >= 0).all(axis=(0, 1)) & ~mass[missing.T].any(axis=0)
        sound &= (np.abs(total - 1) <= SUM_TOLERANCE).all(axis=0)
        value = tiny_start_values(by_pair, model.start, mass / total)
        return np.where(sound, model.sign * value + 0.0, np.nan)

    with np.errstate(all="ignore"):
        cuts = range(_ELIMINATED_AT_ONCE, len(policies), _ELIMINATED_AT_ONCE)
        return np.concatenate([eliminate(part) for part in np.split(policies, cuts)])
