"""κ and A as any form implies them, read off its element matrices.

The form is tried on a constant field and on a field that grows linearly along each axis, as if it
were (A∇u, ∇v) − (κ²u, v). A vector field points across that axis, so that A is the shear modulus
of a solid, or 1/μ in Maxwell's equations, and κ/√A the wavenumber of the slowest wave.
"""

from functools import cached_property

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.fine._kernels import quadratic_forms


class MediumReader:
    """Knows the trial fields on the cells of a space."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        """Tabulate the geometry at the element's interpolation points."""
        self._element, self._bs, self._dim = (
            V.element.basix_element,
            V.dofmap.bs,
            V.mesh.geometry.dim,
        )
        self._corners = V.mesh.ufl_cell().num_vertices
        geometry = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._table = geometry.tabulate(1, self._element.points)[..., 0]

    @cached_property
    def node_weights(self) -> np.ndarray:
        """(p, nodes) weights that place each degree of freedom, given a cell's geometry."""
        element = self._element
        used = np.abs(element.interpolation_matrix).reshape(element.dim, -1, len(element.points))
        weights = (used.sum(axis=1) > 1e-12) @ self._table[0]
        return (weights / weights.sum(axis=1, keepdims=True)).repeat(self._bs, axis=0)

    def __call__(self, matrices: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return (m, 1 + gdim) integrals of κ² and of the diagonal of A over m fine cells."""
        dim, corners, (m, nodes, _) = self._dim, self._corners, coordinates.shape
        centred = np.eye(nodes) - (np.arange(nodes) < corners)[:, None] / corners
        x = np.ascontiguousarray(coordinates[:, :, :dim].mT).reshape(-1, nodes) @ centred
        profiles = np.ones((m, 1 + dim, self._table.shape[1]))
        profiles[:, 1:] = (x @ self._table[0].T).reshape(profiles[:, 1:].shape)
        medium = quadratic_forms(matrices, self._interpolate(profiles, x.reshape(m, dim, nodes)))
        # a(1, 1) = −∫κ², and a(x, x) = ∫A − ∫κ²x² with x measured from the cell's centre.
        divisor = corners * (corners + 1 if corners == dim + 1 else 3)
        variance = np.einsum("ij,ij->i", x[:, :corners], x[:, :corners]).reshape(m, dim) / divisor
        medium[:, 0] *= -1
        medium[:, 1:] += medium[:, :1] * variance
        return medium

    def _interpolate(self, profiles: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the (m, 1 + gdim, p) degrees of freedom of fields with these point values."""
        if self._element.map_type == basix.MapType.identity and self._bs == 1:
            return profiles
        m, count, points = profiles.shape
        if self._bs > 1:
            direction = np.eye(self._bs)[np.arange(count) % self._bs]
            return (profiles[..., None] * direction[:, None]).reshape(m, count, points * self._bs)
        # The covariant pull-back of a unit vector is a row of the Jacobian.
        rows = x[:, np.arange(count) % self._dim] @ self._table[1:].reshape(-1, x.shape[2]).T
        return (np.tile(profiles, self._dim) * rows) @ self._element.interpolation_matrix.T


def squared_wavenumbers(
    medium: np.ndarray, volumes: np.ndarray, touching: sp.csr_array | None = None
) -> np.ndarray:
    """Return the complex κ²/A on each of n sets of fine cells.

    Args:
        medium: (n, 1 + gdim) sums of what a `MediumReader` gives.
        volumes: (n,) volumes of the sets.
        touching: (n, n) neighbours. With them, A counts as at least its mean over the neighbours:
            small inclusions of slow material are for the basis to resolve, not for H.
    """
    stiffness = medium[np.arange(len(medium)), 1 + np.abs(medium[:, 1:]).argmax(axis=1)] / volumes
    size = np.maximum(np.abs(stiffness), 1e-200)
    squared = medium[:, 0] / volumes * (stiffness.conj() / size)
    if touching is not None:
        size = np.maximum(size, touching @ size / np.diff(touching.indptr))
    return squared / size
