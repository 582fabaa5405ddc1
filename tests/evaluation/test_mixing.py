import numpy as np
import pytest
from numpy.testing import assert_allclose

import smdjax
from smdjax.evaluation import mixing
from smdjax.instances import riverswim
from tests.evaluation import reference
from tests.evaluation.reference import build, one_action


@pytest.mark.x64
@pytest.mark.parametrize("flip", [0.5, 0.1, 1e-3, 1e-12])
def test_two_states(flip):
    mdp = one_action([[1 - flip, flip], [flip, 1 - flip]], [1, 0], 1)
    expected = 1 if flip == 0.5 else np.ceil(np.log(0.5) / np.log1p(-2 * flip))
    assert_allclose(smdjax.mixing_time(mdp), expected, rtol=1e-9)


def test_the_chain_that_breaks_the_papers_bound_on_the_fundamental_matrix():
    chain = np.eye(7)[[1, 2, 3, 4, 5, 6, 6]]
    chain[5, [0, 6]] = 0.25, 0.75
    time = smdjax.mixing_time(one_action(chain, np.zeros(7), 1))
    norm = np.linalg.norm(np.linalg.inv(np.eye(7) - chain + reference.limit_matrix(chain)), np.inf)
    assert time == 6
    assert 2 * time < norm <= 3 * time


@pytest.mark.parametrize(
    ("P", "why"),
    [
        ([[[0, 1]], [[1, 0]]], "period 2"),
        ([[[1, 0]], [[0, 1]]], "2 closed classes"),
        ([[[0.5, 0.5], [1, 0]], [[0.5, 0.5], [0, 1]]], "one action.* 2 closed classes"),
    ],
)
def test_a_chain_that_does_not_mix_gets_a_warning(P, why):
    with pytest.warns(UserWarning, match=f"does not mix.*{why}") as caught:
        assert smdjax.mixing_time(build(P, np.zeros(np.shape(P)[:2]), 1)) == np.inf
    assert caught[0].filename == __file__


def test_a_periodic_transient_class_still_mixes():
    assert smdjax.mixing_time(one_action([[0, 1, 0], [0.5, 0, 0.5], [0, 0, 1]], [0] * 3, 1)) == 4


@pytest.mark.parametrize("work", [10**8, 0], ids=["stepped", "from the bias"])
def test_large_problems_get_a_lower_estimate_of_the_right_size(work, monkeypatch):
    mdp = riverswim(states=100, forward=0.5, back=0.3)
    exact = smdjax.mixing_time(mdp)
    monkeypatch.setattr(mixing, "_SQUARED_STATES", 0)
    monkeypatch.setattr(mixing, "_WORK", work)
    assert exact / 5 <= smdjax.mixing_time(mdp) <= exact
