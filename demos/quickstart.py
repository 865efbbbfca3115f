# %% [markdown]
"""
# A first problem

A wave crosses a medium of slow grains. SLOD solves for a field and for a survey of 100 point
sources, and a direct solver then does the same, to show the error and both times.
"""

# %%
import time

from mpi4py import MPI

from fixtures.common import Parser, draw, say, write

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle
from scipy.ndimage import gaussian_filter

import slod_fenicsx as slod

#: Fine cells along the short side.
SIZES = {"small": 64, "quick": 384, "full": 768}

args = Parser(__doc__).parse()
n = SIZES[args.size]

# %% [markdown]
# ## The problem
#
# The field solves the Helmholtz equation on a rectangle, with an absorbing boundary:
#
# $$
# -\Delta u - \kappa^2 u = f, \qquad \partial_n u - \mathrm{i}\kappa u = 0.
# $$
#
# The wavenumber $\kappa$ is the frequency times the refractive index, which is 1.3 in the grains.
# All of this is plain DOLFINx, and a UFL form of your own would do as well.

# %%
say(f"Setting up {2 * n} × {n} fine cells. A first run also compiles forms.")
mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n], CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1))

grains = gaussian_filter(np.random.default_rng(0).normal(size=(2 * n, n)), 8) > 0.03
index = slod.coefficient_from_image(mesh, 1 + 0.3 * grains, axes="xy", extent=[(0, 2), (0, 1)])
index.name = "refractive index"
kappa = fem.Constant(mesh, n / 5 + 0j) * index
a = slod.helmholtz_form(V, kappa)
fem.form(a)  # Compiles the form now, so that neither solver's time includes that.

sources = np.linspace([0.1, 0.05], [0.1, 0.95], 100)
receivers = np.linspace([1.9, 0.05], [1.9, 0.95], 100)

# %% [markdown]
# ## SLOD
#
# Making a solver runs the *offline phase*. It solves small problems on overlapping patches, for
# about one basis function on each coarse cell of side $H$. After that, each source costs one small
# solve. `patches="tiles"` asks for SLOD. Without it, the solver would factor the fine matrix
# wherever that is cheaper.

# %%
start = time.perf_counter()
coarse = slod.CoarseMesh.boxes(mesh, H=8 / n)
solver = slod.Solver(a, coarse, patches="tiles", verbose=True)
data = solver.survey(sources, receivers)
slod_seconds = time.perf_counter() - start
solver.report.show()

# %% [markdown]
# ## A whole field
#
# `solve` takes a point source or any linear form, and returns a DOLFINx `Function`.

# %%
source = slod.PointSource((0.6, 0.5))
uh = solver.solve(source)
write(uh, args.output / "quickstart.vtu")
draw(slod.plot_field, uh, path=args.output / "quickstart.png", over=index, clim=(-0.08, 0.08))

# %% [markdown]
# ## Against the direct solver
#
# With `patches="whole"`, MUMPS factors the fine matrix. The error of the field is relative, in the
# energy norm $\|u\|^2 = \int |\nabla u|^2 + \kappa^2 |u|^2$.

# %%
start = time.perf_counter()
direct = slod.Solver(a, patches="whole")
exact = direct.survey(sources, receivers)
direct_seconds = time.perf_counter() - start

error = slod.relative_error(uh, direct.solve(source), kappa)
misfit = np.linalg.norm(data - exact) / np.linalg.norm(exact)
say(f"Relative error against MUMPS: {error:.1e} in the field, {misfit:.1e} in the survey.")
say(f"The survey took {slod_seconds:.1f} s by SLOD, and {direct_seconds:.1f} s by MUMPS.")
