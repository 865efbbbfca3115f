# %% [markdown]
"""
# Waveform inversion

Waveform inversion of the Marmousi model, or of a generated layered one.

A ship tows a streamer, of which some traces are dead, and the wavelet of its source is unknown.
From a smoothed model, L-BFGS-B fits the data of one band of frequencies after the other. The
unknowns are the speeds on 40 m cells below the water. The direct route makes the data, on the 20 m
pixels of the true model.

With --velocity or --full the whole model is inverted, which takes several minutes.
"""

# %%
from fixtures import cases, seismic_models
from fixtures.common import COMM, Parser, chart, draw, say

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import Bounds, minimize

import slod_fenicsx as slod

#: The pixels of the model that are used, along x and the depth; the most iterations of a stage;
#: and the band of each stage in Hz.
SIZES = {
    "small": ((128, 56), 4, [(2.5, 3.5)]),
    "quick": ((200, 72), 7, [(2.0, 3.0), (3.0, 4.5)]),
    "full": ((None, None), 12, [(2.0, 3.0), (3.0, 4.5), (4.5, 7.0)]),
}
#: The size of the cells and the width of the blur that gives the start, in m.
CELL, BLUR = 40.0, 300.0
#: The frequencies of a stage, and the share of the traces that are dead.
FREQUENCIES, DEAD = 4, 0.1

# %% [markdown]
# ## The start and the survey
#
# The start is the true model, blurred. Each source has receivers of its own, which trail behind it.

# %%
parser = Parser(__doc__)
seismic_models.add_options(parser)
parser.add_argument("--iterations", type=seismic_models.count, metavar="N", help="for each band")
args = parser.parse()
(nx, nz), iterations, bands = SIZES["full" if args.velocity and args.size == "quick" else args.size]
true = seismic_models.from_options(parser, args, cases.layered_model(), say)[0][:nx, :nz]

# The best that the cells can hold is the mean of 1/c² over their four pixels.
nx, nz = np.array(true.shape) // 2
true = true[: 2 * nx, : 2 * nz]
truth = (true**-2).reshape(nx, 2, nz, 2).mean(axis=(1, 3)) ** -0.5
start = seismic_models.smoothed(truth, BLUR / CELL)
# The water is known. The outermost cells stay too, and with them the absorbing condition.
free = np.zeros(truth.shape, dtype=bool)
free[1:-1, max(seismic_models.water_rows(truth), 1) : -1] = True
if not np.any(abs(start - truth)[free] > 1):
    parser.error("the model is as smooth as the start would be, so there is nothing to find")

width = CELL * nx
offsets = np.arange(120, min(4000, width / 2), CELL)
ships = np.arange(offsets[-1] + CELL, width - CELL, 4 * CELL)
sources = np.column_stack([ships, np.full(len(ships), -40.0)])
streamers = sources[:, None] - np.column_stack([offsets, 0 * offsets])
# The ship sails the line both ways.
sources, streamers = (np.vstack([x, [width, 0] + [-1, 1] * x]) for x in (sources, streamers))
is_alive = np.random.default_rng(0).random(streamers.shape[:2]) > DEAD


def survey_of(speed, h, band, **options):
    """Return a sweep on cells of size h, and the grid of its speeds."""
    case = cases.seismic(true, h, degree=2)
    c = fem.Function(case.kappa.function_space)
    grid = slod.PixelGrid(c, speed.shape, extent=[(0, width), (0, -CELL * nz)])
    grid.set(speed)
    hertz = fem.Constant(case.mesh, 0j)
    a = ufl.replace(case.a, {case.kappa: 2 * np.pi * hertz / c})
    return slod.Sweep(a, hertz, band, sources, streamers, bcs=case.bcs, **options), grid


def model_error(speed):
    return np.linalg.norm((speed - truth)[free]) / np.linalg.norm(truth[free])


# %% [markdown]
# ## The misfit and its gradient
#
# The misfit is $\frac12\|w d - d_\mathrm{obs}\|^2 / \|d_\mathrm{obs}\|^2$ on the live traces. The
# wavelet $w$ is one number at each frequency, the one that fits best. Since it is at its optimum,
# its change adds nothing to the gradient $\mathrm{Re}\,J^* \bar w (w d - d_\mathrm{obs})$.


# %%
def misfit_and_gradient(sweep, grid, speed, hertz, observed):
    grid.set(speed)
    J = sweep.jacobian(grid, hertz)
    data = is_alive * sweep(hertz)
    sums = {"axis": (1, 2), "keepdims": True}
    wavelet = np.sum(data.conj() * observed, **sums) / np.sum(abs(data) ** 2, **sums)
    residual = (wavelet * data - observed) / np.linalg.norm(observed)
    gradient = (J.H @ (wavelet.conj() * residual).ravel()).real / np.linalg.norm(observed)
    return np.linalg.norm(residual) ** 2 / 2, gradient.reshape(speed.shape)


def invert(speed, band):
    """Run L-BFGS-B on the free cells. Returns the speeds, the misfits, and a gradient's error."""
    hertz = np.linspace(*band, FREQUENCIES)
    wavelet = hertz**2 * np.exp(-((hertz / 4) ** 2) + 2j * hertz)
    observed = survey_of(true, cases.PIXEL, band, patches="whole")[0](hertz)
    data = hertz, is_alive * wavelet[:, None, None] * observed
    sweep, grid = survey_of(speed, CELL, band, patches="tiles")
    first, gradient = misfit_and_gradient(sweep, grid, speed, *data)
    _, exact = misfit_and_gradient(*survey_of(speed, CELL, band, patches="whole"), speed, *data)
    # Deep cells are lit weakly, so they get larger steps. An unknown of 1 is 1 km/s at the bottom.
    steps = free * np.maximum(1000 * np.linspace(0, 1, nz) ** 0.75, 100)
    misfits = [first]

    def objective(x):
        misfit, gradient = misfit_and_gradient(
            sweep, grid, speed + steps * x.reshape(nx, nz), *data
        )
        return misfit / first, np.ravel(steps * gradient / first)

    limits = (np.ravel((c - speed) / np.maximum(steps, 1)) for c in (1300, 1.5 * start.max()))
    result = minimize(
        objective,
        np.zeros(speed.size),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*limits),
        callback=lambda intermediate_result: misfits.append(intermediate_result.fun * first),
        options={"maxiter": args.iterations or iterations, "maxcor": 20, "gtol": 0},
    )
    error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
    return speed + steps * result.x.reshape(nx, nz), misfits, error


# %% [markdown]
# ## From low to high frequencies
#
# Each band starts from the result of the last one, so that no arrival is off by more than half a
# period. Its first gradient is compared with that of the direct route. On so coarse a mesh that
# route is the faster, and the default would take it.

# %%
say(f"Inverting for {free.sum():,} speeds, from a model error of {model_error(start):.2%}.")
speed = start
outcomes = []
for band in bands:
    say(f"{band[0]:g} to {band[1]:g} Hz")
    speed, misfits, error = invert(speed, band)
    outcomes.append((misfits, error))
    say(f"  Misfit {misfits[0]:.2e} to {misfits[-1]:.2e}, model error {model_error(speed):.2%}.")
    say(f"  The gradient differs from that of the direct route by {error:.1e}.")
errors = model_error(start), model_error(speed)


def panel(axes, image):
    extent = np.array([0, nx, nz, 0]) * CELL / 1000
    drawn = axes.imshow(image.T, extent=extent, vmin=truth.min(), vmax=truth.max(), cmap="turbo")
    axes.set(xlabel="x in km", ylabel="depth in km")
    axes.figure.set_size_inches(8, 3 * min(6.4 * nz / nx + 0.7, 4))
    axes.figure.colorbar(drawn, label="speed in m/s")


images = {"Start": start, "Result": speed, "Truth": truth}
draw(chart, panel, images, path=args.output / "inversion.png", columns=1)
if COMM.rank == 0:
    np.save(args.output / "inversion.npy", speed)
say(f"Wrote {args.output / 'inversion.npy'}")
