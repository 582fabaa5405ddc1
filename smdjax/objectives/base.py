"""What every objective supplies: its scale, and its own way of doing each task."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record
from smdjax._core.types import Number, SameArray
from smdjax.planning.bounds import Optimism, Optimistic, value_up

if TYPE_CHECKING:
    from smdjax.chains.sparse_mdp import Chain, Optimal, SparseMDP
    from smdjax.planning.equations import Valuation
    from smdjax.planning.improvement import Improved
    from smdjax.planning.iteration import Effort
    from smdjax.planning.operator import Operator
    from smdjax.planning.stopping import Plan
    from smdjax.problems import MDP
    from smdjax.walks.accounting import Accounting

# The methods that each state the objective's equations, and the task that is refused without each.
_TASKS = {
    "chain": "exact evaluation on the host",
    "optimise": "the exact optimum on the host",
    "valuation": "evaluation in JAX",
    "best_policy": "the optimum in JAX",
    "soft_policy": "temperature=",
    "plan": "planning on samples",
    "occupancy": "planning on samples",
    "upper_bound": "a certificate",
    "accounting": "simulate",
    "terminal_payment": "terminal_reward=",
}


class Objective(Record):
    """How rewards add up to a value. An MDP holds one, and the rest of the package asks it.

    Its numbers are JAX arrays, or floats on the host. A subclass writes `per_step` and the methods
    for the tasks that it can do. Any other task is refused, with the objective's name.

    Each of those methods states the equations anew. So a subclass that overrides any member of its
    parent, even `per_step`, inherits none of them, unless declared with ``same_equations=True``.

    Attributes:
        discount: gamma, or 1 if there is none.
        episodic: rewards add up until an end, so a value may be infinite.
        has_saddle_form: the paper's linear program and saddle function describe it.
    """

    discount: Number

    episodic: ClassVar[bool] = False
    has_saddle_form: ClassVar[bool] = False

    def __init_subclass__(cls, tag: str | None = None, same_equations: bool = False) -> None:
        """Keep a subclass from being solved as if it were its parent.

        It never inherits its parent's name. If it overrides any of its parent's members, itself or
        through a mixin, each task method that it does not write goes back to refusing.
        """
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Objective))
        with_mixins = cls.__mro__[: cls.__mro__.index(parent)]
        own = {name for each in with_mixins for name in vars(each)}
        changes = any(hasattr(parent, name) for name in own - {"kind"} if name[:2] != "__")
        not_inherited = {"__str__", "is_among", "specialised"}
        if changes and not same_equations:
            not_inherited |= {*_TASKS, "has_saddle_form"}
        for name in not_inherited - own:
            setattr(cls, name, getattr(Objective, name))
        if "kind" not in own:
            cls.kind = cls.__name__  # type: ignore[assignment, method-assign]
        super().__init_subclass__(tag)

    @property
    def kind(self) -> str | None:
        """The objective's name in `Solver.solves`, or None where only the run can tell."""
        return type(self).__name__

    def __str__(self) -> str:
        return str(self.kind)

    def is_among(self, kinds: tuple[str, ...]) -> Array | bool:
        """Whether this objective is of one of the `kinds`."""
        return self.kind in kinds

    def specialised(self) -> Objective:
        """The same objective, in the narrowest class that its present numbers allow."""
        return self

    def offers(self, method: str) -> bool:
        """Whether it has one of the methods that a subclass may leave out."""
        return getattr(type(self), method) is not getattr(Objective, method)

    def require(self, method: str, task: str, error: type[Exception] = ValueError) -> None:
        """Refuse a `task` that rests on a `method` which it lacks."""
        if not self.offers(method):
            self._refuse(method, task, error)

    def _refuse(
        self, method: str, task: str | None = None, error: type[Exception] = ValueError
    ) -> NoReturn:
        raise error(
            f"{task or _TASKS[method]} is not implemented for the objective {self.kind}, which "
            f"has no `{method}` method"
        )

    # Its shape and scale.

    @property
    def stages(self) -> int | None:
        """How many stages a policy has, or None if it is the same at every step."""
        return None

    @property
    def stage_shape(self) -> tuple[int, ...]:
        """The axes that a policy has before the states."""
        return () if self.stages is None else (self.stages,)

    @property
    def stage_count(self) -> int:
        """How many rules a policy consists of: its stages, or 1."""
        return self.stages or 1

    @property
    def per_step(self) -> Number:
        """What turns a value, or a constraint's level, into a mean for one step."""
        raise NotImplementedError(f"the objective {self.kind} needs a `per_step` property")

    @property
    def scale(self) -> Number:
        """The value of a reward of 1 at every step."""
        return 1 / self.per_step

    @property
    def stopping(self) -> Number:
        """The chance of stopping at each step, in a discounted problem that looks as far ahead.

        It stands for ``1 - gamma``, and is kept apart because gamma itself may round to 1.
        """
        return self.per_step

    def backup(self, reward: SameArray | float, ahead: SameArray) -> SameArray:
        """The Bellman backup ``r + gamma v(s')``, given the value `ahead` of the successor."""
        return reward + self.discount * ahead  # type: ignore[return-value]

    def shift(self, reward: Array) -> Array:
        """`reward`, if adding it at every step would change no policy's rank; or else 0.

        Subtracting such a constant from all the rewards saves digits.
        """
        return jnp.zeros_like(reward)

    def offset(self, reward: Array) -> Array:
        """What adding `reward` at every step adds to the v of the Bellman equation."""
        return reward * self.scale

    def anchor(self, level: Array) -> Array:
        """What to take off values whose mean from the start is `level`, before they are shown."""
        return 0 * level

    def radius(self, mixing_time: Number) -> Number:
        """The paper's M: a bound on the optimal v, for rewards in [0, 1]."""
        return self.scale

    def terminal_payment(self, reward: SameArray) -> SameArray:
        """[S]: what terminal states must earn on each of their steps, to be worth `reward` [S]."""
        self._refuse("terminal_payment")

    # Exact answers on the host, in float64. Without these, the JAX methods below stand in.

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        """The exact evaluation of at most `model.batch_size` policies."""
        self._refuse("chain")

    def optimise(self, model: SparseMDP) -> Optimal:
        """A deterministic policy that is optimal from every state, without constraints."""
        self._refuse("optimise")

    # Exact answers in JAX. A policy is [N], or [stages, N].

    def valuation(self, mdp: MDP, operator: Operator, policy: Array, bonus: Array) -> Valuation:
        """What `policy` earns, with a `bonus` of its shape added to the rewards.

        Every derivative of `evaluate` and `optimum` is one of this method.
        """
        self._refuse("valuation")

    def best_policy(self, mdp: MDP, operator: Operator) -> Improved:
        """A deterministic optimal policy."""
        self._refuse("best_policy")

    def soft_policy(self, mdp: MDP, operator: Operator, temperature: Array) -> Improved:
        """The logarithms of the entropy-regularised optimal policy. They can be differentiated."""
        self._refuse("soft_policy")

    def unbounded_state(self, mdp: MDP, operator: Operator, policy: Array, values: Array) -> Array:
        """A state on a cycle of `policy` that makes some of its `values` [S] infinite, or -1."""
        return jnp.int32(-1)

    # Planning on samples. Numbers by pair are flat vectors, which hold all the stages.

    def earnings(self, mdp: MDP, operator: Operator) -> Array:
        """[1 + K, N]: the mean reward and costs."""
        return operator.earnings()

    def plan(
        self, mdp: MDP, operator: Operator, rewards: Array, guess: Array, effort: Effort
    ) -> Plan:
        """The optimum for `rewards` [N], starting from the values `guess` [S]."""
        self._refuse("plan")

    def occupancy(self, mdp: MDP, operator: Operator, policy: Array, effort: Effort) -> Array:
        """[N]: mu for `policy` [N]. Every value and level is linear in it, as constraints need."""
        self._refuse("occupancy")

    def never_ends(self, mdp: MDP, operator: Operator, policy: Array, occupancy: Array) -> Array:
        """Whether `policy` [N], which has this `occupancy`, has an infinite value."""
        return jnp.array(False)

    # Certificates.

    def check_certificate(self, mdp: MDP, max_steps: Number | None) -> None:
        """Refuse a certificate that cannot be had."""
        self.require("upper_bound", "a certificate")
        if max_steps is not None:
            raise ValueError(f"max_steps is for total reward, not {self}; drop it")

    def ceiling(self, mdp: MDP, reward: Array, final: Array, max_steps: Number | None) -> Array:
        """The most value that `reward` at every step can give, with the `final` values [S]."""
        return value_up(mdp, reward)

    @property
    def first_bound(self) -> float:
        """The value in every state from which `upper_bound` may begin."""
        return 0.0

    def upper_bound(
        self, backups: Optimistic, values: Array, final: Array, ceiling: Array
    ) -> Optimism:
        """A bound on the value from the start, iterating from an earlier bound's `values` [S]."""
        self._refuse("upper_bound")

    # Simulation.

    def accounting(self, mdp: MDP) -> Accounting:
        """How the steps of a walk add up to an estimate of the value."""
        self._refuse("accounting")
