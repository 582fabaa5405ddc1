"""The bounds hold as often as they claim, and stop doing so when a term is taken out."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import betaln, xlogy

import smdjax
from smdjax import Status
from smdjax.certificates import advantages, noise, response
from smdjax.certificates import bounds as direct_bounds
from smdjax.certificates.bounds import bound_policy, vacuous
from smdjax.empirical.collector import draw_rows, every_pair
from smdjax.empirical.store import empty_store
from tests.certificates import cases

# Running takes longer than compiling here. Every run of `guided` shares one program a precision.
pytestmark = pytest.mark.usefixtures("optimised")

KEY = jax.random.key(0)
# With so large a delta, a bound that is only a little too tight is wrong often.
DELTA = 0.5
# The share of wrong bounds that passes. The proof allows DELTA, and is far from tight.
WRONG = DELTA / 10
# Each case, its epsilon and its most samples. Short runs end before they see what is rare.
RUNS = {
    "tied actions": (cases.tied(), 0.6, 2048),
    "random rewards": (cases.random_rewards(), 0.6, 2048),
    "average reward": (cases.random_rewards(1), 0.2, 2048),
    "a rare reward": (cases.rare_reward(), 0.001, 400),
    "a state not yet seen": (cases.jackpot(), 0.01, 400),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_thousand_adaptive_runs_are_covered(name, precision):
    case, epsilon, samples = RUNS[name]
    mdp, solver = case.simulator(), smdjax.guided(epsilon=epsilon, delta=DELTA)
    runs = [smdjax.solve(key, mdp, solver, samples) for key in jax.random.split(KEY, 200)]
    lost = case.losses([run.policy for run in runs])
    bounds = np.array([run.loss_bound for run in runs])
    # Many runs choose wrongly, and all say something.
    assert np.mean(lost > 1e-3) > 0.1 and bounds.max() < 0.9 * vacuous(mdp).loss_bound
    assert np.mean(lost > bounds) <= WRONG
    assert [run.status == Status.OK for run in runs] == list(bounds <= np.float32(epsilon))


@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_clear_choice_is_certified_long_before_its_value_is_known(discount):
    case = cases.random_rewards(discount)
    case.chance[:] = 0.4, 0.6
    solution = smdjax.solve(KEY, case.simulator(), smdjax.guided(epsilon=1e-3), 10**6)
    # A value this exact would take over 1e7 samples.
    assert solution.status == Status.OK and solution.samples < 100_000
    assert case.losses(solution.policy) <= solution.loss_bound + 1e-9 <= 1e-3


@pytest.mark.parametrize("offset", [100, 1e4])
def test_a_shared_offset_hides_nothing(offset):
    mdp = cases.one_state((0.875, 1), (1, 0.9), offset=offset).simulator()
    solution = smdjax.solve(KEY, mdp, smdjax.guided(epsilon=0.05), 10**7)
    assert solution.status == Status.OK and solution.policy[0, 1] == 1


def test_a_run_in_pieces_is_the_same_run(tmp_path):
    mdp, solver = cases.tied().simulator(), smdjax.guided(epsilon=1e-3)
    smdjax.save_state(tmp_path / "run.npz", mdp, smdjax.solve(KEY, mdp, solver, 3000))
    resumed = smdjax.resume(mdp, smdjax.load_state(tmp_path / "run.npz", mdp), 5000)
    whole = smdjax.solve(KEY, mdp, solver, 8000)
    assert resumed.status == Status.UNCERTIFIED
    assert float(resumed.loss_bound) == pytest.approx(float(whole.loss_bound), rel=1e-3)


def intervals(chance, samples, offset=0.0, unit=1.0):
    """Five runs' bounds on the chance that an action pays."""
    mdp = cases.one_state((1, chance), (1, chance), offset=offset, unit=unit).simulator()
    for key in jax.random.split(KEY, 5):
        solution = smdjax.solve(key, mdp, smdjax.guided(epsilon=1e-9 * unit), samples)
        best = solution.state.inner.kept.candidate.best
        yield [(float(end) / 10 - offset) / unit for end in (best.value_lower, best.optimum_upper)]


@pytest.mark.parametrize("chance", [0.999, 1])
def test_a_nearly_sure_reward_is_covered(chance):
    for lower, upper in intervals(chance, 200_000):
        assert lower <= chance <= upper < lower + 0.003


@pytest.mark.parametrize(("unit", "widest"), [(1e-12, 0.1), (1e-20, 1.001)])
def test_rewards_whose_squares_underflow_are_covered(unit, widest):
    for lower, upper in intervals(0.5, 50_000, unit=unit):
        assert lower <= 0.5 <= upper < lower + widest


@pytest.mark.x64
@pytest.mark.parametrize(("offset", "widest"), [(1e6, 0.003), (1e10, 0.1)])
def test_a_running_mean_that_drifts_under_an_offset_is_covered(offset, widest):
    for lower, upper in intervals(0.999, 200_000, offset=offset):
        assert lower <= 0.999 <= upper < lower + widest


TERMS = "direct unseen", "direct variance", "unseen", "radii", "ellipsoid"


@pytest.fixture(scope="module", params=["inverse", "projections"])
def bounds_without(request):
    """Each bound of "always action 0" over 400 stores, from one program that can drop a term."""
    bernstein, width, most = direct_bounds.bernstein, noise.width, noise.Noise.most

    @jax.jit
    def bounds(kept, mdp):
        def one(key):
            pairs = every_pair(mdp)
            store = empty_store(mdp, 32).add(draw_rows(key, mdp, pairs, 0, len(pairs)))
            policy, delta = jnp.tile(jnp.array([1.0, 0]), mdp.states), jnp.array(DELTA)
            direct = bound_policy(mdp, store, policy, jnp.zeros(0), delta, jnp.zeros((2, 4)))[0]
            errors = advantages.first_errors(jax.random.fold_in(key, 1), mdp)
            tight = advantages.tightened(mdp, store, policy, delta, errors, direct)
            return {"direct": direct.loss_bound, "tight": tight.loss_bound, "all": tight.bounds}

        def no_unseen(deviation, seen, possible, kappa):
            return width(deviation, seen, jnp.where(kept["unseen"], possible, seen), kappa)

        def radii(self, noise, spread):
            return jnp.where(kept["radii"], whole(self, noise, spread), 0)

        def sums(self, rows):
            return jnp.where(kept["ellipsoid"], most(self, rows), 0)

        def direct_width(variances, room, kappa):
            variances = jnp.where(kept["direct variance"], variances, 0)
            return bernstein(variances, jnp.where(kept["direct unseen"], room, 0), kappa)

        kind = response.Inverse if request.param == "inverse" else response.Projections
        whole = kind.radii
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(direct_bounds, "bernstein", direct_width)
            patch.setattr(noise, "width", no_unseen)
            patch.setattr(noise.Noise, "most", sums)
            patch.setattr(kind, "radii", radii)
            patch.setattr(response, "DENSE_SIZE", math.inf if kind is response.Inverse else 0)
            return jax.lax.map(one, jax.random.split(KEY, 400))

    def without(case, *dropped):
        return bounds({term: term not in dropped for term in TERMS}, case.simulator())

    return without


FIRST = np.eye(2)[[0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("case", "which", "dropped"),
    [
        (cases.jackpot(0.003, 0.95), "direct", ["direct unseen"]),
        (cases.one_state((1, 0.5), (1, 0.51)), "direct", ["direct unseen", "direct variance"]),
        (cases.rare_reward(0.002), "tight", ["unseen"]),
        (cases.tied(), "tight", ["radii"]),
        (cases.random_rewards(), "value", ["ellipsoid"]),
    ],
)
def test_the_coverage_fails_without_a_term(bounds_without, case, which, dropped):
    lost, value = case.losses(FIRST), case.values(FIRST)

    def wrong(found):
        best = found["all"]
        return {
            "direct": np.mean(lost > found["direct"]),
            "tight": np.mean(lost > found["tight"]),
            "loss": np.mean(lost > best.loss_bound),
            "value": np.mean(value < best.value_lower),
            "optimum": np.mean(value + lost > best.optimum_upper),
        }

    assert max(wrong(bounds_without(case)).values()) <= WRONG
    assert wrong(bounds_without(case, *dropped))[which] > 2 * WRONG


@pytest.mark.parametrize("bounds_without", ["inverse"], indirect=True)
def test_the_advantages_bound_a_best_policys_loss_far_below_the_direct_bound(bounds_without):
    case = cases.random_rewards(0.9)
    case.chance[:] = 0.9, 0.1
    found = bounds_without(case)
    assert np.median(found["tight"]) < np.median(found["direct"]) / 2


def test_the_mixture_pays_at_most_the_factor_that_the_proof_uses():
    for n in (1, 2, 7, 100, 10**5):
        k = np.arange(n + 1)
        most = xlogy(k, k / n) + xlogy(n - k, 1 - k / n)
        average = betaln(k + 0.5, n - k + 0.5) - betaln(0.5, 0.5)
        assert np.all(most - average <= np.log(2 * np.sqrt(n + 1)))


@pytest.mark.x64
def test_the_closed_form_is_above_the_bound_that_it_stands_for():
    rng = np.random.default_rng(0)
    for _ in range(50):
        samples, kappa = rng.beta(*rng.uniform(0.1, 5, 2), 30) * rng.random(), rng.uniform(0, 0.5)
        centres = 1 + np.append(0, np.geomspace(1e-6, 1e3, 2000))
        exact = (centres - np.exp(np.log(centres[:, None] - samples).mean(axis=1) - kappa)).min()
        mean = samples.mean()
        assert exact <= mean + noise.width(samples.std(), samples.max() - mean, 1 - mean, kappa)
