"""A survey in plain DOLFINx, one fine field at a time, as the reference for SLOD's."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, geometry, la
from dolfinx.fem.petsc import LinearProblem


def fine_survey(
    solved: LinearProblem, bcs: list[fem.DirichletBC], sources: np.ndarray, receivers: np.ndarray
) -> np.ndarray:
    """Return the (sources, receivers) data, with the factorisation of a solved problem.

    The mesh must consist of rectangles, and any Dirichlet values must be zero.
    """
    V = solved.u.function_space
    values = point_values(V, np.vstack([sources, receivers]))
    load, u, data = fem.Function(V).x, fem.Function(V).x, []
    for source in range(len(sources)):
        load.array[:] = values[[source]].toarray()[0]
        load.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(load.array)
        solved.solver.solve(load.petsc_vec, u.petsc_vec)
        u.scatter_forward()
        data.append(values[len(sources) :] @ u.array)
    return V.mesh.comm.allreduce(np.array(data))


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
