"""Source correction: trade a rough load for a local function and a piecewise constant load.

For the piece b of a load on one coarse cell, z = A_II⁻¹ b solves the problem on the cell's patch.
The source g that best cancels the flux of z makes w = z − U g an almost global solution for the
load b − B g. What is left for the coarse space is B g, which it represents exactly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from slod_fenicsx.basis.blocks import Basis
from slod_fenicsx.cache import Cache
from slod_fenicsx.coarse.groups import Groups, form_groups
from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.patch import PatchClasses
from slod_fenicsx.local.responses import Responses, Route
from slod_fenicsx.online.pieces import Pieces, sum_at_owners
from slod_fenicsx.support.arrays import groups_of
from slod_fenicsx.support.parallel import collective, on_any_rank

#: The bytes of patch factorisations that are kept for later loads.
_BUDGET = 2**28
#: The entries of one batch of patch vectors.
_BATCH = 2**18
#: Sources with a σ below this would cancel little and amplify rounding.
_FLOOR = 1e-10
#: Under a tolerance, a piece whose flux stays too large gets up to so many more layers.
_EXTRA_LAYERS = 2


@dataclass(frozen=True, slots=True)
class _Corrector:
    """A solved patch, and the map `right @ left` from a flux to the source that cancels it.

    Multiplied out, that map would lose all accuracy near a resonance of the patch.
    """

    responses: Responses
    right: np.ndarray
    left: np.ndarray


class Correction:
    """Computes the function w for the loads on this rank's coarse cells."""

    def __init__(self, region: Region, route: Route, basis: Basis) -> None:
        """Start with no patch solved."""
        self._region, self._route, self._basis = region, route, basis
        self._classes: list[PatchClasses] = []
        self._cache: Cache[_Corrector] = Cache(_BUDGET, lambda item: item.responses.nbytes)

    def __call__(self, loads: Pieces, chosen: np.ndarray, tol: float | None) -> Pieces:
        """Return w for the reduced loads marked in the (num_cells, k) array. Collective."""
        terms, left = [], chosen.copy()
        for extra in range(_EXTRA_LAYERS + 1):
            terms.append(self._sweep(extra, loads, left, tol))
            if not on_any_rank(self._region.comm, left.any()):
                break
        return sum_at_owners(self._region, terms)

    def _patches(self, extra: int) -> PatchClasses:
        """Return the patches of the owned cells' groups, with extra layers. Collective."""
        if extra == len(self._classes):
            region = self._region
            groups = None if extra else self._basis.groups
            groups = groups or form_groups(region.graph, self._basis.oversampling + extra)
            region.fetch(groups.patches(np.unique(groups.of_cell[region.owned])))
            region.condense()
            self._classes.append(PatchClasses(region, groups))
        return self._classes[extra]

    def _sweep(self, extra: int, loads: Pieces, left: np.ndarray, tol: float | None) -> Pieces:
        """Correct the marked pieces, and unmark those that meet the tolerance."""
        region, classes = self._region, self._patches(extra)
        groups = classes.groups
        # Cancelling more than is asked for takes large sources, which the basis then gets wrong.
        floor = max(_FLOOR, tol / 3) if tol and extra else _FLOOR
        tol = tol if extra < _EXTRA_LAYERS else None
        cells, columns = np.nonzero(left)
        like = classes.representatives(groups.of_cell[cells])
        present = np.zeros_like(left)
        _mark_patches(groups.start, groups.cells, groups.of_cell[cells], columns, present)
        w = Pieces.zeros(present, loads.sizes)

        # Patches that are still at hand go first, before the others push them out.
        work = [((extra, like[i[0]]) not in self._cache, i[0], i) for i in groups_of(like)]
        missing = like[[first for absent, first, _ in work if absent]]
        self._route.prepare(groups.patches(missing))
        with collective(region.comm):
            for _, first, alike in sorted(work, key=lambda item: item[:2]):
                make = partial(self._make, classes, like[first], floor)
                corrector = self._cache.get((extra, like[first]), make)
                step = max(1, _BATCH // len(corrector.responses.patch.coordinates))
                for begin in range(0, len(alike), step):
                    pieces = (
                        cells[alike[begin : begin + step]],
                        columns[alike[begin : begin + step]],
                    )
                    left[pieces] = _apply(corrector, groups, *pieces, loads, w, tol)
        return w

    def _make(self, classes: PatchClasses, group: int, floor: float) -> _Corrector:
        responses = self._route.respond(classes.patch(group))
        left, sigma, right = np.linalg.svd(responses.scaled_fluxes(), full_matrices=False)
        # Damp the sources that the basis functions have: they leave no flux to cancel with.
        rest = right.shape[1] - classes.groups.size[group]
        level = max(sigma[rest] if rest < len(sigma) else 0, floor)
        right = right.conj().T * (sigma / (sigma**2 + level**2))
        right /= responses.patch.source_norms[:, None]
        return _Corrector(responses, right, left.conj().T * responses.flux_weights)


def _apply(
    corrector: _Corrector,
    groups: Groups,
    cells: np.ndarray,
    columns: np.ndarray,
    loads: Pieces,
    w: Pieces,
    tol: float | None,
) -> np.ndarray:
    """Add to w the corrections of pieces with identical patches. Returns those that miss `tol`."""
    responses, patch = corrector.responses, corrector.responses.patch
    first = groups.start[groups.of_cell[cells]]
    patches = groups.cells[first[:, None] + np.arange(len(patch.cells))]
    b = np.zeros((len(patch.dofs), len(cells)), dtype=complex)
    slots = (patches == cells[:, None]).argmax(axis=1)
    _load_patches(loads, cells, columns, slots, patch.start, patch.coordinates, b)
    z, fluxes = responses.solve(b)
    g = corrector.right @ (corrector.left @ fluxes.view(corrector.left.dtype))
    z -= responses.response(g).view(complex)

    missed = np.zeros(len(cells), dtype=bool)
    if tol is not None:
        leftover = (fluxes - (responses.fluxes @ g).view(complex)) * responses.flux_weights[:, None]
        energy = np.abs(np.sum(b.conj() * z[: len(b)], axis=0))
        missed = np.linalg.norm(leftover, axis=0) > tol * np.sqrt(energy)
        z[:, missed] = 0
    _add_patches(np.ascontiguousarray(z.T), patches, columns, patch.start, patch.coordinates, w)
    return missed


@jit
def _mark_patches(
    start: np.ndarray, cells: np.ndarray, groups: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    for item in range(len(groups)):
        for cell in cells[start[groups[item]] : start[groups[item] + 1]]:
            out[cell, columns[item]] = True


@jit
def _load_patches(
    loads: Pieces,
    cells: np.ndarray,
    columns: np.ndarray,
    slots: np.ndarray,
    start: np.ndarray,
    coordinates: np.ndarray,
    b: np.ndarray,
) -> None:
    for item, cell in enumerate(cells):
        offset = loads.where[cell, columns[item]]
        for i in range(loads.sizes[cell] - 1):
            b[coordinates[start[slots[item]] + i], item] = loads.values[offset + i]


@jit
def _add_patches(
    vectors: np.ndarray,
    patches: np.ndarray,
    columns: np.ndarray,
    start: np.ndarray,
    coordinates: np.ndarray,
    w: Pieces,
) -> None:
    for item in range(len(patches)):
        for slot, cell in enumerate(patches[item]):
            offset = w.where[cell, columns[item]]
            for i in range(w.sizes[cell]):
                w.values[offset + i] += vectors[item, coordinates[start[slot] + i]]
