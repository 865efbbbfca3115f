"""The loads and data that every solver gets, made off the clock."""

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

import dolfinx
import numpy as np
import scipy.sparse as sp
import scipy.special
import ufl
from dolfinx import fem
from problems import Problem, cases
from scipy.spatial.distance import cdist

from slod_fenicsx.physics.points import PointValues

#: The wavenumber in water at 10 Hz, per metre.
WATER = 2 * np.pi * 10 / 1500


def function(case: cases.Case, values: np.ndarray) -> fem.Function:
    u = fem.Function(case.V)
    u.x.array[:] = values
    return u


def free(case: cases.Case) -> np.ndarray:
    """Return zero for each unknown with a Dirichlet condition, and one for the others."""
    mask = np.ones(case.V.dofmap.index_map.size_local * case.V.dofmap.bs)
    for bc in case.bcs:
        mask[bc.dof_indices()[0]] = 0
    return mask


def columns(case: cases.Case, points: np.ndarray) -> sp.csc_array:
    """Return the loads of unit point sources, which are also the functionals of receivers."""
    return sp.csc_array(sp.diags_array(free(case) + 0j) @ PointValues(case.V)(points, "point"))


def source(problem: Problem) -> dolfinx.la.Vector:
    return fem.assemble_vector(fem.form(load_form(problem)))


def rough_loads(case: cases.Case, count: int) -> list[dolfinx.la.Vector]:
    """Return assembled loads whose complex source is random on every fine cell."""
    f = fem.Function(fem.functionspace(case.mesh, ("DG", 0, case.V.value_shape)))
    form = fem.form(ufl.inner(f, ufl.TestFunction(case.V)) * ufl.dx)
    random, loads = np.random.default_rng(1), []
    for _ in range(count):
        f.x.array[:] = random.standard_normal(2 * len(f.x.array)).view(complex)
        loads.append(fem.assemble_vector(form))
    return loads


def load_form(problem: Problem) -> ufl.Form:
    """Return the load of the problem's source or, if it has none, of a random one."""
    case = problem.case
    if problem.source is not None:
        return case.load(cases.cellwise(case.mesh, problem.source))
    f = fem.Function(fem.functionspace(case.mesh, ("DG", 0, case.V.value_shape)))
    f.x.array[:] = np.random.default_rng(1).standard_normal(len(f.x.array))
    return case.load(f)


def observed(problem: Problem) -> np.ndarray:
    """Return the data to fit: those of water under a free surface, which take no solver."""
    sources, receivers = problem.inversion, problem.survey[1]
    direct, mirrored = (
        scipy.special.hankel1(0, WATER * cdist(x, receivers)) for x in (sources, sources * [1, -1])
    )
    return 0.25j * (direct - mirrored)
