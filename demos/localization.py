"""The localization error of SLOD and LOD against the oversampling ℓ, for several H.

With f = 1 there is no other error. That of LOD falls like exp(−cℓ), that of SLOD like exp(−cℓ²).
"""

import itertools

from fixtures import cases
from fixtures.common import Parser, chart, draw, poor_on_purpose, say

import numpy as np

import slod_fenicsx as slod

#: Fine cells per side, and for each wavenumber the coarse cells per side.
SIZES = {
    "small": (48, {12: [12]}),
    "quick": (128, {16: [16, 32]}),
    "full": (1024, {32: [32, 64], 64: [64, 128]}),
}
ORDERS = np.array([1, 2, 3])


def panel(axes, errors):
    colours = {N: f"C{int(np.log2(N)) % 10}" for _, N in errors}
    for (method, N), values in errors.items():
        style = "o-" if method == "slod" else "s--"
        label = f"{method.upper()}, H = 1/{N}"
        axes.semilogy(ORDERS**2, values, style, color=colours[N], label=label)
    # As in the paper, exp(−cℓ²) is a straight line on these axes.
    axes.set_xticks(ORDERS**2, ORDERS)
    axes.set(xlabel="ℓ, spaced as ℓ²", ylabel="relative error in the energy norm")
    axes.legend(fontsize="small")


def main(argv=None):
    args = Parser(__doc__, cells=True).parse(argv)
    n, grids = SIZES[args.size]
    mesh = cases.unit_box(args.cells or n)

    results = {}
    for kappa, sides in grids.items():
        case = cases.impedance(mesh, kappa)
        L = case.load(1.0)
        fine = case.reference(L)
        errors = results[f"κ = {kappa}"] = {}
        say(f"κ = {kappa}: errors at ℓ = 1, 2, 3")
        for method, N in itertools.product(("slod", "lod"), sides):
            coarse, row = slod.CoarseMesh.boxes(mesh, 1 / N), []
            for order in ORDERS:
                with poor_on_purpose():
                    solver = cases.slod_solver(
                        case.a, coarse, oversampling=order, patches="cells", method=method
                    )
                row.append(case.error(solver.solve(L, source_correction=False), fine))
            errors[method, N] = row
            say(f"  {method.upper():<4} H = 1/{N:<4}" + "".join(f"{e:9.1e}" for e in row))
    draw(chart, panel, results, path=args.output / "localization.png")
    return results


if __name__ == "__main__":
    main()
