"""Seeded random sweeps and scattering matrices, for `sweep_safety.py`.

Each has its form as a user writes it, and the same form split by hand for the peer. The fine cells
have the size one. Every number is held in a Function or a Constant, so few forms are compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import slod_fenicsx as slod

#: The equation, the cell and the degree.
ELEMENTS = [
    ("scalar", CellType.quadrilateral, 1),
    ("scalar", CellType.quadrilateral, 1),
    ("scalar", CellType.triangle, 2),
    ("scalar", CellType.triangle, 2),
    ("scalar", CellType.hexahedron, 1),
    ("scalar", CellType.tetrahedron, 2),
    ("elastic", CellType.quadrilateral, 1),
    ("elastic", CellType.hexahedron, 1),
    ("Maxwell", CellType.triangle, 1),
    ("Maxwell", CellType.hexahedron, 1),
]
ENDS = ["impedance", "closed", "PML", "tuned wall", "measured wall"]
PORTS = ["ports", "ports and PML"]
#: The most unknowns, by dimension.
LARGEST = {2: 300_000, 3: 100_000}
PML_CELLS = 6


@dataclass
class SweepProblem:
    """A sweep; or a scattering matrix, if there are ports.

    Attributes:
        terms: The weight and the form of each term, outside any PML.
        layer: The form inside the PML.
        sources: Points; or for the peer of a scattering matrix, the load of each port.
    """

    description: dict[str, Any]
    V: fem.FunctionSpace
    omega: fem.Constant
    values: np.ndarray
    a: Any = 0
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    terms: list[tuple[Callable[[float], complex], ufl.Form]] = field(default_factory=list)
    layer: ufl.Form | None = None
    sources: Any = None
    receivers: Any = None
    ports: list[slod.Port] = field(default_factory=list)

    @property
    def unknowns(self) -> int:
        return self.V.dofmap.index_map.size_local * self.V.dofmap.bs


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def space(equation: str, cell: CellType, degree: int, sides: np.ndarray) -> fem.FunctionSpace:
    dim = len(sides)
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    mesh = create(MPI.COMM_SELF, [np.zeros(dim), 1.0 * sides], sides.tolist(), cell)
    if equation == "Maxwell":
        return fem.functionspace(mesh, ("N1curl", degree))
    return fem.functionspace(mesh, ("Lagrange", degree, (dim,) if equation == "elastic" else ()))


def cellwise(mesh: dolfinx.mesh.Mesh, function: Callable) -> fem.Function:
    f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.interpolate(function)
    return f


def pattern(rng: np.random.Generator, sides: np.ndarray) -> Callable:
    """Return random pixels between 0 and 1, of a random size."""
    size = log_uniform(rng, 1, sides.min() / 2)
    image = rng.random((sides / size).astype(int) + 1)
    return lambda x: image[tuple((x[: len(sides)] / size).astype(int))]


def written(equation: str, V: fem.FunctionSpace, omega: Any, density: Any, **ends: Any) -> tuple:
    """Return the user's form, and the integrands of its stiffness and of its mass."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = ufl.inner(density * u, v)
    if equation == "scalar":
        a = slod.helmholtz_form(V, omega * ufl.sqrt(density), **ends)
        return a, ufl.inner(ufl.grad(u), ufl.grad(v)), mass
    if equation == "Maxwell":
        a = slod.maxwell_form(V, omega, eps=density, **ends)
        return a, ufl.inner(ufl.curl(u), ufl.curl(v)), mass
    strains = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    a = slod.elastic_form(V, omega, lam=2.0, mu=1.0, rho=density, **ends)
    return a, 2 * ufl.inner(ufl.div(u), ufl.div(v)) + strains, mass


def add_volume(problem: SweepProblem, equation: str, density: Any, **ends: Any) -> None:
    """Write the form, and split it."""
    mesh = problem.V.mesh
    problem.a, stiffness, mass = written(equation, problem.V, problem.omega, density, **ends)
    (volume,) = problem.a.integrals_by_type("cell")
    dx = ufl.Measure("dx", mesh, metadata=volume.metadata())
    if pml := ends.get("pml"):
        dim = mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        x = dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, :dim]
        depth = np.minimum(x, mesh.geometry.x[:, :dim].max(axis=0) - x)[:, bool(pml.sides) :]
        marks = (depth.min(axis=1) < pml.width).astype(np.int32)
        dx = dx(subdomain_data=dolfinx.mesh.meshtags(mesh, dim, cells, marks))
        problem.layer = volume.integrand() * dx(1)
        dx = dx(0)
    problem.terms += [(lambda _: 1, stiffness * dx), (lambda w: -w * w, mass * dx)]
    if boundary := problem.a.integrals_by_type("exterior_facet"):
        at_one = ufl.replace(ufl.Form(boundary), {problem.omega: fem.Constant(mesh, 1 + 0j)})
        problem.terms.append((lambda w: w, at_one))


def add_wall(problem: SweepProblem, rng: np.random.Generator, is_measured: bool) -> None:
    """Let the side x = 0 have the impedance of a resonator, by a formula or from a table."""
    mesh = problem.V.mesh
    low, high = problem.values[[0, -1]]
    tuned = rng.uniform(low, high)
    resistance = log_uniform(rng, 0.05, 2)

    def impedance(w: Any, tuned: Any = tuned, resistance: Any = resistance) -> Any:
        return resistance - 5j * (w / tuned - tuned / w)

    omega = problem.omega
    of_form = impedance(omega, *(fem.Constant(mesh, x + 0j) for x in (tuned, resistance)))
    of_peer = impedance
    if is_measured:
        rows = np.linspace(0.9 * low, 1.1 * high, 60)
        measured = impedance(rows) * (1 + 0.01 * rng.normal(size=len(rows)))
        of_form = slod.coefficient_from_table(mesh, omega, rows, measured)

        def of_peer(w: float) -> complex:
            return np.interp(w, rows, measured)

    u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    if problem.V.ufl_element().sobolev_space == ufl.HCurl:
        u, v = (ufl.as_vector(list(each)[1:]) for each in (u, v))
    tags = slod.tag_boundary(mesh, {1: lambda x: x[0] < 1e-9})
    ds = ufl.Measure("ds", mesh, 1, {"quadrature_degree": 4}, tags)
    problem.a -= 1j * omega / of_form * ufl.inner(u, v) * ds
    problem.terms.append((lambda w: -1j * w / of_peer(w), ufl.inner(u, v) * ds))


def make_survey(problem: SweepProblem, rng: np.random.Generator, sides: np.ndarray) -> None:
    mesh = problem.V.mesh
    equation, end = (problem.description[name] for name in ("equation", "end"))
    contrast = log_uniform(rng, 1.1, 10)
    pixels = pattern(rng, sides)
    loss = log_uniform(rng, 1e-4, 3e-2) * (end not in ("impedance", "PML"))
    density = cellwise(mesh, lambda x: contrast ** -pixels(x) * (1 + 1j * loss))
    width = min(PML_CELLS, sides.min() // 4) * (end == "PML")
    if width:
        problem.bcs = [slod.dirichlet_bc(problem.V)]
        add_volume(problem, equation, density, pml=slod.PML(float(width)))
    else:
        add_volume(problem, equation, density, impedance=end == "impedance")
    if end.endswith("wall"):
        add_wall(problem, rng, end == "measured wall")
    counts = rng.choice([1, 1, 2, 4, 16]), rng.choice([1, 4, 30, 200])
    problem.description |= {"sources": int(counts[0]), "receivers": int(counts[1])}
    points = [rng.uniform(width, sides - width, (count, len(sides))) for count in counts]
    problem.sources, problem.receivers = points


def make_guide(problem: SweepProblem, rng: np.random.Generator, sides: np.ndarray) -> None:
    """Make a hard duct, or a dielectric guide in a PML, with a rough section in its middle."""
    V = problem.V
    mesh = V.mesh
    omega = problem.omega
    dim = len(sides)
    is_open = problem.description["end"] == "ports and PML"
    pixels = pattern(rng, sides)

    def squared_index(x: np.ndarray) -> np.ndarray:
        offsets = np.abs(x[:dim] / sides[:, None] - 0.5)
        is_cladding = is_open & (offsets[1:].max(axis=0) > 0.12)
        return np.where(is_cladding, 0.1, 1 - 0.6 * pixels(x) * (offsets[0] < 0.25))

    density = cellwise(mesh, squared_index)
    ends = {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > sides[0] - 1e-9}
    tags = slod.tag_boundary(mesh, {3: lambda x: x[0] > -1} | ends)
    if is_open:
        problem.bcs = [slod.dirichlet_bc(V, facet_tags=tags, tags=3)]
        walls = ("y-", "y+", "z-", "z+")[: 2 * (dim - 1)]
        width = max(min(PML_CELLS, sides.min() // 10), 1)
        add_volume(problem, "scalar", density, pml=slod.PML(float(width), sides=walls))
    else:
        add_volume(problem, "scalar", density, impedance=False)
    problem.ports = [slod.Port(V, tags.find(tag), omega * ufl.sqrt(density)) for tag in ends]
    # The peer gets a local condition and the shape of its mode for nothing.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", mesh, subdomain_data=tags)
    problem.terms.append((lambda w: -1j * w, ufl.inner(u, v) * ds((1, 2))))
    problem.sources = problem.receivers = [ufl.inner(density, v) * ds(tag) for tag in ends]


def sweep_problem(seed: int, largest: float = np.inf) -> SweepProblem:
    """Return the problem with this number, on at most about so many unknowns."""
    rng = np.random.default_rng([29, seed])
    equation, cell, degree = ELEMENTS[rng.integers(len(ELEMENTS))]
    end = str(rng.choice(ENDS + 2 * PORTS * (equation == "scalar")))
    dim = dolfinx.mesh.cell_dim(cell)
    unknowns = min(log_uniform(rng, 1000, LARGEST[dim]), largest)
    per_cell = degree**dim * {"scalar": 1, "elastic": dim, "Maxwell": 3}[equation]
    shape = np.append(log_uniform(rng, 2 if end in PORTS else 1, 4), np.ones(dim - 1))
    sides = (shape * (unknowns / per_cell / shape.prod()) ** (1 / dim)).round().astype(int)
    sides = np.maximum(sides, 8 if end == "ports and PML" else 4)
    top = 2 * np.pi * degree / log_uniform(rng, 8, 40)
    if end in PORTS:
        # A few modes travel, and that of a dielectric guide has died out in the PML.
        phase = log_uniform(rng, 2, 12) if end == "ports" else rng.uniform(22, 30)
        top = phase / sides[1]
    count = round(log_uniform(rng, 3, 400))
    width = log_uniform(rng, 0.02, 0.25 if end == "ports and PML" else 0.6)
    V = space(equation, cell, degree, sides)
    description = {"equation": equation, "dim": dim, "degree": degree, "end": end}
    description |= {"values": count, "band": width, "wavelengths": top * sides[0] / (2 * np.pi)}
    values = np.linspace((1 - width) * top, top, count)
    problem = SweepProblem(description, V, fem.Constant(V.mesh, complex(top)), values)
    (make_guide if end in PORTS else make_survey)(problem, rng, sides)
    return problem
