"""The other ways to a survey at many frequencies, for a symmetric form that is quadratic in ω.

Both assemble three matrices once, and combine them at each frequency.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import numpy as np
import peers
import schur
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem

#: The projection leaves out what adds less than this share of a solution to its basis.
NEGLIGIBLE = 1e-6


class Stopwatch:
    """Adds up the time of some `with` bodies."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began


class Quadratic:
    """The matrix A₀ + ω A₁ + ω² A₂, as one PETSc matrix whose entries are overwritten."""

    def __init__(self, form: fem.Form, bcs: list, omega: fem.Constant, scale: float) -> None:
        samples = []
        for value in (-scale, 0, scale):
            omega.value = value
            matrix = peers.assemble(form, bcs)
            indptr, indices, values = matrix.getValuesCSR()
            samples.append(values)
            matrix.destroy()
        below, at, above = samples
        entries = at, (above - below) / (2 * scale), (above + below - 2 * at) / (2 * scale**2)
        self.terms = [sp.csr_array((values, indices, indptr)) for values in entries]
        self._values = above
        csr = indptr, indices, self._values
        self.matrix = PETSc.Mat().createAIJWithArrays(
            self.terms[0].shape, csr, comm=PETSc.COMM_SELF
        )

    def set(self, value: float) -> None:
        constant, linear, quadratic = (term.data for term in self.terms)
        self._values[:] = constant + value * (linear + value * quadratic)
        self.matrix.stateIncrease()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)


def refactoring(
    quadratic: Quadratic, form: fem.Form, survey: tuple, values: np.ndarray, way: str
) -> Iterator[np.ndarray]:
    """Yield the data at each value, by "Schur complement" or "sparse right-hand sides"."""
    quadratic.set(values[0])
    if way == "Schur complement":
        peer = schur.Schur(quadratic.matrix, form, *survey)
        for value in values:
            quadratic.set(value)
            yield peer.survey()
        peer.close()
        return
    mumps = peers.Mumps(form, [], quadratic.matrix)
    for number, value in enumerate(values):
        if number:
            quadratic.set(value)
            mumps.ksp.pc.setUp()
        yield peers.survey(mumps.variants()[", sparse"], *survey)
    mumps.ksp.destroy()


class Projection:
    """The Galerkin projection onto the real and imaginary parts of some full solutions."""

    def __init__(self, quadratic: Quadratic, form: fem.Form, survey: tuple) -> None:
        self._quadratic = quadratic
        self._form = form
        self._survey = survey
        self._mumps = None
        self._blocks: list[np.ndarray] = []
        self._terms = [np.zeros((0, 0), dtype=complex) for _ in quadratic.terms]
        self._sides = [np.zeros((0, side.shape[1]), dtype=complex) for side in survey]
        # Most of the real and imaginary parts vanish, or lie on the boundary only.
        self._parts = []
        for number, term in enumerate(quadratic.terms):
            for unit, part in ((1, term.real.copy()), (1j, term.imag.copy())):
                part.data[abs(part.data) < 1e-11 * abs(term.data).max()] = 0
                part.eliminate_zeros()
                rows = np.flatnonzero(np.diff(part.indptr))
                if len(rows):
                    is_everywhere = len(rows) > part.shape[0] / 2
                    rows = slice(None) if is_everywhere else rows
                    self._parts.append((number, unit, rows, part[rows]))

    @property
    def size(self) -> int:
        return len(self._terms[0])

    def add(self, value: float, loads: sp.csc_array) -> None:
        """Factor at a value, and add the solutions for some loads to the basis."""
        self._quadratic.set(value)
        if self._mumps is None:
            self._mumps = peers.Mumps(self._form, [], self._quadratic.matrix)
        self._mumps.ksp.pc.setUp()
        solutions = self._mumps.variants()[", sparse"](loads)
        solutions /= np.linalg.norm(solutions, axis=0)
        new = np.hstack([solutions.real, solutions.imag])
        # The basis need only be well conditioned, so one Gram–Schmidt pass is enough.
        for block in self._blocks:
            new -= block @ (block.T @ new)
        squares, directions = np.linalg.eigh(new.T @ new)
        is_new = squares > NEGLIGIBLE**2
        new = new @ (directions[:, is_new] / np.sqrt(squares[is_new]))
        self._blocks.append(new)

        count = new.shape[1]
        columns = np.zeros((len(self._terms), self.size + count, count), dtype=complex)
        for number, unit, rows, part in self._parts:
            product = part @ new
            columns[number] += unit * np.vstack([block[rows].T @ product for block in self._blocks])
        self._terms = [
            np.block([[term, added[: len(term)]], [added.T]])
            for term, added in zip(self._terms, columns, strict=True)
        ]
        pairs = zip(self._sides, self._survey, strict=True)
        self._sides = [np.vstack([old, (side.real.T @ new).T]) for old, side in pairs]

    def data(self, values: np.ndarray) -> np.ndarray:
        constant, linear, quadratic = self._terms
        loads, functionals = self._sides
        matrices = (constant + value * (linear + value * quadratic) for value in values)
        solutions = (scipy.linalg.lu_solve(scipy.linalg.lu_factor(A), loads) for A in matrices)
        return np.array([x.T @ functionals for x in solutions])

    def close(self) -> None:
        self._mumps.ksp.destroy()


def greedy_projection(
    projection: Projection, loads: sp.csc_array, values: np.ndarray, exact: np.ndarray, tol: float
) -> tuple[float, int]:
    """Return the seconds and the factorisations that bring the error below `tol` at all values.

    The peer is told its error for nothing, so it spends no time on an estimate, always adds the
    worst value, and stops as soon as it may. Only its last evaluation counts.
    """
    watch = Stopwatch()
    worst = len(values) // 2
    for count in range(1, len(values) + 1):
        with watch.running():
            projection.add(values[worst], loads)
        evaluation = Stopwatch()
        with evaluation.running():
            data = projection.data(values)
        errors = np.linalg.norm(data - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        worst = errors.argmax()
        if errors[worst] <= tol:
            return watch.seconds + evaluation.seconds, count
    raise RuntimeError("The projection never reached the sweep's data, so those are wrong.")
