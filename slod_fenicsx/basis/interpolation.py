"""The continuous quasi-interpolant I_H 1_T of each cell's indicator function, on the skeleton.

On uniform boxes this is the multilinear function whose value at a coarse vertex is the mean of
the indicator over the cells around it. Other coarse cells get the same profile over their
bounding boxes, cut off beyond their neighbours and scaled to sum to one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.support.parallel import concatenate_all, owner_of


def quasi_interpolants(blocks: Blocks, skeleton: Skeleton, H: np.ndarray) -> sp.csr_array:
    """Return I_H 1_T as row T, a skeleton vector. The blocks are single cells. Collective.

    An entry is right if all cells that share its degree of freedom are on this rank.
    """
    graph, problem = blocks.graph, blocks.problem
    owned = problem.num_owned
    points = problem.V.tabulate_dof_coordinates()[:owned, : len(H)]
    router, asked = owner_of(blocks.comm, owned, np.where(skeleton.sharing > 0, skeleton.ids, 0))
    x = router.reply(points[asked])

    on_skeleton = (skeleton.sharing > 0)[skeleton.rows].astype(float)
    shape = len(graph.box), len(skeleton.ids)
    holders = sp.csr_array((on_skeleton, skeleton.rows, skeleton.start), shape=shape).T
    near = (holders @ graph.touching.astype(float)).tocoo()
    inside = (near.data == holders.sum(axis=1)[near.row]) & (near.data > 0)
    dof, cell = near.row[inside], near.col[inside]

    weights = np.ones(len(dof))
    for axis in range(x.shape[1]):
        low, high = graph.lower[cell, axis], graph.upper[cell, axis]
        t = (x[dof, axis] - low) / (high - low)
        profile = np.clip(np.minimum(1 + t, 2 - t), 0, 1) / 2
        # At the edge of the domain a vertex has half as many cells around it.
        profile += np.clip(1 - t, 0, 1) / 2 * (low - graph.lower[:, axis].min() < (high - low) / 4)
        profile += np.clip(t, 0, 1) / 2 * (graph.upper[:, axis].max() - high < (high - low) / 4)
        weights *= profile
    weights /= np.bincount(dof, weights)[dof]

    fixed = concatenate_all(blocks.comm, points[problem.fixed[:owned]])
    if len(fixed):
        weights *= np.minimum(KDTree(fixed / H).query(x / H, p=np.inf)[0], 1)[dof]
    return sp.csr_array((weights, (cell, dof)), shape=shape)
