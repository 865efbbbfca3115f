"""A fine matrix, split at the rim of a region. All of this is on one rank.

With the unknowns E outside the region and R in it, the fields in the region solve

    (A_RR + S) u_R = b_R − A_RE A_EE⁻¹ b_E,    S = −A_RE A_EE⁻¹ A_ER.

S is dense on the *rim*, which are the unknowns of R that are coupled to E, and zero elsewhere. It
stays the same while only the region changes. MUMPS gives it as a Schur complement.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.equilibration import Scales, equilibrate
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import as_dense, sparse_bytes, total_bytes
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import AMD, System, mumps_options

#: The exterior solves for so many entries of fields at a time.
_BATCH_ENTRIES = 2**23


class Factoring(NamedTuple):
    """The options for MUMPS beside the usual ones, and the bytes that it may take."""

    options: Mapping[str, Any]
    room: float

    def system(self, matrix: Any, symmetric: bool, name: str, num_kept: int = 0) -> System:
        """Factor a scaled PETSc matrix."""
        options = mumps_options(symmetric) | dict(self.options)
        return System(MPI.COMM_SELF, matrix, symmetric, options, name, self.room, num_kept)


def _solve(system: System, scales: Scales, loads: Any, side: Side) -> np.ndarray:
    """Solve for dense or sparse loads of the matrix before it was scaled."""
    fields = system.solve(scales.of_loads(loads, side), side)
    fields *= scales[side.other][:, None]
    return fields


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (size, 1)) + 0j


def _residual(system: System, load: np.ndarray, x: np.ndarray, side: Side, rows: slice) -> float:
    """Return the relative residual in some rows, which for noise is about the relative error."""
    residual = (load - system.times(x, side))[rows]
    return float(np.linalg.norm(residual) / np.linalg.norm(load[rows]))


class Exterior:
    """The factors of A_EE, and the couplings to the rim.

    Attributes:
        rim: The places of the rim among the unknowns of the region.
        schur: S on the rim.
        symmetric: Whether A_EE and the couplings are.
        residual: That of a solve for noise.
    """

    def __init__(self, matrix: sp.csr_array, inside: np.ndarray, factoring: Factoring) -> None:
        """Factor, given the marks of R. Raises what `System` does."""
        self._outer = np.flatnonzero(~inside)
        self._inner = np.flatnonzero(inside)
        # The pattern is symmetric.
        self.rim = np.unique(matrix[self._outer][:, self._inner].indices)
        count = len(self._outer)
        order = np.append(self._outer, self._inner[self.rim])
        bordered = matrix[order][:, order]
        bordered.sort_indices()
        self._couplings = bordered[count:, :count], sp.csr_array(bordered[:count, count:].T)
        wrapped = petsc.wrap(bordered)
        self._scales, self.symmetric = equilibrate(wrapped)
        of_rim = slice(bordered.indptr[count], None)
        bordered.data[of_rim] *= bordered.indices[of_rim] < count
        self._system: System | None = factoring.system(
            wrapped, self.symmetric, "exterior", len(self.rim)
        )
        rows, columns = (each[count:] for each in self._scales)
        self.schur = self._system.schur_complement(len(self.rim)) / np.outer(rows, columns)
        load = np.pad(_noise(count), ((0, len(self.rim)), (0, 0)))
        x = self._system.solve(load)
        x[count:] = 0
        self.residual = _residual(self._system, load, x, Side.FORM, slice(count))

    @property
    def nbytes(self) -> int:
        """Its memory."""
        if self._system is None:
            return self.schur.nbytes
        arrays = [self._system, self.schur, *self._scales, self._outer]
        return total_bytes(arrays) + sum(map(sparse_bytes, self._couplings))

    def drop_factors(self) -> None:
        """Keep only S."""
        if self._system is not None:
            self._system.close()
            del self._scales, self._couplings, self._outer, self._inner
        self._system = None

    def _solve(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return A_EE⁻¹ b_E, or the same for the transpose."""
        assert self._system is not None
        if isinstance(loads, np.ndarray):
            padded = np.pad(loads, ((0, len(self.rim)), (0, 0)))
        else:
            shape = loads.shape[0] + len(self.rim), loads.shape[1]
            padded = sp.csc_array((loads.data, loads.indices, loads.indptr), shape)
        return _solve(self._system, self._scales, padded, side)[: len(self._outer)]

    def condense(
        self, shots: sp.csc_array, receivers: sp.csc_array
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return what the outer parts of both sides leave on the rim, and their data outside."""
        outer = [sp.csc_array(loads[self._outer]) for loads in (shots, receivers)]
        on_rim = [np.zeros((len(self.rim), loads.shape[1]), dtype=complex) for loads in outer]
        data = np.zeros((shots.shape[1], receivers.shape[1]), dtype=complex)
        size = max(_BATCH_ENTRIES // len(self._outer), 1)
        read = np.unique(outer[Side.TRANSPOSE].indices)
        for side, loads in zip(Side, outer, strict=True):
            coupling = self._couplings[side]
            coupled = np.unique(coupling.indices)
            used = np.flatnonzero(np.diff(loads.indptr))
            for first in range(0, len(used), size):
                batch = used[first : first + size]
                fields = self._solve(loads[:, batch], side)
                on_rim[side][:, batch] = -(coupling[:, coupled] @ fields[coupled])
                if side == Side.FORM:
                    data[batch] = (outer[Side.TRANSPOSE][read].T @ fields[read]).T
        return on_rim, data

    def fields(self, interior: "Interior", loads: Any, side: Side) -> np.ndarray:
        """Return the solutions on all unknowns, for dense or sparse loads."""
        outside = self._solve(loads[self._outer], side)
        inner_loads = as_dense(loads[self._inner]).astype(complex)
        inner_loads[self.rim] -= self._couplings[side] @ outside
        fields = np.empty(loads.shape, dtype=complex, order="F")
        fields[self._inner] = inside = interior.solve(inner_loads, side)
        from_rim = self._couplings[side.other].T @ inside[self.rim]
        fields[self._outer] = outside - self._solve(from_rim, side)
        return fields


class Interior:
    """The factors of A_RR + S. Those for other entries keep the analysis and the scales.

    Attributes:
        symmetric: Whether that matrix is symmetric.
    """

    def __init__(self, places: np.ndarray, size: int, rim: np.ndarray) -> None:
        """Take the (2, entries) rows and columns of A_RR, which has `size` rows."""
        rows, columns = places.astype(np.int64)
        keys = np.append(rows * size + columns, rim.astype(np.int64)[:, None] * size + rim)
        distinct, position = np.unique(keys, return_inverse=True)
        self._of_region, self._of_rim = np.split(petsc.indices(position), [len(rows)])
        indptr = np.searchsorted(distinct, size * np.arange(size + 1))
        entries = np.zeros(len(distinct), dtype=complex), distinct % size, indptr
        self._matrix = sp.csr_array(entries, shape=(size, size))
        self._noise = _noise(size)
        self._system: System | None = None
        self.symmetric = False

    @property
    def nbytes(self) -> int:
        """Its memory."""
        if self._system is None:
            return sparse_bytes(self._matrix)
        return total_bytes([self._system, self._of_rim, self._of_region, self._weights])

    def _fill(self, entries: np.ndarray, schur: np.ndarray) -> None:
        values = self._matrix.data
        values[:] = 0
        values[self._of_rim] = schur.ravel()
        values[self._of_region] += entries

    def factor(self, entries: np.ndarray, schur: np.ndarray, factoring: Factoring) -> None:
        """Scale, analyse and factor, for some entries of A_RR. Raises what `System` does."""
        self.close()
        self._fill(entries, schur)
        matrix = self._matrix
        wrapped = petsc.wrap(matrix)
        self._scales, self.symmetric = equilibrate(wrapped)
        rows, columns = self._scales
        self._weights = rows.repeat(np.diff(matrix.indptr)) * columns[matrix.indices]
        # With a dense rim, METIS takes twice the operations, also in 3D.
        by_degree = factoring._replace(options={**factoring.options, "mat_mumps_icntl_7": AMD})
        self._system = by_degree.system(wrapped, self.symmetric, "region")

    def refactor(self, entries: np.ndarray, schur: np.ndarray) -> bool:
        """Only factor, and tell whether that worked."""
        if self._system is None:
            return False
        self._fill(entries, schur)
        self._matrix.data *= self._weights
        return self._system.refactor()

    def solve(self, loads: np.ndarray, side: Side) -> np.ndarray:
        """Return the solutions in the region."""
        assert self._system is not None
        return _solve(self._system, self._scales, loads, side)

    def check(self, loads: np.ndarray, side: Side) -> tuple[float, np.ndarray]:
        """Return the residual of a solve for noise, and the solutions for some loads beside it."""
        assert self._system is not None
        both = np.empty((len(loads), 1 + loads.shape[1]), dtype=complex, order="F")
        both[:, :1] = self._noise
        both[:, 1:] = self._scales.of_loads(loads, side)
        x, fields = np.hsplit(self._system.solve(both, side), [1])
        fields *= self._scales[side.other][:, None]
        return _residual(self._system, self._noise, x, side, slice(None)), fields

    def close(self) -> None:
        """Give up the factors."""
        if self._system is not None:
            self._system.close()
        self._system = None
