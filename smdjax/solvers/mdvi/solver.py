"""Mirror descent value iteration: an entropy for each state, and no step that has units."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import check_between
from smdjax._core.record import Record, static
from smdjax._core.status import Cause, is_ok, with_cause
from smdjax._core.sums import Tally, empty_tally
from smdjax.loop.solver import EVERY_MDP, Answer, Solver
from smdjax.planning.pairs import state_max
from smdjax.problems import MDP, Problem
from smdjax.problems.dynamics import Transition
from smdjax.problems.policies import greedy
from smdjax.problems.settings import checked_switch
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys
from smdjax.solvers.mdvi import episodes, rare_events
from smdjax.solvers.mdvi.episodes import Episodes
from smdjax.solvers.mdvi.rare_events import RareEvents
from smdjax.solvers.mdvi.scouts import scout_samples
from smdjax.solvers.mdvi.sweeps import Sweep, averaged, round_of, stratified_keys, trial_samples

# The samples of each pair in an iteration. Chosen on lost sales with lead time 4 and criss-cross
# IH: fewer feed the returns' noise back into the values, and more leave too few iterations.
_SWEEPS = 3
# The share of the way to the best return that the values move in an iteration, chosen on the same
# problems. A whole move would circle for ever on a periodic chain.
_DAMPING = 0.85


class Averages(Record):
    """Under a horizon, `returns` and `values` begin with the stages."""

    returns: Tally  # [N], q: the dual average of r - origin + gamma v(s')
    values: Array  # [S], v, less a constant
    origin: Array  # a typical reward, so that a shared offset costs no digits
    seed: Array  # [2], uint32
    rare: RareEvents | None = None  # None if the solver does not scout
    episodes: Episodes | None = None  # under total reward

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        """Format 2 judged total reward by `sizes`: the mean of |v| at two times in the run."""
        earlier, later = fields.pop("sizes")
        if fields["values"].ndim > 1:
            return fields
        checks = episodes.new_episodes(len(fields["returns"].sum), len(fields["values"]))
        return fields | {"episodes": checks.replace(cut=checks.cut + (later > 1.5 * earlier))}


class MDVI(Solver[MDP, Averages]):
    """See `mdvi`.

    A `plain` run does not scout for rare events, and lets all total values fade. That is how runs
    saved in format 2 go on, and what a budget too small for one scouted iteration gets.
    """

    damping: ArrayLike
    common: bool = static(default=True)
    plain: bool = static(default=False)

    name: ClassVar[str] = "mdvi"
    solves: ClassVar[tuple[str, ...]] = tuple(kind for kind in EVERY_MDP if kind != "constrained")

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        return fields | {"plain": True}

    def unasked_fields(self) -> tuple[str, ...]:
        return ("plain",)

    def prepare(self, problem: Problem, samples: int | None) -> Self:
        super().prepare(problem, samples)
        assert isinstance(problem, MDP)
        too_few = samples is not None and samples < self.cost(problem)
        return self.replace(plain=True) if too_few else self

    def cost(self, problem: MDP) -> int:
        return self._sweep_samples(problem) + (0 if self.plain else scout_samples(problem))

    def init(self, key: Array, problem: MDP, iterations: Array) -> Averages:
        stages, pairs, states = problem.objective.stage_shape, problem.pairs, problem.states
        scouts = not self.plain and scout_samples(problem) > 0
        return Averages(
            returns=empty_tally((*stages, pairs)),
            values=jnp.zeros((*stages, states)),
            origin=jnp.zeros(()),
            seed=jax.random.key_data(key),
            rare=rare_events.start(key, problem, self.common) if scouts else None,
            episodes=self._variant(problem).first_checks(),
        )

    def step(self, key: Array, problem: MDP, inner: Averages, done: Array) -> Averages:
        def update(sweeps: Sequence[Sweep], rare: RareEvents | None) -> Averages:
            return self._updated(problem, inner.replace(rare=rare), sweeps, done)

        turn = round_of(problem, inner.seed, done)

        def ordinary() -> list[Sweep]:
            if self.common:
                pairs = jnp.arange(problem.pairs, dtype=jnp.int32)
                keys = stratified_keys(key, problem, _SWEEPS, turn)
                drawn = [problem.draw(each, pairs) for each in keys]
            else:
                drawn = [problem.sample(each) for each in fresh_keys(key, (_SWEEPS,))]
            return [Sweep(each, 1 / _SWEEPS) for each in drawn]

        if inner.rare is None:
            return update(ordinary(), None)
        action_values, ahead = self._variant(problem).scouted(inner)

        def returns(drawn: Transition) -> Array:
            reward = drawn.reward - inner.origin
            return problem.objective.backup(reward, read(ahead, drawn.successor))

        samples = self._sweep_samples(problem)
        iteration = rare_events.Iteration(done, turn, samples, action_values, returns)
        return rare_events.swept(key, problem, inner.rare, iteration, ordinary, update)

    def answer(self, problem: MDP, inner: Averages, done: Array) -> Answer:
        # The maximum may pass over the NaN of a faulty sample.
        fault = jnp.where(jnp.isfinite(inner.returns.sum).all(), 0, jnp.nan)
        answer, gain = self._variant(problem).answer(inner, done, fault)
        if inner.rare is None:
            return answer
        unresolved, pair = rare_events.unresolved(inner.rare, _SWEEPS, done, gain)
        answer = with_cause(
            answer, Cause.RARE_EVENTS, unresolved & is_ok(answer), problem.state_of(pair)
        )
        return with_cause(answer, Cause.BAD_SAMPLE, jnp.isnan(inner.rare.scouts.largest).any())

    def _sweep_samples(self, mdp: MDP) -> int:
        """The samples of an iteration, apart from the scouts'."""
        return _SWEEPS * mdp.pairs + (trial_samples(mdp) if self.common else 0)

    def _variant(self, mdp: MDP) -> "_Variant":
        return _VARIANTS.get(mdp.objective.kind, _Continuing)(self, mdp)

    def _updated(self, mdp: MDP, inner: Averages, sweeps: Sequence[Sweep], done: Array) -> Averages:
        """The state after one iteration on these sweeps."""
        share = 1 / (1 + done - (0 if inner.rare is None else inner.rare.forgotten))
        later = self._variant(mdp).with_next_values(inner, sweeps, share, done)
        returns = averaged(
            mdp, inner.returns, later.values, inner.values, sweeps, share, later.origin
        )
        return later.replace(returns=returns)


class _Variant:
    """The parts of value iteration that differ between a horizon, episodes and neither."""

    def __init__(self, solver: MDVI, mdp: MDP) -> None:
        self.mdp, self.plain, self.damping = mdp, solver.plain, jnp.asarray(solver.damping, float)

    def first_checks(self) -> Episodes | None:
        """`Averages.episodes`, before any sample."""
        return None

    def scouted(self, inner: Averages) -> tuple[Array, Array]:
        """The action values [N] that the scouts follow, and the values [S] one step ahead."""
        return inner.returns.sum, inner.values

    def with_next_values(
        self, inner: Averages, sweeps: Sequence[Sweep], share: Array, done: Array
    ) -> Averages:
        """The state after an iteration that has this `share` of the average, but for `returns`."""
        best = _best(self.mdp, inner.returns.sum)
        origin = lax.cond(
            done == 0, lambda: _typical(self.mdp, sweeps[0].drawn), lambda: inner.origin
        )
        return inner.replace(values=self._moved(inner.values, best), origin=origin)

    def answer(self, inner: Averages, done: Array, fault: Array) -> tuple[Answer, Array]:
        """The answer, with `fault` added to its values, and the optimal reward for each step."""
        raise NotImplementedError

    def _moved(self, values: Array, best: Array) -> Array:
        return values + self.damping * (best - values)


class _Continuing(_Variant):
    """Relative value iteration, for a discount or average reward."""

    def with_next_values(
        self, inner: Averages, sweeps: Sequence[Sweep], share: Array, done: Array
    ) -> Averages:
        later = super().with_next_values(inner, sweeps, share, done)
        return later.replace(values=later.values - later.values[_anchor(self.mdp, later.values)])

    def answer(self, inner: Averages, done: Array, fault: Array) -> tuple[Answer, Array]:
        mdp, objective, returns = self.mdp, self.mdp.objective, inner.returns.sum
        values = state_max(mdp, returns) + fault
        growth = (values - inner.values)[_anchor(mdp, inner.values)]
        gain = inner.origin + growth
        values += objective.offset(gain) - growth
        return Answer(greedy(mdp, returns), values - objective.anchor(mdp.start @ values)), gain


class _Staged(_Variant):
    """Every stage at once, each from the values of the next."""

    def scouted(self, inner: Averages) -> tuple[Array, Array]:
        ahead = inner.values[1] if len(inner.values) > 1 else self.mdp.final_values
        return inner.returns.sum[0], ahead

    def answer(self, inner: Averages, done: Array, fault: Array) -> tuple[Answer, Array]:
        mdp, objective, returns = self.mdp, self.mdp.objective, inner.returns.sum
        values = state_max(mdp, returns[0]) + objective.offset(inner.origin) + fault
        # News of the horizon comes back by about `damping` stages an iteration.
        early = done * self.damping < len(returns)
        answer = with_cause(Answer(greedy(mdp, returns), values), Cause.HORIZON_UNREACHED, early)
        return answer, mdp.start @ values * objective.per_step


class _Episodic(_Variant):
    """Total reward, with the fading and the checks of `episodes`."""

    def first_checks(self) -> Episodes:
        return episodes.new_episodes(self.mdp.pairs, self.mdp.states)

    def with_next_values(
        self, inner: Averages, sweeps: Sequence[Sweep], share: Array, done: Array
    ) -> Averages:
        assert inner.episodes is not None
        mdp, returns = self.mdp, inner.returns.sum
        values = self._moved(inner.values, state_max(mdp, self._faded(inner, done)))
        checks = episodes.followed(mdp, inner.episodes, returns, sweeps, share, self.damping, done)
        return inner.replace(values=values, episodes=checks)

    def answer(self, inner: Averages, done: Array, fault: Array) -> tuple[Answer, Array]:
        assert inner.episodes is not None
        mdp, returns = self.mdp, inner.returns.sum
        answer = Answer(greedy(mdp, self._faded(inner, done)), state_max(mdp, returns) + fault)
        return episodes.judged(mdp, inner.episodes, answer, returns, done), jnp.zeros(())

    def _faded(self, inner: Averages, done: Array) -> Array:
        """[N]: the action values that the policy is greedy for."""
        assert inner.episodes is not None
        if self.plain:
            return inner.returns.sum * episodes.fading(done)
        return episodes.faded(inner.episodes, inner.returns.sum, done)


_VARIANTS: dict[str | None, type[_Variant]] = {"finite-horizon": _Staged, "total-reward": _Episodic}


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


def mdvi(*, damping: ArrayLike = _DAMPING, common: bool = True) -> MDVI:
    """The solver for large simulators and models: every objective, O(pairs) memory, no tuning.

    It is mirror descent with an entropy for each state (Vieillard et al. 2020). Dual averaging adds
    up each action's sampled returns q, and at zero temperature the policy is greedy for them, as in
    speedy Q-learning (Azar et al. 2011). Iteration t = 0, 1, ... is

        v' = v + damping (max_a q - v)
        q  = (t (q + gamma (v'(s') - v(s'))) + r + gamma v'(s')) / (t + 1)

    with the mean over three samples (r, s') of every pair. All the pairs share each sample's key,
    so that rivals meet the same luck. Some samples go to choosing keys whose outcomes are spread
    evenly, and some to looking for rare, costly events, whose keys are then drawn more often with
    smaller weights. Nothing here has units: scaling or shifting the rewards, or widening their
    declared range, does not change the policy.

    The status is ``uncertified`` if a rare event was met too few times, and ``stalled`` if a
    horizon or an episode is longer than the run could look ahead.

    Args:
        damping: in (0, 1]. Less damps the noise, and needs more iterations.
        common: share keys between the pairs. Without that, every sample is independent.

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
    return MDVI(damping, checked_switch("common", common))
