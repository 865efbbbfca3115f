"""The SLOD on one patch: basis functions from the best sources, and a corrector from the rest.

The basis functions are the responses φ = U g to the sources g with the smallest fluxes R g.

For a load b on the core, z = A_II⁻¹ b solves the patch problem. The sources that were not kept
cancel its flux, so that w = z − U g is almost a global solution for the load b − B g. What is left
for the coarse space is B g, which it represents. The *corrector* is the map from b to w.
"""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.functions import Functions
from slod_fenicsx.basis.selection import SelectionRule, aligned, nearest_first, select
from slod_fenicsx.fine.condensed import Pair
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import Responses, Route, Spectrum
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import rounded

#: Fluxes this large, where one is usual, mean that the patch problem is singular to rounding.
_SINGULAR = 1e11
#: Sources with a σ below this would cancel little and amplify rounding.
_FLOOR = 1e-11
#: A corrector is made in single precision if it is large, its σ is far above that precision, and
#: the units keep it in range.
_LARGE, _COARSE, _RANGE = 2**17, 3e-5, 1e8


@dataclass(frozen=True, eq=False)
class Solved:
    """What one kind of patch contributes."""

    functions: Functions
    correctors: Pair


def decompose(route: Route, matrix: np.ndarray, smallest: int = 0) -> Spectrum:
    """Return the indicators σ of all sources, given their weighted fluxes.

    Raises:
        numpy.linalg.LinAlgError: If the patch problem is singular to rounding.
    """
    b, s = matrix.shape
    if not np.abs(matrix).max(initial=0) < _SINGULAR:
        raise np.linalg.LinAlgError("singular patch")
    if b == 0:
        return Spectrum(np.zeros(s), np.eye(s), matrix)
    if b >= s:
        return route.svd(matrix, smallest)
    spectrum = route.svd(np.pad(matrix, ((0, s - b), (0, 0))), 0)
    return spectrum._replace(left=spectrum.left[:b])


def solve_patch(
    patch: Patch, weights: np.ndarray, route: Route, rule: SelectionRule, symmetric: bool
) -> Solved:
    """Return the functions and correctors of a patch, given its `Patch.weights`."""
    gluing, core = patch.gluing, patch.gluing.core
    inside, outside = weights[: gluing.num_values, None], 1 / weights[gluing.num_values :, None]
    sides = [route.respond(patch, gluing.loaded, t) for t in (False, True)[: 2 - symmetric]]
    of_fluxes = [decompose(route, outside * side.fluxes, len(core)) for side in sides]
    spectra = [
        nearest_first(found if side.criterion is None else decompose(route, side.criterion), core)
        for side, found in zip(sides, of_fluxes, strict=True)
    ]
    # Trial and test spaces need the same dimension.
    count = max(select(spectrum, core, rule.cover) for spectrum in spectra)
    sigma = float(max(spectrum.sigma[count - 1] for spectrum in spectra))
    values = []
    for side, spectrum in zip(sides, spectra, strict=True):
        g = spectrum.vectors[:, :count]
        g = aligned(g, core) if rule.aligns else g
        values.append(_orthonormal(np.concatenate([side.values @ g, g]), inside))
    single = gluing.num_values * len(gluing.loaded) > _LARGE and sigma > _COARSE
    single = single and weights.min() > 1 / _RANGE and weights.max() < _RANGE
    pairs = zip(sides, of_fluxes, strict=True)
    correctors = [_corrector(*pair, outside, count, single) for pair in pairs]
    return Solved(Functions((values[0], values[-1]), sigma), (correctors[0], correctors[-1]))


def _orthonormal(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormalise the columns in a weighted norm."""
    scaled = weights * functions
    gram = scaled.conj().T @ scaled
    # With orthonormal sources in it, no eigenvalue is below one. Only a resonance makes one huge.
    is_tame = np.trace(gram).real < 1e10
    change = np.linalg.cholesky(gram, upper=True) if is_tame else np.linalg.qr(scaled, mode="r")
    change = np.ascontiguousarray(change)
    invert_in_place(change)
    return functions @ change


def _corrector(
    side: Responses, spectrum: Spectrum, weights: np.ndarray, kept: int, single: bool
) -> np.ndarray:
    sigma, vectors, left = (part[..., kept:] for part in spectrum)
    z, fluxes = side.to_loads(single)
    projections, g = fluxes((left.conj() * weights).T), vectors * (-sigma / (sigma**2 + _FLOOR**2))
    corrector = rounded(np.concatenate([side.values @ g, g]), single) @ rounded(projections, single)
    corrector[: len(z)] += z
    return corrector
