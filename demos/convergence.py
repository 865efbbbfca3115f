"""Convergence in H for f = sin(πx) cos(πy).

SLOD converges with order 2 once its localization error is small enough, from ℓ = 2 on. For LOD
the localization error dominates, so that refining H gains little.
"""

from fixtures import cases
from fixtures.common import Parser, chart, draw, poor_on_purpose, say

import numpy as np

import slod_fenicsx as slod

#: Fine cells per side, and for each wavenumber the coarse cells per side.
SIZES = {
    "small": (144, {4: [8, 12, 16]}),
    "quick": (256, {16: [16, 32, 64]}),
    "full": (1024, {32: [32, 64, 128], 64: [32, 64, 128]}),
}
METHODS = [("slod", 1), ("slod", 2), ("slod", 3), ("lod", 1), ("lod", 2)]


def panel(axes, result):
    H, errors = result
    for (method, order), values in errors.items():
        style = {"slod": "oo+"[order - 1] + "-", "lod": "s--"}[method]
        axes.loglog(H, values, style, color=f"C{order - 1}", label=f"{method.upper()}, ℓ = {order}")
    axes.loglog(H, 0.5 * errors["slod", 2][0] * (H / H[0]) ** 2, "k:", label="order 2")
    axes.set_xticks(H, [f"1/{1 / size:.0f}" for size in H])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="H", ylabel="relative error in the energy norm")
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def main(argv=None):
    args = Parser(__doc__, cells=True).parse(argv)
    n, grids = SIZES[args.size]
    mesh = cases.unit_box(args.cells or n)
    methods = [("slod", 2), ("lod", 1)] if args.size == "small" else METHODS

    results, slopes = {}, {}
    for kappa, sides in grids.items():
        case = cases.impedance(mesh, kappa)
        L = case.load(lambda x: np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]))
        fine = case.reference(L)
        H = 1 / np.array(sides)
        meshes, errors = [slod.CoarseMesh.boxes(mesh, size) for size in H], {}
        say(f"κ = {kappa}: errors at 1/H = {sides}, and the fitted order")
        for method, order in methods:
            row = errors[method, order] = []
            for coarse in meshes:
                with poor_on_purpose():
                    solver = cases.slod_solver(
                        case.a, coarse, oversampling=order, patches="cells", method=method
                    )
                row.append(case.error(solver.solve(L, source_correction=False), fine))
            slope = slopes[kappa, method, order] = np.polyfit(np.log(H), np.log(row), 1)[0]
            columns = "".join(f"{error:9.1e}" for error in row)
            say(f"  {method.upper():<4} ℓ = {order}{columns}{slope:7.2f}")
        results[f"κ = {kappa}"] = H, errors
    draw(chart, panel, results, path=args.output / "convergence.png")
    return slopes


if __name__ == "__main__":
    main()
