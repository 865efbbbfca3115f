"""The entries of the coarse Petrov–Galerkin matrix ΨᵀAΦ, from the condensed cells."""

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.blocks import Basis, Blocks, alike_together, gather, same_block
from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import product
from slod_fenicsx.fine.kinds import KindArrays, reduced_matrix
from slod_fenicsx.fine.region import Region

#: The multiples of σ² that `damped` may add to the diagonal, in the order in which to try them.
DAMPINGS = (0.1, 0.03, 0.3)


def assemble_coarse(region: Region, basis: Basis) -> sp.coo_array:
    """Return the sum of Ψ_Tᵀ diag(S, γ) Φ_T over this rank's coarse cells T."""
    trial, test, n = basis.trial, basis.test, len(basis.home)
    shape = (len(region.owner), n)
    incidence = sp.csr_array(
        (np.ones(len(trial.function), bool), trial.function, trial.start), shape
    )
    pattern = sp.csr_array(incidence.T @ incidence)
    pattern.sort_indices()
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    values = np.zeros(pattern.nnz, dtype=complex)

    cells = alike_together(trial, region.owned)
    for kinds, which in region.kinds.by_type(region.kind[cells]):
        _add_cells(kinds, cells[which], region.kind, trial, test, indptr, indices, values)
    return sp.csr_array((values, indices, indptr), shape=(n, n)).tocoo()


def damped(matrix: sp.coo_array, region: Region, basis: Basis, damping: float) -> sp.coo_array:
    """Make the matrix of a basis with more functions than cells safely regular.

    Some combinations of such functions have no source and a size of only σ. On them the matrix,
    whose diagonal is of order one, is of order σ². It pairs complex functions without conjugation,
    so by chance it can be far smaller. Adding a multiple of σ² to the diagonal makes that rare,
    and changes the solution in the second order only.
    """
    if len(basis.home) == len(region.owner):
        return matrix
    diagonal = np.flatnonzero(matrix.row == matrix.col)
    diagonal = diagonal[region.owner[basis.home[matrix.row[diagonal]]] == region.comm.rank]
    phase, values = np.sign(np.sign(region.medium[:, 1:]).sum()), matrix.data.copy()
    values[diagonal] += phase * (damping * basis.sigma[matrix.row[diagonal]] ** 2 + 1e-15)
    return sp.coo_array((values, matrix.coords), shape=matrix.shape)


@jit
def _complex_block(parts: np.ndarray) -> np.ndarray:
    block = np.empty(parts.shape[1:], np.complex128)
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            block[i, j] = complex(parts[0, i, j], parts[-1, i, j] * (len(parts) - 1))
    return block


@jit
def _cell_product(reduced: np.ndarray, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return Ψ diag(S, γ) Φᵀ for blocks as `gather` gives them; in real arithmetic if it can."""
    size = len(reduced)
    form = np.zeros((2 if reduced.itemsize == 16 else 1, size, size))
    for i in range(size):
        for j in range(size - 1 if i == size - 1 else 0, size if i == size - 1 else size - 1):
            form[-1, i, j] = reduced[i, j].imag
            form[0, i, j] = reduced[i, j].real
    if len(form) == len(test) == len(trial) == 1:
        real = product(product(test[0], form[0]), trial[0].T)
        return _complex_block(real.reshape(1, len(real), len(real)))
    return product(product(_complex_block(test), _complex_block(form)), _complex_block(trial).T)


@jit
def _add_cells(
    kinds: KindArrays,
    cells: np.ndarray,
    kind: np.ndarray,
    trial: Blocks,
    test: Blocks,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    for position, cell in enumerate(cells):
        before = cells[position - 1]
        alike = same_block(trial, cell, before) and same_block(test, cell, before)
        if position == 0 or kind[cell] != kind[before] or not alike:
            reduced = reduced_matrix(kinds, kind[cell])
            block = _cell_product(reduced, gather(test, cell), gather(trial, cell))
        functions = trial.function[trial.start[cell] : trial.start[cell + 1]]
        for i in range(len(block)):
            k = np.uint64(indptr[functions[i]])
            for j in range(len(block)):
                while indices[k] != functions[j]:
                    k += np.uint64(1)
                values[k] += block[i, j]
