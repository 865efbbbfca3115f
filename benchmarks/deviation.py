"""Errors against the stored solutions of the peer."""

from collections.abc import Mapping

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

from fixtures import cases

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from inputs import free

#: These solutions are fields, one to a row. Each is compared with the peer's of the given name.
FIELDS = {"source": "source", "fields": "fields", "load": "load", "loads": "loads", "rtol": "load"}


def gram(case: cases.Case) -> sp.csr_matrix:
    """Return the matrix of the V-norm, for real and positive coefficients."""
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    slope = ufl.curl if case.V.ufl_element().sobolev_space == ufl.HCurl else ufl.grad
    kappa = case.kappa
    if isinstance(kappa, float):
        kappa = fem.Constant(case.mesh, complex(kappa))
    density = ufl.inner(case.A * slope(u), slope(v)) + ufl.inner(kappa * kappa * u, v)
    dx = (case.dx or ufl.dx)(degree=2 * case.V.ufl_element().degree)
    return fem.assemble_matrix(fem.form(density * dx)).to_scipy()


def field_error(matrix: sp.csr_matrix, found: np.ndarray, exact: np.ndarray) -> float:
    """Return the largest relative error of some fields, in the norm of a matrix."""
    pairs = zip(np.atleast_2d(found), np.atleast_2d(exact), strict=True)
    squares = (np.vdot(u - x, matrix @ (u - x)) / np.vdot(x, matrix @ x) for u, x in pairs)
    return float(np.sqrt(np.abs(list(squares)).max()))


def distance(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def errors(case: cases.Case, found: Mapping, exact: Mapping) -> dict[str, float]:
    """Compare fields in the V-norm, and all else in the Frobenius norm."""
    matrix = gram(case) if FIELDS.keys() & found.keys() else None
    return {
        f"{name} error": field_error(matrix, values, exact[FIELDS[name]])
        if name in FIELDS
        else distance(values, exact[name])
        for name, values in found.items()
    }


def residual(case: cases.Case, u: fem.Function, load: dolfinx.la.Vector) -> float:
    """Return ‖b − Au‖ / ‖b‖, with Au assembled by DOLFINx."""
    product, mask = fem.assemble_vector(fem.form(ufl.action(case.a, u))), free(case)
    return distance(mask * product.array, mask * load.array)
