"""One number for the form on each coarse cell, whatever the ranks and the numbering."""

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.support.parallel import reduce_all

#: Weights of the axes, which make the place of an element in its cell count.
_ALONG = 0.618, 0.2345, 0.1013
#: Element matrices are computed in batches of about so many entries, which fit the cache.
_BATCH_ENTRIES = 2**17
#: Added to norms that may vanish.
_TINY = 1e-200


class Signatures:
    """Projects each coarse cell's element matrices onto a number, as they come by.

    Rounding hardly moves it, any real change does, and translated cells get the same. Stored bases
    hold these numbers, so the formula must not change.
    """

    def __init__(self, problem: Problem, graph: CoarseGraph, elements: Elements) -> None:
        """Start with no element added."""
        self._problem = problem
        self._graph = graph
        self._elements = elements
        self._weights = _irregular_weights(2 * elements.size**2)
        self._sums = np.zeros((3, len(graph.box)))

    def add(self, items: np.ndarray, matrices: np.ndarray) -> None:
        """Add some elements of this rank, given their `Kernels.matrices`."""
        elements = self._elements
        weights = self._weights
        labels = elements.labels[items]
        entries = matrices.view(float).reshape(len(items), len(weights))
        norm = np.sqrt(np.einsum("ij,ij->i", entries, entries))
        projection = entries @ weights
        fixed = self._problem.fixed[elements.dofs(elements.rows[items])] @ weights[: elements.size]
        signature = projection / (norm + _TINY) + np.log(norm + _TINY) + fixed
        place = _place_weights(self._graph, labels, elements.positions(items))

        is_cell = items < elements.num_cells
        cell_sums, facet_sums, norm_sums = self._sums
        np.add.at(cell_sums, labels, is_cell * signature * place)
        np.add.at(facet_sums, labels, ~is_cell * projection * place)
        np.add.at(norm_sums, labels, is_cell * norm)

    def result(self) -> np.ndarray:
        """Return the number of each coarse cell, once all elements have been added. Collective."""
        cell_sums, facet_sums, norm_sums = reduce_all(self._problem.comm, self._sums.copy())
        # A quarter of a facet's matrix may be rounding error alone, so the cells give its scale.
        return cell_sums / self._graph.sizes + np.arcsinh(facet_sums / (norm_sums + _TINY))


def cell_signatures(problem: Problem, graph: CoarseGraph, elements: Elements) -> np.ndarray:
    """Compute the element matrices for their `Signatures` alone. Collective."""
    kernels = Kernels(elements, problem.form)
    signatures = Signatures(problem, graph, elements)
    num_elements = len(elements.labels)
    batch_size = max(_BATCH_ENTRIES // elements.size**2, 1)
    for first in range(0, num_elements, batch_size):
        items = np.arange(first, min(first + batch_size, num_elements))
        signatures.add(items, kernels.matrices(items))
    return signatures.result()


def _irregular_weights(count: int) -> np.ndarray:
    """Return numbers between 0.5 and 1.5 without a pattern, the same in any version of NumPy."""
    k = np.arange(count)
    # The factors are those of Fibonacci hashing, for 16 and for 32 bits.
    hashed = (k * k * 40503 + k * 2654435761) % 2**16
    return hashed / 2**16 + 0.5


def _place_weights(graph: CoarseGraph, labels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return a weight for each of (m, gdim) points, from its place in its coarse cell."""
    lower = graph.lower[labels]
    upper = graph.upper[labels]
    return 1 + (x - lower) / (upper - lower) @ _ALONG[: graph.dim]
