"""Solutions as whole fields."""

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.fine.layout import cut_sparse
from slod_fenicsx.online.loads import Column, dense
from slod_fenicsx.online.operator import Operator

#: A batch of loads ends at so many columns, or at so many entries on one rank.
_COLUMNS, _ENTRIES = 32, 2**23


def block_width(operator: Operator, are_dense: bool, most: int = _COLUMNS) -> int:
    """Return how many loads to solve for at once. Collective."""
    sizes = [block.matrix.structure.size for block in operator.blocks.own.values()]
    rows = sum(sizes) if are_dense else max([len(operator.skeleton.ids) // 4, *sizes])
    return int(np.clip(_ENTRIES // max(1, *operator.blocks.comm.allgather(rows)), 1, most))


def write_fields(
    operator: Operator,
    loads: list[Column],
    correction: bool,
    vectors: list[np.ndarray],
    side: int = 0,
) -> None:
    """Solve for k loads into the free owned entries of k contiguous vectors. Collective."""
    layout = operator.layout
    if all(map(sp.issparse, loads)):
        pieces = cut_sparse(operator.blocks, sp.hstack(loads, format="csc"))
    else:
        pieces = layout.cut([*map(dense, loads)])
    solutions = operator.solve(pieces, len(loads), correction, side)
    layout.write(operator.extend(solutions, side=side), vectors)
