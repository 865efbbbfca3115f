"""Units in which all components of a vector field are about equally stiff.

A piezoelectric field holds metres and volts, and the rows of its matrix differ by 1e19. Fluxes and
errors of such components cannot be compared. So blocks are made of the matrix R A C, where the
diagonal matrices R and C scale each component of the test and of the trial function. A change of
the user's units changes R and C, and leaves R A C as it is, up to one common factor.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.sides import Side

#: Logarithms are rounded to so many digits, so that equal components get exactly equal scales.
_DIGITS = 9
#: A coupling this far below the geometric mean of its two diagonal blocks is rounding error.
_UNCOUPLED = 1e-10


@dataclass(frozen=True, eq=False)
class Units:
    """The scales of the d components of a blocked space.

    Attributes:
        test: (d,) those of the rows, R.
        trial: (d,) those of the columns, C.
    """

    test: np.ndarray
    trial: np.ndarray

    @classmethod
    def as_given(cls, count: int) -> "Units":
        """Return the user's own units."""
        return cls(np.ones(count), np.ones(count))

    @property
    def are_as_given(self) -> bool:
        """Whether nothing is scaled."""
        return bool((self.test == 1).all() and (self.trial == 1).all())

    def of_unknowns(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the diagonals of R and C for so many consecutive degrees of freedom."""
        return np.resize(self.test, count), np.resize(self.trial, count)

    def of_loads(self, loads: Any, side: Side) -> Any:
        """Return a vector or sparse columns of a user's loads in these units."""
        if self.are_as_given:
            return loads
        scales = self.of_unknowns(loads.shape[0])[side]
        if isinstance(loads, np.ndarray):
            return scales * loads
        scaled = sp.csc_array(loads, dtype=complex, copy=True)
        scaled.data *= scales[loads.indices]
        return scaled

    def scale(self, matrices: np.ndarray) -> np.ndarray:
        """Return R A C for (m, p, p) element matrices A."""
        if self.are_as_given:
            return matrices
        return matrices * np.outer(*self.of_unknowns(matrices.shape[1]))


def balance(matrices: np.ndarray, nodes: np.ndarray) -> Units:
    """Return the units for a sample of m cells of a blocked space.

    Args:
        matrices: (m, k d, k d) their element matrices.
        nodes: (m, k, gdim) the positions of their k nodes.
    """
    m, k, _ = nodes.shape
    d = matrices.shape[1] // k
    by_component = matrices.reshape(m, k, d, k, d)
    # The energies a(x e, x e) of fields that grow along each axis x. Unlike the entries of the
    # matrix, their sum is the same for all components e of an isotropic solid, on any cell.
    x = nodes - nodes.mean(axis=1, keepdims=True)
    energies = np.abs(np.einsum("mia,micjc,mja->mca", x, by_component, x, optimize=True))
    stiffness = _typical_logarithms(energies.sum(axis=2))
    couplings = np.sqrt((np.abs(by_component) ** 2).sum(axis=(1, 3)))
    skew = _skew(couplings.sum(axis=0))
    test = np.round(-stiffness / 2 - skew, _DIGITS)
    trial = np.round(-stiffness / 2 + skew, _DIGITS)
    return Units(np.exp(test), np.exp(trial))


def _typical_logarithms(values: np.ndarray) -> np.ndarray:
    """Return the mean logarithm of each column of (m, d) values, less that of all columns."""
    present = (values > 0).any(axis=0)
    complete = (values[:, present] > 0).all(axis=1)
    logarithms = np.zeros(values.shape[1])
    if present.any() and complete.any():
        means = np.log(values[complete][:, present]).mean(axis=0)
        logarithms[present] = means - means.mean()
    return logarithms


def _skew(couplings: np.ndarray) -> np.ndarray:
    """Return the s that makes exp(s_j − s_i) couplings[i, j] most nearly symmetric.

    It vanishes for a symmetric form. It does not if an equation has other units than its unknown.
    """
    diagonal = np.diag(couplings)
    coupled = couplings * couplings.T > _UNCOUPLED**2 * np.outer(diagonal, diagonal)
    rows, columns = np.nonzero(np.triu(coupled, 1))
    identity = np.eye(len(couplings))
    differences = np.log(couplings[rows, columns] / couplings[columns, rows]) / 2
    return np.linalg.lstsq(identity[rows] - identity[columns], differences)[0]
