"""The estimate of the localization error, from the residuals of a few probe sources.

The probes are piecewise constant, so all of their error is localization error. By Galerkin
orthogonality its cell means nearly vanish. Such an error does not travel, and small problems on
single coarse cells recover its size from the residual on the skeleton.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.arrays import jit, starts
from slod_fenicsx.basis.blocks import Blocks
from slod_fenicsx.fine import banded
from slod_fenicsx.fine.kinds import KindArrays, reduced_matrix, skeleton_sizes
from slod_fenicsx.online.cellwise import expand, residual_on_cell
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.parallel import owner_of, reduce_all


@dataclass(frozen=True)
class Probed:
    """What k probes show. Arrays are whole on every rank.

    Attributes:
        errors: (num_cells, k) squared error on each coarse cell, relative to the whole solution.
        coefficients: (num_functions, k) coefficients, relative to the solution's V-norm.
    """

    errors: np.ndarray
    coefficients: np.ndarray
    defect: np.ndarray


class Prober:
    """Measures the error of solutions for piecewise constant sources."""

    def __init__(self, operator: Operator) -> None:
        """Find which cells share each skeleton degree of freedom. Collective."""
        self._operator, region = operator, operator.region
        dofs = region.skeleton.array[region.skeleton_rows(region.owned)]
        self._start = np.zeros(len(region.owner), dtype=np.int64)
        self._start[region.owned] = starts(region.num_skeleton[region.owned])[:-1]
        owned = region.problem.V.dofmap.index_map.size_local
        self._router, dof = owner_of(region.comm, owned, dofs)
        used = np.zeros(owned, dtype=bool)
        used[dof] = True
        self._dof = (np.cumsum(used) - 1)[dof]
        shape = (np.count_nonzero(used), len(dof))
        self._sum = sp.csc_array((np.ones(len(dof)), self._dof, np.arange(len(dof) + 1)), shape)
        # The stiffer side of an interface takes the larger share of a residual on it.
        arrays = region.kinds.arrays(0)
        sizes = skeleton_sizes(arrays.table, arrays.loads, region.kind[region.owned])
        self._share = sizes / self._assemble(sizes)

    def _assemble(self, rows: np.ndarray) -> np.ndarray:
        """Replace each skeleton value of each cell by the sum over the cells that share it."""
        return self._router.reply((self._sum @ self._router.send(rows)).take(self._dof, axis=0))

    def __call__(self, f: np.ndarray) -> Probed:
        """Probe with the (num_cells, k) coefficients of normalised indicator functions."""
        operator, region = self._operator, self._operator.region
        n, k = f.shape
        coefficients = operator.solve_coarse(f, operator.nothing(k), operator.nothing(k))
        mass = region.medium[:, 0] / region.graph.volumes
        residuals, defects = np.empty((len(self._share), k), complex), np.zeros((n, k), complex)
        norms, errors = np.zeros((2, n, k))
        batches = [(a, region.owned[i]) for a, i in region.kinds.by_type(region.kind[region.owned])]
        for kinds, cells in batches:
            _residuals(
                kinds, cells, region.kind, operator.basis.trial, coefficients, f, mass,
                self._start, residuals, defects, norms,
            )  # fmt: skip
        residuals = self._assemble(residuals.view(float))
        residuals *= self._share[:, None]
        for kinds, cells in batches:
            _local_errors(kinds, cells, region.kind, self._start, residuals.view(complex), defects, errors)
        total = np.maximum(reduce_all(region.comm, norms.sum(axis=0)), np.finfo(float).tiny)
        d = (np.abs(defects)**2*region.kinds.source_norms[region.kind][:,None]**2).sum(0)/total
        return Probed(reduce_all(region.comm, errors) / total, coefficients / np.sqrt(total), np.sqrt(d))


@jit
def _residuals(
    kinds: KindArrays, cells: np.ndarray, kind: np.ndarray, trial: Blocks,
    coefficients: np.ndarray, f: np.ndarray, mass: np.ndarray, start: np.ndarray,
    residuals: np.ndarray, defects: np.ndarray, norms: np.ndarray,
) -> None:  # fmt: skip
    """Find each cell's skeleton residual, the defect f − α of its source, and its ‖u‖²_V."""
    for cell in cells:
        reduced, x = reduced_matrix(kinds, kind[cell]), expand(trial, cell, coefficients)
        nb, residual = len(x) - 1, residual_on_cell(reduced, f[cell], x)
        for j in range(x.shape[1]):
            mean = reduced[nb, nb] * x[nb, j]
            energy = mean * x[nb, j].conjugate()
            for i in range(nb):
                residuals[start[cell] + i, j] = residual[i, j]
                mean += reduced[nb, i] * x[i, j]
                energy += (reduced[i, nb] * f[cell, j] - residual[i, j]) * x[i, j].conjugate()
            square = mean.real**2 + mean.imag**2
            norms[cell, j] = abs(energy + mass[cell] * square) + abs(mass[cell]) * square
            defects[cell, j] = f[cell, j] - x[nb, j]


@jit
def _local_errors(
    kinds: KindArrays, cells: np.ndarray, kind: np.ndarray, start: np.ndarray,
    residuals: np.ndarray, defects: np.ndarray, errors: np.ndarray,
) -> None:  # fmt: skip
    """Solve on each cell for the error with mean zero, and take its energy."""
    for position, cell in enumerate(cells):
        reduced = reduced_matrix(kinds, kind[cell])
        nb, k = len(reduced) - 1, residuals.shape[1]
        gamma = reduced[nb, nb]
        if position == 0 or kind[cell] != kind[cells[position - 1]]:
            constrained = reduced.copy()
            constrained[nb, nb] = -gamma if nb > 0 else 1
            lu = banded.factor(constrained.ravel(), nb + 1, nb + 1, nb + 1)
        x = np.empty((nb + 1, k), np.complex128)
        for j in range(k):
            for i in range(nb):
                x[i, j] = residuals[start[cell] + i, j]
            x[nb, j] = -gamma * defects[cell, j]
        banded.solve(lu, x.view(reduced.dtype))
        for j in range(k):
            energy = (defects[cell, j] - x[nb, j]).conjugate() * gamma * defects[cell, j]
            for i in range(nb):
                energy += x[i, j].conjugate() * residuals[start[cell] + i, j]
            errors[cell, j] = abs(energy)
