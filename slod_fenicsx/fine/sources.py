"""The sources g: which parts of the coarse cells get an indicator function of their own.

Loading a stored basis finds its sources again by these rules, so a change needs a new format.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.support._loops import number_by_appearance

#: Where the stiffness within a source varies by more than this, the source is cut in two.
CONTRAST = 30.0
#: Where the medium is hyperbolic, each step of its anisotropy by this factor gets its own source.
_STEP, _MOST_STEPS = 3.0, 8


@dataclass(frozen=True)
class SourceRule:
    """How coarse cells are divided into sources.

    Attributes:
        cuts: How often each is halved, along each axis.
        follows_medium: Whether a part gets several sources where its medium varies widely. The
            paper has one source on each cell, whatever the medium.
    """

    cuts: int = 0
    follows_medium: bool = False


def parts_of_cells(graph: CoarseGraph, labels: np.ndarray, x: np.ndarray, cuts: int) -> np.ndarray:
    """Number the parts that (m, k, gdim) points lie in, if their m coarse cells are halved."""
    lower, upper = graph.lower[labels, None], graph.upper[labels, None]
    index = np.clip(((x - lower) / (upper - lower) * 2**cuts + 1e-7).astype(int), 0, 2**cuts - 1)
    dim = x.shape[2]
    return (labels[:, None].astype(np.int64) << dim * cuts) + index @ 2 ** (cuts * np.arange(dim))


def grades_of(A: np.ndarray) -> np.ndarray:
    """Sort elements by the (m, gdim) diagonal of their A: 0 unless it is hyperbolic.

    If the phases along two axes are opposed, as deep in a PML, then waves of any length travel,
    each in a layer of its own. One source across all layers cannot cancel their fluxes.
    """
    grades, dim = np.zeros(len(A), dtype=np.int8), A.shape[1]
    if not (A.real < 0).any() and not A.imag.any():
        return grades
    opposed = np.zeros(len(A), dtype=bool)
    for i, j in itertools.combinations(range(dim), 2):
        opposed |= (A[:, i] * A[:, j].conj()).real < 0
    # An A that vanishes along one axis has the phase of its rounding error.
    opposed[opposed] = np.abs(A[opposed]).min(axis=1) > 1e-10 * np.abs(A[opposed]).max(axis=1)
    # The tilt keeps rounding from choosing among equal axes.
    sizes = np.abs(A[opposed]) * (1 + 1e-3 * np.arange(dim))
    steps = np.log(sizes.max(axis=1) / sizes.min(axis=1)) / np.log(_STEP)
    steps = np.minimum(steps, _MOST_STEPS).astype(int)
    grades[opposed] = np.where(steps > 0, dim * steps + sizes.argmin(axis=1), 0)
    return grades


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
    part, first = sources, firsts = number_by_appearance(parts.ravel())
    if stiffness is not None and grades.any():
        graded = 128 * part.astype(np.int64) + grades.repeat(parts.shape[1])
        part, _ = sources, firsts = number_by_appearance(graded)
    if stiffness is not None and stiffness.max() > CONTRAST * stiffness.min():
        values = stiffness.repeat(parts.shape[1])
        low, high = np.full(len(firsts) + 1, np.inf), np.zeros(len(firsts) + 1)
        np.minimum.at(low, part, values)
        np.maximum.at(high, part, values)
        stiff = ((high > CONTRAST * low)[part]) & (values > 1.001 * np.sqrt(low[part] * high[part]))
        sources, firsts = number_by_appearance(2 * part.astype(np.int64) + stiff)
    return sources.reshape(parts.shape), firsts // parts.shape[1], first // parts.shape[1]
