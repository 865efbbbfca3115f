"""Raise κ at Hκ = 1: the error of standard elements grows, and that of SLOD does not.

Both have one unknown per coarse cell, up to a row on the boundary. The source shrinks with the
wavelength, so that the problems differ only in how many wavelengths the waves travel.
"""

from fixtures import cases
from fixtures.common import Parser, chart, draw, gather, say

from dolfinx import fem
from scipy.interpolate import RegularGridInterpolator

#: Fine cells per side, and the wavenumbers.
SIZES = {
    "small": (96, [8, 16, 32]),
    "quick": (256, [16, 32, 64]),
    "full": (1024, [16, 32, 64, 128, 256]),
}


def standard_elements(V, kappa, N, source):
    """Return the Q1 solution on N × N cells, as a function in the fine space V."""
    case = cases.impedance(cases.unit_box(N), kappa)
    # The source is only a few cells wide. Interpolating it in Q1 would add an unfair error.
    f = fem.Function(fem.functionspace(case.mesh, ("Lagrange", 4)))
    f.interpolate(source)
    nodes, values = gather(case.reference(case.load(f)))
    grid = nodes[: N + 1, 1]
    bilinear = RegularGridInterpolator((grid, grid), values.reshape(N + 1, N + 1))
    uh = fem.Function(V)
    uh.x.array[:] = bilinear(V.tabulate_dof_coordinates()[:, :2].clip(grid[0], grid[-1]))
    return uh


def panel(axes, errors):
    for name, values in errors.items():
        axes.loglog(list(values), list(values.values()), "o-", label=name)
    axes.set_xticks(list(values), list(values))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="κ", ylabel="relative error in the energy norm")
    axes.legend(loc="right", bbox_to_anchor=(1, 0.66))


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    n, kappas = SIZES[args.size]
    mesh = cases.unit_box(n)

    errors = {"Q1": {}, "SLOD": {}, "SLOD, source correction": {}}
    for kappa in kappas:
        case = cases.impedance(mesh, kappa)
        source = cases.bump((0.5, 0.5), radius=3.2 / kappa)
        L = case.load(source)
        fine = case.reference(L)
        solver = case.slod_solver(1 / kappa, oversampling=2, patches="cells")
        fields = [
            standard_elements(case.V, kappa, kappa, source),
            solver.solve(L, source_correction=False),
            solver.solve(L),
        ]
        for values, uh in zip(errors.values(), fields, strict=True):
            values[kappa] = case.error(uh, fine)
        say(f"κ = {kappa:<4}" + "; ".join(f"{k} {v[kappa]:.1e}" for k, v in errors.items()))
    draw(chart, panel, {"Hκ = 1, ℓ = 2": errors}, path=args.output / "pollution.png")
    return errors


if __name__ == "__main__":
    main()
