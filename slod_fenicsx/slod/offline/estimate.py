"""The estimate of the relative error of a whole solve, without a fine factorisation.

Random *probe* loads go through the corrected solve. Their residuals go through it again, and the
result is close to the error. A basis that lacks a function would miss the same part twice, so the
residual itself counts too. Both are compared with the solution around each coarse cell, since a
load at the worst place meets the worst error.

The correctors of large patches in 3D are dear, and often not kept. There the second solve does
without them, however much memory there is. A multiple of the residual over the diagonal stands for
its local solution, and the local solutions of the probes show which multiple.

Most probes are loud everywhere. Two are loud at one place only. Behind a dense wall their field is
faint, and the error that leaks through the wall is not. They show such quiet parts of the domain.

Inside the blocks a solve is exact, up to the rounding that `Condensed` has measured. So all of this
happens on the skeleton, where a load is a *flux* on the values and a source g.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.offline.probes import Probed, local_probes, rough_probes, smooth_probes
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.slod.precision import is_large
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.refinement import TINY
from slod_fenicsx.support.sides import Side

#: A field counts as at least this share of its largest value, 240 dB below it.
SILENCE = 1e-12
#: The multiple of the probes' worst error that stands for all other loads: by default, and where a
#: tolerance is promised.
_USUAL_SAFETY, _STRICT_SAFETY = 1.5, 4.0
#: A further multiple for vector fields, whose energy overrates their stiff part, such as
#: compression beside shear.
_VECTOR_SAFETY = 2.5
#: In a sound basis the residual is at most about so many times the error.
_RESIDUAL = 4.0
#: The squared norm of a local solution is up to so many times its energy, where that is negative,
#: as Maxwell's is on gradients.
_NORM_PER_ENERGY = 5.0
#: ‖κu‖² on a source is about this times (Hκ)² times the squared mean Bᵀu, up to this Hκ.
_MASS, _MAX_H_KAPPA = 0.1, 2.2
#: The rounding error of the fine problem itself is about this, times its unknowns along a side
#: squared. No residual shows smaller errors.
_FINE_ROUNDING = 1e-17
#: The rounding error of a block is measured by one load, inside it. Near a resonance of the block,
#: other loads have up to so many times that.
_ROUNDING_SAFETY = 50.0
#: A pass shows rounding if that of its coarse system is at least this share of its error.
_ROUNDING_SHARE = 0.1


@dataclass(frozen=True)
class Estimate:
    """The quality of a basis.

    Attributes:
        error: The estimated relative error in the energy norm.
        stability: The largest ratio of ‖c‖ to the energy norm of Σ c φ among the probes.
        local_error: (coarse cells,) the same estimate around each coarse cell.
        error_shares: (coarse cells,) how much of the error arises in each. That is the local error
            times the relative residual, which unlike the error does not travel.
        quiet_error: For a load at one place, the largest error relative to the field in the
            same coarse cell, among the cells outside any PML.
        block_rounding: The part of `error` that is rounding in the blocks. It is known only
            roughly.
        rounding: The part of `error` that single precision has caused in the coarse system.
    """

    error: float
    stability: float
    local_error: np.ndarray
    error_shares: np.ndarray
    quiet_error: float = 0.0
    block_rounding: float = 0.0
    rounding: float = 0.0

    @property
    def shows_rounding(self) -> bool:
        """Whether that part matters."""
        return self.rounding > _ROUNDING_SHARE * self.error


class _Energies(NamedTuple):
    """Measures of k fields u on each coarse cell.

    Attributes:
        work: (coarse cells, k) the part a(u, u) of their squared energy norms.
        mass: (coarse cells, k) the part ‖κu‖².
        amplitude: (coarse cells, k) their squared means and skeleton values, weighted as energies.
    """

    work: np.ndarray
    mass: np.ndarray
    amplitude: np.ndarray


def skips_correctors(blocks: Blocks, patches: list[Patch]) -> bool:
    """Tell whether the second solve does without the correctors of some patches. Collective."""
    return blocks.graph.dim == 3 and on_any_rank(blocks.comm, any(map(is_large, patches)))


def estimate_error(
    operator: Operator, strict: bool, probed: Mapping[int, Probed] | None = None
) -> Estimate:
    """Probe a basis, with more care if `strict`. Collective.

    The patches may have `probed` in place of their correctors, which gives the same estimate.
    """
    blocks = operator.blocks
    skeleton = operator.skeleton
    safety = _STRICT_SAFETY if strict else _USUAL_SAFETY
    if blocks.problem.components > 1:
        safety *= _VECTOR_SAFETY
    meter = _Meter(operator)
    outside_pml = ~blocks.extremes.in_pml
    rough = rough_probes(blocks, operator.condensed, skeleton, strict)
    smooth = smooth_probes(blocks, skeleton, rough.shape[1])
    count = 2 * rough.shape[1]
    load = np.hstack([rough, smooth, local_probes(blocks, skeleton, smooth[:, 0], outside_pml)])
    scales = 1 / np.sqrt(meter.dual_norms(load).sum(axis=0) + TINY)
    load *= scales
    if probed is None:
        w = operator.correct_on_skeleton(load)
    else:
        w = _as_probed(operator, probed, scales)
    x, coefficients = operator.solve_on_skeleton(load, w)
    # Where sources outnumber the unknowns, some of their combinations are no load at all.
    residual = operator.to_fluxes_and_sources(
        operator.to_condensed_loads(load - operator.load_of(x))
    )
    of_solutions = meter.energies(x, load)
    of_residuals = meter.dual_norms(residual)

    def energies_of_errors(w: Rows) -> _Energies:
        return meter.energies(operator.solve_on_skeleton(residual, w)[0], residual)

    if skips_correctors(blocks, operator.correctors.patches):
        gains = meter.local_gains(w, load[:, : count // 2])
        of_errors = energies_of_errors(meter.over_diagonal(np.abs(gains)[skeleton.cell] * residual))
        least_share = np.maximum(np.abs(gains), -_NORM_PER_ENERGY * gains.real)
        amplitudes = np.maximum(of_errors.amplitude, least_share**2 * of_residuals)
    else:
        of_errors = energies_of_errors(operator.correct_on_skeleton(residual))
        least_share = _RESIDUAL**-2
        amplitudes = of_errors.amplitude
    everywhere = np.s_[:, :count]
    sizes = meter.squared_norms(of_solutions)[everywhere]
    residuals = meter.around(of_residuals, 2)[everywhere]
    errors = np.maximum(meter.squared_norms(of_errors)[everywhere], least_share * residuals)
    around = meter.around(sizes, 1)
    in_blocks = _rounding(operator, gain=sizes.sum(axis=0).max())
    local_error = safety * (_largest_ratio(errors, around) + in_blocks)
    rounding = 0.0
    if operator.coarse_system.is_rounded:
        # What the coarse space alone makes of a residual is what rounding has left in it.
        squares = meter.squared_norms(energies_of_errors(skeleton.zeros(len(scales))))[everywhere]
        rounding = safety * _largest_ratio(squares, around).max()
    relative_residual = _largest_ratio(residuals, sizes.mean(axis=0))
    stability = np.linalg.norm(coefficients[everywhere], axis=0) / np.sqrt(sizes.sum(0) + TINY)

    levels = meter.levels(of_solutions.amplitude[:, count:])
    quiet_error = _largest_ratio(amplitudes[:, count:], levels)[outside_pml]
    return Estimate(
        error=float(local_error.max()),
        stability=float(stability.max()),
        local_error=local_error,
        error_shares=np.nan_to_num(relative_residual * np.minimum(local_error, 1 / TINY)),
        quiet_error=float(quiet_error.max(initial=0)),
        block_rounding=float(safety * in_blocks.max()),
        rounding=float(rounding),
    )


def _as_probed(operator: Operator, probed: Mapping[int, Probed], scales: np.ndarray) -> Rows:
    """Return this rank's part of w for the scaled probes, of which the rough ones come first."""
    w = operator.skeleton.zeros(len(scales))
    for patch in operator.correctors.patches:
        values = probed[patch.number].values
        padded = np.zeros((len(values), len(scales)), dtype=complex)
        padded[:, : values.shape[1]] = values
        w.add(patch.coordinate_rows, padded * scales)
    return w


def _largest_ratio(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the worst relative error among the probes, given their squared norms."""
    ratios = np.nan_to_num(errors / np.maximum(sizes, TINY), nan=np.inf)
    return np.sqrt(ratios.max(axis=1))


def _rounding(operator: Operator, gain: float) -> np.ndarray:
    """Return the rounding error on each coarse cell, which no residual on the skeleton shows.

    `gain` is the squared norm of a solution for a load of size one, as γ is for a block alone. That
    of a resonant block is far larger. Its response then cancels in a solve, but not its rounding.
    """
    blocks = operator.blocks
    of_blocks = np.zeros(len(blocks.owner))
    for number, block in blocks.own.items():
        condensed = operator.condensed[block.matrix.kind]
        gamma = condensed.loads[Side.FORM][condensed.num_values :]
        cancellation = np.abs(gamma).max(initial=0) / (gain + TINY)
        of_blocks[number] = _ROUNDING_SAFETY * condensed.rounding * max(cancellation, 1)
    of_problem = _FINE_ROUNDING * blocks.problem.unknowns ** (2 / blocks.graph.dim)
    return of_problem + reduce_all(blocks.comm, of_blocks)[blocks.block_of]


class _Meter:
    """Measures skeleton vectors on each coarse cell. Methods that take those are collective."""

    def __init__(self, operator: Operator) -> None:
        blocks = operator.blocks
        skeleton = operator.skeleton
        graph = blocks.graph
        self._operator = operator
        self._touching = graph.touching
        self._is_source = skeleton.is_source
        rows = skeleton.rows[skeleton.is_owned]
        # Each of the blocks that hold a row counts its share of it.
        shares = 1 / np.maximum(skeleton.num_holders[rows], 1)
        shape = len(graph.box), len(skeleton.ids)
        self._by_cell = sp.csr_array((shares, (skeleton.cell[rows], rows)), shape=shape)
        sizes = Rows(len(skeleton.ids), 1)
        sizes.add(rows, skeleton.sizes[skeleton.is_owned, None] + 0j)
        self._sizes = np.where(self._is_source, 1, skeleton.dense_sum(sizes).real)
        H = graph.volumes ** (1 / graph.dim) / 2**blocks.cuts
        self._mass = _MASS * np.minimum(H * blocks.wavenumbers(), _MAX_H_KAPPA)[:, None] ** 2

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return reduce_all(self._operator.blocks.comm, self._by_cell @ values)

    def around(self, values: np.ndarray, layers: int) -> np.ndarray:
        """Replace the values on each coarse cell by their mean over its neighbours, repeatedly."""
        for _ in range(layers):
            values = self._touching @ values / np.diff(self._touching.indptr)[:, None]
        return values

    def levels(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return how loud fields are on each coarse cell, given their squared amplitudes there.

        A cell on a nodal line takes the level of its neighbours. One in a quiet room, of at least
        two cells along each axis, does not. So each takes at least the level of its 2^d-th quietest
        among 3^d neighbours.
        """
        dim = self._operator.blocks.graph.dim
        start = self._touching.indptr[:-1]
        counts = np.diff(self._touching.indptr)
        cells = np.arange(len(counts)).repeat(counts)
        chosen = start + counts * (2**dim - 1) // 3**dim
        levels = amplitudes + SILENCE**2 * amplitudes.max(axis=0)
        for level in levels.T:
            around = level[self._touching.indices]
            level[:] = np.maximum(level, around[np.lexsort((around, cells))[chosen]])
        return levels

    def energies(self, x: np.ndarray, load: np.ndarray) -> _Energies:
        """Return the energies of solutions, given their loads."""
        means = self._operator.means(x)
        work = self._sum(np.where(self._is_source, means, x).conj() * load)
        of_means = self._sum(means.real**2 + means.imag**2)
        of_values = self._sum(np.where(self._is_source, 0, self._sizes) * (x.real**2 + x.imag**2))
        return _Energies(work, self._mass * of_means, of_means + of_values)

    def squared_norms(self, energies: _Energies) -> np.ndarray:
        """Return ‖u‖² = a(u, u) + 2‖κu‖², averaged over two layers of coarse cells."""
        return np.abs(self.around(energies.work, 2)) + 2 * self.around(energies.mass, 2)

    def local_gains(self, w: Rows, rough: np.ndarray) -> np.ndarray:
        """Return (coarse cells, 1) the energy of a local solution for a flux of dual norm one.

        The first columns of the summed w are those for the `rough` probes. Its sign is that
        relative to the stiffness.
        """
        fluxes = np.where(self._is_source, 0, rough)
        solutions = w.take(np.arange(len(fluxes), dtype=np.int32))[:, : fluxes.shape[1]]
        energies = self.around(self._sum(solutions.conj() * fluxes), 2).sum(axis=1)
        stiffness = self._operator.blocks.medium[:, 1:].sum(axis=1)
        sizes = self.around(self.dual_norms(fluxes), 2).sum(axis=1)
        return (energies * np.sign(stiffness).conj() / (sizes + TINY))[:, None]

    def over_diagonal(self, load: np.ndarray) -> Rows:
        """Return this rank's part of the fluxes of some loads, over the size of the diagonal."""
        skeleton = self._operator.skeleton
        rows = skeleton.rows[skeleton.is_owned]
        shares = np.maximum(skeleton.num_holders[:, None], 1) * self._sizes
        parts = skeleton.zeros(load.shape[1])
        parts.add(rows, np.where(self._is_source, 0, load / shares)[rows])
        return parts

    def dual_norms(self, load: np.ndarray) -> np.ndarray:
        """Return about the squared dual norms of loads."""
        return self._sum((load.real**2 + load.imag**2) / self._sizes)
