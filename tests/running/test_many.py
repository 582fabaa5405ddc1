import jax
import numpy as np
import pytest

import smdjax
from smdjax.running import many
from smdjax.running.scorers import of_policies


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


@pytest.mark.parametrize(
    ("row", "message"),
    [([1.5, -0.5], "negative"), ([0.25, 0.5], "sum to 0.75"), ([1, 1], "sum to 2")],
)
def test_a_malformed_policy_among_sound_ones_is_refused(row, message):
    policies = np.full((3, 3, 2), 0.5)
    policies[1] = [row, [1, 0], [0, 1]]
    with pytest.raises(ValueError, match=message):
        of_policies(smdjax.instances.forest(discount=0.9), policies)


def test_a_policy_is_scored_on_the_actions_that_exist(tmp_path):
    path = tmp_path / "two.csv"
    path.write_text("state,action,next_state,probability,reward\n0,0,0,1,1\n0,1,1,1,0\n1,1,1,1,4\n")
    mdp = smdjax.read_mdp(path, discount=0.5, start=0)
    # v(1) = 8, and v(0) = (1 + v(0) / 2) / 2 + 4 / 2.
    assert of_policies(mdp, np.array([[[0.5, 0.5], [0, 1]]]))["value"] == pytest.approx([10 / 3])
    with pytest.raises(ValueError, match="not available"):
        of_policies(mdp, np.full((1, 2, 2), 0.5))
