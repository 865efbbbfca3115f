"""Connected sets of equally labelled fine cells, and how they touch across ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse._graphs import connect
from slod_fenicsx.support.cells import FineGeometry
from slod_fenicsx.support.parallel import concatenate_all, owner_of


@dataclass(frozen=True)
class Fragments:
    """The m fragments of all ranks. A fragment is connected, has one label, and lies on one rank.

    Attributes:
        comm: The mesh's communicator.
        of_cell: Fragment of each owned fine cell.
        labels: (m,) label of each fragment.
        sums: (m, 2 + gdim) number of fine cells, volume and first moments.
        lower: (m, gdim) lowest corners.
        upper: (m, gdim) highest corners.
        touches: (2, t) pairs of an owned vertex and a fragment that holds it.
    """

    comm: MPI.Comm
    of_cell: np.ndarray
    labels: np.ndarray
    sums: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    touches: np.ndarray

    def totals(self, union: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return fine cell counts, volumes and centres when fragment i joins `union[i]`."""
        count, volume, *moments = (np.bincount(union, column) for column in self.sums.T)
        return count.astype(np.int64), volume, np.column_stack(moments) / volume[:, None]

    def bounds(self, union: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest corners of the unions."""
        return _bounds(union, union.max() + 1, self.lower, self.upper)

    def contacts(self, union: np.ndarray) -> sp.csr_array:
        """Count the vertices that two unions share; the diagonal is positive. Collective."""
        n = union.max() + 1
        vertex, fragment = self.touches
        shape = (vertex.max(initial=0) + 1, n)
        incidence = sp.csr_array((np.ones(len(vertex)), (vertex, union[fragment])), shape=shape)
        incidence.data[:] = 1
        mine = (incidence.T @ incidence).tocoo()
        row, col, count = (concatenate_all(self.comm, a) for a in (mine.row, mine.col, mine.data))
        return sp.csr_array((count, (row, col)), shape=(n, n)) + sp.eye_array(n, format="csr")


def find_fragments(mesh: dolfinx.mesh.Mesh, fine: FineGeometry, labels: np.ndarray) -> Fragments:
    """Split the owned fine cells into fragments, connected through vertices. Collective."""
    comm, vertex_map = mesh.comm, mesh.topology.index_map(0)
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array
    vertices = vertices.reshape(-1, len(mesh.ufl_cell().sub_entities(0)))[: len(labels)]

    # Another rank may hold a vertex too, and then its owner must hear of every fragment there.
    shared = np.zeros(vertex_map.size_local + vertex_map.num_ghosts, dtype=bool)
    shared[vertex_map.size_local :] = True
    shared[owner_of(comm, vertex_map.size_local, vertex_map.ghosts)[1]] = True

    of_cell, first, vertex, fragment = connect(vertices, labels, shared.view(np.uint8))
    offset = sum(comm.allgather(len(first))[: comm.rank])
    router, vertex = owner_of(comm, vertex_map.size_local, vertex_map.local_to_global(vertex))
    weights = [np.ones(len(labels)), fine.volumes, *(fine.volumes * fine.midpoints.T)]
    sums = np.column_stack([np.bincount(of_cell, w, len(first)) for w in weights])
    lower, upper = _bounds(of_cell, len(first), fine.lower, fine.upper)
    everywhere = (concatenate_all(comm, a) for a in (labels[first], sums, lower, upper))
    touches = np.stack([vertex, router.send(fragment + offset)])
    return Fragments(comm, of_cell + offset, *everywhere, touches=touches)  # type: ignore[misc]


def _bounds(
    union: np.ndarray, n: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full((lower.shape[1], n), np.inf), np.full((lower.shape[1], n), -np.inf)
    for axis in range(len(low)):
        np.minimum.at(low[axis], union, lower[:, axis])
        np.maximum.at(high[axis], union, upper[:, axis])
    return low.T.copy(), high.T.copy()
