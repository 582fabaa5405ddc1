"""MDPs from Gymnasium's tabular environments."""

import contextlib
import fractions
import inspect
import numbers
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.messages import warn
from smdjax._core.types import UserInput
from smdjax.io.listing import Listing
from smdjax.problems import MDP
from smdjax.problems.labels import Labels
from smdjax.problems.settings import settings_among

if TYPE_CHECKING:
    from gymnasium import Env

UNSEEDED = "cannot be seeded"
_SWITCHES = dict.fromkeys(["true", "yes", "on", "t", "y", "1", "1.0"], True)
_SWITCHES |= dict.fromkeys(["false", "no", "off", "f", "n", "0", "0.0"], False)


def from_gymnasium(
    env: UserInput,
    *,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    mixing_time: ArrayLike | None = None,
    seed: int = 0,
    **options: UserInput,
) -> MDP:
    """An MDP from an environment that lists its transitions in ``P``.

    A transition that is flagged as terminated leads to an added last state, which earns nothing.
    Wrappers are ignored, a time limit among them.

    Args:
        env: a name such as "Taxi-v4", an environment, or its table
            ``P[state][action] = [(probability, next_state, reward, terminated), ...]``.
        start: a state or a distribution. By default it is the environment's own, or else uniform.
        discount, total, horizon, minimize, terminal_reward, mixing_time: as in `from_arrays`.
            The terminal states are those to which the terminated transitions lead.
        seed: for a named environment that is drawn at random, as with ``map_name=None``.
        options: for ``gymnasium.make``, such as ``map_name="8x8"``. Text such as "no" or "0.5"
            is converted where the option is a switch or a number, or else refused.

    Returns:
        An `MDP` with a table.

    Example:
        >>> import smdjax
        >>> lake = smdjax.from_gymnasium("FrozenLake-v1", discount=0.9, is_slippery=False)
        >>> round(float(smdjax.optimum(lake).value), 4)  # the goal is six steps away
        0.5905
    """
    settings = settings_among(locals())
    if isinstance(env, str):
        return _from_name(env, options, whole_number("seed", seed, least=0), settings)
    if options:
        raise ValueError(f"{', '.join(options)} can only go with an environment's name")
    inner = getattr(env, "unwrapped", env)
    table = env if isinstance(env, Mapping | list) else getattr(inner, "P", None)
    if not isinstance(table, Mapping | list):
        name = getattr(getattr(inner, "spec", None), "id", type(inner).__name__)
        raise ValueError(
            f"{name} has no table of transitions (env.unwrapped.P), as FrozenLake, CliffWalking "
            "and Taxi have; give its dynamics to smdjax.from_python_simulator"
        )
    if getattr(inner, "fickle_passenger", False):
        warn("Taxi's table leaves out the fickle passenger, so this MDP does too")
    if start is None:
        settings["start"] = getattr(inner, "initial_state_distrib", None)
    return _listing(table).build(**settings)


def _from_name(
    name: str, options: dict[str, UserInput], seed: int, settings: dict[str, UserInput]
) -> MDP:
    maker = environment_class(name)
    declared = inspect.signature(maker).parameters
    options = {
        option: _converted(option, value, declared[option].default) if option in declared else value
        for option, value in options.items()
    }
    if options.get("max_episode_steps") is not None:
        warn("max_episode_steps sets a wrapper, which is ignored; horizon= ends after a set time")
    for setting in ("total", "horizon", "minimize", "terminal_reward"):
        if setting in declared and settings[setting] is not None and settings[setting] is not False:
            warn(
                f"{setting}= is a setting of the MDP, and is not passed to {name}, which has an "
                "option of that name; to set that, make the environment yourself, and pass it"
            )
    if "seed" in declared:
        options["seed"] = seed
    module = inspect.getmodule(maker)
    drawn = options.get("map_name", "") is None and options.get("desc") is None
    if drawn and hasattr(module, "generate_random_map"):
        options["desc"] = module.generate_random_map(seed=seed)  # type: ignore[union-attr]

    def made() -> "Env":
        with _seeded(seed), contextlib.closing(_make(name, options)) as env:
            return env

    env = made()
    if not maker.__module__.startswith("gymnasium.") and not _same_table(env, made()):
        warn(
            f"{name} has other transitions each time it is made, and {UNSEEDED}; "
            "make it yourself, and pass the environment"
        )
    return from_gymnasium(env, **settings)


def _converted(option: str, value: UserInput, default: object) -> UserInput:
    """An option's value as the kind of thing that its default is. To Python, "no" is true."""
    text = str(value).strip().lower()
    if isinstance(default, bool):
        if text not in _SWITCHES:
            raise ValueError(f"{option} must be true or false, not {value!r}")
        return _SWITCHES[text]
    if isinstance(default, numbers.Real) and isinstance(value, str | bool):
        try:
            number = fractions.Fraction(text)
        except (ValueError, ZeroDivisionError):
            raise ValueError(f"{option} must be a number, not {value!r}") from None
        return int(number) if isinstance(default, int) and number == int(number) else float(number)
    return None if isinstance(value, str) and text == "none" else value


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, on which an environment's constructor may draw, for a while."""
    before = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])


def _same_table(*envs: "Env") -> bool:
    first, second = (repr(getattr(env.unwrapped, "P", None)) for env in envs)
    return first == second


def environment_class(name: str) -> Callable[..., "Env"]:
    """What makes the environment `name`, and so declares its options."""
    gymnasium = _gymnasium()
    with contextlib.suppress(gymnasium.error.Error):
        entry = gymnasium.spec(name).entry_point
        return (
            gymnasium.envs.registration.load_env_creator(entry) if isinstance(entry, str) else entry
        )
    # Only `make` knows a name without its version, or with a module; it also explains a wrong one.
    with contextlib.closing(_make(name, {})) as made:
        return type(made.unwrapped)


def _gymnasium() -> ModuleType:
    try:
        import gymnasium
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            'Gymnasium is not installed; in a clone of smdjax, run: pip install ".[gym]"',
            name="gymnasium",
        ) from None
    return gymnasium


def _make(name: str, options: dict[str, UserInput]) -> "Env":
    gymnasium = _gymnasium()
    try:
        return gymnasium.make(name, **options)
    except (gymnasium.error.Error, TypeError, KeyError, AssertionError) as error:
        given = f" with {options}" if options else ""
        raise ValueError(f"Gymnasium cannot make {name}{given}: {error}") from None


def _items(table: UserInput) -> Iterable[tuple[UserInput, UserInput]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _listing(table: UserInput) -> Listing:
    try:
        rows = [
            (state, action, successor, float(probability), float(reward), bool(done))
            for state, choices in _items(table)
            for action, outcomes in _items(choices)
            for probability, successor, reward, done in outcomes
        ]
        state, action, successor, probability, reward, done = zip(*rows, strict=True)
    except (TypeError, ValueError):
        raise ValueError(
            "P[state][action] must be a list of (probability, next_state, reward, terminated)"
        ) from None
    states = _index([*(key for key, _ in _items(table)), *successor])
    actions = _index(action)
    return Listing(
        len(states),
        len(actions),
        np.array([states[key] for key in state]),
        np.array([actions[key] for key in action]),
        np.array([states[key] for key in successor]),
        np.array(probability),
        np.array(reward),
        done=np.array(done),
        labels=Labels(tuple(map(str, states)), tuple(map(str, actions))),
    )


def _index(keys: Iterable[UserInput]) -> dict[UserInput, int]:
    distinct = list(dict.fromkeys(keys))
    with contextlib.suppress(TypeError):  # Keys of mixed kinds stay in the table's order.
        distinct = sorted(distinct)
    return {key: index for index, key in enumerate(distinct)}
