"""Write complex fields for ParaView.

DOLFINx's own writers do not serve here: ``vtkhdf`` drops imaginary parts, ``XDMFFile`` takes only
the degree of the mesh, ``VTKFile`` writes text, and PyVista cannot read ``VTXWriter``'s files.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem, plot

from slod_fenicsx.support.parallel import collective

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
        values: Shape (num_cells,) if ``cellwise``, else (num_points,).
        cellwise: Whether the field is constant on each cell.
    """

    points: npt.NDArray[np.float64]
    cells: npt.NDArray[np.int32]
    cell_type: int
    values: npt.NDArray[Any]
    cellwise: bool


def vtk_piece(u: fem.Function, name: str = "u") -> Piece:
    """Return this rank's share of the scalar Lagrange function ``u``. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}. "
            "Interpolate an expression into one first."
        )
    V, element = u.function_space, u.ufl_element()
    mesh, shape = V.mesh, V.mesh.topology.cell_name()
    if u.ufl_shape != () or element.element_family != basix.ElementFamily.P:
        raise ValueError(
            f"{name} must be a scalar Lagrange or DG function. "
            "Interpolate it, or one component of it, into such a space."
        )
    if shape not in _VTK_CELL_TYPES:
        raise ValueError(f"{shape} cells are not supported. Use one of {list(_VTK_CELL_TYPES)}.")

    num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    if element.degree == 0:
        cells, _, points = plot.vtk_mesh(mesh)
        cell_size = mesh.geometry.dofmaps[0].shape[1]
        values = u.x.array[V.dofmap.list[:num_cells, 0]]
    else:
        if element.degree > 2 or element.discontinuous:
            # VTK takes the nodes to be equispaced, which DOLFINx's are only up to degree 2.
            equispaced = basix.ufl.element(
                "Lagrange",
                shape,
                element.degree,
                lagrange_variant=basix.LagrangeVariant.equispaced,
                discontinuous=element.discontinuous,
            )
            V, original = fem.functionspace(mesh, equispaced), u
            u = fem.Function(V, dtype=original.dtype)
            u.interpolate(original)
        cells, _, points = plot.vtk_mesh(V, np.arange(num_cells))
        cell_size = V.dofmap.dof_layout.num_dofs
        values = u.x.array
    cell_type = _VTK_CELL_TYPES[shape][cell_size > mesh.ufl_cell().num_vertices]
    cells = cells.reshape(num_cells, cell_size + 1)[:, 1:]
    return Piece(points, cells, cell_type, values, cellwise=element.degree == 0)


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
    return {
        "Points": {"points": piece.points},
        "Cells": {
            "connectivity": piece.cells.ravel(),
            "offsets": cell_size * np.arange(1, num_cells + 1),
            "types": np.full(num_cells, piece.cell_type, dtype=np.uint8),
        },
        "CellData" if piece.cellwise else "PointData": {
            name: part(piece.values) for name, part in PARTS.items()
        },
    }


def _encode(piece: Piece, comm: MPI.Comm) -> tuple[str, bytearray]:
    """Return a piece's XML and its binary data, which follows that of the lower ranks."""
    sections = _sections(piece) if len(piece.cells) else {}
    size = sum(8 + array.nbytes for arrays in sections.values() for array in arrays.values())
    start = sum(comm.allgather(size)[: comm.rank])
    if not sections:
        return "", bytearray()
    data = bytearray()
    xml = f'<Piece NumberOfPoints="{len(piece.points)}" NumberOfCells="{len(piece.cells)}">\n'
    for section, arrays in sections.items():
        xml += f'<{section} Scalars="real">\n' if "real" in arrays else f"<{section}>\n"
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


def write_field(path: str | os.PathLike[str], u: fem.Function) -> None:
    """Write a field to one binary ``.vtu`` file, for ParaView or PyVista. Collective.

    The file holds the arrays "real", "imag" and "abs": cell data for a DG0 function, else point
    data on cells of the function's degree. Each rank writes its own piece, so none holds the
    whole mesh, and points between two pieces appear in both.

    Args:
        path: The file, ending in ``.vtu``. Missing folders are created.
        u: A scalar Lagrange or DG function of any degree.

    Raises:
        ValueError: If the path has another ending, or the function is of another kind.
        OSError: If the file cannot be written.
    """
    path = as_path(path)
    if path.suffix != ".vtu":
        raise ValueError(f"path must end in .vtu, by which ParaView knows the format: {path}")
    piece = vtk_piece(u)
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
