"""Coefficients from images and from tables of materials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from slod_fenicsx.physics.geometry import bounding_box
from slod_fenicsx.physics.parameters import as_numbers
from slod_fenicsx.physics.pixels import PIXEL_TOLERANCE, midpoint_map, projection_map
from slod_fenicsx.physics.rasters import Raster, as_image, checked_raster
from slod_fenicsx.physics.tags import as_tags, tags_in_use
from slod_fenicsx.support.cells import check_mesh
from slod_fenicsx.support.errors import check_choice, check_integer
from slod_fenicsx.support.parallel import collective

#: A mean that differs from a pixel by less than this share differs by rounding.
_SAME_VALUE = 1e-13


def _cellwise(mesh: Mesh, values: npt.NDArray[Any]) -> fem.Function:
    """Return the DG0 function with ``values``, shape (owned cells, *value shape). Collective."""
    shape = values.shape[1:]
    V = fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0))
    function = fem.Function(V)
    function.x.array.reshape(-1, *shape)[V.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def _check_covered(box: npt.NDArray[np.float64], raster: Raster, axes: str) -> None:
    """Raise unless the bounding box of the mesh lies within the image."""
    for name, axis, size, ends, (first, last) in zip(
        axes, raster.axes, raster.shape, raster.positions(box).T, raster.edges, strict=True
    ):
        if ends.min() < -PIXEL_TOLERANCE or ends.max() > size + PIXEL_TOLERANCE:
            raise ValueError(
                f"The mesh spans {name} = {box[0, axis]:.12g} to {box[1, axis]:.12g}, outside the "
                f"image's extent {first:.12g} to {last:.12g}. Check the units and that extent "
                f"is in the order of axes={axes!r}, or extend the image with numpy.pad."
            )


def coefficient_from_image(
    mesh: Mesh,
    image: npt.ArrayLike,
    *,
    axes: str,
    extent: npt.ArrayLike,
    sampling: str = "mean",
    degree: int = 0,
) -> fem.Function:
    """Give each cell the mean of an image over it. Collective.

    A photograph of the unit square, stored row by row from the top, has ``axes="yx"`` and
    ``extent=[(1, 0), (0, 1)]``. A cell within one pixel gets exactly that pixel's value.

    Args:
        mesh: The mesh, which must lie within the extent.
        image: An array with one to three axes, the same on all ranks. The coefficient is constant
            along any coordinate that ``axes`` leaves out.
        axes: The coordinate along each axis of the array: "xy" means ``image[ix, iy]``.
        extent: Shape (image.ndim, 2). For each axis of the array, in the order of ``axes``, the
            coordinates of the outer edges of its first and its last pixel. A descending pair
            flips that axis.
        sampling: "mean", or "midpoint" for the pixel that holds the cell's midpoint. Take that for
            an image of labels, whose means would stand for nothing.
        degree: Above zero, each cell gets the polynomial of this degree that is nearest to the
            image in L². It has the same mean, and overshoots beside a jump.

    Returns:
        A discontinuous Lagrange function of that degree.

    Raises:
        ValueError: If the image is masked or not finite, the axes or the extent do not fit it, or
            the mesh reaches outside the extent.
    """
    check_mesh(mesh)
    with collective(mesh.comm):
        check_choice("sampling", sampling, ("mean", "midpoint"))
        degree = check_integer("degree", degree, 0)
        if degree and sampling == "midpoint":
            raise ValueError(
                f"sampling='midpoint' gives each cell one value, and no polynomial of degree "
                f"{degree}. Leave out sampling or degree."
            )
        pixels = as_image(image)
        raster = checked_raster(pixels.shape, axes, extent, mesh.geometry.dim)

    box = bounding_box(mesh)
    V = fem.functionspace(mesh, ("DG", degree))
    with collective(mesh.comm):
        _check_covered(box, raster, axes)
        flat = pixels.ravel()
        values = midpoint_map(V, raster) @ flat
        if sampling == "mean":
            means = projection_map(V, raster) @ flat
            # A uniform material keeps its very value, so that it can be compared with a number.
            values = np.where(np.abs(means - values) <= _SAME_VALUE * np.abs(values), values, means)
    function = fem.Function(V)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def coefficient_from_tags(
    mesh: Mesh, cell_tags: MeshTags, values: Mapping[int, npt.ArrayLike]
) -> fem.Function:
    """Give each cell the value of its tag. Collective.

    Args:
        mesh: The mesh.
        cell_tags: A tag for every cell.
        values: For each tag that occurs, a number or a tensor of shape (gdim, gdim). Among
            tensors, a number stands for that multiple of the identity.

    Returns:
        A DG0 function, tensor-valued if any of the values is.

    Raises:
        ValueError: If a cell has no tag, a tag has no value, or a value is not finite.
    """
    check_mesh(mesh)
    if not isinstance(values, Mapping):
        raise TypeError("values must map tags to values, as in {1: 1.0, 2: 4.0}.")
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    tags = as_tags(values, "Each key of values")
    in_use = tags_in_use(mesh, cell_tags, tdim, "cell_tags")
    if missing := [tag for tag in in_use if tag not in tags]:
        raise ValueError(f"values has no entry for the cell tags {missing}. Add one for each.")
    num_cells = mesh.topology.index_map(tdim).size_local
    owned = cell_tags.indices < num_cells
    if untagged := mesh.comm.allreduce(num_cells - int(owned.sum())):
        raise ValueError(f"{untagged} cells have no tag in cell_tags. Tag every cell.")

    table = [as_numbers(values[tag], f"The value of tag {tag}") for tag in tags]
    for tag, value in zip(tags, table, strict=True):
        if value.shape not in ((), (gdim, gdim)):
            raise ValueError(
                f"The value of tag {tag} must be a number or a {gdim} x {gdim} tensor, "
                f"but has shape {value.shape}."
            )
    if any(value.ndim for value in table):
        table = [value if value.ndim else value * np.eye(gdim) for value in table]
    rows = np.empty(num_cells, dtype=np.intp)
    rows[cell_tags.indices[owned]] = np.searchsorted(tags, cell_tags.values[owned])
    return _cellwise(mesh, np.array(table)[rows])
