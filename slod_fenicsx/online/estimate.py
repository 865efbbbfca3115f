"""The estimate of the relative localization error: the worst over well-chosen probe sources."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.online.operator import Operator
from slod_fenicsx.online.probing import Prober

#: The estimate is this multiple of the worst probe's error, for the sources that were not tried.
SAFETY = 2.0
#: A fixed oversampling warns above this estimate.
WARN_ABOVE = 0.03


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


def estimate_error(operator: Operator, thorough: bool) -> Estimate:
    """Probe with f ≡ 1, a random source, and sources on the most suspect cells. Collective."""
    region, basis = operator.region, operator.basis
    graph, n = region.graph, len(region.owner)
    rng, probe = np.random.default_rng(0), Prober(operator)
    spread = 4 if thorough else 2
    f = np.zeros((n, spread + 1), dtype=complex)
    f[:, 0] = np.sqrt(graph.volumes)
    f[:, 1:spread] = f[:, :1] * np.exp(2j * np.pi * rng.random((n, spread - 1)))
    sigma = np.nan_to_num(basis.sigma)
    f[basis.home[np.argmax(sigma >= 0.999 * sigma.max())], spread] = 1
    probed = [probe(f, thorough)]

    def around(values: np.ndarray) -> np.ndarray:
        return graph.touching @ values[:, 1:spread].sum(axis=1) / np.diff(graph.touching.indptr)

    # Waves hardly reach some places, and there nothing is to be measured relative to them.
    size = np.maximum(around(probed[0].norms), 1e-6 / n)
    local = np.sqrt(around(probed[0].local_errors) / size)
    caused = sigma**2 * (np.abs(probed[0].coefficients[:, 1:spread]) ** 2).sum(axis=1)
    blame = np.sqrt(np.bincount(basis.home, caused, n) / size)

    if thorough or local.max() > WARN_ABOVE / SAFETY:
        suspects = [*_peaks(local, operator), *_peaks(blame, operator)]
        f = np.zeros((n, len(suspects)), dtype=complex)
        f[suspects, np.arange(len(suspects))] = 1
        probed.append(probe(f, thorough))
    errors = np.nan_to_num(np.concatenate([p.errors for p in probed]), nan=np.inf)
    stability = max(np.linalg.norm(p.coefficients, axis=0).max() for p in probed)
    # The residual cannot show errors below the rounding in the fine problem itself.
    unknowns = region.problem.V.dofmap.index_map.size_global
    rounding = 1e-17 * unknowns ** (2 / graph.box.shape[1])
    return Estimate(float(SAFETY * max(errors.max(), rounding)), float(stability), local, blame)


def _peaks(values: np.ndarray, operator: Operator, count: int = 4) -> list[int]:
    """Return the cells with the largest values, no two of them neighbours."""
    left, peaks = np.nan_to_num(values), []
    for _ in range(count):
        # The first of the nearly largest, so that rounding does not choose among equals.
        peaks.append(int(np.argmax(left >= 0.999 * left.max())))
        left[operator.region.graph.touching[[peaks[-1]]].indices] = 0
    return peaks
