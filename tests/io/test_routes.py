"""What was stored for a file with a column for each action's name serves once it has fewer."""

from pathlib import Path

import numpy as np
import pytest

import smdjax
from smdjax.io import actions
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.cell import Cell

# Its checkpoints have format 1, and 1,000 samples.
FOLDER = Path(__file__).with_name("routes")
pytestmark = [pytest.mark.x64, pytest.mark.filterwarnings("ignore:the 20 actions differ")]


def routes():
    return smdjax.read_mdp(FOLDER / "routes.csv", discount=0.9)


@pytest.mark.parametrize("method", ["exact", "smd-sync"])
def test_a_checkpoint_resumes(method, monkeypatch):
    def resumed(mdp):
        state = smdjax.load_state(FOLDER / f"{method}.npz", mdp)
        return np.asarray(smdjax.resume(mdp, state, 1000).policy)

    wide = routes()
    monkeypatch.setattr(actions, "_SHARED_CELLS", 0)
    narrow = routes()
    assert (wide.actions, narrow.actions) == (20, 2)
    policy = resumed(narrow)
    np.testing.assert_allclose(policy.sum(axis=1), 1)
    expected = resumed(wide)[wide.state, wide.action]
    np.testing.assert_allclose(policy[narrow.state, narrow.action], expected)


def test_a_cell_keeps_its_name(monkeypatch):
    def name():
        catalogue = Catalogue(FOLDER, {"routes": routes}, {"own": smdjax.smd_sync()})
        cell = Cell({"source": "routes"}, {"method": "own"}, {"samples": 100}, "float64", 1)
        return catalogue.identified(cell).name

    wide = name()
    monkeypatch.setattr(actions, "_SHARED_CELLS", 0)
    assert name() == wide
