"""The derivative of S: that of the survey between the modes, and that of the modes themselves.

The second counts where the κ or the A of a port holds m.
In the modes Ψ of a port, let k be the change of the matrix of ∫ A∇ψ·∇φ − κ²ψφ, and μ that of the
mass matrix M. The exact condition M Ψ (iβ) Ψᵀ M then changes by

    T[a, b] = i (β[a] β[b] μ[a, b] − k[a, b]) / (β[a] + β[b]),

and the load √β[j] M ψ[j] of a mode j by the combination

    E[a, j] = √β[j] (k[a, j] + β[a]² μ[a, j]) / (β[a]² − β[j]²).

Where β[a] = β[j], that is √β[j] (μ[a, j] − k[a, j] / β[j]²) / 4. With the amplitudes c of the
fields on the port, and l of the transposed fields, δS = Eᵀ c − 2i lᵀ E + lᵀ T c.

All methods are collective.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.engines.jacobian import Products
from slod_fenicsx.ports.condition import PortBasis, is_travelling
from slod_fenicsx.ports.ends import Ends
from slod_fenicsx.ports.modes import CrossSection
from slod_fenicsx.problem.derivative import Derivative, derivative_of
from slod_fenicsx.problem.integrals import cells_of
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.support.arrays import starts
from slod_fenicsx.support.parallel import on_any_rank, one_blas_thread

#: So many functions on a port are spread over the mesh at a time.
_BATCH = 8


class _Factors(NamedTuple):
    """What the entries of k, or of μ, are multiplied by in T and in E."""

    in_condition: np.ndarray
    in_loads: np.ndarray


class PortDerivative:
    """The derivative of one port."""

    def __init__(self, section: CrossSection, variable: Variable) -> None:
        """Differentiate its forms."""
        self._section = section
        self._variable = variable
        stiffness, of_kappa, mass = section.port._forms()
        # Index 0 stands for k, and 1 for μ.
        self._derivatives: dict[int, Derivative] = {}
        for index, form in enumerate([stiffness - of_kappa, mass]):
            found = derivative_of(form, variable, "The kappa or A of a port")
            if found is not None and on_any_rank(section.comm, len(cells_of(found.form))):
                self._derivatives[index] = found

    @property
    def vanishes(self) -> bool:
        """Whether m does not reach the port. Local."""
        return not self._derivatives

    @cached_property
    def _assemblers(self) -> dict[int, Callable[[], sp.csr_array]]:
        return {i: self._section.assembler(each.form) for i, each in self._derivatives.items()}

    def forward(
        self, basis: PortBasis, fields: list[np.ndarray], own: slice, change: np.ndarray
    ) -> np.ndarray:
        """Return δS at the present value.

        Args:
            basis: The basis of the port.
            fields: Its rows of `Scattering.on_ports`.
            own: The numbers of its modes in S.
            change: δm.
        """
        shapes, (c, l), factors = self._in_modes(basis, fields)
        total = np.zeros((c.shape[1],) * 2, dtype=complex)
        for index, derivative in self._derivatives.items():
            derivative.set_direction(change)
            modal = shapes.T @ (self._assemblers[index]() @ shapes)
            in_condition, in_loads = factors[index]
            E = in_loads * modal[:, : in_loads.shape[1]]
            total += l.T @ (in_condition * modal) @ c
            total[own] += E.T @ c
            total[:, own] -= 2j * l.T @ E
        return total

    def backward(
        self, basis: PortBasis, fields: list[np.ndarray], own: slice, weights: np.ndarray
    ) -> np.ndarray:
        """Apply the transpose of `forward` to weights in the shape of S."""
        shapes, (c, l), factors = self._in_modes(basis, fields)
        gradient = np.zeros(self._variable.size, dtype=complex)
        for index, derivative in self._derivatives.items():
            in_condition, in_loads = factors[index]
            modal = in_condition * (l @ weights @ c.T)
            modal[:, : in_loads.shape[1]] += in_loads * (
                c @ weights[own].T - 2j * l @ weights[:, own]
            )
            partners = shapes @ modal
            for first in range(0, len(modal), _BATCH):
                pairs = (each[:, first : first + _BATCH] for each in (partners, shapes))
                adjoints, modes = (self._section.loads(each).toarray() for each in pairs)
                gradient += derivative.sensitivity(adjoints, modes)
        return gradient

    def _in_modes(
        self, basis: PortBasis, fields: list[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray], list[_Factors]]:
        """Return the modes Ψ, the amplitudes c and l, and the factors of k and of μ."""
        beta, loads, _, are_degenerate = self._section.modes_in(basis.vectors)
        asked = beta[: are_degenerate.shape[1]]
        roots = np.sqrt(asked) * is_travelling(asked)
        sums = beta[:, None] + beta
        squares = beta[:, None] ** 2
        gaps = np.where(are_degenerate, 1, squares - asked**2)
        of_k = _Factors(-1j / sums, roots * np.where(are_degenerate, -0.25 / asked**2, 1 / gaps))
        of_mu = _Factors(
            1j * np.outer(beta, beta) / sums, roots * np.where(are_degenerate, 0.25, squares / gaps)
        )
        shapes = np.linalg.solve(loads, basis.vectors.T).T
        return shapes, [loads.T @ each for each in fields], [of_k, of_mu]


class ScatteringProducts:
    """The `Products` of S at some values."""

    def __init__(
        self, of_survey: Products, values: np.ndarray, ends: Ends, ports: list[PortDerivative]
    ) -> None:
        """Take those of the survey, whose data have a row for each mode that comes in."""
        self._of_survey = of_survey
        self._values = values
        self._ends = ends
        self._ports = ports

    def forward(self, change: np.ndarray) -> np.ndarray:
        """Return δS."""
        result = self._of_survey.forward(change).swapaxes(1, 2)
        with one_blas_thread(), self._ends.parameter.restoring():
            for number, port, at_value in self._moving_ports():
                result[number] += port.forward(*at_value, change)
        return result

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose."""
        gradient = self._of_survey.backward(weights.swapaxes(1, 2))
        with one_blas_thread(), self._ends.parameter.restoring():
            for number, port, at_value in self._moving_ports():
                gradient += port.backward(*at_value, weights[number])
        return gradient

    def _moving_ports(
        self,
    ) -> Iterator[tuple[int, PortDerivative, tuple[PortBasis, list[np.ndarray], slice]]]:
        """Set the parameter to each value in turn, and yield the ports whose modes follow m."""
        bases = self._ends.bases
        rows = starts([basis.vectors.shape[1] for basis in bases])
        modes = starts([basis.section.port.modes for basis in bases])
        for number, value in enumerate(self._values):
            on_ports = self._ends.known[value].on_ports
            assert on_ports is not None
            for i, port in enumerate(self._ports):
                if not port.vanishes:
                    self._ends.parameter.set(value)
                    fields = [each[rows[i] : rows[i + 1]] for each in on_ports]
                    yield number, port, (bases[i], fields, slice(modes[i], modes[i + 1]))
