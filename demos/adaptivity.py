"""Ask for a tolerance, and let the solver choose the oversampling ℓ cell by cell.

The medium is uniform but for a few thin channels of contrast 10⁴. These carry a
response far from its source, so the patches around them must grow.
"""

from fixtures import cases
from fixtures.common import Parser, chart, draw, say

import numpy as np

from slod_fenicsx.support.errors import require

#: Fine and coarse cells per side.
SIZES = {"small": (96, 24), "quick": (256, 32), "full": (1024, 32)}
TOLERANCE = 1e-2


def in_channel(x, H):
    """Tell which points lie in the channels, each a quarter of a coarse cell wide."""
    rows = np.floor(4 * x[1] / H) % 8 == 1
    return rows & (abs(x[0] - 0.375) < 0.125) & (abs(x[1] - 0.375) < 0.1)


def panel(axes, solver):
    orders, H = solver.report.oversampling, solver.coarse.H[0]
    image = np.zeros((round(1 / H),) * 2)
    image[*(solver.coarse.centres // H).astype(int).T] = orders
    ticks = np.arange(orders.min(), orders.max() + 1)
    limits = {"vmin": ticks[0] - 0.5, "vmax": ticks[-1] + 0.5}
    colours = require("matplotlib", "plot").colormaps["Wistia"].resampled(len(ticks))
    shown = axes.imshow(image.T, colours, origin="lower", extent=(0, 1, 0, 1), **limits)
    axes.figure.colorbar(shown, label="oversampling ℓ", ticks=ticks)
    x = np.mgrid[0:1:1000j, 0:1:1000j]
    axes.contourf(*x, in_channel(x, H), levels=[0.5, 1], colors="black")
    axes.set(xlabel="x", ylabel="y")


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    n, N = SIZES[args.size]
    mesh, H = cases.unit_box(n), 1 / N
    A = cases.cellwise(mesh, lambda x: np.where(in_channel(x, H), 1e4, 1.0))
    case = cases.impedance(mesh, 16.0, A)
    solver = case.slod_solver(H, patches="cells", tol=TOLERANCE, verbose=True)
    report = solver.report
    report.show()

    L = case.load(1.0)
    error = case.error(solver.solve(L, source_correction=False), case.reference(L))
    say(f"Tolerance {TOLERANCE:.0e}, estimate {report.error_estimate:.1e}, error {error:.1e}")
    title = f"tol = {TOLERANCE:g}; channels in black"
    draw(chart, panel, {title: solver}, path=args.output / "adaptivity.png")
    return error, report.oversampling, solver.coarse.centres


if __name__ == "__main__":
    main()
