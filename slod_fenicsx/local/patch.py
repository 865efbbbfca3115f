"""The patch ω as glued-together coarse cells, and the recognition of identical patches."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.groups import Groups
from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.kinds import skeleton_sizes
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.arrays import mix, number_by_appearance


@dataclass(frozen=True, slots=True)
class Patch:
    """A patch of nc coarse cells with N free skeleton degrees of freedom.

    A *patch vector* has N + nc entries: the skeleton values, then each cell's bubble coefficient.
    For a response that coefficient is its source g.

    Attributes:
        region: Where the cells' matrices are.
        cells: (nc,) coarse cells, sorted by box.
        kinds: (nc,) their kinds.
        source_norms: (nc,) weights that turn the Euclidean norm of a source into about its V′-norm.
        row_sizes: (N,) sizes d such that Σ |r|²/d is about the squared V′-norm of a flux r.
        dofs: (N,) global degrees of freedom.
        inner: (N,) true off the artificial boundary Γ.
        coordinates: The entries of a patch vector that form each cell's reduced coordinates.
        start: (nc + 1,) where each cell starts in `coordinates`.
    """

    region: Region
    cells: np.ndarray
    kinds: np.ndarray
    source_norms: np.ndarray
    row_sizes: np.ndarray
    dofs: np.ndarray
    inner: np.ndarray
    coordinates: np.ndarray
    start: np.ndarray

    def of_cell(self, slot: int) -> np.ndarray:
        """Return the entries of a patch vector that belong to `cells[slot]`; the bubble is last."""
        return self.coordinates[self.start[slot] : self.start[slot + 1]]


def skeletons(region: Region) -> tuple[np.ndarray, ...]:
    """Return the skeletons of a region's cells, as `glue` takes them."""
    return region.skeleton_start, region.num_skeleton, region.skeleton.array, region.sharing.array


def make_patch(region: Region, cells: np.ndarray) -> Patch:
    """Glue coarse cells of the region along their shared degrees of freedom."""
    kinds, arrays = region.kind[cells], region.kinds.arrays(0)
    dofs, inner, coordinates, start, _ = glue(cells, skeletons(region))
    sizes = sum_sizes(skeleton_sizes(arrays.table, arrays.loads, kinds), coordinates, len(dofs))
    norms = region.kinds.source_norms[kinds]
    return Patch(region, cells, kinds, norms, sizes, dofs, inner, coordinates, start)


def patch_keys(region: Region, groups: Groups, which: np.ndarray) -> list[list[int]]:
    """Return four numbers for each of some groups.

    The first two are equal for patches with the same local data, wherever they lie. The last two
    are too if the groups' own cells also have the same places in them.
    """
    arrays = groups.start, groups.cells, groups.of_cell, region.kind
    return _keys(which, *arrays, skeletons(region)).tolist()


@jit
def glue(cells: np.ndarray, skeletons: tuple) -> tuple:
    """Return the last four fields of a `Patch`, and a hash that is equal for those glued alike."""
    first, sizes, dofs, sharing = skeletons
    start = np.zeros(len(cells) + 1, np.int64)
    for slot, cell in enumerate(cells):
        start[slot + 1] = start[slot] + sizes[cell] + 1
    ids = np.empty(start[-1] - len(cells), np.int64)
    for slot, cell in enumerate(cells):
        here, there = np.uint64(start[slot] - slot), np.uint64(first[cell])
        for i in range(np.uint64(sizes[cell])):
            ids[here + i] = dofs[there + i]
    number, appearance = number_by_appearance(ids)

    n = len(appearance)
    coordinates, count = np.empty(start[-1], np.int32), np.zeros(n, np.int32)
    inner, distinct = np.empty(n, np.bool_), np.empty(n, np.int64)
    for slot, cell in enumerate(cells):
        here, there = np.uint64(start[slot] - slot), np.uint64(first[cell])
        for i in range(np.uint64(sizes[cell])):
            dof = np.uint32(number[here + i])
            coordinates[here + i + np.uint64(slot)] = dof
            count[dof] += 1
            inner[dof], distinct[dof] = count[dof] == sharing[there + i], dofs[there + i]
        coordinates[start[slot + 1] - 1] = n + slot
    shape = mix(mix((np.int64(1), np.int64(2)), coordinates), inner)
    return distinct, inner, coordinates, start, shape


@jit
def sum_sizes(sizes: np.ndarray, coordinates: np.ndarray, n: int) -> np.ndarray:
    """Sum the row sizes of a patch's cells on its n skeleton degrees of freedom."""
    sums, position = np.zeros(n), 0
    for entry in coordinates:
        if entry < n:
            sums[entry] += sizes[position]
            position += 1
    return sums


@jit
def _keys(
    which: np.ndarray,
    start: np.ndarray,
    cells: np.ndarray,
    group_of: np.ndarray,
    kind: np.ndarray,
    skeletons: tuple,
) -> np.ndarray:
    keys = np.empty((len(which), 4), np.int64)
    for i, group in enumerate(which):
        patch = cells[start[group] : start[group + 1]]
        kinds, members = np.empty(len(patch), np.int64), np.empty(len(patch), np.bool_)
        for slot, cell in enumerate(patch):
            kinds[slot], members[slot] = kind[cell], group_of[cell] == group
        key = mix(glue(patch, skeletons)[4], kinds)
        keys[i, 0], keys[i, 1] = key
        keys[i, 2], keys[i, 3] = mix(key, members)
    return keys


class PatchClasses:
    """Sorts the patches of groups into classes of identical ones, as they are asked for."""

    def __init__(self, region: Region, groups: Groups) -> None:
        """Start with no patch classified."""
        self._region, self.groups = region, groups
        self._first_with_key: dict[tuple[int, int], int] = {}
        self._representative = np.full(len(groups.leader), -1)

    def patch(self, group: int) -> Patch:
        """Return the patch of a group."""
        return make_patch(self._region, self.groups.patch(group))

    def representatives(self, groups: np.ndarray) -> np.ndarray:
        """Return for each group the first one seen with an identical patch."""
        new = np.unique(groups[self._representative[groups] < 0])
        for group, key in zip(
            new.tolist(), patch_keys(self._region, self.groups, new), strict=True
        ):
            self._representative[group] = self._first_with_key.setdefault((key[0], key[1]), group)
        return self._representative[groups]
