"""All eigenvalues of a matrix polynomial in a rectangle, by SLEPc's PEP. All is collective.

The polynomial is Σ Tₖ(z) Cₖ in the Chebyshev basis, and the rectangle lies around the interval
from −1 to 1. It is covered by discs, and each is searched by shift-and-invert from its centre.

One Krylov space holds only one vector of an eigenspace. So a disc is searched again from other
random vectors, until the eigenvectors that are found span nothing new.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from slod_fenicsx.support import petsc
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.petsc import PETSc, destroying

Filter: TypeAlias = Callable[[complex, Any], bool]

#: A search starts with room for so many eigenvalues, and may double that up to so many.
_FIRST_ROOM, _MOST_ROOM = 12, 1536
#: SLEPc's tolerance, and the most restarts that it may take.
_TOLERANCE, _MOST_RESTARTS = 1e-11, 50
#: Eigenvalues this close are one, unless their eigenvectors differ.
_SAME_VALUE = 1e-6
#: Unit eigenvectors differ if they have a singular value above this.
_SAME_VECTOR = 1e-3
#: An eigenvector is remembered by so many random combinations of its entries.
_SKETCH = 16
#: MUMPS gets room for the pivots that an indefinite matrix delays.
_MUMPS_OPTIONS = {"st_mat_mumps_icntl_14": 200}
#: No more discs than this cover the rectangle, however flat it is.
_MOST_DISCS = 8


@dataclass
class _Eigenspace:
    """An eigenvalue, with the sketches of the eigenvectors that have been found for it."""

    value: complex
    sketches: list[np.ndarray] = field(default_factory=list)

    def add(self, sketch: np.ndarray) -> bool:
        """Add an eigenvector if it is a new one, and tell whether it was."""
        singular_values = np.linalg.svd([*self.sketches, sketch], compute_uv=False)
        is_new = len(self.sketches) < _SKETCH and singular_values[-1] > _SAME_VECTOR
        if is_new:
            self.sketches.append(sketch)
        return bool(is_new)


def eigenvalues_near_interval(
    coefficients: Sequence[Any], height: float, symmetric: bool, repeats: bool, is_wanted: Filter
) -> np.ndarray:
    """Return the eigenvalues with |Re z| ≤ 1 and |Im z| ≤ `height`, and some just outside.

    Args:
        coefficients: The PETSc matrices Cₖ, of one pattern.
        height: The half-height of the rectangle.
        symmetric: Whether they are complex symmetric.
        repeats: Whether a multiple eigenvalue must be listed as often as it counts.
        is_wanted: Tells from an eigenvalue and its PETSc vector whether it is to be listed.

    Raises:
        ConvergenceError: If SLEPc does not converge.
    """
    count = int(np.clip(np.ceil(1 / height), 1, _MOST_DISCS))
    radius = 1.05 * np.hypot(1 / count, height)
    values: list[complex] = []
    spaces: list[_Eigenspace] = []
    rng = np.random.default_rng(coefficients[0].comm.rank)
    sketcher = rng.normal(size=(_SKETCH, coefficients[0].getLocalSize()[0]))
    for centre in (2 * np.arange(count) + 1) / count - 1:
        # Off the real axis, the shift meets no eigenvalue of a problem without loss.
        with _Search(coefficients, centre + 0.01j * radius, radius, symmetric) as search:
            found_more = True
            while found_more:
                pairs = search.run(rng, sketcher, is_wanted)
                new = [value for value, sketch in pairs if _add(spaces, value, sketch)]
                values += new
                found_more = repeats and bool(new)
    return np.array(values, dtype=complex)


def _add(spaces: list[_Eigenspace], value: complex, sketch: np.ndarray) -> bool:
    """Add an eigenpair to its eigenspace, and tell whether it is a new one."""
    for space in spaces:
        if abs(space.value - value) < _SAME_VALUE:
            return space.add(sketch)
    spaces.append(_Eigenspace(value, [sketch]))
    return True


class _Search:
    """The search of one disc. It ends once all that SLEPc still works on lies outside."""

    def __init__(
        self, coefficients: Sequence[Any], centre: complex, radius: float, symmetric: bool
    ) -> None:
        self._coefficients = coefficients
        self._centre = centre
        self._radius = radius
        self._symmetric = symmetric
        self._room = _FIRST_ROOM
        self._is_done = False
        self._pep = self._create()

    def __enter__(self) -> "_Search":
        return self

    def __exit__(self, *_: object) -> None:
        self._pep.destroy()

    @petsc.own_options()
    def _create(self) -> Any:
        SLEPc = petsc.load_slepc()
        pep = SLEPc.PEP().create(self._coefficients[0].comm)
        pep.setOptionsPrefix(petsc.PREFIX)
        pep.setOperators(list(self._coefficients))
        pep.setBasis(SLEPc.PEP.Basis.CHEBYSHEV1)
        pep.setType(SLEPc.PEP.Type.TOAR)
        pep.setTarget(self._centre)
        pep.setWhichEigenpairs(SLEPc.PEP.Which.TARGET_MAGNITUDE)
        pep.setTolerances(_TOLERANCE, _MOST_RESTARTS)
        pep.setDimensions(self._room)
        pep.setMonitor(self._watch)
        pep.setStoppingTest(self._stop)
        transform = pep.getST()
        transform.setType(SLEPc.ST.Type.SINVERT)
        transform.setMatStructure(PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        ksp = transform.getKSP()
        ksp.setType("preonly")
        ksp.pc.setType("cholesky" if self._symmetric else "lu")
        ksp.pc.setFactorSolverType("mumps")
        return pep

    def _watch(self, _pep: Any, _restart: int, converged: int, ritz: list, errors: list) -> None:
        """Note whether all that has not converged lies outside the disc. One restart follows."""
        # These are the values of the inverse, 1 / (z − centre), and their relative residuals.
        largest = abs(ritz[converged]) * (1 + errors[converged]) if converged < len(ritz) else 0
        self._is_done = largest * self._radius < 1

    def _stop(self, _pep: Any, restart: int, most: int, converged: int, wanted: int) -> int:
        reasons = petsc.load_slepc().PEP.ConvergedReason
        if self._is_done or converged >= wanted:
            return reasons.CONVERGED_USER
        return reasons.DIVERGED_ITS if restart >= most else reasons.CONVERGED_ITERATING

    def run(
        self, rng: np.random.Generator, sketcher: np.ndarray, is_wanted: Filter
    ) -> list[tuple[complex, np.ndarray]]:
        """Return the eigenvalues in the disc that one random start shows, with their sketches."""
        pairs = []
        inside = self._solve(rng)
        with destroying(self._coefficients[0].createVecRight()) as (vector,):
            for number in inside:
                value = complex(self._pep.getEigenpair(number, vector))
                if is_wanted(value, vector):
                    sketch = reduce_all(vector.comm.tompi4py(), sketcher @ vector.array_r)
                    pairs.append((value, sketch / np.linalg.norm(sketch)))
        return pairs

    def _solve(self, rng: np.random.Generator) -> list[int]:
        """Solve with ever more room, and return the numbers of the eigenvalues in the disc."""
        size = self._coefficients[0].getSize()[0] * (len(self._coefficients) - 1)
        while True:
            self._solve_once(rng)
            values = [self._pep.getEigenpair(i) for i in range(self._pep.getConverged())]
            inside = [i for i, z in enumerate(values) if abs(z - self._centre) <= self._radius]
            if self._is_done or len(inside) < len(values) or self._room >= size:
                return inside
            if self._pep.getConvergedReason() < 0 or self._room >= _MOST_ROOM:
                raise ConvergenceError("SLEPc did not converge to the resonances.")
            self._room *= 2
            self._pep.destroy()
            self._pep = self._create()

    def _solve_once(self, rng: np.random.Generator) -> None:
        self._is_done = False
        with destroying(self._coefficients[0].createVecRight()) as (vector,):
            vector.array[:] = rng.normal(size=(vector.getLocalSize(), 2)) @ [1, 1j]
            self._pep.setInitialSpace(vector)
            with petsc.own_options(_MUMPS_OPTIONS):
                try:
                    self._pep.solve()
                except PETSc.Error as error:
                    raise ConvergenceError(f"SLEPc failed: {petsc.reason_of(error)}") from error
