# %% [markdown]
"""
# A photonic crystal waveguide

Light in a photonic crystal waveguide, first perfect and then with disorder.

Air holes form a triangular lattice of period 1 in a dielectric with ε = 12. One row is missing.
The frequency lies in the band gap for electric fields in the plane, so light from a dipole can only
follow that row. Then each hole is shifted and resized at random, which scatters light backwards.
Both fields are compared with a direct solver.
"""

# %%
from fixtures import cases
from fixtures.common import COMM, Parser, draw, say, write
from fixtures.fine_survey import Direct
from fixtures.seismic_models import positive

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle
from scipy.spatial import KDTree

import slod_fenicsx as slod

#: The periods along the guide, the rows of holes on each side of it, and fine cells per period.
SIZES = {"small": (7, 3, 12), "quick": (16, 4, 20), "full": (32, 6, 24)}
EPS, RADIUS, H = 12.0, 0.3, 0.25
#: The plain dielectric around the crystal, and the part of it that is the PML.
MARGIN, LAYER = 1.5, 1.0


# %% [markdown]
# ## The crystal
#
# The permittivity $\varepsilon$ is 1 in the holes, and 12 around them.


# %%
def permittivity(periods, rows, disorder):
    """Return ε as a function of points. Centres and radii have the deviation `disorder`."""
    centres = np.array(
        [
            (column + row % 2 / 2, row * np.sqrt(3) / 2)
            for row in range(-rows, rows + 1)
            for column in range(periods + 1 - row % 2)
            if row != 0
        ]
    )
    errors = disorder * np.random.default_rng(0).normal(size=(len(centres), 3))
    holes, radii = KDTree(centres + errors[:, :2]), RADIUS + errors[:, 2]

    def eps(x):
        distance, nearest = holes.query(x[:2].T)
        return np.where(distance < radii[nearest], 1.0, EPS)

    return eps


parser = Parser(__doc__)
parser.add_argument(
    "--frequency", type=positive, default=0.235, help="period / wavelength; default: 0.235"
)
parser.add_argument("--disorder", type=positive, default=0.03, help="in periods; default: 0.03")
args = parser.parse()
periods, rows, n = SIZES[args.size]
kappa = 2 * np.pi * args.frequency

half = H * np.ceil((rows * np.sqrt(3) / 2 + MARGIN) / H)
corners = np.array([[-MARGIN, -half], [periods + MARGIN, half]])
cells = np.round(n * (corners[1] - corners[0])).astype(int)
mesh = create_rectangle(COMM, corners, cells, CellType.quadrilateral)


# %% [markdown]
# ## The problem
#
# The electric field solves $\nabla\times\nabla\times E - \kappa^2\varepsilon E = f$, which needs
# Nédélec elements. A perfectly matched layer (PML) surrounds the crystal, and a perfect conductor
# closes it.

# %%
V = fem.functionspace(mesh, ("N1curl", 1))
eps = cases.cellwise(mesh, permittivity(periods, rows, 0.0))
eps.name = "ε"
a = slod.maxwell_form(V, kappa, eps=eps, pml=slod.PML(LAYER))
bcs = [slod.dirichlet_bc(V)]
solver = slod.Solver(a, slod.CoarseMesh.boxes(mesh, H), bcs, patches="tiles", verbose=True)


# %% [markdown]
# ## Two crystals, one solver
#
# A dipole lies across the guide near one end, and a line of receivers in the guide near the other.
# The solver notices when $\varepsilon$ has changed, and redoes the patches that the change touches.

# %%
dipole = np.array([1.51, 0.01])
source = slod.PointSource(dipole, (0, 1))
exit_line = np.column_stack([np.linspace(periods - 3, periods, 61), np.full(61, 0.01)])

results = {}
for name, disorder in ("perfect", 0.0), ("disordered", args.disorder):
    eps.interpolate(permittivity(periods, rows, disorder))
    E = solver.solve(source)
    solver.report.show()
    # Of each Green's tensor, take the row of a dipole along y.
    at_exit = solver.survey([dipole], exit_line)[0, :, 1]
    intensity = np.mean(np.sum(abs(at_exit) ** 2, axis=1))
    with Direct(a, bcs) as direct:
        error = slod.relative_error(E, direct.field(source), kappa * eps**0.5)
    say(f"{name}: mean |E|² at the exit {intensity:.3g}, error of the field {error:.1e}")
    results[name] = error, intensity

    # The field at the dipole would outshine the rest.
    limit = 2 * np.sqrt(results["perfect"][1])
    options = {"component": 1, "over": eps, "clim": (-limit, limit)}
    path = args.output / f"crystal_{name}.png"
    title = f"Electric field, {name} crystal"
    draw(slod.plot_field, E, path=path, title=title, **options)
write(E, args.output / "crystal.vtu")
