# %% [markdown]
"""
# SLOD from scratch

This builds the method of Freese, Hauck and Peterseim, *Super-localized Orthogonal Decomposition
for high-frequency Helmholtz problems*, from DOLFINx submeshes, PETSc and SLEPc. The numbers of
equations and sections are the paper's. No step uses `slod_fenicsx`, and every step is serial.
"""

# %%
from collections import Counter
from itertools import product

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from fixtures.common import Parser, say  # Only the command line, and printing.

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import ds, dx, grad, inner

#: Coarse cells along each side of the unit square.
SIZES = {"small": 10, "quick": 12, "full": 32}

N = SIZES[Parser(__doc__).parse().size]
H = 1 / N
COMM = MPI.COMM_SELF

# %% [markdown]
# ## The fine problem
#
# The Helmholtz equation with an impedance condition (2.1) has the weak form (2.2): find $u$ with
#
# $$
# a(u, v) = (\nabla u, \nabla v) - \kappa^2 (u, v) - \mathrm{i}\kappa (u, v)_{\partial\Omega}
# = (f, v)
# $$
#
# for all $v$. Errors are measured in the energy norm, $\|u\|_V^2 = \|\nabla u\|^2 + \kappa^2
# \|u\|^2$. Each coarse cell of side $H$ holds 4 × 4 bilinear elements, and $H\kappa = 1$.

# %%
kappa = 1 / H
domain = mesh.create_unit_square(COMM, 4 * N, 4 * N, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))


def matrices(V):
    """Return the matrices of the form a and of the energy norm, on the mesh of V."""
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    stiffness = inner(grad(u), grad(v)) * dx
    mass = kappa**2 * inner(u, v) * dx
    A = assemble_matrix(fem.form(stiffness - mass - 1j * kappa * inner(u, v) * ds))
    A.assemble()
    energy = assemble_matrix(fem.form(stiffness + mass))
    energy.assemble()
    return A, energy


def dense(array):
    """Return a copy of an array as a PETSc matrix."""
    columns = np.array(array, dtype=complex, order="F")
    return PETSc.Mat().createDense(array.shape, array=columns, comm=COMM)


def solve(A, loads):
    """Solve A x = b by an LU factorisation, for each column b of an array."""
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.setErrorIfNotConverged(True)
    solutions = dense(loads)
    ksp.matSolve(dense(loads), solutions)
    return solutions.getDenseArray().copy()


# %% [markdown]
# ## Patches
#
# The ideal method (3.2) seeks $u$ among the solutions for *sources*: loads that are constant on
# each coarse cell. Those solutions fill the domain. Section 4 looks for the sources whose solutions
# all but vanish outside a *patch* $\omega$, which is a coarse cell with $\ell$ layers around it.
#
# A patch is a submesh. $\Gamma$ is the part of its boundary that lies inside the domain. There we
# prescribe values, so the rows of $\Gamma$ in the patch's matrix become those of the identity.


# %%
def patch(centre, ell):
    """Return the space on a patch, the numbers of its unknowns in V, and its unknowns on Γ."""
    middle = H * (np.array(centre)[:, None] + 0.5)
    radius = H * (ell + 0.5)
    cells = mesh.locate_entities(domain, 2, lambda x: abs(x[:2] - middle).max(0) < radius + 1e-9)
    submesh, cell_map, _, _ = mesh.create_submesh(domain, 2, cells)
    V_patch = fem.functionspace(submesh, ("Lagrange", 1))

    parents = cell_map.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
    x = V_patch.tabulate_dof_coordinates().T[:2]
    in_V = np.zeros(x.shape[1], dtype=PETSc.IntType)
    in_V[V_patch.dofmap.list] = V.dofmap.list[parents]

    on_a_side = np.isclose(abs(x - middle), radius)
    side_is_inside = ~np.isclose(abs(x - 0.5), 0.5)
    gamma = np.flatnonzero((on_a_side & side_is_inside).any(axis=0))
    return V_patch, in_V, gamma.astype(PETSc.IntType)


def source_loads(V_patch):
    """Return B, with a column (g, v) for each coarse cell: g is 1/H on it, and zero elsewhere."""
    g = fem.Function(fem.functionspace(V_patch.mesh, ("DG", 0)))
    load = fem.form(inner(g, ufl.TestFunction(V_patch)) * dx)
    midpoints = g.function_space.tabulate_dof_coordinates()
    coarse_cell = midpoints[:, 0] // H * N + midpoints[:, 1] // H
    columns = []
    for K in np.unique(coarse_cell):
        g.x.array[:] = (coarse_cell == K) / H
        columns.append(fem.assemble_vector(load).array.copy())
    return np.column_stack(columns)


# %% [markdown]
# ## The best sources of a patch
#
# A source $g$ has the local solution $\varphi$, which is zero on $\Gamma$. For all such $v$,
#
# $$
# a_\omega(\varphi, v) = (g, v)_\omega. \qquad (4.2)
# $$
#
# Extended by zero, $\varphi$ fails to solve the global problem only by its flux through $\Gamma$.
# By (4.4) that flux is small if $g$ is almost orthogonal to the space $Y$ (4.5) of the
# *Helmholtz-harmonic* functions $y$. They take any values on $\Gamma$, and satisfy
#
# $$
# a_\omega(v, y) = 0. \qquad (4.3)
# $$
#
# So we take a basis of $Y$ that is orthonormal in the energy norm, and its products with the
# sources. The best $g$ is the right singular vector of that matrix for the smallest singular
# value, which is the $\sigma_T$ of (4.6) up to a constant. Section 6 samples $Y$ with random values
# on $\Gamma$. Our patches are small enough to take all of it.


# %%
def local_functions(V_patch, gamma, count):
    """Return the local solutions for the `count` best sources, and the largest σ among those."""
    A, energy = matrices(V_patch)
    A.zeroRows(gamma)
    B = source_loads(V_patch)

    # (4.3). It is an adjoint problem, which by (2.5) takes only a complex conjugation.
    values = np.zeros((len(B), len(gamma)))
    values[gamma] = np.eye(len(gamma))
    Y = SLEPc.BV().createFromMat(dense(solve(A, values).conj()))
    Y.setType("mat")
    Y.setMatrix(energy)
    Y.orthogonalize()

    # (4.6). SLEPc sorts the singular values from the largest to the smallest.
    orthonormal = Y.createMat()
    products = orthonormal.getDenseArray().conj().T @ B
    svd = SLEPc.SVD().create(COMM)
    svd.setOperators(dense(products))
    svd.setType("lapack")
    svd.solve()
    vector = PETSc.Vec().createSeq(B.shape[1], comm=COMM)
    sources = []
    for index in range(B.shape[1] - count, B.shape[1]):
        svd.getSingularTriplet(index, None, vector)
        sources.append(vector.array.copy())

    # (4.2)
    loads = B @ np.column_stack(sources)
    loads[gamma] = 0
    return solve(A, loads), svd.getValue(B.shape[1] - count)


# %% [markdown]
# ## The basis
#
# There is one function for each coarse cell, and their sources must be well independent
# (Assumption 5.1). Near the boundary a cell's patch lies inside that of a neighbour, and both would
# pick almost the same source. So such cells share the larger patch, which gives one function for
# each of them. The paper leaves this step to its supplement.


# %%
def basis(ell):
    """Return the sparse matrix Φ whose columns are the basis functions, and the largest σ."""
    nearest_with_a_whole_patch = np.clip(range(N), ell, N - 1 - ell)
    counts = Counter(product(nearest_with_a_whole_patch, repeat=2))
    Phi = PETSc.Mat().createAIJ((V.dofmap.index_map.size_local, N**2), comm=COMM)
    first = 0
    sigmas = []
    for centre, count in counts.items():
        V_patch, in_V, gamma = patch(centre, ell)
        functions, sigma = local_functions(V_patch, gamma, count)
        Phi.setValues(in_V, range(first, first + count), functions)
        first += count
        sigmas.append(sigma)
    Phi.assemble()
    return Phi, max(sigmas)


# %% [markdown]
# ## The coarse problem
#
# The method (5.1) is a Petrov–Galerkin method. Its test functions solve the adjoint patch problems,
# so by (2.5) they are the conjugates of the basis functions. As $a$ conjugates them once more, the
# system has a plain transpose: $\Phi^T A \Phi c = \Phi^T b$, and the solution is $\Phi c$.
#
# The error (5.4) has two parts. One is of order $H^2$ for a smooth $f$, and vanishes if $f$ is a
# source. The other is the *localization error*, which falls with $\sigma$. The load $f = 1$ of
# Section 6.1 shows the second alone. The load of Section 6.2 soon shows only the first.

# %%
A, energy = matrices(V)
x, y = ufl.SpatialCoordinate(domain)
right_sides = [fem.Constant(domain, 1 + 0j), ufl.sin(ufl.pi * x) * ufl.cos(ufl.pi * y)]
forms = [inner(f, ufl.TestFunction(V)) * dx for f in right_sides]
b = np.column_stack([fem.assemble_vector(fem.form(L)).array for L in forms])
fine = solve(A, b)


def norms(u):
    """Return the energy norm of each column."""
    weighted = energy.matMult(dense(u))
    return np.sqrt(np.sum(u.conj() * weighted.getDenseArray(), axis=0).real)


say(f"{len(b):,} fine unknowns and {N**2} coarse ones. Errors are relative to the fine solution.")
say("ℓ   largest σ   error, f = 1   error, smooth f")
solutions = {}
for ell in 1, 2, 3:
    Phi, sigma = basis(ell)
    coarse_matrix = Phi.transposeMatMult(A.matMult(Phi))
    coarse_loads = Phi.transposeMatMult(dense(b))
    c = solve(coarse_matrix, coarse_loads.getDenseArray())
    on_the_fine_mesh = Phi.matMult(dense(c))
    solutions[ell] = on_the_fine_mesh.getDenseArray().copy()
    errors = norms(solutions[ell] - fine) / norms(fine)
    say(f"{ell}   {sigma:9.1e}   {errors[0]:12.1e}   {errors[1]:15.1e}")

# %% [markdown]
# ## From here to the package
#
# `Solver(a, coarse, patches="cells", oversampling=ell)` builds this basis, and its
# `solve(L, source_correction=False)` is this method, for any mesh and under MPI. With
# `local_solver="submesh", selection="sampling"` it also takes these very steps. By default the
# package goes further: one larger patch serves many cells, equal patches are solved once, and a
# local correction removes the error of order $H^2$.
