"""Awkward small MDPs from a seed, and their answers in rational arithmetic.

The answers share no code with the library. They are those of the table as it is stored, so they
hold in either precision. Set SMDJAX_EXAMPLES to a number to try that many seeds in each test.
"""

import dataclasses
import functools
import itertools
import os
from fractions import Fraction

import numpy as np

import smdjax

STATES, ACTIONS = 5, 3
HUGE = 1e15
# Average and total reward are the limits of a vanishing chance of stopping. This one is far
# below any product of the generator's probabilities.
_VANISHING = Fraction(1, 2**600)
_UNBOUNDED = 1e100


def seeds(quick):
    """The seeds of one test: `quick` of them, unless SMDJAX_EXAMPLES asks for more."""
    return range(int(os.environ.get("SMDJAX_EXAMPLES", quick)))


@dataclasses.dataclass(frozen=True)
class Case:
    """P[s, a, s'] and r[s, a], from state 0. `traits` names what makes it awkward."""

    P: np.ndarray
    r: np.ndarray
    traits: tuple[str, ...] = ()

    def mdp(self, discount=None, **objective):
        if discount is not None:
            objective["discount"] = discount
        return smdjax.from_arrays(self.P, self.r, layout="sas", start=0, **objective)

    def moved(self, scale=1.0, shift=0.0):
        """With every reward scaled and then shifted."""
        return dataclasses.replace(self, r=scale * self.r + shift)

    def ending(self, seed):
        """For total reward: state 1 is an end, some rewards are zero, and most others negative."""
        P, random = self.P.copy(), np.random.default_rng(seed)
        signs = random.choice([-1, 0, 1], self.r.shape, p=[0.6, 0.3, 0.1])
        r = np.abs(self.r) * signs + 0.0
        P[1:2], r[1:2] = np.arange(len(P)) == 1, 0
        return dataclasses.replace(self, P=P, r=r)

    def with_unreachable(self, reward):
        """With a further, last state that nothing leads to."""
        P = np.pad(self.P, ((0, 1), (0, 0), (0, 1)))
        P[-1, :, -1] = 1
        r = np.pad(self.r, ((0, 1), (0, 0)), constant_values=reward)
        return dataclasses.replace(self, P=P, r=r)


TRAITS = (
    "scaled",
    "shifted",
    "spiked",
    "trap",
    "unreachable",
    "duplicate",
    "rare",
    "classes",
    "ties",
    "single",
)


def generate(seed, *, without=(), states=STATES):
    """A case with a random few of `TRAITS`. All but the "single" ones have the same shape."""
    random = np.random.default_rng(seed)
    traits = [t for t in TRAITS if random.random() < (0.05 if t == "single" else 0.3)]
    traits = tuple(t for t in traits if t not in without)
    states = 1 if "single" in traits else states
    P = np.zeros((states, ACTIONS, states))
    for s, a in np.ndindex(states, ACTIONS):
        targets = random.integers(states, size=random.integers(1, 4))
        np.add.at(P[s, a], targets, random.integers(1, 5, len(targets)))
    r = random.integers(-2, 3, P.shape[:2]) / 1
    if "ties" not in traits:
        r += random.integers(64, size=r.shape) / 64
    if "classes" in traits:
        for s in random.integers(states, size=2):
            P[s] = np.eye(states)[s]
    if "trap" in traits or "unreachable" in traits:
        P[-1] = np.eye(states)[-1]
    P /= P.sum(axis=2, keepdims=True)
    if "rare" in traits:
        for s, a, successor in random.integers(P.shape, size=(3, 3)):
            P[s, a] *= 1 - 1e-12
            P[s, a, successor] += 1e-12
    if "unreachable" in traits:
        others = np.arange(states - 1)
        P[others, :, others] += P[others, :, -1]
        P[others, :, -1] = 0
    if "shifted" in traits:
        r += random.choice([-1e5, 100, 1e5])
    if "scaled" in traits:
        r *= 2.0 ** random.choice([-40, -10, 20])
    if "trap" in traits or "unreachable" in traits:
        r[-1] = random.choice([-HUGE, -HUGE, -1e9, HUGE])
    if "spiked" in traits:
        r[tuple(random.integers(r.shape))] = random.choice([-HUGE, -HUGE, -1e9, HUGE])
    if "duplicate" in traits:
        P[:, -1], r[:, -1] = P[:, 0], r[:, 0]
    return Case(P, r, traits)


def random_policy(seed, mdp):
    """[S, actions]: some rows deterministic and some not, all exact in float32."""
    random = np.random.default_rng(seed)
    draws = [random.choice([1, 4]) for _ in range(mdp.states)]
    return np.array([random.multinomial(n, [1 / mdp.actions] * mdp.actions) / n for n in draws])


class Rational:
    """An MDP's stored table in fractions. Results are floats, in the table's units."""

    def __init__(self, mdp):
        table, offsets = mdp.table, np.asarray(mdp.table.offsets)
        columns = np.asarray(table.costs)[:, list(mdp.constraint_set.columns)]
        earned = _fractions(np.column_stack([table.reward, columns]))
        chance, successor = _fractions(table.probability), np.asarray(table.successor)
        self.P = _fractions(np.zeros((mdp.states, mdp.actions, mdp.states)))
        self.earned = _fractions(np.zeros((mdp.states, mdp.actions, earned.shape[1])))
        self.choices = [[] for _ in range(mdp.states)]
        for k, (s, a) in enumerate(zip(mdp.state.tolist(), mdp.action.tolist(), strict=True)):
            own = slice(offsets[k], offsets[k + 1])
            p = chance[own] / chance[own].sum()
            np.add.at(self.P[s, a], successor[own], p)
            self.earned[s, a] = p @ earned[own]
            self.choices[s].append(a)
        self.r = self.earned[..., 0]
        self.start = _fractions(mdp.start) / _fractions(mdp.start).sum()
        self.discount, self.unit = Fraction(str(np.asarray(mdp.discount))), 1
        self.horizon, self.total = mdp.horizon, mdp.total
        self.final = _fractions(
            np.zeros(mdp.states) if mdp.final_reward is None else mdp.final_reward
        )
        if self.discount == 1 and mdp.horizon is None:
            self.discount, self.unit = 1 - _VANISHING, 1 if mdp.total else _VANISHING

    def values(self, policy):
        """[S]: a policy's value from each state."""
        return self._floats(self._totals(policy, self.r, self.final))

    def sizes(self, policy):
        """[S]: its value if every reward were positive, to which rounding is in proportion."""
        return self._floats(self._totals(policy, abs(self.r), abs(self.final)))

    def levels(self, policy):
        """[1 + K]: a policy's value from the start, and each constraint's level."""
        return self._floats(self._levels(policy))

    def level_sizes(self, policy):
        """[1 + K]: the same if every reward and cost were positive."""
        return self._floats(self.start @ self._totals(policy, abs(self.earned)))

    def optimal_policy(self):
        """[S, actions], by Howard's policy iteration; or for each stage, by backward induction."""
        if self.horizon is not None:
            stages, values = [], self.final
            for _ in range(self.horizon):
                q = self.r + self.discount * (self.P @ values)
                stages.append(
                    [max(own, key=q[s].__getitem__) for s, own in enumerate(self.choices)]
                )
                values = q[np.arange(len(q)), stages[-1]]
            return np.eye(self.r.shape[1])[stages[::-1]]
        taken = [choices[0] for choices in self.choices]
        while True:
            policy = np.eye(self.r.shape[1])[taken]
            q = self.r + self.discount * (self.P @ self._totals(policy, self.r))
            better = [max([a, *self.choices[s]], key=q[s].__getitem__) for s, a in enumerate(taken)]
            if better == taken:
                return policy
            taken = better

    def optimal_values(self):
        """[S]: the best value from each state."""
        return self.values(self.optimal_policy())

    def loss(self, policy):
        """The optimal value from the start less a policy's, with no rounding between them."""
        best, own = (self._levels(p)[0] for p in (self.optimal_policy(), policy))
        return float(self._floats(np.array([best - own]))[0])

    def constrained_value(self, at_most):
        """The best value whose one level is `at_most`, or None: the best mix of two policies."""
        bound = Fraction(float(at_most))
        inside = [(v, c) for v, c in self._frontier if c <= bound]
        outside = [(v, c) for v, c in self._frontier if c > bound]
        mixed = [v + (w - v) * (bound - c) / (d - c) for v, c in inside for w, d in outside]
        return float(max([v for v, _ in inside] + mixed)) if inside else None

    @functools.cached_property
    def _frontier(self):
        """The (value, level) of each deterministic policy that no other beats in both."""
        policies = np.eye(self.r.shape[1])[list(itertools.product(*self.choices))]
        if self.horizon is not None:
            policies = itertools.product(policies, repeat=self.horizon)
        points, frontier = {tuple(self._levels(np.array(p)) * self.unit) for p in policies}, []
        for v, c in sorted(points, key=lambda point: (point[1], -point[0])):
            if not frontier or v > frontier[-1][0]:
                frontier.append((v, c))
        return frontier

    def _levels(self, policy):
        final = np.outer(self.final, np.arange(self.earned.shape[-1]) == 0)
        return self.start @ self._totals(policy, self.earned, final)

    def _step(self, policy, earned):
        policy = _fractions(policy)
        policy /= policy.sum(axis=1, keepdims=True)
        chain = np.array([w @ rows for w, rows in zip(policy, self.P, strict=True)])
        return chain, np.array([w @ own for w, own in zip(policy, earned, strict=True)])

    def _totals(self, policy, earned, final=None):
        if self.horizon is not None:
            totals = 0 * earned[:, 0] if final is None else final
            for stage in np.broadcast_to(policy, (self.horizon, *self.r.shape))[::-1]:
                chain, right = self._step(stage, earned)
                totals = right + self.discount * (chain @ totals)
            return totals
        chain, right = self._step(policy, earned)
        matrix = np.eye(len(chain), dtype=int) - self.discount * chain
        for i in range(len(matrix)):  # Gauss-Jordan; no pivot of this matrix is zero.
            right[i], matrix[i] = right[i] / matrix[i, i], matrix[i] / matrix[i, i]
            for j in np.flatnonzero(matrix[:, i]):
                if j != i:
                    right[j] -= matrix[j, i] * right[i]
                    matrix[j] -= matrix[j, i] * matrix[i]
        return right

    def _floats(self, totals):
        totals = (totals * self.unit).astype(float)
        return np.where(np.abs(totals) > _UNBOUNDED, np.copysign(np.inf, totals), totals)


def _fractions(array):
    return np.vectorize(Fraction, [object])(np.asarray(array, float))
