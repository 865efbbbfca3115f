"""Basis functions and correctors that vary smoothly with a parameter of the form.

A singular value decomposition picks an arbitrary basis of a patch's functions, which cannot be
interpolated. So the functions F that were selected at one value of the parameter are kept as an
*anchor*, in the form of their pseudo-inverse F⁺. At any value,

    the functions φ = U g have the least flux ‖R g‖ for which F⁺φ = I,
    a local solution w = z + U g has the least flux for which F⁺w = 0.

Neither has a pole where the patch resonates, although U and z do. F⁺ measures a function by its
values on the skeleton, its sources, and its means on those.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from slod_fenicsx.slod.basis.build import PatchProblems, Solved
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.basis.slod import check_regular, response_to
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.matrix import BlockMatrix
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import Question, Responses, as_pair, sides_to_solve
from slod_fenicsx.slod.local.spectra import TimesFluxes, lower_gram
from slod_fenicsx.slod.precision import TriesSingle, check_rounding, is_large
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import rounded, times, widened
from slod_fenicsx.support.sides import Side

#: The weight of the sources in F⁺. They vary faster with the parameter than values and means do.
_SOURCE_WEIGHT = 0.3
#: The weight of the means and of the sources, beside the fluxes, in `to_sources`.
_INTERIOR_WEIGHT = 0.2


class _PseudoInverse(NamedTuple):
    """F⁺ for k functions, in two parts that add up.

    Attributes:
        of_coordinates: (k, coordinates) acts on a patch vector.
        of_means: (k, sources) acts on its means.
    """

    of_coordinates: np.ndarray
    of_means: np.ndarray


class _LeastFlux(NamedTuple):
    """One side of a patch: its k functions, its local solutions, and the (k,) fluxes of those k."""

    functions: np.ndarray
    solutions: np.ndarray
    fluxes: np.ndarray


@dataclass(frozen=True, eq=False)
class Anchor:
    """What is kept of one kind of patch, for all values of the parameter.

    Attributes:
        key: The key of the patch.
        pseudo_inverses: F⁺ for each `Side`.
        flux_weights: (values on Γ,) the weights of the fluxes.
        scales: The scales of the sources. At another value the blocks have others.
    """

    key: bytes
    pseudo_inverses: tuple[_PseudoInverse, _PseudoInverse]
    flux_weights: np.ndarray
    scales: np.ndarray


def make_anchor(
    patch: Patch, functions: Functions, skeleton: Skeleton, condensed: Mapping[int, Condensed]
) -> Anchor:
    """Keep the functions that have been selected on a patch."""
    count = patch.gluing.num_coordinates
    weights = patch.weights(skeleton)
    metric = weights[:count].copy()
    metric[patch.gluing.num_inner :] *= _SOURCE_WEIGHT
    is_symmetric = functions.values[Side.FORM] is functions.values[Side.TRANSPOSE]
    inverses = []
    for side in sides_to_solve(is_symmetric):
        F = widened(functions.values[side])
        means = _means(patch, condensed, side) @ F
        inverse = np.linalg.pinv(np.vstack([metric[:, None] * F, means]))
        inverses.append(_PseudoInverse(inverse[:, :count] * metric, inverse[:, count:]))
    flux_weights = 1 / weights[count:]
    return Anchor(patch.key, (inverses[0], inverses[-1]), flux_weights, patch.scales(skeleton))


@dataclass
class Anchoring(TriesSingle):
    """The `PatchSolver` for the present value of the parameter.

    Attributes:
        anchors: The anchor of each patch of this rank, by number.
        floor: A source counts as having at least this flux. That makes the solution unique.
        may_sketch: As in `SelectionRule`.
    """

    anchors: Mapping[int, Anchor]
    floor: float
    may_sketch: bool

    def keyed(self, patch: Patch) -> Patch:
        """Let patches be of one kind only if their anchors are too."""
        return replace(patch, key=patch.key + self.anchors[patch.number].key)

    def solve(self, problems: PatchProblems, patch: Patch, loads: np.ndarray | None) -> Solved:
        """Return the functions and the local solutions of least flux."""
        weights = patch.weights(problems.skeleton)
        solve = partial(self._solve, problems, patch, weights, loads)
        return self.in_least_precision(patch, weights, solve)

    def _solve(
        self,
        problems: PatchProblems,
        patch: Patch,
        weights: np.ndarray,
        loads: np.ndarray | None,
        single: bool,
    ) -> Solved:
        gluing = patch.gluing
        anchor = self.anchors[patch.number]
        may_sketch = self.may_sketch and is_large(patch)
        # A source of size one here has this size at the anchor, and its mean the inverse of it.
        ratios = patch.scales(problems.skeleton) / anchor.scales
        results = []
        for side in sides_to_solve(problems.blocks.symmetric):
            of_coordinates, of_means = anchor.pseudo_inverses[side]
            means = _means(patch, problems.condensed, side)
            pseudo_inverse = of_coordinates * np.append(np.ones(gluing.num_inner), ratios)
            pseudo_inverse = pseudo_inverse + times(means.T, (of_means / ratios).T).T
            question = Question(
                patch, side, gluing.core_values, anchor.flux_weights, may_sketch, single
            )
            responses = problems.local_solver.respond(question)
            found = _least_flux(responses, self.floor * ratios, pseudo_inverse, loads, single)
            check_rounding(responses, found.functions, weights, found.fluxes.max())
            results.append(found)
        values, correctors, fluxes = map(as_pair, zip(*results, strict=True))
        functions = Functions(values, float(np.max(fluxes)), fluxes=np.array(fluxes))
        return Solved(functions, correctors)


def to_sources(loads: np.ndarray, matrix: BlockMatrix, at_anchor: BlockMatrix) -> np.ndarray:
    """Return the matrix from a block's condensed loads to the sources that cancel most of them.

    The sources with the same means will not do here. Their γ⁻¹ has poles where a form is indefinite
    on short waves, as Maxwell's is, and a least-squares fit with more rows than columns has none.

    Args:
        loads: [F; γ] of one side.
        matrix: The matrix of the block.
        at_anchor: That at the anchor, whose weights are used at all values.
    """
    ratios = matrix.scale / at_anchor.scale
    of_fluxes = np.sqrt(at_anchor.width / at_anchor.sizes[matrix.structure.num_interior :])
    weights = np.append(of_fluxes, _INTERIOR_WEIGHT / ratios)
    stacked = np.vstack([weights[:, None] * loads, np.diag(_INTERIOR_WEIGHT * ratios)])
    Q, R = np.linalg.qr(stacked)
    return scipy.linalg.solve_triangular(R, Q[: len(loads)].conj().T * weights, check_finite=False)


def _means(patch: Patch, condensed: Mapping[int, Condensed], side: Side) -> np.ndarray:
    """Return the (sources, coordinates) matrix from a function of the patch to its means Bᵀu."""
    gluing = patch.gluing
    # A mean is the product of the coordinates with the load of a source on the other side.
    loads = [condensed[block].loads[side.other] for block in patch.blocks.tolist()]
    summed = np.zeros((gluing.size, gluing.num_sources), np.result_type(*loads))
    for of_block, places, part in zip(loads, gluing, gluing.parts, strict=True):
        add_submatrix(summed, places, part.sources, of_block)
    return summed[: gluing.num_coordinates].T


def _least_flux(
    responses: Responses,
    floors: np.ndarray,
    pseudo_inverse: np.ndarray,
    loads: np.ndarray | None,
    single: bool,
) -> _LeastFlux:
    """Solve one side. The small matrices have double precision, whatever the responses have."""
    k = len(pseudo_inverse)
    n = len(responses.values)
    fluxes = widened(responses.fluxes)
    on_values = rounded(pseudo_inverse[:, :n], single)
    check_regular(fluxes)
    constraints = times(responses.values.T, on_values.T).T + pseudo_inverse[:, n:]

    # For h = T g, the size of the flux is ‖h‖. The least h lies in the row space of the
    # constraints, which the first k columns of Q span. The others leave F⁺φ as it is.
    T, to_h = _orthogonalised(fluxes, floors, single)
    on_h = scipy.linalg.solve_triangular(T, constraints.conj().T, trans="C", check_finite=False)
    Q, triangle = np.linalg.qr(on_h, mode="complete")
    directions = scipy.linalg.solve_triangular(T, Q, check_finite=False)
    g = directions[:, :k] @ np.linalg.inv(triangle[:k]).conj().T
    functions = response_to(responses, g)

    # The fluxes of the other directions are orthonormal, so each cancels its own part of z's.
    z, times_fluxes = responses.to_loads(loads, single)
    parts = Q[:, k:].conj().T @ to_h(times_fluxes)
    cancelling = g @ (on_values @ z) + directions[:, k:] @ parts
    corrector = response_to(responses, -cancelling)
    corrector[:n] += z
    return _LeastFlux(functions, corrector, np.linalg.norm(fluxes @ g, axis=0))


def _orthogonalised(
    fluxes: np.ndarray, floors: np.ndarray, single: bool
) -> tuple[np.ndarray, Callable[[TimesFluxes], np.ndarray]]:
    """Return the triangle T of the QR factors of the fluxes over their floors, and Qᴴ of others.

    For fluxes from single precision the cheaper normal equations lose nothing.
    """
    if not single:
        Q, T = np.linalg.qr(np.vstack([fluxes, np.diag(floors)]))
        return T, lambda times_fluxes: times_fluxes(Q[: len(fluxes)].conj().T)
    lower = scipy.linalg.cholesky(lower_gram(fluxes) + np.diag(floors**2), lower=True)

    def to_h(times_fluxes: TimesFluxes) -> np.ndarray:
        products = times_fluxes(fluxes.conj().T)
        return scipy.linalg.solve_triangular(lower, products, lower=True, check_finite=False)

    return lower.conj().T, to_h
