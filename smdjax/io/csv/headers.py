"""What the columns of transition lists, reward lists and policies are called, and their ids."""

import decimal
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax._core.messages import warn
from smdjax._core.types import UserInput
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.tables import Sheet, Source, read_table
from smdjax.problems.labels import identity, whole_id

# For each role: its clear names, and then those that count only when no clear one is present.
_SYNONYMS = {
    "state": (
        "state idstatefrom from_state state_from current_state source_state from_id state_id "
        "id_state start_state origin_state old_state",
        "s from source src origin current start obs observation st s0 i",
    ),
    "action": ("action idaction action_id action_name", "a act decision choice control at u"),
    "next_state": (
        "next_state idstateto to_state state_to state_next new_state successor successor_state "
        "target_state destination_state end_state to_id next_state_id state' state_prime",
        "s' sp s2 s1 ns st1 s_next next_s next to target destination dest dst next_obs "
        "next_observation state2 end j",
    ),
    "probability": (
        "probability prob transition_probability transition_prob trans_prob",
        "p pr proba chance likelihood",
    ),
    "count": ("count counts occurrences n_obs", "n num times visits frequency freq weight"),
    "reward": (
        "reward immediate_reward expected_reward",
        "r rew rt payoff profit utility return gain",
    ),
    "cost": ("cost", ""),
    "model": ("idoutcome", ""),
    "done": ("done terminated", "terminal is_terminal is_done"),
}
_ROLES = {
    plain(name): (role, rank)
    for role, ranks in _SYNONYMS.items()
    for rank, names in enumerate(ranks)
    for name in names.split()
}
_INTEGER = r"^(0|-?[1-9]\d{0,17})$"


def read_roles(
    path: Source, required: Sequence[str], **dialect: UserInput
) -> tuple[Sheet, dict[str, str]]:
    """Read a table, and find the column for each role that it has. `dialect` is `read_table`'s."""
    sheet = read_table(path, is_header=has_roles, **dialect)
    found = assign_roles(sheet.names, sheet.heading, counts="next_state" in required)
    missing = [role for role in required if role not in found]
    if missing:
        raise ValueError(
            f"{sheet.heading}: there is no column for "
            f"{' or '.join(missing)} among {sheet.listing()}; write a header such as "
            f"{','.join(required)}, or name all the columns in turn with --columns"
        )
    return sheet, found


def has_roles(cells: list[str]) -> bool:
    """Whether a row names at least two roles, as a header does."""
    return len(set(map(role_of, cells)) - {None, "count"}) >= 2


def assign_roles(names: Iterable[str], where: str, *, counts: bool = True) -> dict[str, str]:
    """The name that fills each role. `where` begins the error if two have an equal claim.

    If the rewards are really costs, their name fills the role "cost" too. `counts` is false for
    a table whose rows cannot be counted observations, such as one of rewards.
    """
    claims: dict[tuple[str, int], list[str]] = {}
    for name in names:
        if claim := _role(name):
            claims.setdefault(claim, []).append(name)
    if not counts or ("probability", 0) in claims or ("probability", 1) in claims:
        # Beside probabilities, a count is one more cost.
        claims = {claim: rivals for claim, rivals in claims.items() if claim[0] != "count"}
    # So is a column of costs beside one of rewards. On its own, it is what to minimise.
    costs = claims.pop(("cost", 0), [])
    found: dict[str, str] = {}
    if len(costs) == 1 and not any(role == "reward" for role, _ in claims):
        found.update(reward=costs[0], cost=costs[0])
    for (role, _), rivals in sorted(claims.items()):
        if role not in found and len(rivals) > 1:
            raise ValueError(
                f"{where}: both {rivals[0]!r} and {rivals[1]!r} could be the {role}; "
                "rename one, in the file or with --columns"
            )
        found.setdefault(role, rivals[0])
    return found


def role_of(name: str) -> str | None:
    """The role that a name could fill."""
    return (_role(name) or (None,))[0]


def _role(name: str) -> tuple[str, int] | None:
    bare = plain(re.sub(r"\s*[(\[\uff08].*", "", name))  # without a unit, as in "Reward (EUR)"
    singular = re.sub("ies$", "y", bare).removesuffix("s")
    return (
        _ROLES.get(plain(name))
        or _ROLES.get(bare)
        or (_ROLES.get(singular) if len(bare) > 4 else None)
    )


def index_ids(sheet: Sheet, *columns: str) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """The sorted names in some columns together, and each column as int32 indices into them."""
    for column in columns:
        row = pc.index(sheet.columns[column], "").as_py()
        if row >= 0:
            raise sheet.error(
                row, f"{column} is empty; fill it in, or see whether the file was cut short"
            )
    chunks = [chunk for column in columns for chunk in sheet.columns[column].chunks]
    encoded = pa.chunked_array(chunks, pa.string()).dictionary_encode()
    written = encoded.chunks[-1].dictionary
    if pc.all(pc.match_substring_regex(written, _INTEGER)).as_py():
        order = pc.sort_indices(pc.cast(written, pa.int64()))
        names, index = written.take(order).to_pylist(), np.argsort(order).astype(np.int32)
    else:
        names, index = _merge_spellings(written.to_pylist(), sheet.dialect.separator)
        _warn_of_lookalikes(sheet, names)
    codes = np.concatenate([index[chunk.indices.to_numpy()] for chunk in encoded.chunks])
    return tuple(names), np.split(codes, len(columns))


def _merge_spellings(written: list[str], separator: str) -> tuple[list[str], np.ndarray]:
    identities = list(map(identity, written))
    if all(whole_id(name) and separator not in name for name in written):
        shown = {key: key for key in identities}
    else:
        # Beside 1.5 or a word, 1.0 is a name and comes back as written. So is a grid's "1,0".
        composed = (unicodedata.normalize("NFC", name) for name in written)
        shown = dict(zip(identities, composed, strict=True))
        shown.update({name: name for name in written if name in shown})
    order = sorted(shown, key=lambda key: _natural(shown[key]))
    position = {key: index for index, key in enumerate(order)}
    return [shown[key] for key in order], np.array([position[k] for k in identities], np.int32)


def _natural(name: str) -> tuple[int, decimal.Decimal | str, str]:
    """Numbers by value, then words in which s2 comes before s10."""
    if re.fullmatch(r"-?\d+(\.\d+)?", name, re.ASCII):
        return (0, decimal.Decimal(name), name)
    return (1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name)


def _warn_of_lookalikes(sheet: Sheet, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().rstrip(".").lstrip("# ")
        if seen.setdefault(folded, name) != name:
            warn(
                f"{sheet.dialect.path} has the ids {seen[folded]!r} and {name!r}, which are "
                "taken as different; if they are not, spell them alike or delete the row",
            )
            return
