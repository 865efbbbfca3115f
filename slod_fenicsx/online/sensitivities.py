"""The derivative of the form, element by element, for sums that are taken on the blocks."""

import numpy as np

from slod_fenicsx.fine.elements import Elements, Kernels
from slod_fenicsx.online.derivative import Derivative


class Accumulator:
    """Sums G : ∂A/∂m_k over elements, for each owned and ghost degree of freedom k of m.

    Attributes:
        values: The sums.
    """

    def __init__(self, elements: Elements, derivative: Derivative) -> None:
        """Start at zero. Collective."""
        derivative.set_direction(np.zeros(derivative.size))
        self._elements = elements
        self._kernels = Kernels(elements, derivative.form)
        self._dofmap = derivative.direction.function_space.dofmap
        self.values = np.zeros(len(derivative.direction.x.array), dtype=complex)

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        """Add the (m, p, p) sensitivities to the matrices of some elements."""
        elements, nodes, bs = self._elements, self._dofmap.list, self._dofmap.bs
        count, is_cell = nodes.shape[1] * bs, items < elements.num_cells
        G = elements.orient_back(items, G).reshape(len(items), -1)
        facets = elements.facets[(items[~is_cell] - elements.num_cells) // 4]
        # An interior facet packs the values of its first cell, and then those of its second.
        groups = [(is_cell, items[is_cell], count)]
        groups += [(~is_cell, facets[:, 0], 2 * count), (~is_cell, facets[:, 2], count)]
        for chosen, cells, back in groups:
            for k in range(count if len(cells) else 0):
                matrices = self._kernels.matrices(items[chosen], unit=k - back)
                terms = np.einsum("ij,ij->i", matrices.reshape(len(cells), -1), G[chosen])
                np.add.at(self.values, bs * nodes[cells, k // bs] + k % bs, terms)
