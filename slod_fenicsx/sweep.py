"""A survey over a band of frequencies, or of any other parameter of the form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context, checked_problem
from slod_fenicsx.control.engine import Response
from slod_fenicsx.control.levels import Levels
from slod_fenicsx.control.requests import DataRequest
from slod_fenicsx.control.surrogate import Miss
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.eigen import spectrum
from slod_fenicsx.problem.arguments import check_band, check_values, name_values
from slod_fenicsx.problem.load_lists import LoadList, PointsOrLoads
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.problem.parameter import Parameter, check_omega
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.report import Report
from slod_fenicsx.routes import control_of, reason_for
from slod_fenicsx.settings import DATA_TARGET, WHOLE, Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread

_NO_VALUES = "No route has been chosen yet, since that depends on the values that are asked for."


class Sweep:
    """The data of `Solver.survey` at any values of a Constant in a band, from a few bases.

    A basis is built at some *nodes* in the band, and the coarse system is interpolated between
    them. Each value then costs one coarse factorisation. Its error is estimated, and nodes are
    added where that misses `tol`. Where tiles do not pay, the fine matrix is factored instead, at
    as few values as `tol` allows. All methods are collective over the mesh's communicator.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        omega: fem.Constant,
        band: tuple[float, float],
        sources: PointsOrLoads,
        receivers: PointsOrLoads,
        coarse: CoarseMesh | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        tol: float | None = None,
        *,
        patches: str = "auto",
        memory_limit: float | None = None,
        verbose: bool = False,
    ) -> None:
        """Check the problem. Only with `patches="tiles"` or "cells" are nodes built at once.

        Args:
            a: A bilinear form, as for `Solver`.
            omega: A scalar Constant that `a` holds: a frequency, a wavenumber, or a parameter of a
                material. It keeps its value. Loads and Dirichlet values may hold it too.
            band: Its lowest and its highest value, which are real.
            sources: As for `Solver.survey`.
            receivers: As for `Solver.survey`.
            coarse: A coarse mesh. By default H is chosen for the shortest wave in the band.
            bcs: Dirichlet conditions.
            tol: The relative error of the data at each value, in the Frobenius norm; by default
                1e-3. The data of each single source, and of each single receiver, are right to ten
                times that. Near a zero, each is relative to a hundredth of its median in the band.
            patches: "tiles" or "cells", as for `Solver`; "whole" to factor the fine matrix at
                every value; or "auto" for the cheapest route on the values that are asked for.
            memory_limit: The bytes that each rank may use; by default what is available.
            verbose: Print progress, on rank 0.

        Raises:
            ValueError: If `a` does not hold `omega`.
        """
        problem = checked_problem(a, coarse, bcs)
        with collective(problem.comm):
            settings = Settings(
                patches=patches, tol=tol, memory_limit=memory_limit, verbose=verbose
            )
        self._tol = settings.tol or DATA_TARGET
        self._band = check_band(problem.comm, band)
        check_omega(problem, omega)
        self._parameter = parameter = Parameter(problem, omega)
        self._error_estimate = float(np.finfo(float).eps)
        self._reason = ""
        # The tolerance is one for the data. The bases get targets of their own.
        context = Context(parameter, coarse, replace(settings, tol=None), self._band, self._tol)
        self._control = control_of(context)
        with one_blas_thread(), parameter.restoring():
            parameter.set(self._band.middle)
            context.follow()
            assembler = LoadAssembler(problem, coarse)
            shots = LoadList(assembler, sources, "source")
            self._loads = shots, LoadList(assembler, receivers, "receiver")
            self._read_loads()
            if settings.direct == Direct.NEVER:
                self._build_nodes()

    def _read_loads(self) -> None:
        context = self._control.context
        context.surveys = Surveys(self._parameter, *self._loads)
        self._levels = Levels(self._band, context.surveys.constant.shape_with_axes)

    def _build_nodes(self) -> None:
        """Build the first nodes, whatever they cost."""
        nodes = self._control.surrogates[0]
        try:
            nodes.refine(Miss(self._band.middle, inf), Workload(values=1), Budget())
        except Declined as declined:
            raise declined.failure or declined from None
        memory.release_freed()

    def _follow(self) -> None:
        """Take up any change of the form, the loads or the Dirichlet values."""
        context = self._control.context
        self._parameter.set(self._band.middle)
        if not context.is_unchanged():
            for surrogate in self._control.surrogates:
                if surrogate.covers_band:
                    surrogate.release()
            context.follow()
        elif not context.surveys.have_changed():
            return
        self._read_loads()
        self._error_estimate = float(np.finfo(float).eps)

    @property
    def report(self) -> Report:
        """The route, the nodes and the estimated error so far. Calls may add to them."""
        control = self._control
        problem = self._parameter.problem
        first = next((each for each in control.surrogates if each.summary), None)
        summary = (first.summary if first else None) or {}
        return Report(
            patches=summary.get("patches", WHOLE),
            method=summary.get("method"),
            coarse_unknowns=summary.get("coarse_unknowns"),
            reason=reason_for(control, first) or self._reason or _NO_VALUES,
            nodes=sum(each.nodes for each in control.surrogates),
            direct_solves=sum(each.direct_solves for each in control.surrogates),
            error_estimate=self._error_estimate,
            fine_unknowns=problem.unknowns,
            timings=dict(control.context.progress.timings),
            _rank=problem.comm.rank,
            _num_ranks=problem.comm.size,
        )

    def __call__(self, values: npt.ArrayLike) -> np.ndarray:
        """Return the survey at each of f values in the band, for the problem as it is now.

        It follows any change of the Functions, Constants and vectors in the form, the loads and the
        Dirichlet values.

        Returns:
            The complex (f, n, m) array, on every rank, with any further axes of `Solver.survey`.
            For a single number the first axis is left out.

        Raises:
            ValueError: If a value lies outside the band, or the form is not finite there.
            MemoryError: If the data do not fit.

        Warns:
            AccuracyWarning: Naming the values at which `tol` is out of reach. Where the problem is
                singular, the data are NaN.
        """
        given = check_values(self._parameter.problem.comm, values, self._band)
        control = self._control
        with one_blas_thread(), self._parameter.restoring():
            self._follow()
            with control.context.holding(given.size) as data:
                request = DataRequest(control.context, given.ravel(), self._tol, data, self._judged)
                control.answer(request)
        self._reason = self._reason or control.reason
        if control.surrogates[0].nodes:
            control.release(but=control.surrogates[0])
        request.check_answered()
        self._warn(request)
        return data.reshape(*given.shape, *data.shape[1:])

    def _judged(self, value: float, response: Response) -> tuple[np.ndarray, float]:
        return response.data, self._levels.relative_error(value, response)

    def _warn(self, request: DataRequest) -> None:
        """Note the errors for the report, and warn of those that are too large."""
        self._error_estimate = float(request.errors.max(initial=self._error_estimate))
        failed = request.open()
        if len(failed):
            warn_of_accuracy(
                f"tol = {self._tol:g} is out of reach at omega = "
                f"{name_values(request.values[failed])}: the estimated error there is up to "
                f"{request.errors[failed].max():.1e}. The problem may be singular, the form not "
                "smooth in omega, or a receiver very faint. Add some loss, ask for a larger tol, "
                "or pass patches='whole'."
            )

    def resonances(self) -> np.ndarray:
        """Return the complex values of omega near the band at which the problem is singular.

        These are the values of `eigenmodes` in the band, for the form as it is now.
        """
        self._control.release(but=self._control.surrogates[0])
        with one_blas_thread():
            modes = spectrum.in_band(self._parameter, self._band, self._control.context.settings)
            return np.sort_complex(np.array([value for value, _ in modes], dtype=complex))
