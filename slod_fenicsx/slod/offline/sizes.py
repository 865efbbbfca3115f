"""Models of the bytes that the offline steps will take, from what is known before each."""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.basis.families import Family
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.interior import is_faster_if_sparse, num_entries
from slod_fenicsx.slod.fine.matrix import BlockMatrix
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import sides_to_solve
from slod_fenicsx.slod.offline.coarse_size import CoarseSize
from slod_fenicsx.slod.precision import Precision, has_large_corrector
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.parallel import reduce_all

#: The bytes of a real and of a complex number.
_REAL, _COMPLEX = 8, 16
#: The bytes for each entry of the coarse factor, with the solver's workspace.
_FACTOR_BYTES = 32
#: Those for each entry of the coarse matrix, with its indices and its copies in PETSc and MUMPS.
_MATRIX_BYTES = 80
#: In single precision, compressed and with only one triangle, both take this share of that.
_COMPRESSED = 0.25
#: Those for each fine cell, in the tables that place it.
_CELL_BYTES = 145
#: Those for each entry of the largest front of a block, with its workspace.
_FRONT_BYTES = 32
#: Those for each entry of an element matrix, while its block is sorted, analysed and summed.
_ELEMENT_BYTES = 60
#: Those with which a patch lists one of its blocks, and one row of that block's skeleton.
_BLOCK_BYTES, _ROW_BYTES = 24, 12
#: While a patch is solved it holds so many arrays of the size of its responses and fluxes, and so
#: many square ones for its singular value decomposition.
_RESPONSE_ARRAYS, _SVD_ARRAYS = 4, 6
#: Those that an iteration keeps for each entry of an element matrix, mostly in the fine matrix.
_FINE_MATRIX_BYTES = 18


def iteration(problem: Problem) -> float:
    """Return what this rank keeps to iterate on the fine residual."""
    dofmap = problem.V.dofmap
    entries = len(dofmap.list) * (dofmap.list.shape[1] * dofmap.bs) ** 2
    return float(_FINE_MATRIX_BYTES * entries)


def coarse_system(size: CoarseSize, dim: int, precision: Precision) -> float:
    """Return the bytes of the coarse matrix and of its factors, on all ranks together."""
    share = _COMPRESSED if precision.single and dim == 3 else 1
    return share * (_FACTOR_BYTES * float(size.factors.entries) + _MATRIX_BYTES * size.entries)


def _one_patch(inner: float, columns: float, boundary: float) -> float:
    """Model the work on a patch, given its inner values, its loads, and its values on Γ."""
    responses = (inner + boundary) * columns
    return _COMPLEX * (inner**2 + _RESPONSE_ARRAYS * responses + _SVD_ARRAYS * columns**2)


def before_patches(
    problem: Problem, graph: CoarseGraph, family: Family, order: int, cuts: int
) -> dict[str, float]:
    """Return what any medium needs, from counts alone."""
    n, dim = graph.box.shape
    ranks = problem.comm.size
    sources_per_cell = problem.components * 2 ** (dim * cuts)
    boxes = np.ptp(graph.box, axis=0) + 1
    cells_per_patch = n * float(np.prod(np.minimum(family.patch_width(order) / boxes, 1)))
    block_width = family.block_width(order)
    # Each patch lists its blocks, and the rows of their skeletons.
    memberships = n / block_width**dim * cells_per_patch / block_width**dim
    skeleton = dim * (problem.unknowns / n * block_width**dim) ** (1 - 1 / dim)
    dofmap = problem.V.dofmap
    in_block = np.ravel_multi_index((graph.box // block_width).T, graph.box.max(axis=0) + 1)
    largest_block = np.bincount(np.unique(in_block, return_inverse=True)[1], graph.sizes).max()
    return {
        "one block": _ELEMENT_BYTES * largest_block * (dofmap.list.shape[1] * dofmap.bs) ** 2,
        "one patch": _one_patch(0, cells_per_patch * sources_per_cell, 0),
        "tables": memberships * (_BLOCK_BYTES + _ROW_BYTES * skeleton / ranks),
    }


class BlockBytes(NamedTuple):
    """What one kind of block keeps at the least, what its factor adds, and what making it takes."""

    least: float
    factor: float
    work: float


class AfterAssembly:
    """The bytes for the blocks and the patches of this rank.

    Attributes:
        complements: (blocks,) those of the Schur complement of each block, where one is computed.
        tables: Those that this rank has taken already, for its fine cells and for the copy of the
            coefficients by which it notices a change.
    """

    def __init__(self, blocks: Blocks, skeleton: Skeleton, precision: Precision) -> None:
        """Take the precision of the pass. Collective."""
        facts = np.zeros((2, len(blocks.owner)), dtype=np.int64)
        for number, block in blocks.own.items():
            facts[:, number] = block.matrix.is_lossy, len(block.matrix.scale)
        self._is_lossy, sources = reduce_all(blocks.comm, facts)
        self._blocks = blocks
        self._precision = precision
        self._num_sides = len(sides_to_solve(blocks.symmetric))
        self._of_blocks: dict[tuple[bytes, bool], BlockBytes] = {}
        values = np.diff(skeleton.start) - sources
        real_bytes = _REAL / 2 if precision.single else _REAL
        self.complements = real_bytes * self._num_sides * (1 + self._is_lossy) * values**2
        self.tables = _CELL_BYTES * blocks.elements.num_cells + total_bytes(blocks.problem.data())

    def block(self, matrix: BlockMatrix) -> BlockBytes:
        """Return the bytes of one kind of block."""
        key = (matrix.structure.key, matrix.is_lossy)
        if key not in self._of_blocks:
            self._of_blocks[key] = self._block(matrix)
        return self._of_blocks[key]

    def _block(self, matrix: BlockMatrix) -> BlockBytes:
        structure = matrix.structure
        symmetric = self._blocks.symmetric
        entry = _COMPLEX if matrix.is_lossy else _REAL
        coordinates = structure.size - structure.num_interior
        loads = entry * self._num_sides * coordinates * len(matrix.scale)
        packed = entry * self._num_sides * len(structure.indices) / 2
        widths = np.diff(structure.pivots) + np.diff(structure.border_start)
        work = _FRONT_BYTES * float(widths.max()) ** 2
        if is_faster_if_sparse(structure):
            factor = num_entries(structure.pivots, structure.split.border_start, symmetric)
            return BlockBytes(loads + packed, entry * factor + packed, work)
        factor = num_entries(structure.pivots, structure.border_start, symmetric)
        eliminated = entry * (factor + self._num_sides * coordinates**2)
        return BlockBytes(loads + min(packed, eliminated), max(eliminated - packed, 0), work)

    def _entry(self, patch: Patch, single: bool) -> float:
        """Return the bytes of a number on a patch. Lossless blocks give real ones."""
        entry = _COMPLEX if self._is_lossy[patch.blocks].any() else _REAL
        return entry / 2 if single else entry

    def _is_single(self, patch: Patch) -> bool:
        return bool(self._precision.rounds_patch(patch.gluing.num_coordinates))

    def functions(self, patch: Patch) -> float:
        """Return the bytes of the functions of a patch."""
        entries = patch.gluing.num_coordinates * len(patch.gluing.core_sources)
        return self._entry(patch, self._is_single(patch)) * self._num_sides * entries

    def corrector(self, patch: Patch) -> float:
        """Return the bytes of its corrector, which at the lowest orders is mostly rounded."""
        entries = patch.gluing.num_coordinates * len(patch.gluing.core_values)
        single = self._precision.single and has_large_corrector(patch)
        return self._entry(patch, single) * self._num_sides * entries

    def work(self, patch: Patch) -> float:
        """Return the bytes that solving it takes."""
        gluing = patch.gluing
        columns = gluing.num_sources + len(gluing.core_values) / 2
        on_gamma = gluing.size - gluing.num_coordinates
        nbytes = _one_patch(gluing.num_inner, columns, on_gamma)
        return _COMPRESSED * nbytes if self._is_single(patch) else nbytes
