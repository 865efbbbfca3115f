"""How far the form itself is from its interpolant, at any value of the band.

A sharp, weak pole of a material hardly shows at a few nodes: there the series of the coarse level
seem to converge. So the form is followed much more closely than the basis, through one number for
each coarse cell. A form that is a polynomial in the parameter has no poles, and is not followed.
"""

from collections.abc import Callable

import numpy as np

from slod_fenicsx.problem.band import Band, coefficient_weights, value_weights
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.polynomials import degree_in
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.parallel import reduce_all

#: The form is interpolated on pieces of the band, at so many points on each.
_POINTS = 17
#: A piece is halved until the last terms of its series are below this share of the first.
_RESOLVED = 1e-9
#: A series is slow if it falls by less than this factor from a quarter of those points to all.
_SLOW = 0.02
#: There are no more pieces than this. What is then unresolved counts as not smooth at all.
_MOST_PIECES = 48
#: The element matrices are computed in batches of about so many entries.
_ENTRIES = 2**18


class FormSeries:
    """The numbers that stand for the form, as a Chebyshev series on each piece of a band."""

    def __init__(self, job: Job, parameter: Parameter, band: Band) -> None:
        """Follow the form, unless it is a polynomial. Collective, inside `Parameter.as_built`."""
        self._pieces: list[tuple[Band, np.ndarray, bool]] = []
        if np.isfinite(degree_in(parameter)):
            return
        sketch = _sketcher(job, parameter)
        waiting = [band]
        while waiting:
            piece = waiting.pop(0)
            samples = np.array([sketch(value) for value in piece.nodes(_POINTS)])
            is_resolved = bool((_last_terms(samples) <= _noise(samples)).all())
            if is_resolved or len(self._pieces) + len(waiting) >= _MOST_PIECES:
                self._pieces.append((piece, samples, is_resolved))
            else:
                waiting += piece.halves()

    def _at(self, value: float) -> tuple[np.ndarray, bool]:
        """Return the numbers at a value, and whether they are resolved there."""
        piece, samples, is_resolved = next(
            each for each in self._pieces if each[0].low <= value <= each[0].high
        )
        return value_weights(_POINTS, piece.scaled(value)) @ samples, is_resolved

    def _samples(self, band: Band, count: int) -> np.ndarray:
        return np.array([self._at(value)[0] for value in band.nodes(count)])

    def has_pole_near(self, band: Band) -> bool:
        """Tell whether the series on a band falls so slowly that more nodes are of little use."""
        if not self._pieces:
            return False
        samples = self._samples(band, _POINTS)
        with_few = _last_terms(samples[::4])
        return bool((_last_terms(samples) > _SLOW * with_few + _noise(samples)).any())

    def misfit(self, band: Band, count: int) -> Callable[[float], float]:
        """Return the error of the interpolant on some nodes at any value, over its last terms.

        That ratio is below one for a smooth form. It is the largest of any coarse cell.
        """
        if not self._pieces:
            return lambda _: 0.0
        samples = self._samples(band, count)
        last = _last_terms(samples) + _noise(samples)

        def ratio(value: float) -> float:
            exact, is_resolved = self._at(value)
            errors = np.abs(exact - value_weights(count, band.scaled(value)) @ samples)
            return float((errors / last).max()) if is_resolved else 1 / _RESOLVED

        return ratio


def _last_terms(samples: np.ndarray) -> np.ndarray:
    """Return the larger of the last two terms of the series of each column."""
    return np.abs(coefficient_weights(len(samples))[-2:] @ samples).max(axis=0)


def _noise(samples: np.ndarray) -> np.ndarray:
    return _RESOLVED * np.abs(samples).max(axis=0) + np.finfo(float).tiny


def _sketcher(job: Job, parameter: Parameter) -> Callable[[float], np.ndarray]:
    """Return the map from a value to a random sum of the entries in each coarse cell."""
    elements = job.elements
    kernels = Kernels(elements, job.problem.form)
    weights = random_phases((elements.size**2,))
    count = len(elements.labels)
    batches = np.array_split(np.arange(count), 1 + count * len(weights) // _ENTRIES)

    def sketch(value: float) -> np.ndarray:
        parameter.set(value)
        kernels.pack_constants()
        sums = np.zeros(job.coarse.num_cells, dtype=complex)
        for items in batches:
            matrices = kernels.matrices(items).reshape(len(items), len(weights))
            np.add.at(sums, elements.labels[items], matrices @ weights)
        # The nodes will name a value at which the form is not finite.
        return np.nan_to_num(reduce_all(job.problem.comm, sums), posinf=0, neginf=0)

    return sketch
