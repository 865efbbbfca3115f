"""The derivative of the form, element by element, for sums over many pairs of fields."""

from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from slod_fenicsx.problem.derivative import ByConstant, ByFunction, Derivative, WithLayer
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.support.arrays import by_rows
from slod_fenicsx.support.parallel import owner_of

#: So many values of fields are gathered at a time, which stay in the cache.
_GATHERED = 2**16

_elements: WeakKeyDictionary[Derivative, Elements] = WeakKeyDictionary()


class Accumulator(Protocol):
    """Sums G : ∂A/∂m_k over elements, for each entry k of m."""

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        """Add the (m, p, p) sensitivities to the matrices of some elements."""

    def total(self) -> np.ndarray:
        """Return the sums of all ranks, in the layout of δm. Collective."""


def make_accumulator(elements: Elements, derivative: Derivative) -> Accumulator:
    """Start a sum at zero. Collective."""
    if isinstance(derivative, WithLayer):
        return _WithLayer(elements, derivative)
    if isinstance(derivative, ByFunction):
        return _ForFunction(elements, derivative)
    assert isinstance(derivative, ByConstant)
    return _ForConstant(elements, derivative)


def reached_elements(elements: Elements, derivative: Derivative) -> np.ndarray:
    """Return the elements in which δA may have entries, ascending."""
    is_reached = derivative.is_reached
    of_facets = is_reached[elements.facet_cells].any(axis=1).repeat(4)
    return np.flatnonzero(np.append(is_reached[: elements.num_cells], of_facets))


def sensitivity_by_elements(
    derivative: Derivative, adjoints: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """Return `Derivative.sensitivity`, with one visit of each element for all pairs. Collective."""
    problem = derivative.problem
    if derivative not in _elements:
        _elements[derivative] = Elements(problem)
    elements = _elements[derivative]
    dofmap = problem.V.dofmap
    exchange, at_owner = owner_of(
        problem.comm, dofmap.index_map.size_local, dofmap.index_map.ghosts
    )

    def ghosted(columns: np.ndarray) -> np.ndarray:
        by_node = by_rows(columns).reshape(-1, dofmap.bs, columns.shape[1])
        if problem.comm.size > 1:
            by_node = np.concatenate([by_node, exchange.reply(by_node[at_owner])])
        return by_node.reshape(-1, columns.shape[1])

    left = ghosted(adjoints)
    right = ghosted(fields)
    sums = make_accumulator(elements, derivative)
    items = reached_elements(elements, derivative)
    size = max(_GATHERED // (elements.size * max(left.shape[1], elements.size)), 1)
    for first in range(0, len(items), size):
        batch = items[first : first + size]
        in_rows = left.take(elements.dofs(elements.rows[batch]), axis=0)
        in_columns = right.take(elements.dofs(elements.columns[batch]), axis=0)
        sums.add(batch, in_rows @ in_columns.mT)
    return sums.total()


class _WithLayer:
    def __init__(self, elements: Elements, derivative: WithLayer) -> None:
        self._direct = make_accumulator(elements, derivative.direct)
        self._by_lengths = make_accumulator(elements, derivative.by_lengths)
        self._gradients = derivative.gradients

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        self._direct.add(items, G)
        self._by_lengths.add(items, G)

    def total(self) -> np.ndarray:
        return self._direct.total() + self._by_lengths.total() @ self._gradients


class _ForConstant:
    def __init__(self, elements: Elements, derivative: ByConstant) -> None:
        self._elements = elements
        self._derivative = derivative
        self._kernels = Kernels(elements, derivative.form)
        self._sums = np.zeros(derivative.variable.size, dtype=complex)

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        G = self._elements.orient_back(items, G)
        for entry, direction in enumerate(np.eye(len(self._sums))):
            self._derivative.set_direction(direction)
            self._kernels.pack_constants()
            self._sums[entry] += self._kernels.matrices(items).ravel() @ G.ravel()

    def total(self) -> np.ndarray:
        return self._derivative.variable.to_owners(self._sums)


class _ForFunction:
    def __init__(self, elements: Elements, derivative: ByFunction) -> None:
        self._derivative = derivative
        derivative.set_direction(np.zeros(derivative.variable.size))
        self._elements = elements
        self._kernels = Kernels(elements, derivative.form)
        self._dofmap = derivative.variable.direction.function_space.dofmap
        self._sums = np.zeros(len(derivative.variable.direction.x.array), dtype=complex)

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        elements = self._elements
        G = elements.orient_back(items, G).reshape(len(items), elements.size**2)
        is_cell = items < elements.num_cells
        self._add_on_cells(items[is_cell], G[is_cell], items[is_cell], cells_from_end=1)
        # Each interior facet has four elements. Its row lists a cell and its local facet, twice.
        on_facets = items[~is_cell]
        facets = elements.facets[(on_facets - elements.num_cells) // 4]
        # It packs the values of its first cell, and then those of its second.
        self._add_on_cells(on_facets, G[~is_cell], facets[:, 0], cells_from_end=2)
        self._add_on_cells(on_facets, G[~is_cell], facets[:, 2], cells_from_end=1)

    def total(self) -> np.ndarray:
        return self._derivative.variable.to_owners(self._sums)

    def _add_on_cells(
        self, items: np.ndarray, G: np.ndarray, cells: np.ndarray, cells_from_end: int
    ) -> None:
        """Add the derivatives of some elements by the values of m on one fine cell of each.

        Args:
            items: The elements.
            G: Their sensitivities, one flat matrix in each row.
            cells: The fine cell of each.
            cells_from_end: Where that cell's values of δm start, counted in cells from the end of
                the packed coefficients.
        """
        if len(items) == 0:
            return
        nodes = self._dofmap.list
        bs = self._dofmap.bs
        values_per_cell = nodes.shape[1] * bs
        for k in range(values_per_cell):
            matrices = self._kernels.matrices(
                items, unit_coefficient=k - cells_from_end * values_per_cell
            )
            terms = np.einsum("ij,ij->i", matrices.reshape(len(items), -1), G)
            node, component = divmod(k, bs)
            np.add.at(self._sums, bs * nodes[cells, node] + component, terms)
