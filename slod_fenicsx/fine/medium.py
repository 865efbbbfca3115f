"""κ and A as any form implies them, read off its element matrices."""

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.compilation import jit


@jit
def read_medium(
    matrices: np.ndarray, loads: np.ndarray, points: np.ndarray, degree: int
) -> np.ndarray:
    """Use a(1, 1) = −∫κ² and a(x, x) = ∫A − ∫κ²x², with x measured from the cell's centre."""
    n, p, dim = points.shape
    medium = np.empty((n, 1 + dim), np.complex128)
    x = np.empty(p)
    for c in range(n):
        mass, volume = 0j, 0.0
        for i in range(p):
            volume += loads[c, i]
            for j in range(p):
                mass -= matrices[c, i, j]
        medium[c, 0] = mass
        for d in range(dim):
            centre = variance = 0.0
            for i in range(p):
                centre += points[c, i, d]
            for i in range(p):
                x[i] = points[c, i, d] - centre / p
                variance += loads[c, i] * x[i] ** 2
            # Linear elements interpolate x² by about three times its mean.
            total = mass * (variance / volume / (3 if degree == 1 else 1))
            for i in range(p):
                for j in range(p):
                    total += matrices[c, i, j] * (x[i] * x[j])
            medium[c, 1 + d] = total
    return medium


def wavenumbers(
    medium: np.ndarray, volumes: np.ndarray, touching: sp.csr_array | None = None
) -> np.ndarray:
    """Return the wavenumber κ/√A on each of n sets of fine cells.

    Args:
        medium: (n, 1 + gdim) sums of `Elements.medium`.
        volumes: (n,) volumes of the sets.
        touching: (n, n) neighbours. With them, A counts as at least its mean over the neighbours:
            small inclusions of slow material are for the basis to resolve, not for H.
    """
    stiffness = medium[np.arange(len(medium)), 1 + np.abs(medium[:, 1:]).argmax(axis=1)] / volumes
    size = np.maximum(np.abs(stiffness), 1e-300)
    squared = (medium[:, 0] / volumes * (stiffness.conj() / size)).real
    if touching is not None:
        size = np.maximum(size, touching @ size / np.diff(touching.indptr))
    return np.sqrt(np.maximum(squared, 0)) / np.sqrt(size)


def in_absorbing_layer(medium: np.ndarray, touching: sp.csr_array) -> np.ndarray:
    """Mark the cells of a PML, whose stretch gives A different phases along different axes."""
    phases = np.sign(medium[:, 1:])
    stretched = np.abs(phases - phases[:, :1]).max(axis=1) > 1e-3
    # On the diagonal of a corner the axes are stretched alike, but not in most neighbours.
    layer = stretched | (touching @ stretched.astype(int) > 0.65 * (np.diff(touching.indptr) - 1))
    return layer & ~layer.all()
