"""The work of a sparse factorisation by nested dissection, predicted from the coarse mesh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

#: The groups are halved so many times at most. Smaller regions are taken to be cubes.
_DEPTH = 7
#: Those are halved so many times. What remains is proportional to the number of unknowns.
_CUBE_DEPTH = 12


class Elimination(NamedTuple):
    """The work on some fronts of a symmetric matrix.

    Attributes:
        products: The multiplications that factor them.
        entries: The entries of the factors.
    """

    products: np.ndarray
    entries: np.ndarray

    def total(self, *others: "Elimination") -> "Elimination":
        """Return the sum over its fronts, and over those of others."""
        parts = (self, *others)
        products = np.sum([np.sum(part.products) for part in parts])
        return Elimination(products, np.sum([np.sum(part.entries) for part in parts]))


def of_fronts(pivots: np.ndarray, border: np.ndarray) -> Elimination:
    """Return the work on dense fronts with so many pivots, coupled to so many other unknowns."""
    products = pivots**3 / 6 + pivots**2 * border / 2 + pivots * border**2 / 2
    return Elimination(products, pivots**2 / 2 + pivots * border)


def of_cubes(
    section: np.ndarray, border: np.ndarray, dim: int, smallest: float | np.ndarray = 2
) -> Elimination:
    """Return the work inside cubes, given the unknowns on a cross-section and around each.

    The dissection ends at separators of the `smallest` size.
    """
    products = np.zeros(len(section))
    entries = np.zeros(len(section))
    count = 1
    for _ in range(_CUBE_DEPTH):
        work = of_fronts(section * (section >= smallest), border)
        products += count * work.products
        entries += count * work.entries
        count *= 2
        border = border / 2 + section
        section = section / 2 ** (1 - 1 / dim)
    return Elimination(products, entries)


def of_graph(
    points: np.ndarray, sizes: np.ndarray, interfaces: sp.coo_array
) -> tuple[Elimination, np.ndarray, np.ndarray]:
    """Return the work on the separators between n groups of unknowns.

    Args:
        points: (n, gdim) where the groups lie.
        sizes: (n,) their weights, which each halving balances.
        interfaces: (n, n) the unknowns that separate two groups; symmetric.

    Returns:
        The work on each separator, the region that each group ends in, and the unknowns around
        each region.
    """
    region = np.zeros(len(points), dtype=int)
    border = np.zeros(1)
    pivots = []
    borders = []
    for _ in range(_DEPTH):
        halves = 2 * region + _in_upper_half(points, sizes, region, len(border))
        first = halves[interfaces.row]
        second = halves[interfaces.col]
        is_cut = first ^ second == 1
        pivots.append(np.bincount(first // 2, interfaces.data * is_cut, len(border)) / 2)
        borders.append(border)
        border = np.bincount(first, interfaces.data * (first != second), 2 * len(border))
        region = halves
    return of_fronts(np.concatenate(pivots), np.concatenate(borders)), region, border


def _in_upper_half(
    points: np.ndarray, sizes: np.ndarray, region: np.ndarray, count: int
) -> np.ndarray:
    """Mark the points beyond the centre of mass of their region, along its longest axis."""
    mass = np.maximum(np.bincount(region, sizes, count), 1e-300)
    members = np.maximum(np.bincount(region, minlength=count), 1)
    centres = np.empty((count, points.shape[1]))
    spreads = np.empty_like(centres)
    for axis, x in enumerate(points.T):
        centres[:, axis] = np.bincount(region, sizes * x, count) / mass
        spreads[:, axis] = np.bincount(region, (x - centres[region, axis]) ** 2, count) / members
    # The tilts keep rounding from choosing among equal axes, or for a point on the centre.
    axis = (spreads * (1 + 1e-6 * np.arange(points.shape[1]))).argmax(axis=1)[region]
    return points[np.arange(len(points)), axis] > centres[region, axis] + 1e-6
