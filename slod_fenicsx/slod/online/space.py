"""The basis functions, with what extends them from the skeleton into the blocks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.slod.basis.functions import Basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.support.sides import Side


@dataclass(frozen=True, eq=False)
class Space:
    """A coarse space on the fine mesh."""

    blocks: Blocks
    condensed: Mapping[int, Condensed]
    skeleton: Skeleton
    basis: Basis

    def extend_block(
        self, number: int, coordinates: np.ndarray, loads: np.ndarray | None, side: Side
    ) -> np.ndarray:
        """Return the piece with given coordinates, and swept loads that it overwrites. Local."""
        matrix = self.blocks.own[number].matrix
        shape = (matrix.structure.size, coordinates.shape[1])
        piece = np.empty(shape, dtype=complex) if loads is None else loads
        piece[matrix.structure.num_interior :] = coordinates
        factor = self.condensed[matrix.kind].interior.factored()
        factor.extend(piece, side == Side.TRANSPOSE, loads is not None)
        return piece
