"""Orthonormal bases that grow. Each rank holds some rows of their vectors."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.parallel import reduce_all


def column_norms(comm: MPI.Comm, columns: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each column. Collective."""
    return np.sqrt(reduce_all(comm, np.linalg.norm(columns, axis=0) ** 2))


def coefficients(comm: MPI.Comm, basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return Vᴴ times some columns, without a copy of the basis V. Collective."""
    return reduce_all(comm, (basis.T @ columns.conj()).conj())


def new_vectors(
    comm: MPI.Comm,
    basis: np.ndarray,
    columns: np.ndarray,
    accuracy: float,
    weight: sp.csr_array | None = None,
) -> np.ndarray:
    """Return the vectors of the `extension` alone. Collective."""
    return extension(comm, basis, columns, accuracy, weight)[0]


def extension(
    comm: MPI.Comm,
    basis: np.ndarray,
    columns: np.ndarray,
    accuracy: float,
    weight: sp.csr_array | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the orthonormal vectors that a basis needs to span some columns. Collective.

    Args:
        comm: The communicator.
        basis: The orthonormal columns so far.
        columns: Those to span, each of a norm of at most one.
        accuracy: The norm of a part that may be left out.
        weight: The matrix of the inner product on this rank's rows; by default the identity.

    Returns:
        Those vectors, and the coordinates of the columns in the basis followed by them.
    """
    new = columns
    in_basis: Any = 0
    in_new = np.eye(columns.shape[1])
    # The second round removes what rounding has left in the first, or drops its direction.
    for least in (accuracy, 0.5):
        parts = coefficients(comm, basis, new if weight is None else weight @ new)
        new = new - basis @ parts
        in_basis = in_basis + parts @ in_new
        # The triangles of all ranks have the same singular values as the columns themselves.
        triangles = np.vstack(comm.allgather(_triangle(new, weight)))
        _, sizes, directions = np.linalg.svd(triangles, full_matrices=False)
        kept = sizes > least
        new = new @ (directions[kept].conj().T / sizes[kept])
        in_new = (sizes[kept, None] * directions[kept]) @ in_new
    return new, np.vstack([in_basis, in_new])


def _triangle(columns: np.ndarray, weight: sp.csr_array | None) -> np.ndarray:
    """Return R of the QR factors in an inner product."""
    if weight is None:
        return np.linalg.qr(columns, mode="r")
    Q, R = np.linalg.qr(columns)
    return np.linalg.cholesky(Q.conj().T @ (weight @ Q), upper=True) @ R
