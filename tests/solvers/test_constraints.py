import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import Status

KEY = jax.random.key(5)
pytestmark = pytest.mark.usefixtures("optimised")
both = pytest.mark.parametrize("make", [smdjax.smd, smdjax.smd_sync])


def limited_garnet(discount, share):
    """A Garnet whose limit is this share of the way from the least cost to the free optimum's."""
    mdp = smdjax.instances.garnet(KEY, states=30, actions=4, costs=1, discount=discount)
    free, least = (smdjax.optimum(smdjax.constrain(mdp, at_most=c)).levels[0] for c in (99, 0))
    return smdjax.constrain(mdp, at_most=least + share * (free - least))


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.parametrize(("make", "within"), [(smdjax.smd_sync, 0.01), (smdjax.smd, 0.03)])
def test_a_binding_constraint_is_met_at_the_lp_s_reward(make, within, discount):
    mdp = limited_garnet(discount, 0.5)
    best, solution = smdjax.optimum(mdp), smdjax.solve(KEY, mdp, make(), 10**7)
    found = smdjax.evaluate(mdp, solution.policy)
    assert solution.status == Status.OK
    assert found.value == pytest.approx(best.value, rel=within)
    assert found.levels[0] <= mdp.constraint_set.threshold[0] * (1 + within)
    assert solution.levels[0] == pytest.approx(found.levels[0], rel=0.03)
    assert solution.multipliers[0] == pytest.approx(best.multipliers[0], rel=0.3)


@both
@pytest.mark.parametrize(
    ("share", "status"), [(-0.05, Status.UNCERTIFIED), (-1, Status.INFEASIBLE)]
)
def test_a_constraint_that_cannot_be_met_is_reported(make, share, status):
    solution = smdjax.solve(KEY, limited_garnet(0.9, share), make(), 10**7)
    assert solution.status == status  # Only the cost's range can prove it to these methods.
    assert solution.unmet.tolist() == [True]


@pytest.mark.parametrize(
    "make", [pytest.param(smdjax.smd, marks=pytest.mark.full), smdjax.smd_sync]
)
def test_the_only_optimal_policy_is_randomised_along_a_whole_frontier(make):
    def step(key, state, action):
        """Driving earns 3 and burns 1 or 3 units of fuel; parking earns 1 and saves 2."""
        burnt = jnp.where(action == 1, 1.0 + 2 * jax.random.bernoulli(key), -2.0)
        return state, 1.0 + 2 * action, burnt

    car = smdjax.from_simulator(
        step, states=1, actions=2, reward_range=(1, 3), discount=0.5,
        cost_range=[(-2, 3)], cost_names=["fuel"],
    )  # fmt: skip

    def run(limit):
        return smdjax.solve(KEY, smdjax.constrain(car, "fuel", at_most=limit), make(), 400_000)

    runs = jax.vmap(run)(jnp.array([-2.0, 0, 2, 9, -5]))
    # Driving with probability p burns 2 (4 p - 2) in all, and each unit of fuel earns 1/2.
    np.testing.assert_allclose(runs.policy[:4, 0, 1], [0.25, 0.5, 0.75, 1], atol=0.02)
    np.testing.assert_allclose(runs.multipliers[:4, 0], [0.5, 0.5, 0.5, 0], atol=0.1)
    assert runs.status.tolist() == [Status.OK] * 4 + [Status.INFEASIBLE]


@both
def test_the_paper_s_form_is_met_after_rounding(make):
    mdp = smdjax.instances.feasibility(KEY, states=8, costs=3)
    policy = smdjax.solve(KEY, mdp, make(), 2 * 10**6).policy
    assert smdjax.evaluate(mdp, np.full_like(policy, 1 / mdp.actions)).levels.min() < 0.9
    assert smdjax.evaluate(mdp, policy).levels.min() >= 0.98


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"costs": np.ones((3, 2))}, "at_most= or at_least="),
        ({"costs": np.ones((2, 3)), "at_most": 1}, r"shape \(K, 3, 2\)"),
        ({"costs": np.ones((2, 3, 2)), "at_most": [1, 2, 3]}, "there are 2 costs"),
        ({"costs": [[0, 1], [np.nan, 0], [0, 0]], "at_most": 1}, "state 1, action wait"),
        ({"costs": np.ones((3, 2)), "at_least": np.inf}, "at_least must be finite"),
        ({"costs": "fuel", "at_most": 1}, "no cost called 'fuel'"),
        ({"at_most": 1}, "no cost to constrain"),
    ],
)
def test_bad_constraints_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        smdjax.constrain(smdjax.instances.forest(), **arguments)
