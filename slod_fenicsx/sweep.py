"""A survey over a band of frequencies, or of any other parameter of the form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx.band_front import BandFront
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context, checked_problem
from slod_fenicsx.control.engine import Response
from slod_fenicsx.control.levels import Levels
from slod_fenicsx.control.requests import DataRequest
from slod_fenicsx.control.surrogate import Miss
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.eigen import spectrum
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.problem.arguments import check_band, check_values, name_values
from slod_fenicsx.problem.load_lists import LoadList, PointsOrLoads
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.problem.parameter import Parameter, check_omega
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.settings import DATA_TARGET, Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread


class Sweep(BandFront):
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
        region: npt.ArrayLike | None = None,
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
                Fields are right to twice `tol`, and products with a Jacobian to three times.
            patches: "tiles" or "cells", as for `Solver`; "whole" to factor the fine matrix at
                every value; or "auto" for the cheapest route on the values that are asked for.
            region: As for `Solver`.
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
        tol = settings.tol or DATA_TARGET
        self._band = check_band(problem.comm, band)
        check_omega(problem, omega)
        parameter = Parameter(problem, omega)
        # The tolerance is one for the data. The bases get targets of their own.
        options = replace(settings, tol=None)
        context = Context(parameter, coarse, options, self._band, tol, region)
        super().__init__(context, a, tol)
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
        self._context.surveys = Surveys(self._parameter, *self._loads)
        self._levels = Levels(self._band, self._shape)
        self._forget_errors()

    def _build_nodes(self) -> None:
        """Build the first nodes, whatever they cost."""
        nodes = self._control.surrogates[0]
        try:
            nodes.refine(Miss(self._band.middle, inf), Workload(values=1), Budget())
        except Declined as declined:
            raise declined.failure or declined from None
        memory.release_freed()

    def _follow(self) -> None:
        if self._follow_form() or self._context.surveys.have_changed():
            self._read_loads()

    def _check_values(self, values: npt.ArrayLike | None) -> np.ndarray:
        return check_values(self._context.problem.comm, values, self._band)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._context.surveys.constant.shape_with_axes

    @property
    def _shape_of_sources(self) -> tuple[int, ...]:
        return self._shape[0], *self._loads[0].axis

    def _prepare_fields(self, values: np.ndarray) -> None:
        """Do nothing, since the loads are the user's own."""

    def _inputs(self) -> list[np.ndarray]:
        return [array for loads in self._loads for array in loads.inputs()]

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
        given = self._check_values(values)
        context = self._context
        with self._working(), context.holding_data(given.size, self._shape) as data:
            request = DataRequest(context, given.ravel(), self._tol, data, self._judged)
            self._control.answer(request)
        request.check_answered()
        self._warn(request)
        return data.reshape(*given.shape, *data.shape[1:])

    def jacobian(
        self, m: fem.Function | fem.Constant | PixelGrid, values: npt.ArrayLike
    ) -> LinearOperator:
        """Return the derivative J of `sweep(values).ravel()` with respect to m.

        It acts as that of `Solver.jacobian` does. All work is done in its products, which may add
        nodes. On those, a product visits the fine mesh once for each node, however many the values
        and the sources are. `report.gradient_error_estimate` then has its estimated error.

        Args:
            m: As for `Solver.jacobian`.
            values: The values.

        Raises:
            ValueError: As for `Solver.jacobian`, or if a value lies outside the band. A product
                raises it once the form or a load has changed, or where the problem is singular.

        Warns:
            AccuracyWarning: In a product, naming the values at which `tol` is out of reach.
        """
        return self._jacobian(m, values)

    def fields(
        self,
        values: npt.ArrayLike,
        source: int | npt.ArrayLike = 0,
        weights: npt.ArrayLike | None = None,
    ) -> Any:
        """Return the field of one source at each of f values, or weighted sums of those fields.

        The error of a sum is relative to the sizes of its terms. Those are never held at once.

        Args:
            values: The values.
            source: The index of a source, or one amplitude for each. A point in a vector field has
                a source for each direction, so it takes a pair (point, direction), or amplitudes
                of shape (n, d). Any Dirichlet values hold as they are, whatever the amplitudes.
            weights: (k, f) complex numbers W, for the k sums Σ W[k, f] u(f).

        Returns:
            A list of f Functions, or with `weights` of k. For a single number, or for weights of
            shape (f,), the one Function itself.

        Raises:
            ValueError: If a value lies outside the band, the problem is singular there, or
                `source` or `weights` has a wrong shape.
            MemoryError: If the Functions do not fit.

        Warns:
            AccuracyWarning: Naming the values at which `tol` is out of reach.
        """
        return self._fields(values, source, weights)

    def _judged(self, value: float, response: Response) -> tuple[np.ndarray, float]:
        return response.data, self._levels.relative_error(value, response)

    def _warn(self, request: DataRequest) -> None:
        """Note the errors for the report, and warn of those that are too large."""
        self._note_errors("error_estimate", request.errors)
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
            modes = spectrum.in_band(self._parameter, self._band, self._context.settings)
            return np.sort_complex(np.array([value for value, _ in modes], dtype=complex))
