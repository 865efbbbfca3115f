# %% [markdown]
"""
# An elastic survey

An elastic survey on the sea floor of the Marmousi model, or of a generated layered one.

The water is cut off, which leaves a free surface. Dashpots absorb on the other sides. The S speed
is the P speed over √3, as in a Poisson solid. Without a file, the density follows Gardner's rule.
The field of one force and the Green's tensors of a survey are compared with a direct solver.

With --velocity or --full the whole model is used, with one quadratic element per pixel, at 5 Hz.
"""

# %%
from fixtures import cases, seismic_models
from fixtures.common import COMM, Parser, chart, draw, say, write
from fixtures.fine_survey import Direct

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import slod_fenicsx as slod

#: The pixels of the model that are used, along x and the depth; H in m; the frequency in Hz.
SIZES = {
    "small": ((72, 36), 60.0, 4.0),
    "quick": ((240, 72), 60.0, 4.0),
    "full": ((None, None), 60.0, 5.0),
}
OPEN = 1


# %% [markdown]
# ## The model
#
# The P speed and the density come from files, or from a generated model, on pixels of 20 m.


# %%
def read_model():
    """Return the arguments, and the P speed and the density below the water."""
    parser = Parser(__doc__)
    seismic_models.add_options(parser, density="310 vp^¼, in SI units")
    parser.add_argument(
        "--frequency", type=seismic_models.positive, metavar="HZ", help="default: 5 or 4"
    )
    args = parser.parse()
    if args.velocity and args.size == "quick":
        args.size = "full"
    speed, density = seismic_models.from_options(parser, args, cases.layered_model(), say)
    density = 310 * speed**0.25 if density is None else density
    top, (nx, nz) = seismic_models.water_rows(speed), SIZES[args.size][0]
    if speed.shape[1] - top < 8:
        parser.error("the model holds next to nothing but water, which has no S waves")
    return args, speed[:nx, top:][:, :nz], density[:nx, top:][:, :nz]


def panel(axes, survey):
    sources, receivers, values = survey
    image = axes.pcolormesh(receivers[:, 0], sources[:, 0], abs(values), cmap="magma", vmin=0)
    axes.set(xlabel="receiver x in m", ylabel="source x in m")
    axes.figure.colorbar(image, label="amplitude, in m per N/m")


args, speed, density = read_model()
_, H, frequency = SIZES[args.size]
frequency = args.frequency or frequency
omega = 2 * np.pi * frequency
width, depth = cases.PIXEL * np.array(speed.shape)


# %% [markdown]
# ## The problem
#
# The displacement $u$ is a vector, and solves $-\nabla\cdot\sigma(u) - \rho\omega^2 u = f$. The
# surface is $y = 0$. It is free, since it has no other condition.

# %%
mesh = create_rectangle(COMM, [[0, -depth], [width, 0]], speed.shape, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
vp, vs, rho = (
    slod.coefficient_from_image(mesh, image, axes="xy", extent=[(0, width), (0, -depth)])
    for image in (speed, speed / np.sqrt(3), density)
)
vs.name = "S speed in m/s"
tags = slod.tag_boundary(mesh, {OPEN: lambda x: x[1] < 1, 2: lambda x: x[1] > -1})
a = slod.elastic_form(V, omega, vp=vp, vs=vs, rho=rho, impedance=OPEN, facet_tags=tags)


# %% [markdown]
# ## The basis
#
# The slowest wave sets the size $H$ of the coarse cells: here a third of the shortest S wavelength.

# %%
solver = slod.Solver(a, slod.CoarseMesh.boxes(mesh, H), patches="tiles", verbose=True)
solver.report.show()


# %% [markdown]
# ## One force
#
# A downward force sends P and S waves into the ground, and Rayleigh waves along the surface.

# %%
force = slod.PointSource((width / 2, -40.0), (0, -1))
uh = solver.solve(force)
write(uh, args.output / "elastic.vtu")
limit = 0.15 * max(COMM.allgather(abs(uh.x.array).max(initial=0)))
options = {"component": 1, "over": vs, "clim": (-limit, limit)}
title = f"Vertical displacement, {frequency:g} Hz"
draw(slod.plot_field, uh, path=args.output / "elastic.png", title=title, **options)


# %% [markdown]
# ## The survey
#
# `data[s, r, i, j]` is component j at receiver r, for a unit force along axis i at source s.

# %%
sources, receivers = (
    np.column_stack([x, np.full(len(x), y)])
    for x, y in [(np.arange(200, width - 199, 200), -40.0), (np.arange(20, width, 20), 0.0)]
)
say(f"Surveying {len(sources)} sources × {len(receivers)} receivers, with two forces at each.")
data = solver.survey(sources, receivers)
solver.close()


# %% [markdown]
# ## The errors
#
# MUMPS solves the same finite element problem directly.

# %%
say("Solving the fine problem directly, to measure the errors.")
with Direct(a, []) as direct:
    fine = direct.field(force)
    exact = direct.survey(sources, receivers)
errors = {
    "error of the field": slod.relative_error(uh, fine, omega * rho**0.5, A=rho * vs * vs),
    "misfit of the survey": np.linalg.norm(data - exact) / np.linalg.norm(exact),
}
for name, error in errors.items():
    say(f"{name:<22}{error:.1e}")
panels = {
    f"{name} motion, vertical force": (sources, receivers, data[:, :, 1, axis])
    for axis, name in enumerate(["Horizontal", "Vertical"])
}
draw(chart, panel, panels, path=args.output / "elastic_survey.png")
