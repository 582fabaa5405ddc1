"""MDPs from NumPy's ``.npz`` archives. Nothing in one is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from smdjax._warnings import warn
from smdjax.io.arrays import from_arrays
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import assign_roles, role_of
from smdjax.io.listing import Listing
from smdjax.io.logs import observed, refuse_hidden_weights
from smdjax.io.sizes import MAX_FILE_BYTES, check_mdp_size, check_size
from smdjax.io.text import FilePath, check_file
from smdjax.problems import MDP
from smdjax.problems.labels import Labels, some
from smdjax.problems.settings import SETTINGS, settings_among
from smdjax.problems.tabular import TransitionError

# The arguments of `from_arrays` that an archive can hold, and their other names.
_SYNONYMS = {
    "P": "T Q transition transitions transition_matrix transition_probabilities probabilities",
    "R": "reward rewards reward_matrix",
    "discount": "gamma beta",
    "total": "",
    "horizon": "",
    "minimize": "minimise",
    "start": "initial initial_distribution start_distribution",
    "available": "mask",
    "terminal": "terminals",
    "terminal_reward": "terminal_rewards final_reward",
    "state_indices": "s_indices",
    "action_indices": "a_indices",
    "state_names": "",
    "action_names": "",
    "layout": "",
    "mixing_time": "",
}
# What an argument overrides in an archive, beside its own name.
_RIVALS = {"discount": ["total"], "total": ["discount", "horizon"], "horizon": ["total"]}
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError)
_LISTED = ("state", "action", "next_state", "reward")


def is_npz(path: FilePath) -> bool:
    """Whether a file is meant as an archive of arrays."""
    return str(path).lower().endswith(".npz")


def read_npz(path: FilePath, *, costs: Sequence[str] | None, **given: Any) -> MDP:
    """`read_mdp` for an archive. What is `given`, and is set, overrides what it holds."""
    check_file(path, MAX_FILE_BYTES)
    given = {
        name: value for name, value in given.items() if value is not None and value is not False
    }
    try:
        arrays = _load(path)
        found = {role: name for role in _SYNONYMS if (name := _member(arrays, role))}
        if "R" not in found and (cost := _cost_objective(arrays)):
            found["R"], given["minimize"] = cost, True
        held = {role: _value(arrays[name]) for role, name in found.items()}
        for role in given:
            held = {
                name: value for name, value in held.items() if name not in _RIVALS.get(role, ())
            }
        settings = held | given
        if not ({"discount", "horizon"} & set(settings) or settings.get("total")):
            raise ValueError(
                "it holds no discount; give --discount G or --average, or --total or --horizon T"
            )
        priced = {name: arrays[_cost_member(arrays, name)] for name in costs or ()}
        if "P" in found and np.ndim(settings["P"]) != 1 and "R" in found:
            return from_arrays(**settings, costs=priced)
        return _from_list(arrays, priced, settings, found)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _load(path: FilePath) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
            unpacked = sum(_declared_bytes(archive, member) for member in members)
            check_size("its arrays take {} bytes", unpacked, MAX_FILE_BYTES, "store P as sparse")
            arrays = {}
            for member in members:
                with archive.open(member) as file:
                    arrays[member.filename[:-4]] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"it is damaged, cut short or not an .npz ({error}); save it again with numpy.savez"
        ) from None
    return _join_sparse(arrays)


def _declared_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """The memory that an array's header asks for."""
    with archive.open(member) as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    name, size = member.filename[:-4], math.prod(shape) * max(dtype.itemsize, 1)
    if dtype.hasobject:
        raise ValueError(
            f"{name} holds pickled Python objects, which are never loaded; save plain arrays, and "
            f"a sparse CSR matrix as {name}_data, {name}_indices, {name}_indptr and {name}_shape"
        )
    if not 0 <= size <= member.file_size:
        raise ValueError(f"{name} declares the shape {shape}, but its data is cut short")
    return size


def _join_sparse(arrays: dict[str, Any]) -> dict[str, Any]:
    """Put each X_data, X_indices, X_indptr and X_shape together as X; with no X, as P."""
    for stem in [name.removesuffix("indptr") for name in arrays if name.endswith("indptr")]:
        name, parts = stem.rstrip("_") or "P", ("data", "indices", "indptr", "shape")
        if missing := [stem + part for part in parts if stem + part not in arrays]:
            raise ValueError(f"the sparse matrix {name} lacks {some(missing)}")
        data, indices, indptr, shape = (arrays.pop(stem + part) for part in parts)
        if shape.shape != (2,) or any(a.dtype.kind not in "iu" for a in (shape, indices, indptr)):
            raise ValueError(f"{name} needs a shape of two whole numbers, and whole indices")
        check_mdp_size(int(shape.max()), 1, data.size)
        by_column = _value(arrays.pop(stem + "format", np.array("csr"))) == "csc"
        kind = scipy.sparse.csc_array if by_column else scipy.sparse.csr_array
        arrays[name] = kind((data, indices, indptr), shape=tuple(shape))
        # SciPy's kernels trust the indices, and would read outside the arrays.
        arrays[name].check_format(full_check=True)
    return arrays


def _member(arrays: dict[str, Any], role: str) -> str | None:
    for wanted in [role, *_SYNONYMS[role].split()]:
        for name in sorted(arrays, key=lambda name: name != wanted):
            # In the literature q is the start distribution, and Q is QuantEcon's transitions.
            if plain(name) == plain(wanted) and name != "q":
                return name
    return "q" if role == "start" and "q" in arrays else None


def _cost_objective(arrays: dict[str, Any]) -> str | None:
    """The array of costs to minimise, in an archive that has no rewards."""
    if any(role_of(name) == "reward" for name in arrays):
        return None
    return next((name for name in arrays if plain(name) in ("cost", "costs", "c")), None)


def _cost_member(arrays: dict[str, Any], cost: str) -> str:
    for name in sorted(arrays, key=lambda name: name != cost):
        if plain(name) == plain(cost):
            return name
    raise ValueError(f"it has no array {cost!r} to constrain; it holds {some(list(arrays), 20)}")


def _value(array: Any) -> Any:
    value = array.item() if array.shape == () else array
    return value.decode() if isinstance(value, bytes) else value


def _from_list(
    arrays: dict[str, Any], costs: dict[str, Any], settings: dict[str, Any], found: dict[str, str]
) -> MDP:
    """An archive of vectors, named like the columns of a transition list or a log."""
    roles = assign_roles(arrays, "its arrays")
    if "R" in found:
        roles.setdefault("reward", found["R"])
    if not set(_LISTED) <= set(roles):
        raise ValueError(
            "it needs the arrays P and R, or the vectors state, action, next_state, probability, "
            f"reward; it holds {some(list(arrays), 20) or 'none'}"
        )
    state, action, successor, reward = (arrays[roles[role]] for role in _LISTED)
    done = arrays[roles["done"]] if "done" in roles else np.zeros(state.shape, bool)
    column = roles.get("probability") or roles.get("count") or found.get("P")
    weight = arrays[column] if column else np.ones(state.shape)
    numbers = [weight, reward, done, *costs.values()]
    if {v.shape for v in (state, action, successor, *numbers)} != {(state.size,)} or not state.size:
        raise ValueError(f"{', '.join(roles.values())} and any costs must be vectors of one length")
    if any(values.dtype.kind not in "biuf" for values in numbers):
        raise ValueError("probabilities, rewards and costs must be real numbers")
    used = {column, *roles.values(), *(found.get(name) for name in SETTINGS)}
    if ignored := [name for name in found.values() if name not in used]:
        warn(f"{some(ignored)} can only go with the arrays P and R, and so had no effect")
    states, codes = _index("states", np.concatenate([state, successor]))
    actions, action = _index("actions", action)
    state, successor = np.split(codes, 2)
    entries = state, action, successor, weight, reward
    listing = Listing(
        len(states), len(actions), *entries, costs, done != 0, Labels(states, actions)
    )
    try:
        if column is None:
            others = {
                name: values
                for name, values in arrays.items()
                if name not in used | set(costs)
                and values.shape == state.shape
                and values.dtype.kind in "iuf"
            }
            refuse_hidden_weights(listing, others, "name it probability or count")
        if column in (None, roles.get("count")):
            listing = observed(listing, column)
        return listing.build(**settings_among(settings))
    except TransitionError as error:
        raise ValueError(f"at entry {error.entry}, {error}") from None


def _index(what: str, ids: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    if ids.dtype.kind == "f":
        if not np.all((np.abs(ids) < 2**53) & (ids == np.floor(ids))):
            raise ValueError(f"the {what} must be whole numbers or text")
        ids = ids.astype(np.int64)
    names, codes = np.unique(ids, return_inverse=True)
    return tuple(names.astype(str).tolist()), codes
