"""Whether a sweep tries the coarse level, and on which coarse mesh."""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.fine.sample import Sample
from slod_fenicsx.fine.scope import obstacle_to_slod, require_slod
from slod_fenicsx.offline import phase, reasons
from slod_fenicsx.offline.costs import CostModel
from slod_fenicsx.offline.job import Job, make_job
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.parameter import Parameter

#: The shortest wave of a band is looked for at so many values.
_SAMPLES = 5


class Route(NamedTuple):
    """How a sweep starts.

    Attributes:
        job: The problem on its coarse mesh, or None for the direct route.
        direct_cost: The operations for one value on the direct route; None if it may not stand in
            for the coarse level.
        reason: Why, in one sentence.
    """

    job: Job | None
    direct_cost: float | None
    reason: str


def choose_route(
    parameter: Parameter,
    band: Band,
    coarse: CoarseMesh | None,
    settings: Settings,
    progress: Progress,
) -> Route:
    """Decide as `Solver` does, for the shortest wave in the band. Collective."""
    problem = parameter.problem
    obstacle = obstacle_to_slod(problem)
    if coarse is not None:
        check_unmoved(coarse.mesh, coarse._fingerprint)
    if settings.direct == Direct.ALWAYS:
        return Route(None, None, reasons.ASKED_FOR_DIRECT)
    if obstacle and settings.direct != Direct.NEVER:
        return Route(None, None, reasons.unsupported(obstacle))
    require_slod(problem)
    parameter.set(_value_of_shortest_wave(parameter, band))
    job = make_job(problem, coarse, settings, progress)
    if settings.direct == Direct.NEVER:
        return Route(job, None, reasons.ASKED_FOR_SLOD)
    direct_cost = phase.cost_of_direct_route(CostModel(problem, job.graph), job)
    if direct_cost is None:
        return Route(job, None, reasons.DIRECT_DOES_NOT_FIT)
    return Route(job, direct_cost, "SLOD ran because it pays on a few hundred values.")


def _value_of_shortest_wave(parameter: Parameter, band: Band) -> float:
    elements = Elements(parameter.problem)
    values = band.nodes(_SAMPLES)
    wavenumbers = []
    for value in values:
        parameter.set(value)
        sample = Sample.draw(parameter.problem, elements)
        wavenumbers.append(sample.wavenumber(sample.units()))
    return values[np.argmax(wavenumbers)]
