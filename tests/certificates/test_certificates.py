import itertools

import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from tests import generated
from tests.examples import padded

KEY = jax.random.key(0)


def losses(mdp, policies):
    return mdp.sign * (smdjax.optimum(mdp).value - smdjax.evaluate(mdp, policies).value)


def test_smd_sync_stops_on_the_certificate():
    mdp = smdjax.instances.garnet(KEY, states=6, actions=3, branching=3, discount=0.7)
    solver = smdjax.until_certified(smdjax.smd_sync(), epsilon=0.1)
    solution = smdjax.solve(KEY, mdp, solver, 10**7)
    assert solution.status == Status.OK and solution.samples < 10**5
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


@pytest.mark.parametrize("discount", [0.9, 0.9999, 1])
def test_bounds_hold_on_awkward_problems(discount, precision):
    for seed in generated.seeds(10):
        case = generated.generate(seed, without=["single"])
        mdp, truth = padded(case.mdp(discount)), generated.Rational(case.mdp(discount))
        random = generated.random_policy(seed, mdp)
        for policy, samples in ((random, 3000), (np.asarray(smdjax.optimum(mdp).policy), 20_000)):
            proof = smdjax.certify(jax.random.key(seed), mdp, policy, samples=samples, delta=1e-6)
            value, best = truth.values(policy)[0], truth.optimal_values()[0]
            assert proof.status == Status.OK, seed
            assert float(proof.value_lower) <= value <= float(proof.value_upper), seed
            assert float(proof.optimum_lower) <= best <= float(proof.optimum_upper), seed
            assert float(proof.loss_bound) >= truth.loss(policy), seed


def small(**objective):
    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.ones(4), (4, 2)), 5 + rng.random((4, 2))
    R[objective.get("terminal", [])] = 0
    return smdjax.from_arrays(P, R, layout="sas", start=0, **objective)


def test_certify_brackets_costs_and_levels_over_a_horizon():
    mdp = small(horizon=5, discount=0.9, minimize=True, terminal_reward=[3.0, 0, -1, 2])
    mdp, policy = smdjax.constrain(mdp, [[0, 1]] * 4, at_most=3), np.full((5, 4, 2), 0.5)
    proof = smdjax.certify(KEY, mdp, policy, samples=200_000)
    truth, best = smdjax.evaluate(mdp, policy), smdjax.optimum(mdp).value
    assert proof.status == Status.OK and proof.samples == 200_000
    assert proof.optimum_lower <= best < truth.value <= proof.value_upper < truth.value + 0.3
    assert proof.value_lower <= truth.value and best <= proof.optimum_upper
    assert truth.value - best <= proof.loss_bound <= truth.value - best + 0.5
    assert proof.level_lower <= truth.levels <= proof.level_upper < proof.level_lower + 0.1


def test_total_reward_is_certified_given_a_bound_on_the_steps():
    mdp = small(total=True, minimize=True, terminal=[3])
    P = np.random.default_rng(0).dirichlet(np.ones(4), (4, 2))[:3, :, :3]
    steps = max(
        np.linalg.solve(np.eye(3) - P[range(3), actions], np.ones(3)).max()
        for actions in itertools.product(range(2), repeat=3)
    )
    solution = smdjax.solve(KEY, mdp, smdjax.guided(epsilon=1.0, max_steps=steps), 10**7)
    assert solution.status == Status.OK
    assert -1e-6 < losses(mdp, solution.policy) <= solution.loss_bound <= 1
    best = solution.state.inner.kept.candidate.best
    assert best.value_lower <= -smdjax.optimum(mdp).value <= best.optimum_upper


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        ({"total": True, "terminal": [3]}, {"epsilon": 1}, "needs max_steps="),
        ({"total": True}, {"epsilon": 1, "max_steps": 9}, "needs terminal="),
        ({"discount": 0.9}, {"epsilon": 1, "max_steps": 9}, "max_steps is for total reward"),
        ({"discount": 0.9}, {"strict": True}, "strict .* needs an epsilon"),
        ({"discount": 0.9}, {"epsilon": 1, "strict": "yes"}, "true or false"),
    ],
)
def test_a_refusal_says_what_is_missing(objective, options, message):
    with pytest.raises(ValueError, match=message):
        smdjax.solve(KEY, small(**objective), smdjax.guided(**options), 1000)


def test_certify_refuses_what_is_not_a_policy():
    with pytest.raises(ValueError, match="shape"):
        smdjax.certify(KEY, small(discount=0.9), np.ones(2))
    with pytest.raises(ValueError, match="sum"):
        smdjax.certify(KEY, small(discount=0.9), np.ones((4, 2)))


def test_certify_covers_a_nearly_sure_reward():
    def step(key, state, action):
        return state, jax.random.bernoulli(key, 0.999).astype(float)

    mdp = smdjax.from_simulator(step, states=1, actions=1, reward_range=(0, 1), discount=0.9)
    for key in jax.random.split(KEY, 5):
        proof = smdjax.certify(key, mdp, [[1]], samples=10**5)
        assert proof.value_lower <= 9.99 <= proof.optimum_upper < proof.value_lower + 0.03
