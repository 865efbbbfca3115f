"""Cut simplices and boxes along a grid of unit pixels, into pieces that each lie in one pixel.

The grid is taken axis by axis. A piece is copied once for each slab of pixels that it meets, and
each copy is trimmed to its slab. So the work is proportional to the number of pairs of a piece and
a pixel that meet.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

#: A piece that reaches into a slab by less than this share of a pixel does so by rounding.
_GRAZING = 1e-11


class Pieces(NamedTuple):
    """Simplices or boxes of dimension d.

    Attributes:
        cells: (n,) the cell that each is a part of.
        pixels: (n,) its flat index in the axes of the grid that have been cut.
        volumes: (n,) its volume.
        vertices: (n, d + 1, c) the vertices of a simplex, or a corner of a box and its neighbours.
            The coordinates along the uncut axes of the grid come first. Any others are carried
            along.
    """

    cells: np.ndarray
    pixels: np.ndarray
    volumes: np.ndarray
    vertices: np.ndarray

    def take(self, indices: np.ndarray) -> "Pieces":
        """Return a copy of some of the pieces."""
        return Pieces(*(array.take(indices, axis=0) for array in self))


def cut(
    pieces: Pieces, shape: tuple[int, ...], trim: Callable[[Pieces], Pieces], batch: int
) -> Iterator[Pieces]:
    """Yield the parts of some pieces within single pixels, in batches.

    Args:
        pieces: The pieces. What lies outside the grid is left out.
        shape: The number of pixels along each axis.
        trim: `trim_simplices` or `trim_boxes`.
        batch: So many pieces are trimmed at a time.
    """
    if not shape:
        yield pieces
        return
    heights = _heights(pieces)
    first = np.floor(heights.min(axis=0) + _GRAZING).astype(np.int64).clip(0, shape[0] - 1)
    end = np.ceil(heights.max(axis=0) - _GRAZING).astype(np.int64).clip(first + 1, shape[0])
    offsets = np.append(0, np.cumsum(end - first))
    for start in range(0, offsets[-1], batch):
        numbers = np.arange(start, min(start + batch, offsets[-1]))
        originals = np.searchsorted(offsets, numbers, side="right") - 1
        slabs = first[originals] + numbers - offsets[originals]
        copies = pieces.take(originals)
        copies.vertices[:, :, 0] -= slabs[:, None]
        parts = trim(copies._replace(pixels=copies.pixels * shape[0] + slabs))
        yield from cut(parts._replace(vertices=parts.vertices[:, :, 1:]), shape[1:], trim, batch)


def trim_boxes(boxes: Pieces) -> Pieces:
    """Keep the parts with a first coordinate from 0 to 1. It must vary along one edge only."""
    rows = np.arange(len(boxes.cells))
    corners = boxes.vertices[:, 0]
    neighbours = np.abs(boxes.vertices[:, :, 0] - corners[:, :1]).argmax(axis=1)
    edges = boxes.vertices[rows, neighbours] - corners
    crossings = ((np.array([[0], [1]]) - corners[:, 0]) / edges[:, 0]).clip(0, 1)
    shares = np.abs(crossings[1] - crossings[0])
    vertices = boxes.vertices + (crossings.min(axis=0)[:, None] * edges)[:, None]
    vertices[rows, neighbours] -= (1 - shares)[:, None] * edges
    return boxes._replace(volumes=boxes.volumes * shares, vertices=vertices)


def trim_simplices(simplices: Pieces) -> Pieces:
    """Keep the parts with a first coordinate from 0 to 1, as simplices. This overwrites them."""
    above = _above_zero(simplices)
    above.vertices[:, :, 0] = 1 - above.vertices[:, :, 0]
    return _above_zero(above)


def _above_zero(simplices: Pieces) -> Pieces:
    """Keep the parts whose first coordinate is not negative.

    A simplex is split in two where an edge crosses zero, until no edge does.
    """
    kept = []
    while True:
        heights = _heights(simplices)
        reaches_below = heights.min(axis=0) < 0
        kept.append(simplices.take(np.flatnonzero(~reaches_below)))
        crossing = np.flatnonzero(reaches_below & (heights.max(axis=0) > 0))
        if not len(crossing):
            return Pieces(*map(np.concatenate, zip(*kept, strict=True)))
        count = len(crossing)
        rows = np.arange(count)
        lowest = heights[:, crossing].argmin(axis=0)
        highest = heights[:, crossing].argmax(axis=0)
        simplices = simplices.take(np.tile(crossing, 2))
        bottom = simplices.vertices[rows, lowest]
        top = simplices.vertices[rows, highest]
        share_above = top[:, 0] / (top[:, 0] - bottom[:, 0])
        point = top + share_above[:, None] * (bottom - top)
        point[:, 0] = 0
        simplices.vertices[rows, lowest] = point
        simplices.volumes[:count] *= share_above
        simplices.vertices[count + rows, highest] = point
        simplices.volumes[count:] *= 1 - share_above


def _heights(pieces: Pieces) -> np.ndarray:
    """Return the first coordinate, with a row for each vertex: NumPy reduces short rows slowly."""
    return np.ascontiguousarray(pieces.vertices[:, :, 0].T)
