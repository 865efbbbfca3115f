"""Where the pixels of an image lie, and the checks of what users say about that."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from slod_fenicsx.physics.parameters import as_numbers
from slod_fenicsx.support.errors import check_integer, check_unmasked


@dataclass(frozen=True)
class Raster:
    """Where the pixels of an image lie.

    Attributes:
        shape: The shape of the image.
        axes: The coordinate along each of its axes, with 0 for x.
        edges: (len(shape), 2) the outer edges of the first and the last pixel along each.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    edges: np.ndarray

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return the positions of some points along the image's axes, counted in pixels."""
        first, last = self.edges.T
        return (points[..., self.axes] - first) / ((last - first) / self.shape)


def as_image(image: npt.ArrayLike) -> np.ndarray:
    """Return a user's image as an array of finite numbers, or raise."""
    check_unmasked(image, "image")
    pixels = np.asarray(image)
    return as_numbers(pixels.astype(np.uint8) if pixels.dtype == bool else pixels, "image")


def checked_raster(shape: object, axes: str, extent: npt.ArrayLike, gdim: int) -> Raster:
    """Return the raster of an image on a mesh with so many coordinates, or raise."""
    if not isinstance(shape, tuple | list):
        raise TypeError(f"shape must be a tuple such as (160, 160), not {shape!r:.60}.")
    sizes = tuple(check_integer("Each entry of shape", size, 0) for size in shape)
    if 0 in sizes or not 1 <= len(sizes) <= 3:
        raise ValueError(f"image must have 1 to 3 non-empty axes, not shape {sizes}.")
    _check_axes(axes, sizes, gdim)
    return Raster(sizes, tuple(map("xyz".index, axes)), _as_extent(extent, axes))


def _check_axes(axes: str, shape: tuple[int, ...], gdim: int) -> None:
    """Raise unless ``axes`` names a different coordinate for each axis of the image."""
    if not isinstance(axes, str):
        raise TypeError(f"axes must be a string such as 'xy' or 'yx', not {axes!r}.")
    names, ndim = "xyz"[:gdim], len(shape)
    if ndim == 3 and shape[2] <= 4 and (gdim < 3 or len(axes) == 2):
        raise ValueError(
            f"image has shape {shape}, like a picture with {shape[2]} colour channels, but each "
            "pixel must hold one value. Take one channel, as in image[:, :, 0], or convert the "
            "picture to grey."
        )
    if ndim > gdim:
        raise ValueError(
            f"image has shape {shape}, but the mesh has only {gdim} coordinates. Take one slice "
            "or colour channel of it."
        )
    if not (len(axes) == len(set(axes)) == ndim and set(axes) <= set(names)):
        raise ValueError(
            f"axes must hold a different letter of {names!r} for each of the image's {ndim} "
            f"axes, but is {axes!r}."
        )


def _as_extent(extent: npt.ArrayLike, axes: str) -> npt.NDArray[np.float64]:
    """Return the checked extent, shape (len(axes), 2)."""
    edges = np.atleast_2d(as_numbers(extent, "extent"))
    if edges.shape != (len(axes), 2) or np.iscomplexobj(edges) or any(edges[:, 0] == edges[:, 1]):
        raise ValueError(
            "extent must hold a pair (first, last) of different real coordinates for each of "
            f"the axes {axes!r}, but is {extent!r}."
        )
    return edges.astype(float)
