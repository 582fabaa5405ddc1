"""What Wang's two primal-dual methods share.

Both keep ``mu(i, a) = xi(i) pi(a | i)``, draw one pair from it, and move v and mu with that one
sample. Dividing by the pair's probability makes mu's step unbiased; subtracting an offset from
the residual keeps that step downwards, so it cannot blow up. The output is the mean policy.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record, static
from smdjax._core.status import Cause, with_cause
from smdjax.baselines.primal_dual.policy_player import PolicyPlayer, policy_player
from smdjax.loop.solver import Answer, Solver
from smdjax.problems import MDP
from smdjax.problems.policies import to_policy
from smdjax.saddle.engine import block_length, pipeline
from smdjax.saddle.geometry.box import Box
from smdjax.saddle.geometry.simplex import Simplex, simplex, simplex_range
from smdjax.saddle.lagrangian import Lagrangian, lagrangian
from smdjax.saddle.steps import too_small
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys


class FactoredState(Record):
    """The players and the constants of a run, for rewards in [0, 1]."""

    values: Box  # v
    states: Simplex  # xi
    policy: PolicyPlayer  # pi
    offset: Array  # at least every residual ``r + gamma v_j - v_i`` so far
    step_primal: Array  # alpha
    step_dual: Array  # beta times the offset

    def commit(self, proposals: tuple[Any, Any, Any]) -> "FactoredState":
        """Make the three players' writes."""
        return self.replace(
            values=self.values.commit(proposals[0]),
            states=self.states.commit(proposals[1]),
            policy=self.policy.commit(proposals[2]),
        )

    def count(self, weight: Array) -> "FactoredState":
        """Add the iterate to the sums that the output needs."""
        return self.replace(values=self.values.count(weight), policy=self.policy.count(weight))

    def flush(self) -> "FactoredState":
        """Renormalise, in O(N)."""
        return self.replace(
            values=self.values.flush(), states=self.states.flush(), policy=self.policy.flush()
        )


class Factored(Solver):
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

        def iterate(i: Array, run: FactoredState) -> tuple[FactoredState, Any, Array]:
            offset, proposals = self._iteration(read(keys, i), saddle, run)
            return run.replace(offset=offset), proposals, run.states.needs_flush(proposals[1])

        def idle(run: FactoredState) -> tuple[Any, Any, Any]:
            first, zero = jnp.int32(0), jnp.zeros(())
            return (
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

    def _iteration(self, keys: Array, saddle: Lagrangian, run: FactoredState) -> tuple[Array, Any]:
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

        _, total = policy[0][-1]
        kept = self.project(mdp, mass, total / run.policy.total(state))
        return offset, (values, run.states.propose((state, -jnp.log(kept)), jnp.ones(())), policy)
