"""Reads format version 1, which holds the paper's functions cell by cell, and no correctors."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.basis.build import PatchProblems, assign_patches, blocks_of, distinct
from slod_fenicsx.basis.families import Cells
from slod_fenicsx.basis.functions import Functions, make_basis
from slod_fenicsx.coarse.patches import from_cells
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed, Pair, condense
from slod_fenicsx.fine.elements import Kernels, source_form
from slod_fenicsx.fine.matrix import BlockMatrix
from slod_fenicsx.fine.medium import MediumReader
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.offline.coarse_matrix import assemble_coarse
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.steps import Pass, Plan, factor
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.support.arrays import groups_of
from slod_fenicsx.support.parallel import collective, fetch, reduce_all


@dataclass(frozen=True)
class Cell:
    """A coarse cell as version 1 saw it.

    Attributes:
        order: Its skeleton unknowns, in the order of the file.
        unit: The source g that a bubble coefficient of one stands for.
        signature: Its signature.
    """

    order: np.ndarray
    unit: float
    signature: float


def describe(blocks: Blocks) -> tuple[dict[int, Cell], np.ndarray]:
    """Return this rank's cells, and the signatures of all. Collective."""
    elements, V = blocks.elements, blocks.problem.V
    weights, loads = MediumReader(V).node_weights, Kernels(elements, fem.form(source_form(V)))
    cells, signatures = {}, np.zeros(len(blocks.owner))
    for step in blocks.rounds():
        x = elements.coordinates(step.items)
        points = step.router.send(weights @ x[:, :, : V.mesh.geometry.dim])
        volumes = step.router.send(loads.on_cells(step.items, x, 1).real.sum(axis=(1, 2)))
        for arrival in step.arrivals:
            matrix = blocks.own[arrival.block].matrix
            order, inside = _order(matrix, points[arrival.rows]), matrix.structure.num_interior
            unit = 1 / (matrix.scale[0] * np.sqrt(volumes[arrival.rows].sum()))
            cells[arrival.block] = Cell(
                order[inside:] - inside, unit, _signature(matrix, blocks.values[matrix.kind], order)
            )
            signatures[arrival.block] = cells[arrival.block].signature
    return cells, reduce_all(blocks.comm, signatures)


def _order(matrix: BlockMatrix, points: np.ndarray) -> np.ndarray:
    """Sort a cell's unknowns, interior ones first, given its elements' (m, p, gdim) points."""
    rows, n, dim = matrix.structure.element_rows, matrix.structure.num_dofs, points.shape[2]
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    keys = np.empty(n + 1)
    keys[rows] = (points - low) @ (1.234567e-3 ** np.arange(dim) / (high - low))
    keys = keys[:n] + 2 * (np.arange(n) >= matrix.structure.num_interior)
    if np.diff(np.sort(keys)).min(initial=1) < 1e-10:
        # The two sides of a slit coincide, and are told apart by where their fine cells lie.
        along, free = points @ 0.7071 ** np.arange(dim), rows >= 0
        scale = np.abs(points[:, 1] - points[:, 0]).sum(axis=1, keepdims=True)
        sides = ((along.mean(axis=1, keepdims=True) - along) / scale)[free]
        keys += 1e-9 * np.bincount(rows[free], sides) / np.bincount(rows[free])
    return np.argsort(keys)


def _signature(matrix: BlockMatrix, values: np.ndarray, order: np.ndarray) -> float:
    structure, n = matrix.structure, len(order)
    place = np.full(structure.size, n)
    place[order] = np.arange(n)
    rows, columns = place.repeat(np.diff(structure.indptr)), place[structure.indices]
    entries = np.flatnonzero((rows < n) & (columns < n))
    entries, k = entries[np.lexsort((columns[entries], rows[entries]))], np.arange(len(entries))
    weights, values = (
        ((k * k * 40503 + k * 2654435761) & 0xFFFF) / 65536 + 0.5,
        values[entries],
    )
    terms = weights * (values.real + 0.618 * values.imag) / matrix.sizes[order[rows[entries]]]
    return float(terms.sum() / max(n, 1) + np.log(matrix.sizes.sum() + 1e-300))


def read(
    archive: Archive,
    header: dict,
    job: Job,
    plan: Plan,
    blocks: Blocks,
    cells: dict[int, Cell],
) -> Pass:
    """Put the stored basis on assembled cells, and factor its coarse system. Collective."""
    comm, progress, n = blocks.comm, job.progress, len(blocks.owner)
    with collective(comm):
        home, parts = archive["functions/home"], archive["cells/part"]
        cell, function = (
            np.concatenate([archive[f"trial/{part}/{name}"] for part in np.unique(parts)])
            for name in ("cell", "function")
        )
    # The functions that stand for one cell have one support.
    marks = sp.csr_array((np.ones(len(cell), bool), (home[function], cell)), shape=(n, n))
    supports = from_cells(blocks.graph, plan.oversampling, np.arange(n), marks)
    with progress.step("condensation"):
        batch = assign_patches(blocks, plan.patches, supports)
        carriers, needed = batch.supports, blocks_of(batch.supports)
        condensed, blocks = condense(blocks, {}, progress), blocks.without_entries()
        cells = fetch(comm, needed, blocks.owner, cells.__getitem__)
    with progress.step("reading"), collective(comm):
        sides = [
            _pieces(archive, side, np.unique(parts[needed]), cells) for side in header["sides"]
        ]
        diagonal, sigma = (
            _diagonal(archive, header["writers"], len(home)),
            archive["functions/sigma"],
        )
        numbers, functions = groups_of(home), list[tuple[Patch, Functions]]()
        for patch in carriers:
            mine = numbers[patch.number]
            values = [_values(patch, mine, pieces, cells) for pieces in sides]
            functions.append((patch, Functions((values[0], values[-1]), sigma[mine[0]], 0)))
    correctors = cache(partial(_correctors, job, blocks, condensed, batch.skeleton, batch.patches))
    basis = make_basis(blocks, supports, functions, correctors)
    # A redundant basis had the diagonal of its coarse matrix raised, by an amount not stored.
    plain = reduce_all(comm, assemble_coarse(blocks, condensed, basis).diagonal())
    shifts = np.split(diagonal[np.concatenate(numbers)] - plain, basis.first[1:])
    basis = replace(
        basis, functions=[(p, replace(f, shift=shifts[p.number])) for p, f in functions]
    )
    return Pass(plan, factor(job, blocks, condensed, batch.skeleton, basis), {}, 0)


def _pieces(
    archive: Archive, side: str, parts: np.ndarray, cells: dict[int, Cell]
) -> dict[tuple[int, int], np.ndarray]:
    """Return the stored coordinates of each pair of a cell and a function."""
    pieces = {}
    for part in parts:
        names = "cell", "function", "offsets", "values"
        *columns, pool = (archive[f"{side}/{part}/{name}"] for name in names)
        for cell, function, (real, imaginary) in zip(*(c.tolist() for c in columns), strict=True):
            if cell in cells:
                size = len(cells[cell].order) + 1
                pieces[cell, function] = pool[real : real + size]
                if imaginary >= 0:
                    pieces[cell, function] = pieces[cell, function] + 1j * pool[imaginary:][:size]
    return pieces


def _values(
    patch: Patch,
    functions: np.ndarray,
    pieces: dict[tuple[int, int], np.ndarray],
    cells: dict[int, Cell],
) -> np.ndarray:
    values = np.zeros((patch.gluing.size, len(functions)), dtype=complex)
    for cell, places in zip(patch.blocks.tolist(), patch.gluing, strict=True):
        for column, function in enumerate(functions.tolist()):
            piece = pieces[cell, function]
            values[places[cells[cell].order], column] = piece[:-1]
            values[places[-1], column] = piece[-1] * cells[cell].unit
    values = values[: patch.gluing.num_values]
    return (values if values.imag.any() else values.real).copy()


def _diagonal(archive: Archive, writers: int, size: int) -> np.ndarray:
    diagonal = np.zeros(size, dtype=complex)
    for writer in range(writers):
        row, column, values = (archive[f"matrix/{writer}/{n}"] for n in ("row", "column", "values"))
        diagonal[row[row == column]] = values[row == column]
    return diagonal


def _correctors(
    job: Job, blocks: Blocks, condensed: dict[int, Condensed], skeleton: Skeleton, mine: list[Patch]
) -> list[tuple[Patch, Pair]]:
    """Build the correctors, when a load first needs them. Collective."""
    unsolved = distinct(mine)
    problems = PatchProblems.gather(
        blocks, condensed, skeleton, unsolved, job.settings.route, job.progress
    )
    solved = problems.solve(unsolved, Cells.selection)
    return [(patch, solved[patch.key].correctors) for patch in mine]
