"""How a run ended: its `Status`, and the `Cause` of any status but ``ok``."""

import dataclasses
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record, is_traced


class Status(enum.IntEnum):
    """How a run ended. A solution holds the code as an array, so that a batch has one a run.

    Example:
        >>> import smdjax
        >>> smdjax.Status(4).label
        'uncertified'
    """

    OK = 0
    NON_FINITE = 1
    STALLED = 2
    INFEASIBLE = 3
    UNCERTIFIED = 4
    FULL = 5
    UNBOUNDED = 6

    @property
    def label(self) -> str:
        """The status as the command line and sweeps write it, such as ``non-finite``."""
        return self.name.lower().replace("_", "-")

    @property
    def message(self) -> str:
        """What the status means. A result's own `message` gives that run's cause and remedy."""
        return _MEANINGS[self]


_MEANINGS = {
    Status.OK: "the run finished",
    Status.NON_FINITE: "the run met NaN or infinity",
    Status.STALLED: "the run did not converge",
    Status.INFEASIBLE: "no policy can meet the constraints",
    Status.UNCERTIFIED: "the samples do not bear out the answer",
    Status.FULL: "the run stopped early, with no room to keep more transitions",
    Status.UNBOUNDED: "the total reward is unbounded",
}

# The user's own ids may be other numbers, so a message that lacks them says which it means.
_NUMBERING = " (states are numbered as a policy's rows)"


class Cause(enum.IntEnum):
    """One reason for a status, with its remedy. A text's ``{state}`` is the state at fault.

    Compiled code carries a cause as its number.
    No file depends on the numbers, which may change.
    """

    status: Status
    text: str

    def __new__(cls, status: Status, text: str) -> Self:
        cause = int.__new__(cls, len(cls.__members__))
        cause._value_, cause.status, cause.text = int(cause), status, text
        return cause

    NONE = Status.OK, ""

    UNLISTED_STATE = (
        Status.NON_FINITE,
        "from {state}, the simulator reached a state that is not listed; "
        "add that one to states=, or keep the next state within them",
    )
    REWARD_OUT_OF_RANGE = (
        Status.NON_FINITE,
        "in {state}, the simulator returned a reward outside its range; declare a wider "
        "reward_range=",
    )
    COST_OUT_OF_RANGE = (
        Status.NON_FINITE,
        "in {state}, the simulator returned a cost outside its range; declare a wider cost_range=",
    )
    NAN_SAMPLE = (
        Status.NON_FINITE,
        "in {state}, the simulator returned NaN as a reward or a cost; correct the simulator",
    )
    BAD_SAMPLE = (
        Status.NON_FINITE,
        "in {state}, the simulator returned an outcome outside its declared states and ranges; "
        "declare all that it can return. Outside jit and vmap, a run looks for that outcome",
    )
    NAN_ON_SIMULATOR = (
        Status.NON_FINITE,
        "the run met NaN, as it does if the simulator leaves its declared states and ranges; "
        "call smdjax.result(problem, solution.state) outside jit and vmap to find where",
    )
    REWARDS_TOO_LARGE = (
        Status.NON_FINITE,
        "the rewards are so large that their squares overflow; "
        "give them in larger units, or use jax_enable_x64",
    )
    COUNT_OVERFLOW = (
        Status.NON_FINITE,
        "an action of {state} has more samples than a 32-bit count holds; draw fewer",
    )
    BAD_NUMBERS = (
        Status.NON_FINITE,
        "the problem was built inside jit or vmap, where it cannot be checked, from numbers that "
        "are not valid; build it outside to see which",
    )
    WRONG_OBJECTIVE = (
        Status.NON_FINITE,
        "the traced discount makes this a kind of problem that the method does not solve; "
        "call solve outside jit and vmap to see which methods do",
    )
    OVERFLOW = (
        Status.NON_FINITE,
        "the solver's own numbers overflowed or became NaN; use finite, smaller step sizes",
    )
    BAD_POLICY = (
        Status.NON_FINITE,
        "the policy is not a distribution over the available actions in every state; "
        "pass it outside jit and vmap to see where",
    )

    STEPS_TOO_SMALL = (
        Status.STALLED,
        "the steps are so small that rounding loses them; use larger steps, or jax_enable_x64",
    )
    EPSILON_TOO_SMALL = (
        Status.STALLED,
        "epsilon is smaller than the rounding error of the values; "
        "use a larger epsilon, or jax_enable_x64",
    )
    PLANNING_UNFINISHED = (
        Status.STALLED,
        "planning on the samples did not converge, as their chain mixes or ends too slowly for "
        "this precision; use jax_enable_x64, or solve with a discount such as 0.999",
    )
    HORIZON_UNREACHED = (
        Status.STALLED,
        "the run had too few iterations for the last stage's rewards to reach the first; "
        "draw about 4 samples of each pair for each stage, or use guided",
    )
    EPISODES_UNFINISHED = (
        Status.STALLED,
        "from {state}, the policy's episodes never end, or outlast what this many samples let the "
        "run look ahead; use guided, or draw more samples",
    )
    REWARD_TOO_DISTANT = (
        Status.STALLED,
        "from {state}, a reward lies further ahead than this many samples let the run look; "
        "use guided, or draw more samples",
    )
    ENDLESS_EARNINGS = (
        Status.STALLED,
        "from {state}, some policy was still earning as far as the run could look ahead, so the "
        "optimum may be unbounded; use guided to tell, or give a discount",
    )

    NO_FEASIBLE_POLICY = (
        Status.INFEASIBLE,
        "no policy can meet the constraints; loosen a threshold",
    )
    THRESHOLD_OUT_OF_RANGE = (
        Status.INFEASIBLE,
        "no policy can meet the constraints, as a threshold lies beyond its cost's whole range; "
        "loosen it, or check its units",
    )

    BOUND_ABOVE_EPSILON = (
        Status.UNCERTIFIED,
        "the samples ran out before the loss bound reached epsilon; "
        "draw more, or use a larger epsilon",
    )
    CONSTRAINTS_UNPROVED = (
        Status.UNCERTIFIED,
        "the samples ran out before they proved that the policy meets the constraints; "
        "draw more, or loosen a threshold",
    )
    CONSTRAINT_MISSED = (
        Status.UNCERTIFIED,
        "by its own samples, the policy breaks a constraint; draw more, or loosen the threshold",
    )
    PHASES_UNFINISHED = (
        Status.UNCERTIFIED,
        "the samples ran out before the phases that prove epsilon were done; "
        "draw more, or use a larger epsilon",
    )
    RARE_EVENTS = (
        Status.UNCERTIFIED,
        "a rare, costly event in {state} was met too few times to tell how likely it is; "
        "draw more samples, or use guided",
    )
    GUESSED_MODEL = (
        Status.UNCERTIFIED,
        "nothing is proved, as the model's states or ranges were guessed from a few keys; "
        "declare states=, reward_range= and any cost_range= in from_model, and run again",
    )
    THRESHOLD_OUT_OF_GUESSED_RANGE = (
        Status.UNCERTIFIED,
        "a threshold lies beyond its cost's range, but that is only a guess from a few keys; "
        "loosen it, or declare states= and cost_range= in from_model to prove it out of reach",
    )
    WALK_TOO_SHORT = (
        Status.UNCERTIFIED,
        "the simulation was too short to tell whether the chain has settled; "
        "draw at least 400 samples",
    )
    WALK_CORRELATED = (
        Status.UNCERTIFIED,
        "the simulation was too short for this chain, whose rewards or costs stay high or low for "
        "long stretches; draw several times as many samples",
    )
    WALKERS_UNMIXED = (
        Status.UNCERTIFIED,
        "the simulation's independent walks kept to different states; draw many more samples, or, "
        "if the policy has several closed classes, start within one of them",
    )
    EXCURSION_UNFINISHED = (
        Status.UNCERTIFIED,
        "the simulation ended during a rare event, so it cannot tell how long those last; "
        "draw more samples",
    )
    DISCOUNT_UNREACHED = (
        Status.UNCERTIFIED,
        "the simulation was too short for this discount; 400 / (1 - discount) samples are enough",
    )
    TOO_FEW_EPISODES = (
        Status.UNCERTIFIED,
        "the simulation had too few episodes for an interval; draw enough samples for at least 32",
    )
    EPISODE_TOO_LONG = (
        Status.UNCERTIFIED,
        "the simulation was too short for its longest episodes; "
        "draw at least 100 times as many samples as those have steps",
    )
    EPISODE_UNFINISHED = (
        Status.UNCERTIFIED,
        "the simulation ended before one of its episodes did; draw more samples, or, if the "
        "policy never ends, use a discount or a horizon",
    )

    STORE_FULL = (
        Status.FULL,
        "the run stopped early, with no room to keep more transitions; "
        "resume it outside jit and vmap, or give the solver a larger capacity=",
    )

    UNBOUNDED_OPTIMUM = (
        Status.UNBOUNDED,
        "the total reward is unbounded: the best policy goes on earning, or paying, for ever; "
        "make a state terminal, or use a discount or the average reward",
    )
    UNBOUNDED_IN_SAMPLES = (
        Status.UNBOUNDED,
        "the total reward is unbounded in the sampled model: its best policy goes on earning, or "
        "paying, for ever; draw more samples if episodes end rarely, or else use a discount",
    )


class Reported(Record):
    """A result with a status.

    Attributes:
        message: the cause of a status that is not ``ok``, and the remedy, in words.
        cause, cause_state: what `message` is made from. The state is -1 if none is at fault.
    """

    cause: Array | int = dataclasses.field(default=0, kw_only=True)
    cause_state: Array | int = dataclasses.field(default=-1, kw_only=True)

    if TYPE_CHECKING:  # Each subclass declares the field, to keep its place among the arguments.

        @property
        def status(self) -> Array | int: ...

    @property
    def message(self) -> str:
        """Why this run's status is not ``ok``, and what to do about it; empty if it is ``ok``."""
        if is_traced(self.status) or np.ndim(self.status):
            raise ValueError(
                "a message is of one finished run; outside jit, pick run i of a batch with "
                "jax.tree.map(lambda x: x[i], result)"
            )
        return message_of(int(self.status), int(self.cause), int(self.cause_state))


Result = TypeVar("Result", bound=Reported)


def with_cause(
    result: Result, cause: Cause, when: ArrayLike = True, state: ArrayLike = -1
) -> Result:
    """The result with this cause and its status if `when` holds. `state` is the one at fault."""
    fields = {"status": int(cause.status), "cause": int(cause), "cause_state": state}
    return result.replace(
        **{
            name: jnp.where(when, new, getattr(result, name)).astype(jnp.int32)
            for name, new in fields.items()
        }
    )


def is_ok(result: Reported) -> Array:
    """Whether no fault has been found yet."""
    return jnp.asarray(result.status) == int(Status.OK)


def message_of(
    status: int, cause: int = 0, state: int = -1, name: Callable[[int], object] | None = None
) -> str:
    """A run's message, from its codes. `name` gives a state as the user knows it."""
    if status == Status.OK:
        return ""
    known = list(Cause)[cause]
    if known.status != status:  # A user's solver may set the status alone.
        return Status(status).message
    if state < 0 or "{state}" not in known.text:
        return known.text.format(state="some state")
    if name is None:
        return known.text.format(state=f"state {state}") + _NUMBERING
    return known.text.format(state=f"state {name(state)}")
