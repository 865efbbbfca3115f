"""Element matrices, from the kernels that FFCx compiled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.problem.integrals import entity_width
from slod_fenicsx.slod.fine._kernels import run_kernel
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.scope import INTEGRAL_TYPES
from slod_fenicsx.support import compat, forms
from slod_fenicsx.support.arrays import ranges, starts

_CELL, _EXTERIOR_FACET, _INTERIOR_FACET = INTEGRAL_TYPES
#: A cell has fewer facets than this, so a cell and a local facet make one number.
_FACET_BOUND = 8


@dataclass(frozen=True)
class _Integral:
    """A kernel with its n entities, sorted by the *site* that they add to: a cell or a facet.

    Attributes:
        type: The type of the integral.
        kernel: The address of the kernel.
        start: Where the entities of each site start in `order`.
        order: (n,) the entities, site after site.
        facets: (n, ·) their local facets.
        permutations: (n, ·) the orientations of those.
        coefficients: (n, ·) their packed coefficients.
    """

    type: fem.IntegralType
    kernel: int
    start: np.ndarray
    order: np.ndarray
    facets: np.ndarray
    permutations: np.ndarray
    coefficients: np.ndarray


class Kernels:
    """Computes a form's element matrices on demand, so that the mesh's never exist at once.

    They are in the basis of the reference cell; see `Elements.orient`.
    """

    def __init__(self, elements: Elements, form: fem.Form) -> None:
        """Pack the coefficients as they are now."""
        self._elements = elements
        # The kernels live as long as the form does.
        self._form = form
        self.pack_constants()
        packed: Any = fem.pack_coefficients(form)
        self.integrals: list[_Integral] = []
        for integral_type in INTEGRAL_TYPES:
            for i, (kernel, flat) in enumerate(forms.integrals_of(form, integral_type)):
                entities = flat.reshape(-1, entity_width(integral_type))
                integral = self._integral(integral_type, kernel, entities, packed[integral_type, i])
                self.integrals.append(integral)

    def pack_constants(self) -> None:
        """Read the values of the form's Constants as they are now."""
        self._constants = np.asarray(fem.pack_constants(self._form), dtype=complex)

    def used_elements(self) -> np.ndarray:
        """Return the elements that any integral adds to, ascending."""
        elements = self._elements
        is_used = np.zeros(len(elements.labels), dtype=bool)
        for integral in self.integrals:
            has_entities = np.diff(integral.start) > 0
            if integral.type == _INTERIOR_FACET:
                is_used[elements.num_cells :] |= has_entities.repeat(4)
            else:
                is_used[: elements.num_cells] |= has_entities
        return np.flatnonzero(is_used)

    def _integral(
        self,
        integral_type: fem.IntegralType,
        kernel: int,
        entities: np.ndarray,
        coefficients: np.ndarray,
    ) -> _Integral:
        """Sort the entities by site. In each row of them, cells and local facets alternate."""
        elements = self._elements
        cells = entities[:, ::2]
        facets = np.ascontiguousarray(entities[:, 1::2])
        if integral_type == _INTERIOR_FACET:
            site = _rows_in(elements.facets, entities)
            num_sites = len(elements.facets)
            mesh = elements.mesh
            of_all_cells = mesh.topology.get_facet_permutations()
            of_all_cells = of_all_cells.reshape(-1, compat.facets_per_cell(mesh))
            permutations = np.ascontiguousarray(of_all_cells[cells, facets])
        else:
            site = cells[:, 0]
            num_sites = elements.num_cells
            permutations = np.zeros(facets.shape, dtype=np.uint8)
        start = starts(np.bincount(site, minlength=num_sites)).astype(np.int32)
        order = np.argsort(site, kind="stable").astype(np.int32)
        # For an interior facet DOLFINx gives two rows of coefficients, which become one here.
        row_length = coefficients.size // max(len(site), 1)
        coefficients = coefficients.reshape(len(site), row_length)
        return _Integral(integral_type, kernel, start, order, facets, permutations, coefficients)

    def _add(
        self,
        integral_type: fem.IntegralType,
        sites: np.ndarray,
        coordinates: np.ndarray,
        out: np.ndarray,
        unit_coefficient: int = 0,
    ) -> None:
        """Add the integrals of one type on some sites to `out`. `matrices` explains the rest."""
        if len(sites) == 0:
            return
        for integral in self.integrals:
            if integral.type != integral_type or len(integral.order) == 0:
                continue
            first = integral.start[sites]
            last = integral.start[sites + 1]
            if unit_coefficient:
                entities = integral.order[ranges(first, last - first)]
                integral.coefficients[entities, unit_coefficient] = 1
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
            if unit_coefficient:
                integral.coefficients[entities, unit_coefficient] = 0

    def on_cells(self, cells: np.ndarray, coordinates: np.ndarray, columns: int = 0) -> np.ndarray:
        """Return the (m, p, columns) cell integrals alone. By default they are square."""
        p = self._elements.size
        tensors = np.zeros((len(cells), p, columns or p), dtype=complex)
        self._add(_CELL, cells, coordinates, tensors)
        return tensors

    def matrices(
        self,
        items: np.ndarray,
        cell_integrals: tuple[np.ndarray, np.ndarray] | None = None,
        unit_coefficient: int = 0,
    ) -> np.ndarray:
        """Return the (m, p, p) matrices of elements, of which the cells must come first.

        Args:
            items: The elements.
            cell_integrals: The cells' coordinates, and what `on_cells` gave for them. That is
                overwritten.
            unit_coefficient: If negative, the index from the end of a packed coefficient that is
                zero. It is taken as one for these matrices.
        """
        elements = self._elements
        cells = items[items < elements.num_cells]
        if cell_integrals is None:
            coordinates = elements.coordinates(cells)
            matrices = np.zeros((len(cells), elements.size, elements.size), dtype=complex)
            self._add(_CELL, cells, coordinates, matrices, unit_coefficient)
        else:
            coordinates, matrices = cell_integrals
        self._add(_EXTERIOR_FACET, cells, coordinates, matrices, unit_coefficient)
        if len(cells) == len(items):
            return matrices
        return np.concatenate([matrices, self._quarters(items[len(cells) :], unit_coefficient)])

    def _quarters(self, items: np.ndarray, unit_coefficient: int) -> np.ndarray:
        """Return the (m, p, p) matrices of elements that belong to interior facets."""
        elements = self._elements
        p = elements.size
        facet, quarter = np.divmod(items - elements.num_cells, 4)
        sites, site_of_item = np.unique(facet, return_inverse=True)
        coordinates = elements.coordinates(elements.facet_cells[sites].ravel())
        whole = np.zeros((len(sites), 2, p, 2, p), dtype=complex)
        self._add(_INTERIOR_FACET, sites, coordinates, whole, unit_coefficient)
        return whole[site_of_item, quarter // 2, :, quarter % 2]


def _rows_in(table: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the row of a sorted (f, 4) table of interior facets that each of some facets is."""
    # Complex numbers sort by their real part first, as the rows do by their first cell and facet.
    weights = np.array([_FACET_BOUND, 1, 1j * _FACET_BOUND, 1j])
    return np.searchsorted(table @ weights, facets @ weights)


def source_form(V: fem.FunctionSpace) -> ufl.Form:
    """Return the form (g, v) for sources g that are constant on each fine cell."""
    constants = fem.functionspace(V.mesh, ("DG", 0, V.value_shape))
    return ufl.inner(ufl.TrialFunction(constants), ufl.TestFunction(V)) * ufl.dx
