"""The patch ω, as blocks that are glued together along their skeletons."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.support._loops import number_by_appearance
from slod_fenicsx.support.arrays import digest, ranges, starts


class Part(NamedTuple):
    """Where one block lies in a patch.

    Attributes:
        skeleton: The entry of a patch vector for each of its skeleton values.
        inner: The same, but −1 for those on Γ.
        sources: Its sources among those of the patch.
    """

    skeleton: np.ndarray
    inner: np.ndarray
    sources: np.ndarray


@dataclass(frozen=True, eq=False)
class Gluing:
    """How the blocks of a patch meet.

    A *patch vector* holds the values on the inner skeleton, then the sources g, then the values on
    the artificial boundary Γ. A function of the patch vanishes on Γ, and so ends after g.

    Attributes:
        key: Equal for equal gluings.
        num_inner: The number of inner values.
        num_values: That, plus the number of sources.
        size: The length of a patch vector.
        places: The entry of a patch vector for each coordinate of each block.
        start: Where each block starts in `places`.
        core: The sources that lie in the core.
        loaded: The inner values that lie in the core.
    """

    key: bytes
    num_inner: int
    num_values: int
    size: int
    places: np.ndarray
    start: np.ndarray
    core: np.ndarray
    loaded: np.ndarray

    @property
    def num_sources(self) -> int:
        """The number of sources."""
        return self.num_values - self.num_inner

    @cached_property
    def parts(self) -> list[Part]:
        """The `Part` of each block."""
        parts, n = [], self.num_inner
        for places in self:
            count = np.count_nonzero((places < n) | (places >= self.num_values))
            skeleton = places[:count]
            parts.append(Part(skeleton, np.where(skeleton < n, skeleton, -1), places[count:] - n))
        return parts

    def of(self, slot: int) -> np.ndarray:
        """Return the entries of a patch vector that are the coordinates of one of its blocks."""
        return self.places[self.start[slot] : self.start[slot + 1]]

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield `of` for each block."""
        return map(self.of, range(len(self.start) - 1))


@dataclass(frozen=True, slots=True, eq=False)
class Patch:
    """One patch in its place.

    Attributes:
        number: Its number among all patches.
        key: Equal for patches of the same kinds of blocks, glued alike.
        blocks: Its blocks.
        gluing: How they meet.
        rows: The row of the rank's skeleton vectors for each entry of a patch vector.
    """

    number: int
    key: bytes
    blocks: np.ndarray
    gluing: Gluing
    rows: np.ndarray

    def weights(self, skeleton: Skeleton) -> np.ndarray:
        """Return w such that w u has about the V-norm of values u, and r / w that of a flux r."""
        sizes = skeleton.sizes[_entries(skeleton, self.blocks)]
        weights = np.sqrt(np.bincount(self.gluing.places, sizes))
        weights[self.gluing.num_inner : self.gluing.num_values] = 1
        return weights


def glue(skeleton: Skeleton, patches: Patches, numbers: Iterable[int]) -> list[Patch]:
    """Glue the blocks of some patches. Equal gluings are stored once."""
    gluings: dict[bytes, Gluing] = {}
    glued = []
    for number in map(int, numbers):
        blocks = patches.blocks(number)
        rows = skeleton.rows[_entries(skeleton, blocks)]
        places, first = number_by_appearance(rows.astype(np.int64))
        rows = rows[first]
        sharing = skeleton.sharing[rows]
        # 0 for inner values, which have all their blocks here, 1 for sources and 2 for Γ.
        role = (sharing == 0) + np.int8(2) * (np.bincount(places) < sharing)
        in_core = patches.patch_of[skeleton.cell[rows]] == number
        order, key = np.argsort(role, kind="stable"), digest(places, role, in_core)
        if key not in gluings:
            inner, values, size = np.cumsum(np.bincount(role, minlength=3)).tolist()
            place = np.empty(size, dtype=np.int32)
            place[order] = np.arange(size)
            start = starts(skeleton.start[blocks + 1] - skeleton.start[blocks])
            core, loaded = (np.flatnonzero(in_core[role == r]) for r in (1, 0))
            gluings[key] = Gluing(key, inner, values, size, place[places], start, core, loaded)
        name = key + digest(skeleton.kind[blocks])
        glued.append(Patch(number, name, blocks, gluings[key], rows[order]))
    return glued


def _entries(skeleton: Skeleton, blocks: np.ndarray) -> np.ndarray:
    first = skeleton.start[blocks]
    return ranges(first, skeleton.start[blocks + 1] - first)
