"""The values of a parameter at which a problem has a solution without a load, with those modes."""

import numbers
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.eigen import spectrum
from slod_fenicsx.problem.arguments import check_band
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter, check_omega
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import check_integer
from slod_fenicsx.support.parallel import collective, one_blas_thread

#: So many modes are returned around a target by default, and so many at most.
_USUAL_COUNT, _MOST_COUNT = 5, 500


def eigenmodes(
    a: ufl.Form | fem.Form,
    omega: fem.Constant,
    band: tuple[float, float] | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    near: complex | None = None,
    count: int | None = None,
    memory_limit: float | None = None,
    verbose: bool = False,
) -> tuple[np.ndarray, list[fem.Function]]:
    """Return the complex values of omega at which a(u, v) = 0 has a solution u, and those modes.

    The form may hold omega in any way. Each pair is checked on the fine problem. For the time
    dependence exp(−iωt), a mode that decays has a negative imaginary part, and the quality factor
    −Re ω / (2 Im ω). The static fields of Maxwell's equations at zero are left out. Collective.

    Args:
        a: A bilinear form, as for `Solver`.
        omega: A scalar Constant that `a` holds, as for `Sweep`. It keeps its value.
        band: Asks for all values whose real part lies between these two, and whose imaginary part
            is at most a tenth of their distance.
        bcs: Dirichlet conditions. The modes vanish there, whatever their values.
        near: Asks for the values nearest to this real or complex target, in place of a band. Their
            mirror images at negative frequencies do not count.
        count: How many of those, up to 500; by default 5.
        memory_limit: The bytes that each rank may use; by default what is available.
        verbose: Print progress, on rank 0.

    Returns:
        The values, by rising real part and each as often as it counts; and a Function for each,
        whose largest entry is one.

    Raises:
        ValueError: If `a` does not hold `omega`.
        MemoryError: If the factors of the fine matrix, or the modes, do not fit.

    Warns:
        AccuracyWarning: Naming the place, if some values may be missing.
    """
    problem = Problem(a, bcs)
    comm = problem.comm
    with collective(comm):
        settings = Settings(memory_limit=memory_limit, verbose=verbose)
        if (band is None) == (near is None) or (near is None and count is not None):
            raise TypeError("Give either a band, or a target as near= with any count.")
    check_omega(problem, omega)
    parameter = Parameter(problem, omega)
    with one_blas_thread():
        if near is None:
            found = spectrum.in_band(parameter, check_band(comm, band), settings)
        else:
            found = iter(spectrum.nearest(parameter, *_checked(comm, near, count), settings))
        modes = [(value, _function(problem, vector)) for value, vector in found]
    modes.sort(key=lambda mode: (mode[0].real, mode[0].imag))
    return np.array([value for value, _ in modes], dtype=complex), [u for _, u in modes]


def _checked(comm: MPI.Comm, near: object, count: int | None) -> tuple[complex, int]:
    with collective(comm):
        if isinstance(near, bool) or not isinstance(near, numbers.Complex):
            raise TypeError(f"near must be a real or complex number, not {near!r:.60}.")
        if not np.isfinite(complex(near)):
            raise ValueError(f"near must be finite, not {near}.")
        count = check_integer("count", _USUAL_COUNT if count is None else count, 1)
        if count > _MOST_COUNT:
            raise ValueError(f"count may be {_MOST_COUNT} at most. For more modes, give a band.")
    if len(set(comm.allgather((complex(near), count)))) > 1:
        raise ValueError("near and count must be the same on all ranks.")
    return complex(near), count


def _function(problem: Problem, vector: np.ndarray) -> fem.Function:
    mine = vector[np.abs(vector).argmax()] if len(vector) else 0
    u = fem.Function(problem.V, name="mode")
    u.x.array[: len(vector)] = vector / max(problem.comm.allgather(mine), key=abs)
    u.x.scatter_forward()
    return u
