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
from slod_fenicsx.fine.matrix import BlockMatrix, Structure
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective, fetch
from slod_fenicsx.support.progress import Progress

#: One array for the form, and one for its transpose: the same, if the form is complex symmetric.
type Pair = tuple[np.ndarray, np.ndarray]

#: A block that rounding alone leaves with such an error is singular.
_SINGULAR = 1e-3
#: A relative residual below this stands for the error.
_EXACT = 1e-9
#: Sources whose effect inside the block is below this are of no use to `Condensed.fit`.
_NO_EFFECT = 1e-5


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
        fit: γ⁻¹, which finds the sources whose response has the same means as that to a load.
        probe: (coordinates, 1) the condensed form of a load that is random on each unknown.
        rounding: The relative error of the response to that load.
    """

    factor: Factor
    reduced: Reduced
    fit: Pair
    probe: np.ndarray
    rounding: float


def condense(
    blocks: Blocks, earlier: Mapping[int, Condensed], progress: Progress
) -> dict[int, Condensed]:
    """Eliminate the interior of each kind of block on this rank, unless done. Collective."""
    kinds = {block.matrix.kind: block for block in blocks.own.values()}
    condensed = {kind: earlier[kind] for kind in kinds if kind in earlier}
    noise = random_phases((max([0, *(len(block.dofs) for block in kinds.values())]), 1))
    with collective(blocks.comm):
        for kind in progress.over([kind for kind in kinds if kind not in earlier], "blocks"):
            condensed[kind] = _eliminate(blocks, kinds[kind], noise)
    return condensed


def fetch_reduced(
    blocks: Blocks, condensed: Mapping[int, Condensed], needed: np.ndarray
) -> dict[int, Reduced]:
    """Return what is left of some blocks of any rank. Collective."""
    own = blocks.own
    return fetch(blocks.comm, needed, blocks.owner, lambda b: condensed[own[b].matrix.kind].reduced)


def _eliminate(blocks: Blocks, block: Block, noise: np.ndarray) -> Condensed:
    matrix, factor, values = block.matrix, Factor(), blocks.values[block.matrix.kind]
    structure = matrix.structure
    n, cells = structure.num_dofs - structure.num_interior, block.cells[-len(matrix.scale) :]
    try:
        rest = factor.eliminate(structure, values, matrix.symmetric)
    except SingularFront as error:
        row = error.args[0] if matrix.sizes.min() > 1e-200 else matrix.sizes.argmin()
        source = structure.indices[structure.indptr[row + 1] - 1] - structure.num_dofs
        raise _singular(blocks, cells[max(source, 0)]) from None
    probe, rounding = _try_out(matrix, values, factor, noise)
    if not rounding < _SINGULAR:
        raise _singular(blocks, cells[np.nan_to_num(abs(rest.diagonal()[n:]), nan=np.inf).argmax()])
    schur, loads = rest[:n, :n].copy(), -rest[:, n:]
    fit = _inverse(loads[n:])
    if matrix.symmetric:
        return Condensed(
            factor, Reduced((schur, schur), (loads, loads)), (fit, fit), probe, rounding
        )
    reduced = Reduced((schur, schur.T.copy()), (loads, -rest[n:].T.copy()))
    return Condensed(factor, reduced, (fit, fit.T.copy()), probe, rounding)


def _try_out(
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
        error = _respond(structure, factor, residual)[1]
        rounding = np.linalg.norm(weights[:n] * error[:n]) / np.linalg.norm(
            weights[:n] * response[:n]
        )
    return probe, float(rounding)


def _respond(
    structure: Structure, factor: Factor, load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the condensed form of a load, and the response with zero coordinates."""
    work = np.zeros((structure.size, 1), dtype=complex)
    work[: len(load)] = load
    factor.condense(work, False)
    condensed = work[structure.num_interior :].copy()
    work[structure.num_interior :] = 0
    factor.extend(work, False, True)
    return condensed, work


def _inverse(gamma: np.ndarray) -> np.ndarray:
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
