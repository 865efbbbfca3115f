"""The direct solver in plain DOLFINx and PETSc, as the reference for SLOD's fields and surveys."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, geometry, la
from dolfinx.fem.petsc import assemble_matrix

import slod_fenicsx as slod

#: The loads that go through the factors at once.
BLOCK = 25


class Direct:
    """MUMPS's LDLᵀ factors of a complex symmetric form, whose Dirichlet values are zero."""

    def __init__(self, a, bcs) -> None:
        self.V, self._a, self._bcs = a.arguments()[0].ufl_function_space(), fem.form(a), bcs
        self._matrix = assemble_matrix(self._a, bcs=bcs)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = PETSc.KSP().create(self.V.mesh.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky")
        self._ksp.pc.setFactorSolverType("mumps")
        self._ksp.pc.setFactorSetUpSolverType()
        self._ksp.pc.getFactorMatrix().setMumpsIcntl(7, 0)  # AMD
        self._ksp.pc.getFactorMatrix().setMumpsIcntl(14, 50)
        self._ksp.setUp()

    def __enter__(self) -> "Direct":
        return self

    def __exit__(self, kind, *_) -> None:
        if kind is None:  # Else the other ranks may never get here.
            self._ksp.destroy()
            self._matrix.destroy()

    def refactor(self) -> None:
        """Assemble and factor again. The ordering and the symbolic analysis are kept."""
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._a, bcs=self._bcs)
        self._matrix.assemble()
        self._ksp.setUp()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Return the (dofs with ghosts, k) fields for this rank's share of k loads."""
        dofmap, k = self.V.dofmap, loads.shape[1]
        owned, comm = dofmap.index_map.size_local * dofmap.index_map_bs, self.V.mesh.comm
        block = la.vector(dofmap.index_map, dofmap.index_map_bs * k, dtype=complex)
        values = block.array.reshape(-1, k)
        values[:] = loads
        block.scatter_reverse(la.InsertMode.add)
        for bc in self._bcs:
            values[bc.dof_indices()[0]] = 0
        B, X = (PETSc.Mat().createDense(((owned, None), (None, k)), comm=comm) for _ in "BX")
        B.getDenseArray()[:] = values[:owned]
        B.assemble()
        X.assemble()
        self._ksp.matSolve(B, X)
        values[:owned] = X.getDenseArray(readonly=True)
        B.destroy()
        X.destroy()
        block.scatter_forward()
        return values

    def field(self, L) -> fem.Function:
        """Return the solution for a linear form or a `PointSource`."""
        if isinstance(L, slod.PointSource):
            load = L.assemble(self.V)
            load.array[load.index_map.size_local * load.block_size :] = 0
        else:
            load = fem.assemble_vector(fem.form(L))
        u = fem.Function(self.V)
        u.x.array[:] = self.solve(load.array[:, None])[:, 0]
        return u

    def shots(self, loads: sp.csr_array) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the fields for the rows of `point_values`, a block at a time."""
        for first in range(0, loads.shape[0], BLOCK):
            rows = slice(first, first + BLOCK)
            yield rows, self.solve(loads[rows].T.toarray(order="C"))

    def survey(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Return what `Solver.survey` does, for Lagrange elements on a mesh of rectangles."""
        d = self.V.dofmap.bs
        loads, values = (
            sp.kron(point_values(self.V, points), sp.eye_array(d), format="csr")
            for points in (sources, receivers)
        )
        data = np.vstack([(values @ fields).T for _, fields in self.shots(loads)])
        data = self.V.mesh.comm.allreduce(data)
        return data if d == 1 else data.reshape(len(sources), d, -1, d).transpose(0, 2, 1, 3)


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
