"""What all passes of one offline phase share, and how its coarse mesh and units are chosen."""

from dataclasses import dataclass, replace
from math import inf

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.settings import Settings
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.sample import Sample, choose_H, graded_widths
from slod_fenicsx.slod.fine.scope import require_slod
from slod_fenicsx.slod.fine.units import Units
from slod_fenicsx.support.progress import Progress

#: The default Hκ where the order is fixed, so that no further pass can mend too large an H.
_CAUTIOUS_H_KAPPA = 1.5
#: The share of a limit of memory that is kept for a batch of loads.
_FOR_LOADS = 0.25


@dataclass(frozen=True)
class Job:
    """A problem that SLOD supports, on its coarse mesh.

    Attributes:
        problem: The problem.
        coarse: The coarse mesh.
        elements: The elements of the problem, with their coarse cells and their units.
        settings: The options.
        progress: Times the steps.
        wavenumber: That of the short waves in a sample of the fine cells.
        batch_room: The bytes that a batch of loads may take on each rank.
    """

    problem: Problem
    coarse: CoarseMesh
    elements: Elements
    settings: Settings
    progress: Progress
    wavenumber: float
    batch_room: float = inf

    @property
    def graph(self) -> CoarseGraph:
        """How the coarse cells lie."""
        return self.coarse._graph

    def with_loads_in(self, limit: float | None) -> "Job":
        """Return the job whose loads count against a limit of memory, as those of a sweep do."""
        if limit is None:
            return self
        settings = replace(self.settings, memory_limit=(1 - _FOR_LOADS) * limit)
        return replace(self, settings=settings, batch_room=_FOR_LOADS * limit)


def make_job(
    problem: Problem,
    coarse: CoarseMesh | None,
    settings: Settings,
    progress: Progress,
    units: Units | None = None,
    may_grade: bool = False,
) -> Job:
    """Choose the coarse mesh and the units, unless they are given. Collective.

    A stored basis knows only boxes of one size, so only a band `may_grade` them.
    """
    require_slod(problem)
    settings.local_solver_choice.check(problem)
    with progress.step("coarse mesh"):
        elements = Elements(problem)
        sample = Sample.draw(problem, elements)
        units = units or sample.units()
        wavenumber = sample.wavenumber(units)
        if coarse is None:
            H_kappa = settings.family.H_kappa if settings.refines else _CAUTIOUS_H_KAPPA
            H = choose_H(problem, elements.geometry, H_kappa / max(wavenumber, 1e-200))
            graded = graded_widths(sample, units, elements.geometry, H) if may_grade else None
            coarse = CoarseMesh._boxes(problem.mesh, elements.geometry, H, graded)
        elements = elements.on_coarse_mesh(coarse.labels, units)
    return Job(problem, coarse, elements, settings, progress, wavenumber)
