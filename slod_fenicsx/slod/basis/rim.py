"""The sources on the rim of a large patch in 3D, which are many and cancel little of the flux.

The *rim* consists of the coarse cells that touch Γ and not the core. A patch in single precision
does without the sources along the edges of the rim, which adds up to a fifth to its error. A *lean*
one does without the whole rim. That is over half of its sources, and about doubles its error.
"""

import numpy as np

from slod_fenicsx.slod.basis.build import PatchProblems
from slod_fenicsx.slod.local.patch import Patch

#: A cell on an edge of the rim has more than this share of its neighbours outside the patch.
_ON_AN_EDGE = 0.5


def needed_sources(problems: PatchProblems, patch: Patch, lean: bool) -> np.ndarray | None:
    """Mark the sources that a patch in single precision solves for, or return None for all."""
    blocks = problems.blocks
    gluing = patch.gluing
    if blocks.graph.dim < 3:
        return None
    cells = problems.skeleton.cell[patch.coordinate_rows[gluing.num_inner :]]
    neighbours = blocks.graph.touching[cells].astype(float)
    is_outside = ~np.isin(blocks.block_of, patch.blocks)
    share_outside = (neighbours @ is_outside) / neighbours.sum(axis=1)
    in_core = np.bincount(cells[gluing.core_sources], minlength=len(blocks.block_of))
    touches_core = neighbours @ in_core > 0
    return np.asarray(touches_core | (share_outside <= (0 if lean else _ON_AN_EDGE)))
