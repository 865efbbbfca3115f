"""The scattering matrix between the modes of some ports, at one frequency or over a band."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx.band_front import BandFront, BandProducts
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Data, Response
from slod_fenicsx.control.requests import DataRequest
from slod_fenicsx.engines.jacobian import Products
from slod_fenicsx.physics.geometry import bounding_box
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.ports import checks, limit
from slod_fenicsx.ports.condition import PortBasis, Scattering
from slod_fenicsx.ports.derivative import PortDerivative, ScatteringProducts
from slod_fenicsx.ports.ends import Ends
from slod_fenicsx.ports.port import Port
from slod_fenicsx.problem.arguments import check_band, check_values, name_values, real_numbers
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.surveys import OnPorts
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.settings import DATA_TARGET, Settings
from slod_fenicsx.support import forms
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread

#: A port gets so many times more evanescent modes, until the highest value has this margin.
_MORE_MODES, _MARGIN = 4, 2.0
#: An error from those left out that is so many times too large takes two such steps at once.
_FAR_OFF = 30.0
#: The share of the tolerance that goes to the modes that are left out, and to the survey.
_FOR_MODES, _FOR_SURVEY = 0.5, 0.5
#: The values beside a cut-off get this share of the tolerance, as extrapolation amplifies errors.
_FOR_LIMIT = 0.05
#: The nearest of them has this phase across the mesh. The others are for strong scatterers.
_PHASES = (1e-2, 1e-3, 1e-4)


class _Result(NamedTuple):
    """The scattering at one value.

    Attributes:
        scattering: The scattering.
        error: Its estimated error.
        reflection: As in `AtValue`.
        bases: Those of the ports that it is written in; None if it is a limit.
    """

    scattering: Scattering
    error: float
    reflection: float
    bases: list[PortBasis] | None = None


class Network(BandFront):
    """The waves that leave some ports for each that comes in, with their fields and derivative.

    `S[i, j]` is the wave that leaves in mode i when mode j comes in, for the time dependence
    exp(−iωt). Waves are normalised to power, and their phases are taken at the ports. Modes count
    port by port, from the lowest cut-off up. One below its cut-off has a row and a column of zeros.
    At a cut-off, such as 0 Hz, S is the limit from the side on which the mode travels.

    Each call follows any change of the form and of the ports. The route is chosen as for a `Sweep`.
    All methods are collective over the mesh's communicator.
    """

    def __init__(
        self,
        a: ufl.Form,
        ports: Sequence[Port],
        bcs: Sequence[fem.DirichletBC] | None = None,
        omega: fem.Constant | None = None,
        band: tuple[float, float] | None = None,
        *,
        coarse: CoarseMesh | None = None,
        tol: float | None = None,
        patches: str = "auto",
        region: npt.ArrayLike | None = None,
        memory_limit: float | None = None,
        verbose: bool = False,
    ) -> None:
        """Check the problem, and find the modes of the ports.

        Args:
            a: The form, without any term on the facets of the ports.
            ports: The ports.
            bcs: Dirichlet conditions with the value zero, such as those of soft walls.
            omega: A scalar Constant in `a`, as for `Sweep`. It keeps its value. Without one, the
                methods take no values.
            band: Its lowest and its highest value, which may be equal.
            coarse: As for `Sweep`.
            tol: The error of each entry of S, against the exact condition for all modes of the
                fine mesh; by default 1e-3.
            patches: As for `Sweep`.
            region: As for `Sweep`.
            memory_limit: As for `Sweep`.
            verbose: As for `Sweep`.

        Raises:
            ValueError: If a condition closes a port, or drives the problem.
        """
        self._ports = ports = checks.checked_ports(a, ports)
        comm = ports[0].V.mesh.comm
        with collective(comm):
            settings = Settings(
                patches=patches, tol=tol, memory_limit=memory_limit, verbose=verbose
            )
            if (omega is None) != (band is None):
                raise TypeError("Give both omega and its band, or neither for a single matrix.")
        checked = Band(0.0, 0.0) if band is None else check_band(comm, band, may_be_point=True)
        self._omega = omega
        self._settings = settings
        self._allowed_reflection = tol = settings.tol or DATA_TARGET
        with one_blas_thread():
            self._ends = Ends(a, ports, bcs, omega, checked, coarse, tol)
        # The ports usually amplify the error of the survey a few times.
        options = replace(settings, tol=None)
        context = Context(self._ends.parameter, coarse, options, checked, tol / 10, region)
        super().__init__(context, a, tol)
        self._results: dict[float, _Result] = {}
        self._has_tried_bases = False
        self._of_ports: tuple[Variable, list[PortDerivative]] | None = None
        with self._working():
            pass

    def __call__(self, values: npt.ArrayLike | None = None) -> np.ndarray:
        """Return S at each of f values in the band.

        Returns:
            The complex (f, n, n) array on every rank, where n is the sum of the ports' `modes`.
            For a single number, or without an omega, the first axis is left out.

        Raises:
            ValueError: If `a` closes a port, or if a port's modes do not solve the form at some
                value: for another κ or A, a lining that reaches the port, or a mean flow.

        Warns:
            AccuracyWarning: Naming the values at which `tol` is out of reach.
        """
        given = self._check_values(values)
        distinct, which = np.unique(given, return_inverse=True)
        with self._working():
            results = self._solve(distinct)
        self._judge(distinct, results)
        matrices = np.reshape([result.scattering.S for result in results], (-1, *self._shape))
        return matrices[which.reshape(given.shape)]

    def jacobian(
        self, m: fem.Function | fem.Constant | PixelGrid, values: npt.ArrayLike | None = None
    ) -> LinearOperator:
        """Return the derivative J of `network(values).ravel()`, as `Sweep.jacobian` does.

        Where m stands in the kappa or the A of a port, J includes the change of its modes.

        Raises:
            ValueError: As for `Sweep.jacobian`. A product raises it if a mode is at its cut-off.
        """
        return self._jacobian(m, values)

    def fields(
        self,
        values: npt.ArrayLike | None = None,
        source: int | npt.ArrayLike = 0,
        weights: npt.ArrayLike | None = None,
    ) -> Any:
        """Return the field when a mode comes in, or sums of it, as `Sweep.fields` does.

        The wave that comes in is ψ / √β on its port, for the ψ and β of `Port.find_modes`.

        Args:
            values: The f values.
            source: The number of the mode in S, or one amplitude for each mode.
            weights: As for `Sweep.fields`.

        Raises:
            ValueError: As for `Sweep.fields`, or if a mode is at its cut-off.
        """
        return self._fields(values, source, weights)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._ends.num_modes,) * 2

    @property
    def _shape_of_sources(self) -> tuple[int, ...]:
        return (self._ends.num_modes,)

    def _check_values(self, values: npt.ArrayLike | None) -> np.ndarray:
        if self._omega is None:
            if values is not None:
                raise TypeError("This network has no omega, so it takes no values. Leave them out.")
            return np.zeros(())
        if values is None:
            raise TypeError(f"Give the values of omega, from {self._context.band}.")
        return check_values(self._context.problem.comm, values, self._context.band)

    def _inputs(self) -> list[np.ndarray]:
        of_ports = [form for port in self._ports for form in port._forms()]
        return [array for form in of_ports for array in forms.inputs_of(form)]

    def _follow(self) -> None:
        has_new_bases = self._ends.follow()
        if self._follow_form() or has_new_bases:
            self._results = {}
            changed = self._context.region.changed
            if changed is None or self._ends.are_reached_by(changed):
                self._ends.forget()
            self._forget_errors()
        if has_new_bases:
            self._has_tried_bases = False
            self._context.surveys = self._ends.surveys()

    def _prepare_fields(self, values: np.ndarray) -> None:
        distinct = np.unique(values)
        self._ends.prepare(distinct, self._allowed_reflection)
        at_cut_offs = distinct[[self._ends.at_cut_off(value).any() for value in distinct]]
        if len(at_cut_offs):
            where = "" if self._omega is None else f" at omega = {name_values(at_cut_offs)}"
            raise ValueError(
                f"A mode of a port is at its cut-off{where}. There it carries no power, so it has "
                "no field, and S has no derivative. Move that value a little."
            )
        results = self._solve(distinct, for_fields=True)
        singular = distinct[[each.scattering.combinations is None for each in results]]
        if len(singular):
            raise ValueError(
                f"The problem is singular at omega = {name_values(singular)}. Add some loss, or "
                "leave those values out."
            )
        self._judge(distinct, results)
        self._ends.known = {v: each.scattering for v, each in zip(distinct, results, strict=True)}

    def _products(self, of_survey: BandProducts) -> Products:
        variable = of_survey.derivatives.variable
        if self._of_ports is None or self._of_ports[0] is not variable:
            self._of_ports = variable, [PortDerivative(s, variable) for s in self._ends.sections]
        return ScatteringProducts(of_survey, of_survey.values, self._ends, self._of_ports[1])

    def _solve(
        self, values: np.ndarray, takes_limits: bool = True, for_fields: bool = False
    ) -> list[_Result]:
        """Return the result at some ascending values. Evanescent modes are added as needed.

        Results `for_fields` all come from the present bases.
        """
        ends = self._ends
        ends.forget(but=values)
        results = self._results = {v: self._results[v] for v in values if v in self._results}
        # The error that a mode leaves out of the fields is the root of that in S.
        allowed = _FOR_MODES * self._tol * (min(self._tol / DATA_TARGET, 1) if for_fields else 1)

        def is_open(value: float) -> bool:
            if value not in results:
                return True
            scattering = results[value].scattering
            is_current = value in ends.at_values and results[value].bases is ends.bases
            return scattering.truncation > allowed or (for_fields and not is_current)

        new = values[[value not in results for value in values]]
        ends.prepare(new, self._allowed_reflection)
        for value in new if takes_limits else ():
            if found := self._limit(value):
                results[value] = found
        if not self._has_tried_bases and len(values) > 1:
            self._try_bases(values[[is_open(value) for value in values]][-1:], allowed)
        may_have_nodes = True
        while len(asked := values[[is_open(value) for value in values]]):
            found_there = self._survey(asked, may_have_nodes, len(values) > 1)
            results |= dict(zip(asked, found_there, strict=True))
            if self._widen(found_there, allowed):
                # The few values that still need more modes do without nodes.
                may_have_nodes = for_fields
        return [results[value] for value in values]

    def _try_bases(self, highest: np.ndarray, allowed: float) -> None:
        """Add modes for the highest value, where they reach furthest, before any node is built."""
        while len(highest) and not self._has_tried_bases:
            results = self._survey(highest, may_have_nodes=False, of_many=True)
            self._has_tried_bases = not self._widen(results, allowed / _MARGIN)

    def _widen(self, results: list[_Result], allowed: float) -> bool:
        """Add evanescent modes if those left out make too large an error. Tells whether it did."""
        excess = max(each.scattering.truncation for each in results) / allowed
        if excess > 1:
            self._ends.widen(_MORE_MODES ** (1 + (excess > _FAR_OFF)))
            self._context.surveys = self._ends.surveys()
        return excess > 1

    def _survey(self, values: np.ndarray, may_have_nodes: bool, of_many: bool) -> list[_Result]:
        """Solve the survey of the ports' loads at some values, as accurately as S needs it."""
        context = self._context
        self._ends.prepare(values, self._allowed_reflection)
        no_data = Data(np.full(context.surveys.constant.shape, np.nan), np.inf)
        results = [self._result(value, no_data)[0] for value in values]
        request = DataRequest(context, values, _FOR_SURVEY * self._tol, results, self._result)
        self._control.answer(request, lambda each: may_have_nodes or not each.has_nodes)
        request.check_answered(allows_singular=of_many)
        return results

    def _result(self, value: float, response: Response) -> tuple[_Result, float]:
        """Map a solved survey to the scattering matrix, and its error to that of S."""
        ends = self._ends
        if isinstance(response, OnPorts):
            condition = ends.at_values[value].condition
            scattering = condition.of_closed_problem(response.data, response.transposed)
        else:
            scattering = ends.scattering(value, response.data)
        error = float(np.nan_to_num(scattering.amplification * response.error, nan=np.inf))
        return _Result(scattering, error, ends.at_values[value].reflection, ends.bases), error

    def _limit(self, value: float) -> _Result | None:
        """Return the limit of S, if a mode that was asked for is at its cut-off."""
        if not self._ends.at_cut_off(value).any():
            return None
        found = None
        if self._omega is not None:
            found = self._extrapolated(self._omega, value)
        elif (omega := checks.frequency_of(self._a, self._ports)) is not None:
            _, (found,) = self._solved_at(omega, omega.value.real.flatten(), self._tol)
        if found is None and not self._ends.has_waves(value):
            raise ValueError(
                "kappa is zero on the ports, where S is a limit that depends on how kappa tends "
                "to zero. Write the form and the ports with one Constant, and pass it as omega."
            )
        return found

    def _extrapolated(self, omega: fem.Constant, value: float) -> _Result | None:
        """Return S from values beside a cut-off, unless the mode travels on neither side."""
        ends = self._ends
        _, beta, reflection = ends.at_values[value]
        at_cut_off = ends.at_cut_off(value)
        mode = int(at_cut_off.argmax())
        wanted = float(beta[mode].real) if ends.has_waves(value) else 0.0
        box = bounding_box(self._context.problem.mesh)
        best = None
        for phase in _PHASES:
            nearest = abs(beta[mode]) + phase / np.linalg.norm(box[1] - box[0])
            step = limit.step_to(nearest, lambda other: ends.beta_at(other)[mode], value)
            if step is None:
                break
            beside = np.sort(value + step * limit.MULTIPLES)
            of_modes, results = self._solved_at(omega, beside, _FOR_LIMIT * self._tol, False)
            betas = of_modes[:, mode].real
            order = np.argsort(betas)
            matrices = np.array([results[number].scattering.S for number in order])
            S, error = limit.extrapolated(betas[order], matrices, at_cut_off, wanted)
            error += max(result.error for result in results)
            if best is None or error < best.error:
                best = _Result(Scattering(S, 0.0, 0.0), error, reflection)
            if best.error <= self._tol:
                break
        return best

    def _solved_at(
        self, omega: fem.Constant, values: np.ndarray, tol: float, takes_limits: bool = True
    ) -> tuple[np.ndarray, list[_Result]]:
        """Return β of the modes, and the results, of the same network on another band."""
        settings = self._settings
        other = Network(
            self._a,
            self._ports,
            self._context.problem.bcs,
            omega,
            (values[0], values[-1]),
            coarse=self._context.given_coarse,
            tol=tol,
            patches=settings.patches,
            memory_limit=settings.memory_limit,
        )
        other._allowed_reflection = self._allowed_reflection
        with other._working():
            results = other._solve(values, takes_limits)
            betas = np.array([other._ends.beta_at(value) for value in values])
        other._control.release()
        return betas, results

    def _judge(self, values: np.ndarray, results: list[_Result]) -> None:
        """Warn of the values at which the error may exceed the tolerance."""
        reflection = max((result.reflection for result in results), default=0.0)
        if reflection > self._tol:
            warn_of_accuracy(
                f"A port differs a little from the form, which may make S wrong by "
                f"{reflection:.1e}, where tol = {self._tol:g}. Give it the same kappa and A "
                "as the form, and keep any PML farther from the core."
            )
        errors = np.array([result.error for result in results])
        self._note_errors("error_estimate", errors)
        failed = values[~(errors <= self._tol)]
        if len(failed):
            where = "" if self._omega is None else f" at omega = {name_values(failed)}"
            warn_of_accuracy(
                f"tol = {self._tol:g} is out of reach{where}: the estimated error of S is up to "
                f"{errors.max():.1e}. A mode may be trapped there. Add some loss, ask for a larger "
                "tol, or pass patches='whole'."
            )


def scattering_matrix(
    a: ufl.Form,
    ports: Sequence[Port],
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    omega: fem.Constant | None = None,
    values: npt.ArrayLike | None = None,
    coarse: CoarseMesh | None = None,
    tol: float | None = None,
    patches: str = "auto",
    memory_limit: float | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Return S from one call of a `Network`, whose band just holds the values. Collective.

    `Network` describes S, the other arguments, and what is raised.

    Returns:
        The complex (n, n) matrix on every rank, where n is the sum of the ports' `modes`; with
        `omega` and f real `values` of it, the (f, n, n) array of them.
    """
    comm = checks.checked_ports(a, ports)[0].V.mesh.comm
    with collective(comm):
        if (omega is None) != (values is None):
            raise TypeError("Give both omega and its values, or neither for a single matrix.")
    band = None
    if values is not None:
        values = real_numbers(comm, values, "The values")
        if values.size == 0:
            raise ValueError("values is empty. Give at least one value of omega.")
        band = values.min(), values.max()
    options: dict[str, Any] = {"patches": patches, "memory_limit": memory_limit, "verbose": verbose}
    network = Network(a, ports, bcs, omega, band, coarse=coarse, tol=tol, **options)
    S = network(values)
    network._control.release()
    return S
