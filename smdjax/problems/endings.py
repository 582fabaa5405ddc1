"""Terminal states: the reward that they pay, and whether every policy comes to one.

A terminal state that pays r stays put and earns ``(1 - gamma) r`` at every step. Its value is then
r, so r counts once, on arrival or from the start, and the MDP gains no state. Total reward has
no such rate, so there it earns r on one step to a terminal state that pays nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph

from smdjax._core.messages import warn
from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.problems.rounding import warn_if_blurred
from smdjax.problems.settings import by_state
from smdjax.sampling.alias import alias_table

if TYPE_CHECKING:
    from smdjax.problems.mdp import MDP

_USE_TOTAL = "total reward (total=True, --total) is probably meant"
# A warning must not slow a large problem's loading, so its search reads this many entries at most.
_MAX_WORK = 2 * 10**7
# Nor does it make more sweeps than this, which take some milliseconds on a small problem.
_MAX_SWEEPS = 500
# The relative change at which values have converged. Those that grow for ever change by more.
_CONVERGED = 1e-5


class Endings(Record):
    """What ``terminal_reward=`` gave."""

    reward: Array  # [S]
    paying: Array  # [S], bool: the terminal states that have a reward
    has_sink: bool = static()  # whether another terminal state has none, or none pays
    to_sink: bool = static(default=False)  # whether the paying states lead there


def with_terminal_reward(mdp: MDP, terminal: np.ndarray, given: UserInput) -> MDP:
    """A new MDP, whose terminal states pay the reward `given` [S]."""
    labels = mdp.labels
    reward = by_state("terminal_reward", "reward", given, mdp.states, labels)
    paying = terminal & (np.arange(mdp.states) < mdp.states - labels.sink)
    if not is_traced(reward):
        finite = np.abs(reward) <= np.finfo(jnp.result_type(float)).max
        if not finite.all():
            bad = int(np.argmin(finite))
            raise ValueError(
                f"terminal_reward gives state {labels.state(bad)} {reward[bad]}; it must be finite"
            )
        warn_if_blurred("terminal rewards", reward)
        paying &= reward != 0
    if not (paying.any() or is_traced(reward) or reward.any()):
        return mdp
    endings = Endings(
        jnp.asarray(reward, float),
        jnp.asarray(paying),
        bool((terminal & ~paying).any() or not paying.any()),
    )
    return pay_endings(mdp.replace(endings=endings, terminal=jnp.asarray(terminal & ~paying)))


@sharded_by_xla
def pay_endings(mdp: MDP) -> MDP:
    """Make each paying state's one step worth its reward, under the MDP's present objective."""
    endings = mdp.endings
    if endings is None or endings.to_sink:
        return mdp
    reward, successor = mdp.objective.terminal_payment(endings.reward), None
    if mdp.total:
        if not endings.has_sink:
            return pay_endings(_with_sink(mdp, endings))
        successor = jnp.argmax(mdp.terminal).astype(jnp.int32)
    dynamics, extent = mdp.dynamics.with_endings(
        mdp.first_pair[:-1], endings.paying, reward, successor
    )
    endings = endings.replace(to_sink=mdp.total)
    return mdp.replace(dynamics=dynamics, reward_range=extent, endings=endings)


def _with_sink(mdp: MDP, endings: Endings) -> MDP:
    def longer(array: Array, last: Any = 0) -> Array:
        return jnp.pad(array, (0, 1), constant_values=last)

    return mdp.replace(
        state=longer(mdp.state, mdp.states),
        action=longer(mdp.action),
        first_pair=longer(mdp.first_pair, mdp.pairs + 1),
        terminal=longer(mdp.terminal, True),
        dynamics=mdp.dynamics.with_sink(mdp.states),
        start=longer(mdp.start),
        start_sampler=alias_table(longer(mdp.start)),
        labels=mdp.labels.with_sink(),
        endings=Endings(longer(endings.reward), longer(endings.paying, False), has_sink=True),
    )


def warn_of_objective(mdp: MDP) -> None:
    """Warn of a terminal reward that is never paid, and of an average reward that is always 0."""
    if is_traced(mdp) or mdp.stack_shape:
        return
    if mdp.endings is not None and mdp.final_reward is None:
        unpaid = np.flatnonzero(np.where(mdp.endings.paying, 0, mdp.endings.reward))
        if len(unpaid):
            warn(
                f"terminal_reward= is ignored at {mdp.labels.some_states(unpaid)}: without a "
                "horizon, it is paid only at a terminal state; declare one with terminal= "
                "(--terminal)"
            )
    if mdp.objective.kind != "average-reward":
        return
    ends = np.asarray(mdp.terminal) | (mdp.endings is not None and np.asarray(mdp.endings.paying))
    # A model's table is built only if it has a terminal state.
    if not (mdp.has_table or (mdp.is_known and ends.any())):
        if ends.any():
            warn(
                "a policy that comes to a terminal state has an average reward of 0, whatever it "
                f"earned on the way; if every policy ends, {_USE_TOTAL}"
            )
    elif reason := _why_average_is_zero(mdp, ends):
        warn(f"{reason}, whatever it earned on the way; {_USE_TOTAL}")


def reachable(source: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
    """[S], bool: the states to which the moves `source` -> `target` lead from a mask `start`."""
    root, first = len(start), np.flatnonzero(start)
    edges = np.append(source, np.full(len(first), root)), np.append(target, first)
    graph = scipy.sparse.csr_array((np.ones(len(edges[0]), bool), edges), shape=(root + 1,) * 2)
    found = np.zeros(root + 1, bool)
    found[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:root]


def _why_average_is_zero(mdp: MDP, ends: np.ndarray) -> str | None:
    """Why the best average reward says nothing of an episodic problem; None if it is meaningful."""
    table, state, states = mdp.table, np.asarray(mdp.state), mdp.states
    offsets, successor = np.asarray(table.offsets), np.asarray(table.successor)
    possible = np.asarray(table.probability) > 0
    earns = np.logical_or.reduceat(possible & (np.asarray(table.reward) != 0), offsets[:-1])
    if not (earns.any() or mdp.endings is not None):
        return None
    pair = np.repeat(np.arange(mdp.pairs, dtype=np.int32), np.diff(offsets))[possible]
    successor = successor[possible]
    active = earns | np.logical_or.reduceat(
        successor != state[pair], np.searchsorted(pair, np.arange(mdp.pairs))
    )
    ends = ends | (np.bincount(state[active], minlength=states) == 0)
    if not ends.any():
        return None
    reached = reachable(state[pair], successor, np.asarray(mdp.start) > 0)
    lasting = reached[state] & ~ends[state]
    # Drop each pair that may lead to an end, and count a state that has none left as an end.
    into = scipy.sparse.csr_array(
        (np.ones(len(pair), bool), (successor, pair)), (states, len(state))
    )
    left, fallen = np.bincount(state[lasting], minlength=states), np.flatnonzero(ends)
    while len(fallen):
        hit = np.concatenate([into.indices[into.indptr[i] : into.indptr[i + 1]] for i in fallen])
        hit = np.unique(hit[lasting[hit]])
        lasting[hit] = False
        np.subtract.at(left, state[hit], 1)
        fallen = np.unique(state[hit][left[state[hit]] == 0])
    if not (lasting & earns).any():
        return "every policy ends or stops earning, so its average reward (discount 1) is 0"
    if (reached & ends).any() and _never_gains(mdp, lasting):
        return (
            "no policy gains by putting off the end, and one that ends has an average reward "
            "(discount 1) of 0"
        )
    return None


def _never_gains(mdp: MDP, lasting: np.ndarray) -> bool:
    """Whether no policy that keeps to the `lasting` pairs [N] has a positive average reward.

    That is so if value iteration converges, given the option to stop at any time for 0.
    """
    table, first = mdp.table, np.asarray(mdp.first_pair)[:-1]
    offsets = np.asarray(table.offsets)
    chance = np.asarray(table.probability, float)[: offsets[-1]]
    successor = np.asarray(table.successor)[: offsets[-1]]
    earned = np.where(chance > 0, np.asarray(table.reward)[: offsets[-1]], 0)
    values = np.zeros(mdp.states)
    for _ in range(np.clip(_MAX_WORK // len(chance), 1, _MAX_SWEEPS)):
        ahead = np.add.reduceat(chance * (earned + values[successor]), offsets[:-1])
        better = np.maximum.reduceat(np.where(lasting, ahead, 0), first).clip(min=0)
        if np.allclose(better, values, rtol=_CONVERGED, atol=0):
            return True
        values = better
    return False
