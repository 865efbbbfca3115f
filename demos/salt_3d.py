# %% [markdown]
"""
# A salt body in 3D

A survey in three dimensions, over a generated model with layers, a fault and a salt body.

The frequency follows the mesh, so that the slowest wave always has 16 cells to its wavelength.
There is no direct solution at the larger sizes, so one shot is iterated to the fine solution.
"""

# %%
from mpi4py import MPI

from fixtures import cases
from fixtures.common import Parser, chart, draw, say

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_box

import slod_fenicsx as slod

#: The fine cells along each horizontal side. There are half as many along the depth.
SIZES = {"small": 36, "quick": 48, "full": 160}
#: The width of the model, and the depth of the sources and the receivers, in m.
WIDTH, DEPTH = 4000.0, 60.0
#: The speeds at the top and in the salt, in m/s.
SLOWEST, SALT = 1500.0, 4500.0
CELLS_PER_WAVELENGTH = 16


# %% [markdown]
# ## The model
#
# The layers bend upwards over the salt, and a dipping fault cuts them.


# %%
def speed_at(x):
    """Return the speed at (3, n) points. The third coordinate is the depth."""
    east, north, depth = x / WIDTH
    # Beyond a dipping fault the layers lie deeper. They also bend upwards over the salt.
    is_beyond_fault = east > 0.62 + 0.1 * north + 0.4 * depth
    dome = np.exp(-((east - 0.4) ** 2 + (north - 0.5) ** 2) / 0.06)
    level = depth * (1 + 0.5 * dome) - 0.05 * is_beyond_fault
    layer = np.clip(np.floor(level / 0.06), 0, None)
    speed = SLOWEST + 230 * layer + 120 * (layer % 2)
    radius = 0.1 + 0.06 * np.cos(14 * (depth - 0.2)) + 0.02 * np.sin(20 * north)
    is_salt = (np.hypot(east - 0.4, north - 0.5) < radius) & (depth > 0.16 + 0.1 * (1 - dome))
    return np.where(is_salt, SALT, speed)


def panel(axes, image):
    values, extent, vertical, options = image
    drawn = axes.imshow(values.T, extent=extent, **options)
    axes.set(xlabel="x in m", ylabel=vertical)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.7)


parser = Parser(__doc__)
parser.add_argument("--cells", type=int, metavar="N", help="fine cells along each side")
parser.add_argument("--memory-limit", type=float, metavar="BYTES", help="for each rank")
args = parser.parse()
n = SIZES[args.size] if args.cells is None else args.cells
if n < 8:
    parser.error("--cells must be at least 8.")


# %% [markdown]
# ## The basis
#
# The solver chooses the coarse cells itself. With `verbose=True` it says early how much time and
# memory it expects, and with a `memory_limit` it keeps only what fits.

# %%
corners = [[0, 0, 0], [WIDTH, WIDTH, WIDTH / 2]]
mesh = create_box(MPI.COMM_WORLD, corners, [n, n, n // 2], CellType.hexahedron)
hertz = SLOWEST * n / (WIDTH * CELLS_PER_WAVELENGTH)
kappa = cases.cellwise(mesh, lambda x: 2 * np.pi * hertz / speed_at(x))
V = fem.functionspace(mesh, ("Lagrange", 1))
a = slod.helmholtz_form(V, kappa)
solver = slod.Solver(a, patches="tiles", memory_limit=args.memory_limit, verbose=True)
solver.report.show()


# %% [markdown]
# ## The survey
#
# With `rtol`, the same solver iterates to the fine solution, which shows the error of one shot.

# %%
along = np.linspace(0.02, 0.98, 64) * WIDTH
receivers = np.array([(x, y, DEPTH) for x in along for y in along])
sources = np.array([(x, y, DEPTH) for x in along[8::16] for y in along[8::16]])
data = solver.survey(sources, receivers)
say(f"{len(sources)} sources × {len(receivers)} receivers at {hertz:.3g} Hz")

shot = 1
exact = solver.survey(sources[[shot]], receivers, rtol=1e-6)[0]
error = np.linalg.norm(data[shot] - exact) / np.linalg.norm(exact)
say(f"Error of one shot against the fine solution: {error:.1e}")


# %% [markdown]
# ## The picture
#
# The section goes through the salt. The shot is seen from above.

# %%
x, depth = np.meshgrid(np.linspace(0, WIDTH, 400), np.linspace(0, WIDTH / 2, 200), indexing="ij")
section = speed_at(np.array([x, np.full_like(x, WIDTH / 2), depth]))
# A gain that grows with the distance makes up for the spreading of the waves.
gained = (data[shot] * np.linalg.norm(receivers - sources[shot], axis=1)).reshape(64, 64).real
limit = abs(gained).max()
colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "origin": "lower"}
images = {
    "Speed in m/s, through the middle": (section, (0, WIDTH, WIDTH / 2, 0), "depth in m", {}),
    "One shot at the receivers": (gained, along[[0, -1, 0, -1]], "y in m", colours),
}
draw(chart, panel, images, path=args.output / "salt_3d.png")
