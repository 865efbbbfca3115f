"""The condensed route for a run of patches of one shape, in a single kernel.

Nearly all patches need only their smallest singular vector. For them this does what `condensed`
does one patch at a time, without returning to Python and in memory that stays in the cache.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slod_fenicsx.arrays import jit, starts
from slod_fenicsx.dense import assign, gemm, smallest_singular_pair, triangulate
from slod_fenicsx.fine.kinds import COMPLEX, KindArrays, reduced_matrix, skeleton_sizes
from slod_fenicsx.local import elimination
from slod_fenicsx.local.patch import Patch, sum_sizes
from slod_fenicsx.local.plan import Plan
from slod_fenicsx.local.responses import Smallest


class _FlatPlan(NamedTuple):
    """A `Plan` as arrays. Strip s has the slices `bounds[s]:bounds[s + 1]` of the next five."""

    bounds: np.ndarray
    slots: np.ndarray
    own: np.ndarray
    kept: np.ndarray
    chain_rows: np.ndarray
    chain_columns: np.ndarray
    like_next: np.ndarray
    places: np.ndarray
    start: np.ndarray
    coordinates: np.ndarray
    chain: np.ndarray
    boundary: np.ndarray
    stages: np.ndarray


def _flatten(patch: Patch, plan: Plan) -> _FlatPlan:
    strips = plan.strips
    slots = [np.arange(s.slots.start, s.slots.stop) for s in strips]
    fields = [slots, *([getattr(s, name) for s in strips] for name in _FlatPlan._fields[2:6])]
    bounds = np.column_stack([starts(np.array([len(part) for part in field])) for field in fields])
    like_next = np.array([s.shape == t.shape for s, t in pairwise(strips)] + [False])
    places = np.concatenate([places for s in strips for places in s.places])
    return _FlatPlan._make(
        [
            bounds,
            *map(np.concatenate, fields),
            like_next,
            places,
            patch.start,
            patch.coordinates,
            plan.chain,
            plan.boundary,
            plan.stages,
        ]
    )


def solve_run(patch: Patch, plan: Plan, kinds: np.ndarray, transposed: bool) -> Smallest:
    """Solve the patches that are shaped like `patch` and have the (m, nc) kinds."""
    register = patch.region.kinds
    m, nc = kinds.shape
    dtype = complex if register.table[kinds, COMPLEX].any() else float
    found = Smallest(
        np.full(m, np.nan),
        np.zeros(m),
        np.zeros(m),
        np.zeros((m, nc), dtype),
        np.zeros((m, len(patch.coordinates)), dtype),
    )
    # A complex run may hold real cells too. A real run holds no others.
    cells = register.arrays(0), register.arrays(int(dtype is complex))
    _solve(_flatten(patch, plan), *cells, register.source_norms, kinds, transposed, found)
    return found


@jit
def _clear(matrix: np.ndarray) -> None:
    entries = matrix.reshape(-1)
    for i in range(len(entries)):
        entries[i] = 0


@jit
def _add_cell(strip: np.ndarray, reduced: np.ndarray, places: np.ndarray, transposed: bool) -> None:
    block = reduced.T.copy() if transposed else reduced
    elimination.add_block(strip, block, 0, places[:-1], places)


@jit
def _strip_shape(bounds: np.ndarray, s: int) -> tuple[int, int]:
    own = bounds[s + 1, 1] - bounds[s, 1]
    return own + bounds[s + 1, 3] - bounds[s, 3], own + bounds[s + 1, 2] - bounds[s, 2]


@jit
def _strip(plan: _FlatPlan, s: int, storage: np.ndarray) -> np.ndarray:
    """Return the matrix of strip s, as a view of one row of storage."""
    rows, columns = _strip_shape(plan.bounds, s)
    return storage[: rows * columns].reshape(rows, columns)


@jit
def _solve(
    plan: _FlatPlan,
    real: KindArrays,
    other: KindArrays,
    norms: np.ndarray,
    kinds: np.ndarray,
    transposed: bool,
    found: Smallest,
) -> None:
    bounds, dtype, nc = plan.bounds, found.vectors.dtype, kinds.shape[1]
    num_strips, n, num_dofs = len(bounds) - 1, len(plan.chain), plan.coordinates[-1] + 1 - nc
    largest = 0
    for s in range(num_strips):
        rows, columns = _strip_shape(bounds, s)
        largest = max(largest, rows * columns)
    # The strips lie in a ring. One step along the first axis turns it by one and renews one strip.
    ring, growth = np.empty((num_strips, largest), dtype), np.zeros(num_strips)
    matrix = np.empty((n + len(plan.boundary), n + nc), dtype)
    x, fluxes = np.empty((len(matrix), nc), dtype), np.empty((nc, len(plan.boundary)), dtype)
    g, on_chain, phi = (
        np.empty((nc, 1), dtype),
        np.empty((n, 1), dtype),
        np.empty((num_dofs + nc, 1), dtype),
    )

    for p in range(len(kinds)):
        sizes = sum_sizes(
            skeleton_sizes(real.table, real.loads, kinds[p]), plan.coordinates, num_dofs
        )
        _clear(matrix)
        for s in range(num_strips):
            lo, hi, place = bounds[s], bounds[s + 1], (p + s) % num_strips
            strip, own = _strip(plan, s, ring[place]), plan.own[lo[1] : hi[1]]
            known = p > 0 and plan.like_next[s]
            for slot in range(lo[0], hi[0] if known else 0):
                known &= kinds[p, slot] == kinds[p - 1, slot + hi[0] - lo[0]]
            if not known:
                _clear(strip)
                for slot in range(lo[0], hi[0]):
                    kind, places = (
                        kinds[p, slot],
                        plan.places[plan.start[slot] : plan.start[slot + 1]],
                    )
                    if real.table[kind, COMPLEX]:
                        _add_cell(strip, reduced_matrix(other, kind), places, transposed)
                    else:
                        _add_cell(strip, reduced_matrix(real, kind), places, transposed)
                rows, columns = strip.shape
                growth[place] = elimination.eliminate(
                    strip, 0, len(own), rows, columns, _pick(sizes, own)
                )
            where = plan.chain_rows[lo[3] : hi[3]], plan.chain_columns[lo[4] : hi[4]]
            elimination.add_block(matrix, strip, len(own), *where)
        worst = elimination.factor_chain(matrix, plan.stages, _pick(sizes, plan.chain))
        for s in range(num_strips):
            worst = max(worst, growth[s])
        if not worst < elimination.SAFE_GROWTH or len(plan.boundary) < nc:
            continue

        assign(x, matrix[:, n:])
        elimination.solve_chain(matrix, plan.stages, x)
        scales = _pick(norms, kinds[p])
        for i, dof in enumerate(plan.boundary):
            weight = 1 / np.sqrt(sizes[dof])
            for j in range(nc):
                fluxes[j, i] = x[n + i, j] * (weight / scales[j])
        triangulate(fluxes)
        found.sigma[p], vector, found.next_at_least[p], found.largest_at_most[p] = (
            smallest_singular_pair(fluxes.T)
        )

        _clear(phi)
        for j in range(nc):
            found.vectors[p, j], g[j, 0] = vector[j], vector[j] / scales[j]
            phi[num_dofs + j, 0] = -g[j, 0]
        gemm(1.0, x[:n], g, 0.0, on_chain)
        for i, dof in enumerate(plan.chain):
            phi[dof, 0] = on_chain[i, 0]
        for s in range(num_strips):
            lo, hi, strip = bounds[s], bounds[s + 1], _strip(plan, s, ring[(p + s) % num_strips])
            elimination.extend(strip, plan.own[lo[1] : hi[1]], plan.kept[lo[2] : hi[2]], phi)
        for i, entry in enumerate(plan.coordinates):
            found.responses[p, i] = phi[entry, 0] if entry < num_dofs else -phi[entry, 0]


@jit
def _pick(values: np.ndarray, which: np.ndarray) -> np.ndarray:
    picked = np.empty(len(which))
    for i in range(len(which)):
        picked[i] = values[which[i]]
    return picked
