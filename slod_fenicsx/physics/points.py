"""Point sources and point values, at any position in the mesh."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import collective, owner_of, reduce_all

#: A point this far outside a cell, in reference coordinates, still counts as inside.
_SLACK = 1e-8

#: Given (n, gdim) points, names the owned fine cells worth searching.
type Shortlist = Callable[[np.ndarray], np.ndarray]


class PointSource:
    """The load v ↦ Σ amplitude · conj(v(x)). Every rank must give the same points.

    Attributes:
        points: (n, gdim) positions.
        amplitudes: (n,) complex strengths.
    """

    def __init__(self, points: npt.ArrayLike, amplitudes: npt.ArrayLike = 1.0) -> None:
        """Describe one source at a point (gdim,), or the sum of several at points (n, gdim)."""
        self.points = np.atleast_2d(_as_coordinates(points, "points"))
        given = np.asarray(amplitudes, dtype=complex)
        if given.shape not in ((), (len(self.points),)) or not np.isfinite(given).all():
            raise ValueError(
                f"amplitudes must be one finite number, or one for each of the {len(self.points)} "
                f"points, not {amplitudes!r}."
            )
        self.amplitudes = np.broadcast_to(given, len(self.points)).copy()

    def assemble(self, V: fem.FunctionSpace) -> dolfinx.la.Vector:
        """Return the load vector on a scalar Lagrange space, for any solver. Collective."""
        vector = dolfinx.la.vector(V.dofmap.index_map, dtype=np.complex128)
        matrix = PointValues(V)(self.points, "point source")
        vector.array[: matrix.shape[0]] = matrix @ self.amplitudes
        vector.scatter_forward()
        return vector


def _as_coordinates(points: npt.ArrayLike, name: str) -> np.ndarray:
    try:
        given = np.array(points)
    except ValueError as error:
        raise ValueError(f"The {name} do not form an array: {error}") from None
    if given.dtype.kind not in "fiu":
        raise TypeError(f"The {name} must be real coordinates, not {points!r}.")
    return given.astype(float)


def check_points(mesh: dolfinx.mesh.Mesh, points: npt.ArrayLike, name: str) -> np.ndarray:
    """Return (n, gdim) finite coordinates, alike on all ranks, or raise. Collective."""
    dim = mesh.geometry.dim
    with collective(mesh.comm):
        x = _as_coordinates(points, f"{name}s")
        if x.ndim != 2 or x.shape[1] != dim:
            raise ValueError(
                f"The {name}s must be an array of shape (n, {dim}), one row per point, but it has "
                f"shape {x.shape} and starts with {np.atleast_1d(x)[:1].tolist()}."
            )
        for i in np.flatnonzero(~np.isfinite(x).all(axis=1))[:1]:
            raise ValueError(f"The {name} number {i} at {tuple(x[i].tolist())} is not finite.")
    if len(set(mesh.comm.allgather(digest(x.ravel())))) > 1:
        raise ValueError(f"The {name}s differ between ranks. Give every rank all of them.")
    return x


class PointValues:
    """Evaluates the basis functions of a scalar Lagrange space at points."""

    def __init__(self, V: fem.FunctionSpace, shortlist: Shortlist | None = None) -> None:
        """Take the space and, to spare a pass over the whole mesh, a shortlist of cells."""
        self._V, self._nodes = V, V.mesh.geometry.dofmaps[0]
        self._shortlist = shortlist or partial(_cells_around, V.mesh)

    def __call__(self, points: npt.ArrayLike, name: str) -> sp.csc_array:
        """Return the (owned dofs, n) values at (n, gdim) points, called `name`. Collective."""
        V = self._V
        mesh, comm, index_map = V.mesh, V.mesh.comm, V.dofmap.index_map
        x = check_points(mesh, points, name)
        cells = self._shortlist(x)
        found, reference = _locate(mesh, self._nodes, x, cells.astype(np.int32))
        finder = reduce_all(comm, np.where(found >= 0, comm.rank, comm.size), MPI.MIN)
        outside = np.flatnonzero(finder == comm.size)
        if len(outside):
            others = f", and so do {len(outside) - 1} more" if len(outside) > 1 else ""
            raise ValueError(
                f"The {name} number {outside[0]} at {tuple(x[outside[0]].tolist())} lies outside "
                f"the mesh{others}. Check the units and the order of the coordinates."
            )

        mine = np.flatnonzero(finder == comm.rank)
        values = np.zeros((0, V.dofmap.list.shape[1]))
        if len(mine):
            values = V.element.basix_element.tabulate(0, reference[mine])[0, :, :, 0]
        point, local = np.nonzero(np.abs(values) > 1e-13)
        dofs = index_map.local_to_global(V.dofmap.list[found[mine[point]], local])
        router, rows = owner_of(comm, index_map.size_local, dofs)
        entries = router.send(values[point, local]), (rows, router.send(mine[point]))
        return sp.csc_array(entries, shape=(index_map.size_local, len(x)))


def _cells_around(mesh: dolfinx.mesh.Mesh, x: np.ndarray) -> np.ndarray:
    """Return the owned cells near the bounding box of the points. Collective."""
    fine = measure(mesh)
    low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    near = (fine.upper >= low - fine.widest) & (fine.lower <= high + fine.widest)
    return np.flatnonzero(near.all(axis=1))


def _locate(
    mesh: dolfinx.mesh.Mesh, nodes: np.ndarray, x: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each point one of the cells that holds it, or −1, and its reference position.

    DOLFINx's own collision test has an absolute tolerance, which would depend on the units.
    """
    found, reference = np.full(len(x), -1), np.zeros_like(x)
    if len(cells) == 0 or len(x) == 0:
        return found, reference
    dim, cmap = x.shape[1], mesh.geometry.cmaps[0]
    # A curved cell may bulge out of the box around its nodes.
    padding = mesh.h(dim, cells).max() * (_SLACK if cmap.degree == 1 else 0.2)
    tree = dolfinx.geometry.bb_tree(mesh, dim, padding=padding, entities=cells)
    near = dolfinx.geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - dim))))
    simplex = len(basix.cell.geometry(mesh.basix_cell())) == dim + 1
    for i in range(len(x)):
        for cell in near.links(i):
            corners = mesh.geometry.x[nodes[cell], :dim]
            try:
                X = cmap.pull_back(x[i : i + 1] - corners[0], corners - corners[0], tol=1e-12)[0]
            except RuntimeError:  # Newton's method may fail for a point outside a distorted cell.
                continue
            if X.min() >= -_SLACK and (X.sum() if simplex else X.max()) <= 1 + _SLACK:
                found[i], reference[i] = cell, X
                break
    return found, reference
