import numpy as np
import pytest

from smdjax.identity.fingerprint import sketch

pytestmark = pytest.mark.both_versions

SIZES = [1, 7, 1000, 300_000]


def table(size, dtype):
    return np.exp(np.random.default_rng(0).normal(size=size)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", SIZES)
def test_the_last_bits_of_every_entry_may_differ(size, dtype):
    values, rng = table(size, dtype), np.random.default_rng(1)
    bits = values.view(f"i{values.itemsize}")
    for shift in (3, -3, rng.integers(-3, 4, size)):
        assert sketch(values).matches(sketch((bits + shift).astype(bits.dtype).view(dtype)))


@pytest.mark.parametrize(("dtype", "change"), [(np.float32, 1e-3), (np.float64, 1e-8)])
@pytest.mark.parametrize("size", SIZES)
def test_a_small_edit_of_any_one_entry_is_seen(size, dtype, change):
    values = table(size, dtype)
    for place in {0, size // 3, size - 1}:
        edited = values.copy()
        edited[place] *= 1 + change
        assert not sketch(values).matches(sketch(edited))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([-1e9, -1e9, 0.5, 1.5], [-1e9, -1e9, 0.5, 1.501]),  # beside penalties
        ([0.5, 0.5, 1e-7], [0.5, 0.5, 2e-7]),  # a rare event
        ([1e-20, 2e-20], [2e-20, 4e-20]),  # only the units
        ([1_000_000, 3], [1_000_001, 3]),
        ([0.99999], [0.999999]),
        ([0.25, 0.75], [0.75, 0.25]),
        ([0.25, 0], [-0.25, 0]),
        ([np.inf, 1], [np.nan, 1]),
        ([np.inf, 1], [-np.inf, 1]),
        ([0, 0], [0, 1e-30]),
        (np.arange(1000) / 7, np.arange(1000)[[31, *range(1, 31), 0, *range(32, 1000)]] / 7),
    ],
)
def test_awkward_edits_are_seen_in_float32(before, after):
    assert not sketch(np.float32(before)).matches(sketch(np.float32(after)))


def test_what_cancellation_leaves_and_the_signs_of_zero_and_nan_do_not_count():
    assert sketch(np.array([1, 1e-16, 0.0, np.nan])).matches(
        sketch(np.array([1, -1e-16, -0.0, -np.nan]))
    )
