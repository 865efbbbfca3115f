"""Connected sets of equally labelled fine cells, and how they touch across ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse._graphs import connect
from slod_fenicsx.support import compat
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
        # A vertex counts once, however many fragments of a union hold it.
        incidence.data[:] = 1
        local = (incidence.T @ incidence).tocoo()
        rows = concatenate_all(self.comm, local.row)
        columns = concatenate_all(self.comm, local.col)
        counts = concatenate_all(self.comm, local.data)
        contacts = sp.csr_array((counts, (rows, columns)), shape=(n, n))
        return contacts + sp.eye_array(n, format="csr")


def find_fragments(mesh: dolfinx.mesh.Mesh, fine: FineGeometry, labels: np.ndarray) -> Fragments:
    """Split the owned fine cells into fragments, connected through vertices. Collective."""
    comm = mesh.comm
    vertex_map = mesh.topology.index_map(0)
    num_owned = vertex_map.size_local
    cell_vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array
    cell_vertices = cell_vertices.reshape(-1, compat.vertices_per_cell(mesh))[: len(labels)]

    # Another rank may hold a vertex too, and then its owner must hear of every fragment there.
    is_shared = np.zeros(num_owned + vertex_map.num_ghosts, dtype=bool)
    is_shared[num_owned:] = True
    _, ghosts_elsewhere = owner_of(comm, num_owned, vertex_map.ghosts)
    is_shared[ghosts_elsewhere] = True

    of_cell, first_cell, vertex, fragment = connect(cell_vertices, labels, is_shared.view(np.uint8))
    num_fragments = len(first_cell)
    offset = sum(comm.allgather(num_fragments)[: comm.rank])
    exchange, owned_vertex = owner_of(comm, num_owned, vertex_map.local_to_global(vertex))
    touches = np.stack([owned_vertex, exchange.send(fragment + offset)])

    moments = fine.volumes * fine.midpoints.T
    terms = [np.ones(len(labels)), fine.volumes, *moments]
    sums = np.column_stack([np.bincount(of_cell, term, num_fragments) for term in terms])
    lower, upper = _bounds(of_cell, num_fragments, fine.lower, fine.upper)
    return Fragments(
        comm=comm,
        of_cell=of_cell + offset,
        labels=concatenate_all(comm, labels[first_cell]),
        sums=concatenate_all(comm, sums),
        lower=concatenate_all(comm, lower),
        upper=concatenate_all(comm, upper),
        touches=touches,
    )


def _bounds(
    union: np.ndarray, n: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, gdim) corners of the bounding boxes when box i joins `union[i]`."""
    dim = lower.shape[1]
    low = np.full((dim, n), np.inf)
    high = np.full((dim, n), -np.inf)
    for axis in range(dim):
        np.minimum.at(low[axis], union, lower[:, axis])
        np.maximum.at(high[axis], union, upper[:, axis])
    return low.T.copy(), high.T.copy()
