"""What a rank computes on its own elements, and sends to the owners of their blocks."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.problem.form import Problem, least_of_all_ranks
from slod_fenicsx.slod.fine.contrast import Extremes
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.kernels import Kernels, source_form
from slod_fenicsx.slod.fine.medium import MediumReader
from slod_fenicsx.slod.fine.signatures import Signatures
from slod_fenicsx.slod.fine.sources import SourceRule
from slod_fenicsx.support._loops import lowest_around

#: A node is moved by this share of the way to the middle of its element. If it lies on a cut, it
#: then falls on the same half as the element.
_INWARDS = 0.01
#: A point this close below a cut, in widths of a part, counts as above it, whatever the rounding.
_ON_CUT = 1e-7


class Parcel(NamedTuple):
    """What the owner of a block needs of m elements with p rows each.

    Attributes:
        matrices: (m, p, p) element matrices.
        loads: (m, p, components) integrals of the finite element shape functions.
        dofs: (m, p) global degrees of freedom, or (m, 2p) of rows and columns; −1 if fixed.
        cells: For each of those, the lowest coarse cell around it; −1 if off the skeleton.
        labels: (m,) coarse cells.
        parts: (m, 1 or p) as for `SourceRule.divide`.
        traits: (m, t) likewise.
    """

    matrices: np.ndarray
    loads: np.ndarray
    dofs: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    parts: np.ndarray
    traits: np.ndarray


class Packer:
    """Computes the parcels of this rank's elements, and sums their medium on the way.

    Attributes:
        medium: (coarse cells, 1 + gdim) the integrals of κ² and A over the elements packed so far.
        extremes: The ranges of their medium.
        home: For each owned node of the space, the lowest block that holds it.
    """

    def __init__(
        self,
        problem: Problem,
        graph: CoarseGraph,
        elements: Elements,
        block_of: np.ndarray,
        rule: SourceRule,
    ) -> None:
        """Pack the coefficients, and find the skeleton. Collective."""
        V = problem.V
        self._graph = graph
        self._elements = elements
        self._rule = rule
        self._components = problem.components
        self._form = Kernels(elements, problem.form)
        self._loads = Kernels(elements, fem.form(source_form(V)))
        self._read_medium = MediumReader(V)
        self.medium = np.zeros((len(graph.box), 1 + graph.dim), dtype=complex)
        self.extremes = Extremes.of_nothing(len(graph.box))

        index_map = V.dofmap.index_map
        bs = V.dofmap.bs
        global_nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        global_dofs = (bs * global_nodes[:, None] + range(bs)).ravel()
        self._dofs = np.where(problem.fixed, -1, global_dofs)

        if elements.has_interior_facets:
            nodes = V.dofmap.list[elements.rows]
        else:
            nodes = V.dofmap.list[: elements.num_cells]

        def lowest(values: np.ndarray) -> np.ndarray:
            """Return for each node the lowest value of the elements around it, on any rank."""
            found = np.full(len(global_nodes), np.iinfo(np.int32).max, dtype=np.int32)
            lowest_around(nodes, values, found)
            return least_of_all_ranks(index_map, found)

        blocks = block_of.astype(np.int32)[elements.labels]
        lowest_block = lowest(blocks)
        highest_block = -lowest(-blocks)
        is_interior = lowest_block == highest_block
        self._cells = np.where(is_interior, -1, lowest(elements.labels)).repeat(bs)
        self.home = lowest_block[: index_map.size_local]

    def pack(self, items: np.ndarray, signatures: Signatures | None = None) -> Parcel:
        """Return the parcel of some elements, of which the fine cells must come first.

        They are added to any `signatures` too.
        """
        elements = self._elements
        labels = elements.labels[items]
        cells = items[items < elements.num_cells]
        cell_labels = labels[: len(cells)]
        coordinates = elements.coordinates(cells)

        # The medium is read off the cell integrals, before the facet integrals are added.
        cell_matrices = self._form.on_cells(cells, coordinates)
        medium = self._read_medium(elements.units.scale(cell_matrices), coordinates)
        matrices = self._form.matrices(items, (coordinates, cell_matrices))
        self._check_finite(matrices, labels)
        if signatures is not None:
            signatures.add(items, matrices)
        for total, values in zip(self.medium.T, medium.T, strict=True):
            np.add.at(total, cell_labels, values)
        source_size = self._graph.H.max() / 2**self._rule.cuts
        self.extremes.add(cell_labels, medium, elements.volumes[cells], source_size)

        loads = self._loads.on_cells(cells, coordinates, self._components)
        traits = self._rule.traits(medium[:, 1:], elements.volumes[cells])
        parts = self._parts(cell_labels, coordinates)
        dofs = elements.dofs(elements.rows[items])
        if elements.has_interior_facets:
            dofs = np.hstack([dofs, elements.dofs(elements.columns[items])])
            # The elements of facets have no medium, and lie in no source.
            num_quarters = len(items) - len(cells)
            loads = _append_rows(loads, num_quarters, 0)
            traits = _append_rows(traits, num_quarters, 0)
            parts = _append_rows(parts, num_quarters, -1)
        return Parcel(
            matrices=elements.orient(items, matrices),
            loads=elements.orient(items, loads, square=False),
            dofs=self._dofs.take(dofs),
            cells=self._cells.take(dofs),
            labels=labels,
            parts=parts,
            traits=traits,
        )

    def _check_finite(self, matrices: np.ndarray, labels: np.ndarray) -> None:
        """Raise if an element matrix is not finite, and say where."""
        if np.isfinite(matrices.sum()):
            return
        is_finite = np.isfinite(matrices).all(axis=(1, 2))
        raise not_finite(self._graph, labels[is_finite.argmin()])

    def _parts(self, labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return the part of its coarse cell that each fine cell, or each of its rows, lies in.

        This is what the `cuts` of a stored basis mean, so it must not change.
        """
        if self._rule.cuts == 0:
            return labels[:, None].astype(np.int64)
        num_nodes = coordinates.shape[1]
        weights = (1 - _INWARDS) * self._read_medium.node_weights + _INWARDS / num_nodes
        points = weights @ coordinates[..., : self._graph.dim]
        return _parts_of_cells(self._graph, labels, points, self._rule.cuts)


def not_finite(graph: CoarseGraph, cell: int) -> ValueError:
    """Return the error for a form that is not finite in a coarse cell."""
    return ValueError(
        f"The form is NaN or infinite in {graph.place(cell)}. Look there for a division by zero in "
        "a coefficient, or for a degenerate fine cell."
    )


def _parts_of_cells(graph: CoarseGraph, labels: np.ndarray, x: np.ndarray, cuts: int) -> np.ndarray:
    """Number the parts that (m, k, gdim) points lie in, if their m coarse cells are halved."""
    dim = x.shape[2]
    per_axis = 2**cuts
    lower = graph.lower[labels, None]
    upper = graph.upper[labels, None]
    scaled = (x - lower) / (upper - lower) * per_axis
    index = np.clip((scaled + _ON_CUT).astype(int), 0, per_axis - 1)
    within_cell = index @ per_axis ** np.arange(dim)
    return labels[:, None].astype(np.int64) * per_axis**dim + within_cell


def _append_rows(array: np.ndarray, count: int, value: int) -> np.ndarray:
    """Return an array with so many more rows, which are filled with one value."""
    widths = [(0, count)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=value)
