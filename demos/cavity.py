# %% [markdown]
"""
# A photonic cavity

The spectrum of a photonic cavity, from one sweep, with its resonances and its trapped mode.

Rods with ε = 11.56 form a square lattice of period 1 in air, inside a PML. The middle one is
missing. The electric field points along the rods, so it obeys the Helmholtz equation. In the band
gap the hole traps one mode, and above the gap the whole crystal rings. The data at each resonance
are compared with a direct solver.
"""

# %%
from fixtures import cases
from fixtures.common import COMM, Parser, chart, draw, say
from fixtures.fine_survey import Direct

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import slod_fenicsx as slod

#: The rings of rods around the hole, fine cells per period, and the number of frequencies.
SIZES = {"small": (1, 12, 30), "quick": (2, 32, 400), "full": (3, 64, 1000)}
EPS, RADIUS = 11.56, 0.2
#: The air around the crystal, and the part of it that is the PML.
MARGIN, LAYER = 2.0, 1.0
#: The band, as period / wavelength.
BAND = (0.33, 0.47)
SOURCE, RECEIVERS = np.array([[0.2, 0.1]]), np.array([[-0.1, 0.3], [0.6, -0.4]])


def refractive_index(x, rings):
    nearest = np.round(x[:2])
    ring = abs(nearest).max(axis=0)
    is_rod = (np.hypot(*(x[:2] - nearest)) < RADIUS) & (ring > 0) & (ring <= rings)
    return np.where(is_rod, EPS**0.5, 1.0)


def panel(axes, spectrum):
    frequencies, levels, resonances = spectrum
    axes.semilogy(frequencies, levels)
    for value in resonances:
        quality = -value.real / (2 * value.imag)
        axes.axvline(value.real, color="k", linestyle=":", linewidth=0.8)
        if quality > 100:
            place = value.real, np.interp(value.real, frequencies, levels)
            axes.annotate(f" Q = {quality:,.0f}", place, va="center")
    axes.set(xlabel="period / wavelength", ylabel="field at the receivers")


# %% [markdown]
# ## The problem
#
# The field solves $-\Delta u - (2\pi f n)^2 u = 0$ for the refractive index $n$. The frequency $f$
# is a `Constant` of the form, so that a sweep can vary it.

# %%
args = Parser(__doc__).parse()
rings, n, count = SIZES[args.size]
half = rings + MARGIN
corners = [[-half, -half], [half, half]]
mesh = create_rectangle(COMM, corners, [round(2 * half * n)] * 2, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1))
frequency = fem.Constant(mesh, BAND[0] + 0j)
index = cases.cellwise(mesh, lambda x: refractive_index(x, rings))
index.name = "refractive index"
a = slod.helmholtz_form(V, 2 * np.pi * frequency * index, pml=slod.PML(LAYER))
bcs = [slod.dirichlet_bc(V)]


# %% [markdown]
# ## The sweep
#
# The sweep builds a basis at a few frequencies of the band, and interpolates. A resonance is a
# complex frequency $f$ at which the problem is singular. Its quality factor is $Q = -\mathrm{Re}\,f
# / (2\,\mathrm{Im}\,f)$.

# %%
coarse = slod.CoarseMesh.boxes(mesh, 0.25)
sweep = slod.Sweep(a, frequency, BAND, SOURCE, RECEIVERS, coarse, bcs, patches="tiles")
resonances, modes = slod.eigenmodes(a, frequency, BAND, bcs)
# A grid of frequencies would miss the top of a sharp peak.
frequencies = np.union1d(np.linspace(*BAND, count), resonances.real)
levels = np.linalg.norm(sweep(frequencies), axis=(1, 2))
sweep.report.show()


# %% [markdown]
# ## The spectrum
#
# Errors are largest at the peaks, so the data are compared with a direct solver there. The dotted
# lines are the resonances.

# %%
errors = []
for value in resonances:
    frequency.value = value.real
    with Direct(a, bcs) as direct:
        exact = direct.survey(SOURCE, RECEIVERS)
    errors.append(np.linalg.norm(sweep(value.real) - exact) / np.linalg.norm(exact))
    quality = -value.real / (2 * value.imag)
    say(f"Resonance at {value.real:.5f} with Q = {quality:7.1f}: error {errors[-1]:.1e}")
spectrum = {"The spectrum and its resonances": (frequencies, levels, resonances)}
draw(chart, panel, spectrum, path=args.output / "cavity.png")


# %% [markdown]
# ## The trapped mode
#
# It belongs to the sharpest resonance, and is nearly real.

# %%
mode = modes[resonances.imag.argmax()]
path = args.output / "cavity_mode.png"
draw(slod.plot_field, mode, path=path, over=index, part="real", title="The sharpest resonance")
