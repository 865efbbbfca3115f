"""The choice of the sources g on one patch.

For each cell, Section 4 of the paper takes the right singular vector with the smallest σ; see its
(4.6). So does this rule, for each source of the core. It then goes on until the chosen ones *cover*
the core. Otherwise neighbouring patches may pick the same source, and all miss another, against the
paper's Assumption 5.1. It keeps no spare ones: complex functions that nearly depend on each other
give the coarse system false resonances.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from slod_fenicsx.slod.local.spectra import Spectrum, TimesFluxes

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
        may_sketch: Whether a large patch may judge them by a sketch of their fluxes.
    """

    cover: float
    aligns: bool
    may_sketch: bool = False


class Choice(NamedTuple):
    """The sources that one side of a patch keeps.

    Attributes:
        sources: (s, k) those sources, orthonormal.
        sigma: The largest flux of any combination of size one.
        cancelling: Returns the other sources that best cancel some fluxes.
    """

    sources: np.ndarray
    sigma: float
    cancelling: Callable[[TimesFluxes], np.ndarray]


def nearest_first(spectrum: Spectrum, core: np.ndarray) -> Spectrum:
    """Among sources that are exactly local, as in 1D, put those first that weigh on the core."""
    exact = np.count_nonzero(spectrum.sigma <= _NOISE * spectrum.sigma[-1])
    if exact <= len(core):
        return spectrum
    vectors = spectrum.vectors.copy()
    rotation = np.linalg.svd(vectors[core, :exact]).Vh.conj().T
    vectors[:, :exact] = vectors[:, :exact] @ rotation
    return replace(spectrum, vectors=vectors)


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
    sigma = spectrum.sigma
    count = _fewest_that_cover(spectrum.vectors[core], cover)
    # Sources with equal σ are kept together, since the choice among them would be arbitrary.
    while count < len(sigma) and _NOISE * sigma[-1] < sigma[count] < _TIE * sigma[count - 1]:
        count += 1
    return count


def _fewest_that_cover(on_core: np.ndarray, cover: float) -> int:
    """Return how many leading sources cover the core, given the rows of all on the core."""
    core_size, num_sources = on_core.shape

    def is_enough(count: int) -> bool:
        return _covers(on_core[:, :count], cover)

    # Usually as many as the core has are enough.
    if core_size == num_sources or is_enough(core_size):
        return core_size
    return bisect_left(range(num_sources), True, lo=core_size + 1, key=is_enough)


def _covers(on_core: np.ndarray, cover: float) -> bool:
    """Tell whether the least singular value of a wide matrix G is above `cover`.

    That is so if G Gᴴ − cover² is positive definite, and so has a Cholesky factorisation.
    """
    shifted = on_core @ on_core.conj().T - cover**2 * np.eye(len(on_core))
    cholesky = get_lapack_funcs("potrf", (shifted,))
    _, info = cholesky(shifted)
    return bool(info == 0)
