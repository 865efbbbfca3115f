"""The estimate of the relative localization error: the worst over well-chosen probe sources."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.fine.medium import in_absorbing_layer
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.online.probing import Prober

#: The estimate is a multiple of the worst probe's error, for the sources that were not tried: this
#: one for a fixed oversampling, and a larger one where a tolerance is promised.
_SAFETY, _SAFETY_WITH_TOL = 2.0, 4.0
#: A fixed oversampling warns above this estimate.
WARN_ABOVE = 0.03
#: A source on one cell has well under the local error there, so below this it stays under 3%.
_SUSPECT = 0.045
#: At high contrast the quick check may be this many times too high.
_OVERSHOOT = 4.0


@dataclass(frozen=True)
class Estimate:
    """The quality of a basis.

    Attributes:
        error: The estimated relative localization error in the V-norm.
        stability: The largest ratio of ‖c‖ to ‖Σ c φ‖_V among the probes. Its square is a lower
            bound of the Riesz constant.
        local_error: (num_cells,) the relative error around each cell.
        blame: (num_cells,) the relative error that the basis functions of each cell cause nearby.
    """

    error: float
    stability: float
    local_error: np.ndarray
    blame: np.ndarray


def estimate_error(operator: Operator) -> Estimate:
    """Probe with f ≡ 1, random sources, and sources on the most suspect cells. Collective."""
    region, basis, tol = operator.region, operator.basis, operator.tol
    graph, n = region.graph, len(region.owner)
    # As in the paper, only the physical domain counts: the field inside a PML has no meaning.
    physical = ~in_absorbing_layer(region.medium, graph.touching)
    rng, probe = np.random.default_rng(0), Prober(operator, physical)
    spread = 2 if tol is None else 4
    f = np.zeros((n, spread + 1), dtype=complex)
    f[:, 0] = np.sqrt(graph.volumes)
    f[:, 1:spread] = (f[:, 0] * physical)[:, None] * np.exp(
        2j * np.pi * rng.random((n, spread - 1))
    )
    sigma = np.nan_to_num(basis.sigma)
    f[_peaks(np.bincount(basis.home, sigma, n), physical, graph, 1), spread] = 1
    first = probed = probe(f, 1, None)

    def around(values: np.ndarray) -> np.ndarray:
        return graph.touching @ values[:, 1:spread].sum(axis=1) / np.diff(graph.touching.indptr)

    # Waves hardly reach some places, and there nothing is to be measured relative to them.
    size = np.maximum(around(first.norms), 1e-6 / n)
    size[~physical] = size[physical].mean()
    local = np.sqrt(around(first.local_errors) / size)
    caused = sigma**2 * (np.abs(first.coefficients[:, 1:spread]) ** 2).sum(axis=1)
    blame = np.sqrt(np.bincount(basis.home, caused, n) / size)

    if tol is not None or local[physical].max() > _SUSPECT:
        count = 1 if tol is None else 4
        suspects = [c for v in (local, blame) for c in _peaks(v, physical, graph, count)]
        single = np.zeros((n, len(suspects)), dtype=complex)
        single[suspects, np.arange(len(suspects))] = 1
        # A basis that is far from its tolerance is not worth the sharp check.
        probed = probe(np.hstack([f, single]), 1, None if tol is None else _OVERSHOOT * tol)
        local = np.sqrt(around(probed.local_errors) / size)
    # The residual cannot show errors below the rounding in the fine problem itself.
    unknowns = region.problem.V.dofmap.index_map.size_global
    rounding = 1e-17 * unknowns ** (2 / graph.box.shape[1])
    safety = _SAFETY if tol is None else _SAFETY_WITH_TOL
    error = safety * max(np.nan_to_num(probed.errors, nan=np.inf).max(), rounding)
    stability = np.linalg.norm(probed.coefficients, axis=0).max()
    return Estimate(float(error), float(stability), local, blame)


def _peaks(values: np.ndarray, allowed: np.ndarray, graph: CoarseGraph, count: int) -> list[int]:
    """Return the allowed cells with the largest values, no two of them neighbours."""
    left, peaks = np.where(allowed, np.nan_to_num(values), -1.0), []
    for _ in range(count):
        # The first of the nearly largest, so that rounding does not choose among equals.
        peaks.append(int(np.argmax(left >= 0.999 * left.max())))
        near = graph.touching[[peaks[-1]]].indices
        left[near] = np.minimum(left[near], 0)
    return peaks
