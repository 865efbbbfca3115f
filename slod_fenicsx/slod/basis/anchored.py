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
from dataclasses import dataclass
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
#: The QR factorisation takes so many columns at a time.
_PANEL = 16

_solve_upper = partial(scipy.linalg.solve_triangular, check_finite=False)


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
        pseudo_inverses: F⁺ for each `Side`.
        weights: Its `Patch.weights`.
    """

    pseudo_inverses: tuple[_PseudoInverse, _PseudoInverse]
    weights: np.ndarray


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
    return Anchor((inverses[0], inverses[-1]), weights)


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
        """Keep the key. Blocks are of one kind at a node only if they are at the anchor."""
        return patch

    def solve(self, problems: PatchProblems, patch: Patch, loads: np.ndarray | None) -> Solved:
        """Return the functions and the local solutions of least flux."""
        solve = partial(self._solve, problems, patch, loads)
        return self.in_least_precision(patch, self.anchors[patch.number].weights, solve)

    def _solve(
        self,
        problems: PatchProblems,
        patch: Patch,
        loads: np.ndarray | None,
        single: bool,
    ) -> Solved:
        gluing = patch.gluing
        anchor = self.anchors[patch.number]
        may_sketch = self.may_sketch and is_large(patch)
        flux_weights = 1 / anchor.weights[gluing.num_coordinates :]
        results = []
        for side in sides_to_solve(problems.blocks.symmetric):
            of_coordinates, of_means = anchor.pseudo_inverses[side]
            means = _means(patch, problems.condensed, side)
            pseudo_inverse = of_coordinates + times(means.T, of_means.T).T
            question = Question(patch, side, gluing.core_values, flux_weights, may_sketch, single)
            responses = problems.local_solver.respond(question)
            found = _least_flux(responses, self.floor, pseudo_inverse, loads, single)
            check_rounding(responses, found.functions, anchor.weights, found.fluxes.max())
            results.append(found)
        values, correctors, fluxes = map(as_pair, zip(*results, strict=True))
        functions = Functions(values, float(np.max(fluxes)), fluxes=np.array(fluxes))
        return Solved(functions, correctors)


def to_sources(loads: np.ndarray, matrix: BlockMatrix) -> np.ndarray:
    """Return the matrix from a block's condensed loads to the sources that cancel most of them.

    The sources with the same means will not do here. Their γ⁻¹ has poles where a form is indefinite
    on short waves, as Maxwell's is, and a least-squares fit with more rows than columns has none.

    Args:
        loads: [F; γ] of one side.
        matrix: The matrix of the block.
    """
    of_fluxes = np.sqrt(matrix.width / matrix.sizes[matrix.structure.num_interior :])
    of_sources = np.full(len(matrix.scale), _INTERIOR_WEIGHT)
    weights = np.append(of_fluxes, of_sources)
    stacked = np.vstack([weights[:, None] * loads, np.diag(of_sources)])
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
    floor: float,
    pseudo_inverse: np.ndarray,
    loads: np.ndarray | None,
    single: bool,
) -> _LeastFlux:
    """Solve one side. The small matrices have double precision, whatever the responses have."""
    n = len(responses.values)
    fluxes = widened(responses.fluxes)
    on_values = rounded(pseudo_inverse[:, :n], single)
    check_regular(fluxes)
    constraints = times(responses.values.T, on_values.T).T + pseudo_inverse[:, n:]

    # For h = T g, the size of the flux is ‖h‖. The least h lies in the row space of the
    # constraints, which the columns of Q span. The other directions leave F⁺φ as it is.
    T, to_h = _orthogonalised(fluxes, floor, single)
    Q, triangle = np.linalg.qr(_solve_upper(T, constraints.conj().T, trans="C"))
    g = _solve_upper(T, Q @ np.linalg.inv(triangle).conj().T)
    functions = response_to(responses, g)
    sizes = np.linalg.norm(fluxes @ g, axis=0)
    if loads is not None and not loads.size:
        return _LeastFlux(functions, functions[:, :0], sizes)

    # The fluxes of those directions are orthonormal, so each cancels its own part of z's.
    z, times_fluxes = responses.to_loads(loads, single)
    h = to_h(times_fluxes)
    cancelling = g @ (on_values @ z) + _solve_upper(T, h - Q @ (Q.conj().T @ h))
    corrector = response_to(responses, -cancelling)
    corrector[:n] += z
    return _LeastFlux(functions, corrector, sizes)


def _orthogonalised(
    fluxes: np.ndarray, floor: float, single: bool
) -> tuple[np.ndarray, Callable[[TimesFluxes], np.ndarray]]:
    """Return the triangle T of the QR factors of the fluxes over their floors, and Qᴴ of others.

    Only the upper triangle of T counts.
    For fluxes from single precision the cheaper normal equations lose nothing.
    """
    count = fluxes.shape[1]
    floors = floor * np.eye(count)
    if single:
        T = scipy.linalg.cholesky(lower_gram(fluxes) + floor * floors, lower=True).conj().T
        return T, lambda times_fluxes: _solve_upper(T, times_fluxes(fluxes.conj().T), trans="C")
    # Unlike NumPy's QR, this one works by matrix products, and leaves Q as its reflections.
    factor, apply = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (fluxes,))
    reflections, blocks, _ = factor(min(_PANEL, count), np.vstack([fluxes, floors]))

    def to_h(times_fluxes: TimesFluxes) -> np.ndarray:
        Q, _ = apply(reflections, blocks, np.eye(len(reflections), count, dtype=fluxes.dtype))
        return times_fluxes(Q[: len(fluxes)].conj().T)

    return np.asfortranarray(reflections[:count]), to_h
