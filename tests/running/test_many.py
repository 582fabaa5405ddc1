import jax
import numpy as np
import pytest

import smdjax
from smdjax.running import many
from smdjax.running.scoring import of_policies


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.99999])
@pytest.mark.parametrize("minimize", [False, True])
def test_policies_scored_together_get_the_values_that_they_get_alone(discount, minimize):
    random = np.random.default_rng(0)
    chances = random.dirichlet(np.full(12, 0.1), (12, 3))
    rewards = random.random((12, 3)) * 10.0 ** random.integers(-6, 6, (12, 3))
    rewards[4] = 0
    with jax.enable_x64(True):
        mdp = smdjax.from_arrays(
            chances, rewards, layout="sas", discount=discount, minimize=minimize, terminal=[4]
        )
        policies = random.dirichlet(np.full(3, 0.3), (20, 12))
        policies[:6] = smdjax.deterministic(policies[[0, 1, 2, 0, 1, 0]])
        policies[-1] = np.nan
        together = of_policies(mdp, policies)["value"]
        alone = [of_policies(mdp, policy[None])["value"][0] for policy in policies]
        exact = smdjax.evaluate(mdp, policies).value
    np.testing.assert_array_equal(together, alone)
    np.testing.assert_allclose(together, exact, rtol=1e-10)
    np.testing.assert_array_equal(together[:6], exact[:6])


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_gap_is_the_same_wherever_it_is_among_the_others(discount, precision):
    mdp = smdjax.instances.garnet(jax.random.key(0), 5, 2, 2, discount).with_mixing_time(3)
    random = np.random.default_rng(0)
    values = random.normal(size=(4200, 5)).astype(precision)
    occupancy = random.dirichlet(np.ones(10), 4200).reshape(-1, 5, 2).astype(precision)
    found = many.gaps(mdp, values, occupancy)
    np.testing.assert_array_equal(found[7:], many.gaps(mdp, values[7:], occupancy[7:]))
    for i in (0, 33, 4199):
        alone = smdjax.duality_gap(mdp, smdjax.Answer(values=values[i], occupancy=occupancy[i]))
        assert found[i] == pytest.approx(float(alone), rel=100 * float(np.finfo(precision).eps))
