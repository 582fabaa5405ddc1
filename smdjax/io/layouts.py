"""Every layout of a transition array as one matrix, whose rows are the state-action pairs."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, UserInput
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.io.sizes import MAX_ACTION_ID, check_mdp_size, check_size

if TYPE_CHECKING:
    import pandas as pd

# Real numbers in a NumPy, JAX or SciPy sparse array, or in a list of matrices.
Numbers: TypeAlias = Any

# The layouts of three axes.
AXES = {
    "sas": ("state", "action", "next"),
    "ass": ("action", "state", "next"),
    "as's": ("action", "next", "state"),
    "ss'a": ("state", "next", "action"),
}
LAYOUTS = {name: f"P[{', '.join(axes)}]" for name, axes in AXES.items()} | {
    "flat": "P[state * actions + action, next]",
    "pairs": "P[pair, next], with state_indices and action_indices",
}
_SPELLINGS = {"sas'": "sas", "ass'": "ass", "ssa": "ss'a"}
_OTHER_ORDER = "for any other order, first move the axes with numpy.moveaxis"
# An axis is taken for the next state's if most of the sums along it are this near to 1.
_NEAR = 0.01


@dataclasses.dataclass(frozen=True)
class Rows:
    """P as a dense, sparse or traced `matrix` [rows, states], and the pair of each row."""

    layout: str
    shape: tuple[int, ...]  # P's, as it was given
    matrix: Numbers
    state: np.ndarray
    action: np.ndarray
    actions: int
    index: "pd.Index | None" = None  # the labels of the rows, if they came from pandas

    @property
    def states(self) -> int:
        """S."""
        return self.matrix.shape[1]

    @sharded_by_xla
    def arrange(self, name: str, values: UserInput, *, by_transition: bool = True) -> Numbers:
        """Numbers by pair as a vector [rows], or by transition as a matrix like `matrix`."""
        values = numeric(name, values)
        shape = _shape(values)
        grid, by_row = (self.states, self.actions), self.layout in ("flat", "pairs")
        if by_row and shape in ((len(self.state),), (len(self.state), 1)):
            return _dense(values).reshape(-1)
        if by_transition and shape == self.shape:
            return _as_matrix(values, self.layout)
        if shape == grid:
            return _dense(values)[self.state, self.action]
        if by_transition and shape == (self.states,):
            return _dense(values)[self.state]
        others = f", (states,), or by transition like P, {self.shape}" * by_transition
        advice = f"; pass {name}.T" * (shape == grid[::-1])
        raise ValueError(
            f"{name} has the shape {shape}, but must be (states, actions) = {grid}{others}{advice}"
        )

    def layout_advice(self) -> str:
        """For a sum that is wrong: a remedy, if P's sums are 1 along another of its axes."""
        if (
            self.layout not in AXES
            or len(self.shape) != 3
            or not isinstance(self.matrix, np.ndarray)
        ):
            return ""
        own = [axis for axis in AXES[self.layout] if axis != "next"] + ["next"]
        cube = self.matrix.reshape(
            [self.actions if axis == "action" else self.states for axis in own]
        )
        for axis, name in enumerate(AXES[self.layout]):
            sums = cube.sum(axis=own.index(name))
            if name != "next" and np.mean(np.abs(sums - 1) <= _NEAR) > 0.5 and self.shape[axis] > 1:
                if np.mean(np.abs(cube.sum(axis=2) - 1) <= _NEAR) > 0.5:
                    break
                fitting = [key for key in _fitting(self.shape) if AXES[key][axis] == "next"]
                remedy = f"try the layout {_describe(*fitting)}" if fitting else _OTHER_ORDER
                return (
                    f". P sums to 1 along its axis {axis}, so that may be the next state; {remedy}"
                )
        return ""


def as_rows(
    P: UserInput, layout: str | None, state_indices: UserInput, action_indices: UserInput
) -> Rows:
    """Read P in a layout. One that is not stated is inferred only where no other fits."""
    P = numeric("P", P)
    shape, indexed = _shape(P), state_indices is not None or action_indices is not None
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(f"P must have 2 or 3 axes, none of them empty, not the shape {shape}")
    layout = "pairs" if indexed and layout is None else layout_of(shape, layout)
    if (layout == "pairs") != indexed:
        raise ValueError(
            "state_indices and action_indices go with layout='pairs', which needs both"
        )
    if len(shape) == 2 and layout in ("ass", "as's", "ss'a") and shape[0] == shape[1]:
        P, layout = [P], "as's" if layout == "as's" else "ass"  # one action's matrix
    elif len(shape) == 2 and layout == "sas":
        layout = "flat"
    states, actions = _sizes(_shape(P), layout)
    if layout == "pairs":
        state, action = _pairs(state_indices, action_indices, shape[0], states)
        actions = int(action.max()) + 1
        # Action ids that differ by state are renumbered, so only their names take room.
        check_size(
            "action_indices name {} actions", actions, MAX_ACTION_ID, "look for a mistyped id"
        )
    check_mdp_size(states, 1 if layout == "pairs" else actions)
    if layout in ("sas", "ss'a", "flat"):
        state, action = np.divmod(np.arange(states * actions), actions)
    elif layout != "pairs":
        action, state = np.divmod(np.arange(states * actions), states)
    return Rows(layout, shape, _as_matrix(P, layout), state, action, actions)


def numeric(name: str, values: UserInput) -> Numbers:
    """An array of real numbers, a sparse one, or a list of matrices of which some are sparse."""
    if scipy.sparse.issparse(values):
        return _real(name, values)
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, list | tuple) and any(map(scipy.sparse.issparse, values)):
        blocks = [numeric(name, block) for block in values]
        if len({block.shape for block in blocks}) > 1 or blocks[0].ndim != 2:
            shapes = ", ".join(str(block.shape) for block in blocks[:6])
            raise ValueError(f"the matrices in {name} must have one shape, not {shapes}")
        return blocks
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except (ValueError, TypeError):
        raise ValueError(f"{name} is ragged: its rows must all have one length") from None
    return _real(name, array)


def whole_ids(name: str, values: UserInput) -> np.ndarray:
    """A vector of ids as int64; floats are accepted if they are whole."""
    ids = np.asarray(values)
    if ids.ndim != 1 or ids.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a vector of whole numbers")
    bad = ~((ids >= 0) & (ids < 2**53) & (ids == np.floor(ids)))
    if bad.any():
        at = int(np.argmax(bad))
        raise ValueError(f"{name}[{at}] is {ids[at]}; an id is a whole number from 0")
    return ids.astype(np.int64)


def _real(name: str, array: Numbers) -> Numbers:
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _shape(values: Numbers) -> tuple[int, ...]:
    return (len(values), *values[0].shape) if isinstance(values, list) else values.shape


def _dense(values: Numbers) -> AnyArray:
    return values.toarray() if scipy.sparse.issparse(values) else values


def layout_of(shape: tuple[int, ...], layout: str | None) -> str:
    """The usual name of a stated layout, or else the only layout that fits P's shape."""
    if layout is None:
        return _infer(shape)
    name = re.sub(r"[\[\](), ]", "", str(layout).lower())
    name = _SPELLINGS.get(name, name)
    if name not in LAYOUTS:
        raise ValueError(f"unknown layout {layout!r}; the layouts are {_describe(*LAYOUTS)}")
    return name


def _describe(*layouts: str) -> str:
    return "; ".join(f'"{name}" for {LAYOUTS[name]}' for name in layouts)


def _fitting(shape: tuple[int, ...]) -> list[str]:
    """The layouts of three axes in which P has as many next states as states."""
    return [
        name
        for name, axes in AXES.items()
        if len(shape) == 3 and shape[axes.index("state")] == shape[axes.index("next")]
    ]


def _infer(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "flat"
    fitting = _fitting(shape)
    if len(fitting) < 2:
        return fitting[0] if fitting else "sas"
    if shape[2] == 1:
        return "ass"
    raise ValueError(
        f"the shape of P, {shape}, does not show its layout; state it with layout= "
        f"(--layout): {_describe(*fitting)}; {_OTHER_ORDER}"
    )


def _sizes(shape: tuple[int, ...], layout: str) -> tuple[int, int]:
    """The states and actions; the pair form's actions are not known yet."""
    if layout in _fitting(shape):
        return shape[AXES[layout].index("state")], shape[AXES[layout].index("action")]
    if len(shape) == 2 and (layout == "pairs" or (layout == "flat" and shape[0] % shape[1] == 0)):
        return shape[1], shape[0] // shape[1]
    others = _fitting(shape) or [name for name in LAYOUTS if name != layout]
    raise ValueError(
        f"P has the shape {shape}, which does not fit the layout {_describe(layout)}; "
        f"try {_describe(*others)}; {_OTHER_ORDER}"
    )


def _pairs(
    state_ids: UserInput, action_ids: UserInput, rows: int, states: int
) -> tuple[np.ndarray, np.ndarray]:
    state, action = whole_ids("state_indices", state_ids), whole_ids("action_indices", action_ids)
    if not len(state) == len(action) == rows:
        raise ValueError(
            f"P has {rows} rows, but there are {len(state)} state_indices and "
            f"{len(action)} action_indices"
        )
    if state.max() >= states:
        at = int(np.argmax(state >= states))
        raise ValueError(f"state_indices[{at}] is {state[at]}, past the last state, {states - 1}")
    order = np.lexsort((action, state))
    twice = np.flatnonzero((np.diff(state[order]) == 0) & (np.diff(action[order]) == 0))
    if len(twice):
        first, second = order[twice[0] : twice[0] + 2]
        raise ValueError(
            f"state {state[first]}, action {action[first]} is given twice, "
            f"in rows {first} and {second}"
        )
    return state, action


def _as_matrix(values: Numbers, layout: str) -> Numbers:
    """[rows, states]. A sparse result is a copy in canonical form, so the caller's is unchanged."""
    flipped = layout in ("as's", "ss'a")
    if isinstance(values, list):
        blocks = [block.T if flipped else block for block in values]
        if len(blocks) == 1:
            return _as_matrix(blocks[0], "flat")
        values = scipy.sparse.vstack([scipy.sparse.coo_array(block) for block in blocks])
    else:
        if flipped:
            values = values.T if values.ndim == 2 else values.transpose((0, 2, 1))
        if values.ndim == 3:
            values = values.reshape((-1, values.shape[-1]))
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values, dtype=float, copy=True)
        values.sum_duplicates()
    return values
