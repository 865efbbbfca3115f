"""The continuous quasi-interpolant I_H 1_T of each cell's indicator function, on the skeleton.

On uniform boxes this is the multilinear function whose value at a coarse vertex is the mean of
the indicator over the cells around it. Other coarse cells get the same profile over their
bounding boxes, cut off beyond their neighbours and scaled to sum to one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.support.parallel import concatenate_all, owner_of

#: A coarse cell lies at the edge of the domain if it is closer than this share of its width.
_AT_EDGE = 0.25


def quasi_interpolants(blocks: Blocks, skeleton: Skeleton, H: np.ndarray) -> sp.csr_array:
    """Return I_H 1_T as row T, a skeleton vector. The blocks are single cells. Collective.

    An entry is right if all cells that share its degree of freedom are on this rank.
    """
    graph = blocks.graph
    problem = blocks.problem
    owned = problem.num_owned
    points = problem.V.tabulate_dof_coordinates()[:owned, : len(H)]
    # The rows of the sources have no position, and ask for that of unknown 0.
    unknowns = np.where(skeleton.num_holders > 0, skeleton.ids, 0)
    exchange, asked = owner_of(blocks.comm, owned, unknowns)
    x = exchange.reply(points[asked])

    rows, cells = _entries(graph, skeleton)
    values = np.ones(len(rows))
    for axis in range(x.shape[1]):
        values *= _profile(graph, axis, cells, x[rows, axis])
    values /= np.bincount(rows, values)[rows]

    # Over the last distance H before a Dirichlet boundary, the interpolants fall to zero.
    fixed = concatenate_all(blocks.comm, points[problem.fixed[:owned]])
    if len(fixed):
        distances, _ = KDTree(fixed / H).query(x / H, p=np.inf)
        values *= np.minimum(distances, 1)[rows]
    return sp.csr_array((values, (cells, rows)), shape=(len(graph.box), len(skeleton.ids)))


def _entries(graph: CoarseGraph, skeleton: Skeleton) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a row of the skeleton and a cell that touches all that hold the row."""
    is_value = (skeleton.num_holders > 0)[skeleton.rows].astype(float)
    shape = (len(graph.box), len(skeleton.ids))
    holders = sp.csr_array((is_value, skeleton.rows, skeleton.start), shape=shape).T
    touched = (holders @ graph.touching.astype(float)).tocoo()
    touches_all = (touched.data == holders.sum(axis=1)[touched.row]) & (touched.data > 0)
    return touched.row[touches_all], touched.col[touches_all]


def _profile(graph: CoarseGraph, axis: int, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the one-dimensional interpolants of some cells, each at one position on an axis."""
    low = graph.lower[cells, axis]
    high = graph.upper[cells, axis]
    width = high - low
    t = (x - low) / width
    # This is 1/2 on the cell, where 0 ≤ t ≤ 1, and falls to zero across its neighbours.
    profile = np.clip(np.minimum(1 + t, 2 - t), 0, 1) / 2
    # At the edge of the domain a vertex has half as many cells around it, and so the value one.
    is_first = low - graph.lower[:, axis].min() < _AT_EDGE * width
    is_last = graph.upper[:, axis].max() - high < _AT_EDGE * width
    profile += np.where(is_first, np.clip(1 - t, 0, 1) / 2, 0)
    profile += np.where(is_last, np.clip(t, 0, 1) / 2, 0)
    return profile
