"""The size of the coarse system, from which both its time and its memory are predicted."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, positions
from slod_fenicsx.costs import elimination
from slod_fenicsx.costs.elimination import Elimination
from slod_fenicsx.slod.basis.families import Family


class CoarseSize(NamedTuple):
    """The entries of the coarse matrix, and the work on its factors."""

    entries: float
    factors: Elimination


def coarse_size(
    graph: CoarseGraph, family: Family, patches: Patches, order: int, sources: np.ndarray
) -> CoarseSize:
    """Predict it from the sources of each coarse cell. Separators are 2ℓ coarse cells wide."""
    dim = graph.dim
    functions = np.bincount(patches.patch_of, sources, len(patches))
    neighbours = between(graph.faces, patches.patch_of).tocoo()
    layers = 2 * order / family.block_width(order)
    neighbours.data = layers * np.minimum(functions[neighbours.row], functions[neighbours.col])
    points = positions(graph, patches.patch_of)
    top, region, border = elimination.of_graph(points, functions, neighbours)
    count = np.bincount(region, minlength=len(border))
    # A region of a single core has no separator left.
    section = layers * functions.mean() * np.maximum(count - 1, 0) ** (1 - 1 / dim)
    rest = elimination.of_cubes(section, border, dim, smallest=layers * functions.mean())
    sparse = top.total(rest)
    size = float(functions.sum())
    row = min(((4 * order + 1) ** dim) * size / len(sources), size)
    dense = elimination.of_fronts(np.array(size), np.array(0))
    return CoarseSize(size * row, Elimination(*np.minimum(sparse, dense)))


def between(weights: sp.coo_array, group_of: np.ndarray) -> sp.csr_array:
    """Sum the weights of pairs of coarse cells over the pairs of different groups."""
    # Older SciPy turns a sum or a product of coordinate arrays into another format.
    weights = weights.tocoo()
    rows = group_of[weights.row]
    columns = group_of[weights.col]
    apart = rows != columns
    shape = (group_of.max() + 1,) * 2
    return sp.csr_array((weights.data[apart], (rows[apart], columns[apart])), shape=shape)
