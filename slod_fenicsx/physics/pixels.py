"""The sparse linear maps from the pixels of an image to a discontinuous Lagrange space.

The image is a function f that is constant on each pixel. Its L² projection on a cell K, with the
basis φ and the mass matrix M, has the coefficients M⁻¹ Σₚ fₚ ∫ φ, with the integral over the part
of K in the pixel p. For degree zero that is the mean. The parts are found by cutting the cell
along the edges of the pixels, which is exact for affine cells, and for the mean on any
quadrilateral with straight sides. Other cells are first divided into small affine simplices.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh

from slod_fenicsx.physics.clipping import Pieces, cut, trim_boxes, trim_simplices
from slod_fenicsx.physics.rasters import Raster
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import cell_midpoints

#: In pixels. Far above the rounding of coordinates, and far below anything that is meant.
PIXEL_TOLERANCE = 1e-6
#: A cell is a box if it differs from one by less than this share of its size.
_BOX = 1e-10
#: The simplices of a cell that is not affine follow it to this share of its size, if that takes
#: no more divisions of an edge than are listed here for each dimension.
_BENT, _MOST_DIVISIONS = 1e-3, {1: 32, 2: 8, 3: 3}
#: Work arrays hold about so many numbers.
_BATCH = 2**20


def midpoint_map(V: fem.FunctionSpace, raster: Raster) -> sp.csr_array:
    """Return the map that gives each cell the pixel at its midpoint.

    It has a row for each owned degree of freedom, and a column for each pixel of the flat image.
    """
    # The shift keeps rounding from deciding for midpoints that lie on a pixel's edge.
    positions = raster.positions(cell_midpoints(V.mesh)) + PIXEL_TOLERANCE
    pixels = np.ravel_multi_index(tuple(positions.astype(np.int64).T), raster.shape, mode="clip")
    dofs = V.dofmap.list[: len(pixels)]
    columns = np.empty(dofs.size, dtype=np.int64)
    columns[dofs] = pixels[:, None]
    entries = (np.ones(dofs.size), columns, np.arange(dofs.size + 1))
    return sp.csr_array(entries, shape=(dofs.size, np.prod(raster.shape)))


def projection_map(V: fem.FunctionSpace, raster: Raster) -> sp.csr_array:
    """Return the L² projection, laid out as `midpoint_map`, of an image that is zero outside.

    The rows of a cell within one pixel are exactly those of `midpoint_map`.
    """
    mesh = V.mesh
    matrix = midpoint_map(V, raster)
    positions = raster.positions(mesh.geometry.x.astype(float, copy=False))
    nearest = np.round(positions)
    positions = np.where(np.abs(positions - nearest) <= PIXEL_TOLERANCE, nearest, positions)
    cells, is_outside = _cells_across_pixels(mesh, positions, raster.shape)
    matrix.data[V.dofmap.list[: len(is_outside)][is_outside]] = 0
    matrix.eliminate_zeros()
    if not len(cells):
        return matrix
    blocks = [matrix]
    # This says which row of the stacked blocks belongs to each degree of freedom.
    rows = np.arange(matrix.shape[0])
    count = len(rows)
    for division, group in _divisions(V, cells, positions):
        for some in np.array_split(group, -(-len(group) // division.cells_per_batch)):
            blocks.append(division.project(some, positions, raster.shape))
            dofs = V.dofmap.list[some].ravel()
            rows[dofs] = count + np.arange(len(dofs))
            count += len(dofs)
    return sp.vstack(blocks, format="csr")[rows]


def _cells_across_pixels(
    mesh: Mesh, positions: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cells that cross the edge of a pixel, and marks of those outside all."""
    num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = np.ascontiguousarray(compat.nodes_of_cells(mesh)[:num_cells].T)
    is_across = np.zeros(num_cells, dtype=bool)
    is_outside = np.zeros(num_cells, dtype=bool)
    for along_axis, size in zip(positions.T, shape, strict=True):
        at_nodes = along_axis[nodes]
        first = np.floor(at_nodes.min(axis=0))
        end = np.ceil(at_nodes.max(axis=0))
        is_across |= end - first > 1
        # A cell of a surface may lie flat in the first or the last face of the image.
        is_flat = first == end
        is_outside |= (end + is_flat <= 0) | (first - is_flat >= size)
    return np.flatnonzero(is_across & ~is_outside), is_outside


class _Division:
    """The reference cell as one box, or as some simplices, on which cells are taken to be affine.

    Attributes:
        cells_per_batch: How many cells to project on at a time.
    """

    def __init__(self, V: fem.FunctionSpace, divisions: int) -> None:
        """Divide each edge into so many parts. With none, the cell is a box."""
        mesh = V.mesh
        dim = mesh.topology.dim
        self._mesh = mesh
        self._element = V.ufl_element().basix_element
        degree = self._element.degree
        self._trim: Callable[[Pieces], Pieces] = trim_simplices if divisions else trim_boxes
        if divisions:
            self._vertices = _simplices(mesh, divisions)
            kind = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
            # A product of polynomials along the axes has this total degree.
            degree *= 1 if compat.has_simplices(mesh) else dim
        else:
            self._vertices = np.eye(dim + 1, dim, -1)[None]
            kind = mesh.basix_cell()
        self._rule = _affine_rule(kind, degree)
        self._geometry = _tabulate(_geometry_element(mesh), self._vertices)
        points, weights = _affine_rule(kind, 2 * degree)
        basis = _tabulate(self._element, points @ self._vertices)
        self._masses = (basis.mT * weights) @ basis
        self.cells_per_batch = max(1, _BATCH // (16 * len(self._vertices) + self._element.dim**2))

    def project(
        self, cells: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]
    ) -> sp.csr_array:
        """Return the rows of the projection for some cells, one cell after the other."""
        nodes = compat.nodes_of_cells(self._mesh)[cells]
        x = self._at_vertices(self._mesh.geometry.x[nodes])
        edges = x[:, :, 1:] - x[:, :, :1]
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))
        volumes /= volumes.sum(axis=1, keepdims=True)
        vertices = self._at_vertices(positions[nodes])
        if self._element.degree:
            reference = np.broadcast_to(self._vertices, (len(cells), *self._vertices.shape))
            vertices = np.concatenate([vertices, reference], axis=-1)
        owners = np.repeat(np.arange(len(cells)), len(self._vertices))
        vertices = vertices.reshape(len(owners), *vertices.shape[2:])
        moments = self._moments(Pieces(owners, 0 * owners, volumes.ravel(), vertices), shape)
        inverses = np.linalg.inv(np.tensordot(volumes, self._masses, 1))
        diagonal = np.arange(len(cells) + 1)
        return sp.bsr_array((inverses, diagonal[:-1], diagonal)).tocsr() @ moments

    def _at_vertices(self, at_nodes: np.ndarray) -> np.ndarray:
        """Interpolate (cells, nodes, c) coordinates to (cells, pieces, vertices, c)."""
        first = at_nodes[:, None, :1]
        return first + self._geometry @ (at_nodes[:, None] - first)

    def _moments(self, pieces: Pieces, shape: tuple[int, ...]) -> sp.csr_array:
        """Return the integral of each basis function of each cell over each pixel."""
        size = self._element.dim
        num_pixels = int(np.prod(shape))
        points, weights = self._rule
        batch = max(1, _BATCH // (32 + len(weights) * size))
        pairs = [np.zeros(0, dtype=int)]
        integrals = [np.zeros((0, size))]
        for trimmed in cut(pieces, shape, self._trim, batch):
            parts = trimmed.take(np.flatnonzero(trimmed.volumes))
            means = np.ones((len(parts.cells), 1))
            if self._element.degree:
                means = weights @ _tabulate(self._element, points @ parts.vertices)
            distinct, which = np.unique(
                parts.cells * num_pixels + parts.pixels, return_inverse=True
            )
            sums = sp.csc_array(
                (parts.volumes, which, np.arange(len(which) + 1)), (len(distinct), len(which))
            )
            pairs.append(distinct)
            integrals.append(sums @ means)
        cells, pixels = np.divmod(np.concatenate(pairs), num_pixels)
        rows = cells[:, None] * size + np.arange(size)
        entries = (np.concatenate(integrals).ravel(), (rows.ravel(), np.repeat(pixels, size)))
        return sp.csr_array(entries, shape=((pieces.cells[-1] + 1) * size, num_pixels))


def _divisions(
    V: fem.FunctionSpace, cells: np.ndarray, positions: np.ndarray
) -> Iterator[tuple[_Division, np.ndarray]]:
    """Group some cells by the division that each needs."""
    mesh = V.mesh
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("Prisms and pyramids cannot be cut into pixels. Pass sampling='midpoint'.")
    dim = mesh.topology.dim
    geometry = _geometry_element(mesh)
    nodes = compat.nodes_of_cells(mesh)[cells]
    # These vertices are the neighbours of the first one.
    neighbours = 1 + np.arange(dim) if compat.has_simplices(mesh) else 2 ** np.arange(dim)
    bend = np.zeros(len(cells))
    for coordinate in mesh.geometry.x.T[: mesh.geometry.dim]:
        x = coordinate[nodes.T] - coordinate[nodes[:, 0]]
        distance = np.abs(x - geometry.points @ x[neighbours]).max(axis=0)
        bend = np.maximum(bend, distance / np.maximum(np.ptp(x, axis=0), np.finfo(float).tiny))
    # A simplex misses the cell by a quarter of its own bend, which falls with the square.
    divisions = np.ceil(np.sqrt(bend / (4 * _BENT))).astype(int).clip(1, _MOST_DIVISIONS[dim])
    if mesh.geometry.dim == 2 and geometry.degree == 1 and V.ufl_element().degree == 0:
        divisions[:] = 1
    if not compat.has_simplices(mesh):
        steps = np.abs(positions[nodes[:, neighbours].T] - positions[nodes[:, 0]])
        is_aligned = (steps > _BOX * steps.max(axis=0)).sum(axis=0) == 1
        divisions[is_aligned.all(axis=1) & (bend < _BOX)] = 0
    for count in np.unique(divisions):
        yield _Division(V, count), cells[divisions == count]


def _simplices(mesh: Mesh, divisions: int) -> np.ndarray:
    """Return the (n, d + 1, d) vertices of Kuhn's triangulation of the reference cell."""
    dim = mesh.topology.dim
    paths = np.array([np.tri(dim + 1, dim, -1)[:, p] for p in itertools.permutations(range(dim))])
    corners = np.array(list(np.ndindex(*[divisions] * dim)))
    vertices = (corners[:, None, None] + paths).reshape(-1, dim + 1, dim) / divisions
    if not compat.has_simplices(mesh):
        return vertices
    # Differences map the part of the cube with x ≥ y ≥ z to the reference simplex.
    vertices = -np.diff(vertices, append=0)
    return vertices[(vertices >= 0).all(axis=(1, 2))]


def _affine_rule(kind: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, as weights of the vertices of a piece, and the weights for a mean."""
    points, weights = map(np.asarray, basix.make_quadrature(kind, degree))
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _geometry_element(mesh: Mesh) -> Any:
    """Return the Basix element whose nodes are those of the mesh's cells."""
    cmap = compat.coordinate_element(mesh)
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def _tabulate(element: Any, points: np.ndarray) -> np.ndarray:
    """Return the (..., functions) values of a scalar element at (..., d) points."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]), dtype=element.dtype)
    return element.tabulate(0, flat).reshape(*points.shape[:-1], element.dim)
