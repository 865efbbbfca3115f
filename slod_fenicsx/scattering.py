"""The scattering matrix between the modes of some ports, at one frequency or over a band."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.offline.phase import checked_problem
from slod_fenicsx.online.load_lists import SparseLoads
from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.ports import checks
from slod_fenicsx.ports.condition import PortBasis, Scattering, condition
from slod_fenicsx.ports.modes import CrossSection
from slod_fenicsx.ports.port import Port
from slod_fenicsx.settings import Settings
from slod_fenicsx.solver import Solver
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread
from slod_fenicsx.sweep import DEFAULT_TOL, Sweep
from slod_fenicsx.sweeps.arguments import name_values, real_numbers
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.coarse import Request, target_for
from slod_fenicsx.sweeps.parameter import Parameter

#: At first each port gets so many evanescent modes for each of its dimensions.
_SPARE_MODES = 6
#: The modes of a band are sampled at so many values.
_SAMPLES = 17
#: The share of the tolerance that goes to the modes that are left out, and to the survey.
_FOR_MODES, _FOR_SURVEY = 0.2, 0.8
#: Fewer values than this are solved for one by one.
_FEWEST_FOR_SWEEP = 8
#: The residual to which a survey is iterated, where one solve is not accurate enough.
_EXACT = 1e-10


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
    """Return the waves that leave the ports for each that comes in. Collective.

    `S[i, j]` is the wave that leaves in mode i when mode j comes in, for the time dependence
    exp(−iωt). Waves are normalised to power, and their phases are taken at the ports. Modes count
    port by port, from the lowest cut-off up. One below its cut-off has a row and a column of zeros.

    Args:
        a: The form, without any term on the facets of the ports.
        ports: The ports.
        bcs: Dirichlet conditions with the value zero, such as those of soft walls.
        omega: A scalar Constant in `a`, as for `Sweep`. It keeps its value.
        values: The f real values of `omega` for which S is wanted.
        coarse: As for `Sweep`.
        tol: The error of each entry of S, against the exact condition for all modes of the fine
            mesh; by default 1e-3.
        patches: As for `Sweep`.
        memory_limit: As for `Sweep`.
        verbose: As for `Sweep`.

    Returns:
        The complex (n, n) matrix on every rank, where n is the sum of the ports' `modes`; with
        `values`, the (f, n, n) array of them.

    Raises:
        ValueError: If `a` or a condition closes a port, or a port does not follow `omega`.

    Warns:
        AccuracyWarning: Naming the values at which `tol` is out of reach.
    """
    ports = checks.checked_ports(a, ports)
    comm = ports[0].V.mesh.comm
    with collective(comm):
        settings = Settings(patches=patches, tol=tol, memory_limit=memory_limit, verbose=verbose)
        if (omega is None) != (values is None):
            raise TypeError("Give both omega and its values, or neither for a single matrix.")
    given = np.zeros(()) if values is None else real_numbers(comm, values, "The values")
    if given.size == 0:
        raise ValueError("values is empty. Give at least one value of omega.")
    distinct, which = np.unique(given, return_inverse=True)
    with one_blas_thread():
        network = _Network(a, ports, bcs, omega, distinct, coarse, settings)
        matrices = network.solve()
    return matrices[which.reshape(given.shape)]


@dataclass(frozen=True)
class _Result:
    """The scattering at one value, with the estimated error that the survey gives it."""

    scattering: Scattering
    error: float


class _Survey(Sweep):
    """The sweep of the ports' loads. It does not warn, since only the error of S counts."""

    def _judge(self, request: Request) -> None:
        """Accept any error."""


class _Network:
    """A form with the local terms of its ports, at some ascending values. All is collective."""

    def __init__(
        self,
        a: ufl.Form,
        ports: list[Port],
        bcs: Sequence[fem.DirichletBC] | None,
        omega: fem.Constant | None,
        values: np.ndarray,
        coarse: CoarseMesh | None,
        settings: Settings,
    ) -> None:
        mesh = ports[0].V.mesh
        self._omega = omega
        self._values = values
        self._band = Band(values[0], values[-1])
        self._coarse = coarse
        self._settings = settings
        self._tol = settings.tol or DEFAULT_TOL
        # The local terms are the same at all values.
        at_middle = {omega: constant(mesh, self._band.middle)} if _is_scalar(omega) else {}
        weights = [abs(ufl.replace(port._normal_A(), at_middle)) for port in ports]
        constants = [constant(mesh, 1) for _ in ports]
        self._a = a
        for port, weight, k in zip(ports, weights, constants, strict=True):
            self._a += port._mass(-1j * k * weight)
        problem = checked_problem(self._a, coarse, bcs)
        self._bcs = problem.bcs
        self._parameter = None if omega is None else Parameter(problem, omega)
        self._sections = [CrossSection(port, problem) for port in ports]
        self._weights = []
        with self._at(self._band.middle):
            checks.check_open(a, problem, self._sections)
            for section, weight, k in zip(self._sections, weights, constants, strict=True):
                self._weights.append(section.assemble(section.port._mass(weight)))
                k.value = np.sqrt(section.matrices().largest)
            if omega is not None:
                checks.check_follow(a, problem, ports, omega, values[[0, -1]])
        self._constants = [float(k.value.real) for k in constants]

    @contextmanager
    def _at(self, value: float) -> Iterator[None]:
        """Give omega a value for the `with` body, if there is an omega."""
        parameter = self._parameter
        restoring: AbstractContextManager[Any] = (
            parameter.as_built() if parameter else nullcontext()
        )
        with restoring:
            if parameter:
                parameter.set(value)
            yield

    def solve(self) -> np.ndarray:
        """Return the (f, n, n) matrices. Evanescent modes are added until enough of them count."""
        spare_modes = _SPARE_MODES * (self._sections[0].port.V.mesh.topology.dim - 1)
        solver = None
        if len(self._values) < _FEWEST_FOR_SWEEP:
            solver = self._solver()
        results: dict[float, _Result] = {}
        values = self._values
        while len(values):
            bases = self._bases(spare_modes)
            if solver is None:
                found = self._by_sweep(bases, values)
            else:
                found = [self._by_solver(solver, bases, value) for value in values]
            results |= dict(zip(values, found, strict=True))
            values = values[[r.scattering.truncation > _FOR_MODES * self._tol for r in found]]
            spare_modes *= 4
        if solver is not None:
            solver.close()
        self._judge([results[value].error for value in self._values])
        return np.array([results[value].scattering.S for value in self._values])

    def _bases(self, spare_modes: int) -> list[PortBasis]:
        values = self._values if len(self._values) <= _SAMPLES else self._band.nodes(_SAMPLES)
        bases = []
        for section, weight, k in zip(self._sections, self._weights, self._constants, strict=True):
            samples = []
            for value in values:
                with self._at(value):
                    samples.append(section.matrices())
            accuracy = max(self._tol / 10, 1e-7)
            bases.append(PortBasis(section, weight, k, samples, spare_modes, accuracy))
        return bases

    def _solver(self) -> Solver:
        settings = self._settings
        with self._at(self._values[0]):
            return Solver(
                self._a,
                self._coarse,
                self._bcs,
                patches=settings.patches,
                tol=target_for(self._tol) if self._tol < DEFAULT_TOL else None,
                memory_limit=settings.memory_limit,
                verbose=settings.verbose,
            )

    def _by_solver(self, solver: Solver, bases: list[PortBasis], value: float) -> _Result:
        shots, receivers = _loads(bases)
        with self._at(value):
            to_scattering = condition(bases)
            data, error = solver._survey_from_both_sides(shots, receivers)
            result = _result(to_scattering(data), data, error)
            if result.error > _FOR_SURVEY * self._tol and solver.report.patches != "whole":
                data = solver.survey(shots, receivers, rtol=_EXACT)
                result = _result(to_scattering(data), data, _EXACT)
        return result

    def _by_sweep(self, bases: list[PortBasis], values: np.ndarray) -> list[_Result]:
        settings = self._settings
        assert self._omega is not None
        # The ports usually amplify the error of the survey a few times.
        tolerances = np.full(len(values), self._tol / 10)
        sweep = _Survey(
            self._a,
            self._omega,
            (self._band.low, self._band.high),
            *_loads(bases),
            self._coarse,
            self._bcs,
            tolerances[0],
            patches=settings.patches,
            memory_limit=settings.memory_limit,
            verbose=settings.verbose,
        )
        conditions = []
        for value in values:
            with self._at(value):
                conditions.append(condition(bases))
        results: dict[int, _Result] = {}
        numbers = np.arange(len(values))
        for _ in range(2):
            request = sweep._answer(values[numbers], tolerances[numbers])
            for number, data, error in zip(
                numbers.tolist(), request.data, request.errors, strict=True
            ):
                results[number] = _result(conditions[number](data), data, error)
            # Where they amplify it more, the survey is asked for again with what that calls for.
            excess = np.array([results[n].error for n in numbers.tolist()]) / (
                _FOR_SURVEY * self._tol
            )
            is_open = np.isfinite(excess) & (excess > 1)
            numbers = numbers[is_open]
            tolerances[numbers] = request.errors[is_open] / (2 * excess[is_open])
        return [results[number] for number in range(len(values))]

    def _judge(self, errors: list[float]) -> None:
        failed = self._values[~(np.array(errors) <= self._tol)]
        if len(failed):
            where = "" if self._omega is None else f" at omega = {name_values(failed)}"
            warn_of_accuracy(
                f"tol = {self._tol:g} is out of reach{where}: the estimated error of S is up to "
                f"{max(errors):.1e}. A mode may be trapped there. Add some loss, ask for a larger "
                "tol, or pass patches='whole'."
            )


def _is_scalar(omega: object) -> bool:
    return isinstance(omega, fem.Constant) and omega.ufl_shape == ()


def _loads(bases: list[PortBasis]) -> tuple[SparseLoads, SparseLoads]:
    """Return the sources and the receivers of the survey that `condition` takes."""
    of_bases = [basis.loads(basis.vectors) for basis in bases]
    of_probes = [basis.loads(basis.probes) for basis in bases]
    shots = sp.hstack(of_bases, format="csc")
    return SparseLoads(shots), SparseLoads(sp.hstack([shots, *of_probes], format="csc"))


def _result(scattering: Scattering, data: np.ndarray, relative_error: float) -> _Result:
    error = scattering.amplification * relative_error * np.linalg.norm(data)
    return _Result(scattering, float(np.nan_to_num(error, nan=np.inf)))
