"""The families of patches: how each lays out its patches, and how it makes their functions.

To add a family, subclass `Family`, and list it in `settings.py` under the name that users give.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, cell_patches, raise_oversampling, tiles
from slod_fenicsx.slod.basis import lod
from slod_fenicsx.slod.basis.build import PatchProblems
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.basis.selection import SelectionRule
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.local.patch import Patch

#: Patches grow where their share of the error is at least this part of the largest share.
_MARKED = 0.25


@dataclass(frozen=True)
class Family(ABC):
    """A way to cover the coarse mesh with patches.

    Attributes:
        name: Its name in `report.patches`.
        method: Its name in `report.method`.
        selection: How a patch chooses its sources.
        splits_sources: Whether a coarse cell gets several sources where its medium varies widely.
        may_round: Whether its large patches may be solved in single precision.
        max_order: The order ℓ at which it stops growing.
        max_cuts: How often its sources may be halved.
        layer_gain: The factor by which one more layer can be hoped to cut the error.
        cut_gain: The same for halving the sources.
        H_kappa: The Hκ that a default coarse mesh aims at.
        max_H_kappa: The largest Hκ of a source at which it can be expected to work.
    """

    name: ClassVar[str]
    method: ClassVar[str] = "slod"
    selection: ClassVar[SelectionRule]
    splits_sources: ClassVar[bool] = False
    may_round: ClassVar[bool] = False
    max_order: ClassVar[int]
    # After three cuts a source is smaller than any fine cell.
    max_cuts: ClassVar[int] = 3
    layer_gain: ClassVar[float]
    cut_gain: ClassVar[float]
    H_kappa: ClassVar[float] = 1.5
    max_H_kappa: ClassVar[float] = np.inf

    @abstractmethod
    def patches(self, graph: CoarseGraph, oversampling: np.ndarray) -> Patches:
        """Return the patches that carry the correctors, given the order ℓ of each coarse cell."""

    @abstractmethod
    def patch_width(self, order: int) -> int:
        """Return the number of coarse cells along the side of a patch."""

    @abstractmethod
    def block_width(self, order: int) -> int:
        """Return the number of coarse cells along the side of a block."""

    def supports(self, graph: CoarseGraph, patches: Patches, order: int) -> Patches:
        """Return the patches that carry the basis functions."""
        return patches

    def check(self, blocks: Blocks) -> None:  # noqa: B027  Most families take any blocks.
        """Raise unless the family can be built on these blocks. Collective."""

    def functions(
        self,
        problems: PatchProblems,
        supports: list[Patch],
        solved: dict[bytes, Functions],
        order: int,
    ) -> tuple[list[tuple[Patch, Functions]], int | None]:
        """Return the functions on this rank's supports. Collective.

        Returns:
            Each support with its functions, and the number of patch problems that these took if
            they are not those that have been `solved`.
        """
        return [(patch, solved[patch.key]) for patch in supports], None

    def grow(self, graph: CoarseGraph, oversampling: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Add a layer to the patches, given each coarse cell's share of the error."""
        return oversampling + 1


@dataclass(frozen=True)
class Tiles(Family):
    """One patch for each tile of (2ℓ)^d coarse cells."""

    name = "tiles"
    # With a higher cover, tiles in a mildly rough medium keep 40% of spare functions.
    selection = SelectionRule(cover=0.1, aligns=False, may_sketch=True)
    splits_sources = True
    may_round = True
    # At this order σ is rounding error.
    max_order = 5
    layer_gain = 1000.0
    cut_gain = 20.0
    H_kappa = 2.2
    max_H_kappa = 2.7

    def patches(self, graph: CoarseGraph, oversampling: np.ndarray) -> Patches:
        """Return the tiles."""
        return tiles(graph, int(oversampling.max()))

    def patch_width(self, order: int) -> int:
        """Return the width of two blocks."""
        return 4 * order

    def block_width(self, order: int) -> int:
        """Return 2ℓ."""
        return 2 * order


@dataclass(frozen=True)
class Cells(Family):
    """The patches N^ℓ(T) of the paper's Section 4, one for each coarse cell T.

    They grow only where needed, as its Remark 5.4 suggests. The estimated error tells where, in
    place of its σ_T.
    """

    name = "cells"
    # With a lower cover they lose a function at a re-entrant corner, or on triangles.
    selection = SelectionRule(cover=0.2, aligns=True)
    max_order = 8
    layer_gain = 100.0
    # The paper has one source on each cell. They are halved only when layers have stopped helping.
    cut_gain = 1.01

    def patches(self, graph: CoarseGraph, oversampling: np.ndarray) -> Patches:
        """Return the paper's patches."""
        return cell_patches(graph, oversampling)

    def patch_width(self, order: int) -> int:
        """Return 2ℓ + 1."""
        return 2 * order + 1

    def block_width(self, order: int) -> int:
        """Return one, since each coarse cell is a block."""
        return 1

    def grow(self, graph: CoarseGraph, oversampling: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Add a layer around the coarse cells with a large share of the error."""
        return raise_oversampling(graph, oversampling, shares >= _MARKED * shares.max())


@dataclass(frozen=True)
class LodCells(Cells):
    """The LOD's functions on the paper's patches. Its loads are corrected as in the SLOD."""

    method = "lod"
    max_order = 16
    max_cuts = 0
    layer_gain = 5.0

    def patches(self, graph: CoarseGraph, oversampling: np.ndarray) -> Patches:
        """Return patches of half the order, on which the SLOD is more accurate than the LOD."""
        halved = (oversampling + 1) // 2
        return cell_patches(graph, np.maximum(halved, 2))

    def supports(self, graph: CoarseGraph, patches: Patches, order: int) -> Patches:
        """Return the supports of the LOD's functions."""
        return lod.supports(graph, order)

    def check(self, blocks: Blocks) -> None:
        """Raise unless the space is scalar, and each coarse cell has room for a bubble."""
        lod.check_room(blocks)

    def functions(
        self,
        problems: PatchProblems,
        supports: list[Patch],
        solved: dict[bytes, Functions],
        order: int,
    ) -> tuple[list[tuple[Patch, Functions]], int | None]:
        """Return the LOD's functions, and the number of their corrector problems."""
        return lod.lod_functions(problems, supports, order)

    def grow(self, graph: CoarseGraph, oversampling: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Add a layer to all patches."""
        return oversampling + 1
