"""The sources g: which parts of the coarse cells get an indicator function of their own.

A basis that was stored in format version 2 finds its sources again by these rules, so they must
stay available as they are. Later versions store the sources.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.support._loops import number_by_appearance

#: Where the stiffness within a source varies by more than this, the source is cut in two.
CONTRAST = 30.0
#: Where the medium is hyperbolic, each step of its anisotropy by this factor gets its own source.
_STEP = 3.0
#: Stronger anisotropy than so many steps gets no further sources, which bounds their number.
_MOST_STEPS = 8
#: Grades are 8-bit integers, so they stay below this.
_GRADE_BOUND = 128
#: A point this close below a cut, in widths of a part, counts as above it, whatever the rounding.
_ON_CUT = 1e-7
#: Below this share of its largest entry, an entry of A has the phase of its rounding error.
_VANISHING = 1e-10
#: Each axis counts as stiffer by this share than the one before, so that rounding breaks no tie.
_TILT = 1e-3
#: The stiff half of a source starts this factor above the geometric mean, for the same reason.
_ABOVE_MEAN = 1.001


@dataclass(frozen=True)
class SourceRule:
    """How coarse cells are divided into sources.

    Attributes:
        cuts: How often each is halved, along each axis.
        follows_medium: Whether a part gets several sources where its medium varies widely. The
            paper has one source on each cell, whatever the medium.
        stored: If given, it returns the `Structure.sources` of some blocks, and nothing is read off
            the medium. It does not communicate.
    """

    cuts: int = 0
    follows_medium: bool = False
    stored: Callable[[list[int]], Mapping[int, np.ndarray]] | None = None


def parts_of_cells(graph: CoarseGraph, labels: np.ndarray, x: np.ndarray, cuts: int) -> np.ndarray:
    """Number the parts that (m, k, gdim) points lie in, if their m coarse cells are halved."""
    dim = x.shape[2]
    per_axis = 2**cuts
    lower = graph.lower[labels, None]
    upper = graph.upper[labels, None]
    scaled = (x - lower) / (upper - lower) * per_axis
    index = np.clip((scaled + _ON_CUT).astype(int), 0, per_axis - 1)
    within_cell = index @ per_axis ** np.arange(dim)
    return labels[:, None].astype(np.int64) * per_axis**dim + within_cell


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


def number_sources(
    parts: np.ndarray, stiffness: np.ndarray | None, grades: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give the parts of one block a source for each grade, or two if the stiffness varies widely.

    Args:
        parts: (m, k) the part of each element, or of each of its rows; −1 for none.
        stiffness: (m,) that of each element, or None to leave the parts whole.
        grades: (m,) that of each element.

    Returns:
        The (m, k) sources, the first element of each source, and the first of each part.
    """
    k = parts.shape[1]
    sources, first_of_part = number_by_appearance(parts.ravel())
    first_of_source = first_of_part
    # A key that is made from the source −1 is negative, so it is numbered −1 again.
    if stiffness is not None and grades.any():
        keys = _GRADE_BOUND * sources.astype(np.int64) + grades.repeat(k)
        sources, first_of_source = number_by_appearance(keys)
    if stiffness is not None and stiffness.max() > CONTRAST * stiffness.min():
        is_stiff = _in_stiff_half(sources, len(first_of_source), stiffness.repeat(k))
        keys = 2 * sources.astype(np.int64) + is_stiff
        sources, first_of_source = number_by_appearance(keys)
    return sources.reshape(parts.shape), first_of_source // k, first_of_part // k


def adopt_sources(parts: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return what `number_sources` does, for (m, k) sources that are already known."""
    if sources.shape != parts.shape or ((sources < 0) != (parts < 0)).any():
        raise ValueError("The stored basis was made for another form, with other integrals.")
    k = parts.shape[1]
    numbered, first_of_source = number_by_appearance(sources.astype(np.int64).ravel())
    _, first_of_part = number_by_appearance(parts.ravel())
    return numbered.reshape(parts.shape), first_of_source // k, first_of_part // k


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
