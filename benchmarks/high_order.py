"""Blended elements of a high degree on cells of several pixels, as a peer for a seismic survey.

The pixels are integrated exactly. Of degree p, the share p/(p + 1) of the stiffness and the mean
mass of each cell comes from Gauss–Lobatto quadrature, which cancels the leading term of the
dispersion (Ainsworth and Wajid). The sources and the receivers border the matrix, and MUMPS's Schur
complement on that border is the data. So there are no solves, and no factors are kept.
"""

from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import numpy as np
import schur
import scipy.sparse as sp
from numpy.polynomial import legendre


class Axis:
    """The cells along one axis, of which the last may have fewer pixels.

    Attributes:
        nodes: (cells, p + 1) the nodes of each.
        stiffness: (cells, p + 1, p + 1) its stiffness matrix.
        of_pixels: (cells, pixels of a cell, p + 1, p + 1) the mass matrix of each of its pixels.
        mass: Their sum.
        lumped: That by Lobatto's rule.
        shares: (cells, pixels of a cell) the share of each pixel in the width.
    """

    def __init__(self, pixels: int, pixel: float, per_cell: int, degree: int) -> None:
        self._edges = pixel * np.append(np.arange(0, pixels, per_cell), pixels)
        count = len(self._edges) - 1
        self.nodes = degree * np.arange(count)[:, None] + np.arange(degree + 1)
        lobatto = np.concatenate(
            [[-1], legendre.legroots(legendre.legder(np.eye(degree + 1)[-1])), [1]]
        )
        self._coefficients = np.linalg.inv(legendre.legvander(lobatto, degree))
        numbers = np.arange(count * per_cell).reshape(count, per_cell)
        points, weights = legendre.leggauss(degree + 1)
        x = pixel * (numbers[..., None] + (points + 1) / 2)
        weights = pixel / 2 * (numbers < pixels)[..., None] * weights
        values, slopes = (self._at(x, order)[1] for order in (0, 1))
        self.stiffness = np.einsum("ckq,ckqi,ckqj->cij", weights, slopes, slopes)
        self.of_pixels = np.einsum("ckq,ckqi,ckqj->ckij", weights, values, values)
        self.mass = self.of_pixels.sum(axis=1)
        self.lumped = self.mass.sum(axis=2)[..., None] * np.eye(degree + 1)
        self.shares = weights.sum(axis=2) / np.diff(self._edges)[:, None]

    def _at(self, x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes around some points, and a derivative of their functions there."""
        cells = np.clip(np.searchsorted(self._edges, x) - 1, 0, len(self.nodes) - 1)
        widths = np.diff(self._edges)[cells]
        local = 2 * (x - self._edges[cells]) / widths - 1
        values = legendre.legval(local, legendre.legder(self._coefficients, order))
        return self.nodes[cells], np.moveaxis(values * (2 / widths) ** order, 0, -1)

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes around some points, and the values of their functions there."""
        return self._at(x, 0)

    def by_cells(self, image: np.ndarray) -> np.ndarray:
        """Split the last axis of an image into the cells and their pixels."""
        padding = [(0, 0)] * (image.ndim - 1) + [(0, self.shares.size - image.shape[-1])]
        return np.pad(image, padding).reshape(*image.shape[:-1], *self.shares.shape)


def _terms(speed: np.ndarray, x: Axis, z: Axis, degree: int) -> list[np.ndarray]:
    """Return the factors of 1, of −iω and of −ω² in the matrix of each cell."""
    outer = "aij,bkl->abikjl"
    across_x, across_z = ((axis.mass + degree * axis.lumped) / (degree + 1) for axis in (x, z))
    stiffness = np.einsum(outer, x.stiffness, across_z) + np.einsum(outer, across_x, z.stiffness)
    squares = x.by_cells(np.moveaxis(z.by_cells(speed**-2.0), 0, -1))
    mass = np.einsum("bqap,apij,bqkl->abikjl", squares, x.of_pixels, z.of_pixels, optimize=True)
    means = np.einsum("bqap,ap,bq->ab", squares, x.shares, z.shares)
    of_rule = np.einsum(outer, x.lumped, z.lumped) - np.einsum(outer, x.mass, z.mass)
    mass += degree / (degree + 1) * means[..., None, None, None, None] * of_rule
    walls = np.zeros_like(mass)
    for end in 0, -1:
        along = np.einsum("bq,bqkl->bkl", z.by_cells(1 / speed[end]), z.of_pixels)
        walls[end, :, end, :, end] += along
    walls[:, -1, :, -1, :, -1] += np.einsum(
        "ap,apij->aij", x.by_cells(1 / speed[:, -1]), x.of_pixels
    )
    return [stiffness, walls, mass]


def surveys(
    speed: np.ndarray,
    pixel: float,
    survey: tuple[np.ndarray, np.ndarray],
    frequencies: np.ndarray,
    per_cell: int = 3,
    degree: int = 3,
) -> Iterator[np.ndarray]:
    """Yield the data at each frequency, under a free surface and between impedance conditions.

    The speeds are indexed by x and depth, and the points have x and minus the depth.
    """
    x, z = (Axis(count, pixel, per_cell, degree) for count in speed.shape)

    def unknowns(along: np.ndarray, down: np.ndarray) -> np.ndarray:
        return np.where(down > 0, along * z.nodes.max() + down - 1, -1)

    size = unknowns(x.nodes.max(), z.nodes.max()) + 1
    of_cells = unknowns(x.nodes[:, None, :, None], z.nodes[None, :, None, :])
    rows, columns = np.broadcast_arrays(of_cells[..., None, None], of_cells[:, :, None, None])
    points = np.vstack(survey)
    (along, of_x), (down, of_z) = x.values(points[:, 0]), z.values(-points[:, 1])
    near = unknowns(along[:, :, None], down[:, None, :])
    border = size + np.arange(len(points))
    rows = np.concatenate([rows.ravel(), near.ravel(), border])
    columns = np.concatenate([columns.ravel(), border.repeat(near[0].size), border])
    is_kept = (rows >= 0) & (rows <= columns)
    of_border = np.append(of_x[:, :, None] * of_z[:, None, :], 0 * border)
    constant, linear, quadratic = (
        sp.csr_array(
            (np.append(term, share * of_border)[is_kept], (rows[is_kept], columns[is_kept]))
        )
        for term, share in zip(_terms(speed, x, z, degree), (1, 0, 0), strict=True)
    )
    entries = constant.data + 0j
    csr = constant.indptr.astype(PETSc.IntType), constant.indices.astype(PETSc.IntType), entries
    matrix = PETSc.Mat().createAIJWithArrays(constant.shape, csr, comm=PETSc.COMM_SELF)
    complement = schur.Complement(matrix, 2, border)
    for omega in 2 * np.pi * frequencies:
        entries[:] = constant.data - omega * (1j * linear.data + omega * quadratic.data)
        matrix.stateIncrease()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        yield -complement.lower_triangle()[len(survey[0]) :, : len(survey[0])].T
    complement.close()
    matrix.destroy()
