"""Models of the bytes that the offline steps will take, from what is known before each."""

from collections.abc import Container

import numpy as np

from slod_fenicsx.basis.families import Family
from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.local.patch import Patch


def _coarse_system(n: float, dim: int, width: float) -> float:
    """Model the matrix of n functions and its factor, if a separator is `width` functions wide."""
    parts = max(n / width**dim, 2.0)
    row = width**dim * {1: 2, 2: 2.5 * np.log2(parts), 3: 6 * parts ** (1 / 3)}[dim]
    return float(n * (32 * min(row, n / 2) + 80 * min((2 * width + 1) ** dim, n)))


def _one_patch(inner: float, sources: float, boundary: float) -> float:
    return 16 * (inner**2 + 4 * (inner + boundary) * sources + 6 * sources**2)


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
    return {
        "one patch": _one_patch(0, cells_per_patch * sources_per_cell, 0),
        "coarse system": _coarse_system(n * sources_per_cell, dim, separator) / ranks,
        "tables": memberships * (24 + 12 * skeleton / ranks),
    }


def before_patches(
    blocks: Blocks, patches: list[Patch], known: Container[int], order: int
) -> dict[str, float]:
    """Return what is still needed, given the distinct patches and the kinds already eliminated."""
    matrices = {block.matrix for block in blocks.own.values() if block.matrix.kind not in known}
    lossy = np.mean([blocks.values[m.kind].dtype == complex for m in matrices] or [True])
    sides, dim = 2 - blocks.symmetric, blocks.graph.box.shape[1]
    factors = front = 0.0
    for matrix in matrices:
        p, q = (
            np.diff(matrix.structure.pivots),
            np.diff(matrix.structure.border_start).astype(float),
        )
        factors += blocks.values[matrix.kind].itemsize * (p @ (p + sides * q) + sides * q[-1] ** 2)
        front = max(front, 32 * (p + q).max() ** 2)
    kept = work = 0.0
    for gluing in (patch.gluing for patch in patches):
        kept += gluing.num_values * (len(gluing.loaded) + len(gluing.core))
        columns = gluing.num_sources + len(gluing.loaded) / 2
        work = max(work, _one_patch(gluing.num_inner, columns, gluing.size - gluing.num_values))
    sources = blocks.comm.allreduce(sum(len(b.matrix.scale) for b in blocks.own.values()))
    width = 2 * order * (sources / len(blocks.block_of)) ** (1 / dim)
    return {
        "blocks": factors + front,
        "basis": float(8 * (1 + lossy) * sides * kept),
        "one patch": work,
        "coarse system": _coarse_system(sources, dim, width) / blocks.comm.size,
    }
