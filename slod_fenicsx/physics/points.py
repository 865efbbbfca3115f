"""Point sources and point values, at any position in the mesh."""

import math
from collections.abc import Callable
from typing import TypeAlias

import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem
from ufl.core.expr import Expr

from slod_fenicsx.physics.curved import onto_mesh
from slod_fenicsx.physics.elements import factors, has_quadrature_element
from slod_fenicsx.physics.location import Location, locate
from slod_fenicsx.physics.parameters import space_mesh
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import collective, on_any_rank, owner_of

#: A value below this share of the largest at its point is a zero, blurred by rounding.
_NEGLIGIBLE = 1e-13

#: Given (n, gdim) points, names the owned fine cells worth searching: at least all that hold one.
Shortlist: TypeAlias = Callable[[np.ndarray], np.ndarray]


class PointSource:
    """The load v ↦ Σ amplitude · conj(v(x)). Every rank must give the same points.

    On a scalar space an amplitude is a number. On a space with d components it is a vector of d
    entries, such as a force or a dipole. The components of a tensor are counted row by row, and
    those of a mixed space part by part, as in UFL.

    Attributes:
        points: (n, gdim) positions, or (n, 3) with zeros for the coordinates that the mesh lacks.
        amplitudes: Complex strengths: (n,) numbers, (n, d) vectors, or one vector (d,) for all.
            If they were given as a `Constant`, they follow it.
    """

    def __init__(
        self, points: npt.ArrayLike, amplitudes: npt.ArrayLike | fem.Constant = 1.0
    ) -> None:
        """Describe one source at a point (gdim,), or the sum of several at points (n, gdim)."""
        self.points = np.atleast_2d(_as_coordinates(points, "points"))
        check_unmasked(amplitudes, "amplitudes")
        count = len(self.points)
        advice = (
            f"amplitudes must be one finite number or vector, or one for each of the {count} "
            f"points, not {amplitudes!r}."
        )
        try:
            given = _as_amplitudes(amplitudes)
        except ValueError:
            raise ValueError(advice) from None
        vectors = given.ndim in (1, 2) and given.shape[-1] > 1
        fits = given.shape in ((), (count,)) or (vectors and given.shape[:-1] in ((), (count,)))
        if not fits or not np.isfinite(given).all():
            raise ValueError(advice)
        # Repeated for two or three points, one number would look like a vector.
        self._one_number = given.ndim == 0
        self.amplitudes = given
        if self._one_number:
            is_constant = isinstance(amplitudes, fem.Constant)
            self.amplitudes = (
                np.broadcast_to(given, count) if is_constant else np.full(count, given)
            )

    def _weights(self, d: int) -> np.ndarray:
        """Return the (n·d,) amplitudes, point by point, for a space with d components, or raise."""
        count = len(self.points)
        given = np.asarray(self.amplitudes, dtype=complex)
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
        if not np.isfinite(given).all():
            raise ValueError("The amplitudes of a point source have become NaN or infinite.")
        return np.broadcast_to(given, (count, d) if d > 1 else count).flatten()

    def assemble(self, V: fem.FunctionSpace) -> dolfinx.la.Vector:
        """Return the load vector on the space ``V``, for any solver. Collective."""
        values = PointValues(V)
        with collective(V.mesh.comm):
            weights = self._weights(math.prod(V.value_shape))
        matrix = values(self.points, "point source")
        vector = dolfinx.la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.complex128)
        vector.array[: matrix.shape[0]] = matrix @ weights
        vector.scatter_forward()
        return vector


def _as_amplitudes(amplitudes: npt.ArrayLike | fem.Constant) -> np.ndarray:
    """Return a copy of some numbers, or the values of a Constant, which then follow it."""
    if isinstance(amplitudes, fem.Constant):
        return amplitudes.value
    if _holds_expression(amplitudes):
        raise TypeError(
            "amplitudes must be numbers, or one Constant that holds all of them. A list of "
            "Constants, or an expression, would not follow later changes."
        )
    return np.array(amplitudes, dtype=complex)


def _holds_expression(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_expression, value))
    return isinstance(value, Expr)


def _as_coordinates(points: npt.ArrayLike, name: str) -> np.ndarray:
    check_unmasked(points, f"The array of {name}")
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


def distinct_points(
    mesh: dolfinx.mesh.Mesh, points: npt.ArrayLike, name: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the distinct ones of (n, m, gdim) points, and the (n, m) numbers of all. Collective.

    Points of any other shape stay as they are, and have no numbers.
    """
    with collective(mesh.comm):
        x = _as_coordinates(points, f"{name}s")
    if not on_any_rank(mesh.comm, x.ndim == 3):
        return x, None
    if len(set(mesh.comm.allgather(x.shape))) > 1:
        raise ValueError(f"The {name}s differ between ranks. Give every rank all of them.")
    if x.shape[2] not in (mesh.geometry.dim, 3) or not x.size:
        raise ValueError(
            f"The {name}s of n sources must be an array of shape (n, m, {mesh.geometry.dim}) that "
            f"is not empty, but it has shape {x.shape}."
        )
    flat = check_points(mesh, x.reshape(-1, x.shape[2]), name)
    # The points keep the order of their first appearance, which tends to be that along a line.
    _, first, which = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return flat[first[order]], np.argsort(order)[which].reshape(x.shape[:2])


class PointValues:
    """Evaluates the basis functions of a space at points.

    Where the values jump between cells, they are those of one cell, chosen by its position. A
    point on a curved boundary or surface, just off the mesh, stands for its nearest point on it.
    """

    def __init__(self, V: fem.FunctionSpace, shortlist: Shortlist | None = None) -> None:
        """Take the space and, to spare a pass over the whole mesh, a shortlist of cells."""
        if space_mesh(V).geometry.x.dtype != np.float64:
            raise ValueError("The mesh has single-precision coordinates. Create it with float64.")
        if V.component():
            raise ValueError(
                "Points cannot be evaluated on a subspace. Use the whole space, and a vector "
                "amplitude to pick a component."
            )
        if has_quadrature_element(V):
            raise ValueError(
                "Points cannot be evaluated on a quadrature space, which has no values between "
                "its quadrature points. Use a DG element in its place."
            )
        self._V = V
        self._factors = factors(V)
        self._shortlist = shortlist

    def __call__(self, points: npt.ArrayLike, name: str) -> sp.csc_array:
        """Return the values at (n, gdim) points, called `name` in errors. Collective.

        Returns:
            A real matrix of shape (owned unrolled dofs, n·d), for a space with d components.
            Column i·d + c holds component c at point i.
        """
        mesh = self._V.mesh
        dofmap = self._V.dofmap
        d = math.prod(self._V.value_shape)
        x = check_points(mesh, points, name)
        where = self._locate(x, name)
        if self._V.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()
        point, cell_dof, component, values = self._nonzero_values(where)

        block, in_block = np.divmod(cell_dof, dofmap.bs)
        global_block = dofmap.index_map.local_to_global(dofmap.list[where.cells[point], block])
        num_owned = dofmap.bs * dofmap.index_map.size_local
        exchange, rows = owner_of(mesh.comm, num_owned, dofmap.bs * global_block + in_block)
        columns = exchange.send(where.points[point] * d + component)
        return sp.csc_array((exchange.send(values), (rows, columns)), shape=(num_owned, d * len(x)))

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
            moved[where.lost] = onto_mesh(mesh, x[where.lost])
            where = search(moved)
        if len(lost := where.lost):
            others = f", and so do {len(lost) - 1} more" if len(lost) > 1 else ""
            raise ValueError(
                f"The {name} number {lost[0]} at {tuple(x[lost[0]].tolist())} lies outside "
                f"the mesh{others}. Check the units and the order of the coordinates."
            )
        return where

    def _nonzero_values(self, where: Location) -> tuple[np.ndarray, ...]:
        """List the values of the basis functions that do not vanish at this rank's points.

        Returns:
            Four arrays of one length: the index into `where`, the unrolled dof within the cell,
            the component, and the value.
        """
        if len(where.points) == 0:
            no_indices = np.zeros(0, dtype=np.intp)
            return no_indices, no_indices, no_indices, np.zeros(0)
        entries = []
        for factor in self._factors:
            # Piola maps scale with the cell, so each factor has its own level of rounding.
            table = factor.tabulate(where)
            sizes = np.abs(table)
            nonzero = sizes > _NEGLIGIBLE * sizes.max(axis=(1, 2), keepdims=True)
            point, dof, component = np.nonzero(nonzero)
            dofs, components = factor.place(dof, component)
            copies = dofs.shape[1]
            values = table[nonzero].repeat(copies)
            entries.append((point.repeat(copies), dofs.ravel(), components.ravel(), values))
        return tuple(np.concatenate(arrays) for arrays in zip(*entries, strict=True))
