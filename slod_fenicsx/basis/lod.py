"""The baseline: the stabilised LOD of Hauck and Peterseim.

The basis function of a cell T is (1 − Σ_K C_K) P_H 1_T. Here P_H 1_T is the quasi-interpolant
I_H 1_T plus the bubbles that restore its cell means, and the element corrector C_K v solves
a(C_K v, w) = a_K(v, w) among the functions on the patch of K whose cell means vanish.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from slod_fenicsx.basis.blocks import Basis, Blocks, Stored, distribute, list_entries
from slod_fenicsx.basis.interpolation import on_cell, quasi_interpolants
from slod_fenicsx.cache import Cache
from slod_fenicsx.coarse.groups import form_groups
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.patch import PatchClasses
from slod_fenicsx.local.responses import Route
from slod_fenicsx.support.arrays import Pool, digest, ranges, starts
from slod_fenicsx.support.memory import MemoryGuard
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True, slots=True)
class _Element:
    """The corrector problem of a cell K.

    Attributes:
        like: The cell with the first patch identical to that of K.
        slot: The position of K in its patch.
        neighbours: The cells T whose interpolants reach K.
        values: (nb, len(neighbours)) those interpolants on the skeleton of K.
        key: Equal for identical problems.
    """

    like: int
    slot: int
    neighbours: np.ndarray
    values: np.ndarray
    key: tuple[int, int, bytes]


class LodBuilder:
    """Builds LOD bases. Identical corrector problems and identical functions are done once."""

    def __init__(
        self, region: Region, route: Route, memory: MemoryGuard, progress: Progress
    ) -> None:
        """Check that every coarse cell has room for a bubble."""
        if (region.num_interior == 0).any():
            raise ValueError(
                f"method='lod' needs a degree of freedom inside every coarse cell, and "
                f"{region.graph.place(int(region.num_interior.argmin()))} has none. Increase H."
            )
        self._region, self._route, self._memory, self._progress = region, route, memory, progress
        self._solved = 0
        self._by_box = np.argsort(np.lexsort(region.graph.box.T[::-1]))

    def build(self, oversampling: np.ndarray, redundant: bool) -> Basis:
        """Return the basis, never redundant, whose patches all have one order. Collective."""
        region = self._region
        self._groups = form_groups(region.graph, oversampling, join=False)
        cells = np.unique(region.graph.touching[region.owned].indices)
        region.fetch(self._groups.patches(cells))
        self._classes = PatchClasses(region, self._groups)
        interpolants = quasi_interpolants(region)
        self._elements = {}
        for cell, like in zip(cells.tolist(), self._classes.representatives(cells), strict=True):
            neighbours = self._sorted(self._touching(cell))
            slot = int(np.argmax(self._groups.patch(cell) == cell))
            values = on_cell(interpolants, region, cell, neighbours)
            name = digest(np.round(values + 1.234e-12, 11), neighbours == cell)
            self._elements[cell] = _Element(like, slot, neighbours, values, (like, slot, name))

        supports, keys = [], []
        for cell in region.owned.tolist():
            support, places = self._support(cell)
            supports.append(support)
            parts = ((e.key, int(np.argmax(e.neighbours == cell))) for e in self._around(cell))
            keys.append((digest(places), *parts))
        first = dict(zip(keys[::-1], region.owned[::-1].tolist(), strict=True))
        sides = (False,) if region.symmetric else (False, True)
        widths = {
            k: (region.num_skeleton[s] + 1).sum() for k, s in zip(keys, supports, strict=True)
        }
        self._memory.check(
            region, self._route.name, oversampling + 1, len(sides) * sum(widths.values())
        )
        region.condense()
        likes = np.array(sorted({e.like for e in self._elements.values()}), dtype=np.int64)
        self._route.prepare(self._groups.patches(likes))

        todo = sorted(first.items(), key=lambda item: item[1])
        blocks: list[Blocks] = []
        for transposed in sides:
            pool = Pool(float)
            correctors: Cache[np.ndarray] = Cache(2**30, lambda array: array.nbytes)
            with collective(region.comm):
                stored = {
                    key: Stored.put(pool, self._function(cell, transposed, correctors))
                    for key, cell in self._progress.over(todo, "LOD basis functions")
                }
            entries = list_entries(
                [stored[key] for key in keys],
                region.owned,
                np.concatenate([np.zeros(0, dtype=int), *supports]),
                np.array(list(map(len, supports)), dtype=int),
                region.num_skeleton + 1,
            )
            blocks.append(distribute(region, entries, pool))
        n = len(oversampling)
        return Basis(
            blocks[0], blocks[-1], oversampling, np.arange(n), np.full(n, np.nan), self._solved
        )

    def _touching(self, cell: int) -> np.ndarray:
        touching = self._region.graph.touching
        return touching.indices[touching.indptr[cell] : touching.indptr[cell + 1]]

    def _sorted(self, cells: np.ndarray) -> np.ndarray:
        return cells[np.argsort(self._by_box[cells])]

    def _around(self, cell: int) -> list[_Element]:
        return [self._elements[other] for other in self._elements[cell].neighbours.tolist()]

    def _support(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the support of a cell's function, and where its correctors' cells lie in it."""
        cells = self._groups.patches(self._elements[cell].neighbours)
        _, first, places = np.unique(self._by_box[cells], return_index=True, return_inverse=True)
        return cells[first], places

    def _function(self, cell: int, transposed: bool, correctors: Cache[np.ndarray]) -> np.ndarray:
        """Sum the corrected parts of P_H 1_T, and scale the sum to a V-norm of about one."""
        region = self._region
        support, places = self._support(cell)
        sizes = region.num_skeleton[support] + 1
        parts = [
            correctors.get(e.key, partial(self._correct, e, transposed))[:, e.neighbours == cell]
            for e in self._around(cell)
        ]
        values, where = np.concatenate(parts).ravel(), ranges(starts(sizes)[places], sizes[places])
        total = np.zeros(sizes.sum(), values.dtype)
        np.add.at(total, where, values)
        scale = region.kinds.source_norms[region.kind[cell]] / np.sqrt(region.graph.volumes[cell])
        return scale * total[None]

    def _correct(self, element: _Element, transposed: bool) -> np.ndarray:
        """Return v|_K − C_K v for v = P_H 1_T, one column per neighbour T, cell after cell."""
        patch = self._classes.patch(element.like)
        responses = self._route.respond(patch, transposed)
        self._solved += 1
        reduced = [self._region.kinds.reduced(kind) for kind in patch.kinds]
        reduced = [matrix.T for matrix in reduced] if transposed else reduced
        nc, K, here = len(reduced), reduced[element.slot], patch.of_cell(element.slot)

        cell = patch.cells[element.slot]
        own = self._sorted(self._touching(cell)) == cell
        means = np.sqrt(self._region.graph.volumes[cell]) * own
        bubbles = (means - K[-1, :-1] @ element.values) / K[-1, -1]
        # The bubble's load equals a cell source, which the constraint absorbs, less F.
        loads = np.zeros((len(patch.dofs), len(own)), bubbles.dtype)
        loads[here[:-1]] = K[:-1, :-1] @ element.values - np.outer(K[:-1, -1], bubbles)

        z, U = responses.solve(loads)[0], responses.response(np.eye(nc))
        both = np.hstack([U, z])
        mean = np.array([reduced[slot][-1] @ both[patch.of_cell(slot)] for slot in range(nc)])
        corrected = (U @ np.linalg.solve(mean[:, :nc], mean[:, nc:]) - z)[patch.coordinates]
        rows = slice(*patch.start[element.slot : element.slot + 2])
        corrected[rows] += np.vstack([element.values, bubbles])
        return corrected
