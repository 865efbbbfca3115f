"""Models of the bytes that the offline steps will take, from what is known before each."""

from collections.abc import Container

import numpy as np

from slod_fenicsx.basis.families import Family
from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.matrix import BlockMatrix
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import sides_to_solve

#: The bytes of a real and of a complex number.
_REAL, _COMPLEX = 8, 16
#: The bytes for each entry of the coarse factor, with the solver's workspace.
_FACTOR_BYTES = 32
#: Those for each entry of the coarse matrix, with its indices and its copies in PETSc and MUMPS.
_MATRIX_BYTES = 80
#: Those for each entry of the largest front of a block, with its workspace.
_FRONT_BYTES = 32
#: Those for each entry of an element matrix, while its block is sorted, analysed and summed.
_ELEMENT_BYTES = 60
#: Those with which a patch lists one of its blocks, and one row of that block's skeleton.
_BLOCK_BYTES, _ROW_BYTES = 24, 12
#: Nested dissection of m parts fills a row of the factor with this multiple of the functions of a
#: part: a constant in 1D, times log₂ m in 2D, and times ∛m in 3D.
_FILL_1D, _FILL_2D, _FILL_3D = 2, 2.5, 6
#: While a patch is solved it holds so many arrays of the size of its responses and fluxes, and so
#: many square ones for its singular value decomposition.
_RESPONSE_ARRAYS, _SVD_ARRAYS = 4, 6


def _coarse_system(n: float, dim: int, width: float) -> float:
    """Model the matrix of n functions and its factor, if a separator is `width` functions wide."""
    parts = max(n / width**dim, 2.0)
    if dim == 1:
        fill: float = _FILL_1D
    elif dim == 2:
        fill = _FILL_2D * np.log2(parts)
    else:
        fill = _FILL_3D * parts ** (1 / 3)
    factor_row = min(width**dim * fill, n / 2)
    matrix_row = min((2 * width + 1) ** dim, n)
    return float(n * (_FACTOR_BYTES * factor_row + _MATRIX_BYTES * matrix_row))


def _one_patch(inner: float, columns: float, boundary: float) -> float:
    """Model the work on a patch, given its inner values, its loads, and its values on Γ."""
    responses = (inner + boundary) * columns
    return _COMPLEX * (inner**2 + _RESPONSE_ARRAYS * responses + _SVD_ARRAYS * columns**2)


def before_blocks(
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
    separator = 2 * order * sources_per_cell ** (1 / dim)
    dofmap = problem.V.dofmap
    in_block = np.ravel_multi_index((graph.box // block_width).T, graph.box.max(axis=0) + 1)
    largest_block = np.bincount(np.unique(in_block, return_inverse=True)[1], graph.sizes).max()
    return {
        "one block": _ELEMENT_BYTES * largest_block * (dofmap.list.shape[1] * dofmap.bs) ** 2,
        "one patch": _one_patch(0, cells_per_patch * sources_per_cell, 0),
        "coarse system": _coarse_system(n * sources_per_cell, dim, separator) / ranks,
        "tables": memberships * (_BLOCK_BYTES + _ROW_BYTES * skeleton / ranks),
    }


def before_patches(
    blocks: Blocks, patches: list[Patch], known: Container[int], order: int
) -> dict[str, float]:
    """Return what is still needed, given the distinct patches and the kinds already eliminated."""
    num_sides = len(sides_to_solve(blocks.symmetric))
    matrices = {block.matrix for block in blocks.own.values() if block.matrix.kind not in known}
    # Lossless blocks give real functions. Without new blocks to judge by, all count as complex.
    is_complex = [blocks.values[matrix.kind].dtype == complex for matrix in matrices]
    complex_share = np.mean(is_complex) if matrices else 1.0
    entry_bytes = _REAL * (1 + complex_share)

    basis_entries = 0.0
    largest_patch = 0.0
    for patch in patches:
        gluing = patch.gluing
        basis_entries += gluing.num_coordinates * (
            len(gluing.core_values) + len(gluing.core_sources)
        )
        # The unit loads of a large patch are solved for in single precision.
        columns = gluing.num_sources + len(gluing.core_values) / 2
        on_gamma = gluing.size - gluing.num_coordinates
        largest_patch = max(largest_patch, _one_patch(gluing.num_inner, columns, on_gamma))

    dim = blocks.graph.box.shape[1]
    sources = blocks.comm.allreduce(sum(len(block.matrix.scale) for block in blocks.own.values()))
    separator = 2 * order * (sources / len(blocks.block_of)) ** (1 / dim)
    return {
        "blocks": _eliminations(blocks, matrices, num_sides),
        "basis": float(entry_bytes * num_sides * basis_entries),
        "one patch": largest_patch,
        "coarse system": _coarse_system(sources, dim, separator) / blocks.comm.size,
    }


def _eliminations(blocks: Blocks, matrices: set[BlockMatrix], num_sides: int) -> float:
    """Model the factors of some kinds of blocks, and the largest front on the way."""
    factors = 0.0
    largest_front = 0.0
    for matrix in matrices:
        # Each front has so many pivots, and so many unknowns in its border.
        pivots = np.diff(matrix.structure.pivots)
        border = np.diff(matrix.structure.border_start).astype(float)
        in_fronts = pivots @ (pivots + num_sides * border)
        in_schur_complement = num_sides * border[-1] ** 2
        factors += blocks.values[matrix.kind].itemsize * (in_fronts + in_schur_complement)
        largest_front = max(largest_front, _FRONT_BYTES * (pivots + border).max() ** 2)
    return factors + largest_front
