"""The choice of the sources g on one patch.

The paper takes the right singular vector of the fluxes with the smallest σ for each cell. So does
this rule, for each source of the core. It then goes on until the chosen ones *cover* the core.
Otherwise neighbouring patches may pick the same source, and all miss another. It keeps no spare
ones: complex functions that nearly depend on each other give the coarse system false resonances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from slod_fenicsx.local.responses import Spectrum

#: Singular values below this share of the largest are rounding errors, and their order is chance.
_NOISE = 2e-15
#: Singular values this close belong together, as those of mirror images do.
_TIE = 1.001


@dataclass(frozen=True)
class SelectionRule:
    """How one family of patches chooses its sources.

    Attributes:
        cover: The least singular value that the chosen sources must have on the core.
        aligns: Whether they are then `aligned` with the core.
    """

    cover: float
    aligns: bool


def nearest_first(spectrum: Spectrum, core: np.ndarray) -> Spectrum:
    """Among sources that are exactly local, as in 1D, put those first that weigh on the core."""
    exact = np.count_nonzero(spectrum.sigma <= _NOISE * spectrum.sigma[-1])
    if exact <= len(core):
        return spectrum
    vectors = spectrum.vectors.copy()
    vectors[:, :exact] = vectors[:, :exact] @ np.linalg.svd(vectors[core, :exact]).Vh.conj().T
    return spectrum._replace(vectors=vectors)


def aligned(g: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Turn orthonormal sources within their span to lie closest to the core's indicator functions.

    The phases that an SVD leaves would scatter the eigenvalues of the coarse matrix all around
    zero, where an iterative solver stalls.
    """
    left, _, right = np.linalg.svd(g[core])
    g = g @ right.conj().T
    g[:, : len(core)] = g[:, : len(core)] @ left.conj().T
    return g


def select(spectrum: Spectrum, core: np.ndarray, cover: float) -> int:
    """Return how many singular vectors to keep, from the smallest σ upwards."""
    sigma, rows = spectrum.sigma, spectrum.vectors[core]

    def covers(count: int) -> bool:
        gram = rows[:, :count] @ rows[:, :count].conj().T - cover**2 * np.eye(len(core))
        return bool(get_lapack_funcs("potrf", (gram,))(gram)[1] == 0)

    low = high = len(core)
    while high < len(sigma) and not covers(high):
        low, high = high + 1, min(2 * high - len(core) + 1, len(sigma))
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if covers(middle) else (middle + 1, high)
    while high < len(sigma) and _NOISE * sigma[-1] < sigma[high] < _TIE * sigma[high - 1]:
        high += 1
    return high
