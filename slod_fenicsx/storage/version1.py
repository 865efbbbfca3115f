"""The migration of format version 1, which has the paper's functions cell by cell.

Its files hold no correctors, and name no unknowns. They list those of each cell in the order of
their positions, and recognise the form by a *signature*, a weighted sum of the entries of each
cell's matrix. Both are rebuilt here, so none of the arbitrary numbers in them may change.
"""

from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, from_cells
from slod_fenicsx.settings import FAMILIES
from slod_fenicsx.slod.basis.build import blocks_of
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.kernels import Kernels, source_form
from slod_fenicsx.slod.fine.matrix import BlockMatrix
from slod_fenicsx.slod.fine.medium import MediumReader
from slod_fenicsx.slod.fine.sources import SourceRule
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import as_pair
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.storage.coarse_matrix import MatrixSample
from slod_fenicsx.storage.record import Header, Matrices, Record
from slod_fenicsx.support.arrays import groups_of, random_phases
from slod_fenicsx.support.parallel import collective, fetch, on_any_rank, reduce_all

_MATRIX_MEMBERS = ("row", "column", "values")
#: In the sort key of an unknown, each axis weighs so much less than the one before.
_AXIS_WEIGHT = 1.234567e-3
#: This is added to the keys on the skeleton, which puts them after those of the interior.
_SKELETON_KEY = 2
#: Unknowns whose keys are closer than this coincide.
_COINCIDENT = 1e-10
#: Their keys then move by about so much, by an offset along the direction (1, c, c²) with this c.
_SLIT_SHIFT, _SLIT_DIRECTION = 1e-9, 0.7071
#: Entry k of a matrix has a weight in the signature that comes from the hash a k² + b k mod m.
_HASH_A, _HASH_B, _HASH_MODULUS = 40503, 2654435761, 2**16
#: The weight of the imaginary parts in the signature.
_IMAGINARY_WEIGHT = 0.618
#: This keeps the logarithm of an empty sum finite.
_TINY = 1e-300

#: The stored coordinates of each pair of a cell and a function.
_Coordinates: TypeAlias = dict[tuple[int, int], np.ndarray]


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

    @property
    def nbytes(self) -> int:
        """The memory of its array."""
        return self.order.nbytes


def upgrade(header: Header) -> Header:
    """Add to a header what went without saying: the paper's patches, on a scalar Lagrange space."""
    space = {"family": "P", "components": 1} | header["space"]
    return {**header, "space": space, "patches": "cells", "cuts": 0}


def read(archive: Archive, header: Header, graph: CoarseGraph) -> Record:
    """Return the record of a file."""
    oversampling = archive["cells/oversampling"]
    part_of = archive["cells/part"]
    # The *home* of a function is the cell that it stands for. Each cell gets one support.
    home = archive["functions/home"]
    functions_of = groups_of(home)
    pair_homes = home[_of_all_parts(archive, part_of, "function")]
    pair_cells = _of_all_parts(archive, part_of, "cell")
    # The cells are described once, since the condensation frees the entries that this needs.
    describe = cache(_describe)

    def signatures(blocks: Blocks) -> np.ndarray:
        if on_any_rank(blocks.comm, len(blocks.elements.facets)):
            raise archive.made_for("another form (without integrals over interior facets)")
        return describe(blocks)[1]

    def functions(blocks: Blocks, supports: list[Patch]) -> Matrices:
        own_cells, _ = describe(blocks)
        needed = blocks_of(supports)
        cells = fetch(blocks.comm, needed, blocks.owner, own_cells.__getitem__)
        parts = np.unique(part_of[needed])
        matrices = []
        with collective(blocks.comm):
            sides = [_read_coordinates(archive, folder, parts, cells) for folder in header["sides"]]
            for patch in supports:
                numbers = functions_of[patch.number]
                values = [_patch_vectors(patch, numbers, side, cells) for side in sides]
                matrices.append((*as_pair(values), np.zeros(len(numbers))))
        return matrices

    # No corrector is stored, so their patches may be those of today.
    patches = FAMILIES[header["settings"]["method"], "cells"].patches(graph, oversampling)
    return Record(
        sources=SourceRule(),
        orientation=np.zeros(len(oversampling)),
        supports=_supports(graph, oversampling, pair_homes, pair_cells),
        sigma=archive["functions/sigma"][[numbers[0] for numbers in functions_of]],
        function_rows=np.zeros(len(oversampling), dtype=int),
        functions=functions,
        patches=patches,
        corrector_rows=np.zeros(len(patches), dtype=int),
        correctors=lambda _: [],
        # A redundant basis had the diagonal of its matrix raised, by an amount that was not stored.
        matrix_sample=_sample_matrix(archive, header["writers"], np.concatenate(functions_of)),
        signatures=signatures,
    )


def _describe(blocks: Blocks) -> tuple[dict[int, Cell], np.ndarray]:
    """Return this rank's cells, and the signatures of all. Collective."""
    elements = blocks.elements
    V = blocks.problem.V
    node_weights = MediumReader(V).node_weights
    source_kernels = Kernels(elements, fem.form(source_form(V)))
    cells = {}
    signatures = np.zeros(len(blocks.owner))
    for step in blocks.rounds():
        x = elements.coordinates(step.items)
        points = step.exchange.send(node_weights @ x[:, :, : V.mesh.geometry.dim])
        # The loads of a constant on a fine cell sum to its volume.
        loads = source_kernels.on_cells(step.items, x, 1)
        volumes = step.exchange.send(loads.real.sum(axis=(1, 2)))
        for arrival in step.arrivals:
            matrix = blocks.own[arrival.block].matrix
            num_interior = matrix.structure.num_interior
            order = _order(matrix, points[arrival.rows])
            cell = Cell(
                order=order[num_interior:] - num_interior,
                unit=1 / (matrix.scale[0] * np.sqrt(volumes[arrival.rows].sum())),
                signature=_signature(matrix, blocks.values[matrix.kind], order),
            )
            cells[arrival.block] = cell
            signatures[arrival.block] = cell.signature
    return cells, reduce_all(blocks.comm, signatures)


def _order(matrix: BlockMatrix, points: np.ndarray) -> np.ndarray:
    """Sort a cell's unknowns, interior ones first, given its elements' (m, p, gdim) points."""
    structure = matrix.structure
    rows = structure.element_rows
    dim = points.shape[2]
    low = points.min(axis=(0, 1))
    high = points.max(axis=(0, 1))
    # Fixed unknowns have the row −1, and so write to a spare entry at the end.
    keys = np.empty(structure.num_dofs + 1)
    keys[rows] = (points - low) @ (_AXIS_WEIGHT ** np.arange(dim) / (high - low))
    keys = keys[:-1]
    keys[structure.num_interior :] += _SKELETON_KEY
    if np.diff(np.sort(keys)).min(initial=1) < _COINCIDENT:
        # The two faces of a slit coincide, and are told apart by where their fine cells lie.
        along = points @ _SLIT_DIRECTION ** np.arange(dim)
        h = np.abs(points[:, 1] - points[:, 0]).sum(axis=1, keepdims=True)
        offsets = (along.mean(axis=1, keepdims=True) - along) / h
        is_free = rows >= 0
        sums = np.bincount(rows[is_free], offsets[is_free])
        keys += _SLIT_SHIFT * sums / np.bincount(rows[is_free])
    return np.argsort(keys)


def _signature(matrix: BlockMatrix, values: np.ndarray, order: np.ndarray) -> float:
    """Return the signature of a cell, given its CSR values and the order of its unknowns."""
    structure = matrix.structure
    n = len(order)
    # The sources get the place n, and are left out.
    place = np.full(structure.size, n)
    place[order] = np.arange(n)
    rows = place.repeat(np.diff(structure.indptr))
    columns = place[structure.indices]
    entries = np.flatnonzero((rows < n) & (columns < n))
    entries = entries[np.lexsort((columns[entries], rows[entries]))]

    k = np.arange(len(entries))
    weights = (k * k * _HASH_A + k * _HASH_B) % _HASH_MODULUS / _HASH_MODULUS + 0.5
    values = values[entries]
    row_sizes = matrix.sizes[order[rows[entries]]]
    terms = weights * (values.real + _IMAGINARY_WEIGHT * values.imag) / row_sizes
    return float(terms.sum() / max(n, 1) + np.log(matrix.sizes.sum() + _TINY))


def _of_all_parts(archive: Archive, part_of: np.ndarray, name: str) -> np.ndarray:
    """Return one column of the table that lists the pairs of a cell and a function on it."""
    return np.concatenate([archive[f"trial/{part}/{name}"] for part in np.unique(part_of)])


def _supports(
    graph: CoarseGraph, oversampling: np.ndarray, homes: np.ndarray, cells: np.ndarray
) -> Patches:
    """Return one support for all functions of each home, given pairs of a home and a cell in it."""
    n = len(oversampling)
    members = sp.csr_array((np.ones(len(cells), bool), (homes, cells)), shape=(n, n))
    return from_cells(graph, oversampling, np.arange(n), members)


def _read_coordinates(
    archive: Archive, folder: str, parts: np.ndarray, cells: dict[int, Cell]
) -> _Coordinates:
    """Return the coordinates of the trial or the test functions on some cells."""
    coordinates = {}
    for part in parts:
        pair_cells = archive[f"{folder}/{part}/cell"].tolist()
        pair_functions = archive[f"{folder}/{part}/function"].tolist()
        # These say where the real and imaginary parts start in the pool. A negative one is absent.
        offsets = archive[f"{folder}/{part}/offsets"].tolist()
        pool = archive[f"{folder}/{part}/values"]
        for cell, function, (real, imag) in zip(pair_cells, pair_functions, offsets, strict=True):
            if cell not in cells:
                continue
            size = len(cells[cell].order) + 1
            values = pool[real : real + size]
            if imag >= 0:
                values = values + 1j * pool[imag : imag + size]
            coordinates[cell, function] = values
    return coordinates


def _patch_vectors(
    patch: Patch, functions: np.ndarray, coordinates: _Coordinates, cells: dict[int, Cell]
) -> np.ndarray:
    """Return some functions on their support. They are real if they can be."""
    values = np.zeros((patch.gluing.size, len(functions)), dtype=complex)
    for cell, places in zip(patch.blocks.tolist(), patch.gluing, strict=True):
        for column, function in enumerate(functions.tolist()):
            # The values on the skeleton come first, and the coefficient of the bubble last.
            stored = coordinates[cell, function]
            values[places[cells[cell].order], column] = stored[:-1]
            values[places[-1], column] = stored[-1] * cells[cell].unit
    values = values[: patch.gluing.num_coordinates]
    return (values if values.imag.any() else values.real).copy()


def _sample_matrix(archive: Archive, writers: int, in_file: np.ndarray) -> MatrixSample:
    """Return a sample of the coarse matrix, given the file's number of each basis function."""
    size = len(in_file)
    x = random_phases((size,))
    diagonal = np.zeros(size, dtype=complex)
    product = np.zeros(size, dtype=complex)
    for writer in range(writers):
        rows, columns, values = (archive[f"matrix/{writer}/{name}"] for name in _MATRIX_MEMBERS)
        matrix = sp.coo_array((values, (rows, columns)), shape=(size, size))
        diagonal += matrix.diagonal()
        product += matrix @ x
    product -= diagonal * x
    return MatrixSample(diagonal[in_file], x[in_file], product[in_file])
