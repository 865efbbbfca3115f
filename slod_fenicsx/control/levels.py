"""What the errors of a sweep's data are relative to. Nothing here communicates.

`tol` bounds the error of all data at a value. The data of each source, and those of each receiver,
may have ten times that. Each error is relative to the norm of those data or, near a zero, to a
hundredth of the median of that norm over the band.
"""

import numpy as np

from slod_fenicsx.control.engine import Response
from slod_fenicsx.problem.band import Band

#: A single source or receiver may have this multiple of the tolerance.
SINGLE = 10.0
#: Errors are relative to at least this share of the median.
_NEAR_ZERO = 0.01
#: A low quantile stands for that median, so as to err on the safe side.
_QUANTILE = 0.3
#: It is taken from values in so many equal parts of the band. Without any, a part counts as silent.
_PARTS = 16


def spread_first(values: np.ndarray) -> np.ndarray:
    """Return an order of some values: one from each part of their list, and then all others."""
    descending = np.argsort(-values, kind="stable")
    first = np.unique(((np.arange(_PARTS) + 0.5) / _PARTS * len(values)).astype(int))
    return np.append(descending[first], np.delete(descending, first))


class Levels:
    """The norms of the data over the band, as far as they have been seen.

    A *profile* has one number for all data, one for each source, and one for each receiver.
    """

    def __init__(self, band: Band, shape: tuple[int, ...]) -> None:
        """Take the band, and the shape of the data at a value."""
        self._edges = np.linspace(band.low, band.high, _PARTS + 1)[1:-1]
        self._shape = shape[:2]
        self._sizes = np.zeros((_PARTS, 1 + sum(self._shape)))
        self._least = self._sizes[0].copy()

    def relative_error(self, value: float, response: Response) -> float:
        """Return the error that is to be held against `tol`, and note the norms of good data."""
        squares = np.abs(response.data.reshape(*self._shape, -1)) ** 2
        sizes = self._profile(squares.sum(axis=(1, 2)), squares.sum(axis=(0, 2)))
        if response.of_loads is None:
            errors = response.error * (sizes / max(sizes[0], np.finfo(float).tiny))
        else:
            errors = self._profile(*(each**2 for each in response.of_loads))
        errors[0] = response.error
        if errors[0] < sizes[0] / SINGLE:
            self._note(value, np.where(errors < sizes / SINGLE, sizes, 0))
        with np.errstate(over="ignore"):
            errors /= np.maximum(np.maximum(sizes, self._least), np.finfo(float).tiny)
        return float(np.maximum(errors[0], errors[1:].max() / SINGLE))

    def _profile(self, of_shots: np.ndarray, of_receivers: np.ndarray) -> np.ndarray:
        """Return the norms for some squares, of which each point may have several components."""
        n, m = self._shape
        by_points = of_shots.reshape(n, -1).sum(axis=1), of_receivers.reshape(m, -1).sum(axis=1)
        return np.sqrt(np.concatenate([[of_shots.sum()], *by_points]))

    def _note(self, value: float, sizes: np.ndarray) -> None:
        """Let the first good data in a part of the band stand for it."""
        known = self._sizes[np.searchsorted(self._edges, value)]
        is_new = (known == 0) & (sizes > 0)
        if is_new.any():
            known[is_new] = sizes[is_new]
            self._least = _NEAR_ZERO * np.quantile(self._sizes, _QUANTILE, axis=0, method="lower")
