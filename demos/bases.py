"""Patches of order 1 to 4, and the bases of LOD and SLOD with their sources.

In one dimension the SLOD basis is exactly local at ℓ = 1, while the ideal LOD basis is global.
"""

from fixtures import cases
from fixtures.common import Parser, chart, draw, gather, say

import numpy as np

import slod_fenicsx as slod

#: Fine cells of the interval, and per side of the square.
SIZES = {"small": (128, 48), "quick": (256, 192), "full": (1024, 1024)}


def panel(axes, function):
    (x, phi), (midpoints, g) = function
    twin = axes.twinx()
    for part, style in (np.real, "-"), (np.imag, "--"):
        twin.step(midpoints[:, 0], part(g), style, where="mid", color="C1", linewidth=1)
        axes.plot(x[:, 0], part(phi), style, color="C0")
    # Symmetric limits put the zeros of both functions on one line.
    for side, values, name, colour in (axes, phi, "φ", "C0"), (twin, g, "g", "C1"):
        side.set_ylim(np.array([-1.1, 1.1]) * abs(values).max())
        side.set_ylabel(name, color=colour)
    axes.set(xlabel="x (solid: real part, dashed: imaginary part)", xlim=(0, 1))


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    line, square = SIZES[args.size]
    kappa, H = 16.0, 2**-4

    case = cases.impedance(cases.unit_box(square), kappa)
    solver = case.slod_solver(H, oversampling=2, patches="cells")
    cell = solver.coarse.cell_at((0.47, 0.47))
    draw(
        slod.plot_patches, solver.coarse, cell, 4, patches="cells", path=args.output / "patches.png"
    )
    draw(slod.plot_basis_function, solver, cell, path=args.output / "basis_2d.png")

    case = cases.impedance(cases.unit_box(line, dim=1), kappa)
    coarse = slod.CoarseMesh.boxes(case.mesh, H)
    solvers = {
        # Patches that cover the whole interval give the ideal basis.
        "ideal LOD": cases.slod_solver(case.a, coarse, oversampling=coarse.num_cells, method="lod"),
        "SLOD, ℓ = 1": cases.slod_solver(case.a, coarse, oversampling=1, patches="cells"),
    }
    functions, supports = {}, {}
    for place, point in ("interior", 0.47), ("boundary", 0.0):
        for method, solver in solvers.items():
            phi, g = map(gather, solver.basis_function(coarse.cell_at(point)))
            name = f"{method}, {place} cell"
            functions[name], supports[name] = (phi, g), np.ptp(phi[0][phi[1] != 0, 0]) / H
            say(f"{name}: φ is non-zero over {supports[name]:.0f} cells")
    draw(chart, panel, functions, path=args.output / "bases_1d.png")

    L = case.load(coarse.function(np.random.default_rng(0).standard_normal(coarse.num_cells)))
    error = case.error(solvers["SLOD, ℓ = 1"].solve(L, source_correction=False), case.reference(L))
    say(f"SLOD at ℓ = 1, for a random piecewise constant source: error {error:.1e}")
    return supports, error


if __name__ == "__main__":
    main()
