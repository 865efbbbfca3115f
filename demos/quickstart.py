"""Solve a Helmholtz problem by SLOD, and compare with the fine finite element solution.

The problem is −Δu − κ²u = f on the unit square, with κ = 32 and an impedance boundary.
"""

from mpi4py import MPI

from fixtures.common import Parser, draw, say, write

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, create_unit_square

import slod_fenicsx as slod

#: Fine cells per side.
SIZES = {"small": 64, "quick": 256, "full": 1024}


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    n, kappa = SIZES[args.size], 32.0

    # The fine problem is plain FEniCSx. A hand-written UFL form would do as well.
    say(f"Setting up {n} × {n} fine cells. A first run also compiles forms.")
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = slod.helmholtz_form(V, kappa)

    # The offline phase: about one basis function per coarse cell, from local problems on tiles.
    coarse = slod.CoarseMesh.boxes(mesh, H=2**-5)
    # Without `patches`, the solver would factor the fine matrix wherever that is much cheaper.
    solver = slod.Solver(a, coarse, patches="tiles", verbose=True)
    assert solver.report.patches == "tiles"
    solver.report.show()

    # Each load now costs one coarse solve. The source may have any shape.
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
    f = 1e4 * ufl.exp(-1e3 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
    L = ufl.inner(f, v) * ufl.dx(degree=4)
    uh = solver.solve(L)
    write(uh, args.output / "quickstart.vtu")
    draw(slod.plot_field, uh, path=args.output / "quickstart.png", title="SLOD solution, κ = 32")

    say("Solving the fine problem directly, to measure the error.")
    options = {
        "ksp_type": "preonly",
        "ksp_error_if_not_converged": True,
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    fine = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="fine_").solve()
    error = slod.relative_error(uh, fine, kappa)
    say(
        f"Relative error in the V-norm: {error:.1e}, with {solver.report.coarse_unknowns:,} "
        f"unknowns in place of {solver.report.fine_unknowns:,}."
    )
    return error


if __name__ == "__main__":
    main()
