"""Sizes past the limits are refused before their memory is taken, and long walks show progress."""

import tracemalloc

import pytest

import smdjax
from smdjax._core import progress
from smdjax.instances import forest, lost_sales

SMALL = {"states": 2, "actions": 2, "discount": 0.9}


def model(**sizes):
    return smdjax.from_model(lambda s, a, e: (s, 1.0), **SMALL | {"events": 2} | sizes)


def simulator(**sizes):
    return smdjax.from_simulator(lambda key, s, a: (s, 1.0), reward_range=(0, 1), **SMALL | sizes)


def with_horizon(horizon):
    return forest(states=50).with_objective(horizon=horizon)


TOO_LARGE = [
    (model, {"states": 10**9}, "268,435,456 pairs"),
    (model, {"states": {"stock": range(10**20)}}, "268,435,456 pairs"),
    (model, {"states": 10**8, "actions": 10**8}, "268,435,456 pairs"),
    (model, {"states": None, "start": 0, "actions": 1e9}, "268,435,456 pairs"),
    (model, {"events": 10**9}, "events is over the limit of 268,435,456"),
    (model, {"states": 10**6, "actions": 100, "events": 1000}, "fewer than 100,000,000,000"),
    (model, {"states": None, "start": 0, "actions": 10**5, "events": 10**4}, "give states="),
    (model, {"horizon": 10**9}, "limit of 100,000,000"),
    (simulator, {"actions": 10**9}, "268,435,456 pairs"),
    (simulator, {"states": 10**8, "horizon": 100}, "limit of 2,147,483,648 cells"),
    (forest, {"horizon": 10**9}, "limit of 100,000,000"),
    (with_horizon, {"horizon": 10**8}, "limit of 2,147,483,648 cells"),
    (lost_sales, {"lead_time": 10**9}, "lead_time must be at most 26"),
    (lost_sales, {"demand": 1e9, "max_order": 2, "max_position": 2}, "at most 100,000,000"),
]


@pytest.mark.parametrize(("build", "sizes", "message"), TOO_LARGE)
def test_a_size_past_its_limit_is_refused_in_little_memory(build, sizes, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            build(**sizes)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_each_walk_over_the_outcomes_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "INTERVAL", 0)
    monkeypatch.delenv("SMDJAX_PROGRESS", raising=False)
    _ = model(states=None, start=0).table
    search, check, table = capsys.readouterr().err.splitlines()
    assert search.startswith("searching for the model's states") and search.endswith("1 found")
    assert check.startswith("checking the model") and check.endswith("0 of 4 outcomes")
    assert table.startswith("building the model's table")
