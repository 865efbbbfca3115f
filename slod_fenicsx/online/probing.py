"""The errors of solutions for piecewise constant sources, found without a fine solve.

All the error for such a source is localization error. By Galerkin orthogonality its cell means
nearly vanish. Such an error does not travel, and small problems on single coarse cells recover it
from the residual on the skeleton. Only if the basis or the problem is close to unstable does a
travelling part matter too, and one more coarse solve then finds it.

At high contrast these cell problems can be far off, mostly upwards. The *sharp* check solves for
the error with source correction instead, at about the cost of the patch problems.
"""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.blocks import Blocks, alike_together
from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import invert, product
from slod_fenicsx.fine.kinds import KindArrays, reduced_matrix, skeleton_sizes
from slod_fenicsx.online.cellwise import expand, residual_on_cell
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.online.pieces import Pieces
from slod_fenicsx.support.arrays import ranges, starts
from slod_fenicsx.support.parallel import owner_of, reduce_all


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

    def __init__(self, operator: Operator, counted: np.ndarray) -> None:
        """Measure on the coarse cells that are marked as counted. Collective."""
        self._operator, region, self._counted = operator, operator.region, counted[:, None]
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
        self._num_dofs = int(np.count_nonzero(used))
        # The stiffer side of an interface takes the larger share of a residual on it.
        arrays = region.kinds.arrays(0)
        sizes = skeleton_sizes(arrays.table, arrays.loads, region.kind[region.owned])
        sums = np.bincount(self._dof, self._router.send(sizes))
        self._share = sizes / self._router.reply(sums[self._dof])
        cells = alike_together(operator.basis.trial, region.owned)
        self._batches = [(a, cells[which]) for a, which in region.kinds.by_type(region.kind[cells])]

    def _assemble(self, x: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Replace each skeleton value by a weighted sum over the cells that share it."""
        if self._operator.region.comm.size == 1:
            _sum_shared(x, self._skeleton, self._dof, self._num_dofs, before, after)
            return
        arrived = self._router.send(x.take(self._skeleton, axis=0) * before[:, None])
        ones = np.ones(len(arrived))
        _sum_shared(arrived, np.arange(len(arrived)), self._dof, self._num_dofs, ones, ones)
        x[self._skeleton] = self._router.reply(arrived) * after[:, None]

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
        return residuals, reduce_all(region.comm, norms) * self._counted

    def _pieces(self, x: np.ndarray) -> Pieces:
        region, k = self._operator.region, x.shape[1]
        where = np.full((len(region.owner), k), -1)
        where[region.owned] = self._start[region.owned, None] + self._rows * np.arange(k)
        return Pieces(where, self._operator.basis.trial.sizes, x.ravel("F"))

    def _share_out(self, residuals: np.ndarray) -> None:
        """Sum the cells' residuals on the skeleton, where they nearly cancel, and split the sum."""
        self._assemble(residuals, np.ones_like(self._share), self._share)

    def __call__(self, f: np.ndarray, spread: int, sharp_below: float | None) -> Probed:
        """Probe with the (num_cells, k) coefficients of the normalised indicator functions.

        Column `spread` must be a random source, which excites any resonance. If the quick errors
        are all below `sharp_below`, sharp ones replace them.
        """
        operator, region = self._operator, self._operator.region
        nothing = operator.nothing(f.shape[1])
        c = operator.solve_coarse(f, nothing, nothing)
        u = np.zeros((self._rows, f.shape[1]), dtype=complex)
        e, norms = self._measure(c, f, u)
        total = np.maximum(norms.sum(axis=0), np.finfo(float).tiny)
        self._share_out(e)
        local = np.zeros(f.shape)
        for kinds, cells in self._batches:
            _local_errors(kinds, cells, region.kind, self._start, e, local)
        local = reduce_all(region.comm, local) * self._counted / total
        errors, scaled = np.sqrt(local.sum(axis=0)), c / np.sqrt(total)

        # The travelling error is the square of the local one, times the problem's amplification.
        # Rounding in the coarse matrix adds to it with the square of the coefficients.
        weights = region.kinds.source_norms[region.kind[region.owned]] ** 2
        dual = reduce_all(region.comm, weights @ np.abs(f[region.owned]) ** 2)
        travelling = np.sqrt(len(f) * total / dual) * errors**2
        suspect = not (travelling[spread] < 1e-2 and np.linalg.norm(scaled) < 1e4)
        if sharp_below is not None and errors.max() < sharp_below:
            local = self._solve_for_errors(c, f) / total
            errors = np.sqrt(local.sum(axis=0))
        elif suspect:
            self._assemble(e, self._share, np.ones_like(self._share))
            update = operator.solve_coarse(f, nothing, self._pieces(u + e))
            whole = self._measure(update, 0 * f, e)[1].sum(axis=0)
            # This one errs upwards, so it only counts where it is well above the local part.
            errors = np.maximum(errors, np.sqrt(whole / total) / 2)
        return Probed(scaled, norms / total, local, errors)

    def _solve_for_errors(self, c: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the squared errors per cell, as one step of defect correction finds them."""
        operator, region = self._operator, self._operator.region
        bubbles = self._start[region.owned] + region.num_skeleton[region.owned]
        x, sources = np.zeros((self._rows, f.shape[1]), dtype=complex), np.zeros_like(f)
        self._measure(c, f, x)
        # The residual is the piecewise constant part of f that Φ c misses, and the basis's fluxes.
        sources[region.owned] = x[bubbles]
        fluxes = self._measure(0 * c, sources, x)[0]
        self._share_out(fluxes)
        loads = self._pieces(fluxes)
        w = operator.correction(loads, loads.where >= 0, None)
        update = operator.solve_coarse(f - sources, loads, w)
        x = np.column_stack([w.take(region.owned, 0 * region.owned + j) for j in range(f.shape[1])])
        return self._measure(update, 0 * f, x)[1]


@jit
def _sum_shared(
    x: np.ndarray,
    rows: np.ndarray,
    dof: np.ndarray,
    num_dofs: int,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    parts = x.view(np.float64)
    sums = np.zeros((num_dofs, parts.shape[1]))
    for i, row in enumerate(rows):
        for j in range(parts.shape[1]):
            sums[np.uint32(dof[i]), j] += before[i] * parts[np.uint64(row), j]
    for i, row in enumerate(rows):
        for j in range(parts.shape[1]):
            parts[np.uint64(row), j] = after[i] * sums[np.uint32(dof[i]), j]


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
            inverse = reduced.copy()
            inverse[nb, nb] = -gamma if nb > 0 else 1
            if not invert(inverse):
                inverse.fill(np.nan)
        x = e[first : first + nb + 1].copy()
        for j in range(x.shape[1]):
            x[nb, j] = -x[nb, j]
        x = product(inverse, x.view(reduced.dtype)).view(np.complex128)
        for j in range(x.shape[1]):
            x[nb, j] = e[first + nb, j] / gamma - x[nb, j] if gamma != 0 else 0
            energy = 0j
            for i in range(nb + 1):
                energy += x[i, j].conjugate() * e[first + i, j]
                e[first + i, j] = x[i, j]
            energies[cell, j] = abs(energy)
