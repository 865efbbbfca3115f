"""The baseline: the stabilised LOD of Hauck and Peterseim.

The basis function of a cell T is (1 − Σ_K C_K) P_H 1_T. Here P_H 1_T is the quasi-interpolant
I_H 1_T plus the bubbles that restore its cell means, and the element corrector C_K v solves
a(C_K v, w) = a_K(v, w) among the functions on the patch of K whose cell means vanish.

Identical corrector problems and identical functions are done once.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.build import PatchProblems
from slod_fenicsx.basis.functions import Functions
from slod_fenicsx.basis.interpolation import quasi_interpolants
from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, cell_patches, from_cells
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Reduced
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.local.patch import Patch, glue
from slod_fenicsx.local.responses import Route
from slod_fenicsx.support.arrays import digest, ranges
from slod_fenicsx.support.parallel import collective


@dataclass(frozen=True, slots=True)
class _Element:
    """The corrector problem of a cell K.

    Attributes:
        patch: The patch of K.
        neighbours: The cells T whose interpolants reach K.
        values: (skeleton of K, neighbours) those interpolants.
        key: Equal for identical problems.
    """

    patch: Patch
    neighbours: np.ndarray
    values: np.ndarray
    key: bytes


def supports(graph: CoarseGraph, order: int) -> Patches:
    """Return the support of each cell's function: the patches of the cells that touch it."""
    n = len(graph.box)
    return from_cells(graph, np.full(n, order), np.arange(n), graph.touching @ graph.patches(order))


def check_room(blocks: Blocks) -> None:
    """Raise unless the LOD can be built on these cells. Collective."""
    with collective(blocks.comm):
        if blocks.problem.components > 1:
            raise ValueError("method='lod' needs a scalar space. Use the default method.")
        for cell, block in blocks.own.items():
            if block.matrix.structure.num_interior == 0:
                raise ValueError(
                    f"method='lod' needs a degree of freedom inside every coarse cell, and "
                    f"{blocks.graph.place(cell)} has none. Increase H."
                )


def lod_functions(
    problems: PatchProblems, mine: list[Patch], order: int
) -> tuple[list[tuple[Patch, Functions]], int]:
    """Return the function on each support, and the number of patch problems. Collective."""
    blocks = problems.blocks
    skeleton = problems.skeleton
    progress = problems.progress
    graph = blocks.graph
    interpolants = quasi_interpolants(blocks, skeleton, graph.H).T.tocsr()
    around = from_cells(graph, np.zeros(0), np.zeros(0), graph.touching)
    patches = cell_patches(graph, np.full(len(graph.box), order), join=False)
    cells = np.unique(graph.touching[[support.number for support in mine]].indices if mine else [])
    elements = {
        patch.number: _element(patch, around.blocks(patch.number), skeleton, interpolants)
        for patch in glue(skeleton, patches, cells)
    }
    sides = (False, True)[: 2 - blocks.symmetric]
    corrections: dict[bytes, list[np.ndarray]] = {}
    known: dict[tuple[bytes, ...], Functions] = {}
    place, functions = np.zeros(len(skeleton.ids), dtype=int), []
    with collective(blocks.comm):
        for element in progress.over({e.key: e for e in elements.values()}.values(), "correctors"):
            cell = element.patch.number
            mean = skeleton.sizes[skeleton.start[cell + 1] - 1] * graph.volumes[cell]
            with problems.naming_singular(element.patch):
                corrections[element.key] = [
                    _correct(element, mean, problems.route, problems.reduced, side)
                    for side in sides
                ]
        for support in progress.over(mine, "basis functions"):
            cell, size = support.number, support.gluing.num_values
            parts = [elements[other] for other in around.blocks(cell).tolist()]
            key = support.key, *(e.key + (e.neighbours == cell).tobytes() for e in parts)
            if key not in known:
                place[support.rows] = np.arange(len(support.rows))
                values = [
                    _add_up(
                        cell,
                        parts,
                        [corrections[e.key][side] for e in parts],
                        skeleton,
                        place,
                        size,
                    )
                    for side in range(len(sides))
                ]
                scale = np.linalg.norm(support.weights(skeleton)[:size, None] * values[0])
                scaled = [v / scale for v in values]
                known[key] = Functions((scaled[0], scaled[-1]), np.nan)
            functions.append((support, known[key]))
    return functions, len(corrections)


def _element(
    patch: Patch, neighbours: np.ndarray, skeleton: Skeleton, interpolants: sp.csr_array
) -> _Element:
    rows = skeleton.of(patch.number)[:-1]
    counts = interpolants.indptr[rows + 1] - interpolants.indptr[rows]
    which = ranges(interpolants.indptr[rows], counts)
    values = np.zeros((len(rows), len(neighbours)))
    columns = (interpolants.indices[which, None] == neighbours).argmax(axis=1)
    values[np.arange(len(rows)).repeat(counts), columns] = interpolants.data[which]
    key = patch.key + digest(np.round(values + 1.234e-12, 11), neighbours == patch.number)
    return _Element(patch, neighbours, values, key)


def _correct(
    element: _Element,
    mean: float,
    route: Route,
    reduced: Mapping[int, Reduced],
    transposed: bool,
) -> np.ndarray:
    """Return −C_K v plus the bubble of v on K, for v = P_H 1_T. One column per neighbour T."""
    patch, gluing = element.patch, element.patch.gluing
    # The transposed form's loads [F'; γ] give the mean of a function from its coordinates.
    functionals = [reduced[block].loads[not transposed][:, 0] for block in patch.blocks]
    slot = int(np.argmax(patch.blocks == patch.number))
    K, here, own = reduced[patch.number], gluing.of(slot), element.neighbours == patch.number
    bubbles = (mean * own - functionals[slot][:-1] @ element.values) / functionals[slot][-1]
    # The bubble's load equals a cell source, which the constraint absorbs, less F.
    loads = K.schur[transposed] @ element.values - K.loads[transposed][:-1] * bubbles
    inner = here[:-1] < gluing.num_inner
    responses = route.respond(patch, here[:-1][inner], transposed)
    s, z = gluing.num_sources, responses.to_loads(False).values @ loads[inner]
    both = np.zeros((gluing.size, s + len(own)), np.result_type(z, responses.values))
    both[: gluing.num_inner] = np.hstack([responses.values, z])
    both[gluing.num_inner + np.arange(s), np.arange(s)] = 1
    means = np.array([f @ both[places] for f, places in zip(functionals, gluing, strict=True)])
    corrected = both[:, :s] @ np.linalg.solve(means[:, :s], means[:, s:]) - both[:, s:]
    corrected[here[-1]] += bubbles
    return corrected[: gluing.num_values]


def _add_up(
    cell: int,
    parts: list[_Element],
    corrections: list[np.ndarray],
    skeleton: Skeleton,
    place: np.ndarray,
    size: int,
) -> np.ndarray:
    """Return the (size, 1) function of a cell, given the place of each row in its support."""
    total = np.zeros((size, 1), np.result_type(*{c.dtype for c in corrections}))
    for element in parts:
        where = place[skeleton.of(element.patch.number)[:-1]]
        total[where[where < size]] = element.values[where < size][:, element.neighbours == cell]
    for element, correction in zip(parts, corrections, strict=True):
        where = place[element.patch.rows[: len(correction)]]
        total[where] += correction[:, element.neighbours == cell]
    return total
