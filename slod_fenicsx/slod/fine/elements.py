"""The elements of a problem: where they lie, and in which basis.

An *element* is a square matrix between the degrees of freedom of two fine cells. The first ones
are the owned cells themselves, with their boundary terms. Each interior facet that the form
integrates over adds four: its matrix on the two cells beside it, cut into quarters. Quarter
q of facet f is the element `num_cells + 4 f + q`. Of the two cells, it has its rows in cell
`q // 2` and its columns in cell `q % 2`.
"""

import copy

import numpy as np
from dolfinx import fem

from slod_fenicsx.problem.form import Problem, least_of_all_ranks
from slod_fenicsx.slod.fine.units import Units
from slod_fenicsx.support import compat, forms
from slod_fenicsx.support.cells import measure

#: A quarter lies at this share of the way from the cell of its rows to the other cell. Any shares
#: below one half that tell the quarters apart would do, but stored bases depend on these.
_QUARTER_OFFSETS = np.array([0.2, 0.35, 0.35, 0.2])


class Elements:
    """Where the elements of a problem lie.

    Attributes:
        num_cells: The number of owned fine cells.
        facets: (f, 4) the interior facets, each as two pairs of a cell and a local facet.
        has_interior_facets: Whether the form integrates over interior facets, on any rank.
        rows: (e,) the fine cell of each element's rows.
        columns: (e,) that of its columns; `rows` itself if there are no interior facets.
        labels: (e,) the coarse cell that each element belongs to.
        volumes: (num_cells,) the volume of each owned fine cell.
        size: The number p of degrees of freedom of a fine cell.
        units: The scales of the components, which `orient` applies.
        oriented: Whether the shape functions depend on the orientation of a cell in the mesh.
        geometry: The measures of the owned fine cells.
    """

    def __init__(self, problem: Problem) -> None:
        """List the elements, in the user's units and all in one coarse cell. Collective."""
        self.V = problem.V
        self.mesh = problem.mesh
        self.geometry = measure(self.mesh)
        self.volumes = self.geometry.volumes
        self.num_cells = len(self.volumes)
        self.size = self.V.dofmap.list.shape[1] * self.V.dofmap.bs
        self.units = Units.as_given(self.V.dofmap.bs)
        self.oriented = self.V.element.needs_dof_transformations
        # DOLFINx makes a copy or a new wrapper at each access.
        self._x = self.mesh.geometry.x
        self._nodes = compat.nodes_of_cells(self.mesh)
        self._dofmap = self.V.dofmap.list

        listed = [
            entities
            for _, entities in forms.integrals_of(problem.form, fem.IntegralType.interior_facet)
        ]
        facets = np.concatenate([[], *listed]).reshape(-1, 4)
        self.facets = np.unique(facets, axis=0).astype(int)
        self.has_interior_facets = bool(listed)
        if self.has_interior_facets or self.oriented:
            self.mesh.topology.create_entity_permutations()

        cells = np.arange(self.num_cells, dtype=np.int32)
        if self.has_interior_facets:
            beside = self.facet_cells.astype(np.int32)
            self.rows = np.append(cells, beside[:, [0, 0, 1, 1]])
            self.columns = np.append(cells, beside[:, [0, 1, 0, 1]])
        else:
            self.rows = cells
            self.columns = cells
        self.labels = np.zeros(len(self.rows), dtype=np.int32)

    @property
    def facet_cells(self) -> np.ndarray:
        """(f, 2) the fine cells beside each interior facet."""
        return self.facets[:, ::2]

    def on_coarse_mesh(self, labels: np.ndarray, units: Units) -> "Elements":
        """Return the elements with the coarse cell of each owned fine cell, and units. Collective.

        An interior facet belongs to the lower of the coarse cells beside it.
        """
        elements = copy.copy(self)
        elements.units = units
        elements.labels = labels
        if self.has_interior_facets:
            topology = self.mesh.topology
            with_ghosts = np.full(len(self._dofmap), np.iinfo(np.int32).max, dtype=np.int32)
            with_ghosts[: len(labels)] = labels
            least_of_all_ranks(topology.index_map(topology.dim), with_ghosts)
            of_facets = with_ghosts[self.facet_cells].min(axis=1)
            elements.labels = np.append(labels, of_facets.repeat(4))
        return elements

    def cells_in(self, marks: np.ndarray) -> np.ndarray:
        """Mark the owned and ghost fine cells of the elements in some marked coarse cells."""
        cells = np.zeros(len(self._dofmap), dtype=bool)
        cells[self.rows[marks[self.labels]]] = True
        return cells

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        """Return the (m, p) local degrees of freedom of fine cells."""
        nodes = self._dofmap.take(cells, axis=0)
        bs = self.V.dofmap.bs
        if bs == 1:
            return nodes
        return (bs * nodes[:, :, None] + range(bs)).reshape(-1, self.size)

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """Return the (m, nodes, 3) geometry of fine cells."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=0)

    def positions(self, items: np.ndarray) -> np.ndarray:
        """Return (m, gdim) points that tell elements apart: for a cell, its midpoint."""
        if not self.has_interior_facets:
            return self.geometry.midpoints.take(items, axis=0)
        x = self._midpoints(self.rows[items])
        of_facets = np.flatnonzero(items >= self.num_cells)
        facet, quarter = np.divmod(items[of_facets] - self.num_cells, 4)
        other_cells = self.facet_cells[facet, 1 - quarter // 2]
        across = self._midpoints(other_cells) - x[of_facets]
        x[of_facets] += _QUARTER_OFFSETS[quarter, None] * across
        return x

    def _midpoints(self, cells: np.ndarray) -> np.ndarray:
        """Return the (m, gdim) midpoints of fine cells, which may be ghosts."""
        num_vertices = compat.vertices_per_cell(self.mesh)
        vertices = self.coordinates(cells)[:, :num_vertices, : self.mesh.geometry.dim]
        return np.einsum("mvd->md", vertices) / num_vertices

    def orient(self, items: np.ndarray, tensors: np.ndarray, square: bool = True) -> np.ndarray:
        """Turn (m, p, ·) tensors from the reference cell's basis to that of the blocks.

        That is the basis of the mesh, and for square matrices it is scaled by the `units`.
        """
        if square:
            tensors = self.units.scale(tensors)
        if not self.oriented:
            return tensors
        tensors = transformations(self.V, self.rows[items]) @ tensors
        if square:
            tensors = tensors @ transformations(self.V, self.columns[items]).mT
        return tensors

    def orient_back(self, items: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `orient` to (m, p, p) tensors."""
        tensors = self.units.scale(tensors)
        if not self.oriented:
            return tensors
        left = transformations(self.V, self.rows[items])
        right = transformations(self.V, self.columns[items])
        return left.mT @ tensors @ right


def transformations(V: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """Return the (m, p, p) matrices T that take a cell's reference basis to that of the mesh."""
    V.mesh.topology.create_entity_permutations()
    codes = V.mesh.topology.get_cell_permutation_info()[cells]
    distinct, which = np.unique(codes, return_inverse=True)
    p = V.element.space_dimension
    matrices = np.tile(np.eye(p), (len(distinct), 1, 1))
    if len(distinct):
        V.element.T_apply(matrices.ravel(), distinct, p)
    return matrices[which]
