"""The tuned route: a patch problem as dense linear algebra on the skeleton. See `plan`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from slod_fenicsx.arrays import jit
from slod_fenicsx.cache import Cache
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.plan import Plan, StripPlan, make_plan
from slod_fenicsx.local.responses import Responses, singular_patch

#: Blocks are pivoted only within themselves. An inverse this large means that a part of the patch
#: is near a resonance of its own, and then the patch is solved as one block.
_SAFE_GROWTH = 1e6


class _Resonance(Exception):
    """A block is too close to singular to be eliminated on its own."""


@dataclass(frozen=True, slots=True)
class _Strip:
    """A strip's matrix [[P, Q], [C, D]] after elimination: P⁻¹, P⁻¹Q, C and D − C P⁻¹Q."""

    inverse: np.ndarray
    extension: np.ndarray
    coupling: np.ndarray
    schur: np.ndarray


class CondensedRoute:
    """Solves patch problems from the reduced matrices of their cells, sharing strips."""

    name = "condensed"

    def __init__(self) -> None:
        """Start with nothing to share."""
        self._plans: Cache[Plan] = Cache(128)
        self._strips: Cache[_Strip] = Cache(2**26, lambda s: max(2 * s.schur.nbytes, 2**21))

    def prepare(self, cells: np.ndarray) -> None:
        """Do nothing: the region's halo holds all that this route needs."""

    def respond(self, patch: Patch, transposed: bool = False) -> Responses:
        """Solve a patch problem, or that of the transposed form."""
        sizes = patch.row_sizes()
        plan = self._plans.get(patch.shape, lambda: make_plan(patch, patch.strip))
        try:
            strips = [
                self._strips.get(
                    (strip.shape, patch.kinds[strip.slots].tobytes(), transposed),
                    partial(_eliminate_strip, patch, strip, transposed, sizes, _SAFE_GROWTH),
                )
                for strip in plan.strips
            ]
            return _CondensedResponses(patch, plan, strips, sizes)
        except _Resonance:
            plan = make_plan(patch, np.zeros_like(patch.strip))
        try:
            whole = _eliminate_strip(patch, plan.strips[0], transposed, sizes, np.inf)
        except _Resonance:
            raise singular_patch(patch) from None
        return _CondensedResponses(patch, plan, [whole], sizes)


def _eliminate_strip(
    patch: Patch, plan: StripPlan, transposed: bool, sizes: np.ndarray, limit: float
) -> _Strip:
    cells = [patch.region.kinds.reduced(kind) for kind in patch.kinds[plan.slots]]
    own = len(plan.own)
    matrix = np.zeros((own + len(plan.shared), own + len(plan.kept)), np.result_type(*cells))
    for reduced, places in zip(cells, plan.places, strict=True):
        _add_block(matrix, reduced.T.copy() if transposed else reduced, places[:-1], places)
    inverse = _invert(matrix[:own, :own], sizes[plan.own], limit)
    extension = inverse @ matrix[:own, own:]
    coupling = matrix[own:, :own].copy()
    schur = coupling @ extension
    return _Strip(inverse, extension, coupling, np.subtract(matrix[own:, own:], schur, out=schur))


class _CondensedResponses(Responses):
    def __init__(self, patch: Patch, plan: Plan, strips: list[_Strip], sizes: np.ndarray) -> None:
        self.patch, self.boundary, self._plan, self._strips = patch, plan.boundary, plan, strips
        self.flux_weights = sizes[plan.boundary] ** -0.5
        n = len(plan.chain)
        dtype = np.result_type(*(strip.schur for strip in strips))
        matrix = self._matrix = np.zeros((n + len(plan.boundary), n + len(patch.cells)), dtype)
        for where, strip in zip(plan.strips, strips, strict=True):
            _add_block(matrix, strip.schur, where.chain_rows, where.chain_columns)
        self.nbytes = matrix.nbytes + sum(2 * strip.schur.nbytes for strip in strips)

        # Block LU in place: diagonal blocks become their inverses, the upper ones P⁻¹Q.
        sizes = sizes[plan.chain]
        for stage in plan.stages:
            block, later = stage.block, stage.later
            inverse = _invert(matrix[block, block], sizes[block], _SAFE_GROWTH)
            matrix[block, block] = inverse
            if later.stop > later.start:
                matrix[block, later] = extension = inverse @ matrix[block, later]
                matrix[later, later] -= matrix[later, block] @ extension
        self._chain_responses, self.fluxes = self._solve_chain(matrix[:, n:].copy())

    def _solve_chain(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite loads on the chain and on Γ by the solutions and their fluxes."""
        n, matrix = len(self._plan.chain), self._matrix
        x, fluxes = loads[:n], np.negative(loads[n:], out=loads[n:])
        for stage in self._plan.stages:
            x[stage.block] = matrix[stage.block, stage.block] @ x[stage.block]
            if stage.later.stop > stage.later.start:
                x[stage.later] -= matrix[stage.later, stage.block] @ x[stage.block]
        for stage in reversed(self._plan.stages):
            if stage.later.stop > stage.later.start:
                x[stage.block] -= matrix[stage.block, stage.later] @ x[stage.later]
            fluxes[stage.boundary] += matrix[n:][stage.boundary, stage.block] @ x[stage.block]
        return x, fluxes

    def _extend(self, x: np.ndarray) -> None:
        """Add to the strips' own entries of patch vectors what their other entries induce."""
        for where, strip in zip(self._plan.strips, self._strips, strict=True):
            x[where.own] -= strip.extension @ x.take(where.kept, axis=0)

    def response(self, g: np.ndarray) -> np.ndarray:
        n = len(self.patch.dofs)
        x = np.zeros((n + len(g), g.shape[1]), np.result_type(g, self._matrix))
        x[self._plan.chain] = self._chain_responses @ g
        # The source columns hold loads, which enter the extension with the opposite sign.
        x[n:] = -g
        self._extend(x)
        x[n:] = g
        return x

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dtype = np.result_type(loads, self._matrix)
        # A real patch takes real and imaginary parts as separate real columns.
        b = np.array(loads, dtype, order="C").view(self._matrix.dtype)
        x = np.zeros((len(b) + len(self.patch.cells), b.shape[1]), b.dtype)
        for where, strip in zip(self._plan.strips, self._strips, strict=True):
            x[where.own] = own = strip.inverse @ b[where.own]
            b[where.shared] -= strip.coupling @ own
        rows = np.concatenate([self._plan.chain, self.boundary])
        x[self._plan.chain], fluxes = self._solve_chain(b[rows])
        self._extend(x)
        return x.view(dtype), fluxes.view(dtype)


def _invert(block: np.ndarray, sizes: np.ndarray, limit: float) -> np.ndarray:
    """Invert a block. Products with the inverse run several times faster than triangular solves."""
    if len(block) == 0:
        return block.copy()
    real = block.dtype == float
    getrf, getri = (lapack.dgetrf, lapack.dgetri) if real else (lapack.zgetrf, lapack.zgetri)
    lu, pivots, _ = getrf(block.T)
    inverse, singular = getri(lu, pivots, lwork=64 * len(block), overwrite_lu=True)
    if singular or not np.abs(inverse.diagonal() * sizes).max() < limit:
        raise _Resonance
    return inverse.T


@jit
def _add_block(
    matrix: np.ndarray, block: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Add the leading rows of a block to a matrix, skipping the columns numbered −1."""
    used = np.empty(len(columns), np.uint32)
    count = 0
    for j in range(len(columns)):
        used[count] = j
        count += columns[j] >= 0
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        for k in range(count):
            matrix[row, np.uint32(columns[used[k]])] += block[i, used[k]]
