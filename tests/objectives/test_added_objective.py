"""An objective that is added in one file is either solved rightly or refused by name."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax.objectives import DiscountedOrAverage, Objective
from smdjax.objectives.discounted import Discounted, DiscountedChain
from smdjax.planning.equations import Valuation
from smdjax.planning.improvement import Improved
from smdjax.planning.stages import greedy_stages, staged_values, staged_visits
from smdjax.walks.accounting import FixedLength
from tests.evaluation import reference

KEY, WAIT = jax.random.key(0), np.array([[1.0, 0]] * 3)
FOREST = smdjax.instances.forest(fire=0.4, discount=0.9)
(P, R, _), START = reference.arrays(FOREST), np.asarray(FOREST.start, float)


class Hyperbolic(Objective):
    """The sum of ``r_t / (1 + impatience t)`` over a horizon, which no discount describes."""

    impatience: float
    horizon: int = smdjax.static()

    @property
    def stages(self):
        return self.horizon

    @property
    def per_step(self):
        return 1 / self._weights.sum()

    def valuation(self, mdp, operator, policy, bonus):
        rewards = operator.earnings()[:, None].repeat(self.horizon, 1).at[0].add(bonus)
        values = jax.vmap(
            lambda each: staged_values(mdp, operator, policy, self._weights * each, 0 * mdp.start)
        )(rewards)
        visits = (self._weights * staged_visits(mdp, operator, policy, mdp.start)).sum(axis=0)
        totals = values @ mdp.start
        return Valuation(totals, values[0], values[0], visits * self.per_step, jnp.array(True))

    def best_policy(self, mdp, operator):
        rewards = self._weights * operator.earnings()[:1]
        best = greedy_stages(mdp, operator, rewards, 0 * mdp.start, self.horizon)
        return Improved(best.choices.policy, jnp.array(True))

    def accounting(self, mdp):
        return FixedLength(mdp, self.horizon, lambda age: 1 / (1 + self.impatience * age))

    @property
    def _weights(self):
        return 1 / (1 + self.impatience * jnp.arange(self.horizon, dtype=float)[:, None])


class Impatient(Discounted):
    """Discounts by the square of gamma, on the host alone. It must inherit nothing else."""

    def chain(self, model, weights):
        return DiscountedChain(model, weights, self.discount**2)

    def optimise(self, model):
        return Discounted(self.discount**2).optimise(model)


def hyperbolic(impatience=2.0):
    return FOREST.with_objective(objective=Hyperbolic(1.0, impatience, horizon=3))


def by_hand(policy, impatience=2.0):
    """[S]: a hyperbolic value, as a sum over the stages of matrix products."""
    reach, values = np.eye(3), np.zeros(3)
    for t, stage in enumerate(np.asarray(policy, float)):
        values += reach @ (stage * R).sum(axis=1) / (1 + impatience * t)
        reach = reach @ np.einsum("sa,sat->st", stage, P)
    return values


EVERY_POLICY = [np.eye(2)[np.reshape(a, (3, 3))] for a in itertools.product([0, 1], repeat=9)]
MIXED = np.random.default_rng(0).dirichlet([1, 1], (3, 3))


def test_its_values_are_its_own():
    found = smdjax.evaluate(hyperbolic(), MIXED)
    np.testing.assert_allclose(found.values, by_hand(MIXED), rtol=1e-5)
    np.testing.assert_allclose(found.occupancy.sum(), 1, rtol=1e-5)


def test_its_optimum_is_the_best_of_all_policies_for_each_impatience():
    impatience = np.array([0.0, 2.0, 20.0])
    best = jax.jit(jax.vmap(lambda k: smdjax.optimum(hyperbolic(k))))(impatience)
    for k, values, policy in zip(impatience, best.values, best.policy, strict=True):
        expected = np.max([by_hand(each, k) for each in EVERY_POLICY], axis=0)
        np.testing.assert_allclose(values, expected, rtol=1e-5)
        np.testing.assert_allclose(by_hand(policy, k), expected, rtol=1e-5)
    assert not np.array_equal(best.policy[0], best.policy[2])


def test_its_gradients_match_differences():
    def best(k):
        return max(START @ by_hand(each, k) for each in EVERY_POLICY)

    slope = jax.jit(jax.grad(lambda k: smdjax.optimum(hyperbolic(k)).value))(2.0)
    np.testing.assert_allclose(slope, (best(2 + 1e-5) - best(2 - 1e-5)) / 2e-5, rtol=1e-4)

    towards = EVERY_POLICY[100] - MIXED
    gradient = jax.jit(jax.grad(lambda policy: smdjax.evaluate(hyperbolic(), policy).value))(MIXED)
    change = START @ (by_hand(MIXED + 1e-5 * towards) - by_hand(MIXED - 1e-5 * towards)) / 2e-5
    np.testing.assert_allclose((gradient * towards).sum(), change, rtol=1e-4)


def test_its_simulation_covers_its_value():
    found = smdjax.simulate(KEY, hyperbolic(), MIXED, samples=300_000)
    assert found.status == smdjax.Status.OK
    assert found.low < START @ by_hand(MIXED) < found.high < found.low + 0.05


def test_a_run_is_not_taken_for_one_under_another_objective():
    class Idle(smdjax.Solver):
        solves = ("Hyperbolic",)

        def cost(self, mdp):
            return 1

        def init(self, key, mdp, iterations):
            return None

    state = smdjax.init(KEY, hyperbolic(), Idle(), 1)
    with pytest.raises(ValueError, match="a different problem"):
        smdjax.step(hyperbolic(3.0), state)


IMPATIENT = FOREST.with_objective(objective=Impatient(0.9))


def test_an_objective_on_the_host_has_its_own_values_and_optimum():
    values = [reference.values(P, R, p, 0.81) for p in reference.deterministic_policies(3, 2)]
    np.testing.assert_allclose(smdjax.evaluate(IMPATIENT, WAIT).values, values[0], rtol=1e-6)
    best = jax.jit(smdjax.optimum)(IMPATIENT)
    np.testing.assert_allclose(best.values, np.max(values, axis=0), rtol=1e-6)


@pytest.mark.both_versions
def test_its_derivatives_are_refused():
    with pytest.raises(TypeError, match=r"a derivative .* Impatient"):
        jax.grad(lambda policy: smdjax.evaluate(IMPATIENT, policy).value)(WAIT)
    with pytest.raises(TypeError, match=r"a derivative .* Impatient"):
        jax.grad(lambda discount: smdjax.optimum(IMPATIENT.with_discount(discount)).value)(0.9)


def with_terminal_reward(mdp):
    ended = smdjax.from_arrays(
        [[0, 1], [0, 1]], [0, 0], terminal=[1], terminal_reward=[0, 1], discount=0.9
    )
    return ended.with_objective(objective=mdp.objective)


REFUSED_BY_BOTH = {
    "soft": lambda mdp: smdjax.optimum(mdp, temperature=1.0),
    "constrained": lambda mdp: smdjax.optimum(smdjax.constrain(mdp, WAIT, at_most=5)),
    "gap": lambda mdp: smdjax.duality_gap(mdp, smdjax.evaluate(FOREST, WAIT)),
    "certify": lambda mdp: smdjax.certify(KEY, mdp, WAIT),
    "solve": lambda mdp: smdjax.solve(KEY, mdp, smdjax.mdvi(), 600),
    "terminal reward": with_terminal_reward,
}
REFUSED = {
    "Hyperbolic": REFUSED_BY_BOTH | {"loss": lambda mdp: smdjax.relative_loss(mdp, WAIT)},
    "Impatient": REFUSED_BY_BOTH
    | {
        "evaluate": lambda mdp: smdjax.evaluate(mdp, WAIT, on_device=True),
        "optimum": lambda mdp: smdjax.optimum(mdp, on_device=True),
        "simulate": lambda mdp: smdjax.simulate(KEY, mdp, WAIT),
    },
}


@pytest.mark.parametrize(("name", "task"), [(n, task) for n in REFUSED for task in REFUSED[n]])
def test_a_task_that_it_does_not_write_is_refused_by_name(name, task):
    with pytest.raises(ValueError, match=name):
        REFUSED[name][task](IMPATIENT if name == "Impatient" else hyperbolic())


class Squaring:
    def chain(self, model, weights):
        return DiscountedChain(model, weights, self.discount**2)


class Mixed(Squaring, Discounted):
    pass


class OfEither(Squaring, DiscountedOrAverage):
    pass


class Rescaled(Discounted):
    per_step = 0.5


@pytest.mark.parametrize("kind", [Mixed, OfEither, Rescaled])
def test_no_kind_of_subclass_is_given_its_parents_optimum(kind):
    mdp = FOREST.with_objective(objective=kind(0.9))
    with pytest.raises(ValueError, match=kind.__name__):
        smdjax.optimum(mdp)
    if issubclass(kind, Squaring):
        expected = reference.values(P, R, WAIT, 0.81)
        np.testing.assert_allclose(smdjax.evaluate(mdp, WAIT).values, expected, rtol=1e-6)


def test_a_terminal_state_is_worth_its_reward():
    class Paying(Impatient, same_equations=True):
        def terminal_payment(self, reward):
            return (1 - self.discount**2) * reward

    mdp = with_terminal_reward(FOREST.with_objective(objective=Paying(0.9)))
    np.testing.assert_allclose(smdjax.optimum(mdp).values, [0.81, 1], rtol=1e-6)


@pytest.mark.parametrize("task", ["loss", "constrained"])
def test_a_refusal_is_not_buried_in_a_callback(task):
    with pytest.raises(ValueError, match="Hyperbolic"):
        jax.eval_shape(REFUSED["Hyperbolic"][task], hyperbolic())


def test_a_class_that_is_defined_again_has_its_own_losses():
    def loss_of_best(power):
        class Edited(Impatient, same_equations=True):
            per_step = 1 - 0.9**power

            def chain(self, model, weights):
                return DiscountedChain(model, weights, self.discount**power)

            def optimise(self, model):
                return Discounted(self.discount**power).optimise(model)

        mdp = FOREST.with_objective(objective=Edited(0.9))
        return smdjax.relative_loss(mdp, smdjax.optimum(mdp))

    np.testing.assert_allclose([loss_of_best(2), loss_of_best(3)], 0, atol=1e-12)


def test_its_discount_is_checked_and_its_name_is_shown():
    with pytest.raises(ValueError, match="discount"):
        FOREST.with_objective(objective=Impatient(1.5))
    with pytest.raises(ValueError, match="objective=Impatient"):
        smdjax.stack([FOREST, IMPATIENT])


def test_the_settings_are_still_replaced_as_if_they_were_fields():
    assert FOREST.replace(discount=jnp.array(0.5)).objective.scale == 2
    staged = FOREST.replace(horizon=4)
    assert (staged.horizon, staged.discount, staged.total) == (4, FOREST.discount, False)
    assert staged.replace(horizon=None, total=True).objective.kind == "total-reward"
    assert FOREST.with_discount(None) is FOREST
    assert hyperbolic().with_discount(1.0).objective.impatience == 2
