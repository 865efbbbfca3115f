# %% [markdown]
"""
# A muffler

The transmission loss of a muffler, empty and with a lining of fibre, from one sweep each.

Sound comes in through a pipe, crosses a chamber four times as high, and leaves through another
pipe. Each pipe ends in a port. The empty chamber is compared with the formula for plane waves,
which holds until a second mode can travel in it.
"""

# %%
from fixtures import cases
from fixtures.common import COMM, Parser, chart, draw, say

import dolfinx
import numpy as np
from dolfinx import fem

import slod_fenicsx as slod

#: The size of a fine cell in metres, and the number of frequencies.
SIZES = {"small": (1e-2, 30), "quick": (2.5e-3, 300), "full": (1e-3, 1000)}
#: In metres: the lengths of each pipe and of the chamber, and their heights.
PIPE, CHAMBER, NARROW, WIDE = 0.1, 0.5, 0.04, 0.16
SPEED, HIGHEST = 343.0, 3000.0
INLET, OUTLET = 1, 2


# %% [markdown]
# ## The geometry
#
# The walls are hard, which needs no term in the form.


# %%
def make_mesh(h):
    """Cut the pipes and the chamber out of a rectangle."""
    corners = np.array([[-PIPE, -WIDE / 2], [CHAMBER + PIPE, WIDE / 2]])
    cells = np.round((corners[1] - corners[0]) / h).astype(int)
    box = dolfinx.mesh.create_rectangle(COMM, corners, cells, dolfinx.mesh.CellType.quadrilateral)

    def is_air(x):
        return (abs(x[0] - CHAMBER / 2) < (CHAMBER + h) / 2) | (abs(x[1]) < (NARROW + h) / 2)

    return dolfinx.mesh.create_submesh(box, 2, dolfinx.mesh.locate_entities(box, 2, is_air))[0]


def plane_wave_loss(hertz):
    ratio = WIDE / NARROW
    phase = 2 * np.pi * hertz / SPEED * CHAMBER
    return 10 * np.log10(1 + ((ratio - 1 / ratio) * np.sin(phase) / 2) ** 2)


def panel(axes, curves):
    hertz, losses = curves
    for name, loss in losses.items():
        axes.plot(hertz, loss, "k:" if name == "plane waves" else "-", label=name)
    axes.set(xlabel="frequency in Hz", ylabel="transmission loss in dB", ylim=(0, 50))
    axes.legend()


args = Parser(__doc__).parse()
h, count = SIZES[args.size]
hertz = np.linspace(HIGHEST / count, HIGHEST, count)
mesh = make_mesh(h)
V = fem.functionspace(mesh, ("Lagrange", 2))


# %% [markdown]
# ## The ports
#
# A port is an end of the mesh behind which the pipe goes on for ever. The fibre is a fluid that is
# slower than air, and lossy. The refractive index is one in the pipes.

# %%
omega = fem.Constant(mesh, 1 + 0j)
index = cases.cellwise(mesh, lambda x: np.ones(x.shape[1]))
kappa = omega * index / SPEED
a = slod.helmholtz_form(V, kappa, impedance=False)
ends = {INLET: lambda x: x[0] < h / 2 - PIPE, OUTLET: lambda x: x[0] > CHAMBER + PIPE - h / 2}
tags = slod.tag_boundary(mesh, ends)
ports = [slod.Port(V, tags.find(tag), kappa) for tag in (INLET, OUTLET)]


# %% [markdown]
# ## The sweeps
#
# Entry $S_{10}$ of the scattering matrix is the wave that leaves through the outlet when one comes
# in through the inlet. The transmission loss is $-20\log_{10}|S_{10}|$ decibels.

# %%
matrices = {}
for name, of_lining in ("empty", 1.0), ("lined", 1.2 + 0.3j):
    index.interpolate(lambda x, n=of_lining: np.where(abs(x[1]) > WIDE / 4, n, 1.0))
    say(f"Sweeping the {name} chamber over {count} frequencies.")
    matrices[name] = slod.scattering_matrix(a, ports, omega=omega, values=2 * np.pi * hertz)
losses = {name: -20 * np.log10(abs(S[:, 1, 0])) for name, S in matrices.items()}
losses["plane waves"] = plane_wave_loss(hertz)


# %% [markdown]
# ## The checks
#
# The empty chamber must conserve power. The formula for plane waves knows nothing of the near
# fields at the steps, so it holds only roughly, and at low frequencies.

# %%
powers = (abs(matrices["empty"][:, :, 0]) ** 2).sum(axis=1)
from_formula = abs(losses["empty"] - losses["plane waves"])
results = {
    "power that the empty chamber loses or gains": abs(powers - 1).max(),
    "dB from plane waves, below 500 Hz": from_formula[hertz < 500].max(),
}
for name, value in results.items():
    say(f"{name:<46}{value:.2g}")
draw(chart, panel, {"An expansion chamber": (hertz, losses)}, path=args.output / "muffler.png")

# %% [markdown]
# A Touchstone file takes the scattering matrices to a circuit simulator.

# %%
try:
    slod.write_touchstone(args.output / "muffler.s2p", hertz, matrices["lined"])
except ImportError as error:
    say(f"Skipped muffler.s2p: {error}")
else:
    say(f"Wrote {args.output / 'muffler.s2p'}")
