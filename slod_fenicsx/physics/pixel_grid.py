"""A design or a model on a grid of pixels of its own."""

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.physics.pixels import projection_map
from slod_fenicsx.physics.rasters import as_image, checked_raster
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.parallel import collective, on_any_rank

#: A cell of which less than this share lies outside the extent does so by rounding.
_ROUNDING = 1e-9


class PixelGrid:
    """The linear map from an image to a Function, within an extent.

    Each cell gets the mean of the image over it, as from `coefficient_from_image`, so the pixels
    may be finer or coarser than the mesh. Outside the extent the Function stays as it is. In a
    cell that the edge of the extent cuts, the part outside keeps the mean that the cell had when
    the grid was made. As the m of a `jacobian`, a grid makes J act on the flat image.

    Attributes:
        function: The Function.
        shape: The shape of the image.
        operator: The real, sparse matrix from the flat image to the owned entries of the Function.
        cells: The owned cells that it reaches.
    """

    def __init__(
        self, f: fem.Function, shape: tuple[int, ...], axes: str = "xy", *, extent: npt.ArrayLike
    ) -> None:
        """Cut the cells into pixels. This leaves f as it is. Collective.

        Args:
            f: A scalar Function in a DG space. Above degree zero, each cell gets the polynomial
                that is nearest to the image in L².
            shape: The number of pixels along each axis.
            axes: As for `coefficient_from_image`.
            extent: Likewise. It may cover any part of the mesh.

        Raises:
            ValueError: If f is in another space, or the extent misses the mesh.
        """
        _check_function(f)
        V = f.function_space
        mesh = V.mesh
        with collective(mesh.comm):
            raster = checked_raster(shape, axes, extent, mesh.geometry.dim)
        with collective(mesh.comm):
            self.operator: sp.csr_array = projection_map(V, raster)
        self.function = f
        self.shape = raster.shape
        dofs = V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        is_reached = np.diff(self.operator.indptr)[dofs].any(axis=1)
        self.cells = np.flatnonzero(is_reached).astype(np.int32)
        if not on_any_rank(mesh.comm, len(self.cells)):
            raise ValueError(
                f"The extent {raster.edges.tolist()} does not meet the mesh. Check the units, and "
                f"that extent is in the order of axes={axes!r}."
            )
        self._dofs = dofs[self.cells]
        outside = 1 - self.operator.sum(axis=1)[self._dofs]
        outside[np.abs(outside) < _ROUNDING] = 0
        self._background = outside * f.x.array[self._dofs].mean(axis=1, keepdims=True)

    def set(self, image: npt.ArrayLike) -> None:
        """Write an image, which must be the same on all ranks, to the Function. Collective."""
        comm = self.function.function_space.mesh.comm
        with collective(comm):
            pixels = as_image(image)
            if pixels.shape not in (self.shape, (self.operator.shape[1],)):
                raise ValueError(
                    f"image has shape {pixels.shape}, but the grid has {self.shape}. Check the "
                    "order of its axes."
                )
        if len(set(comm.allgather(digest(pixels)))) > 1:
            raise ValueError("image differs between ranks. Give every rank the whole of it.")
        values = self.operator @ pixels.ravel()
        self.function.x.array[self._dofs] = values[self._dofs] + self._background
        self.function.x.scatter_forward()

    def __repr__(self) -> str:
        """Give its shape."""
        return f"PixelGrid(shape {self.shape})"


def _check_function(f: object) -> None:
    if not isinstance(f, fem.Function):
        raise TypeError(f"f must be a dolfinx.fem.Function, not {type(f).__name__}.")
    element = f.ufl_element()
    is_plain = not (f.ufl_shape or element.is_quadrature or f.function_space.component())
    if not (is_plain and element.discontinuous and element.basix_element.interpolation_is_identity):
        raise ValueError(
            "A PixelGrid needs a scalar Function in a DG space. Make one on "
            'fem.functionspace(mesh, ("DG", 0)), and write the form with it.'
        )
