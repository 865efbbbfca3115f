"""The choice of the sources on a patch in single precision, by least squares in place of an SVD.

Each source of the core is completed by those outside the core that best cancel its flux:

    g = 1 on that source, 0 on the rest of the core, and −(R_oᴴR_o)⁻¹ R_oᴴ r outside,

where r is its flux, and R_o holds the fluxes of the outer sources. The flux of a load is cancelled
in the same way. These sources have about the fluxes of the best singular vectors. They also cover
the core, so there are no spare ones, which single precision could not tell from each other.
"""

import numpy as np
import scipy.linalg

from slod_fenicsx.basis.selection import Choice
from slod_fenicsx.local.spectra import TimesFluxes, lower_gram
from slod_fenicsx.support.arrays import rounded, widened

#: Combinations of outer sources with a flux below this would cancel little and amplify rounding.
_FLOOR = 2e-5


def complete_the_core(fluxes: np.ndarray, core: np.ndarray) -> Choice:
    """Choose from the (b, s) weighted fluxes. The normal equations have double precision."""
    num_sources = fluxes.shape[1]
    outer = np.setdiff1d(np.arange(num_sources), core)
    of_core = widened(fluxes[:, core])
    of_outer = widened(fluxes.take(outer, axis=1))
    gram = lower_gram(of_outer)
    gram[np.diag_indices(len(outer))] += _FLOOR**2
    factor = scipy.linalg.cho_factor(gram, lower=True, check_finite=False)

    def cancelling(times_fluxes: TimesFluxes) -> np.ndarray:
        products = times_fluxes(of_outer.conj().T)
        g = np.zeros((num_sources, products.shape[1]), products.dtype)
        g[outer] = -scipy.linalg.cho_solve(factor, products, check_finite=False)
        return g

    g = cancelling(lambda left: left @ of_core)
    g[core] = np.eye(len(core))
    g = np.linalg.qr(g).Q
    left_over = fluxes @ rounded(g, single=True)
    largest = np.linalg.eigvalsh(widened(left_over.conj().T @ left_over)).max(initial=0)
    return Choice(g, float(np.sqrt(largest)), cancelling)
