"""A survey over a band of frequencies, or of any other parameter of the form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.offline.phase import checked_problem
from slod_fenicsx.online.load_lists import LoadList, PointsOrLoads
from slod_fenicsx.online.loads import LoadAssembler
from slod_fenicsx.report import Report
from slod_fenicsx.settings import WHOLE, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.sweeps import resonances
from slod_fenicsx.sweeps.arguments import check_band, check_values, name_values
from slod_fenicsx.sweeps.coarse import CoarseSweep, Request
from slod_fenicsx.sweeps.direct import DirectSweep
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.route import choose_route
from slod_fenicsx.sweeps.surveys import Surveys

#: The relative error of the data that is enough, by default.
DEFAULT_TOL = 1e-3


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
        """Build the first nodes. Sources, receivers and Dirichlet values are read now.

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
                1e-3. Near a zero of the data it is relative to a hundredth of their median.
            patches: "tiles" or "cells", as for `Solver`; "whole" to factor the fine matrix at
                every value; or "auto" for the cheapest route on a few hundred values.
            memory_limit: The bytes that each rank may use; by default what is available.
            verbose: Print progress, on rank 0.

        Raises:
            ValueError: If `a` does not hold `omega`, or is not finite somewhere in the band.

        Warns:
            AccuracyWarning: If `tol` is seen to be out of reach at some values.
        """
        problem = checked_problem(a, coarse, bcs)
        with collective(problem.comm):
            settings = Settings(
                patches=patches, tol=tol, memory_limit=memory_limit, verbose=verbose
            )
        self._tol = settings.tol or DEFAULT_TOL
        # The tolerance is one for the data. The bases get targets of their own.
        settings = replace(settings, tol=None)
        self._band = check_band(problem.comm, band)
        self._parameter = parameter = Parameter(problem, omega)
        self._progress = Progress(problem.comm, verbose)
        self._error_estimate = float(np.finfo(float).eps)
        with one_blas_thread(), parameter.as_built():
            parameter.set(self._band.middle)
            assembler = LoadAssembler(problem, coarse)
            lists = (
                LoadList(assembler, sources, "source"),
                LoadList(assembler, receivers, "receiver"),
            )
            self._surveys = surveys = Surveys(parameter, *lists)
            self._route = route = choose_route(
                parameter, self._band, coarse, settings, self._progress
            )
            self._direct = DirectSweep(parameter, self._band, surveys, settings)
            self._coarse = None
            if route.job is not None:
                self._coarse = CoarseSweep(
                    route.job, parameter, surveys, self._band, self._tol, route.direct_cost
                )
        memory.release_freed()
        if self._coarse is not None:
            trial = self._coarse.trial
            if route.direct_cost is None:
                self._judge(trial)
            else:
                self._note(trial.errors[trial.errors <= self._tol])

    @property
    def report(self) -> Report:
        """The route, the nodes and the estimated error so far. Calls may add to them."""
        segments = self._coarse.segments if self._coarse else []
        left = self._coarse.reason if self._coarse else ""
        families = [segment.basis.plan.family for segment in segments]
        comm = self._parameter.problem.comm
        return Report(
            patches=families[0].name if families else WHOLE,
            method=families[0].method if families else None,
            reason=self._route.reason if segments else left or self._route.reason,
            nodes=self._coarse.nodes if self._coarse else 0,
            error_estimate=self._error_estimate,
            direct_solves=self._direct.factored,
            fine_unknowns=self._parameter.problem.unknowns,
            coarse_unknowns=max((segment.model.size for segment in segments), default=None),
            timings=dict(self._progress.timings),
            _rank=comm.rank,
            _num_ranks=comm.size,
        )

    def __call__(self, values: npt.ArrayLike) -> np.ndarray:
        """Return the survey at each of f values in the band.

        Returns:
            The complex (f, n, m) array, on every rank, with any further axes of `Solver.survey`.
            For a single number the first axis is left out.

        Raises:
            ValueError: If a value lies outside the band, or `a` has changed in anything but omega.

        Warns:
            AccuracyWarning: Naming the values at which `tol` is out of reach. Where the problem is
                singular, the data are NaN.
        """
        given = check_values(self._parameter.problem.comm, values, self._band)
        request = self._answer(given.ravel(), self._tol)
        self._judge(request)
        return request.data.reshape(*given.shape, *request.data.shape[1:])

    def _answer(self, values: np.ndarray, tolerances: np.ndarray | float) -> Request:
        """Return the data with their errors, from the coarse level or else by the direct route."""
        self._parameter.check_unchanged()
        request = Request.of(values, tolerances, self._surveys)
        with one_blas_thread(), self._parameter.as_built():
            if self._coarse is not None:
                self._coarse.settle(request)
            if self._coarse is None or self._route.direct_cost is not None:
                self._solve_directly(request)
        return request

    def _solve_directly(self, request: Request) -> None:
        if len(request.open_in(self._band)) == 0:
            return
        with self._progress.step("direct route"):
            self._direct.settle(request, self._progress)
        if self._coarse is not None and self._coarse.segments:
            self._direct.release()

    def _note(self, errors: np.ndarray) -> None:
        self._error_estimate = float(errors.max(initial=self._error_estimate))

    def _judge(self, request: Request) -> None:
        """Note the errors for the report, and warn of those that are too large."""
        self._note(request.errors)
        failed = request.open_in(self._band)
        if len(failed):
            warn_of_accuracy(
                f"tol = {self._tol:g} is out of reach at omega = "
                f"{name_values(request.values[failed])}: the estimated error there is up to "
                f"{request.errors[failed].max():.1e}. The problem may be singular, or the form not "
                "smooth in omega. Add some loss, ask for a larger tol, or pass patches='whole'."
            )

    def resonances(self) -> np.ndarray:
        """Return the complex values of omega near the band at which the problem is singular.

        These are all whose real part lies in the band, and whose imaginary part is at most a tenth
        of its width. They come by rising real part, and a degenerate one as often as it counts.
        A mode that decays has a negative imaginary part, and the quality factor −Re ω / (2 Im ω).

        Warns:
            AccuracyWarning: If some cannot be found to 1e-5, as near a pole of a material.
        """
        self._parameter.check_unchanged()
        self._direct.release()
        with one_blas_thread(), self._parameter.as_built():
            return resonances.find(self._parameter, self._band, self._coarse)
