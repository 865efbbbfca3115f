"""The peer's misfit and gradient: two block solves per source, and a correlation."""

import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

from fixtures import cases

import basix
import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.support import compat

#: So many values of the fields are gathered at a time, which keeps them in the cache.
CHUNK = 2**14


class Correlation:
    """Sums λᵀ (∂A/∂κ) u over sources, for a cellwise κ on equal squares.

    On a cell ∂A/∂κ is −2κ times the mass matrix, less i times that of its boundary edges. The
    free surface needs no exception, since the fields vanish there.
    """

    def __init__(self, case: cases.Case) -> None:
        mesh, element = case.mesh, case.V.element.basix_element
        corners = mesh.geometry.x[compat.nodes_of_cells(mesh)[0]]
        h, degree = np.ptp(corners[:, 0]), 2 * element.degree

        def mass(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
            values = element.tabulate(0, points)[0, :, :, 0]
            return values.T @ (weights[:, None] * values)

        self._dofs, self._entries = case.V.dofmap.list, case.kappa.function_space.dofmap.list[:, 0]
        volume = h * h * mass(*basix.make_quadrature(element.cell_type, degree))
        self._terms = [(np.arange(len(self._dofs)), volume, -2 * case.kappa.x.array[self._entries])]
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        kind = fem.IntegralType.exterior_facet
        cells, sides = fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2).T
        t, weights = basix.make_quadrature(basix.CellType.interval, degree)
        for side, edge in enumerate(basix.topology(element.cell_type)[1]):
            start, end = basix.geometry(element.cell_type)[edge]
            matrix = h * mass(start + t * (end - start), weights)
            self._terms.append((cells[sides == side], matrix, -1j))

    def __call__(self, u: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Return one sum for each entry of κ, from two (unknowns, sources) arrays."""
        u, conjugate = np.ascontiguousarray(u), np.conjugate(adjoint, order="C")
        total = np.zeros(len(self._entries), dtype=complex)
        for cells, matrix, factor in self._terms:
            sums, step = np.empty(len(cells), complex), CHUNK // (len(matrix) * u.shape[1])
            for first in range(0, len(cells), step):
                dofs = self._dofs[cells[first : first + step]].T
                local = u.take(dofs, axis=0)
                weighted = matrix @ local.view(float).reshape(len(matrix), -1)
                weighted = weighted.view(complex).reshape(local.shape)
                sums[first : first + step] = np.vecdot(conjugate.take(dofs, 0), weighted).sum(0)
            total[self._entries[cells]] += factor * sums
        return total


class Misfit:
    """½‖d − d_obs‖² and its gradient in κ, summed over the blocks of sources added so far.

    Attributes:
        correlating: The seconds that the correlation took.
    """

    def __init__(self, case: cases.Case, solve: Callable, receivers: sp.csc_array) -> None:
        self._solve, self._receivers, self._correlation = solve, receivers, Correlation(case)
        self._rows = np.unique(receivers.indices)
        self._weights = receivers[self._rows]
        self.value, self.gradient, self.correlating = 0.0, np.zeros(len(case.kappa.x.array)), 0.0

    def add(self, sources: sp.csc_array, observed: np.ndarray) -> None:
        u = self._solve(sources)
        residual = u[self._rows].T @ self._weights - observed
        adjoint = self._solve(self._receivers @ sp.csc_array(residual.conj().T))
        self.value += np.linalg.norm(residual) ** 2 / 2
        began = time.perf_counter()
        self.gradient -= self._correlation(u, adjoint).real
        self.correlating += time.perf_counter() - began
