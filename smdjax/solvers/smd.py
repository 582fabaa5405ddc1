"""Stochastic mirror descent, as the paper gives it."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._checks import check_between, check_positive
from smdjax._pytree import Record
from smdjax.loop.solver import Answer, Solver, Status
from smdjax.problems import Game, Problem
from smdjax.saddle import engine
from smdjax.saddle.estimators.base import Estimator, Point
from smdjax.saddle.estimators.game import game_estimator
from smdjax.saddle.estimators.mdp import mdp_estimator
from smdjax.saddle.geometry.box import box
from smdjax.saddle.geometry.capped_simplex import capped_simplex
from smdjax.saddle.geometry.simplex import simplex
from smdjax.saddle.lagrangian import Lagrangian, lagrangian
from smdjax.saddle.steps import Step, as_leaf, step_at, too_small
from smdjax.solvers.default_steps import early_boost, game_steps, mdp_steps
from smdjax.solvers.reporting import mdp_answer, with_limits


class SMDState(Record):
    """The engine's state, and the default steps of x, y and s for the planned budget."""

    play: engine.Play
    default_steps: Array  # [3]
    planned: Array  # T


class SMD(Solver):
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

    def saddle(self, problem: Problem) -> Game | Lagrangian:
        """The problem as the estimators see it."""
        if isinstance(problem, Game):
            return problem
        if self.mixing_time is not None:
            problem = problem.replace(mixing_time=jnp.asarray(self.mixing_time, float))
        return lagrangian(problem, self.slack)

    def estimator_for(self, saddle: Game | Lagrangian) -> Estimator:
        """The user's estimator, completed by the paper's."""
        if isinstance(saddle, Game) and not saddle.has_table:
            needed = ("primal", "dual", "primal_moment", "dual_moment", "dual_entry")
            missing = [name for name in needed if getattr(self.estimator, name, None) is None]
            if missing or self.estimator is None:
                raise ValueError(
                    "this game's matrix is not stored, so it needs "
                    f"smd(estimator=smdjax.Estimator(...)) with {', '.join(missing)}"
                )
            return self.estimator
        papers = game_estimator(saddle) if isinstance(saddle, Game) else mdp_estimator(saddle)
        if self.estimator is None:
            return papers
        return self.estimator.over(papers).replace(keys=max(self.estimator.keys, papers.keys))

    def cost(self, problem: Problem) -> int:
        return 2 if self.estimator is None else self.estimator.samples

    def block(self, problem: Problem) -> int:
        return engine.block_length(problem.rows if isinstance(problem, Game) else problem.pairs)

    def init(self, key: Array, problem: Problem, iterations: Array) -> SMDState:
        saddle = self.saddle(problem)
        if isinstance(saddle, Game):
            point = Point(box(saddle.columns, -saddle.radius, saddle.radius), simplex(saddle.rows))
            steps = game_steps(saddle, self.estimator_for(saddle), iterations)
        else:
            mdp = saddle.mdp
            s = capped_simplex(mdp.constraints, saddle.cap) if mdp.constraints else None
            point = Point(box(mdp.states, -saddle.radius, saddle.radius), simplex(mdp.pairs), s)
            steps = mdp_steps(saddle, iterations)
        scales = jnp.array([self.scale_primal, self.scale_dual, 1])
        return SMDState(engine.start(point), steps * scales, iterations)

    def steps(self, problem: Any, run: SMDState, done: Array) -> tuple[Array, ...]:
        """The steps of x, y and s after `done` iterations."""
        given = self.step_primal, self.step_dual, self.step_multiplier
        defaults = list(run.default_steps)
        if not isinstance(problem, Game):
            defaults[0] = early_boost(defaults[0], done / run.planned)
        return tuple(step_at(*pair, done) for pair in zip(given, defaults, strict=True))

    def run(
        self, key: Array, problem: Problem, inner: SMDState, block: Array, begin: Array, end: Array
    ) -> SMDState:
        saddle = self.saddle(problem)
        estimator, steps = self.estimator_for(saddle), functools.partial(self.steps, problem, inner)
        play = engine.play(key, saddle, estimator, steps, inner.play, block, begin, end)
        return inner.replace(play=play)

    def answer(self, problem: Problem, inner: SMDState, done: Array) -> Answer:
        saddle, play = self.saddle(problem), inner.play
        x, y, *s = engine.averages(play, done)
        y /= y.sum()
        # A schedule is judged by its midpoint.
        step_x, step_y, _ = self.steps(problem, inner, jnp.floor(done / 2))
        stalled = self._stalled(saddle, x, step_x, step_y)
        if isinstance(saddle, Game):
            x = jnp.clip(x, -saddle.radius, saddle.radius)
            return Answer(x=x, y=y, status=jnp.where(stalled, int(Status.STALLED), int(Status.OK)))
        answer = mdp_answer(saddle, x, y, stalled)
        if play.slack is None or play.recent_slack is None or play.point.s is None:
            return answer
        count = jnp.maximum(done, 1)
        # v's mean is about where it was halfway, so its drift since gives its recent gradient.
        mean_gradient = (x - play.point.x.point) / (step_x * count / 2)
        return with_limits(
            answer,
            saddle,
            s=s[0],
            last_s=play.point.s.point,
            slack=(play.slack.sum + play.recent_slack) / count,
            noise=3 * saddle.largest_cost * jnp.sqrt(saddle.mdp.constraints / count),
            imbalance=x @ mean_gradient,
        )

    def _stalled(self, saddle: Game | Lagrangian, x: Array, step_x: Array, step_y: Array) -> Array:
        """Whether a typical step is lost in rounding."""
        if isinstance(saddle, Game):
            estimator = self.estimator_for(saddle)
            slope_x, slope_y = map(jnp.asarray, (estimator.primal_moment, estimator.dual_entry))
            slope_x, size = jnp.sqrt(slope_x), saddle.radius
        else:
            slope_x, slope_y = jnp.ones(()), jnp.asarray(saddle.mdp.pairs, float)
            size = jnp.maximum(jnp.abs(x).max(), 1)
        x_is_stuck = (slope_x > 0) & too_small(step_x * slope_x, size)
        return x_is_stuck | (slope_y > 0) & too_small(step_y * slope_y, 1)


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
        slack: the share of each cost's range that some policy has to spare under every limit.
            It caps the multipliers' sum at ``2 / slack``.
        estimator: the user's own `Estimator`, in place of the paper's.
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
