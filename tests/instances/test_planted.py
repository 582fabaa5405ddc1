import itertools

import jax
import numpy as np
import pytest

import smdjax
from smdjax import instances

pytestmark = pytest.mark.x64


def dense(mdp):
    table = jax.tree.map(np.asarray, mdp.table)
    P = np.zeros((mdp.pairs, mdp.states))
    np.add.at(P, (table.pair, table.successor), table.probability)
    return P.reshape(mdp.states, mdp.actions, -1)


def test_the_lock_s_ratio_and_mixing_time_hold_over_all_policies():
    mdp = instances.combination_lock(jax.random.key(1), states=4, tau=400)
    P, ratios = dense(mdp), []
    for actions in itertools.product(range(2), repeat=4):
        chain = P[range(4), actions]
        stationary = np.linalg.matrix_power(chain, 500)[0]
        ratios += [*(4 * stationary) ** 2, *(4 * stationary) ** -2]
        mixed = np.linalg.matrix_power(chain, int(mdp.mixing_time))
        assert np.abs(mixed - stationary).sum(axis=1).max() <= 0.5
    assert max(ratios) == pytest.approx(400)


def test_planted_levels_are_at_their_most_under_the_right_actions():
    mdp = instances.planted_feasibility(jax.random.key(0), choices=3, cost_bound=2.5, slack=0.1)
    every = [[*own, 0, 0, 0, 0] for own in itertools.product(range(2), repeat=3)]
    levels = np.asarray(smdjax.evaluate(mdp, np.eye(2)[every]).levels)
    np.testing.assert_allclose([levels.max(axis=0), levels[levels.sum(axis=1).argmax()]], 1.1)
    np.testing.assert_allclose(levels.mean(axis=0), 0.6 * 1.1)
    assert np.max(mdp.table.costs) == 2.5


def test_a_large_planted_game_needs_its_matrix():
    game = instances.planted_game(jax.random.key(0), rows=20, columns=20_000)
    M = np.reshape(game.matrix.entries, (20, -1))
    assert not np.any(game.b) and not np.any(game.c)
    assert np.abs(M.mean(axis=0)).sum() == pytest.approx(0.6, abs=0.01)
    assert (M @ -np.sign(M.sum(axis=0))).max() == pytest.approx(-0.2, abs=0.03)
