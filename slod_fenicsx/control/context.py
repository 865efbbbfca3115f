"""What all routes to one problem share. All methods are collective."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.costs.elimination import Elimination
from slod_fenicsx.costs.factors import FineCounts
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.region import Region
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.sample import Sample
from slod_fenicsx.slod.fine.scope import obstacle_to_slod, require_slod
from slod_fenicsx.slod.offline.job import Job, make_job
from slod_fenicsx.support import memory
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side

#: The shortest wave of a band is looked for at so many values, in so many fine cells.
_SAMPLES, _CELLS = 5, 256
#: Answering a value takes so many copies of its data.
_WORKING_COPIES = 4


def checked_problem(
    a: ufl.Form | fem.Form, coarse: CoarseMesh | None, bcs: Sequence[fem.DirichletBC] | None
) -> Problem:
    """Check and compile a user's form, and check that a coarse mesh goes with it."""
    if not isinstance(coarse, CoarseMesh | None):
        raise TypeError(
            f"coarse must be a CoarseMesh or None, not {type(coarse).__name__}. Make one with "
            "CoarseMesh.boxes(mesh, H)."
        )
    problem = Problem(a, bcs, None if coarse is None else coarse.mesh)
    if coarse is not None and problem.mesh is not coarse.mesh:
        raise ValueError("a belongs to another mesh than coarse. Build both on the same mesh.")
    return problem


def _have_same_boxes(one: CoarseGraph, other: CoarseGraph) -> bool:
    pairs = (one.H, other.H), (one.centres, other.centres)
    return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs)


class State(NamedTuple):
    """Names the form as it is: how often the user has changed it, and its parameter's value."""

    version: int
    value: float


class Demand(NamedTuple):
    """What a request asks for at each value.

    Attributes:
        work: The work.
        fields: The number of fields that a projection must get right for it.
    """

    work: Workload
    fields: int


class Context:
    """A problem with its options. Without a parameter, its band is the single value zero.

    Attributes:
        problem: The problem.
        settings: The options. Their `tol` is that of whole fields.
        given_coarse: The user's coarse mesh, if any.
        parameter: What varies over the band.
        band: Its values.
        tol: The relative error of the data that is enough; None if whole fields are asked for.
        region: Where the form changes from step to step.
        surveys: The sources and the receivers, if data are asked for.
        demand: That of the last request over the band.
        with_fields: The sides whose fields have been asked for over the band.
        obstacle: What SLOD does not support in the problem, if anything.
        matrices: Makes the fine matrix at any value.
        progress: Times the steps, since the form last changed.
        version: How often the form has been taken up anew.
        snapshot: Its coefficients at that time, if `follow` has done so.
    """

    surveys: Surveys
    demand: Demand

    def __init__(
        self,
        parameter: Parameter,
        coarse: CoarseMesh | None,
        settings: Settings,
        band: Band | None = None,
        tol: float | None = None,
        region: npt.ArrayLike | None = None,
    ) -> None:
        """Raise if the options ask for SLOD on a problem that it does not support."""
        self.problem = problem = parameter.problem
        self.settings = settings
        self.given_coarse = coarse
        self.parameter = parameter
        self.band = band or Band(0.0, 0.0)
        self.tol = tol
        self.region = Region(problem, region)
        self.with_fields: set[Side] = set()
        self.obstacle = obstacle_to_slod(problem)
        if settings.direct == Direct.NEVER:
            require_slod(problem)
        if coarse is not None:
            check_unmoved(coarse.mesh, coarse._fingerprint)
        self.matrices = FineMatrices(parameter, self.band)
        self.progress = Progress(problem.comm, settings.verbose)
        self.version = 0
        self.snapshot: list[np.ndarray] | None = None
        self._job: Job | None = None
        self._job_version = -1
        self._job_is_kept = False
        self._factors: Elimination | None = None
        self._are_counted = False
        self._room: float | None = None

    @property
    def considers_slod(self) -> bool:
        """Whether SLOD supports the problem, and the options allow it. Local."""
        return self.obstacle is None and self.settings.direct != Direct.ALWAYS

    def state(self, value: float) -> State:
        """Name the form at a value. Local."""
        return State(self.version, value)

    def is_unchanged(self) -> bool:
        """Tell whether the form is as `follow` has last found it."""
        self.problem.check_unmoved()
        return self.snapshot is not None and not self.problem.changed_since(self.snapshot)

    def follow(self) -> None:
        """Take up the form as it is now, if it has changed. What was built for it is then old."""
        if self.is_unchanged():
            return
        problem = self.problem
        problem.check_finite()
        problem.refresh_form()
        if self.snapshot is not None:
            self.region.note(self._changed_cells(self.snapshot))
        self.matrices.release()
        free_dropped(problem.comm)
        self.progress = Progress(problem.comm, self.settings.verbose)
        self.snapshot = problem.snapshot()
        self.version += 1
        self._room = None
        # At a fixed order nothing would make up for too large an H.
        if self._job_version == self.version - 1 and self.is_local and self.settings.refines:
            assert self._job is not None
            self._job = replace(self._job, progress=self.progress)
            self._job_version = self.version
            self._job_is_kept = True

    @property
    def is_local(self) -> bool:
        """Whether the last change of the form was local. Local."""
        return self.region.changed is not None

    def _changed_cells(self, snapshot: list[np.ndarray]) -> np.ndarray:
        """Mark where the form has changed, at any value in the band."""
        problem = self.problem
        changed = problem.changed_cells(snapshot)
        # A layer may be tuned as before at this value, and yet anew at another.
        if self.band.width and on_any_rank(problem.comm, changed[problem.tuned_cells].any()):
            changed[:] = True
        return changed

    @contextmanager
    def at(self, value: float) -> Iterator[Progress]:
        """Set the parameter for some work at one value. Over a band, that work prints nothing."""
        with self.parameter.naming(value):
            yield self.progress.quiet() if self.band.width else self.progress

    @property
    def demand_of_data(self) -> Demand:
        """What the survey asks for. Local."""
        return Demand(self.surveys.constant.work, self.surveys.fields_needed)

    @contextmanager
    def holding_data(self, count: int, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        """Give the `with` body an array for the data at some values, as `holding` does."""
        entries = math.prod(shape) * (count + _WORKING_COPIES)
        with self.holding(entries, f"data of shape {(count, *shape)}", "values"):
            yield np.full((count, *shape), np.nan + 0j)

    @contextmanager
    def holding(self, entries: int, name: str, items: str) -> Iterator[None]:
        """Leave the `with` body the memory beside a result with some complex entries on each rank.

        Raises:
            MemoryError: If that result does not fit. It is then named, and so are its `items`.
        """
        nbytes = np.dtype(complex).itemsize * entries
        settings = self.settings
        room = memory.room_per_rank(self.problem.comm, settings.memory_limit)
        if nbytes > room:
            raise MemoryError(
                f"The {name} take {nbytes / 1e9:.3g} GB on each rank, where "
                f"{room / 1e9:.3g} GB are available. Ask for fewer {items} in each call"
                f"{', or raise memory_limit' if settings.memory_limit else ''}."
            )
        if settings.memory_limit is not None:
            self.settings = replace(settings, memory_limit=max(settings.memory_limit - nbytes, 1))
        self._room = None
        try:
            yield
        finally:
            self.settings = settings

    @property
    def job(self) -> Job:
        """The problem on a coarse mesh that suits the shortest wave in the band.

        A local change keeps it, until `renew_job`.
        """
        if self._job is None or self._job_version != self.version:
            self.parameter.set(self._value_of_shortest_wave())
            given = self.problem, self.given_coarse, self.settings, self.progress
            self.job = make_job(*given, may_grade=self.band.width > 0)
        assert self._job is not None
        return self._job

    @job.setter
    def job(self, job: Job) -> None:
        earlier = self._job
        if earlier is not None and _have_same_boxes(earlier.graph, job.graph):
            job = replace(job, coarse=earlier.coarse)
        self._job = job
        self._job_version = self.version
        self._job_is_kept = False
        if earlier is None and not self._are_counted:
            self._factors = None

    def renew_job(self) -> bool:
        """Choose the coarse mesh for the form as it is, and tell whether that gave another one."""
        earlier = self.job.coarse
        if self._job_is_kept:
            self._job_version = -1
        return self.job.coarse is not earlier

    def _value_of_shortest_wave(self) -> float:
        if not self.band.width:
            return self.band.low
        elements = Elements(self.problem)
        values = self.band.nodes(_SAMPLES)
        wavenumbers = []
        for value in values:
            self.parameter.set(value)
            sample = Sample.draw(self.problem, elements, _CELLS)
            wavenumbers.append(sample.wavenumber(sample.units()))
        return values[np.argmax(wavenumbers)]

    @property
    def room(self) -> float:
        """The bytes that all ranks together could add, before the first route was built."""
        if self._room is None:
            comm = self.problem.comm
            self._room = comm.size * memory.room_per_rank(comm, self.settings.memory_limit)
        return self._room

    @cached_property
    def counts(self) -> FineCounts:
        """The size of the fine problem. Local."""
        return FineCounts(self.problem)

    @property
    def factors(self) -> Elimination:
        """The expected size of the factors of the fine matrix.

        A coarse mesh predicts it well. Over a band none is made for that alone.
        """
        if self._factors is None:
            has_job = self.considers_slod and (self._job is not None or not self.band.width)
            graph = self.job.graph if has_job else None
            self._factors = self.counts.factors(graph)
        return self._factors

    def note_factors(self, counted: Elimination) -> None:
        """Take the true size of the factors, unless one value is compared with SLOD's. Local."""
        if self.band.width or not self.considers_slod:
            self._factors = counted
            self._are_counted = True
