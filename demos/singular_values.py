"""The singular values of an interior patch, for ℓ = 1 to 4.

Each belongs to one source on the patch, and measures the flux that its response sends through the
patch's boundary. SLOD takes the source of the smallest.
"""

from fixtures import cases
from fixtures.common import Parser, chart, draw, say

import numpy as np

#: Fine cells per side, coarse cells per side, and the wavenumbers.
SIZES = {"small": (96, 16, [16]), "quick": (256, 64, [32, 64]), "full": (1024, 64, [32, 64])}


def panel(axes, spectra):
    for order, sigma in spectra.items():
        axes.semilogy(1 + np.arange(len(sigma)), sigma, ".-", label=f"ℓ = {order}")
    axes.set(xlabel="m", ylabel="$σ_m$")
    axes.legend()


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    n, N, kappas = SIZES[args.size]
    mesh = cases.unit_box(n)

    spectra = {}
    for kappa in kappas:
        solver = cases.impedance(mesh, kappa).slod_solver(H=1 / N, patches="cells")
        cell = solver.coarse.cell_at((0.5, 0.5))
        values = {order: solver.singular_values(cell, order) for order in (1, 2, 3, 4)}
        for order, sigma in values.items():
            say(
                f"κ = {kappa}, ℓ = {order}: {len(sigma):2} values, the largest {sigma[0]:.1e}, "
                f"the two smallest {sigma[-2]:.1e} and {sigma[-1]:.1e}"
            )
        spectra[f"κ = {kappa}"] = values
    draw(chart, panel, spectra, path=args.output / "singular_values.png")
    return spectra


if __name__ == "__main__":
    main()
