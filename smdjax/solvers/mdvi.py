"""Mirror descent value iteration: an entropy for each state, and no step that has units."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._checks import check_between
from smdjax._pytree import Record
from smdjax._sums import Tally, empty_tally
from smdjax.loop.solver import EVERY_MDP, Answer, Solver
from smdjax.loop.status import Cause, Status, with_cause
from smdjax.problems import MDP
from smdjax.problems.dynamics import Transition
from smdjax.problems.policies import greedy, state_max
from smdjax.sampling.access import read
from smdjax.solvers.stratified import stratified_keys, trial_samples

# The samples of each pair in an iteration, and the share of the way to the best return that the
# values then move. Chosen on lost sales with lead time 4 and criss-cross IH: fewer samples feed the
# returns' noise back into the values, more leave too few iterations, and a whole move would
# circle for ever on a periodic chain.
_SWEEPS, _DAMPING = 3, 0.85
# Under total reward, iteration t stops with the chance of about this number over t. Otherwise a
# cycle that pays nothing would keep for ever any value that noise once gave it.
_FADING = 10
# Total values that grew by this factor while the run doubled are not near their limit.
_STILL_GROWING = 1.5


class Averages(Record):
    """Under a horizon, `returns` and `values` begin with the stages."""

    returns: Tally  # [N], q: the dual average of r - origin + gamma v(s')
    values: Array  # [S], v, less a constant
    origin: Array  # a typical reward, so that a shared offset costs no digits
    sizes: Array  # [2]: the mean of |v| after the last two powers of two of iterations
    seed: Array  # [2], uint32


class MDVI(Solver):
    """See `mdvi`."""

    damping: ArrayLike

    name: ClassVar[str] = "mdvi"
    solves: ClassVar[tuple[str, ...]] = tuple(kind for kind in EVERY_MDP if kind != "constrained")

    def cost(self, problem: MDP) -> int:
        return _SWEEPS * problem.pairs + trial_samples(problem)

    def init(self, key: Array, problem: MDP, iterations: Array) -> Averages:
        stages = problem.policy_shape[:-2]
        returns, values = (
            empty_tally((*stages, problem.pairs)),
            jnp.zeros((*stages, problem.states)),
        )
        return Averages(returns, values, jnp.zeros(()), jnp.zeros(2), jax.random.key_data(key))

    def step(self, key: Array, problem: MDP, inner: Averages, done: Array) -> Averages:
        objective, pairs = problem.objective, jnp.arange(problem.pairs, dtype=jnp.int32)
        keys = stratified_keys(key, problem, _SWEEPS, inner.seed, done)
        drawn = [problem.draw(keys[sweep], pairs) for sweep in range(_SWEEPS)]
        if not objective.episodic:
            origin = lax.cond(done == 0, lambda: _typical(problem, drawn[0]), lambda: inner.origin)
            inner = inner.replace(origin=origin)
        best = _best(problem, inner.returns.sum)
        if objective.episodic:
            best *= done / (done + _FADING)
        values = inner.values + self.damping * (best - inner.values)
        if objective.episodic:
            count, latest = (done + 1).astype(jnp.uint32), jnp.abs(values).mean()
            due = count & count - 1 == 0
            inner = inner.replace(
                sizes=jnp.where(due, jnp.append(inner.sizes[1], latest), inner.sizes)
            )
        elif not objective.stages:
            values -= values[_anchor(problem, values)]

        # The new term of the average also moves the earlier ones from the old values to the new.
        share = 1 / (done + 1)
        ahead = share * values + (1 - share) * (values - inner.values)
        if objective.stages:  # Every stage learns from the same samples.
            final = 0 * ahead[0] if problem.final_reward is None else share * problem.final_reward
            ahead = jnp.concatenate([ahead[1:], final[None]])
        backups = [
            objective.backup(
                jnp.broadcast_to(share * (each.reward - inner.origin), inner.returns.sum.shape),
                read(ahead.T, each.successor).T,
            )
            for each in drawn
        ]
        returns = inner.returns.add(sum(backups) / _SWEEPS - share * inner.returns.sum)
        return inner.replace(returns=returns, values=values)

    def answer(self, problem: MDP, inner: Averages, done: Array) -> Answer:
        objective, returns = problem.objective, inner.returns.sum
        # The maximum may pass over the NaN of a faulty sample.
        fault = jnp.where(jnp.isfinite(returns).all(), 0, jnp.nan)
        if objective.stages:
            policy = jax.vmap(lambda stage: greedy(problem, stage))(returns)
            values = state_max(problem, returns[0]) + objective.offset(inner.origin) + fault
            # News of the horizon comes back by about `damping` stages an iteration.
            early = done * self.damping < objective.stages
            return with_cause(Answer(policy, values), Cause.HORIZON_UNREACHED, early)
        values, status = state_max(problem, returns) + fault, jnp.int32(Status.OK)
        if objective.episodic:
            growing = inner.sizes[1] > _STILL_GROWING * inner.sizes[0]
            status = jnp.where(growing, int(Status.STALLED), status)
        else:
            gain = (values - inner.values)[_anchor(problem, inner.values)]
            values += objective.offset(inner.origin + gain) - gain
            values -= objective.anchor(problem.start @ values)
        return Answer(greedy(problem, returns), values, status=status)


def _best(mdp: MDP, returns: Array) -> Array:
    """[..., S]: each state's best return."""
    return jnp.vectorize(lambda stage: state_max(mdp, stage), signature="(n)->(s)")(returns)


def _anchor(mdp: MDP, values: Array) -> Array:
    """The state whose value is held at 0. No penalty, and nothing out of reach, can choose it."""
    return jnp.where(mdp.start > 0, values, -jnp.inf).argmax()


def _typical(mdp: MDP, drawn: Transition) -> Array:
    """The median, over some of the states, of the best reward."""
    best = state_max(mdp, drawn.reward)[:: mdp.states // 256 + 1]
    return jnp.sort(best)[len(best) // 2]


def mdvi(*, damping: ArrayLike = _DAMPING) -> MDVI:
    """The solver for large simulators and models: every objective, O(pairs) memory, no tuning.

    It is mirror descent with an entropy for each state (Vieillard et al. 2020). Dual averaging adds
    up each action's sampled returns q, and at zero temperature the policy is greedy for them, as in
    speedy Q-learning (Azar et al. 2011). Iteration t = 0, 1, ... is

        v' = v + damping (max_a q - v)
        q  = (t (q + gamma (v'(s') - v(s'))) + r + gamma v'(s')) / (t + 1)

    with the mean over three samples (r, s') of every pair. All the pairs share each sample's key,
    so that rivals meet the same luck. On a problem of over 500 pairs, up to 2% of the samples go to
    choosing keys whose outcomes are spread evenly. Nothing here has units: scaling or shifting the
    rewards, or widening their declared range, does not change the policy.

    Args:
        damping: in (0, 1]. Less damps the noise, and needs more iterations.

    Returns:
        A solver for `smdjax.solve`. Its policy is deterministic.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.mdvi(), 3000)
        >>> print(solution.policy.argmax(axis=1))
        [0 0 0]
    """
    check_between("damping", damping, 0, 1, closed="high")
    return MDVI(damping)
