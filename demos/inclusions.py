"""A medium of high contrast: soft inclusions whose resonances stop the wave, at κ = 9.

SLOD runs at ℓ = 2. LOD then runs at ℓ = 2, 3, … until it is about as accurate.
"""

from fixtures import cases
from fixtures.common import Parser, draw, poor_on_purpose, say, write

import slod_fenicsx as slod

#: Fine cells per side, coarse cells per side, and the highest ℓ to try for LOD.
SIZES = {"small": (64, 16, 2), "quick": (256, 32, 4), "full": (1024, 64, 6)}
#: LOD counts as a match once its error is within this factor of SLOD's.
MATCH = 1.25


def main(argv=None):
    parser = Parser(__doc__, cells=True)
    parser.add_argument("--no-lod", action="store_true", help="skip LOD, which is the slow part")
    args = parser.parse(argv)
    n, N, highest = SIZES[args.size]
    case = cases.inclusions(cases.unit_box(args.cells or n))
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / N)
    L = case.load(cases.bump((0.125, 0.5)))
    fine = case.reference(L)

    with poor_on_purpose():
        solver = cases.slod_solver(case.a, coarse, oversampling=2, patches="cells", verbose=True)
    solver.report.show()
    uh = solver.solve(L, source_correction=False)
    errors = {"slod": case.error(uh, fine), "corrected": case.error(solver.solve(L), fine)}
    say(f"SLOD, ℓ = 2: error {errors['slod']:.2e}; source-corrected {errors['corrected']:.1e}")
    write(uh, args.output / "inclusions.vtu")
    draw(slod.plot_coefficient, case.A, path=args.output / "inclusions_medium.png")
    draw(slod.plot_field, uh, path=args.output / "inclusions.png", clim=(-2.5, 2.5))
    if args.no_lod:
        return errors

    for order in range(2, highest + 1):
        with poor_on_purpose():
            solver = cases.slod_solver(case.a, coarse, oversampling=order, method="lod")
        errors["lod", order] = case.error(solver.solve(L, source_correction=False), fine)
        say(f"LOD,  ℓ = {order}: error {errors['lod', order]:.2e}")
        if errors["lod", order] <= MATCH * errors["slod"]:
            say(f"LOD needs ℓ = {order} to come within a factor {MATCH} of SLOD at ℓ = 2.")
            break
    else:
        say(f"Up to ℓ = {highest}, LOD does not come within a factor {MATCH} of SLOD at ℓ = 2.")
    return errors


if __name__ == "__main__":
    main()
