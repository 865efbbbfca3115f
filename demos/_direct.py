"""The fine problem in plain DOLFINx, as the reference for complex symmetric forms."""

from mpi4py import MPI  # noqa: F401  MPI must start before PETSc does.
from petsc4py import PETSc

import cases
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry, la
from dolfinx.fem.petsc import assemble_matrix


class DirectSolver:
    """Factors once, as LDLᵀ by MUMPS. Any Dirichlet values must be zero."""

    def __init__(self, case: cases.Case) -> None:
        self.case = case
        matrix = assemble_matrix(fem.form(case.a), bcs=case.bcs)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(case.mesh.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.pc.setType("cholesky")
        self.ksp.pc.setFactorSolverType("mumps")
        self.ksp.pc.setFactorSetUpSolverType()
        factor = self.ksp.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 0)  # AMD, the quickest ordering in 2D
        factor.setMumpsIcntl(14, 50)  # room for pivoting, in per cent

    def solve(self, L: ufl.Form) -> fem.Function:
        """Return the fine finite element solution."""
        return self._solve(fem.assemble_vector(fem.form(L)))

    def _solve(self, load: la.Vector) -> fem.Function:
        load.scatter_reverse(la.InsertMode.add)
        for bc in self.case.bcs:
            bc.set(load.array)
        u = fem.Function(self.case.V)
        self.ksp.solve(load.petsc_vec, u.x.petsc_vec)
        u.x.scatter_forward()
        return u

    def survey(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Return the (sources, receivers) data on a grid of rectangles, one field at a time."""
        values = point_values(self.case.V, np.vstack([sources, receivers]))
        record, load, data = values[len(sources) :], fem.Function(self.case.V).x, []
        for source in range(len(sources)):
            load.array[:] = values[[source]].toarray()[0]
            data.append(record @ self._solve(load).x.array)
        return self.case.mesh.comm.allreduce(np.array(data))


def point_values(V: fem.FunctionSpace, points: np.ndarray) -> sp.csr_array:
    """Return this rank's share of the basis functions' values, (points, dofs with ghosts)."""
    mesh, index_map = V.mesh, V.dofmap.index_map
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tree = geometry.bb_tree(mesh, 2, padding=1e-6, entities=owned)
    # Rectangles are their own bounding boxes, so any hit will do.
    hits = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 1))))
    here = np.diff(hits.offsets) > 0
    # A point on the border between ranks is found by each of them.
    finders = mesh.comm.allreduce(here.astype(int))
    values = sp.lil_array((len(points), index_map.size_local + index_map.num_ghosts))
    for i in np.flatnonzero(here):
        cell = hits.links(i)[0]
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], :2]
        X = mesh.geometry.cmaps[0].pull_back(points[[i]], corners)
        basis = V.element.basix_element.tabulate(0, X).ravel()
        values[i, V.dofmap.cell_dofs(cell)] = basis / finders[i]
    return values.tocsr()
