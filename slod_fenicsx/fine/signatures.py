"""One number for the form on each coarse cell, whatever the ranks and the numbering."""

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.fine.elements import Elements, Kernels
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.parallel import reduce_all

#: Weights of the axes, which make the place of an element in its cell count.
_ALONG = 0.618, 0.2345, 0.1013


def cell_signatures(problem: Problem, graph: CoarseGraph, elements: Elements) -> np.ndarray:
    """Project each coarse cell's element matrices onto a number. Collective.

    Rounding hardly moves it, any real change does, and translated cells get the same. Stored bases
    hold these numbers, so the formula must not change.
    """
    kernels, p, dim = Kernels(elements, problem.form), elements.size, graph.box.shape[1]
    k = np.arange(2 * p * p)
    weights = ((k * k * 40503 + k * 2654435761) & 0xFFFF) / 65536 + 0.5
    sums, step = np.zeros((3, len(graph.box))), max(2**17 // p**2, 1)
    for first in range(0, len(elements.labels), step):
        items = np.arange(first, min(first + step, len(elements.labels)))
        entries, labels = kernels.matrices(items).view(float), elements.labels[items]
        entries, is_cell = entries.reshape(len(items), -1), items < elements.num_cells
        size, projection = np.sqrt(np.einsum("ij,ij->i", entries, entries)), entries @ weights
        fixed = problem.fixed[elements.dofs(elements.rows[items])] @ weights[:p]
        of_cells = is_cell * (projection / (size + 1e-200) + np.log(size + 1e-200) + fixed)
        lower, upper = graph.lower[labels], graph.upper[labels]
        place = 1 + (elements.positions(items) - lower) / (upper - lower) @ _ALONG[:dim]
        # A quarter of a facet's matrix may be rounding error alone, so the cells give its scale.
        terms = of_cells * place, ~is_cell * projection * place, is_cell * size
        for total, values in zip(sums, terms, strict=True):
            np.add.at(total, labels, values)
    of_cells, of_facets, size = reduce_all(problem.comm, sums)
    return of_cells / graph.sizes + np.arcsinh(of_facets / (size + 1e-200))
