"""A survey over a band of frequencies, or of any other parameter of the form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context, checked_problem
from slod_fenicsx.control.engine import Response
from slod_fenicsx.control.requests import DataRequest
from slod_fenicsx.costs.budget import Declined
from slod_fenicsx.eigen import resonances
from slod_fenicsx.engines.interpolated import Interpolated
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

#: A new sweep expects so many values, and is tried at a few that stand for them.
_USUAL_VALUES, _TRIAL_VALUES = 200, 9
#: Errors are relative to at least this share of the median of the data.
_QUIET = 0.01
#: A low quantile of the trial values stands for that median, so as to err on the safe side.
_QUANTILE = 0.3
_TOO_MANY_NODES = (
    "The direct route ran because tiles would need more nodes, or larger patches, than pay on the "
    "values that are expected."
)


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
        parameter.watch()
        self._error_estimate = float(np.finfo(float).eps)
        self._quiet_level = 0.0
        self._reason = ""
        # The tolerance is one for the data. The bases get targets of their own.
        context = Context(parameter, coarse, replace(settings, tol=None), self._band, self._tol)
        with one_blas_thread(), parameter.as_built():
            parameter.set(self._band.middle)
            assembler = LoadAssembler(problem, coarse)
            shots = LoadList(assembler, sources, "source")
            context.surveys = Surveys(parameter, shots, LoadList(assembler, receivers, "receiver"))
            self._control = control_of(context)
            found = (each for each in self._control.surrogates if isinstance(each, Interpolated))
            self._interpolated = next(found, None)
            if self._interpolated is not None:
                self._try_out(self._interpolated)
        memory.release_freed()

    def _try_out(self, interpolated: Interpolated) -> None:
        """Build and refine nodes until some values meet `tol`, and find the level of the data."""
        # These values keep away from the nodes, where the interpolation is exact.
        places = (np.arange(_TRIAL_VALUES) + 1 / np.e) / _TRIAL_VALUES
        trial = self._request(self._band.low + self._band.width * places)
        trial.weight = _USUAL_VALUES / _TRIAL_VALUES
        # Any finite error will do at first, since only the level of the data is wanted.
        for tolerance in (float(np.finfo(float).max), self._tol):
            trial.tolerance = tolerance
            self._control.answer(trial, only=lambda surrogate: surrogate is interpolated)
            self._reason = self._reason or self._control.reason
            norms = np.linalg.norm(np.reshape(trial.results, (_TRIAL_VALUES, -1)), axis=1)
            if np.isfinite(norms).any():
                self._quiet_level = _QUIET * float(np.nanquantile(norms, _QUANTILE))
        self._note(trial.errors[trial.errors <= self._tol])
        if self._control.context.settings.direct == Direct.NEVER:
            if not interpolated.segments and (failure := trial.failure_at(0)):
                raise failure
            return
        failed = trial.values[trial.open()]
        for segment in list(interpolated.segments):
            if 2 * sum(map(segment.band.holds, failed)) > sum(
                map(segment.band.holds, trial.values)
            ):
                self._reason = _TOO_MANY_NODES
                interpolated.leave(segment, Declined(_TOO_MANY_NODES))

    def _request(self, values: np.ndarray) -> DataRequest:
        context = self._control.context
        data = np.full((len(values), *context.surveys.constant.shape_with_axes), np.nan + 0j)
        return DataRequest(context, values, self._tol, data, self._with_relative_error)

    def _with_relative_error(self, value: float, response: Response) -> tuple[np.ndarray, float]:
        level = max(float(np.linalg.norm(response.data)), self._quiet_level, np.finfo(float).tiny)
        return response.data, response.error / level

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
            reason=reason_for(control, first) or self._reason,
            nodes=sum(each.nodes for each in control.surrogates),
            direct_solves=sum(each.direct_solves for each in control.surrogates),
            error_estimate=self._error_estimate,
            fine_unknowns=problem.unknowns,
            timings=dict(control.context.progress.timings),
            _rank=problem.comm.rank,
            _num_ranks=problem.comm.size,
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
        self._parameter.check_unchanged()
        request = self._request(given.ravel())
        with one_blas_thread(), self._parameter.as_built():
            self._control.answer(request)
        if self._interpolated is not None and self._interpolated.segments:
            self._control.release(but=self._interpolated)
        request.check_answered()
        self._judge(request)
        data = np.asarray(request.results)
        return data.reshape(*given.shape, *data.shape[1:])

    def _note(self, errors: np.ndarray) -> None:
        self._error_estimate = float(errors.max(initial=self._error_estimate))

    def _judge(self, request: DataRequest) -> None:
        """Note the errors for the report, and warn of those that are too large."""
        self._note(request.errors)
        failed = request.open()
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
        self._control.release(but=self._interpolated)
        with one_blas_thread(), self._parameter.as_built():
            return resonances.find(self._parameter, self._band, self._interpolated)
