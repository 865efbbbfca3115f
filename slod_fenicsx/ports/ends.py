"""The ports of a form over a band: their local terms, their bases, and their modes at each value.

All methods are collective unless they say otherwise, and belong inside `Parameter.restoring`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import checked_problem
from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.ports import checks, limit
from slod_fenicsx.ports.condition import Condition, PortBasis, Scattering
from slod_fenicsx.ports.guide import guides_of
from slod_fenicsx.ports.modes import CrossSection, Matrices
from slod_fenicsx.ports.port import Port
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.load_lists import LoadList, SparseLoads
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.problem.parameter import Parameter, check_omega
from slod_fenicsx.problem.region import nodes_on
from slod_fenicsx.problem.surveys import Closure, Seen, Surveys
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.parallel import on_any_rank

#: At first each port gets so many evanescent modes for each of its dimensions.
_SPARE_MODES = 6
#: The modes of a band are sampled at so many values at most.
_SAMPLES = 17


class AtValue(NamedTuple):
    """The ports at one value.

    Attributes:
        condition: Their condition.
        beta: β of each mode that was asked for.
        reflection: The most that one of them reflects by differing from the form.
    """

    condition: Condition
    beta: np.ndarray
    reflection: float


class Ends:
    """The open ends of a problem. They are the `Ports` of its survey.

    Attributes:
        parameter: That of the form with the local terms.
        sections: The cross-sections.
        bases: Their bases.
        at_values: The ports at the values that have been prepared.
        known: The scattering that `focus` goes by without data, at each value.
    """

    bases: list[PortBasis]

    def __init__(
        self,
        a: ufl.Form,
        ports: list[Port],
        bcs: Sequence[fem.DirichletBC] | None,
        omega: fem.Constant | None,
        band: Band,
        coarse: CoarseMesh | None,
        tol: float,
    ) -> None:
        """Add the local terms to a form, and check it. `follow` then finds the bases."""
        mesh = ports[0].V.mesh
        self._omega = omega
        self._band = band
        self._tol = tol
        # The local terms are the same at all values.
        at_middle = {omega: constant(mesh, band.middle)} if _is_scalar(omega) else {}
        weights = [abs(ufl.replace(port._normal_A(), at_middle)) for port in ports]
        self._constants = [constant(mesh, 1) for _ in ports]
        closed = a
        for port, weight, k in zip(ports, weights, self._constants, strict=True):
            closed += port._mass(-1j * k * weight)
        problem = checked_problem(closed, coarse, bcs)
        if omega is not None:
            check_omega(problem, omega)
        self.parameter = Parameter(problem, omega)
        self.sections = [CrossSection(port, problem) for port in ports]
        self._weights = [
            section.assembler(fem.form(section.port._mass(weight)))
            for section, weight in zip(self.sections, weights, strict=True)
        ]
        self._guides = guides_of(a, self.sections)
        self._sizes = np.concatenate([[port.size] * port.modes for port in ports])
        self._spare_modes = _SPARE_MODES * (mesh.topology.dim - 1)
        self._key = b""
        self.at_values: dict[float, AtValue] = {}
        self.known: dict[float, Scattering] = {}
        self._last: tuple[float, np.ndarray, Scattering] | None = None

    def follow(self) -> bool:
        """Take up any change of the media on the ports, and tell whether there was one."""
        self.parameter.set(self._band.middle)
        checks.check_open(self.parameter.problem, self.sections)
        matrices = [section.matrices() for section in self.sections]
        key = digest(*(matrix.data for each in matrices for matrix in each[:2]))
        if key == self._key:
            return False
        for k, each in zip(self._constants, matrices, strict=True):
            k.value = np.sqrt(each.largest)
        self._find_bases()
        self._key = key
        return True

    def are_reached_by(self, cells: np.ndarray) -> bool:
        """Tell whether any of some marked cells has an unknown on a port."""
        problem = self.parameter.problem
        is_marked = nodes_on(problem.V, cells).repeat(problem.V.dofmap.bs)
        return on_any_rank(
            problem.comm, any(is_marked[loads.indices].any() for loads in self.loads)
        )

    def widen(self, factor: int) -> None:
        """Give the bases so many times the evanescent modes."""
        self._spare_modes *= factor
        self._find_bases()

    def _find_bases(self) -> None:
        bases = []
        accuracy = max(self._tol / 10, 1e-7)
        for section, weight, k in zip(self.sections, self._weights, self._constants, strict=True):
            samples = ([self._matrices(section, v) for v in batch] for batch in self._batches())
            sizes = self._spare_modes, accuracy
            bases.append(PortBasis(section, weight(), float(k.value.real), samples, *sizes))
        self.bases = bases
        self.forget()

    def forget(self, but: Sequence[float] | np.ndarray = ()) -> None:
        """Drop what is known of all values, but for some. Local."""
        kept = set(but)
        self.at_values = {value: each for value, each in self.at_values.items() if value in kept}
        self.known = {value: each for value, each in self.known.items() if value in kept}
        self._last = None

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
        self.parameter.set(value)
        return section.matrices()

    def prepare(self, values: np.ndarray, tol: float) -> None:
        """Find the modes at some values, and refuse a port that reflects much more than `tol`."""
        for value in values:
            if value in self.at_values:
                continue
            self.parameter.set(value)
            modes = [basis.section.modes_in(basis.vectors) for basis in self.bases]
            reflections = [
                checks.checked_joint(number, guide, modes[number], self._omega, tol)
                for number, guide in enumerate(self._guides)
            ]
            beta = np.concatenate([each.beta[: each.shapes.shape[1]] for each in modes])
            self.at_values[value] = AtValue(Condition(self.bases, modes), beta, max(reflections))

    def beta_at(self, value: float) -> np.ndarray:
        """Return β of the modes that were asked for, at any value."""
        self.parameter.set(value)
        found = [b.section.modes_in(b.vectors).beta[: b.section.port.modes] for b in self.bases]
        return np.concatenate(found)

    def at_cut_off(self, value: float) -> np.ndarray:
        """Mark the modes that are at their cut-offs, at a value that has been prepared. Local."""
        return np.abs(self.at_values[value].beta) * self._sizes < limit.AT_CUT_OFF

    def has_waves(self, value: float) -> bool:
        """Tell whether κ differs from zero on any port."""
        return any(self._matrices(s, value).largest > s.port.size**-2 for s in self.sections)

    def surveys(self) -> Surveys:
        """Return the survey that a `Condition` takes."""
        of_probes = [basis.loads(basis.probes) for basis in self.bases]
        shots = sp.hstack(self.loads, format="csc")
        receivers = sp.hstack([shots, *of_probes], format="csc")
        assembler = LoadAssembler(self.parameter.problem, None)
        sources = LoadList(assembler, SparseLoads(shots), "source")
        probed = LoadList(assembler, SparseLoads(receivers), "receiver")
        return Surveys(self.parameter, sources, probed, ports=self)

    def scattering(self, value: float, data: np.ndarray) -> Scattering:
        """Map a survey to S. The same one is asked for in turn for its focus and its S. Local."""
        last = self._last
        if last is None or last[0] != value or not np.array_equal(last[1], data):
            self._last = last = value, data, self.at_values[value].condition.scattering(data)
        return last[2]

    @property
    def num_modes(self) -> int:
        """The number of modes that were asked for. Local."""
        return len(self._sizes)

    @property
    def loads(self) -> list[sp.csc_array]:
        """The shots of each port. Local."""
        return [basis.shots for basis in self.bases]

    def corrections(self, value: float) -> list[np.ndarray]:
        """Return the correction to the local term of each port. Local."""
        return self.at_values[value].condition.corrections

    def focus(self, value: float, data: Seen) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations of the loads that the modes of S excite, and read. Local."""
        if isinstance(data, Closure):
            return self.at_values[value].condition.incoming
        scattering = self.known[value] if data is None else self.scattering(value, data)
        if scattering.combinations is not None:
            return scattering.combinations
        assert data is not None
        return np.ones((len(data), self.num_modes)), np.ones((data.shape[1], self.num_modes))


def _is_scalar(omega: object) -> bool:
    return isinstance(omega, fem.Constant) and omega.ufl_shape == ()
