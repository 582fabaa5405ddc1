"""MDPs from NumPy's ``.npz`` archives. Nothing in one is ever unpickled."""

import functools
import math
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from smdjax._core.messages import warn
from smdjax._core.types import UserInput
from smdjax.io.arrays import from_arrays
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import assign_roles, role_of
from smdjax.io.layouts import Numbers
from smdjax.io.listing import Listing
from smdjax.io.meanings import Others, build_table
from smdjax.io.sizes import MAX_FILE_BYTES, check_mdp_size, check_size
from smdjax.io.text import FilePath, check_file
from smdjax.problems import MDP
from smdjax.problems.labels import Labels, some
from smdjax.problems.settings import SETTINGS, settings_among
from smdjax.problems.tabular import TransitionError

# An archive's arrays by name. The parts of a sparse matrix have been joined into one.
Arrays: TypeAlias = dict[str, Numbers]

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
# Archives of the first release may use these names for anything, as they were not yet settings.
_LATER = ("total", "horizon", "minimize", "terminal_reward")
# What `zipfile` and NumPy raise for a damaged archive, besides a ValueError.
NPZ_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError)
_LISTED = ("state", "action", "next_state", "reward")


def is_npz(path: FilePath) -> bool:
    """Whether a file is meant as an archive of arrays."""
    return str(path).lower().endswith(".npz")


def read_npz(path: FilePath, *, costs: Sequence[str] | None, **given: UserInput) -> MDP:
    """`read_mdp` for an archive. What is `given`, and is set, overrides what it holds."""
    check_file(path, MAX_FILE_BYTES)
    given = {
        name: value for name, value in given.items() if value is not None and value is not False
    }
    try:
        arrays = _load(path)
        priced = {name: _cost_member(arrays, name) for name in costs or ()}
        found = {role: name for role in _SYNONYMS if (name := _member(arrays, role))}
        if "R" not in found and (cost := _cost_objective(arrays)):
            found["R"], given["minimize"] = cost, True
        overridden = {rival for role in given for rival in _RIVALS.get(role, ())}
        found = {role: name for role, name in found.items() if role not in overridden}
        notes = _drop_strays(arrays, found, given, set(priced.values()))
        settings = {role: _value(arrays[name]) for role, name in found.items()} | given
        if not ({"discount", "horizon"} & set(settings) or settings.get("total")):
            raise ValueError(
                "it holds no discount; give --discount G or --average, or --total or --horizon T"
            )
        columns = {name: arrays[member] for name, member in priced.items()}
        if _has_matrices(arrays, found):
            mdp = from_arrays(**settings, costs=columns)
        else:
            settings["terminal"] = given.get("terminal")  # An array of that name flags rows.
            mdp = _from_list(arrays, columns, settings, found)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return mdp.replace(labels=functools.reduce(Labels.noting, notes, mdp.labels))


def _has_matrices(arrays: Arrays, found: dict[str, str]) -> bool:
    return "P" in found and np.ndim(arrays[found["P"]]) != 1 and "R" in found


def _drop_strays(
    arrays: Arrays, found: dict[str, str], given: dict[str, UserInput], costs: set[str]
) -> list[str]:
    """Take out of `found` the arrays that have a setting's name and cannot be that setting.

    Returns a note on each of those, and on each that may be a stray and is used all the same.
    """
    has_discount = "discount" in found or "discount" in given
    notes = []
    for role in (role for role in _LATER if role in found and role not in given):
        name, value = found[role], _value(arrays[found[role]])
        if name in costs:
            del found[role]
        elif has_discount and (need := _unmet_need(role, value, arrays, found, given)):
            del found[role]
            notes.append(f"the array {name!r} is not used, as the setting {role} needs {need}")
        elif role == "terminal_reward" and "terminal" in found:
            continue  # Beside the terminal states, it can mean nothing else.
        elif has_discount and np.any(value):
            setting = f"{role}={value}" if np.ndim(value) == 0 else f"{role}="
            notes.append(
                f"the array {name!r} is used as the setting {setting}, which changes the optimum; "
                f"rename it if that is not meant, or give {role}= yourself to confirm it"
            )
    return notes


def _unmet_need(
    role: str, value: UserInput, arrays: Arrays, found: dict[str, str], given: dict[str, UserInput]
) -> str | None:
    """What a value lacks to be that setting, or None if it can be."""
    numeric = np.asarray(value).dtype.kind in "biuf"
    if role == "terminal_reward":
        if _has_matrices(arrays, found):
            sizes = np.shape(arrays[found["P"]])
        else:
            ids = [arrays[name] for name in arrays if role_of(name) in ("state", "next_state")]
            sizes = (len(functools.reduce(np.union1d, ids[1:], np.unique(ids[:1]))),)
        fits = numeric and np.ndim(value) == 1 and len(value) in sizes
        return None if fits else "a number for each state"
    if role == "horizon":
        fits = type(value) in (int, float) and value >= 1 and value % 1 == 0
        return None if fits else "a whole number of stages"
    if not numeric or np.ndim(value) or value not in (0, 1):
        return "True or False"
    if role == "total" and value and ("horizon" in found or np.any(arrays[found["discount"]] != 1)):
        return "no horizon, and no discount but 1"
    return None


def _load(path: FilePath) -> Arrays:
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
    except NPZ_DAMAGE as error:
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


def _join_sparse(arrays: Arrays) -> Arrays:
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


def _member(arrays: Arrays, role: str) -> str | None:
    for wanted in [role, *_SYNONYMS[role].split()]:
        for name in sorted(arrays, key=lambda name: name != wanted):
            # In the literature q is the start distribution, and Q is QuantEcon's transitions.
            if plain(name) == plain(wanted) and name != "q":
                return name
    return "q" if role == "start" and "q" in arrays else None


def _cost_objective(arrays: Arrays) -> str | None:
    """The array of costs to minimise, in an archive that has no rewards."""
    if any(role_of(name) == "reward" for name in arrays):
        return None
    return next((name for name in arrays if plain(name) in ("cost", "costs", "c")), None)


def _cost_member(arrays: Arrays, cost: str) -> str:
    for name in sorted(arrays, key=lambda name: name != cost):
        if plain(name) == plain(cost):
            return name
    raise ValueError(f"it has no array {cost!r} to constrain; it holds {some(list(arrays), 20)}")


def _value(array: Numbers) -> UserInput:
    value = array.item() if array.shape == () else array
    return value.decode() if isinstance(value, bytes) else value


def _from_list(
    arrays: Arrays, costs: Arrays, settings: dict[str, UserInput], found: dict[str, str]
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
    # In a log, t is the time and not the matrix T.
    spare = found.get("P")
    times = arrays[spare] if spare and plain(spare) == "t" else np.ones(1)
    is_time = times.dtype.kind != "f" or np.any(times > 1) or np.isin(times, (0, 1)).all()
    is_time = is_time and np.any(times != 1)
    count = roles.get("count")
    probability = roles.get("probability") or (None if count or is_time else spare)
    column = probability or count
    weight = arrays[column] if column else np.ones(state.shape)
    numbers = [weight, reward, done, *costs.values()]
    if {v.shape for v in (state, action, successor, *numbers)} != {(state.size,)} or not state.size:
        raise ValueError(f"{', '.join(roles.values())} and any costs must be vectors of one length")
    if any(values.dtype.kind not in "biuf" for values in numbers):
        raise ValueError("probabilities, rewards and costs must be real numbers")
    used = {column, *roles.values(), *(found.get(name) for name in SETTINGS)}
    if ignored := [name for name in found.values() if name not in {*used, spare}]:
        warn(f"{some(ignored)} can only go with the arrays P and R, and so had no effect")
    states, codes = _index("states", np.concatenate([state, successor]))
    actions, action = _index("actions", action)
    state, successor = np.split(codes, 2)
    entries = state, action, successor, weight, reward
    listing = Listing(
        len(states), len(actions), *entries, costs, done != 0, Labels(states, actions)
    )
    others = Others({}, {})
    for name, values in arrays.items():
        if name not in used | set(costs) and values.shape == state.shape:
            kind = others.numbers if values.dtype.kind in "iuf" else others.texts
            kind[name] = values
    try:
        chosen = settings_among(settings) | {"terminal": settings["terminal"]}
        return build_table(listing, probability, count, lambda: others, "", **chosen)
    except TransitionError as error:
        raise ValueError(f"at entry {error.entry}, {error}") from None


def _index(what: str, ids: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    if ids.dtype.kind == "f":
        if not np.all((np.abs(ids) < 2**53) & (ids == np.floor(ids))):
            raise ValueError(f"the {what} must be whole numbers or text")
        ids = ids.astype(np.int64)
    names, codes = np.unique(ids, return_inverse=True)
    return tuple(names.astype(str).tolist()), codes
