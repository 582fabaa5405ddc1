"""What a solver supplies to the loop."""

import enum
from typing import ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from smdjax import methods
from smdjax._core.record import Record
from smdjax._core.status import Reported
from smdjax.problems import Problem
from smdjax.sampling.draws import fresh_keys

EVERY_MDP = ("discounted", "average-reward", "total-reward", "finite-horizon", "constrained")

# The kind of problem that a solver takes, and the pytree that it keeps between iterations.
Solved = TypeVar("Solved", bound=Problem)
Inner = TypeVar("Inner")


class Guarantee(enum.Enum):
    """How a solver can promise a loss of at most epsilon."""

    NONE = enum.auto()  # It cannot, so `until_certified` must check its policies.
    EXACT = enum.auto()  # It reads the table, draws nothing and returns the optimum.
    THEOREM = enum.auto()  # `smdjax.theory.plan` gives it steps and a budget.
    CERTIFICATE = enum.auto()  # It has the fields of a `Goal`, and stops once samples prove that.


class Answer(Reported):
    """What a solver has found, in the user's units. A field that does not apply is None.

    Attributes:
        policy: [states, actions]; zero where an action is unavailable.
        values: [states]; the solver's own estimate of v*, or of the bias under average reward.
        occupancy: [states, actions]; its estimate of mu*, which sums to 1.
        levels: [K]; its estimate of the level that the policy gives each constraint's cost.
        multipliers: [K]; the value gained by loosening each constraint by one unit.
        unmet: [K], bool; the constraints that the policy seems to miss. The status is then
            ``INFEASIBLE`` if that is proved of every policy, and otherwise ``UNCERTIFIED``.
        x, y: [n] and [m]; a game's two strategies.
        loss_bound, delta: the policy loses at most `loss_bound`, with probability 1 - `delta`.
        status: a `Status` code. If it is not ``OK``, `message` gives the cause and the remedy.
        level_lower, level_upper: [K]; with that same probability, each level lies between them.

    Example:
        >>> import jax.numpy as jnp, smdjax
        >>> smdjax.Answer(policy=jnp.eye(2)).values is None
        True
    """

    policy: Array | None = None
    values: Array | None = None
    occupancy: Array | None = None
    levels: Array | None = None
    multipliers: Array | None = None
    unmet: Array | None = None
    x: Array | None = None
    y: Array | None = None
    loss_bound: Array | None = None
    delta: Array | None = None
    status: Array | int = 0
    level_lower: Array | None = None
    level_upper: Array | None = None


class Solver(Record, Generic[Solved, Inner]):
    """A method and its settings. Numbers are traced fields, so `vmap` can sweep them.

    A run is a sequence of iterations that each draw `cost` samples; the loop counts them and
    never starts one that the budget cannot pay for. A method with phases keeps its phase in its
    own state, called `inner` here. Subclasses write `cost`, `init`, `step` and `answer`. For a
    type checker, a subclass may name its problem and its state, as in ``Solver[MDP, jax.Array]``.

    Attributes:
        name: as in `smdjax.method`.
        solves: some of "discounted", "average-reward", "total-reward", "finite-horizon",
            "constrained" and "game".
        serial: on a CPU, take the runs of a `vmap` one after another. That is faster when an
            iteration touches few entries, or branches.
        scaled_by_range: steps are measured in the declared range of the rewards, so one outlier
            hides the other rewards' differences. `solve` warns of that where it can tell.
        guarantee: what the command line and sweeps do with it when they are given an epsilon.
        uses_key: False if its result is the same for every key.

    Example:
        >>> import jax, jax.numpy as jnp, smdjax
        >>> class Myopic(smdjax.Solver):  # takes the action whose sampled rewards sum highest
        ...     solves = ("discounted",)
        ...     def cost(self, mdp):
        ...         return mdp.pairs
        ...     def init(self, key, mdp, iterations):
        ...         return jnp.zeros(mdp.pairs)
        ...     def step(self, key, mdp, total, done):
        ...         return total + mdp.sample(key).reward
        ...     def answer(self, mdp, total, done):
        ...         return smdjax.Answer(policy=smdjax.deterministic(total.reshape(3, 2)))
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> print(smdjax.solve(jax.random.key(0), mdp, Myopic(), 60).policy.argmax(axis=1))
        [0 1 0]
    """

    name: ClassVar[str] = "solver"
    solves: ClassVar[tuple[str, ...]] = ()
    serial: ClassVar[bool] = False
    scaled_by_range: ClassVar[bool] = False
    guarantee: ClassVar[Guarantee] = Guarantee.NONE
    uses_key: ClassVar[bool] = True

    def unasked_fields(self) -> tuple[str, ...]:
        """The fields that no option has set, in which a saved run may differ from a new one."""
        return ()

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        """Refuse a problem that does not suit, and fix any sizes that depend on the budget.

        `samples` is None if it is traced.
        """
        if not set(problem.kinds) <= set(self.solves):
            raise ValueError(
                f"{self.name} does not apply to {' '.join(problem.kinds)} problems"
                f"{_alternatives(problem)}; it solves {' and '.join(self.solves)} problems"
            )
        return self

    def cost(self, problem: Solved) -> int:
        """The samples that one iteration draws, from the problem's shapes alone."""
        raise NotImplementedError

    def block(self, problem: Solved) -> int:
        """How many iterations get their keys at once."""
        return 64

    def init(self, key: Array, problem: Solved, iterations: Array) -> Inner:
        """The first inner state, drawing no sample. `iterations`, a float, is the planned T.

        A resumed run goes on past T.
        """
        raise NotImplementedError

    def step(self, key: Array, problem: Solved, inner: Inner, done: Array) -> Inner:
        """One iteration, given a fresh key and the iterations `done` before it, as a float."""
        raise NotImplementedError

    def answer(self, problem: Solved, inner: Inner, done: Array) -> Answer:
        """The output after `done` iterations, which may be 0, drawing no sample."""
        raise NotImplementedError

    def finished(self, problem: Solved, inner: Inner) -> Array | bool:
        """Whether to stop before the budget ends. The loop asks between blocks."""
        return False

    def enlarged(self, problem: Solved, inner: Inner) -> Inner | None:
        """`inner` with larger arrays if it has run out of room, else None. It is never traced."""
        return None

    def run(
        self, key: Array, problem: Solved, inner: Inner, block: Array, begin: Array, end: Array
    ) -> Inner:
        """The iterations ``begin <= i < end`` of block number `block`, whose key is `key`."""
        length = self.block(problem)
        keys = fresh_keys(key, (length,))
        before = block.astype(float) * length
        return lax.fori_loop(
            begin,
            end,
            lambda i, inner: self.step(keys[i], problem, inner, before + i.astype(float)),
            inner,
        )

    def misapplied(self, problem: Problem) -> Array:
        """Whether a traced discount, which `prepare` could not read, is of the wrong kind."""
        return jnp.logical_not(problem.is_among(self.solves))


def _alternatives(problem: Problem) -> str:
    """A clause that names the methods for this problem and, if it is an MDP, for every other."""
    kinds = {*problem.kinds, *(() if "game" in problem.kinds else EVERY_MDP)}
    names = methods.suggested(lambda solver: kinds <= set(solver.solves))
    if len(names) < 2:
        return "".join(f", as {name} does" for name in names)
    return f", as {', '.join(names[:-1])} and {names[-1]} do"
