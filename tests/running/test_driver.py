"""The driver's pieces and points, on states that only count."""

import math

import numpy as np

from smdjax.loop.solution import Clock, State
from smdjax.running.driver import Driver


def counting(targets, finishes=math.inf):
    """A driver whose runs stand still after `finishes` iterations, and the pieces that it made."""
    pieces = []

    def at(counts):
        return State(None, None, Clock(*np.divmod(counts, 4), 4, 1), None)

    def step(states, iterations):
        pieces.append(iterations.tolist())
        return at(np.minimum(states.samples + iterations, finishes).astype(int))

    return Driver(at(np.zeros(len(targets), int)), step, np.array(targets)), pieces


def test_each_point_is_recorded_once_at_its_target_however_the_run_is_sliced():
    driver, _ = counting([[3, 50, 900], [7, 7, 20]])
    seen = []

    def record(point, runs):
        seen.append((point, runs.tolist(), driver.states.samples.tolist()))

    slices = 1
    while not driver.run(math.inf, lambda share: False, record):
        slices += 1
    assert slices > 3
    assert seen == [(0, [0, 1], [3, 7]), (1, [0, 1], [50, 7]), (2, [0, 1], [900, 20])]


def test_a_solver_that_has_finished_is_not_stepped_to_the_end_of_its_budget():
    driver, pieces = counting([[10**15]], finishes=8)
    assert driver.run(math.inf, lambda share: True)
    assert driver.states.samples.tolist() == [8] and len(pieces) <= 9
