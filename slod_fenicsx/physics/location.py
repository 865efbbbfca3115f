"""Find the cells that hold given points, for all points at once.

DOLFINx's own collision test has an absolute tolerance, which would depend on the units, and its
pull-back takes one cell per call.
"""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from slod_fenicsx.support import compat
from slod_fenicsx.support.arrays import ranges
from slod_fenicsx.support.parallel import reduce_all

#: A point this far outside a cell, in reference coordinates, still counts as inside.
_SLACK = 1e-8

#: A curved cell may bulge out of the box around its nodes, by this share of its size.
_BULGE = 0.2

#: Newton's method needs about five steps in a cell that holds the point.
_NEWTON_STEPS = 20

#: Newton's method has converged once a step is this short, in reference coordinates.
_NEWTON_TOLERANCE = 1e-10

#: Each reference cell is the set of all X ≥ 0 with MX ≤ 1, for this matrix M.
_REFERENCE_CELLS = {
    "interval": np.eye(1),
    "triangle": np.ones((1, 2)),
    "quadrilateral": np.eye(2),
    "tetrahedron": np.ones((1, 3)),
    "hexahedron": np.eye(3),
    "prism": np.array([[1.0, 1, 0], [0, 0, 1]]),
    "pyramid": np.array([[1.0, 0, 1], [0, 1, 1]]),
}

#: A direction with irrational slopes, along which the cells around a point lie at distinct places.
_GENERIC_DIRECTION = np.array([1, np.e / np.pi, np.euler_gamma])

#: Large primes that scatter the bins of a grid over a hash table.
_PRIMES = np.array([73856093, 19349663, 83492791])


@dataclass(frozen=True)
class Location:
    """Where the m points lie that this rank answers for. No two ranks answer for the same.

    Attributes:
        points: Their numbers, (m,).
        cells: The owned cell of each, (m,).
        reference: Their reference coordinates in it, (m, tdim).
        jacobians: The derivative of the cell's map there, (m, gdim, tdim).
        lost: The numbers of the points that no rank holds, the same on all ranks.
    """

    points: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    jacobians: np.ndarray
    lost: np.ndarray


def locate(mesh: Mesh, x: np.ndarray, cells: np.ndarray) -> Location:
    """Search some owned cells for (n, gdim) points. Collective.

    Of several cells that hold a point, the position of their midpoints picks one. So the choice
    depends neither on the numbering nor on the partition.
    """
    point, box = points_in_boxes(x, *_boxes(mesh, cells))
    cell = cells[box]
    # Relative to the point, so that a mesh far from the origin loses no further digits.
    nodes = cell_nodes(mesh, cell) - x[point, None]
    X, J, converged = _pull_back(mesh, nodes)

    rounding = 4 * np.finfo(float).eps * np.abs(x[point]).max(axis=1)
    edge_lengths = np.linalg.norm(J, axis=1)
    slack = _SLACK + rounding / edge_lengths.min(axis=1).clip(np.finfo(float).tiny)
    far_side = (X @ _REFERENCE_CELLS[mesh.topology.cell_name()].T).max(axis=1)
    holds = np.flatnonzero(converged & (X.min(axis=1) >= -slack) & (far_side <= 1 + slack))
    if mesh.topology.dim < mesh.geometry.dim and len(holds):
        # On a manifold, X is only the foot of the perpendicular from the point.
        distance = np.linalg.norm(push_forward(mesh, nodes[holds], X[holds])[0], axis=1)
        holds = holds[distance <= slack[holds] * edge_lengths[holds].max(axis=1)]

    score = nodes[holds].mean(axis=1) @ _GENERIC_DIRECTION[: x.shape[1]]
    order = np.argsort(score)
    found, first = np.unique(point[holds[order]], return_index=True)
    best = np.full(len(x), np.inf)
    best[found] = score[order[first]]
    comm = mesh.comm
    wins = np.isfinite(best) & (best == reduce_all(comm, best.copy(), MPI.MIN))
    finder = reduce_all(comm, np.where(wins, comm.rank, comm.size), MPI.MIN)
    mine = holds[order[first]][finder[found] == comm.rank]
    return Location(point[mine], cell[mine], X[mine], J[mine], np.flatnonzero(finder == comm.size))


def cell_nodes(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Return the (n, nodes per cell, gdim) coordinates of some cells. The vertices come first."""
    return mesh.geometry.x[compat.nodes_of_cells(mesh)[cells], : mesh.geometry.dim]


def push_forward(mesh: Mesh, nodes: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map one reference point per cell: return (n, gdim) points and (n, gdim, tdim) Jacobians."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.ascontiguousarray(X))[..., 0]
    mapped = table.transpose(1, 0, 2) @ nodes
    return mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)


def left_inverse(J: np.ndarray) -> np.ndarray:
    """Return the inverses of (n, gdim, tdim) Jacobians, or on a manifold their pseudo-inverses."""
    return np.linalg.inv(J) if J.shape[1] == J.shape[2] else np.linalg.pinv(J)


def points_in_boxes(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs (point, box) for (n, gdim) points and boxes with (gdim, m) corners.

    The boxes are binned on a grid as wide as the largest of them, which is cheaper than to build
    a tree. On a graded mesh each class of sizes gets its own grid.
    """
    pairs = [np.zeros((2, 0), dtype=np.intp)]
    widths = upper - lower
    size = widths.max(axis=0)
    left = np.arange(len(size) if len(x) else 0)
    while len(left):
        large = size[left] >= size[left].max() / 4
        boxes = left[large]
        left = left[~large]
        step = widths.take(boxes, axis=1).max(axis=1).clip(np.finfo(float).tiny)
        point, box = _in_adjacent_bins(x, lower.take(boxes, axis=1), step)
        box = boxes[box]
        inside = (lower.take(box, axis=1) <= x[point].T) & (upper.take(box, axis=1) >= x[point].T)
        pairs.append(np.array([point, box])[:, inside.all(axis=0)])
    point, box = np.hstack(pairs)
    return point, box


def _in_adjacent_bins(
    x: np.ndarray, corners: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each point with the (gdim, m) corners up to one step below it, and a few others."""
    dim = len(step)
    origin = corners.min(axis=1)
    primes = _PRIMES[:dim]
    slots = 2 ** (16 * len(x) * 2**dim).bit_length()
    offsets = np.array(list(itertools.product((0, 1), repeat=dim))) @ primes
    bins = ((x - origin).clip(0, 2**31 * step) / step).astype(np.int64)
    wanted = ((bins @ primes)[:, None] - offsets).ravel() & (slots - 1)
    keys = np.zeros(corners.shape[1], dtype=np.int64)
    for axis in range(dim):
        keys += ((corners[axis] - origin[axis]) / step[axis]).astype(np.int64) * primes[axis]
    keys &= slots - 1
    occupied = np.zeros(slots, dtype=bool)
    occupied[wanted] = True
    hits = np.flatnonzero(occupied[keys])
    order = np.argsort(wanted)
    first, last = (np.searchsorted(wanted[order], keys[hits] + end) for end in (0, 1))
    return order[ranges(first, last - first)] // 2**dim, np.repeat(hits, last - first)


def _boxes(mesh: Mesh, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (gdim, n) lowest and highest corners of boxes that contain the cells."""
    lower, upper = np.empty((2, mesh.geometry.dim, len(cells)))
    places = 3 * compat.nodes_of_cells(mesh).take(cells, axis=0).T.astype(np.intp, order="C")
    for axis in range(mesh.geometry.dim):
        coordinates = mesh.geometry.x.ravel()[axis:].take(places)
        coordinates.min(axis=0, out=lower[axis])
        coordinates.max(axis=0, out=upper[axis])
    share = _BULGE if compat.coordinate_element(mesh).degree > 1 else 1000 * _SLACK
    padding = share * (upper - lower).max(axis=0)
    lower -= padding
    upper += padding
    return lower, upper


def _pull_back(mesh: Mesh, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the reference point that each cell maps to the origin, by Newton's method.

    On a manifold it is the Gauss-Newton method, and finds the point nearest to the origin.

    Returns:
        The (n, tdim) points, the Jacobians there, and whether the method converged. It need not
        for a point outside the cell.
    """
    count, num_nodes, gdim = nodes.shape
    tdim = mesh.topology.dim
    X = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (count, 1))
    J = np.zeros((count, gdim, tdim))
    converged = np.zeros(count, dtype=bool)
    affine = num_nodes == tdim + 1
    active = np.arange(count)
    for _ in range(_NEWTON_STEPS):
        if len(active) == 0:
            break
        residual, J[active] = push_forward(mesh, nodes[active], X[active])
        if tdim == gdim:
            regular = np.linalg.det(J[active]) != 0
            active = active[regular]
            step = np.linalg.solve(J[active], residual[regular, :, None])[:, :, 0]
        else:
            step = (left_inverse(J[active]) @ residual[:, :, None])[:, :, 0]
        # Far outside the cell its map may fold over.
        X[active] = (X[active] - step).clip(-0.25, 1.25)
        converged[active] = affine or np.abs(step).max(axis=1) < _NEWTON_TOLERANCE
        active = active[~converged[active]]
    return X, J, converged
