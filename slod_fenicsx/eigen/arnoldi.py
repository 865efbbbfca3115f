"""Block Arnoldi with shift and inverse, for a matrix that is rational in its eigenvalue.

Let T(z) = T(σ) + Σₖ (C (μ − F)⁻¹ g)ₖ Aₖ with μ = 1/(z − σ), as in `rational.py`. Then T(z) u = 0 is
the linear problem S x = μ x, where x = (μ − F)⁻¹ g ⊗ u has one fine vector for each degree, and

    S x = F x + g ⊗ u,    u = −T(σ)⁻¹ Σₖ Aₖ (C x)ₖ.

All those fine vectors lie in the span of the solutions u so far. So only an orthonormal basis Q of
them is kept, and each x by its coordinates (Van Beeumen, Meerbergen and Michiels, "Compact rational
Krylov methods for nonlinear eigenvalue problems"). A real model keeps all of them real. All methods
are collective.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from slod_fenicsx.eigen.pencil import Pencil
from slod_fenicsx.eigen.rational import Rational
from slod_fenicsx.support.arrays import times
from slod_fenicsx.support.orthonormal import column_norms, extension

#: A vector adds nothing to a basis if less than this share of it lies outside.
_NEGLIGIBLE = 1e-14


class RitzPairs(NamedTuple):
    """The eigenvalues of the projection of S. The same on every rank.

    Attributes:
        z: (m,) their values of z.
        residuals: (m,) the residuals under S, over |μ|.
        vectors: (m, m) their coordinates, as columns.
    """

    z: np.ndarray
    residuals: np.ndarray
    vectors: np.ndarray


class Arnoldi:
    """The relation S Vₘ = Vₘ₊ₚ H, for a pencil that is factored at the shift of a model.

    Attributes:
        model: The weights of the pencil.
        size: The number m of vectors that S has been applied to.
        most: The number of vectors that there is room for.
        starts: The places of the random vectors in V.
    """

    def __init__(self, pencil: Pencil, model: Rational, most: int) -> None:
        """Start without vectors, and with room for so many."""
        problem = pencil.problem
        self.model = model
        self.size = 0
        self.starts: list[int] = []
        self._pencil = pencil
        self._comm = problem.comm
        self._rng = np.random.default_rng(problem.comm.rank)
        self.most = most
        self._varying = np.flatnonzero(model.C.any(axis=1)).tolist()
        # Each vector is a row of these. Rows that are not yet used take no memory.
        self._Q = np.empty((most, problem.num_owned), dtype=model.C.dtype)
        self._V = np.zeros((most, most, len(model.g)), dtype=model.C.dtype)
        self._H = np.zeros((most, most), dtype=model.C.dtype)
        self._rank = 0
        self._count = 0

    @property
    def block_size(self) -> int:
        """The number p of vectors that wait for S. Without any, V spans an invariant space."""
        return self._count - self.size

    def has_room(self, vectors: int) -> bool:
        """Tell whether so many more vectors fit. Local."""
        return max(self._count, self._rank) + vectors <= self.most

    def add_random(self, count: int) -> int:
        """Add random vectors to the block, and return how many of them are new."""
        is_free = self._pencil.problem.is_free
        numbers = self._rng.uniform(-1, 1, (count, len(is_free) * self._Q.itemsize // 8))
        noise = numbers.view(self._Q.dtype) * is_free
        first = self._count
        self._append(self._in_basis(noise.T).T[:, :, None] * self.model.g)
        self.starts += range(first, self._count)
        return self._count - first

    def step(self) -> None:
        """Apply S to the block."""
        model = self.model
        block = slice(self.size, self._count)
        x = self._V[block, : self._rank]
        count = len(x)
        combinations = (x @ model.C[self._varying].T).transpose(2, 0, 1)
        combinations = combinations.reshape(-1, self._rank)
        # In a linear problem the block is made of the last vectors of Q alone.
        sizes = np.abs(combinations).max(axis=0, initial=0)
        first = int(np.argmax(sizes >= _NEGLIGIBLE * sizes.max()))
        fields = combinations[:, first:] @ self._Q[first : self._rank]
        loads = np.zeros((fields.shape[1], count), dtype=fields.dtype, order="F")
        for place, number in enumerate(self._varying):
            loads -= self._pencil.times(number, fields[place * count : (place + 1) * count].T)
        images = self._in_basis(self._pencil.solve(loads)).T[:, :, None] * model.g
        images[:, : x.shape[1]] += x @ model.F.T
        self.size = self._count
        columns = self._append(images)
        self._H[: len(columns), block] = columns

    def _in_basis(self, fields: np.ndarray) -> np.ndarray:
        """Enlarge Q until it spans some fine vectors, and return their coordinates."""
        new, coordinates = _extension(self._comm, self._Q[: self._rank].T, fields)
        self._Q[self._rank : self._rank + new.shape[1]] = new.T
        self._rank += new.shape[1]
        return coordinates

    def _append(self, vectors: np.ndarray) -> np.ndarray:
        """Enlarge V until it spans some (k, rank, degree) vectors, and return their coordinates."""
        length = vectors[0].size
        flat = self._V.reshape(self.most, -1)[:, :length]
        found = _extension(MPI.COMM_SELF, flat[: self._count].T, vectors.reshape(-1, length).T)
        new, coordinates = self._comm.bcast(found)
        flat[self._count : self._count + new.shape[1]] = new.T
        self._count += new.shape[1]
        return coordinates

    def ritz_pairs(self) -> RitzPairs:
        """Solve the small eigenvalue problem."""
        m = self.size
        inverses, vectors = self._comm.bcast(np.linalg.eig(self._H[:m, :m]))
        residuals = np.linalg.norm(self._H[m : self._count, :m] @ vectors, axis=0)
        is_finite = np.abs(inverses) > _NEGLIGIBLE * np.abs(inverses).max()
        inverses = inverses[is_finite]
        residuals = residuals[is_finite] / np.abs(inverses)
        return RitzPairs(self.model.shift + 1 / inverses, residuals, vectors[:, is_finite])

    def hidden_share(self, z: np.ndarray) -> float:
        """Return the largest share in the random vectors of an unseen eigenvector at some z.

        For its left eigenvector y, the relation gives yᴴVₘ = yᴴVₚ H' (μ − Hₘ)⁻¹, where H' holds the
        last p rows of H. So it is at most the norm of some columns of that matrix.
        """
        m = self.size
        last_rows = self._H[m : self._count, :m]
        largest = 0.0
        for inverse in 1 / (z - self.model.shift):
            shares = np.linalg.solve((inverse * np.eye(m) - self._H[:m, :m]).T, last_rows.T)
            largest = max(largest, float(np.linalg.norm(shares[self.starts])))
        return self._comm.bcast(largest)

    def fields(self, vectors: np.ndarray) -> np.ndarray:
        """Return the u of S x for some Ritz vectors x. That one more step costs no solve."""
        model = self.model
        V = self._V[: self._count, : self._rank]
        x = np.tensordot(vectors.T, V[: self.size], 1)
        images = np.tensordot((self._H[: self._count, : self.size] @ vectors).T, V, 1)
        coordinates = (images - x @ model.F.T) @ model.g.conj()
        return times(self._Q[: self._rank].T, coordinates.T)


def _extension(
    comm: MPI.Comm, basis: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `extension` for columns of any size."""
    sizes = np.maximum(column_norms(comm, columns), np.finfo(float).tiny)
    new, coordinates = extension(comm, basis, columns / sizes, _NEGLIGIBLE)
    return new, coordinates * sizes
