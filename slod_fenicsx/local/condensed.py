"""The condensed route: a patch problem is the system on the skeleton between its blocks.

The Schur complements of the blocks sum to a matrix S, and the condensed loads of their sources to
F. With I for the inner values, the responses are U = S_II⁻¹ F_I, and the fluxes S_ΓI U − F_Γ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from slod_fenicsx.fine.condensed import Reduced
from slod_fenicsx.local.dissection import Dissection, Inverse, Term, is_single
from slod_fenicsx.local.patch import Gluing, Patch
from slod_fenicsx.local.responses import LoadResponses, Responses, Spectrum
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import rounded, times
from slod_fenicsx.support.sides import Side

#: A patch, or a part of one, with more inner values than this is dissected.
_DENSE = 256
#: The eigenvalues of RᴴR give singular values down to this share of the largest to five digits.
_SQUARABLE = 3e-6
#: Eigenvalues of RᴴR below this share of the largest are rounding error, and may be negative.
_ROUNDING = 1e-16
#: From so many sources it pays to form only one triangle of RᴴR, and to use LAPACK's MRRR.
_MANY_SOURCES = 200


class _Coupling(NamedTuple):
    """A dense part of S_ΓI, between some values on Γ and some inner ones."""

    outer: np.ndarray | slice
    inner: np.ndarray | slice
    matrix: np.ndarray


class _Solution(NamedTuple):
    """A patch problem that is solved for its sources.

    Attributes:
        U: The responses.
        couplings: The parts of S_ΓI.
        inverse_columns: Returns some columns of S_II⁻¹, given whether single precision will do.
    """

    U: np.ndarray
    couplings: list[_Coupling]
    inverse_columns: Callable[[np.ndarray, bool], np.ndarray]


@dataclass(frozen=True)
class CondensedRoute:
    """Solves patch problems by dense nested dissection.

    Attributes:
        reduced: What is left of each block.
        positions: (blocks, gdim) where the blocks lie.
    """

    reduced: Mapping[int, Reduced]
    positions: np.ndarray

    def respond(self, patch: Patch, loaded: np.ndarray, side: Side) -> Responses:
        """Solve one side of a patch problem, for its sources and for loads on some inner values."""
        gluing = patch.gluing
        blocks = [self.reduced[block] for block in patch.blocks.tolist()]
        matrices = [block.schur[side] for block in blocks]
        dtype = complex if any(matrix.dtype == complex for matrix in matrices) else float
        F = np.zeros((gluing.size, gluing.num_sources), dtype)
        for block, part in zip(blocks, gluing.parts, strict=True):
            add_submatrix(F, part.skeleton, part.sources, block.loads[side])
        F_I = F[: gluing.num_inner]
        F_gamma = F[gluing.num_coordinates :]

        if gluing.num_inner <= _DENSE:
            solution = _solve_densely(gluing, matrices, F_I)
        else:
            solution = _solve_by_dissection(gluing, matrices, F_I, self.positions[patch.blocks])
        U, couplings, inverse_columns = solution
        fluxes = -F_gamma
        for coupling in couplings:
            fluxes[coupling.outer] += times(coupling.matrix, U[coupling.inner])

        def to_loads(single: bool) -> LoadResponses:
            Z = inverse_columns(loaded, single)
            return LoadResponses(Z, partial(_times_fluxes, couplings, Z))

        return Responses(U, fluxes, to_loads)

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix; through the much cheaper RᴴR where that is accurate enough."""
        if smallest:
            squares, vectors = _gram_eigenpairs(matrix)
            sigma = np.sqrt(np.maximum(squares, _ROUNDING * squares[-1]))
            if sigma[smallest - 1] > _SQUARABLE * sigma[-1]:
                return Spectrum(sigma, vectors, matrix @ (vectors / sigma))
        try:
            left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # The faster driver now and then fails to converge.
            left, sigma, right = scipy.linalg.svd(matrix, False, lapack_driver="gesvd")
        return Spectrum(sigma[::-1], right[::-1].conj().T, left[:, ::-1])


def _solve_densely(gluing: Gluing, matrices: list[np.ndarray], F_I: np.ndarray) -> _Solution:
    """Sum the matrices of the blocks, and invert S_II as a whole."""
    S = np.zeros((gluing.size, gluing.num_inner), F_I.dtype)
    for matrix, part in zip(matrices, gluing.parts, strict=True):
        add_submatrix(S, part.skeleton, part.inner, matrix)
    inverse = Inverse(S[: gluing.num_inner])
    coupling = _Coupling(slice(None), slice(None), S[gluing.num_coordinates :])
    return _Solution(inverse.times(F_I), [coupling], lambda which, _single: inverse.columns(which))


def _solve_by_dissection(
    gluing: Gluing, matrices: list[np.ndarray], F_I: np.ndarray, positions: np.ndarray
) -> _Solution:
    """Factor S_II by nested dissection, and leave S_ΓI in one part for each block."""
    terms = [Term(part.inner, matrix) for part, matrix in zip(gluing.parts, matrices, strict=True)]
    dissection = Dissection(terms, positions, _DENSE)
    U = F_I.copy()
    dissection.solve_in_place(U)
    couplings = []
    for matrix, part in zip(matrices, gluing.parts, strict=True):
        rows = np.flatnonzero(part.skeleton >= gluing.num_coordinates)
        columns = np.flatnonzero(part.inner >= 0)
        between = matrix.take(rows, axis=0).take(columns, axis=1)
        outer = part.skeleton[rows] - gluing.num_coordinates
        couplings.append(_Coupling(outer, part.inner[columns], between))

    def inverse_columns(which: np.ndarray, single: bool) -> np.ndarray:
        dtype = rounded(np.empty(0, U.dtype), single).dtype
        Z = np.zeros((gluing.num_inner, len(which)), dtype)
        Z[which, np.arange(len(which))] = 1
        dissection.solve_in_place(Z)
        return Z

    return _Solution(U, couplings, inverse_columns)


def _times_fluxes(couplings: list[_Coupling], Z: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return (left S_ΓI) Z, in the precision of Z."""
    single = is_single(Z)
    left = rounded(left, single)
    transposed_product = np.zeros((len(Z), len(left)), np.result_type(left, Z))
    for outer, inner, matrix in couplings:
        transposed_product[inner] += times(rounded(matrix, single).T, left.T[outer])
    return transposed_product.T @ Z


def _gram_eigenpairs(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of RᴴR, ascending, and its eigenvectors."""
    if R.shape[1] < _MANY_SOURCES:
        return np.linalg.eigh(R.conj().T @ R)
    rank_k_update = scipy.linalg.get_blas_funcs("herk" if R.dtype == complex else "syrk", (R,))
    # BLAS stores by columns, so it takes the transpose without a copy.
    triangle = rank_k_update(1, R.T).T
    return scipy.linalg.eigh(triangle, check_finite=False, driver="evr")
