"""What a chain's possible moves alone decide: its classes, what it reaches and how wide it is."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# A state with this many times the root of all states as neighbours is a hub. It is the rule by
# which COLAMD, the ordering of SciPy's sparse LU, sets dense rows aside.
_HUB = 10


def rows_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def row_sums(matrix: sparse.csr_array, by_entry: np.ndarray) -> np.ndarray:
    """Each row's sum of its entries times `by_entry`."""
    column = np.zeros(len(by_entry), matrix.indptr.dtype)
    shape = matrix.shape[0], 1
    return sparse.csr_array((matrix.data * by_entry, column, matrix.indptr), shape) @ np.ones(1)


def canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with each row sorted and its repeated entries summed; a copy if that changes it.

    Stored zeros stay, so a row that had an entry still has one.
    """
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def communicating_classes(moves: sparse.csr_array) -> np.ndarray:
    """The number of each state's strongly connected component. A stored zero counts as a move."""
    # Before SciPy 1.18, this search never ends if a row repeats an entry.
    return csgraph.connected_components(canonical(moves), connection="strong")[1]


def closed_classes(moves: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Whether each state is recurrent, and the number of its communicating class."""
    label = communicating_classes(moves)
    source = np.repeat(label, np.diff(moves.indptr))
    closed = np.ones(label.max() + 1, bool)
    closed[source[source != label[moves.indices]]] = False
    return closed[label], label


def reached_from(moves: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    """A mask of the states that moves lead to from the `sources`, a mask, and of those too."""
    moves, size = moves.tocsr(), len(sources)
    # One more state leads to all the sources.
    columns = np.append(moves.indices, np.flatnonzero(sources).astype(moves.indices.dtype))
    offsets = np.append(moves.indptr, len(columns)).astype(moves.indptr.dtype)
    graph = sparse.csr_array((np.ones(len(columns)), columns, offsets), (size + 1,) * 2)
    order = csgraph.breadth_first_order(graph, size, return_predecessors=False)
    return np.bincount(order[1:], minlength=size) > 0


def width(moves: sparse.csr_array) -> int:
    """An estimate of the widest cut through the graph, whose cube is the work of sparse LU."""
    size = moves.shape[0]
    degree = np.bincount(moves.indices, minlength=size) + np.diff(moves.indptr)
    ordinary = degree < _HUB * size**0.5
    hubs = size - int(ordinary.sum())
    graph = moves[ordinary][:, ordinary] if hubs else moves
    if np.count_nonzero(graph.data) <= graph.shape[0]:  # about one successor: trees and cycles
        return hubs + 1
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph))
    return hubs + int(np.abs(place[rows_of(graph)] - place[graph.indices]).max())
