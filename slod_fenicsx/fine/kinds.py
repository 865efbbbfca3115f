"""The distinct coarse cells of a rank, each stored and condensed once.

Inside a coarse cell, every response to a piecewise constant source is the Helmholtz-harmonic
extension of its nb skeleton values plus a multiple α of the bubble A_II⁻¹ b_I. These nb + 1
numbers are the cell's *reduced coordinates*. In them the form is diag(S, γ), and the cell's
source has the load (F, γ):

    S = A_BB − A_BI A_II⁻¹ A_IB,   F = b_B − A_BI A_II⁻¹ b_I,   γ = b_Iᵀ A_II⁻¹ b_I.

The *reduced matrix* [[S, F], [F'ᵀ, γ]] holds all three, and the F' of the transposed form. Its
last row gives the cell mean of a function from its reduced coordinates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slod_fenicsx.compilation import jit
from slod_fenicsx.fine import banded
from slod_fenicsx.fine.cell_matrix import CellMatrix, agree, summarise, transposed
from slod_fenicsx.support.arrays import Pool, together

#: Columns of the table of kinds: sizes, then offsets into the pools.
NI, NB, NNZ, COMPLEX, PATTERN, VALUES, LOAD, REDUCED = range(8)


class KindArrays(NamedTuple):
    """The real or the complex kinds, as kernels take them. See `unpack` and `reduced_matrix`."""

    table: np.ndarray
    patterns: np.ndarray
    loads: np.ndarray
    values: np.ndarray
    reduced: np.ndarray


class Kinds:
    """A register of cell matrices in which equal ones, up to rounding, share a number.

    Attributes:
        table: One row per kind, valid after `close`.
        source_norms: Per kind, an estimate of the dual norm of its normalised indicator function.
        signatures: Per kind, one number that stands for its matrix.
        symmetric: Whether all matrices so far equal their transposes.
    """

    def __init__(self, dim: int, tol: float) -> None:
        """Start empty. Entries that differ by `tol` times their row's size count as equal."""
        self._dim, self._tol = dim, tol
        self._rows: list[tuple[int, ...]] = []
        self._norms: list[float] = []
        self._marks: list[float] = []
        self._pattern_offsets: dict[tuple[int, int], int] = {}
        self._alike: dict[tuple[int, ...], list[int]] = {}
        self._patterns, self._loads = Pool(np.int32), Pool(float)
        self._values, self._reduced = (Pool(float), Pool(complex)), (Pool(float), Pool(complex))
        self.table = np.zeros((0, 8), dtype=np.int64)
        self.source_norms = self.signatures = np.zeros(0)
        self.symmetric = True

    def add(self, cell: CellMatrix) -> int:
        """Return the kind of a cell matrix, registering it if it is new."""
        ni, pattern, values, load = cell
        n, is_complex = len(load), int(values.dtype == complex)
        name, sizes, mark, weight = summarise(pattern, values, load)
        if name not in self._pattern_offsets:
            self._pattern_offsets[name] = self._patterns.append(pattern)
        offset = self._pattern_offsets[name]

        # The signature only finds candidates. The entries decide.
        bucket = round(mark / (1e4 * self._tol) + 0.123)
        alike = self._alike.setdefault((offset, ni, is_complex, bucket), [])
        for kind in alike[:-9:-1]:
            other = self.matrix(kind)
            if agree(pattern, values, load, other.values, other.load, sizes, self._tol):
                return kind

        alike.append(len(self._rows))
        self._marks.append(mark)
        if self.symmetric:
            mirrored = transposed(pattern, values, n)
            self.symmetric = agree(pattern, values, load, mirrored, load, sizes, 1e-14)
        # With m = H/h, dividing squared entries by sizes/m gives the dual norm of a flux, and
        # dividing by 4 sizes/m² that of a source, up to factors that depend on neither h nor units.
        m = max(ni + (n - ni) / 2, 1) ** (1 / self._dim)
        self._norms.append(m / 2 * weight**0.5 or 1.0)
        where = self._values[is_complex].append(values), self._loads.append(load)
        self._loads.append(sizes[ni:] / m)
        self._rows.append((ni, n - ni, len(values), is_complex, offset, *where, -1))
        return len(self._rows) - 1

    def matrix(self, kind: int) -> CellMatrix:
        """Return the cell matrix of a kind."""
        ni, nb, nnz, is_complex, pattern, values, load, _ = self._rows[kind]
        return CellMatrix(
            ni,
            self._patterns.array[pattern : pattern + ni + nb + 1 + nnz],
            self._values[is_complex].array[values : values + nnz],
            self._loads.array[load : load + ni + nb],
        )

    def close(self) -> None:
        """Bring the arrays over all kinds up to date with the kinds added."""
        new = np.array(self._rows[len(self.table) :], dtype=np.int64).reshape(-1, 8)
        self.table = np.concatenate([self.table, new])
        self.source_norms, self.signatures = np.array(self._norms), np.array(self._marks)

    def condense(self) -> np.ndarray:
        """Compute the missing reduced matrices. Returns the kinds whose interior is singular."""
        missing = np.flatnonzero(self.table[:, REDUCED] < 0)
        for is_complex, pool in enumerate(self._reduced):
            kinds = missing[self.table[missing, COMPLEX] == is_complex]
            sizes = (self.table[kinds, NB] + 1) ** 2
            self.table[kinds, REDUCED] = pool.reserve(sizes.sum()) + np.cumsum(sizes) - sizes
        growth = np.zeros(len(missing))
        for arrays, which in self.by_type(missing):
            growth[which] = _condense(arrays, missing[which])
        return missing[~(growth < 1e10)]

    def arrays(self, is_complex: int) -> KindArrays:
        """Return the real (0) or the complex (1) kinds for a kernel."""
        values, reduced = self._values[is_complex].array, self._reduced[is_complex].array
        return KindArrays(self.table, self._patterns.array, self._loads.array, values, reduced)

    def both_types(self, kinds: np.ndarray) -> tuple[KindArrays, KindArrays]:
        """Return the real kinds, and the complex ones if any of `kinds` is; else the real twice."""
        return self.arrays(0), self.arrays(int(self.table[kinds, COMPLEX].any()))

    def by_type(self, kinds: np.ndarray) -> Iterator[tuple[KindArrays, np.ndarray]]:
        """Yield the real and then the complex positions in `kinds`, with equal kinds adjacent."""
        order = together(kinds)
        for is_complex in (0, 1):
            which = order[self.table[kinds[order], COMPLEX] == is_complex]
            if len(which):
                yield self.arrays(is_complex), which

    def reduced(self, kind: int) -> np.ndarray:
        """Return the (nb + 1, nb + 1) reduced matrix of a kind."""
        _, nb, _, is_complex, _, _, _, offset = self.table[kind].tolist()
        return self._reduced[is_complex].array[offset : offset + (nb + 1) ** 2].reshape(nb + 1, -1)


@jit
def unpack(kinds: KindArrays, kind: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of a kind's `CellMatrix`."""
    row = kinds.table[kind]
    n = row[NI] + row[NB]
    return (
        row[NI],
        kinds.patterns[row[PATTERN] : row[PATTERN] + n + 1 + row[NNZ]],
        kinds.values[row[VALUES] : row[VALUES] + row[NNZ]],
        kinds.loads[row[LOAD] : row[LOAD] + n],
    )


@jit
def reduced_matrix(kinds: KindArrays, kind: int) -> np.ndarray:
    """Return a view of a kind's reduced matrix."""
    size, offset = kinds.table[kind, NB] + 1, kinds.table[kind, REDUCED]
    return kinds.reduced[offset : offset + size * size].reshape(size, size)


@jit
def skeleton_sizes(table: np.ndarray, loads: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Concatenate the scaled row sizes of the skeleton degrees of freedom of several cells."""
    total = 0
    for kind in kinds:
        total += table[kind, NB]
    sizes = np.empty(total)
    total = 0
    for kind in kinds:
        first = table[kind, LOAD] + table[kind, NI] + table[kind, NB]
        for i in range(table[kind, NB]):
            sizes[total + i] = loads[first + i]
        total += table[kind, NB]
    return sizes


@jit
def _condense(kinds: KindArrays, which: np.ndarray) -> np.ndarray:
    """Fill the reduced matrices, and return how far each harmonic extension grows."""
    growth = np.zeros(len(which))
    for position, kind in enumerate(which):
        ni, pattern, values, load = unpack(kinds, kind)
        n = len(load)
        nb = n - ni
        x = np.zeros((n, nb + 1), values.dtype)
        for row in range(n):
            x[row, nb] = load[row]
            for k in range(pattern[row], pattern[row + 1]):
                if pattern[n + 1 + k] >= ni:
                    x[row, pattern[n + 1 + k] - ni] = values[k]
        banded.solve(banded.factor_interior(pattern, values, n, ni), x)
        banded.subtract_coupling(pattern, values, ni, False, x)

        reduced = reduced_matrix(kinds, kind)
        for j in range(nb + 1):
            reduced[nb, j] = load[ni + j] if j < nb else 0
        for i in range(nb):
            for j in range(nb + 1):
                reduced[i, j] = x[ni + i, j]
        for i in range(ni):
            reduced[nb, nb] += load[i] * x[i, nb]
            for j in range(nb):
                reduced[nb, j] -= load[i] * x[i, j]
                growth[position] += (abs(x[i, j].real) + abs(x[i, j].imag)) / ni
        growth[position] += 0 * abs(reduced[nb, nb])  # Passes on the NaN of a zero pivot.
    return growth
