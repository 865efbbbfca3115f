"""A periodic medium in three dimensions, at full size too large for a direct solver.

The period is one coarse cell, so only a few patches differ, and the solver takes the paper's
patches in place of tiles. DOLFINx assembles the residual of the solution. Below the full size, SLOD
then serves as a preconditioner, to measure the error too.
"""

from fixtures import cases
from fixtures.common import Parser, draw, say, write

import numpy as np
import ufl
from dolfinx import fem, la

import slod_fenicsx as slod

#: Coarse cells per side, fine cells per side of a coarse cell, and κ.
SIZES = {"small": (6, 3, 6.0), "quick": (12, 3, 12.0), "full": (24, 4, 24.0)}


def norm(L):
    """Return the Euclidean norm of an assembled linear form."""
    vector = fem.assemble_vector(fem.form(L))
    vector.scatter_reverse(la.InsertMode.add)
    return la.norm(vector)


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    N, ratio, kappa = SIZES[args.size]
    case = cases.periodic(cases.unit_box(N * ratio, dim=3), kappa, period=1 / N)
    solver = case.slod_solver(1 / N, patches="cells", oversampling=2, verbose=True)
    solver.report.show()

    # The source is constant on one coarse cell, so that the error is that of localization.
    coarse = solver.coarse
    L = case.load(coarse.function(np.arange(coarse.num_cells) == coarse.cell_at([0.49] * 3)))
    uh = solver.solve(L, source_correction=False)
    write(uh, args.output / "periodic_3d.vtu")
    draw(slod.plot_field, uh, path=args.output / "periodic_3d.png", part="imag")

    results = {
        "estimated error": solver.report.error_estimate,
        "residual of SLOD": norm(L - ufl.action(case.a, uh)) / norm(L),
    }
    if args.size != "full":
        fine = solver.solve(L, rtol=1e-9)
        say(f"{'iterations':<28}{solver.iterations}")
        results["residual after iterating"] = norm(L - ufl.action(case.a, fine)) / norm(L)
        results["error of SLOD against that"] = case.error(uh, fine)
    for name, value in results.items():
        say(f"{name:<28}{value:.1e}")
    return results


if __name__ == "__main__":
    main()
