"""The search for states merges floats that differ by rounding, and no others."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smdjax
from smdjax.models.search import Levels


def searched(step, start, actions):
    return smdjax.from_model(
        lambda state, action, _: (step(state, action), 0.0),
        start=start,
        actions=actions,
        events=1,
        discount=0.9,
        max_states=2000,
    )


def test_two_floats_stepped_by_tenths_have_eleven_values_each(precision):
    moves = np.array([[0.1, 0], [-0.1, 0], [0, 0.1], [0, -0.1]])
    mdp = searched(lambda state, move: jnp.clip(state + move, 0, 1), np.array([0, 0.5]), moves)
    tenths = np.indices((11, 11)).reshape(2, -1).T
    assert_array_equal(mdp.state_at(np.arange(mdp.states)), (tenths / 10).astype(precision))
    following = np.clip(tenths[:, None] + np.round(10 * moves), 0, 10)
    assert_array_equal(mdp.table.successor, (following @ [11, 1]).ravel())


def test_floats_that_need_no_merging_keep_their_bits():
    # Stored checkpoints and policies hold these very floats.
    mdp = searched(lambda state, move: jnp.minimum(state + move, 1), 0.0, [0.1])
    sums = np.cumsum([0] + [0.1] * 10, dtype=np.float32)
    assert_array_equal(mdp.state_at(np.arange(mdp.states)), np.minimum(sums, 1))


def closure(step, start, dtype):
    """The sorted levels that ``step(value)``, an array of next values, leads to."""
    levels, seen, frontier = Levels(start, dtype), {start}, [start]
    while frontier and len(seen) < 5000:
        before = frontier.pop(0)
        after = step(dtype(before)).astype(dtype).astype(float)
        new = set(levels.merged(after, np.full(len(after), before)).tolist()) - seen
        seen, frontier = seen | new, frontier + sorted(new)
    return sorted(seen)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("step", "count"), [(0.1, 10), (0.001, 1000), (1 / 49, 49), (1100.1, 10), (np.pi / 8, 60)]
)
def test_an_even_step_gives_an_even_grid(step, count, dtype):
    moves = np.array([-step, step], dtype)
    found = closure(lambda x: np.clip(x + moves, 0, dtype(count * step)), 0.0, dtype)
    assert_allclose(found, step * np.arange(count + 1), rtol=1e-6)


DISTINCT = {
    "tiny beside large": (np.float32, [0, 1e-9, 2e-9, 1]),
    "close in float32": (np.float32, [0, 0.3, 0.300001]),
    "close in float64": (np.float64, [0, 0.3, 0.3 + 1e-12]),
    "large whole numbers": (np.float32, [0, 1e7, 1e7 + 1, 1e7 + 2]),
}


@pytest.mark.parametrize("name", DISTINCT)
def test_values_that_differ_stay_apart(name):
    dtype, values = DISTINCT[name]
    assert_allclose(closure(lambda _: np.array(values), 0.0, dtype), values, rtol=2e-7)


def test_the_powers_of_a_half_stay_apart():
    found = closure(lambda x: np.maximum([x / 2], 2.0**-40), 1.0, np.float32)
    assert_allclose(found, 2.0 ** np.arange(-40, 1), rtol=1e-6)


def test_adjacent_floats_are_told_apart_by_their_index():
    mdp = searched(lambda _, move: move, 0.0, [0, 1e7, 1e7 + 1, 1e7 + 2])
    assert mdp.table.successor.tolist() == [0, 1, 2, 3] * 4


def test_a_field_whose_true_values_are_crowded_is_not_merged():
    values = np.float32([0, 0.3, 0.3000001, 0.300002, 1])
    mdp = searched(lambda _, move: move, 0.0, values)
    assert_array_equal(mdp.state_at(np.arange(mdp.states)), values)
