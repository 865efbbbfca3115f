"""The check of eigenpairs on the fine problem, and Newton's method for those that fail it.

All is collective.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.eigen.pencil import Pencil
from slod_fenicsx.eigen.rational import Functions, padded
from slod_fenicsx.eigen.regions import Region
from slod_fenicsx.support.orthonormal import column_norms
from slod_fenicsx.support.parallel import reduce_all

#: A residual passes if a change of z by this share could cause it, or if rounding could.
_RESIDUAL, _ROUNDING = 3e-9, 1e-12
#: The slopes of the weights are differences over this share of z.
_DIFFERENCE = 1e-7
#: The Rayleigh quotient is not used if the terms of its denominator cancel to this share.
_CANCELLED = 1e-3
#: Newton's method makes so many factorisations at most, and so many solves with each.
_MOST_SHIFTS, _SOLVES = 6, 2
#: Its shift keeps this share of z from the eigenvalue, where the matrix is singular.
_OFFSET = 1e-9


class Pair(NamedTuple):
    """A value of z with its vector, in the user's units, and whether it has passed the check."""

    z: complex
    vector: np.ndarray
    is_right: bool


def checked(
    pencil: Pencil, z: np.ndarray, fields: np.ndarray, scale: float, smooth: Functions
) -> list[Pair]:
    """Check some scaled fields. If the matrix is symmetric, they first improve their values.

    Args:
        pencil: The problem.
        z: The values.
        fields: (owned, values) the fields.
        scale: The least size that errors of z are relative to.
        smooth: The weights, or a cheap approximation that has their slopes.
    """
    comm = pencil.problem.comm

    def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return reduce_all(comm, np.einsum("ij,ij->j", first, second))

    # A mode with little loss is then nearly real, and rounding spares its small imaginary part.
    phases = np.exp(-0.5j * np.angle(products(fields, fields)))
    fields = np.multiply(fields, phases / column_norms(comm, fields), order="C")
    sizes = np.maximum(np.abs(z), scale)
    slopes = _slopes(smooth, z, sizes)
    weights = pencil.weights(z)
    slopes = padded(slopes, weights.shape[1])
    residuals = np.zeros(fields.shape, dtype=complex)
    changes = np.zeros(fields.shape, dtype=complex)
    with np.errstate(all="ignore"):
        for number in range(weights.shape[1]):
            product = pencil.times(number, fields)
            residuals += weights[:, number] * product
            changes += slopes[:, number] * product
        of_changes = column_norms(comm, changes)
        allowed = _RESIDUAL * sizes * of_changes + _ROUNDING
        is_right = column_norms(comm, residuals) <= allowed
        if pencil.engine.symmetric:
            denominators = products(fields, changes)
            is_sound = is_right & (np.abs(denominators) > _CANCELLED * of_changes)
            z = np.where(is_sound, z - products(fields, residuals) / denominators, z)
    vectors = (pencil.engine.scales.columns[:, None] * fields).T
    return [Pair(*each) for each in zip(z.tolist(), vectors, is_right.tolist(), strict=True)]


def polished(pencil: Pencil, pair: Pair, scale: float, reach: Region) -> Pair:
    """Improve a pair by inverse iteration, with new factors at each of its values in a region."""
    comm = pencil.problem.comm
    for _ in range(_MOST_SHIFTS):
        if pair.is_right or not reach.holds(pencil.values(np.array(pair.z))):
            break
        size = max(abs(pair.z), scale)
        shift = pair.z + 1j * _OFFSET * size
        (slopes,) = _slopes(pencil.weights, np.array([shift]), np.array([size]))
        if not np.isfinite(slopes).all():
            break
        pencil.factor(shift)
        x = (pair.vector / pencil.engine.scales.columns)[:, None]
        for _ in range(_SOLVES):
            last = x / column_norms(comm, x)
            changes = [slope * pencil.times(number, last) for number, slope in enumerate(slopes)]
            x = pencil.solve(np.sum(changes, axis=0))
        z = shift - 1 / comm.allreduce(np.vdot(last, x))
        (pair,) = checked(pencil, np.array([z]), x, scale, pencil.weights)
    return pair


def _slopes(weights: Functions, z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    steps = _DIFFERENCE * sizes
    below, above = np.split(weights(np.concatenate([z - steps, z + steps])), 2)
    with np.errstate(all="ignore"):
        return (above - below) / (2 * steps[:, None])
