"""A source in free space, with a perfectly matched layer four coarse cells wide.

SLOD is compared with the fine solution, and that with the exact Hankel solution. Errors count
outside the layer only.
"""

from fixtures import cases
from fixtures.common import COMM, Parser, draw, poor_on_purpose, say, write
from fixtures.free_space import bump_solution

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod

#: Fine cells per side, coarse cells per side, and κ.
SIZES = {"small": (128, 32, 16.0), "quick": (256, 64, 32.0), "full": (1024, 128, 64.0)}


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    n, N, kappa = SIZES[args.size]
    width = 4 / N
    case = cases.pml(cases.unit_box(n), kappa, width)
    L = case.load(cases.bump((0.5, 0.5)))

    # The estimate counts the inside of the layer too, where ℓ = 2 is far off.
    with poor_on_purpose():
        solver = case.slod_solver(1 / N, oversampling=2, patches="cells", verbose=True)
    solver.report.show()
    uh, fine = solver.solve(L, source_correction=False), case.reference(L)
    hankel = fem.Function(case.V)
    hankel.interpolate(bump_solution(kappa))
    errors = {
        "SLOD against the fine solution": case.error(uh, fine),
        "the same with source correction": case.error(solver.solve(L), fine),
        "fine against the Hankel solution": case.error(fine, hankel),
    }
    for name, error in errors.items():
        say(f"{name:<34}{error:.2e}")

    # The field in the layer has no physical meaning, so the pictures leave it out.
    physical = abs(case.V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) <= 0.5 - width
    peak = max(COMM.allgather(abs(fine.x.array).max(initial=0)))
    difference = fem.Function(case.V, name="log₁₀ of |u − fine| / max |fine|")
    relative = abs(uh.x.array - fine.x.array) * physical / peak
    difference.x.array[:] = np.log10(np.maximum(relative, 1e-8))
    uh.x.array[:] *= physical
    write(uh, args.output / "pml.vtu")
    draw(slod.plot_field, uh, path=args.output / "pml.png")
    draw(slod.plot_coefficient, difference, path=args.output / "pml_error.png")
    return errors


if __name__ == "__main__":
    main()
