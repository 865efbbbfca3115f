"""Element matrices, from the kernels that FFCx compiled.

An *element* is a square matrix between the degrees of freedom of two fine cells. The first ones
are the owned cells themselves, with their boundary terms. Each interior facet that the form
integrates over adds four: its matrix on the two cells beside it, cut into quarters.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.fine._kernels import run_kernel
from slod_fenicsx.fine.integrals import entity_width
from slod_fenicsx.fine.problem import Problem, least_of_all_ranks
from slod_fenicsx.fine.scope import INTEGRAL_TYPES
from slod_fenicsx.fine.units import Units
from slod_fenicsx.support import forms
from slod_fenicsx.support.arrays import ranges, starts
from slod_fenicsx.support.cells import measure

_CELL, _BOUNDARY, _BETWEEN = INTEGRAL_TYPES


@dataclass(frozen=True)
class _Integral:
    """A kernel with its n entities, sorted by the *site* that they add to: a cell or a facet.

    Attributes:
        kind: The type of the integral.
        kernel: The address of the kernel.
        start: Where the entities of each site start in `order`.
        order: (n,) the entities, site after site.
        facets: (n, ·) their local facets.
        permutations: (n, ·) the orientations of those.
        coefficients: (n, ·) their packed coefficients.
    """

    kind: fem.IntegralType
    kernel: int
    start: np.ndarray
    order: np.ndarray
    facets: np.ndarray
    permutations: np.ndarray
    coefficients: np.ndarray


class Elements:
    """Where the elements of a problem lie.

    Attributes:
        num_cells: The number of owned fine cells.
        facets: (f, 4) the interior facets, each as two pairs of a cell and a local facet.
        rows: (e,) the fine cell of each element's rows.
        columns: (e,) that of its columns; `rows` itself if there are no interior facets.
        labels: (e,) the coarse cell that each element belongs to.
        volumes: (num_cells,) the volume of each owned fine cell.
        size: The number p of degrees of freedom of a fine cell.
        units: The scales of the components, which `orient` applies.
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
        self._nodes = self.mesh.geometry.dofmaps[0]
        self._dofmap = self.V.dofmap.list

        listed = [entities for _, entities in forms.integrals_of(problem.form, _BETWEEN)]
        self.facets = np.unique(np.concatenate([[], *listed]).reshape(-1, 4), axis=0).astype(int)
        self.rows = self.columns = np.arange(self.num_cells, dtype=np.int32)
        if listed or self.oriented:
            self.mesh.topology.create_entity_permutations()
        if listed:
            cells = self.facets[:, ::2].astype(np.int32)
            self.columns = np.append(self.rows, cells[:, [0, 1, 0, 1]])
            self.rows = np.append(self.rows, cells[:, [0, 0, 1, 1]])
        self.labels = np.zeros(len(self.rows), dtype=np.int32)

    def on_coarse_mesh(self, labels: np.ndarray, units: Units) -> "Elements":
        """Return the elements with the coarse cell of each owned fine cell, and units. Collective.

        An interior facet belongs to the lower of the coarse cells beside it.
        """
        elements = copy.copy(self)
        elements.units = units
        elements.labels = labels
        if self.columns is not self.rows:
            topology = self.mesh.topology
            with_ghosts = np.full(len(self._dofmap), np.iinfo(np.int32).max, dtype=np.int32)
            with_ghosts[: len(labels)] = labels
            least_of_all_ranks(topology.index_map(topology.dim), with_ghosts)
            of_facets = with_ghosts[self.facets[:, ::2]].min(axis=1)
            elements.labels = np.append(labels, of_facets.repeat(4))
        return elements

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        """Return the (m, p) local degrees of freedom of fine cells."""
        nodes, bs = self._dofmap.take(cells, axis=0), self.V.dofmap.bs
        return nodes if bs == 1 else (bs * nodes[:, :, None] + range(bs)).reshape(-1, self.size)

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """Return the (m, nodes, 3) geometry of fine cells."""
        return self._x.take(self._nodes.take(cells, axis=0), axis=0)

    def positions(self, items: np.ndarray) -> np.ndarray:
        """Return (m, gdim) points that tell elements apart: for a cell, its midpoint."""
        if self.columns is self.rows:
            return self.geometry.midpoints.take(items, axis=0)
        dim, corners = self.mesh.geometry.dim, self.mesh.ufl_cell().num_vertices

        def middle(cells: np.ndarray) -> np.ndarray:
            return np.einsum("mvd->md", self.coordinates(cells)[:, :corners, :dim]) / corners

        x, pieces = middle(self.rows[items]), np.flatnonzero(items >= self.num_cells)
        facet, quarter = np.divmod(items[pieces] - self.num_cells, 4)
        other = middle(self.facets[facet, 2 - 2 * (quarter // 2)])
        x[pieces] += np.where(quarter % 3 == 0, 0.2, 0.35)[:, None] * (other - x[pieces])
        return x

    def orient(self, items: np.ndarray, tensors: np.ndarray, square: bool = True) -> np.ndarray:
        """Turn (m, p, ·) tensors from the reference cell's basis to that of the blocks.

        That is the basis of the mesh, and for square matrices it is scaled by the `units`.
        """
        tensors = self.units.scale(tensors) if square else tensors
        if not self.oriented:
            return tensors
        tensors = transformations(self.V, self.rows[items]) @ tensors
        return tensors @ transformations(self.V, self.columns[items]).mT if square else tensors

    def orient_back(self, items: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `orient` to (m, p, p) tensors."""
        tensors = self.units.scale(tensors)
        if not self.oriented:
            return tensors
        left, right = (transformations(self.V, c[items]) for c in (self.rows, self.columns))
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


class Kernels:
    """Computes a form's element matrices on demand, so that the mesh's never exist at once.

    They are in the basis of the reference cell; see `Elements.orient`.
    """

    def __init__(self, elements: Elements, form: fem.Form[Any]) -> None:
        """Pack the coefficients as they are now."""
        self._elements, self._form = elements, form
        self._constants = np.asarray(fem.pack_constants(form), dtype=complex)
        packed: Any = fem.pack_coefficients(form)
        self.integrals = [
            self._integral(kind, kernel, entities.reshape(-1, entity_width(kind)), packed[kind, i])
            for kind in INTEGRAL_TYPES
            for i, (kernel, entities) in enumerate(forms.integrals_of(form, kind))
        ]

    def _integral(
        self, kind: fem.IntegralType, kernel: int, entities: np.ndarray, coefficients: np.ndarray
    ) -> _Integral:
        elements, topology = self._elements, self._elements.mesh.topology
        site, count = entities[:, 0], elements.num_cells
        facets = np.ascontiguousarray(entities[:, 1::2])
        permutations = np.zeros(facets.shape, dtype=np.uint8)
        if kind == _BETWEEN:
            names = elements.facets[:, :2] @ [8, 1]
            site, count = np.searchsorted(names, entities[:, :2] @ [8, 1]), len(names)
            known = topology.get_facet_permutations().reshape(
                -1, elements.mesh.ufl_cell().num_facets
            )
            permutations = np.ascontiguousarray(known[entities[:, ::2], facets])
        start = starts(np.bincount(site, minlength=count)).astype(np.int32)
        order = np.argsort(site, kind="stable").astype(np.int32)
        # For an interior facet DOLFINx gives two rows.
        coefficients = coefficients.reshape(len(site), coefficients.size // max(len(site), 1))
        return _Integral(kind, kernel, start, order, facets, permutations, coefficients)

    def add(
        self,
        kind: fem.IntegralType,
        sites: np.ndarray,
        coordinates: np.ndarray,
        out: np.ndarray,
        unit: int = 0,
    ) -> np.ndarray:
        """Add the integrals of one type on some sites to their tensors `out`, and return those."""
        for integral in self.integrals:
            if integral.kind == kind and len(sites) and len(integral.order):
                first, last = integral.start[sites], integral.start[sites + 1]
                entities = integral.order[ranges(first, last - first)] if unit else []
                if unit:
                    integral.coefficients[entities, unit] = 1
                run_kernel(
                    integral.kernel,
                    first,
                    last,
                    integral.order,
                    coordinates.reshape(len(sites), -1),
                    integral.facets,
                    integral.permutations,
                    integral.coefficients,
                    self._constants,
                    out.reshape(len(sites), -1),
                )
                if unit:
                    integral.coefficients[entities, unit] = 0
        return out

    def on_cells(self, cells: np.ndarray, coordinates: np.ndarray, columns: int = 0) -> np.ndarray:
        """Return the (m, p, columns or p) cell integrals alone."""
        p = self._elements.size
        return self.add(_CELL, cells, coordinates, np.zeros((len(cells), p, columns or p), complex))

    def matrices(
        self, items: np.ndarray, begun: tuple[np.ndarray, np.ndarray] | None = None, unit: int = 0
    ) -> np.ndarray:
        """Return the (m, p, p) matrices of elements, of which the cells must come first.

        Args:
            items: The elements.
            begun: The cells' coordinates, and what `on_cells` gave for them, to be overwritten.
            unit: If negative, counts from the end to a packed coefficient that is zero, and sets
                it to one.
        """
        elements, p = self._elements, self._elements.size
        cells = items[items < elements.num_cells]
        coordinates, matrices = begun or (
            elements.coordinates(cells),
            np.zeros((len(cells), p, p), complex),
        )
        for kind in (_BOUNDARY,) if begun else (_CELL, _BOUNDARY):
            self.add(kind, cells, coordinates, matrices, unit)
        if len(cells) == len(items):
            return matrices
        facet, quarter = np.divmod(items[len(cells) :] - elements.num_cells, 4)
        sites, which = np.unique(facet, return_inverse=True)
        coordinates = elements.coordinates(elements.facets[sites, ::2].ravel())
        whole = self.add(
            _BETWEEN, sites, coordinates, np.zeros((len(sites), 2, p, 2, p), complex), unit
        )
        return np.concatenate([matrices, whole[which, quarter // 2, :, quarter % 2]])


def source_form(V: fem.FunctionSpace) -> ufl.Form:
    """Return the form (g, v) for sources g that are constant on each fine cell."""
    constants = fem.functionspace(V.mesh, ("DG", 0, V.value_shape))
    return ufl.inner(ufl.TrialFunction(constants), ufl.TestFunction(V)) * ufl.dx
