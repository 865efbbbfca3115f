"""Write complex fields for ParaView.

DOLFINx's own writers do not serve here: ``vtkhdf`` drops imaginary parts, ``XDMFFile`` takes only
the degree of the mesh, ``VTKFile`` writes text, and PyVista cannot read ``VTXWriter``'s files.
"""

import math
import os
import sys
import xml.etree.ElementTree as ET
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem, plot

from slod_fenicsx.physics.elements import factors, has_quadrature_element
from slod_fenicsx.physics.samples import cell_means
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import has_seam
from slod_fenicsx.support.errors import check_integer
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.view.series import checked_times, is_series

PARTS: dict[str, Callable[..., Any]] = {"real": np.real, "imag": np.imag, "abs": np.abs}

# VTK's numbers for the linear and for the arbitrary-order cell of each shape.
_VTK_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_VTK_NUMBER_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}


@dataclass(frozen=True)
class Piece:
    """One rank's share of a field, in VTK's terms.

    Attributes:
        points: Shape (num_points, 3).
        cells: The points of each owned cell, shape (num_cells, points per cell).
        cell_type: VTK's number for the cells.
        values: Shape (num_cells,) if ``cellwise``, else (num_points,). A field with
            components adds one axis, along which they are flattened.
        cellwise: Whether the field is constant on each cell.
    """

    points: npt.NDArray[np.float64]
    cells: npt.NDArray[np.int32]
    cell_type: int
    values: npt.NDArray[Any]
    cellwise: bool


def vtk_piece(u: fem.Function, name: str = "u", component: int | None = None) -> Piece:
    """Return this rank's share of the function ``u``, or of one component of it. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}. "
            "Interpolate an expression into one first."
        )
    mesh = u.function_space.mesh
    cell_name = mesh.topology.cell_name()
    if has_quadrature_element(u.function_space):
        u = cell_means(u, name)
    if component is not None:
        _check_component(component, u.ufl_shape, name)
    if cell_name not in _VTK_CELL_TYPES:
        raise ValueError(
            f"Fields on {cell_name} cells cannot be drawn or written. Interpolate {name} onto a "
            "mesh of tetrahedra or hexahedra, with Function.interpolate_nonmatching."
        )

    num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    degree = _vtk_degree(u.function_space)
    nodal = _as_lagrange(u, degree)
    V = nodal.function_space
    values = nodal.x.array.reshape(-1, V.dofmap.bs) if u.ufl_shape else nodal.x.array
    if degree == 0:
        cells, _, points = plot.vtk_mesh(mesh)
        cell_size = compat.nodes_of_cells(mesh).shape[1]
        values = values[V.dofmap.list[:num_cells, 0]]
    else:
        cells, _, points = plot.vtk_mesh(V, np.arange(num_cells))
        cell_size = V.dofmap.dof_layout.num_dofs
    if component is not None:
        values = values[:, component]
    cell_type = _VTK_CELL_TYPES[cell_name][cell_size > compat.vertices_per_cell(mesh)]
    cells = cells.reshape(num_cells, cell_size + 1)[:, 1:]
    return Piece(points, cells, cell_type, values, cellwise=degree == 0)


def _vtk_degree(V: fem.FunctionSpace) -> int:
    """Return the degree of the Lagrange cells that show the functions of a space."""
    degrees = []
    for factor in factors(V):
        element = factor.space.element.basix_element
        # A macro element is a polynomial on each half of an edge.
        pieces_per_edge = 1 if element.polyset_type == basix.PolysetType.standard else 2
        degrees.append(pieces_per_edge * element.embedded_superdegree)
    return max(degrees)


def _as_lagrange(u: fem.Function, degree: int) -> fem.Function:
    """Return ``u`` with one dof for each component at each of VTK's nodes. Collective."""
    mesh = u.function_space.mesh
    element = u.ufl_element()
    lagrange = (
        not (element.is_mixed or element.is_symmetric or compat.is_one_number(element))
        and element.element_family == basix.ElementFamily.P
    )
    # A part is not collapsed: DOLFINx then misorders the dofs of vectors of degree 3 and more.
    whole_lagrange = lagrange and not u.function_space.component()
    # On the seam of a periodic mesh a dof lies in two places, so each cell needs its own.
    by_cell = has_seam(mesh) or not lagrange or element.discontinuous
    # VTK takes the nodes to be equispaced, which DOLFINx's are only up to degree 2.
    if whole_lagrange and (degree == 0 or (degree <= 2 and not by_cell)):
        return u
    equispaced = basix.ufl.element(
        "Lagrange",
        mesh.topology.cell_name(),
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=by_cell,
        shape=u.ufl_shape or None,
        dtype=mesh.geometry.x.dtype,
    )
    V = fem.functionspace(mesh, equispaced)
    nodal = fem.Function(V, dtype=u.dtype)
    if whole_lagrange:
        nodal.interpolate(u)
    else:
        # Unlike the function itself, an expression can be interpolated from any element.
        points = V.element.interpolation_points
        nodal.interpolate(fem.Expression(u, points, comm=mesh.comm, dtype=u.dtype))
    return nodal


def _check_component(component: int, shape: tuple[int, ...], name: str) -> None:
    """Raise unless a field of this shape has that component, counted as if it were flat."""
    if not shape:
        raise ValueError(f"{name} is a scalar field, which has no components. Omit component.")
    count = math.prod(shape)
    if check_integer("component", component, 0) >= count:
        raise ValueError(
            f"component must be from 0 to {count - 1}, or None for all of {name}, not {component}."
        )


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return ``path`` as a ``Path``, or raise a ``TypeError`` that hints at swapped arguments."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a string or a Path, not {type(path).__name__}. "
            "Check the order of the arguments."
        )
    return Path(path)


def _sections(piece: Piece) -> dict[str, dict[str, npt.NDArray[Any]]]:
    """Return the arrays of a piece, by the XML element and the name that VTK expects."""
    num_cells, cell_size = piece.cells.shape
    data = {name: part(piece.values) for name, part in PARTS.items()}
    if piece.values.ndim == 2:
        # ParaView draws arrows and warps the mesh by vectors of three components only.
        padding = ((0, 0), (0, max(0, 3 - piece.values.shape[1])))
        data = {name: np.pad(array, padding) for name, array in data.items()}
        data["abs"] = np.linalg.norm(piece.values, axis=1)
    return {
        "Points": {"points": piece.points},
        "Cells": {
            "connectivity": piece.cells.ravel(),
            "offsets": cell_size * np.arange(1, num_cells + 1),
            "types": np.full(num_cells, piece.cell_type, dtype=np.uint8),
        },
        "CellData" if piece.cellwise else "PointData": data,
    }


def _encode(piece: Piece, comm: MPI.Comm) -> tuple[str, bytearray]:
    """Return a piece's XML and its binary data, which follows that of the lower ranks."""
    sections = _sections(piece) if len(piece.cells) else {}
    size = sum(8 + array.nbytes for arrays in sections.values() for array in arrays.values())
    start = sum(comm.allgather(size)[: comm.rank])
    if not sections:
        return "", bytearray()
    data = bytearray()
    active = 'Scalars="real"' if piece.values.ndim == 1 else 'Scalars="abs"'
    if piece.values.shape[1:] in ((1,), (2,), (3,)):
        active += ' Vectors="real"'
    xml = f'<Piece NumberOfPoints="{len(piece.points)}" NumberOfCells="{len(piece.cells)}">\n'
    for section, arrays in sections.items():
        xml += f"<{section} {active}>\n" if "real" in arrays else f"<{section}>\n"
        for name, array in arrays.items():
            xml += (
                f'<DataArray type="{_VTK_NUMBER_KINDS[array.dtype.kind]}{8 * array.itemsize}" '
                f'Name="{name}" NumberOfComponents="{array[0].size}" '
                f'format="appended" offset="{start + len(data)}"/>\n'
            )
            data += np.uint64(array.nbytes).tobytes()
            data += array.tobytes()
        xml += f"</{section}>\n"
    return xml + "</Piece>\n", data


def write_field(
    path: str | os.PathLike[str],
    u: fem.Function | Sequence[fem.Function],
    *,
    component: int | None = None,
    times: npt.ArrayLike | None = None,
) -> None:
    """Write a field to one binary ``.vtu`` file, or a series of them, for ParaView. Collective.

    A file holds the arrays "real", "imag" and "abs": cell data for a DG0 function, else point
    data on cells of the function's degree. Each rank writes its own piece, so none holds the
    whole mesh, and points between two pieces appear in both.

    For a field with components, "real" and "imag" hold all of them, and "abs" is the magnitude.
    Those of a tensor are counted row by row, and those of a mixed function part by part.

    Args:
        path: The file, ending in ``.vtu``. For a series it ends in ``.pvd``, and lists one file
            for each field, which lies beside it with a number in its name. Missing folders are
            created.
        u: A function in any space. One at quadrature points is written as its mean on each cell.
            A list of functions is a series in time.
        component: Write only this component, counted from 0, as a scalar.
        times: The rising times of a series; by default 0, 1, 2 and so on.

    Raises:
        ValueError: If the path has another ending, or the cells are prisms or pyramids.
        OSError: If the file cannot be written.
    """
    path = as_path(path)
    suffix, kind = (".pvd", "a series") if is_series(u, times) else (".vtu", "the format")
    if path.suffix != suffix:
        raise ValueError(f"path must end in {suffix}, by which ParaView knows {kind}: {path}")
    if is_series(u, times):
        _write_series(path, u, component, checked_times(u, times))
    else:
        _write_one(path, u, component)


def _write_series(
    path: Path, fields: Sequence[fem.Function], component: int | None, times: np.ndarray
) -> None:
    root = ET.Element("VTKFile", type="Collection", version="1.0")
    collection = ET.SubElement(root, "Collection")
    for number, (u, time) in enumerate(zip(fields, times.tolist(), strict=True)):
        name = f"{path.stem}_{number:04}.vtu"
        _write_one(path.with_name(name), u, component)
        ET.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    comm = fields[0].function_space.mesh.comm
    with collective(comm):
        if comm.rank == 0:
            ET.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _write_one(path: Path, u: fem.Function, component: int | None) -> None:
    piece = vtk_piece(u, "u", component)
    comm = u.function_space.mesh.comm
    xml, data = _encode(piece, comm)
    # From version 2.1 on, readers take high-order hexahedra in the order that DOLFINx gives.
    header = (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="2.2" '
        f'byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n'
        f"<UnstructuredGrid>\n{''.join(comm.allgather(xml))}</UnstructuredGrid>\n"
        '<AppendedData encoding="raw">\n_'
    ).encode()
    if comm.rank == comm.size - 1:
        data += b"\n</AppendedData>\n</VTKFile>\n"

    # One rank after the other: network file systems do not keep concurrent writes apart.
    for rank in range(comm.size):
        with collective(comm):
            if rank == comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(header)
            if rank == comm.rank:
                with path.open("ab") as file:
                    file.write(data)
