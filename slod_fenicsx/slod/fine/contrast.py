"""Whether a medium is so extreme that the energy norm is blind in some part of it.

The estimate of a basis measures errors by their energy, and on whole coarse cells. A field can be
wrong, unseen, where it has little weight in the form, or in a small room behind a wall.
"""

from dataclasses import dataclass

import numpy as np

#: Beyond this ratio of the stiffest fine cell to the softest, the soft one hardly counts.
_MAX_CONTRAST = 300.0
#: A fine cell with a larger Hκ than this is a wall: waves are reflected by it, or die in it.
_MAX_H_KAPPA = 5.0
#: Maxwell's equations resist a gradient only by κ². Below this Hκ, gradients hardly count.
_MIN_H_KAPPA = 0.2
#: Where the phases of A along two axes differ by more than this, space is stretched as in a PML.
_STRETCHED = 0.1
#: The least value of a divisor that may vanish.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Extremes:
    """The ranges of the medium on each coarse cell.

    Attributes:
        largest: (coarse cells, 5) the largest of these on its fine cells: the size a of A; 1/a;
            |Hκ|²; 1/|Hκ|²; and, where space is stretched, the ratio of A along two axes.
    """

    largest: np.ndarray

    @classmethod
    def of_nothing(cls, count: int) -> "Extremes":
        """Return the ranges on so many coarse cells, before any fine cell is added."""
        return cls(np.zeros((count, 5)))

    def add(self, labels: np.ndarray, medium: np.ndarray, volumes: np.ndarray, H: float) -> None:
        """Add fine cells, given their coarse cells, their `MediumReader`'s values, and H."""
        mass, *along_axes = np.maximum(np.abs(medium.T) / volumes, _TINY)
        mass *= H**2
        stiffness = np.prod(along_axes, axis=0) ** (1 / len(along_axes))
        differences = np.angle(medium[:, 2:] * medium[:, 1:2].conj())
        is_stretched = (np.abs(differences) > _STRETCHED).any(axis=1)
        # A PML is no wall along its face. In a wall, A cannot be read well.
        stiffest = np.max(along_axes, axis=0)
        is_stretched &= mass < _MAX_H_KAPPA**2 * stiffest
        stretch = is_stretched * stiffest / np.min(along_axes, axis=0)
        columns = (stiffness, 1 / stiffness, mass / stiffness, stiffness / mass, stretch)
        for largest, values in zip(self.largest.T, columns, strict=True):
            np.maximum.at(largest, labels, values)

    @property
    def in_pml(self) -> np.ndarray:
        """Marks the coarse cells in which space is stretched."""
        return self.largest[:, -1] > 0

    def blind_the_estimate(self, has_curl: bool) -> bool:
        """Tell whether they do, for Maxwell's equations or for others."""
        # The stretch of a PML is no contrast between materials.
        stretch = np.where(self.in_pml, self.largest[:, -1].max(), 1)
        stiffest, softest, slowest, fastest = (self.largest[:, :-1] / stretch[:, None]).max(axis=0)
        has_contrast = stiffest * softest > _MAX_CONTRAST
        has_walls = slowest > _MAX_H_KAPPA**2
        has_free_gradients = has_curl and fastest > 1 / _MIN_H_KAPPA**2
        return bool(has_contrast or has_walls or has_free_gradients)
