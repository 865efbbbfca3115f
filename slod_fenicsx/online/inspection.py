"""A look at single basis functions and patches, for plots and studies."""

import numpy as np

from slod_fenicsx.basis.blocks import gather
from slod_fenicsx.coarse.groups import form_groups
from slod_fenicsx.local.patch import make_patch
from slod_fenicsx.online.operator import Operator, Solutions
from slod_fenicsx.support.parallel import collective, reduce_all


def basis_function(operator: Operator, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a cell's φ on the owned dofs, and its L²-normalised g per coarse cell. Collective."""
    region, trial = operator.region, operator.basis.trial
    function = int(np.argmax(operator.basis.home == cell))
    g = np.zeros(len(region.owner), dtype=complex)
    for entry in np.flatnonzero(trial.function == function):
        holder = int(np.searchsorted(trial.start, entry, side="right")) - 1
        parts = gather(trial, holder)[:, entry - trial.start[holder], -1]
        g[holder] = complex(*parts)
    size = np.abs(reduce_all(region.comm, g))
    # The phase is free. Making the largest entry real makes a lossless function real.
    scale = np.exp(-1j * np.angle(g[np.argmax(size >= 0.999 * size.max())])) / np.linalg.norm(g)
    coefficients = np.zeros((len(operator.basis.home), 1), dtype=complex)
    coefficients[function] = scale
    inside = operator.nothing(1)._replace(sizes=region.num_interior)
    phi = operator.field(Solutions(coefficients, operator.nothing(1), inside))
    return phi, scale * g / np.sqrt(region.graph.volumes)


def singular_values(operator: Operator, cell: int, order: int) -> np.ndarray:
    """Return the indicators σ of all sources on the patch of a cell, descending. Collective."""
    region = operator.region
    cells = form_groups(region.graph, np.full(len(region.owner), order), join=False).patch(cell)
    region.fetch(cells)
    region.condense()
    operator.route.prepare(cells)
    with collective(region.comm):
        return operator.route.respond(make_patch(region, cells)).spectrum().sigma[::-1].copy()
