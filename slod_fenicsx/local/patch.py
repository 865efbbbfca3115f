"""The patch ω as glued-together coarse cells, and the recognition of identical patches."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.arrays import digest, jit, number_by_appearance
from slod_fenicsx.coarse.groups import Groups
from slod_fenicsx.fine.kinds import skeleton_sizes
from slod_fenicsx.fine.region import Region


@dataclass(frozen=True, slots=True)
class Patch:
    """A patch of nc coarse cells with N free skeleton degrees of freedom.

    A *patch vector* has N + nc entries: the skeleton values, then each cell's bubble coefficient.
    For a response that coefficient is its source g.

    Attributes:
        region: Where the cells' matrices are.
        cells: (nc,) coarse cells, sorted by box.
        kinds: (nc,) their kinds.
        strip: (nc,) their box along the first axis, counted from the patch's first.
        dofs: (N,) global degrees of freedom.
        inner: (N,) true off the artificial boundary Γ.
        coordinates: The entries of a patch vector that form each cell's reduced coordinates.
        start: (nc + 1,) where each cell starts in `coordinates`.
        shape: Equal for patches that are glued alike.
    """

    region: Region
    cells: np.ndarray
    kinds: np.ndarray
    strip: np.ndarray
    dofs: np.ndarray
    inner: np.ndarray
    coordinates: np.ndarray
    start: np.ndarray
    shape: bytes

    @property
    def key(self) -> bytes:
        """Equal for patches with the same local data, wherever they lie."""
        return digest(np.frombuffer(self.shape, np.uint8), self.kinds)

    @property
    def source_norms(self) -> np.ndarray:
        """(nc,) weights that turn the Euclidean norm of a source into about its V′-norm."""
        return self.region.kinds.source_norms[self.kinds]

    def row_sizes(self) -> np.ndarray:
        """Return (N,) sizes d such that Σ |r|²/d is about the squared V′-norm of a flux r."""
        arrays = self.region.kinds.arrays(0)
        sizes = skeleton_sizes(arrays.table, arrays.loads, self.kinds)
        return np.bincount(self.coordinates[self.coordinates < len(self.dofs)], sizes)

    def of_cell(self, slot: int) -> np.ndarray:
        """Return the entries of a patch vector that belong to `cells[slot]`; the bubble is last."""
        return self.coordinates[self.start[slot] : self.start[slot + 1]]

    def slots(self, cells: np.ndarray) -> np.ndarray:
        """Return the positions of some of the patch's cells in `cells`."""
        return (self.cells == cells[:, None]).argmax(axis=1)


def make_patch(region: Region, cells: np.ndarray) -> Patch:
    """Glue coarse cells of the region along their shared degrees of freedom."""
    dofs, inner, coordinates, start = _glue(
        cells,
        region.skeleton_start,
        region.num_skeleton,
        region.skeleton.array,
        region.sharing.array,
    )
    strip = region.graph.box[cells, 0] - region.graph.box[cells[0], 0]
    shape = digest(coordinates, inner, strip)
    return Patch(region, cells, region.kind[cells], strip, dofs, inner, coordinates, start, shape)


@jit
def _glue(
    cells: np.ndarray, first: np.ndarray, sizes: np.ndarray, dofs: np.ndarray, sharing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    start = np.zeros(len(cells) + 1, np.int64)
    for slot, cell in enumerate(cells):
        start[slot + 1] = start[slot] + sizes[cell] + 1
    ids = np.empty(start[-1] - len(cells), np.int64)
    for slot, cell in enumerate(cells):
        for i in range(sizes[cell]):
            ids[start[slot] - slot + i] = dofs[first[cell] + i]
    number, appearance = number_by_appearance(ids)

    n = len(appearance)
    coordinates, count = np.empty(start[-1], np.int32), np.zeros(n, np.int32)
    inner, distinct = np.empty(n, np.bool_), np.empty(n, np.int64)
    for slot, cell in enumerate(cells):
        for i in range(sizes[cell]):
            dof = coordinates[start[slot] + i] = number[start[slot] - slot + i]
            count[dof] += 1
            inner[dof] = count[dof] == sharing[first[cell] + i]
            distinct[dof] = dofs[first[cell] + i]
        coordinates[start[slot + 1] - 1] = n + slot
    return distinct, inner, coordinates, start


class PatchClasses:
    """Sorts the patches of groups into classes of identical ones, as they are asked for."""

    def __init__(self, region: Region, groups: Groups) -> None:
        """Start with no patch classified."""
        self._region, self.groups = region, groups
        self._first_with_key: dict[bytes, int] = {}
        self._representative = np.full(len(groups.leader), -1)

    def patch(self, group: int) -> Patch:
        """Return the patch of a group."""
        return make_patch(self._region, self.groups.patch(group))

    def representatives(self, groups: np.ndarray) -> np.ndarray:
        """Return for each group the first one seen with an identical patch."""
        for group in np.unique(groups[self._representative[groups] < 0]).tolist():
            first = self._first_with_key.setdefault(self.patch(group).key, group)
            self._representative[group] = first
        return self._representative[groups]
