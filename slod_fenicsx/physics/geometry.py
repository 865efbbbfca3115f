"""Coordinates of a distributed mesh, without a loop over its cells."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, entities_to_geometry

from slod_fenicsx.support import compat


def bounding_box(mesh: Mesh) -> npt.NDArray[np.float64]:
    """Return the lowest and the highest corner of the whole mesh, shape (2, gdim). Collective."""
    columns = mesh.geometry.x.T[: mesh.geometry.dim]
    box = np.array([[x.min(initial=np.inf), -x.max(initial=-np.inf)] for x in columns], dtype=float)
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return np.array([box[:, 0], -box[:, 1]])


def cell_widths(mesh: Mesh, cells: npt.NDArray[np.intp], axis: int) -> npt.NDArray[np.float64]:
    """Return the extent of some cells along one axis, shape (len(cells),)."""
    return np.ptp(mesh.geometry.x[compat.nodes_of_cells(mesh)[cells], axis], axis=1)


def facet_vertices(mesh: Mesh, facets: npt.NDArray[np.int32]) -> npt.NDArray[np.float64]:
    """Return the facets' vertex coordinates, shape (num_facets, vertices per facet, 3).

    The connectivity from facets to cells must exist.
    """
    num_vertices = compat.vertices_per_facet(mesh)
    if len(facets) == 0:
        return np.empty((0, num_vertices, 3))
    nodes = entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
    return mesh.geometry.x[nodes[:, :num_vertices]]
