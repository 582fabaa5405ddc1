"""What to run: the method if none is named, and the solver and budget that reach a target."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from smdjax import methods, theory
from smdjax.io.checkpoint import saved_solver
from smdjax.loop.solver import Guarantee, Solver
from smdjax.problems import MDP, Game, Problem
from smdjax.running.scoring import scorer
from smdjax.running.solvers import Method, find_method
from smdjax.solvers.smd import SMD
from smdjax.solvers.wrappers import best_of, until_certified

# The default budget is this many samples for each pair, or each entry of a game.
_SAMPLES_EACH = 1000
# It is at least a moment's work,
_SMALLEST_BUDGET = 10**7
# and at most a few minutes',
_LARGEST_BUDGET = 10**9
# unless that leaves a synchronous solver fewer than this many iterations.
_FEWEST_EACH = 20
# Without a budget, a certified run gives up after this many samples a pair.
_CAP_EACH = 10**6
# A small problem may still need a small epsilon, so it gets at least this many in all.
_SMALLEST_CAP = 10**9
# No run gets more than about a day's work.
_LARGEST_CAP = 10**12

# Rough seconds for one of `smd`'s samples on one core, to tell minutes from days.
_PYTHON_SECONDS = 1e-4
_COMPILED_SECONDS = 1e-7
# Past this size a problem leaves the cache, and a compiled sample slows as its cube root.
_CACHED_SIZE = 1000

# `mdvi` is chosen from this many pairs. On lost sales (1,331 pairs) and criss-cross (8,192) it lost
# a fifth of what `guided` did, in less time.
_LARGE_PAIRS = 1000
# That was with this many samples a pair. With 20 it lost as much as `guided`, or more.
_ENOUGH_EACH = 100
# On a Garnet and on Taxi, `guided` lost far less. So it keeps a table up to this round number of
# pairs, where its planning starts to take long.
_LARGE_TABLE = 10**5
# `mdvi` needs about four samples a pair for each step that it looks ahead. This leaves a margin.
_EACH_A_STEP = 20
# The methods that sample, of those that an MDP may be given by default.
_SAMPLING_DEFAULTS = ("guided", "mdvi")

# The options of `smd` that describe the problem. The theorem sets all the others.
_THEOREMS_OPTIONS = ("mixing_time", "slack")

Choice = tuple[str, str]  # a method's name, and the reason for it


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `smdjax.solve`, and what its result will be worth.

    Attributes:
        stops_early: whether `samples` is only a cap.
        needed: the samples that the theorem asks for, if it was asked.
        promise: what the theorem says of the result, by the names that the output uses.
        shortfall: why the run cannot reach the epsilon asked for, if it cannot.
        origin: for a user's own solver, what identifies its code and options in a checkpoint.
    """

    solver: Solver
    samples: int
    stops_early: bool = False
    needed: int | None = None
    promise: dict[str, float] = dataclasses.field(default_factory=dict)
    shortfall: str = ""
    origin: str = ""

    @property
    def is_exact(self) -> bool:
        """Whether the run reads the table in place of sampling."""
        return self.solver.guarantee is Guarantee.EXACT


@dataclasses.dataclass(frozen=True)
class Defaults:
    """What differs between an MDP's run and a game's.

    Attributes:
        method: the paper's, for a run that gives its options and names none.
        samples: those of a run that gives no budget.
        size: how many numbers `smd` keeps.
        bound: the name of what the theorem bounds in expectation.
        has_theorem: False if the theorem needs a mixing time that the problem does not give.
        cap: the samples after which a certified run gives up; None if there is no certificate.
        instead: what to do when the theorem's budget is out of reach.
    """

    method: str
    samples: int
    size: int
    bound: str
    has_theorem: bool
    cap: int | None
    instead: str


@functools.singledispatch
def defaults(problem: Problem) -> Defaults:
    """The defaults for a problem. Each kind registers its own."""
    raise NotImplementedError(type(problem))


@defaults.register
def _mdp_defaults(mdp: MDP) -> Defaults:
    return Defaults(
        method="smd-sync",
        samples=_budget(mdp.pairs, 0 if mdp.calls_python else _SMALLEST_BUDGET),
        size=mdp.pairs,
        bound="expected_loss_bound",
        has_theorem="average-reward" not in mdp.kinds or not math.isnan(mdp.mixing_time),
        cap=min(max(_CAP_EACH * mdp.pairs, _SMALLEST_CAP), _LARGEST_CAP),
        instead="use --method guided or --method smd-sync, which stop once samples certify epsilon",
    )


@defaults.register
def _game_defaults(game: Game) -> Defaults:
    size = game.rows + game.columns
    return Defaults(
        method="smd",
        samples=_budget(game.entries if game.has_table else size, _SMALLEST_BUDGET),
        size=size,
        bound="expected_gap_bound",
        has_theorem=True,
        cap=None,
        instead="give samples in place of epsilon, and read the exact gap in the result",
    )


def _budget(size: int, least: int) -> int:
    return max(least, min(_SAMPLES_EACH * size, _LARGEST_BUDGET), _FEWEST_EACH * size)


def guarantee_of(method: Method, solver: Solver, *, strict: bool = False) -> Guarantee:
    """How a run of the method is to reach an epsilon.

    A user's solver that samples is checked by `until_certified`, even if it is built from one of
    ours: it may have other steps or code, and its stored runs were made that way. Only `strict`
    constraints, which that wrapper cannot prove, are left to the solver's own certificate.
    """
    if not method.is_own or solver.guarantee is Guarantee.EXACT:
        return solver.guarantee
    is_needed = strict and solver.guarantee is Guarantee.CERTIFICATE
    return solver.guarantee if is_needed else Guarantee.NONE


def load_solver(method: Method, options: Mapping[str, Any], epsilon: float | None) -> Solver:
    """The solver for `make_job`. What this refuses is wrong for every problem."""
    solver = method.load(options)
    fixed = [k for k, value in options.items() if value is not None and k not in _THEOREMS_OPTIONS]
    if epsilon is not None and fixed and guarantee_of(method, solver) is Guarantee.THEOREM:
        raise ValueError(f"with an epsilon, the theorem sets the steps; drop {fixed[0]}")
    return solver


def make_job(
    problem: Problem,
    method: Method,
    solver: Solver,
    samples: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    strict: bool = False,
    max_steps: float | None = None,
) -> Job:
    """The run that draws `samples`, or that aims at `epsilon` with `samples` as its cap.

    `delta` is the chance of missing `epsilon`. `smd` takes the theorem's steps and budget, and
    any other method that samples stops on a certificate, which `strict` and `max_steps` are for.
    """
    usual, guarantee = defaults(problem), guarantee_of(method, solver, strict=strict)
    if strict and guarantee not in (Guarantee.CERTIFICATE, Guarantee.EXACT):
        instead = _offering(Guarantee.CERTIFICATE)
        raise ValueError(f"{method.name} cannot prove strict constraints; use the method {instead}")
    if epsilon is None or guarantee is Guarantee.EXACT:
        return Job(solver, samples or usual.samples)
    if guarantee is Guarantee.THEOREM:
        assert isinstance(solver, SMD)
        job = _by_theorem(problem, solver, epsilon, delta)
        if samples is None or samples >= job.samples:
            return job
        # The theorem's steps are so small that they would get nowhere in fewer samples.
        shortfall = (
            f"for epsilon {epsilon:g} the theorem needs {job.samples:.3g} samples, so the default "
            f"steps are used and nothing is guaranteed; {usual.instead}"
        )
        return Job(solver, samples, needed=job.samples, shortfall=shortfall)
    if usual.cap is None:
        raise ValueError(
            f"on a game, only {_offering(Guarantee.THEOREM)} takes an epsilon; give {method.name} "
            "a number of samples"
        )
    given = {"epsilon": epsilon, "delta": delta, "strict": strict, "max_steps": max_steps}
    target: dict[str, Any] = {name: value for name, value in given.items() if value}
    certifies = guarantee is Guarantee.CERTIFICATE
    solver = solver.replace(**target) if certifies else until_certified(solver, **target)
    return Job(solver, samples or usual.cap, stops_early=True)


def _offering(guarantee: Guarantee) -> str:
    return " or ".join(methods.suggested(lambda solver: solver.guarantee is guarantee))


def seconds_for(problem: Problem, samples: int) -> float:
    """A rough time for `smd`. Timing the problem itself would draw uncounted samples."""
    if problem.calls_python:
        return samples * _PYTHON_SECONDS
    return samples * _COMPILED_SECONDS * max(1, defaults(problem).size / _CACHED_SIZE) ** (1 / 3)


def _by_theorem(problem: Problem, asked: SMD, epsilon: float, delta: float | None) -> Job:
    """With `delta`, the best of several runs, which loses at most `epsilon` but for that chance.

    Each run's mean loss is epsilon / 4, so one loses at most epsilon / 2, except with probability
    delta / 2. The choice costs at most the other half. A policy's estimated value errs by at most
    the horizon times the largest error in a pair's mean of ``r + gamma v[successor]``, where v is
    its true value or bias. With the remaining delta / 2, Hoeffding's bound keeps that within
    epsilon / 8 for every run and pair, which leaves room for the planner's own error.
    """
    usual, given = defaults(problem), {name: getattr(asked, name) for name in _THEOREMS_OPTIONS}
    # Without a bound on the mixing time the theorem runs on an estimate, and proves nothing.
    proved = usual.has_theorem or asked.mixing_time is not None
    if delta is None:
        one, needed = theory.plan(problem, epsilon, **given)
        return Job(one, needed, needed=needed, promise={usual.bound: epsilon} if proved else {})
    if not isinstance(problem, MDP):
        raise ValueError("delta is for MDPs; a game's result has its exact gap")
    if problem.constraints:  # A loss can then be negative, and Markov's inequality fails.
        raise ValueError(f"smd has no bound with a delta under constraints; {usual.instead}")
    if not proved:
        raise ValueError(f"smd's bound with a delta needs --mixing-time; or {usual.instead}")
    one, needed = theory.plan(problem, epsilon / 4, **given)
    solver, saddle = best_of(one, delta=delta), asked.saddle(problem)
    width = float(saddle.reward_unit * saddle.horizon * (1 + saddle.radius))
    to_choose = 32 * (width / epsilon) ** 2 * math.log(4 * problem.pairs * solver.runs / delta)
    # An iteration draws once from each pair for the choice, and shares the rest among the runs.
    cost = solver.cost(problem)
    each = (cost - problem.pairs) // solver.runs
    needed = max(-(-needed // each), math.ceil(to_choose)) * cost
    return Job(solver, needed, needed=needed, promise={"loss_bound": epsilon, "delta": delta})


def choose(
    problem: Problem,
    samples: int | None,
    epsilon: float | None,
    options: Collection[str] = (),
    checkpoint: str | None = None,
) -> Choice:
    """The method that suits the problem and the budget, unless the other arguments imply one."""
    papers = defaults(problem).method
    name, reason = _suited(problem, samples, epsilon)
    if checkpoint and Path(checkpoint).exists():
        solver = saved_solver(checkpoint)
        saved = type(getattr(solver, "solver", solver))  # A wrapper holds the method's solver.
        # A command that named no method may have begun with any of these, on another budget.
        for other in {papers, *_SAMPLING_DEFAULTS} - {name}:
            if saved is type(methods.method(other)):
                return other, f"{checkpoint} holds a run of it"
    if not set(options) <= set(find_method(name).options.named):
        return papers, f"{name} has no such options, so they are taken for those of {papers}"
    return name, reason


@functools.singledispatch
def _suited(problem: Problem, samples: int | None, epsilon: float | None) -> Choice:
    raise NotImplementedError(type(problem))


@_suited.register
def _suited_to_mdp(mdp: MDP, samples: int | None, epsilon: float | None) -> Choice:
    if epsilon is not None:
        return "guided", "it stops once its samples certify epsilon"
    if mdp.is_known and samples is None:
        return "exact", "the transitions are known, and no budget of samples was given"
    if mdp.constraints:
        return "guided", "it takes constraints, and needs no tuning"
    each = (samples or defaults(mdp).samples) // mdp.pairs
    if mdp.pairs < (_LARGE_TABLE if mdp.has_table else _LARGE_PAIRS):
        return "guided", f"it gets most from the samples, and {mdp.pairs:,} pairs are quick to plan"
    if mdp.objective.episodic:
        return "guided", "it plans for episodes of any length"
    # A discount's horizon is gradual, so half of it counts. Under average reward the scale is 1,
    # as nothing tells how far ahead a decision must look.
    steps = mdp.horizon or round(float(mdp.objective.scale) / 2)
    enough = max(_ENOUGH_EACH, _EACH_A_STEP * steps)
    if each < enough:
        return "guided", f"{each:,} samples a pair are few here, and it gets most from them"
    return "mdvi", f"it is faster on {mdp.pairs:,} pairs, and {each:,} samples each are enough"


@_suited.register
def _suited_to_game(game: Game, samples: int | None, epsilon: float | None) -> Choice:
    if samples is not None or epsilon is not None:
        return "smd", "this is a game, with a budget or an epsilon"
    if scorer(game).is_small():
        return "exact", "the matrix is known, and no budget of samples was given"
    return "smd", "this game's matrix is large or not stored"
