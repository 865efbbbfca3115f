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

from slod_fenicsx.slod.fine._kernels import quadratic_forms
from slod_fenicsx.support import compat

#: An interpolation weight below this is a rounded zero.
_ZERO_WEIGHT = 1e-12
#: The least value of a divisor that may vanish.
_TINY = 1e-200


class MediumReader:
    """Evaluates element matrices on the constant and the linear fields of their cells."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        """Tabulate the geometry at the element's interpolation points."""
        self._element = V.element.basix_element
        self._bs = V.dofmap.bs
        self._dim = V.mesh.geometry.dim
        self._num_vertices = compat.vertices_per_cell(V.mesh)
        geometry = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        table = geometry.tabulate(1, self._element.points)[..., 0]
        # The geometry's shape functions are (points, nodes), their gradients (gdim, points, nodes).
        self._shape_values = table[0]
        self._shape_gradients = table[1:]

    @cached_property
    def node_weights(self) -> np.ndarray:
        """(p, nodes) weights that place each degree of freedom, given a cell's geometry.

        A degree of freedom lies at the mean of the points at which it evaluates a field.
        """
        element = self._element
        matrix = np.abs(element.interpolation_matrix).reshape(element.dim, -1, len(element.points))
        uses_point = matrix.sum(axis=1) > _ZERO_WEIGHT
        weights = uses_point @ self._shape_values
        return (weights / weights.sum(axis=1, keepdims=True)).repeat(self._bs, axis=0)

    def __call__(self, matrices: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return (m, 1 + gdim) integrals of κ² and of the diagonal of A over m fine cells."""
        dim = self._dim
        m, num_nodes, _ = coordinates.shape
        num_points = len(self._shape_values)
        x = self._centred(coordinates)

        # These are the values of 1, x₁, …, x_d at the interpolation points.
        profiles = np.ones((m, 1 + dim, num_points))
        profiles[:, 1:] = (x @ self._shape_values.T).reshape(m, dim, num_points)
        fields = self._interpolate(profiles, x.reshape(m, dim, num_nodes))

        # a(1, 1) = −∫κ², and a(x, x) = ∫A − ∫κ²x² with x measured from the cell's centre.
        medium = quadratic_forms(matrices, fields)
        medium[:, 0] *= -1
        medium[:, 1:] += medium[:, :1] * self._mean_squares(x).reshape(m, dim)
        return medium

    def _centred(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the (m gdim, nodes) coordinates of the nodes, less the mean of the vertices."""
        num_nodes = coordinates.shape[1]
        subtract_mean = np.eye(num_nodes)
        subtract_mean[: self._num_vertices] -= 1 / self._num_vertices
        by_axis = np.ascontiguousarray(coordinates[:, :, : self._dim].mT)
        return by_axis.reshape(-1, num_nodes) @ subtract_mean

    def _mean_squares(self, x: np.ndarray) -> np.ndarray:
        """Return the mean of x² over its cell, for each row of centred coordinates.

        It is Σ xᵢ² / (n (n + 1)) over the n vertices of a simplex, and Σ xᵢ² / 3n on a box.
        """
        n = self._num_vertices
        is_simplex = n == self._dim + 1
        divisor = n * (n + 1) if is_simplex else 3 * n
        return np.einsum("ij,ij->i", x[:, :n], x[:, :n]) / divisor

    def _interpolate(self, profiles: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the (m, 1 + gdim, p) degrees of freedom of fields with these point values.

        The vector field of profile k points along axis k, cyclically. That is across the axis
        k − 1, along which it grows.
        """
        if self._element.map_type == basix.MapType.identity and self._bs == 1:
            return profiles
        m, num_fields, num_points = profiles.shape
        if self._bs > 1:
            directions = np.eye(self._bs)[np.arange(num_fields) % self._bs]
            vectors = profiles[..., None] * directions[:, None]
            return vectors.reshape(m, num_fields, num_points * self._bs)
        # The covariant pull-back of a unit vector is a row of the Jacobian.
        axes = np.arange(num_fields) % self._dim
        jacobian_rows = x[:, axes] @ self._shape_gradients.reshape(-1, x.shape[2]).T
        pulled_back = np.tile(profiles, self._dim) * jacobian_rows
        return pulled_back @ self._element.interpolation_matrix.T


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
    A = medium[:, 1:]
    stiffest_axis = np.abs(A).argmax(axis=1)
    stiffness = A[np.arange(len(A)), stiffest_axis] / volumes
    # The phase and the modulus of A are divided out apart, since only the modulus is averaged.
    modulus = np.maximum(np.abs(stiffness), _TINY)
    squared = medium[:, 0] / volumes * (stiffness.conj() / modulus)
    if touching is not None:
        num_neighbours = np.diff(touching.indptr)
        modulus = np.maximum(modulus, touching @ modulus / num_neighbours)
    return squared / modulus
