"""The singular values of the weighted fluxes R of a patch, and the sources that go with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg

from slod_fenicsx.support.arrays import is_single, rounded

#: Multiplies a (·, b) matrix into the (b, k) fluxes of some local solutions.
TimesFluxes: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: Sources with a σ below this would cancel little and amplify rounding.
_FLOOR = 1e-11
#: The eigenvalues of RᴴR give singular values down to this share of the largest to five digits.
_SQUARABLE = 3e-6
#: Eigenvalues of RᴴR below this share of the largest are rounding error, and may be negative.
_ROUNDING = 1e-16
#: From so many sources it pays to form only one triangle of RᴴR, and to use LAPACK's MRRR.
_MANY_SOURCES = 200


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition R = left diag(σ) vectorsᴴ of a (b, s) matrix.

    Attributes:
        sigma: (s,) the singular values, ascending.
        vectors: (s, s) the right singular vectors, as columns.
        left: (b, s) the left ones. Those of a value that is rounding error mean nothing.
    """

    sigma: np.ndarray
    vectors: np.ndarray
    left: np.ndarray

    def cancelling(self, kept: int, times_fluxes: TimesFluxes) -> np.ndarray:
        """Return the sources that best cancel some fluxes, without the first `kept` vectors."""
        sigma = self.sigma[kept:]
        components = times_fluxes(self.left[:, kept:].conj().T)
        # Each is cancelled by its right singular vector over −σ, with Tikhonov's damping.
        directions = self.vectors[:, kept:] * (-sigma / (sigma**2 + _FLOOR**2))
        return rounded(directions, is_single(components)) @ components


def spectrum_of(matrix: np.ndarray, smallest: int) -> Spectrum:
    """Decompose a matrix; through the much cheaper RᴴR where that is accurate enough.

    The `smallest` values need not be told apart from each other.
    """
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


def lower_gram(R: np.ndarray) -> np.ndarray:
    """Return the lower triangle of RᴴR."""
    if not R.size:
        return R.T @ R
    rank_k_update = scipy.linalg.get_blas_funcs("herk" if R.dtype == complex else "syrk", (R,))
    # BLAS stores by columns, so it takes the transpose without a copy.
    return rank_k_update(1, R.T).T


def _gram_eigenpairs(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of RᴴR, ascending, and its eigenvectors."""
    if R.shape[1] < _MANY_SOURCES:
        return np.linalg.eigh(R.conj().T @ R)
    return scipy.linalg.eigh(lower_gram(R), check_finite=False, driver="evr")
