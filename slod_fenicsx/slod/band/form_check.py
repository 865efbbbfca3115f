"""How far the form itself is from its interpolant, at a value that is asked for.

A narrow line of a material hardly shows at a few nodes: there the series of the coarse level seem
to converge. So the form is compared with its interpolant at each value, through a *sketch*: a
random sum of its entries in each coarse cell. That of each term is made once. All is collective.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem

from slod_fenicsx.problem.band import Band, coefficient_weights, value_weights
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.parallel import reduce_all

#: A difference below this share of a weight, or of a sketch, is taken for rounding.
_NOISE = 1e-11
#: A series is slow if it falls by less than this factor from a quarter of so many points to all.
_SLOW, _POINTS = 0.02, 17
#: The element matrices are computed in batches of about so many entries.
_ENTRIES = 2**18


class FormCheck:
    """Evaluates the form at any value. That sets the parameter."""

    def __init__(self, job: Job, parameter: Parameter, terms: Terms) -> None:
        """Assemble nothing yet: weights that are polynomials need no sketches."""
        self._job = job
        self._parameter = parameter
        self._terms = terms
        self._at_nodes: dict[float, np.ndarray] = {}

    @cached_property
    def _sketches(self) -> tuple[np.ndarray, Callable[[], np.ndarray] | None]:
        """The (terms, coarse cells) sketches, and what makes that of the remainder."""
        forms = self._terms.forms()
        of_terms = [_sketcher(self._job, form)() for form in forms.terms]
        shape = len(of_terms), self._job.coarse.num_cells
        return np.reshape(of_terms, shape), forms.remainder and _sketcher(
            self._job, forms.remainder
        )

    def _weights(self, value: float) -> np.ndarray:
        self._parameter.set(value)
        return self._terms.weights()

    def _sketch(self, value: float) -> np.ndarray:
        of_terms, of_remainder = self._sketches
        with np.errstate(all="ignore"):
            sketch = self._weights(value) @ of_terms
            return sketch + of_remainder() if of_remainder else sketch

    def _samples(self, band: Band, count: int) -> np.ndarray:
        for value in band.nodes(count):
            if value not in self._at_nodes:
                self._at_nodes[value] = self._sketch(value)
        return np.array([self._at_nodes[value] for value in band.nodes(count)])

    def _is_polynomial(self, weights: np.ndarray, errors: np.ndarray) -> bool:
        is_small = np.abs(errors) <= _NOISE * np.abs(weights).max(axis=0)
        return not self._terms.has_remainder and bool(is_small.all())

    def has_pole_near(self, band: Band) -> bool:
        """Tell whether the series on a band falls so slowly that more nodes are of little use."""
        weights = np.array([self._weights(value) for value in band.nodes(_POINTS)])
        if self._is_polynomial(weights, _last_terms(weights)):
            return False
        samples = self._samples(band, _POINTS)
        with_few = _last_terms(samples[::4])
        return not (_last_terms(samples) <= _SLOW * with_few + _noise(samples)).all()

    def misfit(self, band: Band, count: int) -> Callable[[float], float]:
        """Return the error of the interpolant on some nodes at any value, over its last terms.

        That ratio is below one for a smooth form. It is the largest of any coarse cell.
        """
        weights = np.array([self._weights(value) for value in band.nodes(count)])

        def ratio(value: float) -> float:
            of_nodes = value_weights(count, band.scaled(value))
            if self._is_polynomial(weights, self._weights(value) - of_nodes @ weights):
                return 0.0
            samples = self._samples(band, count)
            errors = np.abs(self._sketch(value) - of_nodes @ samples)
            largest = (errors / (_last_terms(samples) + _noise(samples))).max()
            return float(largest) if np.isfinite(largest) else np.inf

        return ratio

    def relative_error(self, band: Band, count: int, value: float) -> float:
        """Return the error of the interpolant on some nodes at a value, over the form there."""
        of_nodes = value_weights(count, band.scaled(value))
        weights = np.array([self._weights(node) for node in band.nodes(count)])
        if self._is_polynomial(weights, self._weights(value) - of_nodes @ weights):
            return 0.0
        samples = self._samples(band, count)
        sketch = self._sketch(value)
        size = np.linalg.norm(np.abs(sketch) + _noise(samples))
        return float(np.linalg.norm(sketch - of_nodes @ samples) / max(size, np.finfo(float).tiny))


def _last_terms(samples: np.ndarray) -> np.ndarray:
    """Return the larger of the last two terms of the series of each column."""
    with np.errstate(all="ignore"):
        return np.abs(coefficient_weights(len(samples))[-2:] @ samples).max(axis=0)


def _noise(samples: np.ndarray) -> np.ndarray:
    return _NOISE * np.abs(samples).max(axis=0) + np.finfo(float).tiny


def _sketcher(job: Job, form: fem.Form) -> Callable[[], np.ndarray]:
    """Return what sketches a form for the present Constants. It visits only the form's cells."""
    elements = job.elements
    kernels = Kernels(elements, form)
    weights = random_phases((elements.size**2,))
    used = kernels.used_elements()
    batches = np.array_split(used, 1 + len(used) * len(weights) // _ENTRIES)

    def sketch() -> np.ndarray:
        kernels.pack_constants()
        sums = np.zeros(job.coarse.num_cells, dtype=complex)
        for items in batches:
            matrices = kernels.matrices(items).reshape(len(items), len(weights))
            np.add.at(sums, elements.labels[items], matrices @ weights)
        return reduce_all(job.problem.comm, sums)

    return sketch
