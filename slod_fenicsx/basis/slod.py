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
from slod_fenicsx.local.responses import Responses, Route, Spectrum, as_pair, sides_to_solve
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import rounded

#: Fluxes this large, where one is usual, mean that the patch problem is singular to rounding.
_SINGULAR = 1e11
#: Sources with a σ below this would cancel little and amplify rounding.
_FLOOR = 1e-11
#: A corrector is made in single precision if it has more entries than this,
_LARGE = 2**17
#: if its σ is above this, and so far above that precision,
_SINGLE_SIGMA = 3e-5
#: and if the weights of its patch are within this factor of one, so that nothing overflows.
_SINGLE_RANGE = 1e8
#: Up to this condition number, the Cholesky factor of a Gram matrix is accurate enough.
_GRAM_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Solved:
    """What one kind of patch contributes."""

    functions: Functions
    correctors: Pair


def check_regular(fluxes: np.ndarray) -> None:
    """Raise a LinAlgError if weighted fluxes show that a patch problem is singular to rounding."""
    # The comparison is written so that NaN counts as singular too.
    if not np.abs(fluxes).max(initial=0) < _SINGULAR:
        raise np.linalg.LinAlgError("singular patch")


def decompose(route: Route, matrix: np.ndarray, smallest: int = 0) -> Spectrum:
    """Return the indicators σ of all sources, given their weighted fluxes.

    Raises:
        numpy.linalg.LinAlgError: If the patch problem is singular to rounding.
    """
    b, s = matrix.shape
    check_regular(matrix)
    if b == 0:
        return Spectrum(np.zeros(s), np.eye(s), matrix)
    if b >= s:
        return route.svd(matrix, smallest)
    # With fewer values on Γ than sources, rows of zeros make the matrix square.
    spectrum = route.svd(np.pad(matrix, ((0, s - b), (0, 0))), 0)
    return spectrum._replace(left=spectrum.left[:b])


def solve_patch(
    patch: Patch, weights: np.ndarray, route: Route, rule: SelectionRule, symmetric: bool
) -> Solved:
    """Return the functions and correctors of a patch, given its `Patch.weights`."""
    gluing = patch.gluing
    core = gluing.core_sources
    value_weights = weights[: gluing.num_coordinates, None]
    flux_weights = 1 / weights[gluing.num_coordinates :, None]

    # Each of these lists has one entry for each side that is solved.
    responses = [
        route.respond(patch, gluing.core_values, side) for side in sides_to_solve(symmetric)
    ]
    of_fluxes = [decompose(route, flux_weights * each.fluxes, len(core)) for each in responses]
    rankings = [
        _ranking(route, each, spectrum, core)
        for each, spectrum in zip(responses, of_fluxes, strict=True)
    ]
    # Trial and test spaces need the same dimension.
    count = max(select(ranking, core, rule.cover) for ranking in rankings)
    sigma = float(max(ranking.sigma[count - 1] for ranking in rankings))

    functions = []
    for each, ranking in zip(responses, rankings, strict=True):
        g = ranking.vectors[:, :count]
        if rule.aligns:
            g = aligned(g, core)
        functions.append(_orthonormal(response_to(each, g), value_weights))
    single = _single_precision_will_do(patch, weights, sigma)
    correctors = [
        _corrector(each, spectrum, flux_weights, count, single)
        for each, spectrum in zip(responses, of_fluxes, strict=True)
    ]
    return Solved(Functions(as_pair(functions), sigma), as_pair(correctors))


def _ranking(route: Route, responses: Responses, of_fluxes: Spectrum, core: np.ndarray) -> Spectrum:
    """Return the sources from the best to the worst: by flux, or by the route's own criterion."""
    if responses.criterion is None:
        return nearest_first(of_fluxes, core)
    return nearest_first(decompose(route, responses.criterion), core)


def response_to(responses: Responses, g: np.ndarray) -> np.ndarray:
    """Return the responses to some sources as patch vectors: U g, and then g itself."""
    return np.concatenate([responses.values @ g, g])


def _single_precision_will_do(patch: Patch, weights: np.ndarray, sigma: float) -> bool:
    entries = patch.gluing.num_coordinates * len(patch.gluing.core_values)
    if entries <= _LARGE or sigma <= _SINGLE_SIGMA:
        return False
    return bool(weights.min() > 1 / _SINGLE_RANGE and weights.max() < _SINGLE_RANGE)


def _orthonormal(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormalise the columns in a weighted norm."""
    scaled = weights * functions
    gram = scaled.conj().T @ scaled
    # The sources in these vectors are orthonormal, so no eigenvalue is below one, and the trace
    # bounds the condition number. Only a resonance makes it huge.
    if np.trace(gram).real < _GRAM_CONDITION:
        triangle = np.linalg.cholesky(gram, upper=True)
    else:
        triangle = np.linalg.qr(scaled, mode="r")
    inverse = np.ascontiguousarray(triangle)
    invert_in_place(inverse)
    return functions @ inverse


def _corrector(
    responses: Responses, spectrum: Spectrum, flux_weights: np.ndarray, kept: int, single: bool
) -> np.ndarray:
    """Return the matrix from b to w, given the spectrum of the weighted fluxes.

    The best g solves a least-squares problem for the flux of z, in the sources after the first
    `kept`. The singular value decomposition gives its solution.
    """
    sigma = spectrum.sigma[kept:]
    vectors = spectrum.vectors[:, kept:]
    left = spectrum.left[:, kept:]
    z, times_fluxes = responses.to_loads(single)
    # These are the components of the weighted flux of z along the left singular vectors.
    components = times_fluxes((left.conj() * flux_weights).T)
    # Each is cancelled by its right singular vector over −σ, with Tikhonov's damping.
    minus_g = vectors * (-sigma / (sigma**2 + _FLOOR**2))
    corrector = rounded(response_to(responses, minus_g), single) @ rounded(components, single)
    corrector[: len(z)] += z
    return corrector
