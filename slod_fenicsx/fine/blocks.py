"""From the form to the matrices of the blocks that this rank owns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.fine.elements import Elements, Kernels, source_form
from slod_fenicsx.fine.matrix import BlockMatrix, Register
from slod_fenicsx.fine.medium import MediumReader, squared_wavenumbers
from slod_fenicsx.fine.problem import Problem, least_of_all_ranks
from slod_fenicsx.fine.rounds import Arrival, Round, block_owners, rounds
from slod_fenicsx.fine.sources import SourceRule, grades_of, number_sources, parts_of_cells
from slod_fenicsx.support._loops import lowest_around, number_by_appearance
from slod_fenicsx.support.parallel import collective, on_any_rank, reduce_all
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True, slots=True)
class Block:
    """One block in its place.

    Attributes:
        matrix: Its matrix.
        dofs: The global degree of freedom behind each of its unknowns.
        cells: A coarse cell for each unknown on its skeleton, and for each source.
    """

    matrix: BlockMatrix
    dofs: np.ndarray
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Blocks:
    """The fine problem, cut into blocks.

    Attributes:
        problem: The problem.
        graph: Its coarse cells.
        elements: Its elements.
        block_of: (coarse cells,) the block of each.
        cuts: How often each coarse cell is halved into sources, along each axis.
        owner: (blocks,) the rank of each block.
        own: The blocks of this rank, by number.
        values: The entries of their matrices, by kind; see `without_entries`.
        home: For each owned node of the space, the lowest block that holds it.
        medium: (coarse cells, 1 + gdim) the integrals of κ² and A.
        symmetric: Whether the form is complex symmetric.
    """

    problem: Problem
    graph: CoarseGraph
    elements: Elements
    block_of: np.ndarray
    cuts: int
    owner: np.ndarray
    own: Mapping[int, Block]
    values: Mapping[int, np.ndarray]
    home: np.ndarray
    medium: np.ndarray
    symmetric: bool

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.problem.comm

    def without_entries(self) -> "Blocks":
        """Drop the entries, once they are eliminated; unless blocks repeat, as updates may too."""
        kinds = {block.matrix.kind for block in self.own.values()}
        kept = kinds & set(self.values) if len(kinds) < len(self.own) * 3 / 4 else ()
        return replace(self, values={kind: self.values[kind] for kind in kept})

    def rounds(self) -> Iterator[Round]:
        """Bring the elements of these blocks to their owners once more. Collective."""
        assembled = reduce_all(
            self.comm, np.bincount(np.fromiter(self.own, int), minlength=len(self.owner))
        )
        progress = Progress(self.comm, False)
        return rounds(self.elements, self.block_of, self.owner, assembled > 0, progress)

    def wavenumbers(self) -> np.ndarray:
        """Return the wavenumber κ/√A of the waves that travel in each coarse cell."""
        squares = squared_wavenumbers(self.medium, self.graph.volumes, self.graph.touching)
        return np.sqrt(np.maximum(squares.real, 0))


class _Parcel(NamedTuple):
    """What the owner of a block needs of m elements with p rows each.

    Attributes:
        matrices: (m, p, p) element matrices.
        loads: (m, p, components) integrals of the basis functions.
        dofs: (m, p) global degrees of freedom, or (m, 2p) of rows and columns; −1 if fixed.
        cells: For each of those, the lowest coarse cell around it; −1 if off the skeleton.
        labels: (m,) coarse cells.
        parts: (m, 1 or p) as for `number_sources`.
        stiffness: (m,) the size of A.
        grades: (m,) as for `number_sources`.
    """

    matrices: np.ndarray
    loads: np.ndarray
    dofs: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    parts: np.ndarray
    stiffness: np.ndarray
    grades: np.ndarray


def assemble_blocks(
    problem: Problem,
    graph: CoarseGraph,
    elements: Elements,
    block_of: np.ndarray,
    rule: SourceRule,
    progress: Progress,
    wanted: np.ndarray | None = None,
    earlier: Blocks | None = None,
) -> Blocks:
    """Assemble each block on its owner. Collective.

    Args:
        problem: The problem.
        graph: Its coarse cells.
        elements: Its elements.
        block_of: The block of each coarse cell.
        rule: How coarse cells are divided into sources.
        progress: Shows the progress.
        wanted: Marks the coarse cells whose blocks are to be assembled; by default all.
        earlier: The same blocks for other coefficients. The rest is taken from them.
    """
    comm = problem.comm
    owner = earlier.owner if earlier else block_owners(elements, graph, block_of)
    anew = np.bincount(block_of, wanted) > 0
    own = dict(earlier.own) if earlier else {}
    known = (block.matrix for block in own.values())
    register = Register(comm, rounding(graph), known, earlier.values if earlier else {})
    packer = _Packer(problem, graph, elements, block_of, rule.cuts)
    for step in rounds(elements, block_of, owner, anew, progress):
        with collective(comm):
            leaving = packer.pack(step.items)
        parcel = _Parcel(*map(step.router.send, leaving))
        with collective(comm):
            for arrival in step.arrivals:
                own[arrival.block] = _block(
                    register, parcel, arrival, graph.dim, rule.follows_medium
                )
    medium = reduce_all(comm, packer.medium)
    if earlier:
        medium = np.where(anew[block_of, None], medium, earlier.medium)
    symmetric = not on_any_rank(comm, any(not block.matrix.symmetric for block in own.values()))
    own = dict(sorted(own.items()))
    return Blocks(
        problem,
        graph,
        elements,
        block_of,
        rule.cuts,
        owner,
        own,
        register.values,
        packer.home,
        medium,
        symmetric,
    )


def rounding(graph: CoarseGraph) -> float:
    """Return how much rounded coordinates alone make equal element matrices differ."""
    h = np.median((graph.volumes / graph.sizes) ** (1 / graph.box.shape[1]))
    reach = max(np.abs(graph.lower).max(), np.abs(graph.upper).max())
    return float(np.clip(2e-15 * reach / h, 1e-13, 1e-9))


class _Packer:
    """Computes the parcels of this rank's elements, and sums their medium on the way."""

    def __init__(
        self,
        problem: Problem,
        graph: CoarseGraph,
        elements: Elements,
        block_of: np.ndarray,
        cuts: int,
    ) -> None:
        V, self._graph, self._elements, self._cuts = problem.V, graph, elements, cuts
        self._components = problem.components
        self._form = Kernels(elements, problem.form)
        self._loads = Kernels(elements, fem.form(source_form(V)))
        self._read = MediumReader(V)
        self.medium = np.zeros((len(graph.box), 1 + graph.box.shape[1]), dtype=complex)

        index_map, bs, nodes = V.dofmap.index_map, V.dofmap.bs, V.dofmap.list
        nodes = (
            nodes[: elements.num_cells]
            if elements.columns is elements.rows
            else nodes[elements.rows]
        )
        everywhere = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])

        def lowest(labels: np.ndarray) -> np.ndarray:
            found = np.full(len(everywhere), 2**31 - 1, dtype=np.int32)
            lowest_around(nodes, labels, found)
            return least_of_all_ranks(index_map, found)

        blocks = block_of.astype(np.int32)[elements.labels]
        home = lowest(blocks)
        self.home = home[: index_map.size_local]
        self._cells = np.where(home == -lowest(-blocks), -1, lowest(elements.labels)).repeat(bs)
        self._dofs = np.where(problem.fixed, -1, (bs * everywhere[:, None] + range(bs)).ravel())

    def pack(self, items: np.ndarray) -> _Parcel:
        elements, graph = self._elements, self._graph
        cells, labels = items[items < elements.num_cells], elements.labels[items]
        coordinates, count, dim = elements.coordinates(cells), len(cells), graph.box.shape[1]
        matrices = self._form.on_cells(cells, coordinates)
        medium = self._read(elements.units.scale(matrices), coordinates)
        matrices = self._form.matrices(items, (coordinates, matrices))
        if not np.isfinite(matrices.sum()):
            cell = labels[np.isfinite(matrices).all(axis=(1, 2)).argmin()]
            raise ValueError(
                f"The form is NaN or infinite in {graph.place(cell)}. Look there for a division "
                "by zero in a coefficient, or for a degenerate fine cell."
            )
        for total, values in zip(self.medium.T, medium.T, strict=True):
            np.add.at(total, labels[:count], values)
        loads = self._loads.on_cells(cells, coordinates, self._components)
        stiffness = np.abs(medium[:, 1:]) @ np.ones(dim) / elements.volumes[cells]
        grades = grades_of(medium[:, 1:])

        parts = labels[:count, None].astype(np.int64)
        if self._cuts:
            # Moved a little inwards, nodes on a cut go with their element.
            weights = 0.99 * self._read.node_weights + 0.01 / coordinates.shape[1]
            parts = parts_of_cells(
                graph, labels[:count], weights @ coordinates[..., :dim], self._cuts
            )
        dofs = elements.dofs(elements.rows[items])
        if elements.columns is not elements.rows:
            dofs = np.hstack([dofs, elements.dofs(elements.columns[items])])
            pieces = [(0, len(items) - count), (0, 0), (0, 0)]
            stiffness, grades = np.pad(stiffness, pieces[:1]), np.pad(grades, pieces[:1])
            loads = np.pad(loads, pieces)
            parts = np.pad(parts, pieces[:2], constant_values=-1)
        matrices, loads = elements.orient(items, matrices), elements.orient(items, loads, False)
        dofs, around = self._dofs.take(dofs), self._cells.take(dofs)
        return _Parcel(matrices, loads, dofs, around, labels, parts, stiffness, grades)


def _block(register: Register, parcel: _Parcel, arrival: Arrival, dim: int, follow: bool) -> Block:
    rows, (_, p, components) = arrival.rows, parcel.loads.shape
    dofs = parcel.dofs.take(rows, axis=0)
    unknowns, first = number_by_appearance(dofs.ravel())
    cells = parcel.cells.take(rows, axis=0).take(first)
    shared, stiffness = cells >= 0, parcel.stiffness[rows] if follow else None
    sources, holders, parts = number_sources(
        parcel.parts.take(rows, axis=0), stiffness, parcel.grades[rows]
    )
    unknowns = unknowns.reshape(dofs.shape)
    structure = register.structure(unknowns, shared, sources, arrival.depth, (p, components))
    count = (structure.num_interior + structure.num_dofs) / 2 / (len(parts) * components)
    width = max(count, 1) ** (1 / dim)
    matrix = register.matrix(structure, parcel.matrices, parcel.loads, rows, width)
    cells = np.concatenate([cells[shared], parcel.labels[rows[holders]].repeat(components)])
    return Block(matrix, dofs.take(first.take(structure.order)), cells)


def by_element(
    blocks: Blocks, values: Callable[[int], np.ndarray], shape: tuple[int, ...], dtype: type
) -> np.ndarray:
    """Return a row for each owned fine cell, from the owner of its block. Collective.

    `values` gives the rows of a block's elements, in the order of its `Structure`.
    """
    elements = blocks.elements
    found: np.ndarray = np.zeros((len(elements.labels), *shape), dtype)
    for step in blocks.rounds():
        answers: np.ndarray = np.empty((step.size, *shape), dtype)
        for arrival in step.arrivals:
            answers[arrival.rows] = values(arrival.block)
        found[step.items] = step.router.reply(answers)
    return found[: elements.num_cells]
