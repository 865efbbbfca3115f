"""Blocks with their interior eliminated.

Inside a block, the response to its sources g is fixed by g and by its values u on the skeleton.
These are the block's *coordinates*. With

    S = A_SS − A_SI A_II⁻¹ A_IS,   F = B_S − A_SI A_II⁻¹ B_I,   γ = B_Iᵀ A_II⁻¹ B_I,

the form is diag(S, γ) in these coordinates, and the sources have the loads [F; γ]. A response has
the flux S u − F g, and the means Bᵀu = F'ᵀu + γ g, where F' is the F of the transposed form.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from slod_fenicsx.slod.fine._fronts import Factor, SingularFront
from slod_fenicsx.slod.fine.blocks import Block, Blocks
from slod_fenicsx.slod.fine.interior import (
    Eliminated,
    InteriorFactor,
    Pair,
    Sparse,
    is_faster_if_sparse,
)
from slod_fenicsx.slod.fine.matrix import BlockMatrix
from slod_fenicsx.slod.fine.structure import Structure
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support.arrays import random_phases, rounded, total_bytes
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective, fetch
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side

#: A block that rounding alone leaves with such an error is singular.
_SINGULAR = 1e-3
#: A relative residual below this stands for the error.
_EXACT = 1e-9
#: Sources whose effect inside the block is below this are of no use to `Condensed.gamma_inverse`.
_NO_EFFECT = 1e-5
#: The size that `BlockMatrix.sizes` gives a row of zeros.
_EMPTY_ROW = 1e-200
#: An elimination in single precision is trusted if it gets F to this relative error.
_SINGLE_ERROR = 3e-6


@dataclass(frozen=True, eq=False)
class Condensed:
    """One kind of block with its interior eliminated.

    Attributes:
        interior: What is kept of the elimination.
        loads: [F; γ].
        gamma_inverse: γ⁻¹, which finds the sources whose response has the means of that to a load.
        probe: (coordinates, 1) the condensed form of a load that is random on each unknown.
        rounding: The relative error of the response to that load.
        sums: (coordinates,) for each `Side`, the weights that give the sum of a field's values,
            each times its `noise`.
    """

    interior: Eliminated | Sparse
    loads: Pair
    gamma_inverse: Pair
    probe: np.ndarray
    rounding: float
    sums: Pair

    @property
    def num_values(self) -> int:
        """The number of values on the skeleton."""
        rows, num_sources = self.loads[Side.FORM].shape
        return int(rows - num_sources)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return total_bytes(
            [self.interior, *self.loads, *self.gamma_inverse, self.probe, *self.sums]
        )

    @property
    def has_schur(self) -> bool:
        """Whether S is kept."""
        return isinstance(self.interior, Eliminated)

    def schur(self, single: bool) -> Pair:
        """Return S and its transpose, in single or in double precision."""
        if isinstance(self.interior, Eliminated):
            S, transposed = self.interior.schur
            of_form = rounded(S, single)
            return of_form, of_form if S is transposed else rounded(transposed, single)
        complement = self._in_single_precision(self.interior) if single else None
        if complement is None:
            complement = rounded(self.interior.complement(single=False), single)
        return _schur_pair(complement, self.num_values, self.interior.matrix.symmetric)

    def _in_single_precision(self, interior: Sparse) -> np.ndarray | None:
        """Return the Schur complement, unless the F in it shows that too many digits are lost."""
        try:
            complement = interior.complement(single=True)
        except SingularFront:
            return None
        n = self.num_values
        weights = interior.matrix.sizes[interior.matrix.structure.num_interior :, None] ** -0.5
        F = self.loads[Side.FORM][:n]
        error = np.linalg.norm(weights * (F + complement[:n, n:]))
        return complement if error <= _SINGLE_ERROR * np.linalg.norm(weights * F) else None


def condense(
    blocks: Blocks,
    earlier: Mapping[int, Condensed],
    progress: Progress,
    without_room: Container[int] = (),
) -> dict[int, Condensed]:
    """Eliminate the interior of each kind of block on this rank, unless done. Collective.

    The kinds that are `without_room` keep no factor. All lose their entries in `blocks`.
    """
    kinds = {block.matrix.kind: block for block in blocks.own.values()}
    condensed = {kind: earlier[kind] for kind in kinds if kind in earlier}
    new_kinds = [kind for kind in kinds if kind not in earlier]
    noise = noise_for(blocks)
    with collective(blocks.comm):
        for kind in progress.over(new_kinds, "blocks"):
            condensed[kind] = _eliminate(blocks, kinds[kind], noise, kind not in without_room)
    blocks.drop_entries()
    return condensed


def noise_for(blocks: Blocks) -> np.ndarray:
    """Return a column of random phases. Each block takes the first ones for its unknowns."""
    return random_phases((max((len(block.dofs) for block in blocks.own.values()), default=0), 1))


def fetch_condensed(
    blocks: Blocks, condensed: Mapping[int, Condensed], needed: np.ndarray
) -> dict[int, Condensed]:
    """Return some blocks of any rank, by number, without their factors. Collective."""
    copies: dict[int, Condensed] = {}

    def copy_of(number: int) -> Condensed:
        kind = blocks.own[number].matrix.kind
        if kind not in copies:
            interior = replace(condensed[kind].interior, factor=None)
            copies[kind] = replace(condensed[kind], interior=interior)
        return copies[kind]

    return fetch(blocks.comm, needed, blocks.owner, copy_of)


def _eliminate(blocks: Blocks, block: Block, noise: np.ndarray, has_room: bool) -> Condensed:
    """Condense one block, or raise if it is singular."""
    matrix = block.matrix
    structure = matrix.structure
    values = blocks.values[matrix.kind]
    n = structure.num_dofs - structure.num_interior
    cell_of_source = block.cells[n:]

    is_sparse = not has_room or is_faster_if_sparse(structure)
    try:
        interior, loads = (_as_sparse if is_sparse else _as_eliminated)(matrix, values)
    except SingularFront as error:
        source = _source_at_failure(matrix, pivot=error.args[0])
        raise _singular(blocks, cell_of_source[source]) from None
    gamma = loads[Side.FORM][n:]
    probe, rounding = _solve_for_noise(matrix, values, interior.factored(), noise)
    if np.isnan(rounding) or rounding >= _SINGULAR:
        # The source with the largest response lies nearest to the cause.
        responses = np.nan_to_num(abs(gamma.diagonal()), nan=np.inf)
        raise _singular(blocks, cell_of_source[responses.argmax()])

    inverse = _pseudo_inverse(gamma)
    inverses = (inverse, inverse if matrix.symmetric else inverse.T.copy())
    # A sum over a field is the product of its coordinates with a load on the other side.
    of_transposed = _swept(structure, interior.factored(), noise[: structure.num_dofs])
    of_form = of_transposed
    if not matrix.symmetric:
        of_form = _swept(structure, interior.factored(), noise[: structure.num_dofs], True)
    sums = tuple(each[structure.num_interior :, 0].copy() for each in (of_form, of_transposed))
    if not has_room:
        interior = replace(interior, factor=None)
    return Condensed(interior, loads, inverses, probe, rounding, (sums[0], sums[1]))


def _as_eliminated(matrix: BlockMatrix, values: np.ndarray) -> tuple[Eliminated | Sparse, Pair]:
    """Return the interior with its S, and [F; γ]."""
    structure = matrix.structure
    n = structure.num_dofs - structure.num_interior
    factor = Factor()
    # This is [[S, −F], [−F'ᵀ, −γ]], where S has n rows.
    complement = factor.eliminate(structure, values, matrix.symmetric)
    loads = -complement[:, n:]
    transposed_loads = loads if matrix.symmetric else -complement[n:].T.copy()
    schur = _schur_pair(complement, n, matrix.symmetric)
    return Eliminated(factor, schur), (loads, transposed_loads)


def _as_sparse(matrix: BlockMatrix, values: np.ndarray) -> tuple[Eliminated | Sparse, Pair]:
    """Return the interior with its entries, and [F; γ]."""
    structure = matrix.structure
    factor = InteriorFactor(matrix, values)
    size = structure.size - structure.num_interior
    minus_sources = -np.eye(size, len(matrix.scale), len(matrix.scale) - size)

    def loads_of(transposed: bool) -> np.ndarray:
        if matrix.is_lossy:
            return factor.times_complement(minus_sources, transposed)
        # A real matrix takes two columns as the parts of a complex one.
        padded = np.pad(minus_sources, ((0, 0), (0, len(matrix.scale) % 2)))
        products = factor.times_complement(padded.view(complex), transposed)
        return np.ascontiguousarray(products.view(float)[:, : len(matrix.scale)])

    loads = loads_of(transposed=False)
    transposed_loads = loads if matrix.symmetric else loads_of(transposed=True)
    return Sparse.of(matrix, values, factor), (loads, transposed_loads)


def _schur_pair(complement: np.ndarray, n: int, symmetric: bool) -> Pair:
    """Copy S, which has n rows, and its transpose out of a Schur complement."""
    S = complement[:n, :n].copy()
    return S, S if symmetric else S.T.copy()


def _source_at_failure(matrix: BlockMatrix, pivot: int) -> int:
    """Return a source beside a row of zeros if there is one, or else beside the failed pivot."""
    structure = matrix.structure
    row = pivot if matrix.sizes.min() > _EMPTY_ROW else matrix.sizes.argmin()
    # The sources are numbered last, so the last entry of a row belongs to one.
    last_column = structure.indices[structure.indptr[row + 1] - 1]
    return max(last_column - structure.num_dofs, 0)


def _solve_for_noise(
    matrix: BlockMatrix, values: np.ndarray, factor: Factor | InteriorFactor, noise: np.ndarray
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


def _swept(
    structure: Structure,
    factor: Factor | InteriorFactor,
    load: np.ndarray,
    transposed: bool = False,
) -> np.ndarray:
    work = np.zeros((structure.size, 1), dtype=complex)
    work[: len(load)] = load
    factor.condense(work, transposed)
    return work


def _respond(
    structure: Structure, factor: Factor | InteriorFactor, load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the condensed form of a load, and the response with zero coordinates."""
    work = _swept(structure, factor, load)
    condensed = work[structure.num_interior :].copy()
    work[structure.num_interior :] = 0
    factor.extend(work, transposed=False, loaded=True)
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
