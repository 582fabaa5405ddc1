import shutil

import jax.numpy as jnp
import pandas as pd
import pytest

import smdjax
from smdjax.sweep.execution import batch, dispatcher
from smdjax.sweep.execution.run import Execution, Sweep

SOLVER = {"method": "smd-sync", "scale_dual": {"log": [0.01, 100.0]}}
COMPARED = ["scale_dual", "budget", "seed", "samples", "loss", "gap"]


@pytest.fixture
def halving(config):
    def make(points=8, halving=None, **changes):
        halving = {"rungs": 3, "factor": 2} if halving is None else halving
        return config(solver=SOLVER, **changes) | {"search": {"points": points, "halving": halving}}

    return make


@pytest.fixture
def drawn(monkeypatch):
    """The samples that the batches have really drawn."""
    counts, run = [], batch._Running.run

    def counted(self, *args):
        before = self.driver.states.samples[: self.count].sum()
        finished = run(self, *args)
        counts.append(self.driver.states.samples[: self.count].sum() - before)
        return finished

    monkeypatch.setattr(batch._Running, "run", counted)
    return counts


def test_the_best_on_the_tuning_seeds_go_on_from_their_states(halving, sweep, drawn, tmp_path):
    runs = sweep(halving(), tmp_path / "halved")
    assert sum(drawn) == 2 * (8 * 500 + 4 * 500 + 2 * 1000) + 2 * 2 * 2000
    assert Sweep(halving(), None, Execution()).plan().new_samples() == sum(drawn)
    assert set(runs[runs.budget < 2000].seed) == {0, 1} and "planned" not in runs.attrs["settings"]
    for budget, count in ((500, 4), (1000, 2)):
        means = runs[runs.budget == budget].groupby("scale_dual").relative_loss.mean()
        assert set(means.nsmallest(count).index) == set(runs[runs.budget == 2 * budget].scale_dual)

    # A survivor's whole curve is that of the plain search, to the last bit.
    sweep(halving(halving=False), tmp_path / "plain")
    halved, plain = (smdjax.load_sweep(tmp_path / n, curves=True) for n in ("halved", "plain"))
    last = halved[halved.budget == 2000][COMPARED].reset_index(drop=True)
    same = plain[plain.scale_dual.isin(last.scale_dual)][COMPARED].reset_index(drop=True)
    pd.testing.assert_frame_equal(last, same, check_exact=True)


def test_it_survives_a_kill_and_takes_more_points(halving, sweep, drawn, tmp_path, monkeypatch):
    expected = sweep(halving())
    needed, out, taken = sum(drawn), tmp_path / "out", []
    take = dispatcher.Dispatcher._take

    def interrupted(self, future):
        taken.append(None)
        if len(taken) % 3 == 0:
            raise KeyboardInterrupt
        return take(self, future)

    drawn.clear()
    with monkeypatch.context() as patch:
        patch.setattr(dispatcher.Dispatcher, "_take", interrupted)
        for _ in range(50):
            try:
                runs = sweep(halving(), out, checkpoint_seconds=1e-9)
                break
            except KeyboardInterrupt:
                continue
    assert len(taken) > 6 and sum(drawn) == needed
    pd.testing.assert_frame_equal(runs[COMPARED], expected[COMPARED], check_exact=True)

    drawn.clear()
    more = sweep(halving(points=16), out)
    assert sum(drawn) == more.groupby(["scale_dual", "seed"]).samples.max().sum() - needed
    assert len(more.merge(expected[COMPARED])) == len(expected)
    assert more[more.budget == 500].cell.nunique() == 16

    # Without the states, and with the last rung's rows alone to do, the results are the same.
    sweep(halving(), tmp_path / "lost")
    shutil.rmtree(tmp_path / "lost" / "checkpoints")
    again = sweep(halving(points=16), tmp_path / "lost")
    pd.testing.assert_frame_equal(again[COMPARED], more[COMPARED], check_exact=True)


def test_shards_take_whole_brackets_and_pooled_instances_share_one(halving, sweep, tmp_path):
    made = halving(points=4, problem={"discount": [0.7, 0.8], "seed": [0, 1]})
    assert sweep(made, tmp_path / "out", shard=(0, 2)).discount.nunique() == 1
    runs = sweep(made, tmp_path / "out", shard=(1, 2))
    pd.testing.assert_frame_equal(runs, sweep(made))
    last = runs[runs.budget == 2000].groupby("discount")
    assert last.scale_dual.nunique().tolist() == [1, 1] and last.size().tolist() == [8, 8]


def test_a_rung_too_short_for_an_iteration_drops_nobody(halving, sweep):
    with pytest.warns(UserWarning, match="too-few-samples"):
        runs = sweep(halving(points=4, samples=20))
    assert runs.groupby("budget").cell.nunique().to_dict() == {5: 4, 10: 4, 20: 2}


@pytest.mark.filterwarnings("ignore:.*worse than acting at random")
@pytest.mark.parametrize(("minimize", "best"), [(False, 1.0), (True, 0.0)])
def test_a_simulator_is_ranked_by_its_estimated_value(sweep, minimize, best):
    class Fixed(smdjax.Solver):
        share: float = 0.5
        solves = ("discounted",)

        def cost(self, mdp):
            return 1

        def init(self, key, mdp, iterations):
            return ()

        def step(self, key, mdp, inner, done):
            return inner

        def answer(self, mdp, inner, done):
            return smdjax.Answer(policy=jnp.array([[1 - self.share, self.share]]))

    shape = {"states": 1, "actions": 2, "reward_range": (0, 1), "discount": 0.5}
    mdp = smdjax.from_simulator(lambda key, s, a: (s, 1.0 * a), **shape, minimize=minimize)
    made = {
        "solver": {"share": [0.5, 0.0, 1.0, 0.4]},
        "search": {"halving": {"rungs": 2}},
        "run": {"samples": 40_000, "seeds": 2, "curve": 1},
    }
    runs = sweep(made, problems={"own": mdp}, solvers={"fixed": Fixed})
    assert set(runs[runs.budget == 40_000].share) == {best}
