import numpy as np
import pytest

import smdjax
from smdjax.running.scoring import scorer


@pytest.mark.x64
def test_problems_that_barely_differ_do_not_share_a_remembered_optimum():
    for discount in (0.9, 0.9 + 1e-11):
        mdp = smdjax.from_arrays(np.ones((1, 1, 1)), [[1.0]], layout="sas", discount=discount)
        assert scorer(mdp).reference().optimal == pytest.approx(1 / (1 - discount), rel=1e-13)
    for entry in (1.0, 1.0 + 1e-6):
        game = smdjax.box_simplex_game([[entry]], 0, 0)
        assert scorer(game).reference().optimal == pytest.approx(-entry, rel=1e-9)
