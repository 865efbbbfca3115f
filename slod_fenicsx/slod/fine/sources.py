"""The sources g: which parts of the coarse cells get an indicator function of their own.

A coarse cell is halved into *parts*, and a rule divides each part into sources.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.support._loops import number_by_appearance

#: Where the stiffness within a source varies by more than this, the source is cut in two.
CONTRAST = 30.0
#: Where the medium is hyperbolic, each step of its anisotropy by this factor gets its own source.
_STEP = 3.0
#: Stronger anisotropy than so many steps gets no further sources, which bounds their number.
_MOST_STEPS = 8
#: Grades stay below this.
_GRADE_BOUND = 128
#: Below this share of its largest entry, an entry of A has the phase of its rounding error.
_VANISHING = 1e-10
#: Each axis counts as stiffer by this share than the one before, so that rounding breaks no tie.
_TILT = 1e-3
#: The stiff half of a source starts this factor above the geometric mean, for the same reason.
_ABOVE_MEAN = 1.001


@dataclass(frozen=True)
class SourceRule:
    """The paper's rule: one source on each part, whatever the medium. No method communicates.

    Attributes:
        cuts: How often each coarse cell is halved into parts, along each axis.
    """

    cuts: int = 0

    def look_up(self, blocks: list[int]) -> Mapping[int, np.ndarray]:
        """Return the `Structure.sources` of those blocks for which they are known already."""
        return {}

    def traits(self, A: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """Return the (m, t) numbers that `divide` needs, from the (m, gdim) integrals of A."""
        return np.empty((len(A), 0))

    def divide(self, parts: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """Return integer keys that are equal within each source of one block.

        Args:
            parts: (m, k) the part of each element, or of each of its rows. It is −1 for none, and
                the key is then negative.
            traits: Those of the m elements; zero for the elements of facets.
        """
        return parts


@dataclass(frozen=True)
class ByMedium(SourceRule):
    """Gives a part one source for each grade, or two if the stiffness varies widely."""

    def traits(self, A: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """Return the stiffness and the grade of each element."""
        stiffness = np.abs(A) @ np.ones(A.shape[1]) / volumes
        return np.column_stack([stiffness, grades_of(A)])

    def divide(self, parts: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """Divide the parts by grade, and then by stiffness."""
        stiffness, grades = traits.T
        keys = parts
        if grades.any():
            keys = _GRADE_BOUND * parts + grades.astype(np.int64)[:, None]
        if stiffness.max() > CONTRAST * stiffness.min():
            sources, first = number_by_appearance(keys.ravel())
            is_stiff = _in_stiff_half(sources, len(first), stiffness.repeat(parts.shape[1]))
            keys = (2 * sources.astype(np.int64) + is_stiff).reshape(parts.shape)
        return keys


@dataclass(frozen=True, kw_only=True)
class KnownSources(SourceRule):
    """Takes the sources of an earlier basis.

    Attributes:
        of_blocks: Returns the `Structure.sources` of some blocks.
    """

    of_blocks: Callable[[list[int]], Mapping[int, np.ndarray]]

    def look_up(self, blocks: list[int]) -> Mapping[int, np.ndarray]:
        """Return the sources of all these blocks."""
        return self.of_blocks(blocks)


def grades_of(A: np.ndarray) -> np.ndarray:
    """Return the *grade* of each element from the (m, gdim) diagonal of A: 0 unless hyperbolic.

    If the phases along two axes are opposed, as deep in a PML, then waves of any length travel,
    each in a layer of its own. One source across all layers cannot cancel their fluxes. Elements
    have the same grade if they have the same softest axis, and as many steps of anisotropy.
    """
    m, dim = A.shape
    grades = np.zeros(m, dtype=np.int8)
    if not (A.real < 0).any() and not A.imag.any():
        return grades
    hyperbolic = _hyperbolic_elements(A)
    sizes = np.abs(A[hyperbolic]) * (1 + _TILT * np.arange(dim))
    anisotropy = sizes.max(axis=1) / sizes.min(axis=1)
    steps = np.minimum(np.log(anisotropy) / np.log(_STEP), _MOST_STEPS).astype(int)
    softest_axis = sizes.argmin(axis=1)
    grades[hyperbolic] = np.where(steps > 0, dim * steps + softest_axis, 0)
    return grades


def _hyperbolic_elements(A: np.ndarray) -> np.ndarray:
    """Return the rows of A in which two phases differ by more than a right angle."""
    m, dim = A.shape
    is_opposed = np.zeros(m, dtype=bool)
    for i, j in itertools.combinations(range(dim), 2):
        is_opposed |= (A[:, i] * A[:, j].conj()).real < 0
    opposed = np.flatnonzero(is_opposed)
    sizes = np.abs(A[opposed])
    return opposed[sizes.min(axis=1) > _VANISHING * sizes.max(axis=1)]


def number_sources(parts: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, ...]:
    """Number the sources of one block, given (m, k) parts and keys as in `SourceRule.divide`.

    Returns:
        The (m, k) sources, the first element of each source, and the first of each part.
    """
    k = parts.shape[1]
    sources, first_of_part = number_by_appearance(parts.ravel())
    first_of_source = first_of_part
    if keys is not parts:
        if keys.shape != parts.shape or ((keys < 0) != (parts < 0)).any():
            raise ValueError("The stored basis was made for another form, with other integrals.")
        sources, first_of_source = number_by_appearance(keys.astype(np.int64).ravel())
    return sources.reshape(parts.shape), first_of_source // k, first_of_part // k


def _in_stiff_half(sources: np.ndarray, num_sources: int, stiffness: np.ndarray) -> np.ndarray:
    """Mark what is stiffer than the geometric mean of its source, if that has a high contrast."""
    # The extra last entry takes the source −1.
    low = np.full(num_sources + 1, np.inf)
    high = np.zeros(num_sources + 1)
    np.minimum.at(low, sources, stiffness)
    np.maximum.at(high, sources, stiffness)
    has_contrast = high > CONTRAST * low
    geometric_mean = np.sqrt(low[sources] * high[sources])
    return has_contrast[sources] & (stiffness > _ABOVE_MEAN * geometric_mean)
