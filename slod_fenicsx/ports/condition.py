"""The exact condition on the ports, as a small correction to a local one.

The exact condition couples all unknowns of a port, which no patch can hold. So the form gets the
local term −ik ∫ w u v̄ with a constant k and the weight w = |n·An|, and the rest is put right
afterwards. Let Q be a real basis on the ports, orthonormal for w, that spans the modes which
matter. Let G be the survey of the loads ∫ w Q v̄ with each other. In that basis let Ψ be the modes,
and M the mass matrix for n·An. Then

    D = ik − M Ψ (iβ) Ψᵀ M,    S = −2i √β Ψᵀ M G (I + D G)⁻¹ M Ψ √β − I.

Only G needs the fine problem, and it knows nothing of the modes. So a sweep of G passes through
their cut-offs, and Q is the same for all values.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from slod_fenicsx.ports.modes import USUAL_MODES, CrossSection, Matrices, Modes
from slod_fenicsx.support.orthonormal import new_vectors

#: So many random loads measure what the basis of a port misses of the field.
_PROBES = 2
#: A survey is symmetric if its transpose differs by less than this share.
_SYMMETRIC = 1e-10


class PortBasis:
    """The basis Q on one port. All methods are collective.

    Attributes:
        section: The cross-section.
        k: The constant in its local term.
        vectors: (unknowns, r) the basis.
        shots: Its `loads`.
        probes: (unknowns, p) white noise that is orthogonal to it; none if it spans everything.
    """

    def __init__(
        self,
        section: CrossSection,
        weight: sp.csr_array,
        k: float,
        samples: Iterable[Sequence[Matrices]],
        spare_modes: int,
        accuracy: float,
    ) -> None:
        """Span the modes of some samples of the band.

        Args:
            section: The cross-section.
            weight: The mass matrix for w.
            k: The constant in the local term.
            samples: The eigenvalue problem at ever more values, until those add nothing.
            spare_modes: How many evanescent modes to add to those that travel or are asked for.
            accuracy: The share of a mode that the basis may miss.
        """
        self.section = section
        self.k = k
        self._weight = weight
        solve = scipy.sparse.linalg.splu(sp.csc_array(weight)).solve
        self.vectors = np.zeros((section.size, 0))
        for batch in samples:
            size = self.vectors.shape[1]
            for sample in batch:
                # The probes show whether the evanescent modes of one value serve at all others.
                spare = spare_modes if self.vectors.shape[1] == 0 else 0
                modes = _modes_that_matter(section, sample, spare)
                loads = sample.mass @ modes
                # The load of a mode is that of a function in the basis too.
                self._add([modes.real, modes.imag], np.abs(modes), accuracy)
                functions = solve(loads.real) + 1j * solve(loads.imag)
                self._add([functions.real, functions.imag], np.abs(functions), accuracy)
            if section.comm.bcast(self.vectors.shape[1] == size):
                break
        self.vectors = section.comm.bcast(self.vectors)
        self.shots = self.loads(self.vectors)
        count = _PROBES * (self.vectors.shape[1] < section.size)
        noise = np.random.default_rng(0).normal(size=(section.size, count))
        self.probes = self._rest_of(noise / np.sqrt(_PROBES * weight.diagonal()[:, None]))

    def _rest_of(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.vectors @ (self.vectors.T @ (self._weight @ columns))

    def _add(self, parts: list[np.ndarray], moduli: np.ndarray, accuracy: float) -> None:
        """Add what the basis misses of the real and the imaginary parts of some functions."""
        norms = np.sqrt(np.einsum("ij,ij->j", moduli, self._weight @ moduli))
        columns = np.hstack([part / norms for part in parts])
        new = new_vectors(MPI.COMM_SELF, self.vectors, columns, accuracy, self._weight)
        self.vectors = np.hstack([self.vectors, new])

    def loads(self, functions: np.ndarray) -> sp.csc_array:
        """Return the loads ∫ w f v̄ of some functions on the port."""
        return self.section.loads(self._weight @ functions)


def _modes_that_matter(section: CrossSection, matrices: Matrices, spare: int) -> np.ndarray:
    """Return the modes that travel, or that are asked for if those are more; and some spare."""
    count = 2 * section.port.modes + spare + USUAL_MODES
    while True:
        squares, modes = section.lowest(matrices, count)
        wanted = max(int(np.count_nonzero(squares.real >= 0)), section.port.modes) + spare
        if wanted < count or count >= section.size:
            return modes[:, :wanted]
        count *= 2


def is_travelling(beta: np.ndarray) -> np.ndarray:
    """Mark the modes that lie above their cut-offs."""
    return beta.real > np.abs(beta.imag)


class Scattering(NamedTuple):
    """A scattering matrix, and what its error depends on.

    Attributes:
        S: The matrix.
        amplification: A bound on its change, for a change of G of Frobenius norm one.
        truncation: The estimated error from the modes that the bases leave out.
        combinations: Those of the survey's rows, and of its columns, that S depends on.
        on_ports: The fields of those combinations on the ports, in the bases.
    """

    S: np.ndarray
    amplification: float
    truncation: float
    combinations: tuple[np.ndarray, np.ndarray] | None = None
    on_ports: tuple[np.ndarray, np.ndarray] | None = None


class Condition:
    """The exact condition of all ports at one value.

    Attributes:
        corrections: The matrix D of each port.
    """

    def __init__(self, bases: Sequence[PortBasis], modes: Sequence[Modes]) -> None:
        """Take the modes in each basis."""
        self.corrections = []
        outlets = []
        decays = []
        travels = []
        for basis, (beta, loads, *_) in zip(bases, modes, strict=True):
            self.corrections.append(
                1j * basis.k * np.eye(len(beta)) - (loads * 1j * beta) @ loads.T
            )
            asked = beta[: basis.section.port.modes]
            travels.append(is_travelling(asked))
            outlets.append(loads[:, : len(asked)] * np.sqrt(asked) * travels[-1])
            decays.append(np.full(basis.probes.shape[1], max(abs(beta[-1]), basis.k)))
        self._outlet = scipy.linalg.block_diag(*outlets)
        self._travels = np.concatenate(travels)
        self._decays = np.concatenate(decays)

    @property
    def incoming(self) -> tuple[np.ndarray, np.ndarray]:
        """The combinations of the shots that drive the closed problem, and of those that read S."""
        return -2j * self._outlet, self._without_probes(self._outlet)

    def _without_probes(self, of_shots: np.ndarray) -> np.ndarray:
        return np.pad(of_shots, ((0, len(self._decays)), (0, 0)))

    def _times_corrections(self, columns: np.ndarray) -> np.ndarray:
        by_port = np.split(columns, np.cumsum([len(D) for D in self.corrections])[:-1])
        return np.vstack([D @ rows for D, rows in zip(self.corrections, by_port, strict=True)])

    def _strengths(self, G: np.ndarray) -> np.ndarray:
        """Return the strengths of the bases' loads for each mode that comes in, but for −2i."""
        return np.linalg.solve(np.eye(len(G)) + self._times_corrections(G), self._outlet)

    def scattering(self, data: np.ndarray) -> Scattering:
        """Map a survey to the scattering matrix.

        It has a row for each vector of the bases, and a column for each of those and each probe.
        """
        outlet = self._outlet
        if not np.isfinite(data).all():
            return Scattering(np.full((outlet.shape[1],) * 2, np.nan + 0j), np.inf, 0.0)
        G = data.T[: len(outlet)]
        adjoint = self._strengths(G)
        strengths = -2j * adjoint
        # D is symmetric, and so G mostly is.
        if np.linalg.norm(G - G.T) > _SYMMETRIC * np.linalg.norm(G):
            adjoint = self._strengths(G.T)
        amplification = np.linalg.norm(adjoint, 2) * np.linalg.norm(strengths, 2)
        return self._of((strengths, adjoint), data.T @ strengths, G.T @ adjoint, amplification)

    def of_closed_problem(self, data: np.ndarray, transposed: np.ndarray | None) -> Scattering:
        """Return the same from the readings of the fields that `incoming` drives; see `OnPorts`."""
        outlet = self._outlet
        on_ports = data.T[: len(outlet)]
        transposed = on_ports / -2j if transposed is None else transposed
        strengths = -2j * outlet - self._times_corrections(on_ports)
        adjoint = outlet - self._times_corrections(transposed)
        return self._of((strengths, adjoint), data.T, transposed, np.linalg.norm(outlet, 2))

    def _of(
        self,
        combinations: tuple[np.ndarray, np.ndarray],
        readings: np.ndarray,
        transposed: np.ndarray,
        amplification: float | np.floating,
    ) -> Scattering:
        """Take the strengths of both sides, and what the bases and the probes read."""
        strengths, adjoint = combinations
        on_ports, at_probes = np.vsplit(readings, [len(self._outlet)])
        S = self._outlet.T @ on_ports - np.diag(self._travels)
        # A mode that is left out has the wrong condition, by about its rate of decay.
        truncation = 2 * self._decays @ np.abs(at_probes) ** 2
        sizes = float(amplification), float(truncation.max())
        return Scattering(
            S, *sizes, (strengths, self._without_probes(adjoint)), (on_ports, transposed)
        )
