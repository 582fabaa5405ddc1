"""MDPs from files."""

from collections.abc import Sequence

from jax.typing import ArrayLike

from smdjax._core.types import UserInput
from smdjax.io.csv.tables import Source
from smdjax.io.csv.transitions import read_transitions
from smdjax.io.npz import is_npz, read_npz
from smdjax.io.text import FilePath
from smdjax.problems import MDP
from smdjax.problems.alignment import is_labelled
from smdjax.problems.settings import settings_among


def read_mdp(
    path: Source,
    *,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    start: UserInput = None,
    terminal: UserInput = None,
    terminal_reward: UserInput = None,
    rewards: Source | None = None,
    model: int | str | None = None,
    costs: Sequence[str] | None = None,
    mixing_time: ArrayLike | None = None,
    layout: str | None = None,
    columns: Sequence[str] | str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> MDP:
    """An MDP from a transition list, in a CSV file or a DataFrame, or from an ``.npz`` archive.

    A transition list has the columns state, action, next_state, probability and reward, under
    any usual names. Ids are names, or numbers with gaps; ``mdp.labels`` holds them in the order
    of the policy's rows and columns. A state with no rows is terminal. With a column of
    counts in place of the probabilities, or with neither, the rows are observations, and the
    MDP has the observed shares. An archive holds such columns, or the arguments of `from_arrays`
    under their own names.

    Args:
        discount, total, horizon, minimize: as in `from_arrays`; an archive can hold its own. A
            ``cost`` column is minimised if there is no column of rewards.
        start: a state's id as the file writes it, ``{id: probability}``, or a distribution.
        terminal: the ids of more terminal states, such as a goal that loops to itself. Their rows
            are not used.
        terminal_reward: ``{id: reward}``, or [states]: paid once, on arrival at a terminal state.
        rewards: a second table, for a list that has no rewards. It goes by state, by state and
            action, or by transition.
        model: which to load, where an ``idoutcome`` column stacks several.
        costs: the columns or arrays to keep for `constrain`. By default, a list's other numeric
            columns.
        mixing_time: a bound on every policy's mixing time, for average reward.
        layout: that of an archive's P, as in `from_arrays`.
        columns: a name for each column in turn, where the header is missing or unusual.
        encoding, separator, decimal: such as "cp1251", ";" and ",", where the file is ambiguous.

    Returns:
        An `MDP` with a table. ``mdp.labels.notes`` says what was assumed in reading it.

    Example:
        >>> import pathlib, smdjax
        >>> rows = "state,action,next_state,probability,reward\\nhome,bus,work,1,-9\\n"
        >>> _ = pathlib.Path("trip.csv").write_text(rows)
        >>> mdp = smdjax.read_mdp(
        ...     "trip.csv", discount=0.5, start="home", terminal_reward={"work": 20}
        ... )
        >>> float(smdjax.optimum(mdp).value)
        1.0
    """
    settings = settings_among(locals())
    dialect = {"columns": columns, "encoding": encoding, "separator": separator, "decimal": decimal}
    settings["costs"] = [costs] if isinstance(costs, str) else costs
    settings["terminal"] = terminal
    name = "the DataFrame" if is_labelled(path) else path
    if is_npz(name):
        _refuse_options(name, "CSV", rewards=rewards, model=model, **dialect)
        return read_npz(name, layout=layout, **settings)
    _refuse_options(name, ".npz", layout=layout)
    if is_labelled(path) and (rewards is None or is_labelled(rewards)):
        _refuse_options(name, "CSV", encoding=encoding, separator=separator, decimal=decimal)
    if discount is None and horizon is None and not total:
        raise ValueError(
            f"{name} needs a discount: give --discount G or --average (discount=1), "
            "or else --total or --horizon T"
        )
    return read_transitions(path, rewards=rewards, model=model, dialect=dialect, **settings)


def _refuse_options(path: FilePath, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"the option {name} is for {kind} files, and {path} is not one")
