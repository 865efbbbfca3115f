"""Whether a medium repeats so much that the paper's patches are cheaper than tiles."""

import numpy as np

from slod_fenicsx.coarse.patches import Patches, cell_patches, tiles
from slod_fenicsx.fine.blocks import rounding
from slod_fenicsx.fine.signatures import cell_signatures
from slod_fenicsx.offline.steps import Job

#: What the bookkeeping of one coarse cell costs, in the operations of `_work`.
_PER_CELL = 1e5


def cells_are_cheaper(job: Job, order: int) -> bool:
    """Compare the work on the distinct patches of both kinds. Collective.

    Tiles are fewer but larger, so the paper's patches win only where few of either differ. Below
    three dimensions a few tiles cost next to nothing.
    """
    graph, problem = job.coarse._graph, job.problem
    n, dim = graph.box.shape
    if (
        dim < 3
        or problem.components > 1
        or order > 2
        or np.ptp(graph.box, axis=0).min() < 5 * order
    ):
        return False
    with job.progress.step("cell matrices"):
        marks = cell_signatures(problem, graph, job.elements) / (1e3 * rounding(graph))
        kinds = np.unique(np.round(marks + 0.123), return_inverse=True)[1]
    if kinds.max() > n / 4:
        return False
    unknowns = problem.unknowns / n
    of_cells = _work(cell_patches(graph, np.full(n, order)), kinds, unknowns) + _PER_CELL * n
    return of_cells < _work(tiles(graph, order), kinds, unknowns)


def _work(patches: Patches, kinds: np.ndarray, unknowns: float) -> float:
    """Sum the squared unknowns of the distinct patches, as nested dissection in 3D costs."""
    cells = np.bincount(patches.block_of)
    names = np.bincount(patches.block_of, np.sqrt(kinds + 2.5))
    members = map(patches.blocks, range(len(patches)))
    sizes = {names[blocks].round(6).tobytes(): cells[blocks].sum() for blocks in members}
    return float(sum((unknowns * size) ** 2 for size in sizes.values()))
