"""The fast route: a patch problem is the system on the skeleton between its condensed blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from slod_fenicsx.local.patch import Gluing, Patch
from slod_fenicsx.local.responses import Responses, Spectrum
from slod_fenicsx.support._loops import add_submatrix

#: Parts of a patch with more inner values than this are dissected further.
_DENSE = 400
#: The eigenvalues of RᴴR give singular values down to this share of the largest to six digits.
_SQUARABLE = 1e-5


@dataclass(frozen=True)
class _Front:
    """An eliminated front [[P, Q], [R, S]]: its unknowns, P⁻¹, P⁻¹Q and R."""

    pivots: np.ndarray
    border: np.ndarray
    inverse: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


@dataclass(frozen=True)
class CondensedRoute:
    """Solves patch problems by dense nested dissection.

    Attributes:
        reduced: The reduced matrix of each block.
        positions: (blocks, gdim) where the blocks lie.
    """

    reduced: Mapping[int, np.ndarray]
    positions: np.ndarray

    def respond(self, patch: Patch, loaded: np.ndarray, transposed: bool) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        gluing, n, s = patch.gluing, patch.gluing.num_inner, patch.gluing.num_sources
        matrices = [
            self.reduced[b].T.copy() if transposed else self.reduced[b] for b in patch.blocks
        ]
        dtype = np.result_type(*{matrix.dtype for matrix in matrices})
        parts = [(_within(p, 0, n), matrix) for p, matrix in zip(gluing, matrices, strict=True)]
        x = np.zeros((n, s + len(loaded)), dtype)
        fluxes = np.zeros((gluing.size - gluing.num_values, s), dtype)
        couplings = []
        for places, (inner, matrix) in zip(gluing, parts, strict=True):
            sources, outer = _within(places, n, n + s), _within(places, n + s, gluing.size)
            add_submatrix(x, inner, sources, matrix)
            add_submatrix(fluxes, outer, sources, matrix)
            rows, columns = np.flatnonzero(outer >= 0), np.flatnonzero(inner >= 0)
            if len(rows):
                block = matrix.take(rows, axis=0).take(columns, axis=1)
                couplings.append((outer[rows], inner[columns], block))
        x[:, :s] *= -1
        x[loaded, s + np.arange(len(loaded))] = 1

        fronts: list[_Front] = []
        _dissect(parts, self.positions[patch.blocks], _holders(gluing), fronts)
        for front in fronts:
            _sweep_up(front, x)
        for front in fronts[-2::-1]:
            x[front.pivots] -= _times(front.upper, x[front.border])
        U, Z = np.ascontiguousarray(x[:, :s]), x[:, s:]
        for rows, columns, block in couplings:
            fluxes[rows] += _times(block, U[columns])
        return Responses(U, fluxes, Z, partial(_load_fluxes, couplings, Z))

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix; through the much cheaper RᴴR where that is accurate enough."""
        if smallest:
            squares, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
            sigma = np.sqrt(np.maximum(squares, 1e-16 * squares[-1]))
            if sigma[smallest - 1] > _SQUARABLE * sigma[-1]:
                return Spectrum(sigma, vectors, matrix @ (vectors / sigma))
        try:
            left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # The faster driver now and then fails to converge.
            left, sigma, right = scipy.linalg.svd(matrix, False, lapack_driver="gesvd")
        return Spectrum(sigma[::-1], right[::-1].conj().T, left[:, ::-1])


def _within(places: np.ndarray, first: int, end: int) -> np.ndarray:
    """Count the places in a range from its start, and make the others −1."""
    return np.where((places >= first) & (places < end), places - first, -1)


def _holders(gluing: Gluing) -> np.ndarray:
    return np.bincount(gluing.places)[: gluing.num_inner]


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a @ b for a contiguous b, without making a real a complex."""
    return (a @ b.view(float)).view(b.dtype) if a.dtype == float and b.size else a @ b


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
    pivots, border = (
        np.flatnonzero(count == holders),
        np.flatnonzero((count > 0) & (count < holders)),
    )
    p, place = len(pivots), np.full(len(count) + 1, -1, dtype=np.int32)
    place[pivots], place[border] = np.arange(p), p + np.arange(len(border))
    front = np.zeros((p + len(border),) * 2, np.result_type(*{m.dtype for _, m in parts}))
    for where, matrix in parts:
        add_submatrix(front, place[where], place[where], matrix)
    inverse, lower = _invert(front[:p, :p]), front[p:, :p].copy()
    upper = inverse @ front[:p, p:]
    fronts.append(_Front(pivots, border, inverse, upper, lower))
    return border, front[p:, p:] - lower @ upper


def _invert(matrix: np.ndarray) -> np.ndarray:
    if not len(matrix):
        return matrix
    factor, invert = get_lapack_funcs(("getrf", "getri"), (matrix,))
    lu, pivots, _ = factor(matrix.T)
    inverse, info = invert(lu, pivots, lwork=64 * len(matrix), overwrite_lu=True)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return inverse.T


def _sweep_up(front: _Front, x: np.ndarray) -> None:
    loads = x[front.pivots]
    if not len(front.border):
        x[front.pivots] = _times(front.inverse, loads)
        return
    # Most columns are loaded in other parts of the patch.
    columns = np.flatnonzero(loads.any(axis=0)).astype(np.int32)
    solved = _times(front.inverse, loads.take(columns, axis=1))
    x[front.pivots[:, None], columns] = solved
    add_submatrix(x, front.border.astype(np.int32), columns, _times(front.lower, -solved))


def _load_fluxes(couplings: list, Z: np.ndarray, left: np.ndarray) -> np.ndarray:
    weights, columns = np.zeros((len(Z), len(left)), np.result_type(left, Z)), left.T
    for outer, inner, block in couplings:
        weights[inner] += _times(block.T, columns[outer])
    return weights.T @ Z
