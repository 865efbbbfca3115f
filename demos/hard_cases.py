"""Two cases beyond the paper's assumptions: resonant patches, and a form with mean flow.

A patch has a Dirichlet boundary, so its problem is singular at certain κ although the global one
is not. Mean flow makes the form unsymmetric, so that the test space needs adjoint patch solves.
"""

from fixtures import cases
from fixtures.common import COMM, Parser, say

import numpy as np
import ufl
from dolfinx import fem

#: Fine and coarse cells per side.
SIZES = {"small": (64, 16), "quick": (256, 32), "full": (1024, 32)}


def resonance(mesh, h, H):
    """Return the errors for f = 1 as κ² nears the lowest eigenvalue of a patch of order 2."""
    # Q1 elements on a square of side 5H have their eigenvalues in closed form.
    angle = np.pi * h / (5 * H)
    eigenvalue = 24 * np.sin(angle / 2) ** 2 / (h**2 * (2 + np.cos(angle)))
    say(f"Interior patches resonate at κ = {np.sqrt(eigenvalue):.6f}.")
    errors = {}
    for distance in (10.0, 1e-7, 0.0):
        case = cases.impedance(mesh, np.sqrt(eigenvalue + distance))
        L = case.load(1.0)
        try:
            solver = case.slod_solver(H, oversampling=2, patches="cells")
        except ValueError as refusal:
            say(f"  κ² = eigenvalue + {distance:<6g} is refused: {refusal}")
            continue
        uh = solver.solve(L, source_correction=False)
        errors[distance] = case.error(uh, case.reference(L))
        say(f"  κ² = eigenvalue + {distance:<6g} error {errors[distance]:.1e}")
    return errors


def cell_integrals(u, coarse):
    """Return the integral of u over each coarse cell."""
    Q = fem.functionspace(coarse.mesh, ("DG", 0))
    fine = fem.assemble_vector(fem.form(ufl.inner(u, ufl.TestFunction(Q)) * ufl.dx)).array
    integrals = np.zeros(coarse.num_cells, dtype=complex)
    np.add.at(integrals, coarse.labels, fine[Q.dofmap.list[: len(coarse.labels), 0]])
    return COMM.allreduce(integrals)


def mean_flow(mesh, H):
    """Return the error of the coarse-cell means for convected waves, at Hκ = 1."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa, mach = fem.Constant(mesh, complex(1 / H)), ufl.as_vector([0.3, 0.1])

    def convected(w):
        return ufl.dot(mach, ufl.grad(w)) - 1j * kappa * w

    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(convected(u), convected(v))) * ufl.dx
    a -= 1j * kappa * ufl.inner(u, v) * ufl.ds
    case = cases.Case(V, a, kappa)
    solver = case.slod_solver(H, oversampling=3, patches="cells")
    solver.report.show()

    # The basis cannot represent this source. Only the adjoint test space gets the means right.
    L = case.load(cases.bump((0.4, 0.55), radius=0.1))
    uh, fine = solver.solve(L, source_correction=False), case.reference(L)
    means, exact = cell_integrals(uh, solver.coarse), cell_integrals(fine, solver.coarse)
    errors = {
        "field": case.error(uh, fine),
        "means": np.linalg.norm(means - exact) / np.linalg.norm(exact),
    }
    say(f"Mean flow: error {errors['field']:.1e}, but {errors['means']:.1e} in the cell means.")
    return errors


def main(argv=None):
    n, N = SIZES[Parser(__doc__).parse(argv).size]
    mesh = cases.unit_box(n)
    return resonance(mesh, 1 / n, 1 / N), mean_flow(mesh, 1 / N)


if __name__ == "__main__":
    main()
