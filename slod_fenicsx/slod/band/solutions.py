"""The fields of some loads at one value of a band, as coefficients, with their estimated error.

A field is Σ Lⱼ (Φⱼ x + wⱼ), for the weights Lⱼ of the nodes at that value. Its error is of first
order in that of the basis, unlike that of the data. It has a part that the estimates of the nodes
stand for, and a part that grows with any resonance. The latter is found as in `model.py`: the last
terms of the series, and the fluxes, each change x. That change is measured in two ways, and the
larger counts: on a sketch of the whole field, and at the loads of the other side, which may lie
where the field is faint.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.survey import Needed, Use, Weights
from slod_fenicsx.slod.band.model import Model, Parts
from slod_fenicsx.slod.online.correction import SURVEY_BATCH
from slod_fenicsx.slod.online.reduction import FLUX_SHARE
from slod_fenicsx.support.arrays import as_dense, probe_weights
from slod_fenicsx.support.sides import Side

#: The error is estimated on so many random combinations of the fields of a side.
_PROBES = 2
#: The estimate of a node is for its worst load. A survey's own have less than this share of it.
_OF_NODES = 0.5


class NodeSolutions(NamedTuple):
    """The fields that are `Needed` at one value.

    Attributes:
        value: The value.
        weights: For each `Side`, the combinations of the nodes' loads.
        coefficients: For each, the (functions + loads, k) coefficients of the shapes. Where all
            pairs are needed, the side with more loads has those of a few probes only.
        interpolation_error: The relative error from the interpolation between the nodes.
        basis_error: That from the basis.
    """

    value: float
    weights: Weights
    coefficients: list[np.ndarray]
    interpolation_error: float
    basis_error: float


def leading_side(weights: Weights) -> Side:
    """Return the side that has fewer loads."""
    return Side.FORM if weights[0].shape[1] <= weights[1].shape[1] else Side.TRANSPOSE


def solve(model: Model, value: float, needed: Needed, misfit: float) -> NodeSolutions:
    """Solve for some combinations of the nodes' loads, on this rank alone.

    `misfit` is as in `Model.answer`.

    Raises:
        ConvergenceError: If the coarse matrix is singular.
    """
    weights = list(needed.weights)
    if needed.use == Use.ALL_PAIRS:
        other = leading_side(needed.weights).other
        weights[other] = weights[other] @ probe_weights(weights[other].shape[1], _PROBES)
    coefficients = [_coefficients(model, value, weights[side], side) for side in Side]
    errors = np.zeros(3)
    for side in Side:
        count = weights[side].shape[1]
        probes = probe_weights(count, _PROBES)
        if needed.use == Use.PAIRS:
            probes *= np.linalg.norm(coefficients[side.other], axis=0)[:, None]
        combined = coefficients[side] @ probes
        if combined.any():
            importance = np.sqrt((abs(needed.weights[side.other]) ** 2).sum(axis=1))
            errors = np.maximum(errors, _errors(model, value, combined, importance, side, misfit))
    of_interpolation, of_basis, of_rounding = errors
    # A product has the errors of both its fields.
    factors = 1 if needed.use == Use.FIELDS else 2
    of_basis += factors * _OF_NODES * model.field_error
    if model.pivots_for(of_rounding, of_interpolation + of_basis):
        return solve(model, value, needed, misfit)
    of_interpolation += of_rounding
    return NodeSolutions(value, needed.weights, coefficients, of_interpolation, of_basis)


def _coefficients(
    model: Model, value: float, weights: np.ndarray | sp.csc_array, side: Side
) -> np.ndarray:
    """Return x, and below it the weights of the local solutions."""
    parts, system = model.at(value)
    coefficients = np.empty((model.size + weights.shape[0], weights.shape[1]), dtype=complex)
    coefficients[model.size :] = as_dense(weights)
    for first in range(0, weights.shape[1], SURVEY_BATCH):
        batch = slice(first, first + SURVEY_BATCH)
        loads = parts.survey.loads[side] @ weights[:, batch]
        # Any combination of sparse loads reaches few functions.
        loads = sp.csc_array(loads) if sp.issparse(parts.survey.loads[side]) else loads
        coefficients[: model.size, batch] = system.solve(loads, side)
    return coefficients


def _errors(
    model: Model,
    value: float,
    coefficients: np.ndarray,
    importance: np.ndarray,
    side: Side,
    misfit: float,
) -> np.ndarray:
    """Return the relative errors of a few fields, from interpolation, fluxes and rounding.

    `importance` weighs the loads of the other side.
    """
    parts, system = model.at(value)
    x, weights = np.vsplit(coefficients, [model.size])

    def residual(of: Parts) -> np.ndarray:
        return of.survey.loads[side] @ weights - model.times(of.triangles, x, side)

    def readings(of: Parts, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the sketches of some fields, and below those their data."""
        data = of.survey.loads[side.other].T @ x + of.survey.local_from(side).T @ weights
        return np.vstack([of.sketches[side] @ np.vstack([x, weights]), importance[:, None] * data])

    def sizes(readings: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(each) for each in np.vsplit(readings, [num_sketches])])

    num_sketches = len(parts.sketches[side])
    terms = model.last_terms()
    loads = [*map(residual, terms), FLUX_SHARE * model.fluxes[:, None] * x]
    loads.append(model.residual(parts.survey.loads[side] @ weights, x, side))
    solved = np.hsplit(system.solve(np.hstack(loads), side), len(loads))
    changes = [readings(parts, change, 0 * weights) for change in solved]
    for number, term in enumerate(terms):
        changes[number] += readings(term, x, weights)
    before_last, last, of_fluxes, of_rounding = map(sizes, changes)
    of_interpolation = model.left_out(before_last, last, misfit)
    level = np.maximum(sizes(readings(parts, x, weights)), np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        errors = np.array([of_interpolation, of_fluxes, of_rounding])
        return (errors / level).max(axis=1)
