"""Resonances: the complex values of the parameter at which the interpolated matrix is singular.

That is the coarse matrix in a segment, and the fine one wherever a band has no segment. An
interpolant has false eigenvalues too, which move when its last terms are left out. True ones stay,
and how far they move is the estimate of their error. Nodes are added until all stay.
The coarse matrix has false ones of its own, which `_is_mode` tells apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.eigen.eigenvalues import eigenvalues_near_interval
from slod_fenicsx.engines.interpolated import Interpolated
from slod_fenicsx.problem.band import Band, coefficient_weights, value_weights
from slod_fenicsx.problem.equilibration import equilibrate, is_symmetric, scale
from slod_fenicsx.problem.matrices import check_finite
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.slod.band.policy import FIRST_NODES, Refinement
from slod_fenicsx.slod.band.samples import SparseSamples
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import from_upper_triangle
from slod_fenicsx.support.errors import ConvergenceError, warn_of_accuracy
from slod_fenicsx.support.petsc import destroying

#: Resonances are looked for up to this share of the band's width from the real axis.
_HEIGHT = 0.1
#: The relative errors that are enough: in a resonance, and in its imaginary part.
_ACCURACY, _ACCURACY_OF_Q = 5e-6, 5e-3
#: The estimated error of whole fields that is enough. That of a resonance is below its square.
_FIELD_ERROR = 3e-3
#: An imaginary part needs no smaller error than this share of the real one.
_NO_LOSS = 1e-9
#: An eigenvalue that moves by more than this share of the band's width is a false one.
_FALSE = 1e-3
#: So is one whose eigenvector has less than this share of the means of a basis function.
_NO_MEANS = 0.01
#: The coarse matrix is shifted by this multiple of the error of its series, and at most so far.
_SHIFT_PER_ERROR, _LARGEST_SHIFT = 10.0, 1e-6
#: No more nodes than this are built for the sake of the resonances.
_MOST_NODES = 33
#: The relative errors of a series with which it is exact, needs no more nodes, and is of any use.
_ROUNDING, _CONVERGED, _TRUSTED = 1e-13, 1e-7, 1e-4
#: A search that cannot reach this far from the real axis, in half widths, is given up.
_LEAST_REACH = 0.09


class _Samples(NamedTuple):
    """A matrix at the nodes of a band.

    Attributes:
        comm: The communicator.
        band: The band.
        nodes: The number of nodes.
        rows: This rank's rows of the matrix at each.
        symmetric: Whether it is complex symmetric.
        means: For a coarse matrix, these rows of each node's `Node.means`; else None.
    """

    comm: MPI.Comm
    band: Band
    nodes: int
    rows: SparseSamples
    symmetric: bool
    means: np.ndarray | None


class _Found(NamedTuple):
    """The resonances over a part of the band.

    Attributes:
        values: The resonances.
        is_settled: Whether they are all, and accurate enough.
        is_final: Whether more nodes would be of no use.
    """

    values: np.ndarray
    is_settled: bool
    is_final: bool


def find(parameter: Parameter, band: Band, coarse: Interpolated | None) -> np.ndarray:
    """Return `Sweep.resonances`. Collective, and inside `Parameter.as_built`."""
    height = _HEIGHT * band.width
    parts = {} if coarse is None else _in_segments(parameter.problem.comm, coarse, height)
    for gap in _gaps(band, sorted(parts, key=lambda part: part.low)):
        parts[gap] = _of_fine_matrix(parameter, gap, height)
    doubtful = [str(part) for part, found in parts.items() if not found.is_settled]
    if doubtful:
        warn_of_accuracy(
            f"From {' and from '.join(doubtful)}, resonances may be missing or wrong by more than "
            "1e-5: the form is not smooth enough in omega there, as near a pole of a material. "
            "Choose a narrower band, further from any such pole."
        )
    return _merged(parts)


def _merged(parts: dict[Band, _Found]) -> np.ndarray:
    """Take from each part what lies over it. A resonance on a border may be found from both."""
    bands = sorted(parts, key=lambda band: band.low)
    taken = []
    lower = bands[0].low
    for band, following in zip(bands, [*bands[1:], None], strict=True):
        values = parts[band].values
        upper = band.high
        if following is not None:
            # The border moves to where it is furthest from the resonances that either part has.
            near = np.concatenate([values, parts[following].values]).real
            choices = upper + _FALSE * min(band.width, following.width) * np.linspace(-1, 1, 9)
            upper = choices[np.abs(choices[:, None] - near).min(axis=1, initial=np.inf).argmax()]
        taken.append(values[(values.real >= lower) & (values.real <= upper)])
        lower = upper
    return np.sort_complex(np.concatenate(taken))


def _in_segments(comm: MPI.Comm, coarse: Interpolated, height: float) -> dict[Band, _Found]:
    parts = {}
    coarse.release_factors()
    while open_segments := [each for each in coarse.segments if each.band not in parts]:
        segment = open_segments[0]
        model = segment.model
        field_error = np.median([node.error for node in model.nodes])
        if field_error > _FIELD_ERROR and not segment.has_best_basis:
            coarse.apply(segment, Refinement.BETTER_BASIS)
            continue
        ends = np.linspace(0, model.size, comm.size + 1).astype(int)
        own = slice(ends[comm.rank], ends[comm.rank + 1])
        rows = [
            (from_upper_triangle(node.matrix) if node.symmetric else node.matrix)[own]
            for node in model.nodes
        ]
        means = np.array([node.means[own] for node in model.nodes])
        samples = _Samples(comm, model.band, len(rows), SparseSamples(rows), model.symmetric, means)
        found = _of_samples(samples, height)
        if found.is_settled or found.is_final:
            is_settled = found.is_settled and field_error <= 3 * _FIELD_ERROR
            parts[model.band] = found._replace(is_settled=bool(is_settled))
        else:
            coarse.apply(segment, Refinement.MORE_NODES)
    return parts


def _gaps(band: Band, parts: list[Band]) -> list[Band]:
    """Return the parts of a band that some ascending ones leave."""
    lows = [band.low, *(part.high for part in parts)]
    highs = [*(part.low for part in parts), band.high]
    return [Band(low, high) for low, high in zip(lows, highs, strict=True) if low < high]


def _of_fine_matrix(parameter: Parameter, band: Band, height: float) -> _Found:
    problem = parameter.problem
    with parameter.naming(band.middle), destroying(problem.assemble_matrix()) as (matrix,):
        scales, _ = equilibrate(matrix)
    known: dict[float, sp.csr_array] = {}
    symmetric = True
    count = FIRST_NODES
    while True:
        for value in [value for value in band.nodes(count) if value not in known]:
            with parameter.naming(value), destroying(problem.assemble_matrix()) as (matrix,):
                check_finite(problem, matrix)
                scale(matrix, scales)
                known[value] = petsc.owned_rows(matrix)
                symmetric &= is_symmetric(matrix)
        rows = SparseSamples([known[value] for value in band.nodes(count)])
        found = _of_samples(_Samples(problem.comm, band, count, rows, symmetric, None), height)
        if found.is_settled or found.is_final:
            return found
        count = 2 * count - 1


def _of_samples(samples: _Samples, height: float) -> _Found:
    """Return the eigenvalues of an interpolant that stay when its last terms are left out."""
    band = samples.band
    terms = [samples.rows.combination(row) for row in coefficient_weights(samples.nodes)]
    squares = np.array([np.vdot(term.data, term.data).real for term in terms])
    sizes = np.sqrt(samples.comm.allreduce(squares) / terms[0].shape[1])
    wanted = height / (band.width / 2)
    reach = wanted
    degree, error = _best_degree(sizes, reach)
    # A series that is best cut well before its end has reached its noise.
    is_final = samples.nodes >= _MOST_NODES or (error < _TRUSTED and degree < samples.nodes - 5)
    none = _Found(np.zeros(0, dtype=complex), False, is_final)
    if error > _CONVERGED and not is_final:
        return none
    while error > _TRUSTED:
        reach /= 2
        degree, error = _best_degree(sizes, reach)
        if reach < _LEAST_REACH:
            return none
    # Spare functions make the coarse matrix nearly singular at every value. The shift of a basis
    # mends that at the nodes; off the real axis it must exceed the error of the series.
    shift = min(_SHIFT_PER_ERROR * error * sizes.max(), _LARGEST_SHIFT)
    shift *= samples.means is not None

    def eigenvalues(degree: int, shift: float, repeats: bool) -> np.ndarray:
        with _as_petsc(samples, terms[: degree + 1]) as matrices:
            matrices[0].shift(shift)
            is_mode = partial(_is_mode, samples)
            z = eigenvalues_near_interval(matrices, reach, samples.symmetric, repeats, is_mode)
        return band.middle + band.width / 2 * z

    try:
        values = eigenvalues(degree, shift, repeats=True)
        is_near = np.abs(values.real - band.middle) <= (1 / 2 + _FALSE) * band.width
        values = values[is_near & (np.abs(values.imag) <= reach * band.width / 2)]
        if error < _ROUNDING or len(values) == 0:
            return _Found(values, reach == wanted, is_final)
        others = np.append(eigenvalues(max(degree - 1, 2), 2 * shift, repeats=False), np.inf)
    except ConvergenceError:
        return none
    moves = values - others[np.abs(values[:, None] - others).argmin(axis=1)]
    scales = np.maximum(np.abs(values), _FALSE * band.width)
    is_accurate = np.abs(moves) <= _ACCURACY * scales
    is_accurate &= np.abs(moves.imag) <= _ACCURACY_OF_Q * np.abs(values.imag) + _NO_LOSS * scales
    is_true = np.abs(moves) <= _FALSE * band.width
    return _Found(values[is_true], reach == wanted and bool(is_accurate.all()), is_final)


def _is_mode(samples: _Samples, z: complex, x: Any) -> bool:
    """Tell whether an eigenvector of a matrix is a mode of the fine problem.

    The coarse matrix is singular too where a function with sources has no means, since every test
    function then sees no load. That happens for Maxwell's equations. A mode has means.
    """
    if samples.means is None:
        return True
    means = np.tensordot(value_weights(samples.nodes, z), samples.means, 1)
    of_vector = np.linalg.norm(samples.comm.allreduce(x.array_r @ means)) / x.norm()
    usual = np.sqrt(samples.comm.allreduce(np.vdot(means, means).real) / x.getSize())
    return bool(of_vector > _NO_MEANS * usual)


def _best_degree(sizes: np.ndarray, height: float) -> tuple[int, float]:
    """Return where to cut a series with terms of some sizes, and its relative error then.

    The error is that at the corner 1 + i `height`, where the terms, and their noise, grow most.
    """
    corner = complex(1, height)
    growth = abs(corner + np.sqrt(corner**2 - 1)) ** np.arange(len(sizes))
    at_corner = growth * sizes / sizes.max()
    # Every second term may vanish by symmetry, so two stand for all that follow.
    errors = np.maximum(at_corner[3:-1], at_corner[4:])
    best = int(np.argmax(errors <= max(errors.min(), _ROUNDING)))
    return best + 2, float(errors[best])


@contextmanager
def _as_petsc(samples: _Samples, terms: list[sp.csr_array]) -> Iterator[list[Any]]:
    with destroying(*(petsc.from_rows(samples.comm, term) for term in terms)) as matrices:
        for matrix in matrices:
            matrix.setOption(petsc.PETSc.Mat.Option.SYMMETRIC, samples.symmetric)
        yield list(matrices)
