"""What the solver's tests share: DOLFINx's direct solution, and problems that compile once."""

import contextlib
import inspect

from mpi4py import MPI
from petsc4py import PETSc

from fixtures import cases

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

ROUTES = ("condensed", "submesh")
#: A mesh of up to nine coarse cells a side is one tile, and exact. Tests of tiles need more.
PATCHES = ("tiles", "cells")


class Direct:
    """The fine system as DOLFINx assembles it, factored by MUMPS. It shares nothing with SLOD."""

    def __init__(self, a, bcs=()):
        self.V, self._a, self._bcs = a.arguments()[0].ufl_function_space(), fem.form(a), list(bcs)
        self.matrix = dolfinx.fem.petsc.assemble_matrix(self._a, bcs=self._bcs)
        self.matrix.assemble()
        self._ksp = PETSc.KSP().create(self.V.mesh.comm)
        self._ksp.setOperators(self.matrix)
        self._ksp.setType("preonly")
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.pc.setType("lu")
        self._ksp.pc.setFactorSolverType("mumps")

    def vector(self, L):
        """Assemble a form or a point source, with the boundary conditions applied."""
        if isinstance(L, dolfinx.la.Vector):
            b = fem.Function(self.V).x
            b.array[: b.index_map.size_local * b.block_size] = L.array[
                : b.index_map.size_local * b.block_size
            ]
        elif isinstance(L, slod.PointSource):
            b = L.assemble(self.V)
            b.array[b.index_map.size_local * b.block_size :] = 0
        else:
            b = fem.assemble_vector(fem.form(L))
        fem.apply_lifting(b.array, [self._a], [self._bcs])
        b.scatter_reverse(dolfinx.la.InsertMode.add)
        for bc in self._bcs:
            bc.set(b.array)
        vector = self.matrix.createVecLeft()
        vector.array[:] = b.array[: vector.getLocalSize()]
        return vector

    def solve(self, L):
        u, x = fem.Function(self.V), self.matrix.createVecRight()
        self._ksp.solve(self.vector(L), x)
        u.x.array[: x.getLocalSize()] = x.array_r
        u.x.scatter_forward()
        return u

    def residual(self, u, L):
        """Return ‖b − A u‖ / ‖b‖."""
        b, (x, product) = self.vector(L), self.matrix.createVecs()
        x.array[:] = u.x.array[: x.getLocalSize()]
        self.matrix.mult(x, product)
        return (b - product).norm() / b.norm()

    def survey(self, sources, receivers):
        return np.array([evaluate(self.solve(slod.PointSource(x)), receivers) for x in sources])


def direct(case, L):
    return Direct(case.a, case.bcs).solve(L)


def error(case, solver, L, **options):
    """Return the V-norm error of a solver against the fine solution."""
    return case.error(solver.solve(L, **options), direct(case, L))


def distance(u, reference):
    """Return the relative distance of the nodal values, ghosts included. It compiles no form."""
    comm = u.function_space.mesh.comm
    squares = [np.sum(abs(x) ** 2) for x in (u.x.array - reference.x.array, reference.x.array)]
    difference, size = comm.allreduce(np.array(squares))
    return np.sqrt(difference / size)


def misfit(data, reference):
    assert data.shape == reference.shape
    return np.linalg.norm(data - reference) / np.linalg.norm(reference)


def values_in_cells(u, x, cells):
    """Return DOLFINx's values at points, with the tightest pull-back that its version offers."""
    has_tolerance = "tol" in inspect.signature(u.eval).parameters
    return u.eval(x, cells, **({"tol": 1e-13} if has_tolerance else {}))


def evaluate(u, points):
    """Return the values at (n, gdim) points on every rank, by DOLFINx's own search."""
    mesh, points = u.function_space.mesh, np.asarray(points, dtype=float)
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
    near = dolfinx.geometry.compute_collisions_points(tree, x)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, x)
    found = [i for i in range(len(x)) if len(cells.links(i))]
    shape = tuple(u.function_space.value_shape)
    values, count = np.zeros((len(x), *shape), dtype=complex), np.zeros((len(x), *shape))
    if found:
        values[found] = u.eval(x[found], np.array([cells.links(i)[0] for i in found])).reshape(
            -1, *shape
        )
        count[found] = 1
    return mesh.comm.allreduce(values) / mesh.comm.allreduce(count)


def medium(mesh, kappa, A=lambda x: np.ones(x.shape[1]), degree=1):
    """Return the impedance problem. κ is a Constant and A a Function, so both can be changed."""
    return cases.impedance(
        mesh, fem.Constant(mesh, complex(kappa)), cases.cellwise(mesh, A), degree
    )


def ripples(x):
    """A mild coefficient for which no two patches are alike."""
    return 1.5 + 0.5 * np.sin(37 * x[0] + 11 * x[1] ** 2) * np.cos(23 * x[1] + 5 * x[2])


def smooth(x):
    """A complex source without symmetry."""
    return np.exp(2j * x[0] - x[2]) * (1 + x[1]) + 3 * x[0] * x[1]


def with_flow(case, mach=(0.3, 0.1)):
    """Add a mean flow, which makes the form neither symmetric nor Hermitian."""
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    M = fem.Constant(case.mesh, np.array(mach, dtype=complex))
    du, dv = ufl.dot(M, ufl.grad(u)), ufl.dot(M, ufl.grad(v))
    flow = (ufl.inner(-2j * case.kappa * du, v) - ufl.inner(du, dv)) * ufl.dx
    return cases.Case(case.V, case.a + flow, case.kappa, case.A, case.bcs)


def with_wall(case, value=0, where=lambda x: np.isclose(x[0], 0)):
    """Add a Dirichlet condition, by default on the left side."""
    tags = slod.tag_boundary(case.mesh, {1: where})
    bc = slod.dirichlet_bc(case.V, value, facet_tags=tags, tags=1)
    return cases.Case(case.V, case.a, case.kappa, case.A, [bc])


def constant_load(case, coarse):
    """Return the load of f ≡ 1."""
    return case.load(coarse.function(np.ones(coarse.num_cells)))


def random_load(case, coarse, seed=0):
    """Return the load of a random complex source that is constant on each coarse cell."""
    values = np.random.default_rng(seed).normal(size=(coarse.num_cells, 2)) @ [1, 1j]
    return case.load(coarse.function(values))


def noise(V, seed=0):
    """Return an assembled load that is random on every degree of freedom."""
    b = fem.Function(V).x
    b.array[:] = np.random.default_rng(seed).normal(size=(len(b.array), 2)) @ [1, 1j]
    return b


def localization_error(case, solver):
    """Return the error of the paper's method for a source that it leaves no other error for."""
    return error(case, solver, random_load(case, solver.coarse), source_correction=False)


def midpoints(mesh):
    """Return the (n, 3) midpoints of the owned cells."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, cells)


def box_labels(mesh, n):
    """Label the fine cells of the unit square by n × n boxes."""
    return (midpoints(mesh)[:, :2] * n).astype(int) @ [n, 1]


def triangles(n, comm=MPI.COMM_WORLD, **options):
    return dolfinx.mesh.create_unit_square(comm, n, n, **options)


def grid(n):
    """Return the points and the triangles of the unit square, as arrays to edit."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    corner = (np.indices((n, n)).reshape(2, -1).T @ [n + 1, 1])[:, None]
    return points, np.vstack([np.add(corner, [0, n + 1, n + 2]), np.add(corner, [0, n + 2, 1])])


def mesh_of(points, cells):
    """Make a mesh of triangles from arrays, less the points that no cell uses."""
    used, numbers = np.unique(cells, return_inverse=True)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, numbers.reshape(-1, 3), domain, points[used])


def unit_mesh(n, cell_type, comm=MPI.COMM_WORLD, ghosts=dolfinx.mesh.GhostMode.shared_facet):
    """Return the unit square or cube with n cells a side.

    ParMETIS fails on a graph without edges, so a single cell is cut out of a larger mesh.
    """
    dim = dolfinx.mesh.cell_dim(cell_type)
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    if n > 1:
        return create(comm, [[0] * dim, [1] * dim], [n] * dim, cell_type, ghost_mode=ghosts)
    larger = create(comm, [[0] * dim, [4] * dim], [4] * dim, cell_type)
    cells = dolfinx.mesh.locate_entities(larger, dim, lambda x: (x < 1.5).all(axis=0))
    return dolfinx.mesh.create_submesh(larger, dim, cells)[0]


def spare_communicators():
    """Count how many more communicators MPI will give this process, up to a few thousand."""
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)
