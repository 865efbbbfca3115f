"""The fast route: a patch problem is the system on the skeleton between its condensed blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from slod_fenicsx.fine.condensed import Reduced
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import LoadResponses, Responses, Spectrum
from slod_fenicsx.support._dense import CONDITION, invert_in_place
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import rounded, times

#: A patch, or a part of one, with more inner values than this is dissected.
_DENSE = 256
#: The eigenvalues of RᴴR give singular values down to this share of the largest to five digits.
_SQUARABLE = 3e-6


class _Front(NamedTuple):
    """An eliminated front [[P, Q], [R, S]]: its unknowns, P⁻¹, P⁻¹Q and R."""

    pivots: np.ndarray
    border: np.ndarray
    inverse: "_Inverse"
    upper: np.ndarray
    lower: np.ndarray


class _Coupling(NamedTuple):
    """A dense part of the matrix, between some values on Γ and some inner ones."""

    outer: np.ndarray | slice
    inner: np.ndarray | slice
    matrix: np.ndarray


@dataclass(frozen=True)
class CondensedRoute:
    """Solves patch problems by dense nested dissection.

    Attributes:
        reduced: What is left of each block.
        positions: (blocks, gdim) where the blocks lie.
    """

    reduced: Mapping[int, Reduced]
    positions: np.ndarray

    def respond(self, patch: Patch, loaded: np.ndarray, transposed: bool) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        gluing, n, end = patch.gluing, patch.gluing.num_inner, patch.gluing.num_values
        blocks = [self.reduced[block] for block in patch.blocks.tolist()]
        matrices = [block.schur[transposed] for block in blocks]
        dtype = complex if any(matrix.dtype == complex for matrix in matrices) else float
        F = np.zeros((gluing.size, gluing.num_sources), dtype)
        for block, (skeleton, _, sources) in zip(blocks, gluing.parts, strict=True):
            add_submatrix(F, skeleton, sources, block.loads[transposed])
        fronts: list[_Front] = []
        if n <= _DENSE:
            S = np.zeros((gluing.size, n), dtype)
            for matrix, (skeleton, inner, _) in zip(matrices, gluing.parts, strict=True):
                add_submatrix(S, skeleton, inner, matrix)
            inverse, couplings = _Inverse(S[:n]), [_Coupling(slice(None), slice(None), S[end:])]
            U = inverse.times(F[:n])
        else:
            parts = [(part.inner, S) for part, S in zip(gluing.parts, matrices, strict=True)]
            holders = np.bincount(np.concatenate([inner for inner, _ in parts]) + 1)[1:]
            _dissect(parts, self.positions[patch.blocks], holders, fronts)
            U, couplings = _substitute(fronts, F[:n].copy()), []
            for matrix, (skeleton, inner, _) in zip(matrices, gluing.parts, strict=True):
                rows, columns = np.flatnonzero(skeleton >= end), np.flatnonzero(inner >= 0)
                between = matrix.take(rows, axis=0).take(columns, axis=1)
                couplings.append(_Coupling(skeleton[rows] - end, inner[columns], between))
        fluxes = -F[end:]
        for coupling in couplings:
            fluxes[coupling.outer] += times(coupling.matrix, U[coupling.inner])

        def to_loads(single: bool) -> LoadResponses:
            if fronts:
                Z = np.zeros((n, len(loaded)), rounded(F[:0], single).dtype)
                Z[loaded, np.arange(len(loaded))] = 1
                _substitute(fronts, Z)
            else:
                Z = inverse.columns(loaded)
            return LoadResponses(Z, partial(_load_fluxes, couplings, Z))

        return Responses(U, fluxes, to_loads)

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix; through the much cheaper RᴴR where that is accurate enough."""
        if smallest:
            squares, vectors = _eigenpairs(matrix)
            sigma = np.sqrt(np.maximum(squares, 1e-16 * squares[-1]))
            if sigma[smallest - 1] > _SQUARABLE * sigma[-1]:
                return Spectrum(sigma, vectors, matrix @ (vectors / sigma))
        try:
            left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # The faster driver now and then fails to converge.
            left, sigma, right = scipy.linalg.svd(matrix, False, lapack_driver="gesvd")
        return Spectrum(sigma[::-1], right[::-1].conj().T, left[:, ::-1])


def _eigenpairs(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose RᴴR. For a large one it pays to form one triangle only, and to use MRRR."""
    if R.shape[1] < 200:
        return np.linalg.eigh(R.conj().T @ R)
    triangle = scipy.linalg.get_blas_funcs("herk" if R.dtype == complex else "syrk", (R,))(1, R.T).T
    return scipy.linalg.eigh(triangle, check_finite=False, driver="evr")


class _Inverse:
    """The inverse of a dense matrix: as a matrix, or as LU factors if that would lose digits."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._inverse = matrix.copy()
        if not invert_in_place(self._inverse):
            raise np.linalg.LinAlgError("singular matrix")
        condition = np.abs(matrix.diagonal() * self._inverse.diagonal()).max(initial=0)
        self._factors = None
        if condition > CONDITION:
            self._factors = scipy.linalg.lu_factor(matrix, check_finite=False)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Multiply some columns, and keep their precision."""
        single = columns.dtype.char in "fF"
        if self._factors is None:
            return times(rounded(self._inverse, single), columns)
        solved = scipy.linalg.lu_solve(self._factors, columns, check_finite=False)
        return rounded(np.ascontiguousarray(solved), single)

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Return some columns of the inverse."""
        if self._factors is None:
            return self._inverse.take(which, axis=1)
        return self.times(np.eye(len(self._inverse))[:, which])


def _substitute(fronts: list[_Front], u: np.ndarray) -> np.ndarray:
    """Overwrite loads with their responses, in the precision that they have."""
    single = u.dtype.char in "fF"
    for pivots, border, inverse, _, lower in fronts:
        # Most columns are loaded in other parts of the patch.
        loads = u[pivots]
        columns = np.flatnonzero(loads.any(axis=0)).astype(np.int32)
        solved = inverse.times(loads.take(columns, axis=1))
        u[pivots] = 0
        add_submatrix(u, pivots, columns, solved)
        add_submatrix(u, border, columns, times(rounded(lower, single), -solved))
    for front in fronts[-2::-1]:
        u[front.pivots] -= times(rounded(front.upper, single), u[front.border])
    return u


def _dissect(
    parts: list[tuple[np.ndarray, np.ndarray]], x: np.ndarray, holders: np.ndarray, fronts: list
) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate the values that only some blocks hold, and return the rest with its matrix.

    Args:
        parts: For each block, the inner value in each row of its matrix, or −1; and that matrix.
        x: The positions of the blocks.
        holders: For each inner value, the number of blocks of the patch that hold it.
        fronts: Receives the fronts, children first.
    """
    places = np.concatenate([where for where, _ in parts])
    count = np.bincount(places + 1, minlength=len(holders) + 1)[1:]
    if len(parts) > 2 and np.count_nonzero(count) > _DENSE:
        along = x[:, np.ptp(x, axis=0).argmax()]
        order = np.argsort(along, kind="stable")
        split = np.count_nonzero(along < (along.min() + along.max()) / 2) or len(parts) // 2
        halves = np.split(order, [split])
        parts = [_dissect([parts[i] for i in half], x[half], holders, fronts) for half in halves]
        left = np.zeros(len(count), dtype=bool)
        left[parts[0][0]] = left[parts[1][0]] = True
        count *= left
    pivots = np.flatnonzero(count == holders).astype(np.int32)
    border = np.flatnonzero((count > 0) & (count < holders)).astype(np.int32)
    p, place = len(pivots), np.full(len(count) + 1, -1, dtype=np.int32)
    place[pivots], place[border] = np.arange(p), p + np.arange(len(border))
    front = np.zeros((p + len(border),) * 2, np.result_type(*{m.dtype for _, m in parts}))
    for where, matrix in parts:
        add_submatrix(front, place[where], place[where], matrix)
    inverse, lower = _Inverse(front[:p, :p]), front[p:, :p].copy()
    upper = inverse.times(front[:p, p:])
    fronts.append(_Front(pivots, border, inverse, upper, lower))
    front[p:, p:] -= lower @ upper
    return border, front[p:, p:]


def _load_fluxes(couplings: list[_Coupling], Z: np.ndarray, left: np.ndarray) -> np.ndarray:
    single = Z.dtype.char in "fF"
    left = rounded(left, single)
    weights = np.zeros((len(Z), len(left)), np.result_type(left, Z))
    for outer, inner, matrix in couplings:
        weights[inner] += times(rounded(matrix, single).T, left.T[outer])
    return weights.T @ Z
