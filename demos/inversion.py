# %% [markdown]
"""
# Waveform inversion

Waveform inversion of the Marmousi model, or of a generated layered one.

From a smoothed model, L-BFGS-B fits the data of one frequency after the other. The unknowns are the
speeds on 40 m cells below the water. A direct solver makes the data, on the 20 m pixels of the true
model. Once per frequency it also computes the misfit and the gradient, to compare values and times.

With --velocity or --full the whole model is inverted, which takes several minutes.
"""

# %%
import time
from dataclasses import dataclass

from fixtures import cases, seismic_models
from fixtures.common import COMM, Parser, draw, say
from fixtures.fine_survey import Direct, point_values

import basix
import numpy as np
from dolfinx import fem
from scipy.optimize import Bounds, minimize

import slod_fenicsx as slod
from slod_fenicsx.support.errors import require

#: The pixels of the model that are used, along x and the depth; the most iterations of a stage;
#: and for each stage the frequency in Hz, with H in m: about a third of a wavelength in water.
SIZES = {
    "small": ((128, 56), 4, {3.0: 160.0, 4.0: 120.0}),
    "quick": ((200, 72), 8, {2.0: 160.0, 3.0: 160.0, 4.5: 120.0}),
    "full": ((None, None), 18, {2.0: 160.0, 3.0: 160.0, 4.0: 120.0, 5.5: 80.0, 7.0: 80.0}),
}
#: Quadratic elements on the cells leave over ten nodes for each wavelength in water at 7 Hz.
DEGREE = 2
#: The size of the cells and the width of the blur that gives the start, in m.
CELL, BLUR = 40.0, 300.0


# %% [markdown]
# ## The misfit and its gradient
#
# The misfit is $\frac12\|d - d_\mathrm{obs}\|^2 / \|d_\mathrm{obs}\|^2$ for the data $d$ of a
# survey. With their derivative $J$ from `solver.jacobian`, its gradient is $\mathrm{Re}\,J^*(d -
# d_\mathrm{obs})$ over the same scale. That is all of `__call__`. The method `by_mumps` computes
# the same by hand, for comparison.


# %%
class Stage:
    """The misfit ½‖d − d_obs‖² / ‖d_obs‖² at one frequency, as a function of an image of speeds."""

    def __init__(self, true, start, frequency, H):
        width, depth = CELL * np.array(start.shape)
        self.sources, self.receivers = (x[x[:, 0] < width] for x in cases.marmousi_survey())
        finer = cases.seismic(true, cases.PIXEL, frequency, degree=DEGREE)
        with Direct(finer.a, finer.bcs) as direct:
            self.observed = direct.survey(self.sources, self.receivers)
        self.scale = np.linalg.norm(self.observed) ** 2

        # The form holds the speed as a Function, so that the solver can differentiate by it.
        mesh = cases.seismic(true, CELL).mesh
        V = fem.functionspace(mesh, ("Lagrange", DEGREE))
        numbers = np.arange(start.size).reshape(start.shape)
        self.c = slod.coefficient_from_image(
            mesh, numbers, axes="xy", extent=[(0, width), (0, -depth)], sampling="midpoint"
        )
        self.pixel = self.c.x.array.real.astype(int)  # for each entry of c, its place in an image
        self.c.x.array[:] = start.ravel()[self.pixel]
        self.omega = 2 * np.pi * frequency
        kappa = fem.Constant(mesh, complex(self.omega)) / self.c
        tags = slod.tag_boundary(mesh, {1: lambda x: x[1] < 1, 2: lambda x: x[1] > -1})
        self.a = slod.helmholtz_form(V, kappa, impedance=1, facet_tags=tags)
        self.bcs = [slod.dirichlet_bc(V, facet_tags=tags, tags=2)]
        coarse = slod.CoarseMesh.boxes(mesh, H)
        self.solver = slod.Solver(self.a, coarse, self.bcs, patches="tiles")

    def __call__(self, speed):
        """Return the misfit and its gradient. The solver notices that c has changed."""
        self.c.x.array[:] = speed.ravel()[self.pixel]
        residual = (self.solver.survey(self.sources, self.receivers) - self.observed).ravel()
        J = self.solver.jacobian(self.c, self.sources, self.receivers)
        return self._scaled(residual, (J.H @ residual).real, speed.shape)

    def _scaled(self, residual, owned, shape):
        """Collect the gradient on all ranks, so that each runs the same optimisation."""
        image = COMM.allreduce(np.bincount(self.pixel[: len(owned)], owned, np.prod(shape)))
        return np.linalg.norm(residual) ** 2 / 2 / self.scale, image.reshape(shape) / self.scale

    def by_mumps(self, speed):
        """Return the same by the direct solver, and its times. Cells at the boundary are inexact.

        What an inversion would do only once, such as the symbolic analysis, is not timed.
        """
        self.c.x.array[:] = speed.ravel()[self.pixel]
        V, owned = self.solver.V, self.c.x.index_map.size_local
        loads, values = point_values(V, self.sources), point_values(V, self.receivers)
        dofs, c = V.dofmap.list[:owned], self.c.x.array[:owned].real
        mass = element_matrix(V)
        with Direct(self.a, self.bcs) as direct:
            began, residual, products = clocks(), np.empty_like(self.observed), np.zeros(owned)
            direct.refactor()
            for rows, u in direct.shots(loads):
                residual[rows] = COMM.allreduce(values @ u).T - self.observed[rows]
                adjoint = direct.solve(values.T @ residual[rows].T.conj())
                for first in range(0, owned, 256):  # as many cells as stay in the cache
                    cells = dofs[first : first + 256]
                    pairs = adjoint[cells] @ u[cells].transpose(0, 2, 1)
                    products[first : first + 256] += np.tensordot(pairs.real, mass, 2)
            result = self._scaled(residual, -2 * self.omega**2 / c**3 * products, speed.shape)
            return *result, clocks() - began


def element_matrix(V):
    """Return the mass matrix of one cell."""
    element = V.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return CELL**2 * values.T @ (weights[:, None] * values)


def clocks():
    """Return the wall time, and the CPU time of all ranks together."""
    return np.array([time.perf_counter(), COMM.allreduce(time.process_time())])


# %% [markdown]
# ## The optimiser
#
# SciPy's L-BFGS-B keeps the speeds within bounds.


# %%
@dataclass
class Outcome:
    """What one stage did. Times are (wall, CPU) seconds, for all of its evaluations."""

    speed: np.ndarray
    misfits: list[float]
    gradient_error: float
    slod_times: np.ndarray
    mumps_times: np.ndarray


def invert(stage, speed, free, iterations, model_error):
    """Run L-BFGS-B on the speeds of the free cells."""
    # Deep cells are lit weakly, so they get larger steps. An unknown of 1 is 1 km/s at the bottom.
    weight = 1000 * np.broadcast_to(np.linspace(0, 1, speed.shape[1]) ** 0.75, speed.shape)[free]
    weight = np.maximum(weight, 100)
    misfits, gradients, spent, reached = [], [], np.zeros(2), []

    def image(x):
        changed = speed.copy()
        changed[free] += weight * x
        return changed

    def objective(x):
        began = clocks()
        misfit, gradient = stage(image(x))
        spent[:] += clocks() - began
        misfits.append(misfit)
        gradients[:] = gradients or [gradient]
        return misfit / misfits[0], weight * gradient[free] / misfits[0]

    def progress(intermediate_result):
        reached.append(intermediate_result.fun * misfits[0])
        error = model_error(image(intermediate_result.x))
        say(f"  iteration {len(reached):>2}: misfit {reached[-1]:.2e}, model error {error:.2%}")

    least, most = 0.9 * speed.min(), 1.5 * speed.max()
    result = minimize(
        objective,
        np.zeros(len(weight)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds((least - speed[free]) / weight, (most - speed[free]) / weight),
        callback=progress,
        options={"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 20, "gtol": 0},
    )
    _, exact, times = stage.by_mumps(speed)
    error = np.linalg.norm((gradients[0] - exact)[free]) / np.linalg.norm(exact[free])
    outcome = Outcome(image(result.x), [misfits[0], *reached], error, spent, len(misfits) * times)
    say(
        f"  {len(misfits)} evaluations of {spent[0] / len(misfits):.2f} s each. One by MUMPS takes "
        f"{times[0]:.2f} s, and its gradient differs by {error:.1e}."
    )
    return outcome


def picture(images, path):
    """Draw models one above the other, in the same colours."""
    if COMM.rank != 0:
        return
    nx, nz = images["Truth"].shape
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(8, 3 * min(6.4 * nz / nx + 0.45, 4)), layout="constrained"
    )
    options = {"vmin": images["Truth"].min(), "vmax": images["Truth"].max(), "cmap": "turbo"}
    extent = np.array([0, nx, nz, 0]) * CELL / 1000
    for axes, (title, image) in zip(figure.subplots(3, sharex=True), images.items(), strict=True):
        drawn = axes.imshow(image.T, extent=extent, **options)
        axes.set(title=title, ylabel="depth in km")
    axes.set(xlabel="x in km")
    figure.colorbar(drawn, ax=figure.axes, label="speed in m/s", shrink=0.6)
    figure.savefig(path, dpi=100)


# %% [markdown]
# ## The start
#
# The start is the true model, blurred.

# %%
parser = Parser(__doc__)
seismic_models.add_options(parser)
parser.add_argument(
    "--iterations", type=seismic_models.count, metavar="N", help="for each frequency"
)
args = parser.parse()
size = "full" if args.velocity and args.size == "quick" else args.size
(nx, nz), iterations, stages = SIZES[size]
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


def model_error(speed):
    return np.linalg.norm((speed - truth)[free]) / np.linalg.norm(truth[free])


# %% [markdown]
# ## From low to high frequencies
#
# Each frequency starts from the result of the last one, so that no arrival is off by more than half
# a period.

# %%
say(f"Inverting for {free.sum():,} speeds, from a model error of {model_error(start):.2%}.")
speed = start
outcomes = []
began = clocks()
for frequency, H in stages.items():
    say(f"{frequency:g} Hz, H = {H:g} m: making the data.")
    stage = Stage(true, start, frequency, H)
    with stage.solver:
        of_start = stage(start)[0]
        outcomes.append(invert(stage, speed, free, args.iterations or iterations, model_error))
    speed = outcomes[-1].speed
    misfits = outcomes[-1].misfits
    say(f"  Misfit: start {of_start:.2e}, before {misfits[0]:.2e}, now {misfits[-1]:.2e}.")


# %% [markdown]
# ## The result
#
# This reduced problem is too small for SLOD to be the faster. It pays on the whole model.

# %%
errors = model_error(start), model_error(speed)
say(f"The model error fell from {errors[0]:.2%} to {errors[1]:.2%}.")
times = {
    "Misfits and gradients by SLOD": sum(outcome.slod_times for outcome in outcomes),
    "As many by MUMPS would take": sum(outcome.mumps_times for outcome in outcomes),
    "This run, with data and comparison": clocks() - began,
}
for name, (wall, cpu) in times.items():
    say(f"{name:<36}{wall:6.1f} s, {cpu:6.1f} s of CPU")
images = {"Start": start, "Result": speed, "Truth": truth}
draw(picture, images, path=args.output / "inversion.png")
if COMM.rank == 0:
    np.save(args.output / "inversion.npy", speed)
say(f"Wrote {args.output / 'inversion.npy'}")
