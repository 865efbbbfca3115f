"""Point sources and point values, at any position in the mesh."""

import math
from collections.abc import Callable

import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.physics.curved import onto_boundary
from slod_fenicsx.physics.location import Location, locate
from slod_fenicsx.physics.parameters import space_mesh
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.cells import check_supported
from slod_fenicsx.support.parallel import collective, owner_of

#: A value below this share of the largest at its point is a zero, blurred by rounding.
_NEGLIGIBLE = 1e-13

#: Given (n, gdim) points, names the owned fine cells worth searching: at least all that hold one.
type Shortlist = Callable[[np.ndarray], np.ndarray]


class PointSource:
    """The load v ↦ Σ amplitude · conj(v(x)). Every rank must give the same points.

    On a scalar space an amplitude is a number. On a space of vectors with d components it is a
    vector: a force, or a dipole.

    Attributes:
        points: (n, gdim) positions, or (n, 3) with zeros for the coordinates that the mesh lacks.
        amplitudes: Complex strengths: (n,) numbers, (n, d) vectors, or one vector (d,) for all.
    """

    def __init__(self, points: npt.ArrayLike, amplitudes: npt.ArrayLike = 1.0) -> None:
        """Describe one source at a point (gdim,), or the sum of several at points (n, gdim)."""
        self.points = np.atleast_2d(_as_coordinates(points, "points"))
        count = len(self.points)
        advice = (
            f"amplitudes must be one finite number or vector, or one for each of the {count} "
            f"points, not {amplitudes!r}."
        )
        try:
            given = np.array(amplitudes, dtype=complex)
        except ValueError:
            raise ValueError(advice) from None
        vectors = given.shape in ((2,), (3,)) or (given.ndim == 2 and given.shape[1] > 1)
        fits = given.shape in ((), (count,)) or (vectors and given.shape[:-1] in ((), (count,)))
        if not fits or not np.isfinite(given).all():
            raise ValueError(advice)
        # Repeated for two or three points, one number would look like a vector.
        self._one_number = given.ndim == 0
        self.amplitudes = np.full(count, given) if self._one_number else given

    def _weights(self, d: int) -> np.ndarray:
        """Return the (n·d,) amplitudes, point by point, for a space with d components, or raise."""
        count, given = len(self.points), np.asarray(self.amplitudes, dtype=complex)
        if d == 1 and given.shape not in ((), (count,)):
            raise ValueError(
                f"The space is scalar, so the amplitudes of a point source must be one number, or "
                f"one for each of its {count} points, but they have shape {given.shape}."
            )
        if d > 1 and (self._one_number or given.shape not in ((d,), (count, d))):
            found = "are one number" if self._one_number else f"have shape {given.shape}"
            raise ValueError(
                f"The space holds vectors of {d} components, but the amplitudes of a point source "
                f"{found}. Give a force or dipole, as in PointSource(point, "
                f"{(1,) + (0,) * (d - 1)}), or one for each point, of shape ({count}, {d})."
            )
        return np.broadcast_to(given, (count, d) if d > 1 else count).flatten()

    def assemble(self, V: fem.FunctionSpace) -> dolfinx.la.Vector:
        """Return the load vector on a Lagrange or Nédélec space, for any solver. Collective."""
        values = PointValues(V)
        with collective(V.mesh.comm):
            weights = self._weights(math.prod(V.value_shape))
        matrix = values(self.points, "point source")
        vector = dolfinx.la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.complex128)
        vector.array[: matrix.shape[0]] = matrix @ weights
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
    """Return (n, gdim) finite coordinates, alike on all ranks, or raise. Collective.

    DOLFINx pads points with zeros to three coordinates. Such padding is taken off.
    """
    dim = mesh.geometry.dim
    with collective(mesh.comm):
        x = _as_coordinates(points, f"{name}s")
        if x.ndim != 2 or x.shape[1] not in (dim, 3):
            raise ValueError(
                f"The {name}s must be an array of shape (n, {dim}), one row per point, but it has "
                f"shape {x.shape} and starts with {np.atleast_1d(x)[:1].tolist()}."
            )
        for i in np.flatnonzero(~np.isfinite(x).all(axis=1))[:1]:
            raise ValueError(f"The {name} number {i} at {tuple(x[i].tolist())} is not finite.")
        # A rotation, or the mesher, may have left rounding errors in the padding.
        padded = np.abs(x[:, dim:]) <= _NEGLIGIBLE * np.abs(x[:, :dim]).max(axis=1, keepdims=True)
        for i in np.flatnonzero(~padded.all(axis=1))[:1]:
            raise ValueError(
                f"The {name} number {i} at {tuple(x[i].tolist())} lies outside the {dim}D mesh, "
                f"on which {' = '.join('xyz'[dim:])} = 0. Give an array of shape (n, {dim}), one "
                "row per point, or pad the rows with zeros."
            )
    x = np.ascontiguousarray(x[:, :dim])
    if len(set(mesh.comm.allgather(digest(x.ravel())))) > 1:
        raise ValueError(f"The {name}s differ between ranks. Give every rank all of them.")
    return x


class PointValues:
    """Evaluates the basis functions of a scalar, vector Lagrange or Nédélec space at points.

    Where the values jump between cells, they are those of one cell, chosen by its position. A
    point on a curved boundary, just outside the mesh, stands for the nearest point of the mesh.
    """

    def __init__(self, V: fem.FunctionSpace, shortlist: Shortlist | None = None) -> None:
        """Take the space and, to spare a pass over the whole mesh, a shortlist of cells."""
        check_supported(space_mesh(V))
        if V.ufl_element().is_mixed or V.dofmap.bs != V.dofmap.index_map_bs or V.component():
            raise ValueError(
                "Points cannot be evaluated on a mixed space or a subspace. Use a whole Lagrange "
                "or Nédélec space, and a vector amplitude to pick a component."
            )
        self._V, self._shortlist = V, shortlist

    def __call__(self, points: npt.ArrayLike, name: str) -> sp.csc_array:
        """Return the values at (n, gdim) points, called `name` in errors. Collective.

        Returns:
            A real matrix of shape (owned unrolled dofs, n·d), for a space with d components.
            Column i·d + c holds component c at point i.
        """
        dofmap, comm = self._V.dofmap, self._V.mesh.comm
        x = check_points(self._V.mesh, points, name)
        where = self._locate(x, name)
        if self._V.element.needs_dof_transformations:
            self._V.mesh.topology.create_entity_permutations()
        values = self._tabulate(where)
        sizes = np.abs(values)
        point, local, component = np.nonzero(
            sizes > _NEGLIGIBLE * sizes.max(axis=(1, 2), keepdims=True)
        )
        dofs = dofmap.index_map.local_to_global(dofmap.list[where.cells[point], local])
        router, rows = owner_of(comm, dofmap.index_map.size_local, dofs)
        width = values.shape[2]
        columns = router.send(where.points[point] * width + component)
        data = router.send(values[point, local, component])
        # A blocked space repeats its scalar element for each component.
        bs, block = dofmap.bs, np.arange(dofmap.bs)
        rows, columns = ((bs * index[:, None] + block).ravel() for index in (rows, columns))
        shape = (bs * dofmap.index_map.size_local, bs * width * len(x))
        return sp.csc_array((np.repeat(data, bs), (rows, columns)), shape=shape)

    def _locate(self, x: np.ndarray, name: str) -> Location:
        """Find a cell for every point, or raise. Collective."""
        mesh = self._V.mesh

        def search(x: np.ndarray) -> Location:
            if self._shortlist is not None:
                return locate(mesh, x, self._shortlist(x))
            return locate(mesh, x, np.arange(mesh.topology.index_map(mesh.topology.dim).size_local))

        where = search(x)
        if len(where.lost):
            moved = x.copy()
            moved[where.lost] = onto_boundary(mesh, x[where.lost])
            where = search(moved)
        if len(lost := where.lost):
            others = f", and so do {len(lost) - 1} more" if len(lost) > 1 else ""
            raise ValueError(
                f"The {name} number {lost[0]} at {tuple(x[lost[0]].tolist())} lies outside "
                f"the mesh{others}. Check the units and the order of the coordinates."
            )
        return where

    def _tabulate(self, where: Location) -> np.ndarray:
        """Return the (m, dofs per cell, components) physical values of the unblocked element."""
        element, J = self._V.element, where.jacobians
        reference = element.basix_element
        if len(J) == 0:
            return np.zeros((0, reference.dim, reference.value_size))
        values = np.ascontiguousarray(reference.tabulate(0, where.reference)[0])
        if element.needs_dof_transformations:
            orientations = self._V.mesh.topology.get_cell_permutation_info()[where.cells]
            element.T_apply(values.reshape(-1), orientations, values.shape[2])
        if reference.value_size == 1:
            return values
        return reference.push_forward(values, J, np.linalg.det(J), np.linalg.inv(J))
