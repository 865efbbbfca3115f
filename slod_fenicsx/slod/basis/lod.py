"""The baseline: the stabilised LOD of Hauck and Peterseim.

The basis function of a cell T is (1 − Σ_K C_K) P_H 1_T. Here P_H 1_T is the quasi-interpolant
I_H 1_T plus the bubbles that restore its cell means, and the element corrector C_K v solves
a(C_K v, w) = a_K(v, w) among the functions on the patch of K whose cell means vanish.

The blocks are single cells with one source each, which is their last coordinate. Identical
corrector problems and identical functions are done once.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, cell_patches, from_cells
from slod_fenicsx.slod.basis.build import PatchProblems
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.basis.interpolation import quasi_interpolants
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.local.patch import Patch, glue
from slod_fenicsx.slod.local.responses import Question, as_pair, sides_to_solve
from slod_fenicsx.support.arrays import digest, ranges
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.support.sides import Side

#: Interpolants that agree to so many decimals count as equal.
_DECIMALS = 11
#: This is added before rounding, so that fractions such as 2⁻¹² do not lie on a tie.
_OFFSET = 1.234e-12


@dataclass(frozen=True, slots=True)
class _CorrectorProblem:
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
    members = graph.touching @ graph.patches(order)
    return from_cells(graph, np.full(n, order), np.arange(n), members)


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
    neighbours = from_cells(blocks.graph, np.zeros(0), np.zeros(0), blocks.graph.touching)
    of_cells = _corrector_problems(blocks, skeleton, mine, neighbours, order)
    distinct = {problem.key: problem for problem in of_cells.values()}
    sides = sides_to_solve(blocks.symmetric)
    corrections: dict[bytes, list[np.ndarray]] = {}
    known: dict[tuple[bytes, ...], Functions] = {}
    functions = []
    scratch = np.zeros(len(skeleton.ids), dtype=int)
    with collective(blocks.comm):
        of_patches = {problem.patch.number: problem for problem in distinct.values()}
        for patch in problems.over([each.patch for each in distinct.values()], "correctors"):
            problem = of_patches[patch.number]
            with problems.naming_singular(problem.patch):
                corrections[problem.key] = [_correct(problem, problems, side) for side in sides]
        for support in progress.over(mine, "basis functions"):
            cell = support.number
            around = [of_cells[other] for other in neighbours.blocks(cell).tolist()]
            # Equal functions take the same columns of equal corrections, on equal supports.
            columns = [problem.key + (problem.neighbours == cell).tobytes() for problem in around]
            key = (support.key, *columns)
            if key not in known:
                known[key] = _function(support, around, corrections, sides, skeleton, scratch)
            functions.append((support, known[key]))
    return functions, len(corrections)


def _corrector_problems(
    blocks: Blocks, skeleton: Skeleton, mine: list[Patch], neighbours: Patches, order: int
) -> dict[int, _CorrectorProblem]:
    """Return the problem of each cell that touches the cell of one of the supports. Collective."""
    graph = blocks.graph
    interpolants = quasi_interpolants(blocks, skeleton, graph.H).T.tocsr()
    if not mine:
        return {}
    patches = cell_patches(graph, np.full(len(graph.box), order), join=False)
    cells = np.unique(graph.touching[[support.number for support in mine]].indices)
    problems = {}
    for patch in glue(skeleton, patches, cells):
        cell = patch.number
        around = neighbours.blocks(cell)
        values = _submatrix(interpolants, skeleton.of(cell)[:-1], around)
        key = patch.key + digest(np.round(values + _OFFSET, _DECIMALS), around == cell)
        problems[cell] = _CorrectorProblem(patch, around, values, key)
    return problems


def _submatrix(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return some rows, whose entries all lie in the given columns. SciPy's indexing is slower."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    entries = ranges(matrix.indptr[rows], counts)
    row_of = np.arange(len(rows)).repeat(counts)
    column_of = (matrix.indices[entries, None] == columns).argmax(axis=1)
    values = np.zeros((len(rows), len(columns)))
    values[row_of, column_of] = matrix.data[entries]
    return values


def _correct(problem: _CorrectorProblem, problems: PatchProblems, side: Side) -> np.ndarray:
    """Return −C_K v plus the bubble of v on K, for v = P_H 1_T. One column per neighbour T."""
    patch = problem.patch
    gluing = patch.gluing
    cell = patch.number
    slot = int(np.argmax(patch.blocks == cell))
    places = gluing.of(slot)
    value_places = places[:-1]
    source_place = places[-1]
    # The other side's loads [F; γ] give the mean of a function on a cell from its coordinates.
    other = side.other
    functionals = [problems.condensed[block].loads[other][:, 0] for block in patch.blocks]
    bubbles = _bubbles(problem, problems, functionals[slot])

    # The load is a_K(v, ·). That of the bubble is a source, which the constraint absorbs, less F.
    S = problems.complements.schur(cell)[side]
    F = problems.condensed[cell].loads[side][:-1]
    loads = S @ problem.values - F * bubbles
    is_inner = value_places < gluing.num_inner
    no_weights = np.ones(gluing.size - gluing.num_coordinates)
    responses = problems.local_solver.respond(
        Question(patch, side, value_places[is_inner], no_weights)
    )
    z = responses.to_loads(loads[is_inner], False).values

    # These patch vectors are the responses to the s sources, and then those to the loads.
    s = gluing.num_sources
    vectors = np.zeros((gluing.size, s + z.shape[1]), np.result_type(z, responses.values))
    vectors[: gluing.num_inner] = np.hstack([responses.values, z])
    vectors[gluing.num_inner + np.arange(s), np.arange(s)] = 1
    # The sources are the Lagrange multipliers that make all cell means of C_K v vanish.
    means = np.array([f @ vectors[where] for f, where in zip(functionals, gluing, strict=True)])
    multipliers = np.linalg.solve(means[:, :s], means[:, s:])
    correction = vectors[:, :s] @ multipliers - vectors[:, s:]
    correction[source_place] += bubbles
    return correction[: gluing.num_coordinates]


def _bubbles(
    problem: _CorrectorProblem, problems: PatchProblems, functional: np.ndarray
) -> np.ndarray:
    """Return the multiple of the bubble of K that gives each interpolant the mean of 1_T on K."""
    cell = problem.patch.number
    skeleton = problems.skeleton
    scale = skeleton.sizes[skeleton.start[cell + 1] - 1]
    volume = problems.blocks.graph.volumes[cell]
    of_indicators = np.where(problem.neighbours == cell, scale * volume, 0.0)
    of_interpolants = functional[:-1] @ problem.values
    of_bubble = functional[-1]
    return (of_indicators - of_interpolants) / of_bubble


def _function(
    support: Patch,
    around: list[_CorrectorProblem],
    corrections: dict[bytes, list[np.ndarray]],
    sides: tuple[Side, ...],
    skeleton: Skeleton,
    place: np.ndarray,
) -> Functions:
    """Return the normalised function of a cell. `place` is scratch, with one entry for each row."""
    place[support.rows] = np.arange(len(support.rows))
    values = []
    for side in sides:
        of_side = [corrections[problem.key][side] for problem in around]
        values.append(_add_up(support, around, of_side, skeleton, place))
    weights = support.weights(skeleton)[: support.gluing.num_coordinates, None]
    norm = np.linalg.norm(weights * values[Side.FORM])
    return Functions(as_pair([each / norm for each in values]), sigma=np.nan)


def _add_up(
    support: Patch,
    around: list[_CorrectorProblem],
    corrections: list[np.ndarray],
    skeleton: Skeleton,
    place: np.ndarray,
) -> np.ndarray:
    """Return the interpolant of a cell plus its corrections, given the place of each row."""
    cell = support.number
    size = support.gluing.num_coordinates
    total = np.zeros((size, 1), np.result_type(*{c.dtype for c in corrections}))
    for problem in around:
        where = place[skeleton.of(problem.patch.number)[:-1]]
        is_inner = where < size
        total[where[is_inner]] = problem.values[is_inner][:, problem.neighbours == cell]
    for problem, correction in zip(around, corrections, strict=True):
        where = place[problem.patch.rows[: len(correction)]]
        total[where] += correction[:, problem.neighbours == cell]
    return total
