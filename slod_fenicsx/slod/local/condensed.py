"""The condensed solver: a patch problem is the system on the skeleton between its blocks.

The Schur complements of the blocks sum to a matrix S, and the condensed loads of their sources to
F. With I for the inner values, the responses are U = S_II⁻¹ F_I, and the fluxes S_ΓI U − F_Γ. That
is the paper's patch problem (4.2), with the interior of each block eliminated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.local.complements import Complements
from slod_fenicsx.slod.local.inverses import inverse_of
from slod_fenicsx.slod.local.patch import Gluing, Part
from slod_fenicsx.slod.local.responses import LoadResponses, Question, Responses
from slod_fenicsx.slod.local.skeleton_factor import Dissection, Term
from slod_fenicsx.slod.local.sketch import Sketch, draw_sketch
from slod_fenicsx.slod.local.spectra import Spectrum, spectrum_of
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import is_single, rounded, times

#: A patch, or a part of one, with more inner values than this is dissected.
_DENSE = 160


class _Block(NamedTuple):
    """One block of a patch: where it lies, its S, and its [F; γ]."""

    part: Part
    schur: np.ndarray
    loads: np.ndarray


class _Coupling(NamedTuple):
    """A dense part of the weighted S_ΓI, between some fluxes and some inner values."""

    outer: np.ndarray | slice
    inner: np.ndarray | slice
    matrix: np.ndarray


@dataclass(frozen=True)
class CondensedSolver:
    """Solves patch problems by dense nested dissection.

    Attributes:
        complements: What is left of each block.
        positions: (blocks, gdim) where the blocks lie.
        symmetric: Whether the form is complex symmetric.
    """

    complements: Complements
    positions: np.ndarray
    symmetric: bool

    def respond(self, question: Question) -> Responses:
        """Solve one side of a patch problem."""
        patch = question.patch
        blocks = []
        for number, part in zip(patch.blocks.tolist(), patch.gluing.parts, strict=True):
            schur = self.complements.schur(number, question.single)[question.side]
            loads = self.complements.condensed[number].loads[question.side]
            blocks.append(_Block(part, schur, rounded(loads, question.single)))
        if patch.gluing.num_inner <= _DENSE and not question.single:
            return _solve_densely(question, blocks)
        return _solve_by_dissection(question, blocks, self.positions[patch.blocks], self.symmetric)

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix by LAPACK."""
        return spectrum_of(matrix, smallest)


def _common_type(blocks: list[_Block]) -> np.dtype:
    return np.result_type(*{block.schur.dtype for block in blocks})


def _solve_densely(question: Question, blocks: list[_Block]) -> Responses:
    """Sum the matrices of the blocks, and invert S_II as a whole."""
    gluing = question.patch.gluing
    S = np.zeros((gluing.size, gluing.num_inner), _common_type(blocks))
    F = np.zeros((gluing.size, gluing.num_sources), S.dtype)
    for part, schur, loads in blocks:
        add_submatrix(S, part.skeleton, part.inner, schur)
        add_submatrix(F, part.skeleton, part.sources, loads)
    inverse = inverse_of(S[: gluing.num_inner])
    U = inverse.times(F[: gluing.num_inner])
    coupling = S[gluing.num_coordinates :]
    weights = question.flux_weights

    def to_loads(loads: np.ndarray | None, _single: bool) -> LoadResponses:
        Z = inverse.columns(question.loaded)
        if loads is not None:
            Z = times(Z, loads)
        return LoadResponses(Z, lambda left: times(coupling.T, (left * weights).T).T @ Z)

    return Responses(U, weights[:, None] * (coupling @ U - F[gluing.num_coordinates :]), to_loads)


def _solve_by_dissection(
    question: Question, blocks: list[_Block], positions: np.ndarray, symmetric: bool
) -> Responses:
    """Factor S_II by nested dissection, and leave S_ΓI in one part for each block."""
    gluing = question.patch.gluing
    terms = [Term(block.part.inner, block.schur) for block in blocks]
    dissection = Dissection(terms, positions, _DENSE, symmetric)
    needed = np.ones(gluing.num_sources, bool) if question.needed is None else question.needed
    column_of = np.where(needed, np.cumsum(needed) - 1, -1).astype(np.int32)
    count = int(np.count_nonzero(needed))
    U = np.zeros((gluing.num_inner, count), _common_type(blocks))
    for part, _, loads in blocks:
        add_submatrix(U, part.inner, column_of[part.sources], loads)
    dissection.solve_in_place(U)

    sketch = draw_sketch(gluing, count) if question.may_sketch else None
    fluxes = np.zeros((sketch.size if sketch else len(question.flux_weights), count), U.dtype)
    couplings = []
    for part, schur, loads in blocks:
        outer, to_fluxes = _to_fluxes(gluing, part, sketch, question)
        columns = np.flatnonzero(part.inner >= 0)
        between = to_fluxes(schur).take(columns, axis=1)
        couplings.append(_Coupling(outer, part.inner[columns], between))
        of_sources = to_fluxes(loads[: len(schur)])
        add_submatrix(fluxes, outer, column_of[part.sources], -of_sources)
    _add_fluxes(fluxes, couplings, U)

    def to_loads(loads: np.ndarray | None, single: bool) -> LoadResponses:
        if loads is None:
            loads = np.eye(len(question.loaded), dtype=np.float32)
        dtype = rounded(np.empty(0, np.result_type(U, loads)), single).dtype
        Z = np.zeros((gluing.num_inner, loads.shape[1]), dtype)
        Z[question.loaded] = loads
        dissection.solve_in_place(Z)
        return LoadResponses(Z, partial(_times_fluxes, couplings, len(fluxes), Z))

    residual = partial(_residual, gluing, blocks) if question.single else None
    return Responses(U, fluxes, to_loads, residual=residual, solved=question.needed)


def _to_fluxes(
    gluing: Gluing, part: Part, sketch: Sketch | None, question: Question
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the fluxes that a block adds to, and the map to them from the rows of its S."""
    rows = np.flatnonzero(part.skeleton >= gluing.num_coordinates)
    on_gamma = part.skeleton[rows] - gluing.num_coordinates
    weights = rounded(question.flux_weights[on_gamma], question.single)
    if sketch is None:
        return on_gamma, lambda matrix: weights[:, None] * matrix[rows]
    outer, which = np.unique(sketch.rows[on_gamma], return_inverse=True)
    weights *= sketch.signs[on_gamma]
    shape = (len(outer), len(part.skeleton))
    return outer.astype(np.int32), partial(times, sp.csr_array((weights, (which, rows)), shape))


def _add_fluxes(fluxes: np.ndarray, couplings: list[_Coupling], Z: np.ndarray) -> None:
    """Add S_ΓI Z, in the precision of Z."""
    for outer, inner, matrix in couplings:
        fluxes[outer] += times(rounded(matrix, is_single(Z)), Z[inner])


def _times_fluxes(
    couplings: list[_Coupling], num_fluxes: int, Z: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """Return left S_ΓI Z. Fluxes in single precision meet `left` in its own."""
    is_finer = is_single(couplings[0].matrix) and not is_single(left)
    if is_finer or Z.shape[1] < len(left):
        fluxes = np.zeros((num_fluxes, Z.shape[1]), Z.dtype)
        _add_fluxes(fluxes, couplings, Z)
        return times(left, fluxes.astype(np.result_type(fluxes, left)))
    single = is_single(Z)
    left = rounded(left, single)
    transposed_product = np.zeros((len(Z), len(left)), np.result_type(left, Z))
    for outer, inner, matrix in couplings:
        transposed_product[inner] += times(rounded(matrix, single).T, left.T[outer])
    return transposed_product.T @ Z


def _residual(gluing: Gluing, blocks: list[_Block], function: np.ndarray) -> np.ndarray:
    """Return S u − F g on the inner values, for a (coordinates, 1) function of the patch."""
    padded = np.zeros((gluing.size, 1), function.dtype)
    padded[: len(function)] = function
    g = function[gluing.num_inner :]
    residual = np.zeros_like(padded)
    for part, schur, loads in blocks:
        residual[part.skeleton] += times(schur, padded[part.skeleton])
        residual[part.skeleton] -= times(loads[: len(schur)], g[part.sources])
    return residual[: gluing.num_inner]
