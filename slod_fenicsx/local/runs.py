"""The condensed route for a run of patches, in a single kernel.

Nearly all patches need only their smallest singular vector. For them this finds it without
returning to Python, in memory that stays in the cache.
"""

import numpy as np

from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import smallest_singular_pair, triangulate
from slod_fenicsx.fine.kinds import KindArrays, skeleton_sizes
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local import elimination
from slod_fenicsx.local.patch import glue, skeletons, sum_sizes
from slod_fenicsx.local.plan import SMALL_FRONT, make_plan
from slod_fenicsx.local.responses import Smallest


def solve_run(region: Region, patches: np.ndarray, transposed: bool) -> Smallest:
    """Solve the patches with the (m, nc) cells."""
    kinds, (m, nc) = region.kind[patches], patches.shape
    real, other = region.kinds.both_types(kinds)
    widths, dtype = (region.num_skeleton[patches] + 1).sum(axis=1), other.reduced.dtype
    found = Smallest(
        np.full(m, np.nan),
        np.zeros(m),
        np.zeros(m),
        np.zeros((m, nc), dtype),
        np.zeros((m, widths.max()), dtype),
        widths,
    )
    norms, boxes = region.kinds.source_norms[kinds], region.graph.box[patches]
    _solve(patches, boxes, skeletons(region), real, other, kinds, norms, transposed, found)
    return found


@jit
def _scaled_fluxes(
    x: np.ndarray, inner: np.ndarray, sizes: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """Return the transpose of `Responses.scaled_fluxes`, from the rows of x that are on Γ."""
    fluxes, count = np.empty((len(norms), len(inner) - inner.sum()), x.dtype), 0
    for dof in range(len(inner)):
        if not inner[dof]:
            weight = 1 / np.sqrt(sizes[dof])
            for j in range(len(norms)):
                fluxes[j, count] = x[dof, j] * (weight / norms[j])
            count += 1
    return fluxes


@jit
def _solve(
    patches: np.ndarray,
    boxes: np.ndarray,
    cells: tuple,
    real: KindArrays,
    other: KindArrays,
    kinds: np.ndarray,
    norms: np.ndarray,
    transposed: bool,
    found: Smallest,
) -> None:
    nc = patches.shape[1]
    fronts, planned = np.empty(0, found.vectors.dtype), (0, 0)
    for p in range(len(patches)):
        _, inner, coordinates, start, shape = glue(patches[p], cells)
        if p == 0 or shape != planned:
            plan, planned = make_plan(boxes[p], inner, coordinates, start, SMALL_FRONT), shape
            if len(fronts) < plan.storage:
                fronts = np.empty(plan.storage, fronts.dtype)
        n = len(inner)
        sizes = sum_sizes(skeleton_sizes(real.table, real.loads, kinds[p]), coordinates, n)
        if n - inner.sum() < nc:
            continue
        if not elimination.factor(plan, real, other, kinds[p], sizes, transposed, fronts):
            continue

        x = elimination.respond(plan, fronts, n)
        fluxes = _scaled_fluxes(x, inner, sizes, norms[p])
        triangulate(fluxes)
        found.sigma[p], vector, found.next_at_least[p], found.largest_at_most[p] = (
            smallest_singular_pair(fluxes.T)
        )

        phi = np.zeros(n + nc, x.dtype)
        g = phi[n:]
        for j in range(nc):
            found.vectors[p, j], g[j] = vector[j], vector[j] / norms[p, j]
        for dof in range(n):
            total = phi[dof]
            for j in range(nc if inner[dof] else 0):
                total += x[dof, j] * g[j]
            phi[dof] = total
        for i, entry in enumerate(coordinates):
            found.responses[p, i] = phi[entry]
