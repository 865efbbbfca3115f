"""The engine of a solver: for the form as it is now, on the route that its job calls for."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Surrogate
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.engines import reasons
from slod_fenicsx.engines.iterated import FineMatrix, IteratedEngine, ToResidual
from slod_fenicsx.engines.tiles import Tiles
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.report import Report
from slod_fenicsx.routes import control_of, reason_for
from slod_fenicsx.storage import Stored
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.lifetime import free_dropped

_IS_EXACT = operator.attrgetter("is_exact")
_NO_WORK = Workload()


class Supply:
    """Follows the form, and asks the control for an engine. All methods are collective.

    Attributes:
        route: The surrogate that has given the last engine.
        report: That of the last engine.
        coarse: Its coarse mesh; None if none was given and SLOD is not considered.
        loads: Assembles the loads of the form that was last taken up.
    """

    route: PerValue
    report: Report
    loads: LoadAssembler

    def __init__(self, context: Context, stored: Stored | None = None) -> None:
        """Build the first engine, on the route of a stored file if there is one."""
        control = control_of(context)
        self.coarse: CoarseMesh | None = context.given_coarse
        self._control: Control | None = control
        self._summary: dict[str, Any] | None = None
        self._matrix: FineMatrix | None = None
        self._version = -1
        self.follow()
        if stored is not None and stored.basis is None:
            self._choose(_NO_WORK, _IS_EXACT)
            self.report = replace(self.report, reason=reasons.STORED)
            return
        for surrogate in control.surrogates:
            if stored is not None and isinstance(surrogate, Tiles):
                surrogate.stored = stored.take_basis()
        self._choose(_NO_WORK, None)

    def _open(self) -> Control:
        if self._control is None:
            raise ValueError("This solver has been closed. Make a new one.")
        return self._control

    @property
    def context(self) -> Context:
        """The problem with its options."""
        return self._open().context

    def is_at(self, version: int) -> bool:
        """Tell whether the form is still one that was taken up."""
        return version == self.context.version and self.context.is_unchanged()

    def follow(self) -> None:
        """Take up any change of the form. No engine is built yet."""
        context = self.context
        context.follow()
        if context.version != self._version:
            self._version = context.version
            self.loads = LoadAssembler(context.problem, self.coarse)
            self._matrix = None

    def engine(
        self, work: Workload = _NO_WORK, rtol: float | None = None, steady: bool = False
    ) -> FieldEngine:
        """Return the engine that is to do some work, and that iterates to `rtol` if that is given.

        With `rtol`, or if `steady`, no approximate route takes over from another on the same form.
        """
        self.follow()
        only: Callable[[Surrogate], bool] | None = None
        if self.route.at(0.0) is not None and (steady or rtol is not None):
            only = _IS_EXACT if self.route.is_exact else partial(operator.is_, self.route)
        engine = self._choose(work, only)
        if rtol is None:
            return engine
        if isinstance(engine, IteratedEngine):
            return ToResidual(engine.plain, engine.matrix, rtol)
        self._matrix = self._matrix or FineMatrix(engine.problem)
        return ToResidual(engine, self._matrix, rtol)

    def _choose(self, work: Workload, only: Callable[[Surrogate], bool] | None) -> FieldEngine:
        context = self.context
        route = self._open().engine(work, only=only)
        assert route.engine is not None
        if route.summary is self._summary:
            return route.engine
        route.object_to_error()
        coarse = context.job.coarse if context.considers_slod else context.given_coarse
        if coarse is not self.coarse:
            self.coarse = coarse
            self.loads = LoadAssembler(context.problem, coarse)
        self.route = route
        self._summary = route.summary
        self.report = self._report_on(route.engine)
        return route.engine

    def _report_on(self, engine: FieldEngine) -> Report:
        context = self.context
        comm = context.problem.comm
        fields: dict[str, Any] = dict(self._summary or {})
        fields["reason"] = reason_for(self._open(), self.route)
        if "H_kappa" not in fields and self.coarse is not None and context.obstacle is None:
            fields["H_kappa"] = float(context.job.graph.H.max() * context.job.wavenumber)
        nbytes = engine.nbytes + total_bytes(context.snapshot or ())
        timings = comm.allgather(context.progress.timings)
        return Report(
            fine_unknowns=context.problem.unknowns,
            coarse_cells=None if self.coarse is None else self.coarse.num_cells,
            timings={step: max(each[step] for each in timings) for step in timings[0]},
            memory=comm.allreduce(nbytes, op=MPI.MAX),
            _rank=comm.rank,
            _num_ranks=comm.size,
            **fields,
        )

    def close(self) -> None:
        """Free all but the report and the coarse mesh."""
        if self._control is None:
            return
        comm = self.context.problem.comm
        self._control.release()
        if self._matrix is not None:
            self._matrix.close()
        del self.loads, self.route
        self._control = None
        self._matrix = None
        free_dropped(comm)
