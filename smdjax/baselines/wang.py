"""Wang's (2017) two primal-dual methods: pi-learning, and the randomised linear program.

Both keep ``mu(i, a) = xi(i) pi(a | i)``, draw one pair from it, and move v and mu with that one
sample. Dividing by the pair's probability makes mu's step unbiased; subtracting an offset from
the residual keeps that step downwards, so it cannot blow up. The output is the mean policy.
"""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, check_flag, check_positive
from smdjax._core.record import Record, is_traced, static
from smdjax._core.status import Cause, with_cause
from smdjax.baselines.policy_player import PolicyPlayer, PolicyWrites, policy_player
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP, Problem
from smdjax.problems.policies import to_policy
from smdjax.saddle.engine import block_length, pipeline, too_small
from smdjax.saddle.geometry.box import Box, BoxWrites, box
from smdjax.saddle.geometry.simplex import Simplex, SimplexWrites, simplex, simplex_range
from smdjax.saddle.lagrangian import DEFAULT_MIXING_TIME, Lagrangian, lagrangian
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys, index_and_coin

# The tau that is assumed where the user gives none: a state keeps a hundredth of an even share.
DEFAULT_TAU = 1e4


class _Proposals(NamedTuple):
    """The writes that one iteration proposes to each player."""

    values: BoxWrites
    states: SimplexWrites
    policy: PolicyWrites


class FactoredState(Record):
    """The players and the constants of a run, for rewards in [0, 1]."""

    values: Box  # v
    states: Simplex  # xi
    policy: PolicyPlayer  # pi
    offset: Array  # at least every residual ``r + gamma v_j - v_i`` so far
    step_primal: Array  # alpha
    step_dual: Array  # beta times the offset

    def commit(self, proposals: _Proposals) -> "FactoredState":
        """Make the three players' writes."""
        return self.replace(
            values=self.values.commit(proposals.values),
            states=self.states.commit(proposals.states),
            policy=self.policy.commit(proposals.policy),
        )

    def count(self, weight: Array) -> "FactoredState":
        """Add the iterate to the sums that the output needs."""
        return self.replace(values=self.values.count(weight), policy=self.policy.count(weight))

    def flush(self) -> "FactoredState":
        """Renormalise, in O(N)."""
        return self.replace(
            values=self.values.flush(), states=self.states.flush(), policy=self.policy.flush()
        )


class Factored(Solver[MDP, FactoredState]):
    """Subclasses give the box, the published constants, and how each state keeps some mass."""

    scale_primal: ArrayLike
    scale_dual: ArrayLike
    tau: ArrayLike | None
    published: bool = static()

    serial: ClassVar[bool] = True
    scaled_by_range: ClassVar[bool] = True

    def value_box(self, mdp: MDP) -> Box:
        """v at its start."""
        raise NotImplementedError

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        """alpha, beta and the offset, which bounds the residual over the whole box."""
        raise NotImplementedError

    def draw_state(self, keys: Array, mdp: MDP, states: Simplex) -> tuple[Array, Array]:
        """A state and its probability, given two fresh keys."""
        state = states.draw(keys[0])
        return state, states.at(state)

    def project(self, mdp: MDP, mass: Array, kept: Array) -> Array:
        """The share of its weight that a state with this mass keeps, if the step leaves `kept`."""
        return kept

    def cost(self, problem: MDP) -> int:
        return 1

    def block(self, problem: MDP) -> int:
        return block_length(problem.pairs)

    def init(self, key: Array, problem: MDP, iterations: Array) -> FactoredState:
        if self.published:
            primal, dual, offset = self.published_constants(problem, iterations)
            dual *= offset
        else:
            primal, offset = jnp.sqrt(problem.states / iterations), jnp.ones(())
            dual = jnp.sqrt(simplex_range(problem.pairs) / (problem.pairs * iterations))
            dual = jnp.minimum(dual, 1 / problem.pairs)
        players = self.value_box(problem), simplex(problem.states), policy_player(problem)
        return FactoredState(*players, offset, primal * self.scale_primal, dual * self.scale_dual)

    def run(
        self, key: Array, problem: MDP, inner: FactoredState, block: Array, begin: Array, end: Array
    ) -> FactoredState:
        length = self.block(problem)
        saddle, keys = lagrangian(problem), fresh_keys(key, (length, 4))

        def iterate(i: Array, run: FactoredState) -> tuple[FactoredState, _Proposals, Array]:
            offset, proposals = self._iteration(read(keys, i), saddle, run)
            return run.replace(offset=offset), proposals, run.states.needs_flush(proposals.states)

        def idle(run: FactoredState) -> _Proposals:
            first, zero = jnp.int32(0), jnp.zeros(())
            return _Proposals(
                run.values.propose((jnp.stack([first, first]), jnp.zeros(2)), zero),
                run.states.propose((first, zero), zero),
                run.policy.propose(((first, first), zero), zero),
            )

        size = inner.policy.nodes.size
        return pipeline(iterate, idle, inner, span=(block, begin, end), length=length, size=size)

    def answer(self, problem: MDP, inner: FactoredState, done: Array) -> Answer:
        run = inner.count(jnp.ones(()))
        values = run.values.flush().tally.sum / jnp.maximum(done, 1)
        stalled = too_small(run.step_primal, jnp.maximum(jnp.abs(values).max(), 1))
        stalled |= too_small(run.step_dual / run.offset * problem.pairs, 1)
        answer = Answer(
            policy=to_policy(problem, run.policy.sum_by_pair(problem)),
            values=lagrangian(problem).to_values(values),
        )
        return with_cause(answer, Cause.STEPS_TOO_SMALL, stalled)

    def _iteration(
        self, keys: Array, saddle: Lagrangian, run: FactoredState
    ) -> tuple[Array, _Proposals]:
        """Draw one sample. Return the new offset, and the three players' proposals."""
        mdp, discount = saddle.mdp, saddle.mdp.discount
        state, mass = self.draw_state(keys[:2], mdp, run.states)
        choice = run.policy.draw(keys[2], state)
        drawn = saddle.draw(keys[3], read(mdp.first_pair, state) + choice)

        # The start's term, (1 - gamma) / S, is also estimated from the state that was drawn.
        slopes = jnp.stack([(1 - discount) / (mdp.states * mass) - 1, discount])
        values = run.values.propose((jnp.stack([state, drawn.successor]), slopes), run.step_primal)

        backup = mdp.objective.backup(drawn.reward, run.values.at(drawn.successor))
        residual = backup - run.values.at(state)
        offset = jnp.maximum(run.offset, residual)
        loss = (1 - residual / offset) / (mass * run.policy.at(state, choice))
        policy = run.policy.propose(((state, choice), loss), run.step_dual)

        _, total = policy.nodes[-1]
        kept = self.project(mdp, mass, total / run.policy.total(state))
        states = run.states.propose((state, -jnp.log(kept)), jnp.ones(()))
        return offset, _Proposals(values, states, policy)


class PiLearning(Factored):
    """See `pi_learning`."""

    mixing_time: ArrayLike | None

    name: ClassVar[str] = "pi-learning"
    solves: ClassVar[tuple[str, ...]] = ("average-reward",)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        known = is_traced(problem.mixing_time) or not np.isnan(problem.mixing_time)
        if self.published and self.mixing_time is None and not known:
            raise ValueError("pi-learning's published steps need mixing_time=, here or on the MDP")
        return self

    def value_box(self, mdp: MDP) -> Box:
        mixing_time = jnp.nan_to_num(self._mixing_time(mdp), nan=DEFAULT_MIXING_TIME)
        radius = mdp.objective.radius(mixing_time)
        return box(mdp.states, -radius, radius)

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        mixing_time = self._mixing_time(mdp)
        beta = jnp.sqrt(simplex_range(mdp.pairs) / (2 * mdp.pairs * iterations)) / mixing_time
        return mdp.states * mixing_time**2 * beta, beta, 4 * mixing_time + 1

    def project(self, mdp: MDP, mass: Array, kept: Array) -> Array:
        # Only this state lost weight, so the KL projection onto xi >= floor lifts it alone.
        floor = 1 / (jnp.sqrt(DEFAULT_TAU if self.tau is None else self.tau) * mdp.states)
        least = floor * (1 - mass) / ((1 - floor) * mass)
        return kept if mdp.states == 1 else jnp.maximum(kept, least)

    def _mixing_time(self, mdp: MDP) -> Array:
        return mdp.mixing_time if self.mixing_time is None else jnp.asarray(self.mixing_time, float)


class WangLP(Factored):
    """See `wang_lp`."""

    name: ClassVar[str] = "wang-lp"
    solves: ClassVar[tuple[str, ...]] = ("discounted",)

    def value_box(self, mdp: MDP) -> Box:
        return box(mdp.states, 0, mdp.objective.scale)

    def published_constants(self, mdp: MDP, iterations: Array) -> tuple[Array, Array, Array]:
        horizon = jnp.asarray(mdp.objective.scale)
        beta = jnp.sqrt(jnp.log1p(mdp.pairs) / (2 * mdp.pairs * iterations)) / horizon
        return mdp.states * horizon**2 * beta / 2, beta, horizon

    def draw_state(self, keys: Array, mdp: MDP, states: Simplex) -> tuple[Array, Array]:
        theta = mdp.objective.per_step + (0 if self.tau is None else mdp.discount / self.tau)
        anywhere, coin = index_and_coin(keys[1], mdp.states)
        state = jnp.where(coin < theta, anywhere, states.draw(keys[0]))
        return state, (1 - theta) * states.at(state) + theta / mdp.states


def pi_learning(
    *,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    published: bool = False,
    tau: ArrayLike | None = None,
    mixing_time: ArrayLike | None = None,
) -> PiLearning:
    """Primal-dual pi-learning, for average-reward MDPs.

    An iteration draws one sample, from (i, a) ~ mu, and costs O(log pairs):

        h <- clip(h + alpha (e_i - e_j)),   mu(i, a) *= exp(beta (r + h_j - h_i - B) / mu(i, a))

    mu is then projected, so that each state keeps the mass ``1 / (sqrt(tau) S)``.

    Args:
        scale_primal: a factor on alpha.
        scale_dual: a factor on beta.
        published: take alpha, beta and B from the analysis, which needs `tau` and a mixing time.
        tau: every policy's stationary distribution is within a factor ``sqrt(tau)`` of uniform.
        mixing_time: t_mix, which sizes the box; by default the MDP's own.

    Returns:
        A solver for `smdjax.solve`. Its policy is the mean of the iterates' policies.

    References:
        Wang (2017), arXiv 1710.06100.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=1)
        >>> solver = smdjax.method("pi-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_flag("published", published)
    for name, value in {"tau": tau, "mixing_time": mixing_time}.items():
        if value is not None:
            check_between(name, value, 1, closed="low")
    if published and tau is None:
        raise ValueError("pi-learning's published projection needs tau=")
    return PiLearning(scale_primal, scale_dual, tau, published, mixing_time)


def wang_lp(
    *,
    scale_primal: ArrayLike = 1.0,
    scale_dual: ArrayLike = 1.0,
    published: bool = False,
    tau: ArrayLike | None = None,
) -> WangLP:
    """Wang's randomised linear programming, for discounted MDPs.

    An iteration draws one sample and costs O(log pairs). Its state comes from the mixture
    ``w = (1 - theta) xi + theta / S``, so the method aims at all states, whatever the start:

        v <- clip(v + alpha ((1 - (1 - gamma) / (S w_i)) e_i - gamma e_j))
        mu(i, a) *= exp(beta (r + gamma v_j - v_i - H) / (w_i pi(a | i)))

    Args:
        scale_primal: a factor on alpha.
        scale_dual: a factor on beta.
        published: take alpha, beta and the offset H from the analysis.
        tau: every policy's stationary distribution is within a factor ``sqrt(tau)`` of uniform.
            It raises theta from ``1 - gamma`` to ``1 - gamma + gamma / tau``.

    Returns:
        A solver for `smdjax.solve`. Its policy is the mean of the iterates' policies.

    References:
        Wang (2017), arXiv 1704.01869.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("wang-lp")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    check_positive(scale_primal=scale_primal, scale_dual=scale_dual)
    check_flag("published", published)
    if tau is not None:
        check_between("tau", tau, 1, closed="low")
    return WangLP(scale_primal, scale_dual, tau, published)
