"""Move points that lie on a curved boundary or surface, and so just off the mesh, onto the mesh.

A chord of length L on a circle, whose neighbours turn away by the angle θ, stays within Lθ/8 of
the circle. So the turning of the facets tells how far outside the true boundary can be. Beside a
flat side, or a hole, it tells that nothing can. In the same way, the turning of the cells of a
manifold tells how far the true curve or surface can be from them.
"""

import itertools

import basix
import numpy as np
from dolfinx.mesh import Mesh

from slod_fenicsx.physics.boundaries import boundary_facets, has_mixed_facets
from slod_fenicsx.physics.location import cell_nodes, points_in_boxes, push_forward
from slod_fenicsx.support import compat
from slod_fenicsx.support.arrays import ranges
from slod_fenicsx.support.parallel import concatenate_all

#: Facets that turn by more meet in a corner. A pentagon still passes for a circle.
_CORNER = np.radians(75)

#: The gap allowed, as a share of Lθ. Above 1/8, since facets and curvature are seldom even.
_GAP = 1 / 3

#: Curved cells follow the boundary much more closely, and are allowed this share of that gap.
_CURVED_CELLS = 0.2

#: The gap closes towards the vertices, down to this share, which forgives rounded coordinates.
_AT_VERTICES = 0.1


def onto_mesh(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    """Move (n, gdim) points outside the mesh onto it, if curvature explains the gap. Collective.

    Returns:
        The nearest point of the mesh for those that it does, and the others as they were.
    """
    if mesh.topology.dim < mesh.geometry.dim:
        return _onto_manifold(mesh, x)
    if mesh.topology.dim == 1 or has_mixed_facets(mesh):
        return x
    return _onto_boundary(mesh, x)


def _onto_boundary(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    """Move points onto the boundary facets of a mesh with tdim = gdim. Collective."""
    dim = mesh.geometry.dim
    comm = mesh.comm
    cells, local = _boundary_simplices(mesh)
    nodes = compat.nodes_of_cells(mesh)[cells[:, None], local]
    vertices = mesh.geometry.x[nodes, :dim]
    lower, upper = vertices.min(axis=1).T, vertices.max(axis=1).T
    reach = _GAP * np.linalg.norm(upper - lower, axis=0)
    point, facet = points_in_boxes(x, lower - reach, upper + reach)

    # The neighbours of a facet may belong to other ranks.
    numbers = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    normals = _normals(vertices, cell_nodes(mesh, cells).mean(axis=1))
    surface = [concatenate_all(comm, array) for array in (numbers, vertices, normals)]
    first = sum(comm.allgather(len(cells))[: comm.rank])
    curved = compat.coordinate_element(mesh).degree > 1
    allowed = _gaps(first + facet, *surface, curved=curved)

    corners = basix.geometry(mesh.basix_cell())[local[facet]]
    weights, shift = _nearest(mesh, cell_nodes(mesh, cells[facet]) - x[point, None], corners)
    allowed *= np.minimum(1, _AT_VERTICES + 2 * (1 - (weights**2).sum(axis=1)))
    distance = np.linalg.norm(shift, axis=1)
    explained = concatenate_all(comm, point[distance <= allowed])
    point, distance, shift = (concatenate_all(comm, array) for array in (point, distance, shift))
    order = np.lexsort((*shift.T, distance))
    order = order[np.isin(point[order], explained)]
    moved, nearest = np.unique(point[order], return_index=True)
    result = x.copy()
    result[moved] += shift[order[nearest]]
    return result


def _onto_manifold(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    """Move points onto the cells of a curve or a surface. Collective."""
    tdim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(tdim).size_local)
    local = np.tile(np.arange(compat.vertices_per_cell(mesh)), (len(cells), 1))
    if not compat.has_simplices(mesh):
        cells, local = _halves(mesh, cells, local)
    nodes = compat.nodes_of_cells(mesh)[cells[:, None], local]
    vertices = mesh.geometry.x[nodes, : mesh.geometry.dim]
    lower, upper = vertices.min(axis=1).T, vertices.max(axis=1).T
    # This reach finds the simplex nearest to a point, and also its neighbours.
    diameters = np.linalg.norm(upper - lower, axis=0)
    point, simplex = points_in_boxes(x, lower - diameters, upper + diameters)

    corners = basix.geometry(mesh.basix_cell())[local[simplex]]
    _, shift = _nearest(mesh, cell_nodes(mesh, cells[simplex]) - x[point, None], corners)
    edges = vertices[simplex, 1:] - vertices[simplex, :1]
    tangents = np.linalg.qr(edges.transpose(0, 2, 1)).Q
    numbers = mesh.geometry.index_map().local_to_global(nodes[simplex].ravel())
    # The simplices around a point may belong to several ranks.
    point, shift, tangents, numbers, diameters = (
        concatenate_all(mesh.comm, array)
        for array in (point, shift, tangents, numbers.reshape(-1, tdim + 1), diameters[simplex])
    )

    distance = np.linalg.norm(shift, axis=1)
    order = np.lexsort((*shift.T, distance))
    found, first = np.unique(point[order], return_index=True)
    nearest = order[first]
    # Compare each simplex with the one that is nearest to the same point.
    index = np.searchsorted(found, point)
    adjacent = (numbers[:, :, None] == numbers[nearest[index], None]).any(axis=(1, 2))
    overlap = tangents.transpose(0, 2, 1) @ tangents[nearest[index]]
    angles = np.arccos(np.linalg.svd(overlap, compute_uv=False)[:, -1].clip(max=1))
    smooth = adjacent & (angles < _CORNER)
    turning = np.zeros(len(found))
    np.maximum.at(turning, index[smooth], angles[smooth])

    share = _GAP * (_CURVED_CELLS if compat.coordinate_element(mesh).degree > 1 else 1)
    explained = distance[nearest] <= share * diameters[nearest] * turning
    result = x.copy()
    result[found[explained]] += shift[nearest[explained]]
    return result


def _boundary_simplices(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned boundary facets, with quadrilaterals cut in two. Collective.

    Returns:
        The (n,) cell of each segment or triangle, and its (n, gdim) vertices within that cell.
    """
    dim = mesh.topology.dim
    facets = boundary_facets(mesh)
    mesh.topology.create_connectivity(dim, dim - 1)
    to_cells = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    table = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    of_cells = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(table))
    local = table[(of_cells[cells] == facets[:, None]).argmax(axis=1)]
    return (cells, local) if local.shape[1] == dim else _halves(mesh, cells, local)


def _halves(mesh: Mesh, cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut quadrilaterals, given by (n,) cells and (n, 4) vertices within them, into triangles."""
    # The diagonal starts at the lowest vertex, so that it is the same in any numbering.
    vertices = mesh.geometry.x[compat.nodes_of_cells(mesh)[cells[:, None], local]]
    lowest = np.lexsort(vertices.transpose(2, 0, 1))[:, :1]
    halves = [np.take_along_axis(local, lowest ^ [0, side, 3], axis=1) for side in (1, 2)]
    return np.tile(cells, 2), np.vstack(halves)


def _normals(vertices: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the unit normals of (n, gdim, gdim) facets that point away from (n, gdim) points."""
    edges = vertices[:, 1:] - vertices[:, :1]
    flat = vertices.shape[2] == 2
    normals = edges[:, 0, ::-1] * [1, -1] if flat else np.cross(edges[:, 0], edges[:, 1])
    outwards = np.sign((normals * (vertices[:, 0] - inside)).sum(axis=1))
    return normals * (outwards / np.linalg.norm(normals, axis=1))[:, None]


def _gaps(facets: np.ndarray, *surface: np.ndarray, curved: bool) -> np.ndarray:
    """Return how far the true boundary may be from the middle of some facets.

    Args:
        facets: The (m,) facets in question.
        surface: For all n facets of the boundary, the (n, gdim) numbers of their vertices, the
            (n, gdim, gdim) coordinates of those, and the (n, gdim) normals.
        curved: Whether the cells are curved. They can then miss a concave boundary too.
    """
    numbers, vertices, normals = surface
    dim = numbers.shape[1]
    order = np.argsort(numbers.ravel())
    ascending = numbers.ravel()[order]

    def neighbours(of: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the facets that continue each smoothly: its place, their shared vertex, theirs."""
        first, last = (np.searchsorted(ascending, numbers[of].ravel() + end) for end in (0, 1))
        place, vertex = np.divmod(np.repeat(np.arange(len(first)), last - first), dim)
        other = order[ranges(first, last - first)] // dim
        smooth = (normals[of[place]] * normals[other]).sum(axis=1) > np.cos(_CORNER)
        smooth &= other != of[place]
        return place[smooth], vertex[smooth], other[smooth]

    asked, back = np.unique(facets, return_inverse=True)
    asker, _, beside = neighbours(asked)
    near = np.union1d(asked, beside)
    place, vertex, other = neighbours(near)
    own = vertices[near[place]]
    turn = normals[other] - normals[near[place]]
    bend = np.ptp(((own - own[:, :1]) * turn[:, None]).sum(axis=2), axis=1)  # Lθ
    if not curved:
        bend *= (turn * (vertices[other] - own).sum(axis=1)).sum(axis=1) > 0
    at_vertices = np.full((len(near), dim), np.nan)
    np.fmax.at(at_vertices, (place, vertex), bend)
    # A curve bends at every vertex of a facet, and a kink between flat sides only at some.
    bends = np.nan_to_num(np.fmin.reduce(at_vertices, axis=1))
    # At an inflection a curve is straight too, but there the next facet bends.
    result = bends[np.searchsorted(near, asked)]
    np.maximum.at(result, asker, bends[np.searchsorted(near, beside)] / 2)
    return _GAP * (_CURVED_CELLS if curved else 1) * result[back]


def _nearest(mesh: Mesh, nodes: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the point nearest to the origin on one simplex per cell, by the Gauss-Newton method.

    Args:
        mesh: The mesh.
        nodes: The cells, (n, nodes per cell, gdim).
        corners: The reference coordinates of the simplices' k vertices, (n, k, tdim).

    Returns:
        The point's (n, k) barycentric coordinates on the simplex, and its (n, gdim) position.
    """
    weights = np.full(corners.shape[:2], 1 / corners.shape[1])
    if len(nodes) == 0:
        return weights, np.zeros((0, mesh.geometry.dim))
    for _ in range(4):
        X = weights[:, None] @ corners
        x, J = push_forward(mesh, nodes, X[:, 0])
        weights = _nearest_on_simplices(x[:, None] + (corners - X) @ J.transpose(0, 2, 1))
    return weights, push_forward(mesh, nodes, (weights[:, None] @ corners)[:, 0])[0]


def _nearest_on_simplices(vertices: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates nearest to the origin, for (n, k, gdim) vertices."""
    count, k, _ = vertices.shape
    best = np.zeros((count, k))
    least = np.full(count, np.inf)
    # The nearest point is the foot of the perpendicular on a vertex, an edge or the face.
    for size in range(1, k + 1):
        for first, *rest in itertools.combinations(range(k), size):
            weights = np.zeros((count, k))
            if rest:
                edges = vertices[:, rest] - vertices[:, [first]]
                weights[:, rest] = -(vertices[:, [first]] @ np.linalg.pinv(edges))[:, 0]
            weights[:, first] = 1 - weights.sum(axis=1)
            distance = np.linalg.norm((weights[:, None] @ vertices)[:, 0], axis=1)
            better = (weights >= 0).all(axis=1) & (distance < least)
            best[better] = weights[better]
            least[better] = distance[better]
    return best
