"""The scattering matrix between the modes of some ports, at one frequency or over a band."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context, checked_problem
from slod_fenicsx.control.engine import Response
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.requests import DataRequest
from slod_fenicsx.physics.geometry import bounding_box
from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.ports import checks, limit
from slod_fenicsx.ports.condition import Condition, PortBasis, Scattering
from slod_fenicsx.ports.guide import guides_of
from slod_fenicsx.ports.modes import CrossSection, Matrices
from slod_fenicsx.ports.port import Port
from slod_fenicsx.problem.arguments import name_values, real_numbers
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.load_lists import LoadList, SparseLoads
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.problem.parameter import Parameter, check_omega
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.routes import control_of
from slod_fenicsx.settings import DATA_TARGET, Settings
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import collective, one_blas_thread

#: At first each port gets so many evanescent modes for each of its dimensions, and then so many
#: times more, until the highest value has this margin.
_SPARE_MODES, _MORE_MODES, _MARGIN = 6, 4, 2.0
#: An error from those left out that is so many times too large takes two such steps at once.
_FAR_OFF = 30.0
#: The modes of a band are sampled at so many values at most.
_SAMPLES = 17
#: The share of the tolerance that goes to the modes that are left out, and to the survey.
_FOR_MODES, _FOR_SURVEY = 0.5, 0.5
#: The values beside a cut-off get this share of the tolerance, as extrapolation amplifies errors.
_FOR_LIMIT = 0.05
#: The nearest of them has this phase across the mesh. The others are for strong scatterers.
_PHASES = (1e-2, 1e-3, 1e-4)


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
    At a cut-off, such as 0 Hz, S is the limit from the side on which the mode travels.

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
        ValueError: If `a` or a condition closes a port, or if a port's modes do not solve the form
            at some value: for another κ or A, a lining that reaches the port, or a mean flow.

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
        with network.parameter.restoring():
            results = network.solve()
        network.judge(results)
    matrices = np.array([result.scattering.S for result in results])
    return matrices[which.reshape(given.shape)]


@dataclass(frozen=True)
class _Ports:
    """The ports at one value.

    Attributes:
        bases: Their bases.
        condition: Their condition.
        beta: β of each mode that was asked for.
        reflection: The most that one of them reflects by differing from the form.
    """

    bases: list[PortBasis]
    condition: Condition
    beta: np.ndarray
    reflection: float


@dataclass(frozen=True)
class _Result:
    """The scattering at one value, with its estimated error."""

    scattering: Scattering
    error: float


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
        self._form = a
        self._ports = ports
        self._omega = omega
        self._values = values
        self._band = Band(values[0], values[-1])
        self._coarse = coarse
        self._settings = settings
        self._given_tol = settings.tol or DATA_TARGET
        self._tol = self._given_tol
        # The local terms are the same at all values.
        at_middle = {omega: constant(mesh, self._band.middle)} if _is_scalar(omega) else {}
        weights = [abs(ufl.replace(port._normal_A(), at_middle)) for port in ports]
        constants = [constant(mesh, 1) for _ in ports]
        self._a = a
        for port, weight, k in zip(ports, weights, constants, strict=True):
            self._a += port._mass(-1j * k * weight)
        problem = checked_problem(self._a, coarse, bcs)
        self._bcs = problem.bcs
        if omega is not None:
            check_omega(problem, omega)
        self.parameter = Parameter(problem, omega)
        self._sections = [CrossSection(port, problem) for port in ports]
        self._weights = []
        with self._at(self._band.middle):
            checks.check_open(problem, self._sections)
            for section, weight, k in zip(self._sections, weights, constants, strict=True):
                self._weights.append(section.assemble(section.port._mass(weight)))
                k.value = np.sqrt(section.matrices().largest)
        self._guides = guides_of(a, self._sections)
        self._sizes = np.concatenate([[port.size] * port.modes for port in ports])
        self.loads: list[sp.csc_array] = []
        self._at_values: dict[float, _Ports] = {}
        self._last: tuple[float, np.ndarray, Scattering] | None = None
        self._constants = [float(k.value.real) for k in constants]

    @contextmanager
    def _at(self, value: float) -> Iterator[None]:
        """Give omega a value for the `with` body, if there is an omega."""
        with self.parameter.restoring():
            self.parameter.set(value)
            yield

    def solve(self, takes_limits: bool = True) -> list[_Result]:
        """Return the result at each value. Evanescent modes are added until enough count."""
        spare_modes = _SPARE_MODES * (self._ports[0].V.mesh.topology.dim - 1)
        values = self._values
        bases = self._bases(spare_modes)
        self._prepare(bases, values)
        results: dict[float, _Result] = {}
        if takes_limits:
            limits = {value: self._limit(bases, value) for value in values}
            results = {value: found for value, found in limits.items() if found is not None}
            values = values[[value not in results for value in values]]
        # The ports usually amplify the error of the survey a few times.
        settings = replace(self._settings, tol=None)
        context = Context(self.parameter, self._coarse, settings, self._band, self._tol / 10)
        control = control_of(context)
        # Evanescent modes reach furthest at the highest value, which so tells how many it takes
        # before any nodes are built. Values that still need more do without nodes.
        is_first = len(values) > 1
        may_have_nodes = not is_first
        while len(values):
            asked = values[-1:] if is_first else values
            self._prepare(bases, asked)
            found = self._survey(control, bases, asked, may_have_nodes)
            results |= dict(zip(asked, found, strict=True))
            allowed = _FOR_MODES * self._tol / (_MARGIN if is_first else 1)
            is_short = np.array([each.scattering.truncation > allowed for each in found])
            may_have_nodes = is_first and not is_short.any()
            if not is_first:
                values = values[is_short]
            is_first = is_first and bool(is_short.any())
            if is_short.any():
                excess = max(each.scattering.truncation for each in found) / allowed
                spare_modes *= _MORE_MODES ** (1 + (excess > _FAR_OFF))
                bases = self._bases(spare_modes)
        control.release()
        return [results[value] for value in self._values]

    def _prepare(self, bases: list[PortBasis], values: np.ndarray) -> None:
        """Find the ports' modes in some bases at some values, and check each."""
        for value in values:
            if value in self._at_values and self._at_values[value].bases is bases:
                continue
            with self._at(value):
                modes = [basis.section.modes_in(basis.vectors) for basis in bases]
                reflections = [
                    checks.checked_joint(number, guide, modes[number], self._omega, self._given_tol)
                    for number, guide in enumerate(self._guides)
                ]
            beta = np.concatenate([each.beta[: each.shapes.shape[1]] for each in modes])
            self._at_values[value] = _Ports(bases, Condition(bases, modes), beta, max(reflections))

    def _limit(self, bases: list[PortBasis], value: float) -> _Result | None:
        """Return the limit of S, if a mode that was asked for is at its cut-off."""
        beta = self._at_values[value].beta
        at_cut_off = np.abs(beta) * self._sizes < limit.AT_CUT_OFF
        if not at_cut_off.any():
            return None
        found = None
        if self._omega is not None:
            found = self._extrapolated(self._omega, bases, value, at_cut_off)
        elif (omega := checks.frequency_of(self._form, self._ports)) is not None:
            (found,) = self._with(omega, omega.value.real.flatten()).solve()
        if found is None and not self._has_waves(value):
            raise ValueError(
                "kappa is zero on the ports, where S is a limit that depends on how kappa tends "
                "to zero. Write the form and the ports with one Constant, and pass it as omega."
            )
        return found

    def _extrapolated(
        self, omega: fem.Constant, bases: list[PortBasis], value: float, at_cut_off: np.ndarray
    ) -> _Result | None:
        """Return S from values beside a cut-off, unless the mode travels on neither side."""
        beta = self._at_values[value].beta
        mode = int(at_cut_off.argmax())

        def beta_at(other: float) -> complex:
            with self._at(other):
                found = [b.section.modes_in(b.vectors).beta[: b.section.port.modes] for b in bases]
            return complex(np.concatenate(found)[mode])

        wanted = float(beta[mode].real) if self._has_waves(value) else 0.0
        box = bounding_box(self._ports[0].V.mesh)
        best = None
        for phase in _PHASES:
            nearest = abs(beta[mode]) + phase / np.linalg.norm(box[1] - box[0])
            step = limit.step_to(nearest, beta_at, value)
            if step is None:
                break
            beside = self._with(omega, np.sort(value + step * limit.MULTIPLES))
            beside._tol *= _FOR_LIMIT
            results = beside.solve(takes_limits=False)
            betas = np.array([beside._at_values[other].beta[mode].real for other in beside._values])
            order = np.argsort(betas)
            matrices = np.array([results[number].scattering.S for number in order])
            S, error = limit.extrapolated(betas[order], matrices, at_cut_off, wanted)
            error += max(result.error for result in results)
            if best is None or error < best.error:
                best = _Result(Scattering(S, 0.0, 0.0), error)
            if best.error <= self._tol:
                break
        return best

    def _has_waves(self, value: float) -> bool:
        """Tell whether κ differs from zero on any port."""
        with self._at(value):
            return any(s.matrices().largest > s.port.size**-2 for s in self._sections)

    def _with(self, omega: fem.Constant, values: np.ndarray) -> "_Network":
        """Return the same network at other values."""
        return _Network(
            self._form, self._ports, self._bcs, omega, values, self._coarse, self._settings
        )

    def _bases(self, spare_modes: int) -> list[PortBasis]:
        bases = []
        for section, weight, k in zip(self._sections, self._weights, self._constants, strict=True):
            samples = ([self._matrices(section, v) for v in batch] for batch in self._batches())
            accuracy = max(self._tol / 10, 1e-7)
            bases.append(PortBasis(section, weight, k, samples, spare_modes, accuracy))
        return bases

    def _batches(self) -> Iterator[list[float]]:
        """Yield values for the bases of the ports, from the highest on and ever more densely."""
        band = self._band
        yield [band.high]
        if band.width:
            yield [band.low, band.middle]
            count = 5
            while count <= _SAMPLES:
                yield band.nodes(count)[1::2]
                count = 2 * count - 1

    def _matrices(self, section: CrossSection, value: float) -> Matrices:
        with self._at(value):
            return section.matrices()

    def _survey(
        self, control: Control, bases: list[PortBasis], values: np.ndarray, may_have_nodes: bool
    ) -> list[_Result]:
        """Solve the survey of the ports' loads at some values, as accurately as S needs it."""
        context = control.context
        parameter = self.parameter
        assembler = LoadAssembler(parameter.problem, None)
        self.loads = [basis.shots for basis in bases]
        shots, receivers = _loads(bases)
        lists = LoadList(assembler, shots, "source"), LoadList(assembler, receivers, "receiver")
        no_data = np.full((shots.columns.shape[1], receivers.columns.shape[1]), np.nan)
        results = [
            _Result(self._at_values[v].condition.scattering(no_data), np.inf) for v in values
        ]
        with parameter.restoring():
            context.surveys = Surveys(parameter, *lists, ports=self)
            request = DataRequest(context, values, _FOR_SURVEY * self._tol, results, self._result)
            control.answer(request, lambda each: may_have_nodes or not each.has_nodes)
        request.check_answered(allows_singular=len(self._values) > 1)
        return results

    def _scattering(self, value: float, data: np.ndarray) -> Scattering:
        """Map a survey to S. The same one is asked for twice, for its focus and for its result."""
        last = self._last
        if last is None or last[0] != value or not np.array_equal(last[1], data):
            self._last = last = value, data, self._at_values[value].condition.scattering(data)
        return last[2]

    @property
    def num_modes(self) -> int:
        """The number of modes that were asked for."""
        return len(self._sizes)

    def corrections(self, value: float) -> list[np.ndarray]:
        """Return the correction to the local term of each port."""
        return self._at_values[value].condition.corrections

    def focus(self, value: float, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations of the loads that the modes of S excite, and that they read."""
        combinations = self._scattering(value, data).combinations
        return combinations or (np.ones((data.shape[0], 1)), np.ones((data.shape[1], 1)))

    def _result(self, value: float, response: Response) -> tuple[_Result, float]:
        """Map a solved survey to the scattering matrix, and its error to that of S."""
        scattering = self._scattering(value, response.data)
        error = float(np.nan_to_num(scattering.amplification * response.error, nan=np.inf))
        return _Result(scattering, error), error

    def judge(self, results: list[_Result]) -> None:
        """Warn of the values at which the error may exceed the tolerance."""
        reflections = np.array([self._at_values[value].reflection for value in self._values])
        if reflections.max() > self._tol:
            warn_of_accuracy(
                f"A port differs a little from the form, which may make S wrong by "
                f"{reflections.max():.1e}, where tol = {self._tol:g}. Give it the same kappa and A "
                "as the form, and keep any PML farther from the core."
            )
        errors = [result.error for result in results]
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
    """Return the sources and the receivers of the survey that a `Condition` takes."""
    of_probes = [basis.loads(basis.probes) for basis in bases]
    shots = sp.hstack([basis.shots for basis in bases], format="csc")
    return SparseLoads(shots), SparseLoads(sp.hstack([shots, *of_probes], format="csc"))
