"""Fill Numba's cache with a tiny solve, so that the first real run does not wait for it.

As the last step of an installation, this also shows that DOLFINx, PETSc and the C compiler work.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import slod_fenicsx as slod


def main() -> None:
    """Run a solve and a survey on a 16 × 16 mesh."""
    mesh = create_unit_square(MPI.COMM_WORLD, 16, 16)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = fem.Constant(mesh, np.complex128(4))
    a = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        - kappa**2 * ufl.inner(u, v) * ufl.dx
        - 1j * kappa * ufl.inner(u, v) * ufl.ds
    )
    # A source that is not piecewise constant brings in the source correction as well.
    L = ufl.inner(ufl.SpatialCoordinate(mesh)[0], v) * ufl.dx

    solver = slod.Solver(a, slod.CoarseMesh.boxes(mesh, 1 / 8))
    # Lossy media have kernels of their own.
    slod.Solver(a + 0.1j * ufl.inner(u, v) * ufl.dx, solver.coarse)
    uh = solver.solve(L)
    data = solver.survey(np.array([[0.3, 0.4]]), np.array([[0.7, 0.6]]))
    if not (np.isfinite(uh.x.array).all() and np.isfinite(data).all()):
        raise SystemExit("The trial solve gave values that are not finite: the install is broken.")


if __name__ == "__main__":
    main()
