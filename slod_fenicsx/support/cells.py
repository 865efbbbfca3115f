"""Midpoints, volumes and bounding boxes of the fine cells."""

from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from slod_fenicsx.support import compat
from slod_fenicsx.support._loops import checksum, measure_cells
from slod_fenicsx.support.parallel import on_any_rank, reduce_all


@dataclass(frozen=True)
class FineGeometry:
    """The n fine cells that this rank owns.

    Attributes:
        midpoints: Mean of the vertices, (n, gdim).
        volumes: Volume from the Jacobian at the midpoint, (n,).
        lower: Lowest corner of each cell's bounding box, (n, gdim).
        upper: Its highest corner, (n, gdim).
        origin: Lowest corner of the whole mesh, (gdim,).
        extent: Size of the whole mesh, (gdim,).
        widest: Largest width of any cell along each axis, (gdim,).
    """

    midpoints: np.ndarray
    volumes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray
    extent: np.ndarray
    widest: np.ndarray


def check_mesh(mesh: object) -> None:
    """Raise a TypeError unless `mesh` is a DOLFINx mesh."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}. "
            "For a function space V, pass V.mesh."
        )


def check_supported(mesh: dolfinx.mesh.Mesh) -> None:
    """Raise unless the solver can work on a mesh."""
    check_mesh(mesh)
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space, and manifolds "
            f"are not supported. Read a flat Gmsh mesh with gdim={mesh.topology.dim}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh has single-precision coordinates. Create it with float64.")
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("Prisms and pyramids are not supported. Use tetrahedra or hexahedra.")


def measure(mesh: dolfinx.mesh.Mesh) -> FineGeometry:
    """Measure the owned cells of a mesh. Collective."""
    check_supported(mesh)
    cell = mesh.basix_cell()
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    centre = basix.cell.geometry(cell).mean(axis=0, keepdims=True)
    gradients = np.ascontiguousarray(linear.tabulate(1, centre)[1:, 0, :, 0])
    nodes = _nodes_of_owned_cells(mesh)
    midpoints, determinants, lower, upper = measure_cells(mesh.geometry.x, nodes, gradients)

    def largest(values: np.ndarray) -> np.ndarray:
        local = np.array([column.max(initial=-np.inf) for column in values.T])
        return reduce_all(mesh.comm, local, MPI.MAX)

    origin = -largest(-lower)
    return FineGeometry(
        midpoints=midpoints,
        volumes=determinants * basix.cell.volume(cell),
        lower=lower,
        upper=upper,
        origin=origin,
        extent=largest(upper) - origin,
        widest=largest(upper - lower),
    )


def cell_midpoints(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the (n, gdim) midpoints of the owned cells of any mesh, as `measure` does."""
    x = mesh.geometry.x.astype(float, copy=False)
    no_gradients = np.zeros((mesh.geometry.dim, compat.vertices_per_cell(mesh)))
    midpoints, *_ = measure_cells(x, _nodes_of_owned_cells(mesh), no_gradients)
    return midpoints


def _nodes_of_owned_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    num_owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return compat.nodes_of_cells(mesh)[:num_owned]


def has_seam(mesh: dolfinx.mesh.Mesh) -> bool:
    """Tell whether cells that share a vertex may place it apart, as periodic ones do. Collective.

    The geometry then has more corner nodes than the topology has vertices.
    """
    is_corner = np.zeros(len(mesh.geometry.x), dtype=bool)
    is_corner[compat.nodes_of_cells(mesh)[:, : compat.vertices_per_cell(mesh)]] = True
    owned = np.count_nonzero(is_corner[: mesh.geometry.index_map().size_local])
    return bool(mesh.comm.allreduce(owned) > mesh.topology.index_map(0).size_global)


def input_numbers(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the owned cells' numbers in the input of the mesh, or else their global ones."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    # A submesh has had no input, and DOLFINx says so by an error.
    with suppress(RuntimeError):
        numbers = mesh.topology.original_cell_index
        if len(numbers) >= index_map.size_local:
            return numbers[: index_map.size_local]
    return np.arange(*index_map.local_range)


def fingerprint(mesh: dolfinx.mesh.Mesh) -> int:
    """Return a number that changes when this rank's part of the mesh moves."""
    return checksum(mesh.geometry.x.ravel().view(np.uint8))


def check_unmoved(mesh: dolfinx.mesh.Mesh, earlier: int) -> None:
    """Raise if the mesh no longer has an earlier `fingerprint`. Collective."""
    if on_any_rank(mesh.comm, fingerprint(mesh) != earlier):
        raise ValueError(
            "The mesh has moved. Make a new CoarseMesh and a new Solver, or a new LinearProblem."
        )
