"""The estimate of the relative error of a whole solve, without a fine factorisation.

Random *probe* loads go through the corrected solve. Their residuals go through it again, and the
result is close to the error. A basis that lacks a function would miss the same part twice, so the
residual itself counts too. Both are compared with the solution around each coarse cell, since a
load at the worst place meets the worst error.

Inside the blocks a solve is exact, up to the rounding that `Condensed` has measured. So all of this
happens on the skeleton, where a load is a *flux* on the values and a source g.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.parallel import reduce_all

#: The number of probes, and the multiple of their worst error that stands for all other loads:
#: by default, and where a tolerance is promised.
_USUAL, _STRICT = (2, 1.5), (4, 4.0)
#: The energy of a vector field overrates its stiff part, such as compression beside shear.
_VECTOR = 2.5
#: In a sound basis the residual is at most about so many times the error.
_RESIDUAL = 4.0
#: ‖κu‖² on a source is about this times (Hκ)² times the squared mean Bᵀu.
_MASS = 0.1


@dataclass(frozen=True)
class Estimate:
    """The quality of a basis.

    Attributes:
        error: The estimated relative error in the V-norm.
        stability: The largest ratio of ‖c‖ to ‖Σ c φ‖_V among the probes.
        local_error: (num_cells,) the same estimate around each cell.
        blame: (num_cells,) the relative residual, which unlike the error does not travel.
    """

    error: float
    stability: float
    local_error: np.ndarray
    blame: np.ndarray


def estimate_error(operator: Operator, strict: bool) -> Estimate:
    """Probe with loads that are random on each unknown, and on each source. Collective."""
    blocks, graph = operator.blocks, operator.blocks.graph
    (k, safety), meter = _STRICT if strict else _USUAL, _Meter(operator)
    if blocks.problem.components > 1:
        safety *= _VECTOR
    load = _probes(operator, k)
    load /= np.sqrt(meter.dual_norms(load).sum(axis=0) + 1e-300)
    x, coefficients = operator.solve_on_skeleton(load)
    # Where sources outnumber the unknowns, some of their combinations are no load at all.
    residual = operator.split(operator.joined(load - operator.load_of(x)))
    error = operator.solve_on_skeleton(residual)[0]

    def around(values: np.ndarray) -> np.ndarray:
        return graph.touching @ values / np.diff(graph.touching.indptr)[:, None]

    def squared_norms(x: np.ndarray, load: np.ndarray) -> np.ndarray:
        work, mass = meter.energies(x, load)
        return np.abs(around(around(work))) + 2 * around(around(mass.real))

    sizes = squared_norms(x, load)
    of_residuals = around(around(meter.dual_norms(residual)))
    errors = np.maximum(squared_norms(error, residual), of_residuals / _RESIDUAL**2)
    ratios = np.nan_to_num(errors / np.maximum(around(sizes), 1e-300), nan=np.inf)
    rounding = np.zeros(len(blocks.owner))
    for number, block in blocks.own.items():
        rounding[number] = operator.condensed[block.matrix.kind].rounding
    # No residual shows errors below the rounding in the fine problem itself.
    floor = 1e-17 * blocks.problem.unknowns ** (2 / graph.box.shape[1])
    floor += reduce_all(blocks.comm, rounding)[blocks.block_of]
    local = safety * (np.sqrt(ratios.max(axis=1)) + floor)
    blame = np.sqrt(
        np.nan_to_num(of_residuals / np.maximum(sizes.mean(axis=0), 1e-300)).max(axis=1)
    )
    stability = np.linalg.norm(coefficients, axis=0) / np.sqrt(sizes.sum(axis=0) + 1e-300)
    return Estimate(float(local.max()), float(stability.max()), local, blame)


def _probes(operator: Operator, k: int) -> np.ndarray:
    """Return k loads that excite soft and stiff material alike, the same on any number of ranks."""
    skeleton, own = operator.skeleton, operator.blocks.own
    noise, turns = skeleton.zeros(k), random_phases((len(skeleton.kind), k))
    turns[:, 1::2] = 0
    for number, block in own.items():
        noise.add(skeleton.of(number), operator.condensed[block.matrix.kind].probe * turns[number])
    load = operator.split(noise)
    sources, table = np.flatnonzero(skeleton.is_source), random_phases((2**14 + 1, k // 2))
    load[sources, 1::2] = table[
        (skeleton.ids[sources] - operator.blocks.problem.unknowns) % len(table)
    ]
    return load


class _Meter:
    """Measures skeleton vectors on each coarse cell. All methods are collective."""

    def __init__(self, operator: Operator) -> None:
        blocks, skeleton, graph = operator.blocks, operator.skeleton, operator.blocks.graph
        self._operator, self._is_source = operator, skeleton.is_source
        rows = skeleton.rows[skeleton.mine]
        # Each of the blocks that hold a row counts its share of it.
        shares = 1 / np.maximum(skeleton.sharing[rows], 1)
        shape = len(graph.box), len(skeleton.ids)
        self._by_cell = sp.csr_array((shares, (skeleton.cell[rows], rows)), shape=shape)
        sizes = Rows(len(skeleton.ids), 1)
        sizes.add(rows, skeleton.sizes[skeleton.mine, None] + 0j)
        self._sizes = np.where(self._is_source, 1, skeleton.whole(sizes).real)
        H = graph.volumes ** (1 / graph.box.shape[1]) / 2**blocks.cuts
        self._mass = _MASS * np.minimum(H * blocks.wavenumbers(), 2.2)[:, None] ** 2

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return reduce_all(self._operator.blocks.comm, self._by_cell @ values)

    def energies(self, x: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a(u, u) and ‖κu‖² for solutions with their loads. ‖u‖² is the first plus twice."""
        means = self._operator.means(x)
        work = self._sum(np.where(self._is_source, means, x).conj() * load)
        return work, self._mass * self._sum(means.real**2 + means.imag**2)

    def dual_norms(self, load: np.ndarray) -> np.ndarray:
        """Return about the squared V′-norms of loads."""
        return self._sum((load.real**2 + load.imag**2) / self._sizes)
