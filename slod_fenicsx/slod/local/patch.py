"""The patch ω of the paper's Section 4, as blocks that are glued together along their skeletons."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.support._loops import number_by_appearance
from slod_fenicsx.support.arrays import digest, ranges, starts

#: The roles of the entries of a patch vector, in the order in which it holds them.
_INNER, _SOURCE, _ON_GAMMA = 0, 1, 2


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
        num_coordinates: That, plus the number of sources.
        size: The length of a patch vector.
        places: The entry of a patch vector for each coordinate of each block.
        start: Where each block starts in `places`.
        core_sources: The sources that lie in the core.
        core_values: The inner values that lie in the core.
    """

    key: bytes
    num_inner: int
    num_coordinates: int
    size: int
    places: np.ndarray
    start: np.ndarray
    core_sources: np.ndarray
    core_values: np.ndarray

    @property
    def num_sources(self) -> int:
        """The number of sources."""
        return self.num_coordinates - self.num_inner

    @cached_property
    def parts(self) -> list[Part]:
        """The `Part` of each block."""
        parts = []
        n = self.num_inner
        for places in self:
            # The coordinates of a block are its values on the skeleton, and then its sources.
            count = np.count_nonzero((places < n) | (places >= self.num_coordinates))
            skeleton = places[:count]
            inner = np.where(skeleton < n, skeleton, -1)
            parts.append(Part(skeleton, inner, sources=places[count:] - n))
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

    @property
    def coordinate_rows(self) -> np.ndarray:
        """The `rows` on which its functions live."""
        return self.rows[: self.gluing.num_coordinates]

    @property
    def core_rows(self) -> np.ndarray:
        """The `rows` of the inner values in its core."""
        return self.rows[self.gluing.core_values]

    def weights(self, skeleton: Skeleton) -> np.ndarray:
        """Return w such that ‖w u‖ is about the energy norm of u, and ‖r / w‖ its dual norm."""
        sizes = skeleton.sizes[_entries(skeleton, self.blocks)]
        weights = np.sqrt(np.bincount(self.gluing.places, sizes))
        weights[self.gluing.num_inner : self.gluing.num_coordinates] = 1
        return weights


def glue(skeleton: Skeleton, patches: Patches, numbers: Iterable[int]) -> list[Patch]:
    """Glue the blocks of some patches. Equal gluings are stored once."""
    gluings: dict[bytes, Gluing] = {}
    glued = []
    for number in map(int, numbers):
        blocks = patches.blocks(number)
        rows = skeleton.rows[_entries(skeleton, blocks)]
        # Each distinct row gets a label, which does not depend on where the patch lies.
        labels, first = number_by_appearance(rows.astype(np.int64))
        rows = rows[first]
        roles = _roles(skeleton.num_holders[rows], np.bincount(labels))
        in_core = patches.patch_of[skeleton.cell[rows]] == number
        order = np.argsort(roles, kind="stable")
        key = digest(labels, roles, in_core)
        if key not in gluings:
            start = starts(skeleton.start[blocks + 1] - skeleton.start[blocks])
            gluings[key] = _gluing(key, labels, roles, in_core, order, start)
        patch_key = key_of(gluings[key], skeleton, blocks)
        glued.append(Patch(number, patch_key, blocks, gluings[key], rows[order]))
    return glued


def key_of(gluing: Gluing, skeleton: Skeleton, blocks: np.ndarray) -> bytes:
    """Return the `Patch.key` of some blocks."""
    return gluing.key + digest(skeleton.kind[blocks])


def _roles(holders: np.ndarray, holders_in_patch: np.ndarray) -> np.ndarray:
    """Return the role of each row, given how many blocks hold it in all and in the patch."""
    roles = np.full(len(holders), _INNER, dtype=np.int8)
    roles[holders == 0] = _SOURCE
    roles[holders_in_patch < holders] = _ON_GAMMA
    return roles


def _gluing(
    key: bytes,
    labels: np.ndarray,
    roles: np.ndarray,
    in_core: np.ndarray,
    order: np.ndarray,
    start: np.ndarray,
) -> Gluing:
    """Return the gluing whose patch vectors hold the labelled rows in the given order."""
    num_inner, num_sources, _ = np.bincount(roles, minlength=3).tolist()
    place = np.empty(len(roles), dtype=np.int32)
    place[order] = np.arange(len(roles))
    return Gluing(
        key=key,
        num_inner=num_inner,
        num_coordinates=num_inner + num_sources,
        size=len(roles),
        places=place[labels],
        start=start,
        core_sources=np.flatnonzero(in_core[roles == _SOURCE]),
        core_values=np.flatnonzero(in_core[roles == _INNER]),
    )


def _entries(skeleton: Skeleton, blocks: np.ndarray) -> np.ndarray:
    """Return where the coordinates of some blocks lie in `skeleton.rows`."""
    first = skeleton.start[blocks]
    return ranges(first, skeleton.start[blocks + 1] - first)
