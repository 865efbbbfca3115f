"""Elastic and electromagnetic problems with known solutions, for any solver."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle, create_unit_cube, create_unit_square, meshtags
from scipy.optimize import brentq
from scipy.special import hankel1

import slod_fenicsx as slod
from slod_fenicsx.physics.points import PointValues
from slod_fenicsx.support.cells import cell_midpoints

VP, VS, RHO = 2.6, 1.5, 2.0
EPS, MU = 2.0, 1.125
LAYER = 0.25
CLEARANCE = 0.125  # Errors are measured no nearer to a point source, in the maximum norm.


@dataclass(frozen=True)
class VectorProblem:
    """A discrete problem, and the solution that it approximates on ``dx``.

    Attributes:
        a: The form.
        bcs: The Dirichlet conditions.
        load: A point source or a linear form.
        H: A coarse cell size of whole fine cells, with Hk ≤ 1 for the slowest wave if h allows.
        solution: The exact field, from points of shape (3, n) to values of shape (gdim, n).
        exact: Its interpolant, of a higher degree than the elements.
        kappa: The wavenumber of the slowest wave, which weighs the norm.
        dx: The cells outside the PML and away from the source.
    """

    a: ufl.Form
    bcs: list[fem.DirichletBC]
    load: slod.PointSource | ufl.Form
    H: float
    solution: Callable
    exact: fem.Function
    kappa: float
    dx: ufl.Measure

    @property
    def V(self) -> fem.FunctionSpace:
        return self.a.arguments()[0].ufl_function_space()

    def error(self, u: fem.Function, reference: fem.Function | None = None) -> float:
        """Return the relative V-norm distance on ``dx``, by default to the exact solution."""
        reference = self.exact if reference is None else reference
        return slod.relative_error(u, reference, self.kappa, dx=self.dx)

    def solve_directly(self) -> fem.Function:
        return solve_directly(self.a, self.load, self.bcs)


def solve_directly(a, load, bcs=()) -> fem.Function:
    """Solve by MUMPS, for a linear form, a point source or no load at all."""
    u, form, bcs = fem.Function(a.arguments()[0].ufl_function_space()), fem.form(a), list(bcs)
    b = fem.Function(u.function_space).x
    if isinstance(load, slod.PointSource):
        owned = b.index_map.size_local * b.block_size
        b.array[:owned] = load.assemble(u.function_space).array[:owned]
    elif load is not None:
        fem.assemble_vector(b.array, fem.form(load))
    fem.apply_lifting(b.array, [form], [bcs])
    b.scatter_reverse(dolfinx.la.InsertMode.add)
    for bc in bcs:
        bc.set(b.array)
    matrix = dolfinx.fem.petsc.assemble_matrix(form, bcs=bcs)
    matrix.assemble()
    ksp = PETSc.KSP().create(u.function_space.mesh.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.solve(b.petsc_vec, u.x.petsc_vec)
    u.x.scatter_forward()
    ksp.destroy()
    matrix.destroy()
    return u


def sample(u: fem.Function, points) -> np.ndarray:
    """Return the (n, d) values at (n, gdim) points, on every rank."""
    matrix = PointValues(u.function_space)(points, "point")
    values = u.x.array[: matrix.shape[0]] @ matrix
    return u.function_space.mesh.comm.allreduce(values).reshape(len(points), -1)


def fitted_rate(sizes, errors) -> float:
    """Return p in the best fit error = C n⁻ᵖ."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def _scalar_green(k, offsets):
    """Return g I and ∇∇g, each (n, d, d), for the outgoing solution of -Δg - k²g = δ."""
    dim, r = offsets.shape[1], np.linalg.norm(offsets, axis=1)[:, None, None]
    if dim == 2:
        g, slope = 0.25j * hankel1(0, k * r), -0.25j * k * hankel1(1, k * r)
    else:
        g = np.exp(1j * k * r) / (4 * np.pi * r)
        slope = (1j * k - 1 / r) * g
    radial = offsets[:, :, None] * offsets[:, None, :] / r**2
    return g * np.eye(dim), slope / r * np.eye(dim) - (k**2 * g + dim * slope / r) * radial


def green_tensor(equation, k, offsets) -> np.ndarray:
    """Return the (n, d, d) free-space tensor at (n, d) offsets from the source.

    Args:
        equation: "elastic", in the solid VP, VS, RHO, or "maxwell", in the medium EPS, MU.
        k: The wavenumber of the S wave, or of light in the medium.
        offsets: The receivers less the source.
    """
    offsets = np.asarray(offsets, dtype=float)
    g, hessian = _scalar_green(k, offsets)
    if equation == "maxwell":
        return MU * (g + hessian / k**2)
    return (g + (hessian - _scalar_green(k * VS / VP, offsets)[1]) / k**2) / (RHO * VS**2)


def _problem(a, bcs, load, solution, k, h, measured) -> VectorProblem:
    """Complete a problem. ``measured`` marks the cells that count, by their (gdim, n) midpoints."""
    V = a.arguments()[0].ufl_function_space()
    mesh, dim = V.mesh, V.mesh.geometry.dim
    cells = np.flatnonzero(measured(cell_midpoints(mesh).T))
    cells = cells.astype(np.int32)
    exact = fem.Function(fem.functionspace(mesh, ("Lagrange", V.ufl_element().degree + 1, (dim,))))
    exact.interpolate(solution, cells)
    dx = ufl.Measure("dx", mesh, subdomain_data=meshtags(mesh, dim, cells, 1))(1)
    return VectorProblem(a, bcs, load, h * max(2, int(1 / (k * h))), solution, exact, k, dx)


def green_problem(
    equation, n, *, degree=1, cell="quadrilateral", k=8.0, comm=MPI.COMM_WORLD
) -> VectorProblem:
    """Return an oblique force or dipole in the middle of the unit square or cube, inside a PML.

    Args:
        equation: As for `green_tensor`.
        n: The number of cells a side, a multiple of 8.
        degree: The degree of the Lagrange or Nédélec elements.
        cell: The name of the cell type, which sets the dimension.
        k: As for `green_tensor`.
        comm: The communicator of the mesh.
    """
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    mesh = (create_unit_square if dim == 2 else create_unit_cube)(comm, *[n] * dim, CellType[cell])
    if equation == "elastic":
        V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
        a = slod.elastic_form(V, k * VS, vp=VP, vs=VS, rho=RHO, pml=slod.PML(LAYER))
    else:
        V = fem.functionspace(mesh, ("N1curl", degree))
        a = slod.maxwell_form(V, k / np.sqrt(EPS * MU), eps=EPS, mu=MU, pml=slod.PML(LAYER))
    # Inside a cell, where Nédélec fields have one value, and in the same place in it for all n.
    source = 0.5 + np.array([0.5, 0.4, 0.45])[:dim] / n
    amplitude = np.array([1, 0.5j, -0.7])[:dim]

    def solution(x):
        return (green_tensor(equation, k, x[:dim].T - source) @ amplitude).T

    def measured(x):
        distance = abs(x - 0.5).max(axis=0)
        return (distance > CLEARANCE) & (distance < 0.5 - LAYER)

    load = slod.PointSource(source, amplitude)
    return _problem(a, [slod.dirichlet_bc(V)], load, solution, k, 1 / n, measured)


def _rayleigh_equation(c):
    return (2 - (c / VS) ** 2) ** 2 - 4 * np.sqrt((1 - (c / VP) ** 2) * (1 - (c / VS) ** 2))


RAYLEIGH_SPEED = brentq(_rayleigh_equation, 0.5 * VS, VS, xtol=1e-14)


def rayleigh_problem(n, *, degree=2, cell="quadrilateral", comm=MPI.COMM_WORLD) -> VectorProblem:
    """Return a Rayleigh wave of length 1 below the free surface y = 0 of (0, 3) × (-2, 0).

    The Dirichlet values send it in at x = 0, and a PML takes it up from x = 2 on. There are n
    cells per wavelength, and the load is zero.
    """
    mesh = create_rectangle(comm, [(0, -2), (3, 0)], (3 * n, 2 * n), CellType[cell])
    V, k = fem.functionspace(mesh, ("Lagrange", degree, (2,))), 2 * np.pi
    p, s = (np.sqrt(1 - (RAYLEIGH_SPEED / speed) ** 2) for speed in (VP, VS))

    def solution(x):
        pressure, shear = np.exp(k * p * x[1]), 2 * p / (1 + s**2) * np.exp(k * s * x[1])
        depth = (3 - x[0]).clip(0, 1)
        fading = (depth * np.exp(1 - depth)) ** (VP / RAYLEIGH_SPEED)  # in the stretched x
        profile = np.array([1j * (pressure - s * shear), p * pressure - shear])
        return profile * np.exp(1j * k * x[0]) * fading

    pml = slod.PML(1.0, sides="x+")
    a = slod.elastic_form(V, k * RAYLEIGH_SPEED, vp=VP, vs=VS, rho=RHO, pml=pml)
    tags = slod.tag_boundary(mesh, {1: lambda x: x[1] < 1, 2: lambda x: np.isclose(x[1], 0)})
    bcs = [slod.dirichlet_bc(V, solution, facet_tags=tags, tags=1)]
    load = ufl.inner(fem.Function(V), ufl.TestFunction(V)) * ufl.dx
    return _problem(a, bcs, load, solution, k, 1 / n, lambda x: x[0] < 2)


def surface_speed(u: fem.Function) -> float:
    """Return the speed of a solution of `rayleigh_problem`, from its phase along the surface."""
    x = np.linspace(0, 2, 9)
    phase = np.unwrap(np.angle(sample(u, np.column_stack([x, 0 * x]))[:, 1]))
    return 2 * np.pi * RAYLEIGH_SPEED / np.polyfit(x, phase, 1)[0]
