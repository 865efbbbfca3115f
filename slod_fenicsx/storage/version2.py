"""The migration of format version 2, which is version 3 without the sources.

They are found again from the medium, by the rule that wrote those files. Its copy here is a part
of the format: nothing in it may change, whatever becomes of `slod/fine/sources.py`.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.slod.fine.sources import SourceRule
from slod_fenicsx.storage import version3
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.storage.record import Header, Record
from slod_fenicsx.support._loops import number_by_appearance

#: A source with more than this contrast is cut at this factor above its geometric mean.
_CONTRAST, _ABOVE_MEAN = 30.0, 1.001
#: A hyperbolic medium gets a source for each step of its anisotropy by this factor, up to so many.
_STEP, _MOST_STEPS = 3.0, 8
#: Grades stay below this.
_GRADE_BOUND = 128
#: Below this share of its largest entry, an entry of A has no phase.
_VANISHING = 1e-10
#: Each axis counts as stiffer by this share than the one before.
_TILT = 1e-3


def read(archive: Archive, header: Header, graph: CoarseGraph) -> Record:
    """Return the record of a file."""
    cuts = header["cuts"]
    follows_medium = header["patches"] == "tiles" or cuts > 0
    sources = _Sources(cuts) if follows_medium else SourceRule()
    return replace(version3.read(archive, header, graph), sources=sources)


@dataclass(frozen=True)
class _Sources(SourceRule):
    """One source for each grade of a part, or two if the stiffness varies widely."""

    def traits(self, A: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """Return the stiffness and the grade of each element."""
        stiffness = np.abs(A) @ np.ones(A.shape[1]) / volumes
        return np.column_stack([stiffness, _grades(A)])

    def divide(self, parts: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """Divide the parts by grade, and then by stiffness."""
        stiffness, grades = traits.T
        keys = parts
        if grades.any():
            keys = _GRADE_BOUND * parts + grades.astype(np.int64)[:, None]
        if stiffness.max() > _CONTRAST * stiffness.min():
            halved = _halved(keys.ravel(), stiffness.repeat(parts.shape[1]))
            keys = halved.reshape(parts.shape)
        return keys


def _grades(A: np.ndarray) -> np.ndarray:
    """Number the softest axis and the anisotropy of rows of A with opposed phases; else give 0."""
    m, dim = A.shape
    is_opposed = np.zeros(m, dtype=bool)
    for i, j in itertools.combinations(range(dim), 2):
        is_opposed |= (A[:, i] * A[:, j].conj()).real < 0
    opposed = np.flatnonzero(is_opposed)
    sizes = np.abs(A[opposed])
    has_phases = sizes.min(axis=1) > _VANISHING * sizes.max(axis=1)

    sizes = sizes[has_phases] * (1 + _TILT * np.arange(dim))
    anisotropy = sizes.max(axis=1) / sizes.min(axis=1)
    steps = np.minimum(np.log(anisotropy) / np.log(_STEP), _MOST_STEPS).astype(int)
    grades = np.zeros(m, dtype=int)
    grades[opposed[has_phases]] = np.where(steps > 0, dim * steps + sizes.argmin(axis=1), 0)
    return grades


def _halved(keys: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Give a key of its own to the stiff half of each source with a high contrast."""
    sources, first = number_by_appearance(keys)
    # The extra last entry takes the source −1.
    low = np.full(len(first) + 1, np.inf)
    high = np.zeros(len(first) + 1)
    np.minimum.at(low, sources, stiffness)
    np.maximum.at(high, sources, stiffness)
    has_contrast = high > _CONTRAST * low
    geometric_mean = np.sqrt(low[sources] * high[sources])
    is_stiff = has_contrast[sources] & (stiffness > _ABOVE_MEAN * geometric_mean)
    return 2 * sources.astype(np.int64) + is_stiff
