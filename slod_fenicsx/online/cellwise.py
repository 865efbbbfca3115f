"""Kernels that carry loads down to the coarse system and solutions back up, cell by cell.

They view complex right-hand sides in the type of the cell's matrix, so that a lossless cell works
on real and imaginary parts in real arithmetic.
"""

import numpy as np

from slod_fenicsx.basis.blocks import Blocks, gather
from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import product
from slod_fenicsx.fine import banded
from slod_fenicsx.fine.kinds import KindArrays, reduced_matrix, unpack
from slod_fenicsx.online.pieces import Pieces, columns_on, read_cell


@jit
def condense_loads(
    kinds: KindArrays, cells: np.ndarray, kind: np.ndarray, fine: Pieces, reduced: Pieces
) -> None:
    """Test the pieces of fine loads with the cells' harmonic extensions and bubbles."""
    for position, cell in enumerate(cells):
        ni, pattern, values, load = unpack(kinds, kind[cell])
        if position == 0 or kind[cell] != kind[cells[position - 1]]:
            lu = banded.factor_interior(pattern, values, len(load), ni)
        columns = columns_on(fine, cell)
        x = read_cell(fine, cell, columns)
        banded.solve(lu, x.view(values.dtype))
        banded.subtract_coupling(pattern, values, ni, False, x.view(values.dtype))
        for j, column in enumerate(columns):
            offset = reduced.where[cell, column]
            for i in range(ni, len(x)):
                reduced.values[offset + i - ni] = x[i, j]
            for i in range(ni):
                reduced.values[offset + len(x) - ni] += load[i] * x[i, j]


@jit
def residual_on_cell(reduced: np.ndarray, f: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return (F, γ) f − diag(S, γ) x for k source strengths and (nb + 1, k) coordinates."""
    nb = len(x) - 1
    y = x.copy()
    for j in range(len(f)):
        y[nb, j] = -f[j]
    residual = product(reduced, y.view(reduced.dtype)).view(np.complex128)
    for j in range(len(f)):
        for i in range(nb):
            residual[i, j] = -residual[i, j]
        residual[nb, j] = reduced[nb, nb] * (f[j] - x[nb, j])
    return residual


@jit
def restrict(
    kinds: KindArrays,
    cells: np.ndarray,
    kind: np.ndarray,
    test: Blocks,
    f: np.ndarray,
    loads: Pieces,
    w: Pieces,
    out: np.ndarray,
) -> None:
    """Add to the coarse right-hand sides Ψᵀ(B f + loads − A w), for (num_cells, k) sources f."""
    active = np.empty(f.shape[1], np.int64)
    strengths = np.empty(f.shape[1], np.complex128)
    for cell in cells:
        count, corrected = 0, False
        for j in range(f.shape[1]):
            corrected |= w.where[cell, j] >= 0
            if f[cell, j] != 0 or loads.where[cell, j] >= 0 or w.where[cell, j] >= 0:
                active[count], strengths[count] = j, f[cell, j]
                count += 1
        columns, reduced = active[:count], reduced_matrix(kinds, kind[cell])
        residual = read_cell(loads, cell, columns)
        if corrected:
            left = residual_on_cell(reduced, strengths[:count], read_cell(w, cell, columns))
        for i in range(len(residual)):
            for j in range(count):
                residual[i, j] += left[i, j] if corrected else reduced[i, -1] * strengths[j]
        parts = gather(test, cell)
        for part in range(len(parts)):
            tested = product(parts[part], residual.view(np.float64)).view(np.complex128)
            for i in range(len(tested)):
                row = test.function[test.start[cell] + i]
                for j in range(count):
                    out[row, columns[j]] += tested[i, j] * (1j if part else 1 + 0j)


@jit
def cell_coefficients(
    trial: Blocks, cell: int, num_parts: int, coefficients: np.ndarray
) -> np.ndarray:
    """Return the coefficients that go with the real, and any imaginary, rows of a cell's block."""
    count = trial.start[cell + 1] - trial.start[cell]
    c = np.empty((num_parts * count, coefficients.shape[1]), np.complex128)
    for i in range(count):
        row = np.uint32(trial.function[trial.start[cell] + i])
        for j in range(c.shape[1]):
            c[i, j] = coefficients[row, j]
        if num_parts == 2:
            for j in range(c.shape[1]):
                c[count + i, j] = 1j * coefficients[row, j]
    return c


@jit
def expand(trial: Blocks, cell: int, coefficients: np.ndarray) -> np.ndarray:
    """Return the (nb + 1, k) reduced coordinates on one cell of k coarse solutions."""
    parts = gather(trial, cell)
    c = cell_coefficients(trial, cell, len(parts), coefficients)
    return product(parts.reshape(-1, parts.shape[2]).T, c.view(np.float64)).view(np.complex128)
