"""The errors of solutions for piecewise constant sources, found without a fine solve.

All the error for such a source is localization error. By Galerkin orthogonality its cell means
nearly vanish. Such an error does not travel, and small problems on single coarse cells recover it
from the residual on the skeleton. Only if the basis or the problem is close to unstable does a
travelling part matter too, and one more coarse solve then finds it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.arrays import jit, ranges, starts
from slod_fenicsx.basis.blocks import Blocks
from slod_fenicsx.fine import banded
from slod_fenicsx.fine.kinds import KindArrays, reduced_matrix, skeleton_sizes
from slod_fenicsx.online.cellwise import expand, residual_on_cell
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.online.pieces import Pieces
from slod_fenicsx.parallel import owner_of, reduce_all


@dataclass(frozen=True)
class Probed:
    """What k probes show, with each solution scaled to a V-norm of one. Whole on every rank.

    Attributes:
        coefficients: (num_functions, k) the coarse solutions.
        norms: (num_cells, k) their squared V-norms on each coarse cell.
        local_errors: (num_cells, k) the same of their errors' local parts.
        errors: (k,) the V-norms of their errors.
    """

    coefficients: np.ndarray
    norms: np.ndarray
    local_errors: np.ndarray
    errors: np.ndarray


class Prober:
    """Probes an operator. Its arrays have one row per reduced coordinate of an owned cell."""

    def __init__(self, operator: Operator) -> None:
        """Find which cells share each skeleton degree of freedom. Collective."""
        self._operator, region = operator, operator.region
        nb = region.num_skeleton[region.owned]
        self._start = np.zeros(len(region.owner), dtype=np.int64)
        self._start[region.owned] = starts(nb + 1)[:-1]
        self._skeleton = ranges(self._start[region.owned], nb)
        self._rows = len(self._skeleton) + len(nb)

        owned = region.problem.V.dofmap.index_map.size_local
        dofs = region.skeleton.array[region.skeleton_rows(region.owned)]
        self._router, dof = owner_of(region.comm, owned, dofs)
        used = np.zeros(owned, dtype=bool)
        used[dof] = True
        self._dof = (np.cumsum(used, dtype=np.int32) - 1)[dof]
        shape = (np.count_nonzero(used), len(dof))
        self._sum = sp.csc_array((np.ones(len(dof)), self._dof, np.arange(len(dof) + 1)), shape)
        # The stiffer side of an interface takes the larger share of a residual on it.
        arrays = region.kinds.arrays(0)
        sizes = skeleton_sizes(arrays.table, arrays.loads, region.kind[region.owned])[:, None]
        self._share = sizes / self._assemble(sizes)
        kinds = region.kinds.by_type(region.kind[region.owned])
        self._batches = [(arrays, region.owned[which]) for arrays, which in kinds]

    def _assemble(self, rows: np.ndarray) -> np.ndarray:
        """Replace each skeleton value of each cell by the sum over the cells that share it."""
        return self._router.reply((self._sum @ self._router.send(rows)).take(self._dof, axis=0))

    def _measure(self, c: np.ndarray, f: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Add Φ c to x. Returns each cell's residual for the sources f, and its norms of x."""
        region = self._operator.region
        mass = region.medium[:, 0] / region.graph.volumes
        residuals, norms = np.empty_like(x), np.zeros(f.shape)
        for kinds, cells in self._batches:
            trial = self._operator.basis.trial
            _residuals(
                kinds, cells, region.kind, trial, c, f, mass, self._start, x, residuals, norms
            )
        return residuals, reduce_all(region.comm, norms)

    def __call__(self, f: np.ndarray, thorough: bool) -> Probed:
        """Probe with the (num_cells, k) coefficients of the normalised indicator functions.

        With `thorough` the travelling error is found even where it should be negligible.
        """
        operator, region = self._operator, self._operator.region
        n, k = f.shape
        c = operator.solve_coarse(f, operator.nothing(k), operator.nothing(k))
        u = np.zeros((self._rows, k), dtype=complex)
        e, norms = self._measure(c, f, u)
        e[self._skeleton] = (
            self._assemble(e.take(self._skeleton, axis=0).view(float)).view(complex) * self._share
        )
        local = np.zeros((n, k))
        for kinds, cells in self._batches:
            _local_errors(kinds, cells, region.kind, self._start, e, local)
        total = np.maximum(norms.sum(axis=0), np.finfo(float).tiny)
        local = reduce_all(region.comm, local) / total
        errors, scaled = np.sqrt(local.sum(axis=0)), c / np.sqrt(total)

        # The travelling error is the square of the local one, times the problem's amplification.
        # Rounding in the coarse matrix adds to it with the square of the coefficients.
        dual = (
            region.kinds.source_norms[region.kind[region.owned]] ** 2 @ np.abs(f[region.owned]) ** 2
        )
        gain = np.sqrt(n * total / reduce_all(region.comm, dual)).max()
        if thorough or not (errors.max() ** 2 * gain < 1e-3 and np.linalg.norm(scaled) < 1e3):
            e[self._skeleton] = self._assemble(e[self._skeleton] * self._share)
            where = np.full((n, k), -1)
            where[region.owned] = self._start[region.owned, None] + self._rows * np.arange(k)
            improved = Pieces(where, operator.basis.trial.sizes, (u + e).ravel("F"))
            update = operator.solve_coarse(f, operator.nothing(k), improved)
            errors = np.maximum(errors, np.sqrt(self._measure(update, 0 * f, e)[1].sum(0) / total))
        return Probed(scaled, norms / total, local, errors)


@jit
def _residuals(
    kinds: KindArrays,
    cells: np.ndarray,
    kind: np.ndarray,
    trial: Blocks,
    coefficients: np.ndarray,
    f: np.ndarray,
    mass: np.ndarray,
    start: np.ndarray,
    u: np.ndarray,
    residuals: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Add Φ c to u, and find each cell's residual and ‖u‖²_V ≈ |a(u, u) + κ²ū²| + |κ²ū²|."""
    for cell in cells:
        reduced, x = reduced_matrix(kinds, kind[cell]), expand(trial, cell, coefficients)
        nb, first = len(x) - 1, start[cell]
        for i in range(nb + 1):
            for j in range(x.shape[1]):
                x[i, j] += u[first + i, j]
                u[first + i, j] = x[i, j]
        residual = residual_on_cell(reduced, f[cell], x)
        for j in range(x.shape[1]):
            mean = reduced[nb, nb] * x[nb, j]
            energy = mean * x[nb, j].conjugate()
            for i in range(nb):
                residuals[first + i, j] = residual[i, j]
                mean += reduced[nb, i] * x[i, j]
                energy += (reduced[i, nb] * f[cell, j] - residual[i, j]) * x[i, j].conjugate()
            residuals[first + nb, j] = residual[nb, j]
            square = mean.real**2 + mean.imag**2
            norms[cell, j] = abs(energy + mass[cell] * square) + abs(mass[cell]) * square


@jit
def _local_errors(
    kinds: KindArrays,
    cells: np.ndarray,
    kind: np.ndarray,
    start: np.ndarray,
    e: np.ndarray,
    energies: np.ndarray,
) -> None:
    """Replace each cell's residual in e by the error with mean zero that it causes there."""
    for position, cell in enumerate(cells):
        reduced = reduced_matrix(kinds, kind[cell])
        nb, first = len(reduced) - 1, start[cell]
        gamma = reduced[nb, nb]
        if position == 0 or kind[cell] != kind[cells[position - 1]]:
            # The last unknown is the multiplier of the constraint.
            constrained = reduced.copy()
            constrained[nb, nb] = -gamma if nb > 0 else 1
            lu = banded.factor(constrained.ravel(), nb + 1, nb + 1, nb + 1)
        x = e[first : first + nb + 1].copy()
        for j in range(x.shape[1]):
            x[nb, j] = -x[nb, j]
        banded.solve(lu, x.view(reduced.dtype))
        for j in range(x.shape[1]):
            x[nb, j] = e[first + nb, j] / gamma - x[nb, j] if gamma != 0 else 0
            energy = 0j
            for i in range(nb + 1):
                energy += x[i, j].conjugate() * e[first + i, j]
                e[first + i, j] = x[i, j]
            energies[cell, j] = abs(energy)
