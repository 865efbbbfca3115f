# %% [markdown]
"""
# Scattering by a cylinder

A plane wave of wavelength 1 meets a glass cylinder, on an unstructured mesh with a PML.

MESH is a Gmsh file of triangles on a rectangle, with cell tag 5 in the cylinder and 6 in the air,
such as cylinder_pml_2d.msh of the Gridap tutorials. Without one, Gmsh meshes that geometry.
"""

# %%
from pathlib import Path

from fixtures import cases
from fixtures.common import COMM, Parser, draw, say, write

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.support.errors import require

#: The size of the generated triangles, H, and the wavelength.
SIZES = {"small": (0.12, 0.6, 3.0), "quick": (0.05, 0.2, 1.0), "full": (0.0125, 0.1, 1.0)}
CYLINDER, AIR = 5, 6
INDEX, LAYER = 1.5, 0.8


# %% [markdown]
# ## The mesh
#
# Gmsh meshes a rectangle around the cylinder, or reads a file. The cell tags tell the glass from
# the air.


# %%
def generate(gmsh, h):
    """Mesh the rectangle and the cylinder."""
    shapes = gmsh.model.occ
    box, disc = shapes.addRectangle(-2.8, -3.8, 0, 5.6, 7.6), shapes.addDisk(0, -1, 0, 1, 1)
    pieces, (_, inside) = shapes.fragment([(2, box)], [(2, disc)])
    shapes.synchronize()
    for piece in pieces:
        gmsh.model.addPhysicalGroup(2, [piece[1]], CYLINDER if piece in inside else AIR)
    gmsh.option.setNumber("Mesh.MeshSizeMin", h)
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.model.mesh.generate(2)


def read(gmsh, path):
    """Read a mesh file, and check that it has what this demo needs."""
    with path.open("rb") as file:
        # Gmsh would run any other text as a script.
        if file.read(11) != b"$MeshFormat":
            raise ValueError("it is not a Gmsh .msh file")
    gmsh.merge(str(path))
    tags = sorted(tag for _, tag in gmsh.model.getPhysicalGroups(2))
    if tags != [CYLINDER, AIR] or len(gmsh.model.mesh.getElementTypes(2)) == 0:
        raise ValueError(f"it needs cells with the tags {CYLINDER} and {AIR}; its tags are {tags}")


def make_mesh(path, h):
    """Return the mesh and its cell tags. Gmsh works on rank 0, but a failure reaches all ranks."""
    gmsh = require("gmsh", "gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        failure = None
        if COMM.rank == 0:
            try:
                read(gmsh, path) if path else generate(gmsh, h)
            except Exception as error:  # Gmsh raises nothing more specific.
                failure = f"cannot use {path or 'the generated mesh'}: {error}"
        if failure := COMM.bcast(failure):
            raise ValueError(failure)
        data = model_to_mesh(gmsh.model, COMM, 0, gdim=2)
    finally:
        gmsh.finalize()
    return data.mesh, data.cell_tags


parser = Parser(__doc__)
parser.add_argument("mesh", nargs="?", type=Path, metavar="MESH", help="a Gmsh .msh file")
args = parser.parse()
# A given mesh fixes the size.
h, H, wavelength = SIZES["quick" if args.mesh else args.size]
try:
    mesh, tags = make_mesh(args.mesh, h)
except (ImportError, ValueError) as error:
    parser.error(str(error))


# %% [markdown]
# ## The problem
#
# The total field solves $-\Delta u - \kappa^2 u = 0$, where the wavenumber $\kappa$ is 1.5 times
# larger in the glass. A perfectly matched layer (PML) along the sides absorbs all that leaves, and
# $u = 0$ closes it.

# %%
V = fem.functionspace(mesh, ("Lagrange", 1))
background = 2 * np.pi / wavelength
kappa = slod.coefficient_from_tags(mesh, tags, {AIR: background, CYLINDER: INDEX * background})
kappa.name = "κ"
a = slod.helmholtz_form(V, kappa, pml=slod.PML(LAYER))
bcs = [slod.dirichlet_bc(V)]


# %% [markdown]
# ## The basis
#
# The coarse cells need not fit the triangles: each box takes those whose midpoints it holds. Where
# ragged cells or the PML make the error too large, the solver enlarges its patches by itself.

# %%
coarse = slod.CoarseMesh.boxes(mesh, H)
solver = slod.Solver(a, coarse, bcs, patches="tiles", verbose=True)
solver.report.show()


# %% [markdown]
# ## The incident wave
#
# The unknown is the scattered field, since only an outgoing wave may enter the layer. Its error is
# measured against DOLFINx's own direct solver.

# %%
wave = slod.plane_wave(mesh, background, direction=(0, -1))
L = wave.scattered_field_load(V, kappa)
scattered = solver.solve(L)
fine = cases.Case(V, a, kappa, bcs=bcs).reference(L)
error = slod.relative_error(scattered, fine, kappa)
say(f"Relative error of the scattered field in the energy norm: {error:.1e}")


# %% [markdown]
# The wave comes from above. In the outer 0.8 of the picture, which is the layer, the total field
# has no meaning.

# %%
total = wave.total_field(scattered)
write(total, args.output / "scattering.vtu")
draw(slod.plot_field, total, path=args.output / "scattering.png", over=kappa, title="Total field")
