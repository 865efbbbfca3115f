"""Where the medium repeats, found before any block is assembled."""

import numpy as np

from slod_fenicsx.slod.fine.blocks import rounding
from slod_fenicsx.slod.fine.signatures import cell_signatures
from slod_fenicsx.slod.offline.job import Job

#: The medium repeats if at most this share of the coarse cells is distinct.
_DISTINCT = 0.25


def repeating_kinds(job: Job, order: int) -> np.ndarray | None:
    """Return a number for each coarse cell, equal for equal ones, if that is worth knowing.

    It costs one more evaluation of all element matrices. That pays for a scalar field in 3D, on a
    mesh that is wider than two patches. There the patch problems take most of the time, so their
    repeating decides between tiles and the direct route. Collective.
    """
    graph = job.graph
    if graph.dim < 3 or job.problem.components > 1 or np.ptp(graph.box, axis=0).min() < 5 * order:
        return None
    with job.progress.step("cell matrices"):
        signatures = cell_signatures(job.problem, graph, job.elements)
    # The offset keeps round values away from the boundary between two bins.
    bins = np.round(signatures / (1e3 * rounding(graph)) + 0.123)
    distinct, kinds = np.unique(bins, return_inverse=True)
    return kinds if len(distinct) <= _DISTINCT * len(kinds) else None
