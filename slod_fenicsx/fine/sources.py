"""The sources g: which parts of the coarse cells get an indicator function of their own."""

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.support._loops import number_by_appearance

#: Where the stiffness within a source varies by more than this, the source is cut in two.
CONTRAST = 30.0


def parts_of_cells(graph: CoarseGraph, labels: np.ndarray, x: np.ndarray, cuts: int) -> np.ndarray:
    """Number the parts that (m, k, gdim) points lie in, if their m coarse cells are halved."""
    lower, upper = graph.lower[labels, None], graph.upper[labels, None]
    index = np.clip(((x - lower) / (upper - lower) * 2**cuts + 1e-7).astype(int), 0, 2**cuts - 1)
    dim = x.shape[2]
    return (labels[:, None].astype(np.int64) << dim * cuts) + index @ 2 ** (cuts * np.arange(dim))


def number_sources(parts: np.ndarray, stiffness: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Give the parts of one block a source each, or two if their stiffness varies widely.

    Args:
        parts: (m, k) the part of each element, or of each of its rows; −1 for none.
        stiffness: (m,) that of each element, or None to leave the parts whole.

    Returns:
        The (m, k) sources, the first element of each source, and the first of each part.
    """
    part, first = sources, firsts = number_by_appearance(parts.ravel())
    if stiffness is not None and stiffness.max() > CONTRAST * stiffness.min():
        values = stiffness.repeat(parts.shape[1])
        low, high = np.full(len(first) + 1, np.inf), np.zeros(len(first) + 1)
        np.minimum.at(low, part, values)
        np.maximum.at(high, part, values)
        stiff = ((high > CONTRAST * low)[part]) & (values > 1.001 * np.sqrt(low[part] * high[part]))
        sources, firsts = number_by_appearance(2 * part.astype(np.int64) + stiff)
    return sources.reshape(parts.shape), firsts // parts.shape[1], first // parts.shape[1]
