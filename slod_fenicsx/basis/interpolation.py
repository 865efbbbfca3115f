"""The continuous quasi-interpolant I_H 1_T of each cell's indicator function, on the skeleton.

On uniform boxes this is the multilinear function whose value at a coarse vertex is the mean of
the indicator over the cells around it. Other coarse cells get the same profile over their
bounding boxes, cut off beyond their neighbours and scaled to sum to one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from slod_fenicsx.fine.cell_matrix import FIXED
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.arrays import ranges
from slod_fenicsx.support.parallel import concatenate_all, owner_of


def quasi_interpolants(region: Region) -> sp.csr_array:
    """Return I_H 1_T as column T, with one row per entry of `region.skeleton`. Collective.

    A row is right if all cells that share its degree of freedom are in the region.
    """
    graph, V = region.graph, region.problem.V
    owned = V.dofmap.index_map.size_local
    points = V.tabulate_dof_coordinates()[:owned, : graph.box.shape[1]]
    dofs, dof_of_row = np.unique(region.skeleton.array, return_inverse=True)
    router, asked = owner_of(region.comm, owned, dofs)
    x = router.reply(points[asked])

    cells = np.flatnonzero(region.kind >= 0)
    where = dof_of_row[region.skeleton_rows(cells)], np.repeat(cells, region.num_skeleton[cells])
    holders = sp.csr_array((np.ones(len(where[0])), where), shape=(len(dofs), len(graph.box)))
    near = (holders @ graph.touching.astype(float)).tocoo()
    inside = near.data == holders.sum(axis=1)[near.row]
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

    fixed = concatenate_all(region.comm, points[region.roles[:owned] == FIXED])
    if len(fixed):
        H = region.coarse.H
        weights *= np.minimum(KDTree(fixed / H).query(x / H, p=np.inf)[0], 1)[dof]
    return sp.csr_array((weights, (dof, cell)), shape=holders.shape)[dof_of_row]


def on_cell(interpolants: sp.csr_array, region: Region, cell: int, of: np.ndarray) -> np.ndarray:
    """Return the (nb, len(of)) values on one cell's skeleton of the interpolants of some cells."""
    first, size = region.skeleton_start[cell], region.num_skeleton[cell]
    start = interpolants.indptr[first : first + size + 1]
    which = ranges(start[:-1], np.diff(start))
    values = np.zeros((size, len(of)))
    columns = (interpolants.indices[which, None] == of).argmax(axis=1)
    values[np.repeat(np.arange(size), np.diff(start)), columns] = interpolants.data[which]
    return values
