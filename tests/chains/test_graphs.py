"""SciPy's graph search is never given the repeated entries on which old versions hang."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

import smdjax
from smdjax.chains.graphs import closed_classes
from smdjax.evaluation.host import as_sparse

pytestmark = pytest.mark.both_versions


@pytest.fixture(autouse=True)
def _fail_instead_of_hanging(monkeypatch):
    search = csgraph.connected_components

    def checked(graph, **options):
        entries = np.transpose(graph.tocoo().coords)
        assert len(np.unique(entries, axis=0)) == len(entries)
        return search(graph, **options)

    monkeypatch.setattr(csgraph, "connected_components", checked)


def test_classes_are_found_among_repeated_and_unsorted_entries():
    successors = np.array([2, 1, 2, 1, 0, 0, 3, 3, 2, 2])
    moves = sparse.csr_array((np.ones(10), successors.copy(), [0, 4, 6, 8, 10]))
    recurrent, label = closed_classes(moves)
    assert recurrent.tolist() == [False, False, True, True]
    assert label[0] == label[1] != label[2] == label[3]
    assert moves.indices.tolist() == successors.tolist()


def test_a_traced_inventory_has_its_published_optimum():
    mdp = smdjax.instances.lost_sales(lead_time=1)
    solution = smdjax.solve(jax.random.key(0), mdp, smdjax.exact(), 1)
    assert round(float(smdjax.evaluate(mdp, solution).value), 2) == 4.04


def test_a_table_that_repeats_successors_gives_the_merged_table_s_answers():
    def walk(place, stride, wind):
        return jax.numpy.clip(place + (1 + stride) * wind, 0, 4), -1.0 - 0.7 * stride

    merged = smdjax.from_model(
        walk,
        states=5,
        actions=2,
        events=[1, -1, 1, 0, -1],
        probabilities=[0.4, 0.2, 0.3, 0.1, 0],
        terminal=lambda place: place == 4,
        total=True,
    )
    repeating = merged.replace(dynamics=jax.jit(lambda mdp: mdp.table)(merged))
    assert as_sparse(repeating).moves.has_canonical_format
    assert_allclose(smdjax.optimum(repeating).values, smdjax.optimum(merged).values, rtol=1e-6)
    assert smdjax.mixing_time(repeating) == smdjax.mixing_time(merged)
