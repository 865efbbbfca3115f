"""Source correction: trade a rough load for a local function and a piecewise constant load.

For the piece b of a load on one coarse cell, z = A_II⁻¹ b solves the problem on the cell's patch.
The source g that best cancels the flux of z makes w = z − U g an almost global solution for the
load b − B g. What is left for the coarse space is B g, which it represents exactly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from slod_fenicsx.arrays import groups_of, jit
from slod_fenicsx.basis.blocks import Basis
from slod_fenicsx.basis.selection import NOISE
from slod_fenicsx.cache import Cache
from slod_fenicsx.coarse.groups import form_groups
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.patch import PatchClasses
from slod_fenicsx.local.responses import Responses, Route
from slod_fenicsx.online.pieces import Pieces
from slod_fenicsx.parallel import collective

#: The bytes of patch factorisations that are kept for later loads.
_BUDGET = 2**27
#: The entries of one batch of patch vectors.
_BATCH = 2**18
#: Sources whose σ is within this factor of the basis's own are damped.
_DAMPING = 1.0


@dataclass(frozen=True, slots=True)
class _Corrector:
    """A solved patch, and the (nc, nΓ) map from a flux to the source that cancels it."""

    responses: Responses
    cancel: np.ndarray


class Correction:
    """Computes the function w for the loads on this rank's coarse cells."""

    def __init__(self, region: Region, route: Route, basis: Basis) -> None:
        """Fetch the patch of each owned cell's group. Collective."""
        self._region, self._route = region, route
        groups = self._groups = form_groups(region.graph, basis.oversampling)
        region.fetch(groups.patches(np.unique(groups.of_cell[region.owned])))
        region.condense()
        self._classes = PatchClasses(region, groups)
        self._counts = np.bincount(groups.of_cell[basis.home], minlength=len(groups.leader))
        self._cache: Cache[_Corrector] = Cache(_BUDGET, lambda item: item.responses.nbytes)

    def __call__(self, loads: Pieces, chosen: np.ndarray) -> Pieces:
        """Return w for the reduced loads marked in the (num_cells, k) array. Collective."""
        region, groups = self._region, self._groups
        cells, columns = np.nonzero(chosen)
        # In this order consecutive patches share strips.
        order = np.lexsort(region.graph.box[groups.leader[groups.of_cell[cells]]].T)
        cells, columns = cells[order], columns[order]
        group = groups.of_cell[cells]
        like = self._classes.representatives(group)
        present = np.zeros_like(chosen)
        _mark_patches(groups.start, groups.cells, group, columns, present)
        w = Pieces.zeros(present, loads.sizes)

        self._route.prepare(groups.patches(np.unique(like)))
        with collective(region.comm):
            for alike in sorted(groups_of(like), key=lambda items: items[0]):
                first = int(like[alike[0]])
                corrector = self._cache.get(first, partial(self._make, first))
                step = max(1, _BATCH // len(corrector.responses.patch.coordinates))
                for begin in range(0, len(alike), step):
                    items = alike[begin : begin + step]
                    self._apply(corrector, cells[items], columns[items], loads, w)
        return w.at_owners(region)

    def _make(self, group: int) -> _Corrector:
        responses = self._route.respond(self._classes.patch(group))
        R = responses.scaled_fluxes()
        cancel = np.zeros(R.shape[::-1])
        if R.size:
            left, sigma, right = np.linalg.svd(R, full_matrices=False)
            rest = R.shape[1] - self._counts[group]
            level = max(_DAMPING * sigma[rest] if rest < len(sigma) else 0, 10 * NOISE * sigma[0])
            cancel = right.conj().T * (sigma / (sigma**2 + level**2)) @ left.conj().T
        scaling = responses.flux_weights / responses.patch.source_norms[:, None]
        return _Corrector(responses, cancel * scaling)

    def _apply(
        self, corrector: _Corrector, cells: np.ndarray, columns: np.ndarray, loads: Pieces, w: Pieces
    ) -> None:
        responses, patch = corrector.responses, corrector.responses.patch
        first = self._groups.start[self._groups.of_cell[cells]]
        patches = self._groups.cells[first[:, None] + np.arange(len(patch.cells))]
        b = np.zeros((len(patch.dofs), len(cells)), dtype=complex)
        slots = (patches == cells[:, None]).argmax(axis=1)
        _load_patches(loads, cells, columns, slots, patch.start, patch.coordinates, b)
        z, fluxes = responses.solve(b)
        if corrector.cancel.dtype == float:
            z -= responses.response(corrector.cancel @ fluxes.view(float)).view(complex)
        else:
            z -= responses.response(corrector.cancel @ fluxes)
        _add_patches(np.ascontiguousarray(z.T), patches, columns, patch.start, patch.coordinates, w)


@jit
def _mark_patches(
    start: np.ndarray, cells: np.ndarray, groups: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    for item in range(len(groups)):
        for cell in cells[start[groups[item]] : start[groups[item] + 1]]:
            out[cell, columns[item]] = True


@jit
def _load_patches(
    loads: Pieces, cells: np.ndarray, columns: np.ndarray, slots: np.ndarray, start: np.ndarray,
    coordinates: np.ndarray, b: np.ndarray,
) -> None:  # fmt: skip
    for item, cell in enumerate(cells):
        offset = loads.where[cell, columns[item]]
        for i in range(loads.sizes[cell] - 1):
            b[coordinates[start[slots[item]] + i], item] = loads.values[offset + i]


@jit
def _add_patches(
    vectors: np.ndarray, patches: np.ndarray, columns: np.ndarray, start: np.ndarray,
    coordinates: np.ndarray, w: Pieces,
) -> None:  # fmt: skip
    for item in range(len(patches)):
        for slot, cell in enumerate(patches[item]):
            offset = w.where[cell, columns[item]]
            for i in range(w.sizes[cell]):
                w.values[offset + i] += vectors[item, coordinates[start[slot] + i]]
