"""The model problems that the demos, the tests and the benchmarks share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from _models import MARMOUSI_SHAPE, PIXEL, read_model  # noqa: F401  Offered with the cases.
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType

import slod_fenicsx as slod


@dataclass(frozen=True)
class Case:
    """The problem −∇·(A∇u) − κ²u = f, less its source. Errors are measured on `dx`."""

    V: fem.FunctionSpace
    a: ufl.Form
    kappa: Any
    A: Any = 1.0
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    dx: ufl.Measure | None = None

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.V.mesh

    def solver(self, H: Any, **options: Any) -> slod.Solver:
        """Run the offline phase on boxes of size H."""
        return slod.Solver(self.a, slod.CoarseMesh.boxes(self.mesh, H), bcs=self.bcs, **options)

    def load(self, f: Any = 1.0) -> ufl.Form:
        """Return (f, v) for a number, a UFL expression, or a function of (3, n) points."""
        if isinstance(f, int | float | complex):
            f = fem.Constant(self.mesh, complex(f))
        elif not isinstance(f, ufl.core.expr.Expr):
            values, f = f, fem.Function(self.V)
            f.interpolate(values)
        return ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx

    def reference(self, L: ufl.Form) -> fem.Function:
        """Return the fine finite element solution."""
        return self.fine_problem(L).solve()

    def fine_problem(self, L: ufl.Form) -> LinearProblem:
        """Return the problem for DOLFINx's own direct solver."""
        options = {
            "ksp_type": "preonly",
            "ksp_error_if_not_converged": True,
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 5 if self.mesh.topology.dim == 3 else 0,  # METIS, or AMD
            "mat_mumps_icntl_14": 50,
        }
        return LinearProblem(
            self.a, L, bcs=self.bcs, petsc_options=options, petsc_options_prefix="reference_"
        )

    def error(self, u: fem.Function, reference: fem.Function) -> float:
        """Return the relative error in the paper's V-norm."""
        return slod.relative_error(u, reference, self.kappa, A=self.A, dx=self.dx)


def unit_box(n: int, dim: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return the unit interval, square or cube, with n tensor-product cells along each side."""
    if dim == 1:
        return dolfinx.mesh.create_unit_interval(comm, n)
    if dim == 2:
        return dolfinx.mesh.create_unit_square(comm, n, n, CellType.quadrilateral)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, CellType.hexahedron)


def impedance(mesh: dolfinx.mesh.Mesh, kappa: Any, A: Any = 1.0, degree: int = 1) -> Case:
    """Return the paper's model problem, with the impedance condition on the whole boundary."""
    V = fem.functionspace(mesh, ("Lagrange", degree))
    return Case(V, slod.helmholtz_form(V, kappa, A=A), kappa, A)


def cellwise(mesh: dolfinx.mesh.Mesh, values: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    """Return the coefficient that takes a function's value at each fine cell's midpoint."""
    coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="A")
    coefficient.interpolate(values)
    return coefficient


def bump(centre: tuple[float, ...], radius: float = 0.05) -> Callable[[np.ndarray], np.ndarray]:
    """Return the paper's approximate point source."""

    def values(x: np.ndarray) -> np.ndarray:
        squared = sum((x[d] - z) ** 2 for d, z in enumerate(centre)) / radius**2
        return 1e4 * np.exp(-1 / np.maximum(1 - squared, 1e-12))

    return values


def inclusions(mesh: dolfinx.mesh.Mesh, eps: float = 2**-4) -> Case:
    """Return the paper's medium at κ = 9: A = ε² on ε(j + (¼, ¾)²) inside (¼, ¾)², else 1."""

    def A(x: np.ndarray) -> np.ndarray:
        inside = (abs(x[:2] - 0.5) < 0.25) & (abs(x[:2] / eps % 1 - 0.5) < 0.25)
        return np.where(inside.all(axis=0), eps**2, 1.0)

    return impedance(mesh, 9.0, cellwise(mesh, A))


def pml(mesh: dolfinx.mesh.Mesh, kappa: float = 64.0, width: float = 2**-5) -> Case:
    """Return the paper's layer on the unit square. Errors count in the physical domain only."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = slod.helmholtz_form(V, kappa, pml=slod.PML(width))
    cells = dolfinx.mesh.locate_entities(
        mesh, 2, lambda x: (abs(x[:2] - 0.5) < 0.5 - width + 1e-12).all(axis=0)
    )
    physical = ufl.dx(1, domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, cells, 1))
    return Case(V, a, kappa, bcs=[slod.dirichlet_bc(V)], dx=physical)


def channels(mesh: dolfinx.mesh.Mesh, kappa: float = 16.0, contrast: float = 1e4) -> Case:
    """Return a unit square crossed by eight long and four upright stiff channels of width 2⁻⁷."""

    def A(x: np.ndarray) -> np.ndarray:
        along = (np.floor(128 * x[1]) % 16 == 8) & (abs(x[0] - 0.5) < 0.4)
        upright = (np.floor(128 * x[0]) % 32 == 10) & (abs(x[1] - 0.5) < 0.35)
        return np.where(along | upright, contrast, 1.0)

    return impedance(mesh, kappa, cellwise(mesh, A))


def rough(
    mesh: dolfinx.mesh.Mesh, kappa: float = 16.0, contrast: float = 100.0, pixels: int = 64
) -> Case:
    """Return a unit box whose A is random on each pixel, log-uniform between 1 and `contrast`."""
    dim = mesh.topology.dim
    image = contrast ** np.random.default_rng(0).random((pixels,) * dim)
    A = slod.coefficient_from_image(mesh, image, axes="xyz"[:dim], extent=[(0, 1)] * dim)
    return impedance(mesh, kappa, A)


def periodic(mesh: dolfinx.mesh.Mesh, kappa: float, period: float, contrast: float = 4.0) -> Case:
    """Return a unit box with a stiff cube, half a period wide, in the middle of each period."""

    def A(x: np.ndarray) -> np.ndarray:
        inside = abs(x[: mesh.topology.dim] / period % 1 - 0.5) < 0.25
        return np.where(inside.all(axis=0), contrast, 1.0)

    return impedance(mesh, kappa, cellwise(mesh, A))


def layered_model() -> np.ndarray:
    """Return speeds in m/s on Marmousi's grid: water over folded layers that a fault cuts."""
    x, depth = PIXEL * (np.indices(MARMOUSI_SHAPE) + 0.5)
    folded = depth + 150 * np.sin(x / 900) + 0.03 * x + 200 * (x > 4500 + 0.6 * depth)
    layer = (folded // 170).clip(0).astype(int)
    speed = 1500 + 0.45 * depth + 45 * layer + np.random.default_rng(0).uniform(0, 400, 40)[layer]
    return np.where(depth < 440, 1500.0, speed)


def seismic(
    speed: np.ndarray,
    h: float = 5.0,
    frequency: float = 10.0,
    density: np.ndarray | None = None,
    quality: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 1,
) -> Case:
    """Return acoustics under a free surface, with impedance conditions on the other sides.

    The surface is y = 0 and y is negative below it.

    Args:
        speed: m/s on 20 m pixels, (x, depth).
        h: The size of the fine cells in metres.
        frequency: In Hz.
        density: kg/m³ on the same pixels; by default constant.
        quality: The quality factor Q of the attenuation; by default there is none.
        comm: The communicator.
        degree: The degree of the elements.
    """
    width, depth = PIXEL * np.array(speed.shape)
    cells = [round(width / h), round(depth / h)]
    corners = [[0, -depth], [width, 0]]
    mesh = dolfinx.mesh.create_rectangle(comm, corners, cells, CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", degree))

    def coefficient(image: np.ndarray) -> fem.Function:
        return slod.coefficient_from_image(mesh, image, axes="xy", extent=[(0, width), (0, -depth)])

    wavenumber = 2 * np.pi * frequency / speed * (1 if quality is None else 1 + 0.5j / quality)
    A = 1.0 if density is None else coefficient(1 / density)
    kappa = coefficient(wavenumber if density is None else wavenumber / np.sqrt(density))
    tags = slod.tag_boundary(mesh, {1: lambda x: x[1] < h, 2: lambda x: x[1] > -h / 2})
    a = slod.helmholtz_form(V, kappa, A=A, impedance=1, facet_tags=tags)
    return Case(V, a, kappa, A, [slod.dirichlet_bc(V, facet_tags=tags, tags=2)])


def marmousi_survey() -> tuple[np.ndarray, np.ndarray]:
    """Return 100 sources at a depth of 40 m and 400 receivers at 460 m."""
    sources = np.column_stack([800.0 + 80 * np.arange(100), np.full(100, -40.0)])
    receivers = np.column_stack([800.0 + 20 * np.arange(400), np.full(400, -460.0)])
    return sources, receivers
