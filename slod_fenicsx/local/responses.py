"""What a route delivers for a patch: the interface between `local` and its callers."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.patch import Patch

#: A σ this large, where one is usual, means that the patch problem is singular to rounding.
SINGULAR = 1e12


class Spectrum(NamedTuple):
    """The singular value decomposition of a patch's scaled fluxes.

    Attributes:
        sigma: (nc,) the indicators σ, ascending.
        vectors: (nc, nc) orthonormal columns. Divided by the patch's source norms they are sources.
    """

    sigma: np.ndarray
    vectors: np.ndarray


class Smallest(NamedTuple):
    """The smallest singular value of each of m patches of nc cells, and what goes with it.

    Attributes:
        sigma: (m,) that value; NaN where it could not be found this way.
        next_at_least: (m,) a lower bound of the next value.
        largest_at_most: (m,) an upper bound of the largest.
        vectors: (m, nc) its singular vector.
        responses: (m, ·) the response to that source: the reduced coordinates of cell after cell.
        widths: (m,) how much of each row of `responses` is used.
    """

    sigma: np.ndarray
    next_at_least: np.ndarray
    largest_at_most: np.ndarray
    vectors: np.ndarray
    responses: np.ndarray
    widths: np.ndarray


class Responses(ABC):
    """The solved patch problem: U = A_II⁻¹ B_I, and the fluxes R = A_ΓI U − B_Γ.

    Attributes:
        patch: The patch, with nc cells and N skeleton degrees of freedom.
        boundary: (nΓ,) the skeleton degrees of freedom on Γ.
        fluxes: (nΓ, nc) discrete conormal derivatives of the responses to the cell sources.
    """

    patch: Patch
    boundary: np.ndarray
    fluxes: np.ndarray

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that this object holds, roughly."""

    @property
    def flux_weights(self) -> np.ndarray:
        """(nΓ,) weights that turn the Euclidean norm of a flux into about its V′-norm."""
        return 1 / np.sqrt(self.patch.row_sizes[self.boundary])

    @abstractmethod
    def response(self, g: np.ndarray) -> np.ndarray:
        """Return the (N + nc, k) patch vectors of the responses to the (nc, k) sources."""

    @abstractmethod
    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N + nc, k) solutions and (nΓ, k) fluxes for (N, k) skeleton loads."""

    def scaled_fluxes(self) -> np.ndarray:
        """Return R in the scaling in which its singular values are the indicators σ."""
        return self.fluxes * self.flux_weights[:, None] / self.patch.source_norms

    def criterion(self) -> np.ndarray:
        """Return the matrix whose smallest right singular vectors are the best scaled sources."""
        return self.scaled_fluxes()

    def spectrum(self) -> Spectrum:
        """Return all nc indicators σ with their scaled sources."""
        matrix = self.criterion()
        nc = matrix.shape[1]
        if len(matrix) < nc:
            matrix = np.vstack([matrix, np.zeros((nc - len(matrix), nc))])
        if not np.isfinite(matrix).all():
            raise singular_patch(self.patch)
        # The squares in RᴴR would drown the small values. Those of its QR factor survive rounding.
        sigma, vectors = self._svd(np.linalg.qr(matrix, mode="r"))
        if not sigma[0] < SINGULAR:
            raise singular_patch(self.patch)
        return Spectrum(sigma[::-1], vectors[:, ::-1])

    def _svd(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the singular values of a square matrix, descending, and the right vectors."""
        _, sigma, adjoint = scipy.linalg.svd(matrix, check_finite=False, lapack_driver="gesvd")
        return sigma, adjoint.conj().T


class Route(Protocol):
    """A way to solve patch problems."""

    name: str

    def prepare(self, cells: np.ndarray) -> None:
        """Get ready for patches made of these coarse cells. Collective."""

    def respond(self, patch: Patch, transposed: bool = False) -> Responses:
        """Solve a patch problem, or that of the transposed form, without communication."""

    def smallest(self, region: Region, patches: np.ndarray, transposed: bool) -> Smallest | None:
        """Solve the patches with the (m, nc) cells for their best source, if that is quicker."""


def singular_patch(patch: Patch) -> ValueError:
    """Return the error for a patch problem that has no unique solution."""
    graph = patch.region.graph
    offsets = graph.centres[patch.cells] - graph.centres[patch.cells].mean(axis=0)
    middle = patch.cells[np.linalg.norm(offsets, axis=1).argmin()]
    return ValueError(
        f"The patch problem around {graph.place(middle)} is singular: κ² is one of its Dirichlet "
        "eigenvalues, to rounding. Change H or oversampling, or move κ by one part in a million."
    )
