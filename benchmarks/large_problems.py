"""Seeded random problems like those that people post, for `safety.py`.

Plain DOLFINx with MUMPS takes about one to four seconds for each. Every number is held in a
Function or a Constant, so each row of `FAMILIES` compiles one bilinear form. The problems are
serial: each rank gets a whole one of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from scipy.spatial import Delaunay

import slod_fenicsx as slod

#: A mesh has at least so many cells along each axis, which leaves room inside a PML.
FEWEST_CELLS = 6
#: By dimension, the largest ratio of the sides of a domain, and the most unknowns per wavelength.
LARGEST_ASPECT_RATIO = {2: 100, 3: 8}
FINEST_RESOLUTION = {2: 60, 3: 30}


@dataclass(frozen=True)
class LargeProblem:
    """The problem a(u, v) = L(v), and the H that its user asks for, or None for the default."""

    description: dict[str, Any]
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    H: float | None


@dataclass(frozen=True)
class Family:
    """The problems that share one compiled form.

    Attributes:
        equation: "scalar", "elastic", "Maxwell" or "coupled".
        form: Returns the bilinear form and the Dirichlet conditions of a `Draw`.
        cell: The type of the fine cells.
        degree: The degree of the elements.
        grid_size: The squares or cubes of a grid on which MUMPS takes about 1.6 s. Simplices
            subdivide them.
        weight: How often the family is drawn, against the others.
        pml: Whether the domain ends in a PML.
        h: The width of the widest cells, in metres where the equation has units.
    """

    equation: str
    form: Callable[["Draw"], tuple[ufl.Form, list[fem.DirichletBC]]]
    cell: CellType
    degree: int
    grid_size: int
    weight: float
    pml: bool = False
    h: float = 0.01


class Draw:
    """The mesh and the wavenumber of one problem, and random fields on that mesh.

    Attributes:
        description: What has been drawn so far.
        kappa: The wavenumber of the shortest wave.
        midpoints: (cells, dim) the midpoints of the fine cells.
        extent: (dim,) the sides of the domain, which has a corner at the origin.
        pml: The absorbing layer, if there is one.
    """

    def __init__(self, family: Family, rng: np.random.Generator, scale: float) -> None:
        self.rng = rng
        self.h = family.h
        self.degree = family.degree
        self.dim = dolfinx.mesh.cell_dim(family.cell)
        self.description: dict[str, Any] = {
            "equation": family.equation,
            "form": family.form.__name__,
            "dim": self.dim,
            "cell": family.cell.name,
            "degree": family.degree,
        }
        self.mesh = self._mesh(family.cell, self._cells_per_axis(family.grid_size, scale))
        self.extent = self.mesh.geometry.x[:, : self.dim].max(axis=0)
        cells = np.arange(self.mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        self.midpoints = dolfinx.mesh.compute_midpoints(self.mesh, self.dim, cells)[:, : self.dim]
        resolution = self.feature("unknowns per wavelength", 6, FINEST_RESOLUTION[self.dim])
        self.kappa = 2 * np.pi * self.degree / (resolution * self.h)
        self.pml = self._pml() if family.pml else None

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.rng.random())

    def feature(
        self, name: str, low: float, high: float, *, probability: float = 1, otherwise: float = 1
    ) -> float:
        """With some probability draw a number, uniformly in its logarithm, and describe it."""
        if not self.chance(probability):
            return otherwise
        self.description[name] = self.log_uniform(low, high)
        return self.description[name]

    def option(self, name: str, choices: list[str]) -> str:
        """Draw one of the choices, and describe it."""
        self.description[name] = str(self.rng.choice(choices))
        return self.description[name]

    def constant(self, value: Any) -> fem.Constant:
        return fem.Constant(self.mesh, np.asarray(value, dtype=complex))

    def field(self, values: np.ndarray) -> fem.Function:
        """Return the function that has these values, one number or vector for each cell."""
        shape = values.shape[1:]
        space = fem.functionspace(self.mesh, ("DG", 0, shape))
        function = fem.Function(space)
        function.x.array.reshape(-1, *shape)[space.dofmap.list[:, 0]] = values
        return function

    def loss(self, probability: float = 0.4) -> float:
        """Return the ratio of the imaginary part of a coefficient to its real part."""
        return self.feature("loss", 0.003, 0.3, probability=probability, otherwise=0)

    def medium(self, largest_contrast: float) -> np.ndarray:
        """Return a number for each cell, between one and a random contrast."""
        media = ["uniform", "periodic", "pixels", "layers", "two phases", "inclusions"]
        name = self.option("medium", media)
        if name == "uniform":
            return np.ones(len(self.midpoints))
        pattern = self._pattern(name)
        if self.chance(0.25):
            self.description["phases"] = "swapped"
            pattern = 1 - pattern
        # The product favours the moderate contrasts, which are the most common.
        contrast = 2 * (largest_contrast / 2) ** (self.rng.random() * self.rng.random() ** 0.5)
        self.description["contrast"] = contrast
        return contrast ** (pattern - pattern.min())

    def _pattern(self, name: str) -> np.ndarray:
        """Return a number between 0 and 1 for each cell."""
        x = self.midpoints / self.h
        sides = self.extent / self.h
        if name == "periodic":
            period = self.rng.integers(4, 25 if self.dim == 2 else 9)
            distance = np.linalg.norm(x / period % 1 - 0.5, axis=1)
            return 1.0 * (distance < self.rng.uniform(0.25, 0.45))
        if name == "layers":
            normal = self.rng.normal(size=self.dim)
            thickness = self.log_uniform(2, max(sides.max() / 4, 2))
            layer = (x @ normal / np.linalg.norm(normal) // thickness).astype(int)
            return self.rng.random(64)[layer % 64]
        if name == "inclusions":
            inside = np.zeros(len(x), dtype=bool)
            for _ in range(self.rng.integers(1, 20)):
                centre = self.rng.uniform(0, sides)
                radius = max(self.log_uniform(0.03, 0.25) * sides.min(), 1.5)
                inside |= np.linalg.norm(x - centre, axis=1) < radius
            return 1.0 * inside
        pixel = (x / self.rng.integers(1, 9 if self.dim == 2 else 4)).astype(int)
        noise = self.rng.random(pixel.max(axis=0) + 1)[tuple(pixel.T)]
        if name == "pixels":
            return noise
        return 1.0 * (noise < self.rng.uniform(0.1, 0.5))

    def _cells_per_axis(self, grid_size: int, scale: float) -> np.ndarray:
        largest = LARGEST_ASPECT_RATIO[self.dim]
        aspect_ratio = self.feature("aspect ratio", 1.5, largest, probability=0.5)
        sides = np.ones(self.dim)
        sides[0] = aspect_ratio
        if self.dim == 3 and self.chance(0.5):
            sides[1] = aspect_ratio  # A slab, and not a bar.
        # The factors of a thin domain are smaller, so it needs more cells to take as long.
        if self.dim == 2:
            count = grid_size * self.log_uniform(0.65, 1.7) * aspect_ratio**0.08
        else:
            count = grid_size * self.log_uniform(0.75, 1.45) * aspect_ratio**0.2
        cells = scale * sides * (count / sides.prod()) ** (1 / self.dim)
        return np.maximum(np.round(cells).astype(int), FEWEST_CELLS)

    def _mesh(self, cell: CellType, cells: np.ndarray) -> dolfinx.mesh.Mesh:
        """Make a grid of unit cells, move its points, and scale it so that its cells are h wide."""
        irregular = "Delaunay" if cell == CellType.triangle else "perturbed"
        grid = self.option("grid", ["regular", "regular", irregular, "graded"])
        if grid == "Delaunay":
            points = np.indices(cells + 1, dtype=float).reshape(2, -1).T.copy()
            self._perturb(points, cells, 0.3)
            triangles = Delaunay(points).simplices.astype(np.int64)
            domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
            return dolfinx.mesh.create_mesh(MPI.COMM_SELF, triangles, domain, self.h * points)
        create = dolfinx.mesh.create_rectangle if self.dim == 2 else dolfinx.mesh.create_box
        mesh = create(MPI.COMM_SELF, [np.zeros(self.dim), 1.0 * cells], list(cells), cell)
        points = mesh.geometry.x[:, : self.dim]
        if grid == "perturbed":
            self._perturb(points, cells, 0.15)
        if grid == "graded":
            self._grade(points, cells)
        points *= self.h
        return mesh

    def _perturb(self, points: np.ndarray, cells: np.ndarray, amplitude: float) -> None:
        interior = ((points > 0.5) & (points < cells - 0.5)).all(axis=1)
        points[interior] += self.rng.uniform(-amplitude, amplitude, points[interior].shape)

    def _grade(self, points: np.ndarray, cells: np.ndarray) -> None:
        """Let the cells shrink geometrically towards the middle of each axis."""
        ratio = self.feature("grading", 2, 30)
        for axis, count in enumerate(cells):
            widths = ratio ** (abs(np.linspace(-1, 1, count)) - 1)
            planes = np.concatenate([[0], np.cumsum(widths)])
            points[:, axis] = planes[np.round(points[:, axis]).astype(int)]

    def _pml(self) -> slod.PML:
        wanted = self.rng.integers(6, 20) // self.degree
        room = int(self.extent.min() / self.h / 5)
        cells = int(max(min(wanted, room), 1))
        self.description["PML cells"] = cells
        return slod.PML(cells * self.h)

    def closing_conditions(self, V: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """Return u = 0 behind a PML. Otherwise the boundary absorbs, but for a wall at times."""
        if self.pml is not None:
            return [slod.dirichlet_bc(V)]
        if self.chance(0.3):
            self.description["wall"] = "bottom"
            return [self.zero_at_bottom(V)]
        return []

    def zero_at_bottom(self, V: fem.FunctionSpace) -> fem.DirichletBC:
        """Return u = 0 where the last coordinate is zero."""
        facets = dolfinx.mesh.locate_entities_boundary(
            self.mesh, self.dim - 1, lambda x: x[self.dim - 1] < 1e-6 * self.h
        )
        dofs = fem.locate_dofs_topological(V, self.dim - 1, facets)
        return fem.dirichletbc(fem.Function(V), dofs)


def acoustic_medium(draw: Draw) -> tuple[fem.Function, fem.Function]:
    """Return A and κ of −∇·(A∇u) − κ²u. The contrast is in the speed, or mostly in the density."""
    A = draw.medium(1e4)
    speed = np.sqrt(A)
    if speed.max() > 4 and draw.chance(0.5):
        ratio = draw.feature("ratio of speeds", 1.1, 4)
        speed **= np.log(ratio) / np.log(speed.max())
    kappa = draw.kappa * np.sqrt(A) / speed * (1 + 1j * draw.loss())
    return draw.field(A), draw.field(kappa)


def helmholtz(draw: Draw) -> tuple[ufl.Form, list]:
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree))
    A, kappa = acoustic_medium(draw)
    return slod.helmholtz_form(V, kappa, A=A, pml=draw.pml), draw.closing_conditions(V)


def mean_flow(draw: Draw) -> tuple[ufl.Form, list]:
    """Sound in a uniform flow along the first axis, whose form is not symmetric."""
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    mach = draw.feature("Mach number", 0.05, 0.6)
    # The shortest waves run upstream.
    kappa = draw.constant(draw.kappa * (1 - mach) * (1 + 1j * draw.loss()))
    M = draw.constant(mach)
    a = slod.helmholtz_form(V, kappa, A=draw.field(draw.medium(10)))
    convection = ufl.inner(1j * kappa * u, M * v.dx(0)) - ufl.inner(1j * kappa * M * u.dx(0), v)
    a += (convection - ufl.inner(M * u.dx(0), M * v.dx(0))) * ufl.dx
    return a, draw.closing_conditions(V)


def elastic(draw: Draw) -> tuple[ufl.Form, list]:
    """A solid of density one, whose slowest shear wave has speed one."""
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree, (draw.dim,)))
    mu = draw.medium(1e4) * (1 - 1j * draw.loss())
    lam = mu * draw.feature("λ/μ", 2, 5000, probability=0.5)
    a = slod.elastic_form(V, draw.kappa, lam=draw.field(lam), mu=draw.field(mu), pml=draw.pml)
    return a, draw.closing_conditions(V)


def dielectric_medium(draw: Draw) -> tuple[fem.Constant, fem.Function]:
    """Return the wavenumber in vacuum and ε, at times with a ball of metal in the middle."""
    eps = draw.medium(80)
    kappa = draw.kappa / np.sqrt(eps.max())
    eps = eps * (1 + 1j * draw.loss())
    metal = draw.feature("metal's −ε", 10, 1e4, probability=0.2, otherwise=0)
    if metal:
        distance = np.linalg.norm(draw.midpoints - draw.extent / 2, axis=1)
        eps[distance < draw.extent.min() / 6] = metal * (-1 + 0.1j)
    return draw.constant(kappa), draw.field(eps)


def maxwell(draw: Draw) -> tuple[ufl.Form, list]:
    V = fem.functionspace(draw.mesh, ("N1curl", draw.degree))
    kappa, eps = dielectric_medium(draw)
    return slod.maxwell_form(V, kappa, eps=eps, pml=draw.pml), draw.closing_conditions(V)


def piezoelectric(draw: Draw) -> tuple[ufl.Form, list]:
    """A composite of PZT and a softer filler in SI units, clamped and earthed at the bottom.

    The components are the displacement and then the potential. The last axis is that of the poling.
    """
    dim = draw.dim
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree, (dim + 1,)))
    share = 1 / draw.medium(100)
    shear_modulus = 2.3e10 * share
    density = 7500.0
    mu = draw.field(shear_modulus * (1 - 1j * draw.loss(probability=1)))
    inertia = draw.constant(draw.kappa**2 * shear_modulus.min())  # ρω²
    draw.description["Hz"] = draw.kappa * np.sqrt(shear_modulus.min() / density) / (2 * np.pi)
    permittivity = draw.field(6e-9 * share)
    e31, e33, e15 = (draw.field(value * share) for value in (-5.2, 15.1, 12.7))

    def parts(w: Any) -> tuple[Any, Any, Any]:
        """Return the displacement, the strain and the gradient of the potential."""
        displacement = ufl.as_vector([w[i] for i in range(dim)])
        return displacement, ufl.sym(ufl.grad(displacement)), ufl.grad(w[dim])

    def polarisation(strain: Any) -> Any:
        z = dim - 1
        across = [2 * e15 * strain[i, z] for i in range(z)]
        along = e33 * strain[z, z] + e31 * sum(strain[i, i] for i in range(z))
        return ufl.as_vector([*across, along])

    u, strain_u, slope_u = parts(ufl.TrialFunction(V))
    v, strain_v, slope_v = parts(ufl.TestFunction(V))
    stress = 2 * mu * strain_u + 3 * mu * ufl.tr(strain_u) * ufl.Identity(dim)
    mechanical = ufl.inner(stress, strain_v) - ufl.inner(inertia * u, v)
    coupling = ufl.inner(slope_u, polarisation(strain_v))
    electric = ufl.inner(polarisation(strain_u) - permittivity * slope_u, slope_v)
    dx = ufl.dx(degree=2 * draw.degree)
    return (mechanical + coupling + electric) * dx, [draw.zero_at_bottom(V)]


def mindlin_plate(draw: Draw) -> tuple[ufl.Form, list]:
    """A plate in SI units, clamped along one edge. The components are w and the two rotations."""
    V = fem.functionspace(draw.mesh, ("Lagrange", draw.degree, (3,)))
    thickness = draw.feature("κ × thickness", 0.02, 0.5) / draw.kappa
    poisson = 0.3
    young = 2e11 / draw.medium(100)
    rigidity = young * thickness**3 / (12 * (1 - poisson**2))
    damping = 1 - 1j * draw.loss(probability=1)
    D = draw.field(rigidity * damping)
    shear_stiffness = draw.field(5 / 6 * thickness * young / (2 + 2 * poisson) * damping)
    # In a thin plate, ρtω² = Dκ⁴.
    inertia = draw.constant(rigidity.min() * draw.kappa**4)
    rotary_inertia = draw.constant(inertia.value * thickness**2 / 12)

    def parts(w: Any) -> tuple[Any, Any, Any]:
        """Return the deflection, the rotation and the curvature."""
        rotation = ufl.as_vector([w[1], w[2]])
        return w[0], rotation, ufl.sym(ufl.grad(rotation))

    w, theta, curvature_u = parts(ufl.TrialFunction(V))
    z, eta, curvature_v = parts(ufl.TestFunction(V))
    moment = D * ((1 - poisson) * curvature_u + poisson * ufl.tr(curvature_u) * ufl.Identity(2))
    bending = ufl.inner(moment, curvature_v)
    shear = ufl.inner(shear_stiffness * (ufl.grad(w) - theta), ufl.grad(z) - eta)
    mass = ufl.inner(inertia * w, z) + ufl.inner(rotary_inertia * theta, eta)
    return (bending + shear - mass) * ufl.dx(degree=2 * draw.degree), [draw.zero_at_bottom(V)]


def mixed_space(draw: Draw, *elements: tuple[str, int]) -> fem.FunctionSpace:
    cell = draw.mesh.basix_cell()
    factors = [basix.ufl.element(name, cell, degree) for name, degree in elements]
    return fem.functionspace(draw.mesh, basix.ufl.mixed_element(factors))


def mixed_acoustics(draw: Draw) -> tuple[ufl.Form, list]:
    """The flux u = A∇p in a Raviart–Thomas space, and a discontinuous pressure p."""
    V = mixed_space(draw, ("RT", draw.degree), ("DG", draw.degree - 1))
    u, p = ufl.TrialFunctions(V)
    v, q = ufl.TestFunctions(V)
    n = ufl.FacetNormal(draw.mesh)
    A, kappa = acoustic_medium(draw)
    flux = ufl.inner(u / A, v) + ufl.inner(p, ufl.div(v))
    balance = ufl.inner(ufl.div(u) + kappa * kappa * p, q)
    absorption = ufl.inner(1j / (kappa * ufl.sqrt(A)) * ufl.dot(u, n), ufl.dot(v, n))
    return (flux + balance) * ufl.dx + absorption * ufl.ds, []


def mixed_maxwell(draw: Draw) -> tuple[ufl.Form, list]:
    """Maxwell's equations with a Lagrange multiplier p for the constraint div εE = 0."""
    V = mixed_space(draw, ("N1curl", draw.degree), ("Lagrange", draw.degree))
    E, p = ufl.TrialFunctions(V)
    v, q = ufl.TestFunctions(V)
    n = ufl.FacetNormal(draw.mesh)
    kappa, eps = dielectric_medium(draw)
    waves = ufl.inner(ufl.curl(E), ufl.curl(v)) - ufl.inner(kappa * kappa * eps * E, v)
    constraint = ufl.inner(eps * ufl.grad(p), v) + ufl.inner(eps * E, ufl.grad(q))
    absorption = ufl.inner(-1j * kappa * ufl.sqrt(eps) * (E - ufl.dot(E, n) * n), v)
    draw.mesh.topology.create_connectivity(draw.dim - 1, draw.dim)
    facets = dolfinx.mesh.exterior_facet_indices(draw.mesh.topology)
    dofs = fem.locate_dofs_topological(V.sub(1), draw.dim - 1, facets)
    bc = fem.dirichletbc(draw.constant(0), dofs, V.sub(1))
    return (waves + constraint) * ufl.dx + absorption * ufl.ds, [bc]


def interior_penalty(draw: Draw) -> tuple[ufl.Form, list]:
    """The symmetric interior penalty form of the Helmholtz equation, on simplices."""
    V = fem.functionspace(draw.mesh, ("DG", draw.degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    n = ufl.FacetNormal(draw.mesh)
    A, kappa = acoustic_medium(draw)
    stiffness_over_height = ufl.avg(A * ufl.FacetArea(draw.mesh) / ufl.CellVolume(draw.mesh))
    penalty = draw.constant(3 * (draw.degree + 1) ** 2) * stiffness_over_height
    cells = ufl.inner(A * ufl.grad(u), ufl.grad(v)) - ufl.inner(kappa * kappa * u, v)
    facets = ufl.inner(penalty * ufl.jump(u, n), ufl.jump(v, n))
    facets -= ufl.inner(ufl.avg(A * ufl.grad(u)), ufl.jump(v, n))
    facets -= ufl.inner(ufl.jump(u, n), ufl.avg(A * ufl.grad(v)))
    absorption = ufl.inner(-1j * kappa * ufl.sqrt(A) * u, v)
    return cells * ufl.dx + facets * ufl.dS + absorption * ufl.ds, []


QUADRILATERAL = CellType.quadrilateral
TRIANGLE = CellType.triangle
HEXAHEDRON = CellType.hexahedron
TETRAHEDRON = CellType.tetrahedron

#: The weights add up to 100.
FAMILIES = (
    Family("scalar", helmholtz, QUADRILATERAL, 1, 140_000, 5),
    Family("scalar", helmholtz, QUADRILATERAL, 2, 35_000, 3),
    Family("scalar", helmholtz, QUADRILATERAL, 3, 14_000, 3),
    Family("scalar", helmholtz, TRIANGLE, 1, 140_000, 4),
    Family("scalar", helmholtz, TRIANGLE, 2, 30_000, 4),
    Family("scalar", helmholtz, TRIANGLE, 3, 13_000, 2),
    Family("scalar", helmholtz, QUADRILATERAL, 1, 140_000, 3, pml=True),
    Family("scalar", helmholtz, TRIANGLE, 2, 30_000, 3, pml=True),
    Family("scalar", mean_flow, QUADRILATERAL, 1, 140_000, 2),
    Family("scalar", mean_flow, TRIANGLE, 2, 30_000, 2),
    Family("scalar", helmholtz, HEXAHEDRON, 1, 22_000, 3),
    Family("scalar", helmholtz, TETRAHEDRON, 1, 25_000, 2),
    Family("scalar", helmholtz, TETRAHEDRON, 2, 2_700, 2),
    Family("scalar", helmholtz, HEXAHEDRON, 1, 22_000, 2, pml=True),
    Family("elastic", elastic, QUADRILATERAL, 1, 50_000, 5),
    Family("elastic", elastic, QUADRILATERAL, 2, 12_000, 3),
    Family("elastic", elastic, TRIANGLE, 2, 13_000, 4),
    Family("elastic", elastic, QUADRILATERAL, 1, 50_000, 3, pml=True),
    Family("elastic", elastic, HEXAHEDRON, 1, 4_500, 3),
    Family("elastic", elastic, TETRAHEDRON, 2, 600, 2),
    Family("Maxwell", maxwell, QUADRILATERAL, 1, 65_000, 3),
    Family("Maxwell", maxwell, TRIANGLE, 1, 45_000, 3),
    Family("Maxwell", maxwell, TRIANGLE, 2, 12_000, 3),
    Family("Maxwell", maxwell, QUADRILATERAL, 1, 65_000, 2, pml=True),
    Family("Maxwell", maxwell, TRIANGLE, 2, 12_000, 3, pml=True),
    Family("Maxwell", maxwell, HEXAHEDRON, 1, 7_000, 3),
    Family("Maxwell", maxwell, TETRAHEDRON, 1, 3_000, 3),
    Family("coupled", piezoelectric, TRIANGLE, 2, 7_000, 4, h=1e-4),
    Family("coupled", piezoelectric, HEXAHEDRON, 1, 3_000, 2, h=1e-4),
    Family("coupled", mindlin_plate, QUADRILATERAL, 2, 6_000, 4),
    Family("coupled", mixed_acoustics, TRIANGLE, 2, 12_000, 4),
    Family("coupled", mixed_maxwell, TETRAHEDRON, 1, 2_400, 3),
    Family("coupled", interior_penalty, TRIANGLE, 2, 8_000, 3),
)


def random_load(draw: Draw, V: fem.FunctionSpace) -> ufl.Form:
    """Return (f, v) for a source f that is constant on each cell, and zero in a PML."""
    x = draw.midpoints
    margin = 0 if draw.pml is None else draw.pml.width
    inside = ((x > margin) & (x < draw.extent - margin)).all(axis=1)
    name = draw.option("load", ["spot", "spot", "plane wave", "noise"])
    if name == "spot":
        centre = draw.rng.choice(x[inside])
        radius = draw.h * draw.log_uniform(0.5, 5)
        values = np.exp(-((x - centre) ** 2).sum(axis=1) / radius**2)
    elif name == "plane wave":
        direction = draw.rng.normal(size=draw.dim)
        wavenumber = draw.kappa * draw.rng.uniform(0.2, 1)
        values = np.exp(1j * wavenumber * x @ direction / np.linalg.norm(direction))
    else:
        values = draw.rng.normal(size=len(x))
    polarisation = draw.rng.normal(size=V.value_shape)
    if draw.description["form"] == "piezoelectric":
        polarisation[-1] *= 1e-9  # A charge in C/m³ that acts about as strongly as the force.
    f = draw.field(np.multiply.outer(values * inside, polarisation))
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx


def random_H(draw: Draw) -> float | None:
    """Return a user's H, with Hκ between 0.5 and 3, for about one problem in three.

    It spans at least two fine cells, and at most a third of the longest side.
    """
    smallest = max(0.5, 2 * draw.h * draw.kappa)
    largest = min(3.0, draw.extent.max() / 3 * draw.kappa)
    if smallest > largest or not draw.chance(0.38):
        return None
    return draw.feature("Hκ", smallest, largest) / draw.kappa


def large_problem(seed: int, scale: float = 1.0) -> LargeProblem:
    """Return the problem with this number. `scale` multiplies the cells along each side."""
    rng = np.random.default_rng(seed)
    weights = np.array([family.weight for family in FAMILIES])
    family = FAMILIES[rng.choice(len(FAMILIES), p=weights / weights.sum())]
    draw = Draw(family, rng, scale)
    a, bcs = family.form(draw)
    L = random_load(draw, a.arguments()[0].ufl_function_space())
    H = random_H(draw)
    return LargeProblem(draw.description, a, L, bcs, H)
