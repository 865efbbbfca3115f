"""Blocks with their interior eliminated.

Inside a block, the response to its sources g is fixed by g and by its values u on the skeleton.
These are the block's *coordinates*. With

    S = A_SS − A_SI A_II⁻¹ A_IS,   F = B_S − A_SI A_II⁻¹ B_I,   γ = B_Iᵀ A_II⁻¹ B_I,

the form is diag(S, γ) in these coordinates, and the sources have the loads [F; γ]. A response has
the flux S u − F g, and the means Bᵀu = F'ᵀu + γ g, where F' is the F of the transposed form.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slod_fenicsx.fine._fronts import Factor, SingularFront
from slod_fenicsx.fine.blocks import Block, Blocks
from slod_fenicsx.fine.matrix import BlockMatrix
from slod_fenicsx.fine.structure import Structure
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective, fetch
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side

#: One array for each `Side`. They are the same if the form is complex symmetric.
type Pair = tuple[np.ndarray, np.ndarray]

#: A block that rounding alone leaves with such an error is singular.
_SINGULAR = 1e-3
#: A relative residual below this stands for the error.
_EXACT = 1e-9
#: Sources whose effect inside the block is below this are of no use to `Condensed.gamma_inverse`.
_NO_EFFECT = 1e-5
#: The size that `BlockMatrix.sizes` gives a row of zeros.
_EMPTY_ROW = 1e-200


class Reduced(NamedTuple):
    """What patches need of a block.

    Attributes:
        schur: S, or its transpose.
        loads: [F; γ].
    """

    schur: Pair
    loads: Pair


@dataclass(frozen=True, eq=False)
class Condensed:
    """One kind of block with its interior eliminated.

    Attributes:
        factor: The elimination.
        reduced: What it leaves.
        gamma_inverse: γ⁻¹, which finds the sources whose response has the means of that to a load.
        probe: (coordinates, 1) the condensed form of a load that is random on each unknown.
        rounding: The relative error of the response to that load.
    """

    factor: Factor
    reduced: Reduced
    gamma_inverse: Pair
    probe: np.ndarray
    rounding: float


def condense(
    blocks: Blocks, earlier: Mapping[int, Condensed], progress: Progress
) -> dict[int, Condensed]:
    """Eliminate the interior of each kind of block on this rank, unless done. Collective."""
    kinds = {block.matrix.kind: block for block in blocks.own.values()}
    condensed = {kind: earlier[kind] for kind in kinds if kind in earlier}
    new_kinds = [kind for kind in kinds if kind not in earlier]
    most_unknowns = max((len(block.dofs) for block in kinds.values()), default=0)
    noise = random_phases((most_unknowns, 1))
    with collective(blocks.comm):
        for kind in progress.over(new_kinds, "blocks"):
            condensed[kind] = _eliminate(blocks, kinds[kind], noise)
    return condensed


def fetch_reduced(
    blocks: Blocks, condensed: Mapping[int, Condensed], needed: np.ndarray
) -> dict[int, Reduced]:
    """Return what is left of some blocks of any rank. Collective."""

    def reduced_of(number: int) -> Reduced:
        kind = blocks.own[number].matrix.kind
        return condensed[kind].reduced

    return fetch(blocks.comm, needed, blocks.owner, reduced_of)


def _eliminate(blocks: Blocks, block: Block, noise: np.ndarray) -> Condensed:
    """Condense one block, or raise if it is singular."""
    matrix = block.matrix
    structure = matrix.structure
    values = blocks.values[matrix.kind]
    n = structure.num_dofs - structure.num_interior
    cell_of_source = block.cells[n:]

    factor = Factor()
    try:
        # This is [[S, −F], [−F'ᵀ, −γ]], where S has n rows.
        complement = factor.eliminate(structure, values, matrix.symmetric)
    except SingularFront as error:
        source = _source_at_failure(matrix, pivot=error.args[0])
        raise _singular(blocks, cell_of_source[source]) from None
    probe, rounding = _solve_for_noise(matrix, values, factor, noise)
    if np.isnan(rounding) or rounding >= _SINGULAR:
        # The source with the largest response lies nearest to the cause.
        responses = np.nan_to_num(abs(complement.diagonal()[n:]), nan=np.inf)
        raise _singular(blocks, cell_of_source[responses.argmax()])

    schur = complement[:n, :n].copy()
    loads = -complement[:, n:]
    inverse = _pseudo_inverse(loads[n:])
    if matrix.symmetric:
        reduced = Reduced(schur=(schur, schur), loads=(loads, loads))
        return Condensed(factor, reduced, (inverse, inverse), probe, rounding)
    transposed_loads = -complement[n:].T.copy()
    reduced = Reduced(schur=(schur, schur.T.copy()), loads=(loads, transposed_loads))
    return Condensed(factor, reduced, (inverse, inverse.T.copy()), probe, rounding)


def _source_at_failure(matrix: BlockMatrix, pivot: int) -> int:
    """Return a source beside a row of zeros if there is one, or else beside the failed pivot."""
    structure = matrix.structure
    row = pivot if matrix.sizes.min() > _EMPTY_ROW else matrix.sizes.argmin()
    # The sources are numbered last, so the last entry of a row belongs to one.
    last_column = structure.indices[structure.indptr[row + 1] - 1]
    return max(last_column - structure.num_dofs, 0)


def _solve_for_noise(
    matrix: BlockMatrix, values: np.ndarray, factor: Factor, noise: np.ndarray
) -> tuple[np.ndarray, float]:
    """Solve for noise inside the block, and return the condensed load and the rounding error.

    Fronts do not pivot among each other, so this may fail on a regular block.
    """
    structure = matrix.structure
    n = structure.num_interior
    weights = np.sqrt(matrix.sizes)[:, None]
    load = weights * noise[: len(weights)]
    probe, response = _respond(structure, factor, load)
    residual = structure.times(values, response)[:n] - load[:n]
    rounding = np.linalg.norm(residual / weights[:n]) / np.sqrt(max(n, 1))
    if _EXACT < rounding < np.inf:
        # In an ill-conditioned block the residual is far above the error, so solve for that.
        _, error = _respond(structure, factor, residual)
        error_norm = np.linalg.norm(weights[:n] * error[:n])
        rounding = error_norm / np.linalg.norm(weights[:n] * response[:n])
    return probe, float(rounding)


def _respond(
    structure: Structure, factor: Factor, load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the condensed form of a load, and the response with zero coordinates."""
    work = np.zeros((structure.size, 1), dtype=complex)
    work[: len(load)] = load
    factor.condense(work, Side.FORM)
    condensed = work[structure.num_interior :].copy()
    work[structure.num_interior :] = 0
    factor.extend(work, Side.FORM, loaded=True)
    return condensed, work


def _pseudo_inverse(gamma: np.ndarray) -> np.ndarray:
    """Invert γ on the combinations of sources that have an effect inside the block."""
    inverse = gamma.copy()
    if invert_in_place(inverse) and np.abs(inverse).max() < 1 / _NO_EFFECT:
        return inverse
    left, values, right = np.linalg.svd(gamma)
    kept = values > _NO_EFFECT
    return right[kept].conj().T @ (left[:, kept] / values[kept]).conj().T


def _singular(blocks: Blocks, cell: int) -> SingularError:
    return SingularError(
        f"The form is singular around {blocks.graph.place(int(cell))}: it vanishes there, or κ² is "
        "an eigenvalue of a block of cells, to rounding. Check the coefficients and the boundary "
        "conditions, or change H, or move κ by one part in a million."
    )
