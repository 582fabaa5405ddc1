"""Actions whose ids differ by state, as roads do, so that a column for each id is wasteful."""

import jax
import jax.numpy as jnp
import numpy as np

from smdjax.io.sizes import MAX_POLICY_CELLS, check_mdp_size
from smdjax.loop.solution import State
from smdjax.problems import MDP
from smdjax.problems.labels import Labels

# A policy of up to this many cells, 64 MB in float64, is never worth making compact.
_SHARED_CELLS = 2**23
# Nor is a larger one, if at least one cell in this many is an available pair.
_CELLS_A_PAIR = 8


def number_actions(
    state: np.ndarray,
    action: np.ndarray,
    states: int,
    actions: int,
    labels: Labels,
    horizon: int | None,
) -> tuple[np.ndarray, int, Labels]:
    """The transitions' actions, their number and the labels, with the policy's size checked.

    The actions keep their ids, unless a policy would then be past the maximum size. In that case
    they are numbered within each state.
    """
    own_states = states - labels.sink
    stages = horizon if isinstance(horizon, int | np.integer) else 1
    if int(stages) * own_states * actions > MAX_POLICY_CELLS and len(state):
        pairs, pair = np.unique(state.astype(np.int64) * actions + action, return_inverse=True)
        compact = labels.with_local_actions(*np.divmod(pairs, actions), states, actions)
        if compact.local is not None and _is_wasteful(states, actions, len(pairs)):
            check_mdp_size(states, compact.local.widest)
            note = (
                f"the {actions:,} actions differ by state, and a policy with a column for each "
                "would be too large, so its columns are each state's own actions, in order; "
                "policy_table and saved policies name them"
            )
            return pair - compact.local.first[state], compact.local.widest, compact.noting(note)
    check_mdp_size(own_states, actions)
    return action, actions, labels


def compact_if_wasteful(mdp: MDP) -> MDP:
    """The MDP for the commands and sweeps, which show actions by name and never by column."""
    if not mdp.has_table or mdp.stack_shape:
        return mdp
    pairs = mdp.pairs - int(np.sum(mdp.is_terminal))
    return mdp.with_compact_actions() if _is_wasteful(mdp.states, mdp.actions, pairs) else mdp


def _is_wasteful(states: int, actions: int, pairs: int) -> bool:
    return states * actions > max(_SHARED_CELLS, _CELLS_A_PAIR * pairs)


def other_form(mdp: MDP) -> MDP:
    """The same MDP with compact actions if it has a column for each id, and the reverse."""
    if mdp.labels.local is not None:
        return mdp.with_shared_actions()
    return mdp.with_compact_actions() if mdp.has_table and not mdp.stack_shape else mdp


def with_columns_of(mdp: MDP, state: State, saved_for: MDP) -> State:
    """A run's state on `mdp`, given its state on `saved_for`, the `other_form` of that MDP.

    Only the arrays [..., states, actions] change.
    """
    rows, column, saved_column = map(np.asarray, (mdp.state, mdp.action, saved_for.action))

    def narrowed(saved: jax.Array) -> jax.Array:
        if np.shape(saved)[-2:] != (mdp.states, saved_for.actions):
            return saved
        # A state's ids increase, so this is the first that it lacks. That column has the padding.
        lacking = np.bincount(rows[column == saved_column], minlength=mdp.states)
        source = np.repeat(lacking[:, None], mdp.actions, axis=1)
        source[rows, column] = saved_column
        return saved[..., np.arange(mdp.states)[:, None], source]

    def widened(saved: jax.Array, fresh: jax.Array) -> jax.Array:
        shapes = np.shape(saved)[-2:], np.shape(fresh)[-2:]
        if shapes != (saved_for.policy_shape[-2:], mdp.policy_shape[-2:]):
            return saved
        return jnp.asarray(fresh).at[..., rows, column].set(saved[..., rows, saved_column])

    if mdp.actions < saved_for.actions:
        return state.replace(inner=jax.tree.map(narrowed, state.inner))
    # Other arrays may be as narrow as a compact policy. A new run shows which ones are by action,
    # and what they hold where an action is unavailable.
    fresh = state.solver.init(jax.random.key(0), mdp, jnp.asarray(1))
    return state.replace(inner=jax.tree.map(widened, state.inner, fresh))
