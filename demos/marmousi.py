"""Seismic waves under a free surface, in the Marmousi model or in a generated layered one.

First a source that is constant on one coarse cell, then a survey of point sources and receivers.
Both are compared with a direct solver.

With --velocity or --full the whole model is used, with h = 5 m, H = 40 m, and f = 10 Hz by default.
"""

from fixtures import cases, seismic_models
from fixtures.common import COMM, Parser, chart, draw, say, write
from fixtures.fine_survey import Direct

import numpy as np

import slod_fenicsx as slod

#: The pixels of the model that are used, along x and the depth; h and H in m; the frequency in Hz.
SIZES = {
    "small": ((100, 40), 20.0, 80.0, 4.0),
    "quick": ((500, 172), 20.0, 80.0, 4.0),
    "full": ((None, None), 5.0, 40.0, 10.0),
}


def read_arguments(argv):
    """Return the arguments, with the speed and density files read into arrays."""
    parser = Parser(__doc__)
    seismic_models.add_options(parser, density="constant")
    parser.add_argument(
        "--frequency", type=seismic_models.positive, metavar="HZ", help="default: 10, or 4 if quick"
    )
    parser.add_argument(
        "--quality", type=seismic_models.positive, metavar="Q", help="default: no attenuation"
    )
    parser.add_argument("--q3", action="store_true", help="one cubic element per pixel")
    args = parser.parse(argv)
    if args.velocity and args.size == "quick":
        args.size = "full"
    args.speed, args.density = seismic_models.from_options(parser, args, cases.layered_model(), say)
    return args


def panel(axes, survey):
    sources, receivers, values = survey
    limit = np.quantile(abs(values), 0.98)
    image = axes.pcolormesh(
        receivers[:, 0], sources[:, 0], values.real, cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    axes.set(xlabel="receiver x in m", ylabel="source x in m")
    axes.figure.colorbar(image, label="real part")


def main(argv=None):
    args = read_arguments(argv)
    (nx, nz), h, H, frequency = SIZES[args.size]
    frequency = args.frequency or frequency
    speed, density = args.speed[:nx, :nz], None if args.density is None else args.density[:nx, :nz]
    width, depth = cases.PIXEL * np.array(speed.shape)
    h, degree = (cases.PIXEL, 3) if args.q3 else (h, 1)
    case = cases.seismic(speed, h, frequency, density, args.quality, degree=degree)

    solver = case.slod_solver(H, verbose=True)
    solver.report.show()
    coarse = solver.coarse
    cell = coarse.cell_at((width / 2 + H / 4, -1.5 * H))
    L = case.load(coarse.function(np.arange(coarse.num_cells) == cell))
    uh = solver.solve(L)
    write(uh, args.output / "marmousi.vtu")

    model = slod.coefficient_from_image(
        case.mesh, speed, axes="xy", extent=[(0, width), (0, -depth)]
    )
    model.name = "speed in m/s"
    # The field near the source would outshine the rest.
    limit = 0.4 * max(COMM.allgather(abs(uh.x.array).max(initial=0)))
    title = f"{args.velocity.name if args.velocity else 'Layered model'}, {frequency:g} Hz"
    path = args.output / "marmousi.png"
    draw(slod.plot_field, uh, path=path, over=model, clim=(-limit, limit), title=title)

    sources, receivers = (x[x[:, 0] < width] for x in cases.marmousi_survey())
    say(f"Surveying {len(sources)} sources × {len(receivers)} receivers, both ways.")
    data, swapped = solver.survey(sources, receivers), solver.survey(receivers, sources)

    say("Solving the fine problem directly, to measure the errors.")
    with Direct(case.a, case.bcs) as direct:
        fine, exact = direct.field(L), direct.survey(sources, receivers)
    errors = {
        "error of the field": case.error(uh, fine),
        "misfit of the survey": np.linalg.norm(data - exact) / np.linalg.norm(exact),
        "reciprocity defect": np.linalg.norm(data - swapped.T) / np.linalg.norm(data),
    }
    for name, error in errors.items():
        say(f"{name:<22}{error:.1e}")
    panels = {
        "SLOD survey": (sources, receivers, data),
        "SLOD minus direct solver": (sources, receivers, data - exact),
    }
    draw(chart, panel, panels, path=args.output / "marmousi_survey.png")
    return errors, data


if __name__ == "__main__":
    main()
