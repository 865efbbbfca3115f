"""The coarse matrix in a file, which has it where it would be slow to make again."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.basis.functions import Basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.offline.coarse_matrix import shifts_of
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.support.arrays import from_upper_triangle, random_phases, rounded
from slod_fenicsx.support.parallel import collective, on_any_rank, reduce_all

#: The stored matrix must agree with that of the form to this share, in double and single precision.
_SAME, _SAME_IF_ROUNDED = 1e-8, 3e-5


def is_worth_storing(operator: Operator) -> bool:
    """Tell whether its assembly, or the estimate that checks a basis, would compute much again."""
    lacks_schur = any(not block.has_schur for block in operator.condensed.values())
    return on_any_rank(operator.blocks.comm, lacks_schur) or not operator.correctors.are_all_kept


def members(operator: Operator) -> dict[str, np.ndarray]:
    """Return this rank's rows as members of the archive. Collective."""
    system = operator.system
    rows = system.own_rows()
    folder = f"matrix/{operator.blocks.comm.rank}"
    # The rows of the other ranks are empty.
    indptr = np.pad(
        rows.indptr, (system.rows.start, operator.basis.size - system.rows.stop), "edge"
    )
    values = rounded(rows.data, operator.coarse_system.is_rounded)
    return {
        f"{folder}/indptr": indptr,
        f"{folder}/indices": rows.indices,
        f"{folder}/values": values,
    }


def read(archive: Archive, writers: int, blocks: Blocks, size: int, mirrored: bool) -> sp.csr_array:
    """Return the rows of this rank's share of the writers. Collective.

    They come with their lower triangle, if `mirrored`.
    """
    comm = blocks.comm
    total = sp.csr_array((size, size), dtype=complex)
    with collective(comm):
        for writer in range(comm.rank, writers, comm.size):
            values, indices, indptr = (
                archive[f"matrix/{writer}/{name}"] for name in ("values", "indices", "indptr")
            )
            with archive.damage():
                part = sp.csr_array((values.astype(complex), indices, indptr), (size, size))
                part.check_format()
            total = total + part if total.nnz else part
        return from_upper_triangle(total) if mirrored else total


def fits(operator: Operator, single: bool) -> bool:
    """Tell whether the matrix of the coarse system is ΨᵀAΦ, on a random vector. Collective."""
    comm = operator.blocks.comm
    system = operator.system
    x = random_phases((operator.basis.size, 1))
    stored = np.zeros_like(x)
    stored[system.rows] = system.times(x[system.rows])
    reduce_all(comm, stored)
    expected = operator.coarse_product(x) + reduce_all(comm, shifts_of(operator.basis))[:, None] * x
    share = _SAME_IF_ROUNDED if single else _SAME
    return bool(np.linalg.norm(stored - expected) <= share * np.linalg.norm(stored))


@dataclass(frozen=True)
class MatrixSample:
    """Enough of a stored coarse matrix to recognise it, and to find the shifts of its diagonal.

    Attributes:
        diagonal: Its diagonal.
        x: A random vector.
        product: The matrix without its diagonal, times x.
    """

    diagonal: np.ndarray
    x: np.ndarray
    product: np.ndarray

    def shifts(self, comm: MPI.Comm, part: sp.csr_array) -> np.ndarray | None:
        """Return what the diagonal of a matrix lacks, or None if the rest differs. Collective.

        The matrix is the sum of the parts of all ranks.
        """
        diagonal = reduce_all(comm, part.diagonal())
        product = reduce_all(comm, part @ self.x) - diagonal * self.x
        is_same = np.linalg.norm(product - self.product) <= _SAME * np.linalg.norm(self.diagonal)
        return self.diagonal - diagonal if is_same else None


def with_shifts(basis: Basis, all_shifts: np.ndarray) -> Basis:
    """Return a basis whose functions have these shifts, one for each."""
    shifts = np.split(all_shifts, basis.first[1:])
    shifted = [
        (patch, replace(functions, shift=shifts[patch.number]))
        for patch, functions in basis.functions
    ]
    return replace(basis, functions=shifted)
