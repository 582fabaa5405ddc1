import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import betaln, xlogy

import smdjax
from smdjax import Status
from tests import generated
from tests.examples import padded

KEY = jax.random.key(0)


def jackpot(chance=0.005, discount=0.9):
    """Action 1 pays less, but with a small chance reaches a state that pays for a long time."""
    chances = np.array([[[1, 0], [1 - chance, chance]], [[0.01, 0.99], [0.01, 0.99]]])
    rewards = np.array([[0.02, 0], [1, 0.9]])
    return smdjax.from_arrays(chances, rewards, layout="sas", discount=discount, start=0)


def losses(mdp, policies):
    return smdjax.optimum(mdp).value - smdjax.evaluate(mdp, policies).value


@jax.jit
def many_runs(mdp, keys, epsilon, samples):
    solver = smdjax.guided(epsilon=epsilon)
    return jax.vmap(lambda key: smdjax.solve(key, mdp, solver, samples).replace(state=None))(keys)


def test_a_thousand_runs_are_covered_when_a_rare_transition_decides(precision):
    mdp, keys = jackpot(), jax.random.split(KEY, 1000)
    runs = many_runs(mdp, keys, 0.01, 400)
    lost = losses(mdp, runs.policy)
    # Many runs never see the jackpot, and choose wrongly. Their bounds must allow for it.
    assert np.mean(lost > 0.1) > 0.1
    assert np.mean(lost > runs.loss_bound) <= 0.05
    assert np.all(runs.status == Status.UNCERTIFIED) and np.median(runs.loss_bound) < 9


@pytest.mark.parametrize(("discount", "epsilon"), [(0.9, 0.15), (1, 0.1)])
def test_certify_brackets_the_truth_and_is_tight(discount, epsilon):
    mdp, costs = jackpot(discount=discount), np.array([[0, 1], [0, 0.5]])
    mdp = smdjax.constrain(mdp, costs, at_most=5 if discount < 1 else 0.5)
    policy = np.array([[0.9, 0.1], [0.5, 0.5]])
    proof = smdjax.certify(KEY, mdp, policy, samples=10**6)
    truth, best = smdjax.evaluate(mdp, policy), smdjax.optimum(mdp).value
    assert proof.status == Status.OK and proof.samples == 10**6
    assert proof.value_lower <= truth.value and best <= proof.optimum_upper
    assert 0 < best - truth.value <= proof.loss_bound <= best - truth.value + epsilon
    assert proof.level_lower <= truth.levels <= proof.level_upper < proof.level_lower + epsilon


def test_certify_refuses_what_is_not_a_policy():
    with pytest.raises(ValueError, match="shape"):
        smdjax.certify(KEY, jackpot(), np.ones(2))
    with pytest.raises(ValueError, match="sum"):
        smdjax.certify(KEY, jackpot(), np.ones((2, 2)))


def test_smd_sync_stops_on_the_certificate():
    mdp = smdjax.instances.garnet(KEY, states=6, actions=3, branching=3, discount=0.7)
    solver = smdjax.until_certified(smdjax.smd_sync(), epsilon=0.1)
    solution = smdjax.solve(KEY, mdp, solver, 10**7)
    assert solution.status == Status.OK and solution.samples < 10**6
    assert losses(mdp, solution.policy) <= solution.loss_bound <= 0.1
    assert solution.samples == 2 * solution.state.inner.kept.run.samples

    short = smdjax.solve(KEY, mdp, solver, 3000)
    assert short.status == Status.UNCERTIFIED and short.loss_bound > 0.1


def test_best_of_picks_a_good_run_and_counts_them_all():
    mdp = smdjax.instances.garnet(KEY, states=6, actions=3, branching=3, discount=0.7)
    solution = smdjax.solve(KEY, mdp, smdjax.best_of(smdjax.smd(), delta=0.05), 40_000)
    runs, store = solution.state.inner.runs, solution.state.inner.store
    assert runs.samples.shape == (6,)
    assert runs.samples.sum() + store.visits.sum() == solution.samples <= 40_000
    each = losses(mdp, jax.vmap(lambda run: smdjax.result(mdp, run).policy)(runs))
    assert losses(mdp, solution.policy) < np.median(each)


def test_the_mixture_pays_at_most_the_factor_that_the_proof_uses():
    for n in (1, 2, 7, 100, 10**5):
        k = np.arange(n + 1)
        most = xlogy(k, k / n) + xlogy(n - k, 1 - k / n)
        average = betaln(k + 0.5, n - k + 0.5) - betaln(0.5, 0.5)
        assert np.all(most - average <= np.log(2 * np.sqrt(n + 1)))


def one_state(*rewards, offset=0.0):
    """Each action pays `offset`, plus its (size, chance), at the discount 0.9."""
    size, chance = np.array(rewards, float).T

    def step(sizes, chances, key, state, action):
        return state, sizes[-1] + sizes[action] * jax.random.bernoulli(key, chances[action])

    step = jax.tree_util.Partial(step, jnp.append(size, offset), jnp.array(chance, float))
    ends = offset, offset + 1
    return smdjax.from_simulator(step, states=1, actions=len(size), reward_range=ends, discount=0.9)


@pytest.mark.parametrize("offset", [100, 1e4])
def test_a_shared_offset_hides_nothing(offset):
    mdp = one_state((0.875, 1), (1, 0.9), offset=offset)
    solution = smdjax.solve(KEY, mdp, smdjax.guided(epsilon=0.05), 10**7)
    assert solution.status == Status.OK and solution.policy[0, 1] == 1
    assert smdjax.solve(KEY, mdp, smdjax.method("plugin"), 10**6).policy[0, 1] == 1


@pytest.mark.parametrize("chance", [0.999, 1])
def test_a_nearly_sure_reward_is_covered(chance):
    mdp = one_state((1, chance))
    for key in jax.random.split(KEY, 5):
        proof = smdjax.certify(key, mdp, [[1]], samples=10**5)
        lower, upper = float(proof.value_lower), float(proof.optimum_upper)
        assert lower <= 10 * chance <= upper < lower + 0.03


def test_infeasible_needs_proof():
    def needing(level):
        P = np.array([[[1, 0], [0.995, 0.005]], [[0, 1], [0, 1]]])
        mdp = smdjax.from_arrays(P, np.zeros((2, 2)), layout="sas", discount=0.9, start=0)
        return smdjax.constrain(mdp, np.array([[0, 0], [1, 1]]), at_least=level)

    # The best level is 0.43. Many short runs never see the way to it.
    runs = many_runs(needing(0.2), jax.random.split(KEY, 50), 0.05, 400)
    assert (runs.status == Status.UNCERTIFIED).all()
    runs = many_runs(needing(2.0), jax.random.split(KEY, 50), 0.05, 40_000)
    assert np.mean((runs.status == Status.INFEASIBLE) & runs.unmet[:, 0]) > 0.9


@pytest.mark.parametrize("discount", [0.9, 0.9999, 1])
def test_bounds_hold_on_awkward_problems(discount, precision):
    for seed in generated.seeds(10):
        case = generated.generate(seed, without=["single"])
        mdp, truth = padded(case.mdp(discount)), generated.Rational(case.mdp(discount))
        policy = generated.random_policy(seed, mdp)
        proof = smdjax.certify(jax.random.key(seed), mdp, policy, samples=3000, delta=1e-6)
        assert proof.status == Status.OK, seed
        assert float(proof.value_lower) <= truth.values(policy)[0], seed
        assert float(proof.optimum_upper) >= truth.optimal_values()[0], seed
        assert float(proof.loss_bound) >= truth.loss(policy), seed
