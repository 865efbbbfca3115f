"""Blocks with their interior eliminated.

Inside a block, the response to its sources g is fixed by g and by its values u on the skeleton.
These are the block's *coordinates*. Eliminating the interior leaves the *reduced matrix*

    [[S, −F], [−F'ᵀ, −γ]],   S = A_SS − A_SI A_II⁻¹ A_IS,  F = B_S − A_SI A_II⁻¹ B_I,
                             γ = B_Iᵀ A_II⁻¹ B_I,

where F' is the F of the transposed form. Its first rows give the flux S u − F g, and its last ones
minus the means Bᵀu. In these coordinates the form itself is diag(S, γ).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.fine._fronts import Factor, SingularFront
from slod_fenicsx.fine.blocks import Block, Blocks
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective, fetch
from slod_fenicsx.support.progress import Progress

#: Where a response of size one is usual, one this large means a problem singular to rounding.
SINGULAR = 1e12
#: Sources whose effect inside the block is below this are of no use to `Condensed.fit`.
_NO_EFFECT = 1e-5


@dataclass(frozen=True, eq=False)
class Condensed:
    """What the online phase needs of one kind of block. Pairs hold the form and its transpose.

    Attributes:
        factor: The eliminated interior.
        loads: The condensed loads [F; γ] of the sources.
        fit: γ⁻¹, which finds the sources whose response has the same means as that to a load.
    """

    factor: Factor
    loads: tuple[np.ndarray, np.ndarray]
    fit: tuple[np.ndarray, np.ndarray]


def condense(
    blocks: Blocks, earlier: Mapping[int, Condensed], needed: np.ndarray, progress: Progress
) -> tuple[dict[int, Condensed], dict[int, np.ndarray]]:
    """Eliminate the interior of each kind of block on this rank. Collective.

    Args:
        blocks: The blocks.
        earlier: What has been condensed before, by kind.
        needed: The blocks of any rank whose reduced matrices this rank needs.
        progress: Shows the progress.

    Returns:
        The condensed blocks of this rank by kind, and the needed reduced matrices by block.
    """
    kinds = {block.matrix.kind: block for block in blocks.own.values()}
    condensed = {kind: earlier[kind] for kind in kinds if kind in earlier}
    reduced: dict[int, np.ndarray] = {}
    with collective(blocks.comm):
        for kind in progress.over([kind for kind in kinds if kind not in earlier], "blocks"):
            condensed[kind], reduced[kind] = _eliminate(blocks, kinds[kind])

    def get(number: int) -> np.ndarray:
        block = blocks.own[number]
        # Reduced matrices are large and quick to make, so those of earlier blocks were not kept.
        if block.matrix.kind not in reduced:
            reduced[block.matrix.kind] = _eliminate(blocks, block)[1]
        return reduced[block.matrix.kind]

    return condensed, fetch(blocks.comm, needed, blocks.owner, get)


def _eliminate(blocks: Blocks, block: Block) -> tuple[Condensed, np.ndarray]:
    matrix, factor = block.matrix, Factor()
    structure = matrix.structure
    n, cells = structure.num_dofs - structure.num_interior, block.cells[-len(matrix.scale) :]
    try:
        reduced = factor.eliminate(structure, matrix.values, matrix.symmetric)
    except SingularFront as error:
        row = error.args[0] if matrix.sizes.min() > 1e-200 else matrix.sizes.argmin()
        source = structure.indices[structure.indptr[row + 1] - 1] - structure.num_dofs
        raise _singular(blocks, cells[max(source, 0)]) from None
    gamma = -reduced[n:, n:]
    if not np.abs(gamma).max() < SINGULAR:
        raise _singular(blocks, cells[np.nan_to_num(np.abs(gamma.diagonal()), nan=np.inf).argmax()])
    fit, loads = _inverse(gamma), -reduced[:, n:]
    if matrix.symmetric:
        return Condensed(factor, (loads, loads), (fit, fit)), reduced
    return Condensed(factor, (loads, -reduced[n:].T.copy()), (fit, fit.T.copy())), reduced


def _inverse(gamma: np.ndarray) -> np.ndarray:
    try:
        inverse = np.linalg.inv(gamma)
        if np.abs(inverse).max() < 1 / _NO_EFFECT:
            return inverse
    except np.linalg.LinAlgError:
        pass
    left, values, right = np.linalg.svd(gamma)
    kept = values > _NO_EFFECT
    return right[kept].conj().T @ (left[:, kept] / values[kept]).conj().T


def _singular(blocks: Blocks, cell: int) -> SingularError:
    return SingularError(
        f"The form is singular around {blocks.graph.place(int(cell))}: it vanishes there, or κ² is "
        "an eigenvalue of a block of cells, to rounding. Check the coefficients and the boundary "
        "conditions, or change H, or move κ by one part in a million."
    )
