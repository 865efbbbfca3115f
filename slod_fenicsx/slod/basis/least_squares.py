"""The choice of the sources by least squares in place of an SVD: in single precision, or if lean.

Each source of the core is completed by those outside the core that best cancel its flux:

    g = 1 on that source, 0 on the rest of the core, and −(R_oᴴR_o)⁻¹ R_oᴴ r outside,

where r is its flux, and R_o holds the fluxes of the outer sources. The flux of a load is cancelled
in the same way. These sources have about the fluxes of the best singular vectors. They also cover
the core, so there are no spare ones, which single precision could not tell from each other.
"""

from functools import partial

import numpy as np
import scipy.linalg

from slod_fenicsx.slod.basis.selection import Choice
from slod_fenicsx.slod.local.spectra import TimesFluxes, lower_gram
from slod_fenicsx.support.arrays import rounded, widened

#: Combinations of outer sources with a flux below this would cancel little and amplify rounding.
_FLOOR = 2e-5

_cholesky = partial(scipy.linalg.cholesky, lower=True, check_finite=False)
_solve = partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)


def complete_the_core(fluxes: np.ndarray, core: np.ndarray, num_loads: int) -> Choice:
    """Choose from the (b, s) weighted fluxes. The normal equations have double precision.

    The result will cancel the fluxes of so many loads.
    """
    num_sources = fluxes.shape[1]
    outer = np.setdiff1d(np.arange(num_sources), core)
    of_core = widened(fluxes.take(core, axis=1))
    of_outer = widened(fluxes.take(outer, axis=1))
    gram = lower_gram(of_outer)
    gram[np.diag_indices(len(outer))] += _FLOOR**2
    # With R_oᴴR_o = L Lᴴ, the rows of L⁻¹R_oᴴ are orthonormal.
    L = _cholesky(gram)
    adjoint = of_outer.conj().T

    def cancelling(times_fluxes: TimesFluxes) -> np.ndarray:
        if num_loads > len(outer):
            # Orthonormal rows are worth making then, since single precision does for them.
            components = times_fluxes(rounded(_solve(L, adjoint), single=True))
        else:
            components = _solve(L, times_fluxes(adjoint))
        g = np.zeros((num_sources, components.shape[1]), components.dtype)
        g[outer] = -_solve(L.astype(g.dtype, copy=False), components, trans="C")
        return g

    components = _solve(L, adjoint @ of_core)
    outside = -_solve(L, components, trans="C")
    # These are the lower triangles of the Gram matrices of g outside the core, and of R g.
    of_outside = lower_gram(outside)
    of_left_over = lower_gram(of_core) - lower_gram(components) - _FLOOR**2 * of_outside
    of_sources = of_outside + np.eye(len(core))
    squares = scipy.linalg.eigvalsh(of_left_over, of_sources, lower=True, check_finite=False)

    g = np.zeros((num_sources, len(core)), outside.dtype)
    g[core] = np.eye(len(core))
    g[outer] = outside
    orthonormal = _solve(_cholesky(of_sources), g.conj().T).conj().T
    return Choice(orthonormal, float(np.sqrt(squares.max(initial=0))), cancelling)
