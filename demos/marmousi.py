# %% [markdown]
"""
# A seismic survey

Seismic waves under a free surface, in the Marmousi model or in a generated layered one.

First a source that is constant on one coarse cell, then a survey of point sources and receivers.
Both are compared with a direct solver.

With --velocity or --full the whole model is used, with h = 5 m, H = 40 m, and f = 10 Hz by default.
"""

# %%
from functools import partial

from fixtures import cases, seismic_models
from fixtures.common import COMM, Parser, chart, draw, say, write
from fixtures.fine_survey import Direct

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import slod_fenicsx as slod

#: The pixels of the model that are used, along x and the depth; h and H in m; the frequency in Hz.
SIZES = {
    "small": ((100, 40), 20.0, 80.0, 4.0),
    "quick": ((500, 172), 20.0, 80.0, 4.0),
    "full": ((None, None), 5.0, 40.0, 10.0),
}


def panel(axes, survey):
    sources, receivers, values = survey
    limit = np.quantile(abs(values), 0.98)
    image = axes.pcolormesh(
        receivers[:, 0], sources[:, 0], values.real, cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    axes.set(xlabel="receiver x in m", ylabel="source x in m")
    axes.figure.colorbar(image, label="real part")


# %% [markdown]
# ## The model
#
# The speeds come from a file, or from a generated model, on pixels of 20 m. The surface is $y = 0$.

# %%
parser = Parser(__doc__)
seismic_models.add_options(parser, density="constant")
parser.add_argument(
    "--frequency", type=seismic_models.positive, metavar="HZ", help="default: 10, or 4 if quick"
)
parser.add_argument(
    "--quality", type=seismic_models.positive, metavar="Q", help="default: no attenuation"
)
parser.add_argument("--q3", action="store_true", help="one cubic element per pixel")
args = parser.parse()
if args.velocity and args.size == "quick":
    args.size = "full"
speed, density = seismic_models.from_options(parser, args, cases.layered_model(), say)
(nx, nz), h, H, frequency = SIZES[args.size]
frequency = args.frequency or frequency
speed = speed[:nx, :nz]
density = np.ones_like(speed) if density is None else density[:nx, :nz]
width, depth = cases.PIXEL * np.array(speed.shape)
h, degree = (cases.PIXEL, 3) if args.q3 else (h, 1)


# %% [markdown]
# ## The problem
#
# The pressure solves $-\nabla\cdot(A\nabla u) - \kappa^2 u = f$, with $A = 1/\rho$ and $\kappa =
# \omega/(c\sqrt\rho)$ for the density $\rho$ and the speed $c$. It vanishes at the surface, and the
# other sides absorb.

# %%
cells = [round(width / h), round(depth / h)]
mesh = create_rectangle(COMM, [[0, -depth], [width, 0]], cells, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", degree))

loss = 1 if args.quality is None else 1 + 0.5j / args.quality
wavenumber = 2 * np.pi * frequency * loss / (speed * np.sqrt(density))
on_mesh = partial(slod.coefficient_from_image, mesh, axes="xy", extent=[(0, width), (0, -depth)])
kappa = on_mesh(wavenumber)
A = on_mesh(1 / density)

OPEN, SURFACE = 1, 2
tags = slod.tag_boundary(mesh, {OPEN: lambda x: x[1] < h, SURFACE: lambda x: x[1] > -h / 2})
a = slod.helmholtz_form(V, kappa, A=A, impedance=OPEN, facet_tags=tags)
bcs = [slod.dirichlet_bc(V, facet_tags=tags, tags=SURFACE)]


# %% [markdown]
# ## The basis
#
# Making the solver builds the basis, with about one function for each coarse cell of side $H$.

# %%
coarse = slod.CoarseMesh.boxes(mesh, H)
solver = slod.Solver(a, coarse, bcs, patches="tiles", verbose=True)
solver.report.show()


# %% [markdown]
# ## One field
#
# The first load is constant on one coarse cell near the surface.

# %%
cell = coarse.cell_at((width / 2 + H / 4, -1.5 * H))
f = coarse.function(np.arange(coarse.num_cells) == cell)
L = ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
uh = solver.solve(L)
write(uh, args.output / "marmousi.vtu")

model = on_mesh(speed)
model.name = "speed in m/s"
# The field near the source would outshine the rest.
limit = 0.4 * max(COMM.allgather(abs(uh.x.array).max(initial=0)))
title = f"{args.velocity.name if args.velocity else 'Layered model'}, {frequency:g} Hz"
path = args.output / "marmousi.png"
draw(slod.plot_field, uh, path=path, over=model, clim=(-limit, limit), title=title)


# %% [markdown]
# ## The survey
#
# `survey` gives the field of each point source at each receiver, and forms no fine field. By
# reciprocity, the sources and the receivers may change places.

# %%
sources, receivers = (x[x[:, 0] < width] for x in cases.marmousi_survey())
say(f"Surveying {len(sources)} sources × {len(receivers)} receivers, both ways.")
data = solver.survey(sources, receivers)
swapped = solver.survey(receivers, sources)


# %% [markdown]
# ## The errors
#
# MUMPS solves the same finite element problem directly.

# %%
say("Solving the fine problem directly, to measure the errors.")
with Direct(a, bcs) as direct:
    fine = direct.field(L)
    exact = direct.survey(sources, receivers)
errors = {
    "error of the field": slod.relative_error(uh, fine, kappa, A=A),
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
