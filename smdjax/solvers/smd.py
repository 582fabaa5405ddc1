"""Stochastic mirror descent, as the paper gives it."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_positive
from smdjax._core.record import Record
from smdjax.loop.solver import Answer, Guarantee, Solver
from smdjax.problems import Problem
from smdjax.saddle import engine
from smdjax.saddle.algorithms import Algorithm, algorithm_for
from smdjax.saddle.engine import Step, as_leaf, step_at, too_small
from smdjax.saddle.estimators.base import Estimator
from smdjax.saddle.lagrangian import Lagrangian
from smdjax.solvers.reporting import STANDARD_ERRORS, answer_at, with_constraints


class SMDState(Record):
    """The engine's state, and the default steps of x, y and s for the planned budget."""

    play: engine.Play
    default_steps: Array  # [3]
    planned: Array  # T


class SMD(Solver[Problem, SMDState]):
    """See `smd`."""

    step_primal: Step
    step_dual: Step
    step_multiplier: Step
    scale_primal: ArrayLike
    scale_dual: ArrayLike
    mixing_time: ArrayLike | None
    slack: ArrayLike | None
    estimator: Estimator | None

    name: ClassVar[str] = "smd"
    solves: ClassVar[tuple[str, ...]] = ("discounted", "average-reward", "constrained", "game")
    serial: ClassVar[bool] = True
    scaled_by_range: ClassVar[bool] = True
    guarantee: ClassVar[Guarantee] = Guarantee.THEOREM

    def algorithm(self, problem: Problem) -> Algorithm:
        """The paper's algorithm for this problem."""
        return algorithm_for(problem, self.mixing_time, self.slack)

    def saddle(self, problem: Problem) -> Any:
        """The problem as the estimators see it."""
        return self.algorithm(problem).saddle

    def cost(self, problem: Problem) -> int:
        return 2 if self.estimator is None else self.estimator.samples

    def block(self, problem: Problem) -> int:
        return engine.block_length(problem.sizes.get("pairs") or problem.sizes["rows"])

    def init(self, key: Array, problem: Problem, iterations: Array) -> SMDState:
        algorithm = self.algorithm(problem)
        steps = algorithm.default_steps(algorithm.estimator(self.estimator), iterations)
        scales = jnp.array([self.scale_primal, self.scale_dual, 1], float)
        return SMDState(engine.start(algorithm.start()), steps * scales, iterations)

    def run(
        self, key: Array, problem: Problem, inner: SMDState, block: Array, begin: Array, end: Array
    ) -> SMDState:
        algorithm = self.algorithm(problem)
        estimator = algorithm.estimator(self.estimator)
        steps = functools.partial(self._steps, algorithm, inner)
        play = engine.play(key, algorithm.saddle, estimator, steps, inner.play, block, begin, end)
        return inner.replace(play=play)

    def answer(self, problem: Problem, inner: SMDState, done: Array) -> Answer:
        algorithm, play = self.algorithm(problem), inner.play
        x, y, *s = engine.averages(play, done)
        # A schedule is judged by its midpoint.
        step_x, step_y, _ = self._steps(algorithm, inner, jnp.floor(done / 2))
        slope_x, slope_y, size = algorithm.typical_sizes(algorithm.estimator(self.estimator), x)
        stalled = (slope_x > 0) & too_small(step_x * slope_x, size)
        stalled |= (slope_y > 0) & too_small(step_y * slope_y, 1)
        saddle = algorithm.saddle
        answer = answer_at(saddle, x, y / y.sum(), stalled)
        if play.slack is None or play.recent_slack is None or play.point.s is None:
            return answer
        assert isinstance(saddle, Lagrangian)
        count = jnp.maximum(done, 1)
        # v's mean is about where it was halfway, so its drift since gives its recent gradient.
        mean_gradient = (x - play.point.x.point) / (step_x * count / 2)
        return with_constraints(
            answer,
            saddle,
            s=s[0],
            last_s=play.point.s.point,
            slack=(play.slack.sum + play.recent_slack) / count,
            noise=STANDARD_ERRORS * saddle.largest_cost * jnp.sqrt(len(s[0]) / count),
            imbalance=x @ mean_gradient,
        )

    def _steps(self, algorithm: Algorithm, inner: SMDState, done: Array) -> tuple[Array, ...]:
        """The steps of x, y and s after `done` iterations."""
        given = self.step_primal, self.step_dual, self.step_multiplier
        defaults = list(inner.default_steps)
        defaults[0] = algorithm.primal_schedule(defaults[0], done / inner.planned)
        return tuple(step_at(*pair, done) for pair in zip(given, defaults, strict=True))


def smd(
    *,
    step_primal: Step = None,
    step_dual: Step = None,
    step_multiplier: Step = None,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    mixing_time: ArrayLike | None = None,
    slack: ArrayLike | None = None,
    estimator: Estimator | None = None,
) -> SMD:
    """The paper's method: Algorithm 1 for MDPs, 2 for games and 3 for constrained MDPs.

    An iteration draws two samples, costs O(log pairs), and steps every player from the same point:

        x <- clip(x - step_primal * g_x),   y <- y * exp(-step_dual * g_y) / Z

    The output is the mean of the iterates. For an MDP, x is v and y is mu, in units where rewards
    lie in [0, 1]. `smdjax.theory.plan` gives the steps that the theorems need.

    Args:
        step_primal, step_dual, step_multiplier: eta_x, eta_y and eta_s, each a number or an optax
            schedule. By default they are set from the problem's size and the budget, and v's
            falls through the run.
        scale_primal, scale_dual: factors on the default steps.
        mixing_time: t_mix, which sizes the box under average reward; by default the MDP's own.
        slack: the share of each cost's range that some policy has to spare under every constraint.
            It caps the multipliers' sum at ``2 / slack``.
        estimator: the user's own `Estimator`, in place of the paper's.

    Returns:
        A solver for `smdjax.solve`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd(), 100_000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    steps = {"step_primal": step_primal, "step_dual": step_dual, "step_multiplier": step_multiplier}
    check_positive(
        **steps, scale_primal=scale_primal, scale_dual=scale_dual, mixing_time=mixing_time
    )
    if slack is not None:
        check_between("slack", slack, 0, 1, closed="high")
    if estimator is not None and not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a smdjax.Estimator, not {estimator!r}")
    primal, dual, multiplier = map(as_leaf, steps.values())
    return SMD(primal, dual, multiplier, scale_primal, scale_dual, mixing_time, slack, estimator)
