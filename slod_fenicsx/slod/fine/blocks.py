"""From the form to the matrices of the blocks that this rank owns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.physics.parameters import is_nedelec
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.contrast import Extremes
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.slod.fine.matrix import BlockMatrix, Register
from slod_fenicsx.slod.fine.medium import squared_wavenumbers
from slod_fenicsx.slod.fine.parcels import Packer, Parcel
from slod_fenicsx.slod.fine.rounds import Arrival, Round, block_owners, rounds
from slod_fenicsx.slod.fine.signatures import Signatures
from slod_fenicsx.slod.fine.sources import SourceRule, number_sources
from slod_fenicsx.support import memory
from slod_fenicsx.support._loops import number_by_appearance
from slod_fenicsx.support.arrays import attribute_bytes, total_bytes
from slod_fenicsx.support.parallel import collective, on_any_rank, reduce_all
from slod_fenicsx.support.progress import Progress

#: Blocks count as repeating if there are fewer kinds than this for each block.
_FEW_KINDS = 0.75
#: The relative error of a coordinate: about ten units in the last place.
_COORDINATE_ROUNDING = 2e-15
#: Summing elements leaves about this relative error, even if the coordinates are exact.
_MIN_ROUNDING = 1e-13
#: A larger relative difference than this is never put down to rounding.
_MAX_ROUNDING = 1e-9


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
        values: The entries of their matrices, by kind; see `drop_entries`.
        home: For each owned node of the space, the lowest block that holds it.
        medium: (coarse cells, 1 + gdim) the integrals of κ² and A.
        extremes: Their ranges on each coarse cell.
        symmetric: Whether the form is complex symmetric.
    """

    problem: Problem
    graph: CoarseGraph
    elements: Elements
    block_of: np.ndarray
    cuts: int
    owner: np.ndarray
    own: Mapping[int, Block]
    values: dict[int, np.ndarray]
    home: np.ndarray
    medium: np.ndarray
    extremes: Extremes
    symmetric: bool

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.problem.comm

    @property
    def are_extreme(self) -> bool:
        """Whether the medium has a part in which the estimate of a basis is blind."""
        return self.extremes.blind_the_estimate(has_curl=is_nedelec(self.problem.V))

    @property
    def nbytes(self) -> int:
        """The memory of this rank's blocks and elements."""
        blocks = self.own.values()
        matrices = {block.matrix for block in blocks}
        held = sum(block.dofs.nbytes + block.cells.nbytes for block in blocks)
        held += sum(map(attribute_bytes, matrices))
        held += total_bytes(matrix.structure for matrix in matrices)
        held += total_bytes(self.values.values())
        elements = self.elements
        held += total_bytes([elements.rows, elements.columns, elements.labels, elements.volumes])
        return held + attribute_bytes(self)

    def drop_entries(self) -> None:
        """Free the entries of the matrices, which are not needed after the condensation.

        Where blocks repeat they are kept, so that an update can recognise the kinds again.
        """
        kinds = {block.matrix.kind for block in self.own.values()}
        kept = kinds if len(kinds) < _FEW_KINDS * len(self.own) else set()
        for kind in self.values.keys() - kept:
            del self.values[kind]

    def rounds(self, wanted: np.ndarray | bool = True) -> Iterator[Round]:
        """Bring the elements of these blocks, or of some, to their owners once more. Collective."""
        assembled_here = np.bincount(np.fromiter(self.own, int), minlength=len(self.owner))
        is_assembled = reduce_all(self.comm, assembled_here) > 0
        progress = Progress(self.comm, False)
        return rounds(self.elements, self.block_of, self.owner, is_assembled & wanted, progress)

    def of_each(self, fact: Callable[[BlockMatrix], int]) -> np.ndarray:
        """Return a number for each block of all ranks. Collective."""
        facts = np.zeros(len(self.owner), dtype=np.int64)
        facts[list(self.own)] = [fact(block.matrix) for block in self.own.values()]
        return reduce_all(self.comm, facts)

    def kinds(self) -> np.ndarray:
        """Return the kind of each block of all ranks. Collective."""
        return self.of_each(lambda matrix: matrix.kind)

    def holding(self, items: np.ndarray) -> np.ndarray:
        """Mark the blocks that hold some elements of any rank. Collective."""
        numbers = self.block_of[self.elements.labels[items]]
        return reduce_all(self.comm, np.bincount(numbers, minlength=len(self.owner))) > 0

    def entries_of(self, kernels: Kernels, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield this rank's wanted blocks with the CSR values of a form, unless those vanish."""
        for step in self.rounds(wanted):
            matrices = self.elements.orient(step.items, kernels.matrices(step.items))
            matrices = step.exchange.send(matrices)
            for arrival in step.arrivals:
                entries = self.own[arrival.block].matrix.structure.gather(matrices, arrival.rows)
                if entries.any():
                    yield arrival.block, entries

    def wavenumbers(self) -> np.ndarray:
        """Return the wavenumber κ/√A of the waves that travel in each coarse cell."""
        squares = squared_wavenumbers(self.medium, self.graph.volumes, self.graph.touching)
        return np.sqrt(np.maximum(squares.real, 0))


def assemble_blocks(
    problem: Problem,
    graph: CoarseGraph,
    elements: Elements,
    block_of: np.ndarray,
    rule: SourceRule,
    progress: Progress,
    wanted: np.ndarray | None = None,
    earlier: Blocks | None = None,
    room: float = np.inf,
    signatures: Signatures | None = None,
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
        room: The bytes that the new matrices may take on this rank. How many of them are distinct
            shows only now.
        signatures: Gets the elements on their way.
    """
    comm = problem.comm
    if earlier is None:
        owner = block_owners(elements, graph, block_of)
        own: dict[int, Block] = {}
        register = Register(comm, rounding(graph), known=(), values={})
    else:
        owner = earlier.owner
        own = dict(earlier.own)
        known = [block.matrix for block in own.values()]
        register = Register(comm, rounding(graph), known, earlier.values)

    is_wanted = np.bincount(block_of, weights=wanted) > 0
    packer = Packer(problem, graph, elements, block_of, rule)
    with collective(comm):
        looked_up = rule.look_up(np.flatnonzero(owner == comm.rank).tolist())
    for step in rounds(elements, block_of, owner, is_wanted, progress):
        with collective(comm):
            leaving = packer.pack(step.items, signatures)
        parcel = Parcel(*map(step.exchange.send, leaving))
        with collective(comm):
            for arrival in step.arrivals:
                sources = _sources(parcel, arrival.rows, rule, looked_up.get(arrival.block))
                own[arrival.block] = _assemble_block(register, parcel, arrival, graph.dim, sources)
            if register.nbytes > room:
                raise MemoryError(
                    f"The matrices of the blocks need more than the {room / 1e9:.3g} GB that are "
                    f"available on each rank. {memory.ADVICE}"
                )

    medium = reduce_all(comm, packer.medium)
    largest = reduce_all(comm, packer.extremes.largest, MPI.MAX)
    if earlier is not None:
        is_new = is_wanted[block_of, None]
        medium = np.where(is_new, medium, earlier.medium)
        largest = np.where(is_new, largest, earlier.extremes.largest)
    symmetric_here = all(block.matrix.symmetric for block in own.values())
    return Blocks(
        problem=problem,
        graph=graph,
        elements=elements,
        block_of=block_of,
        cuts=rule.cuts,
        owner=owner,
        own=dict(sorted(own.items())),
        values=register.values,
        home=packer.home,
        medium=medium,
        extremes=Extremes(largest),
        symmetric=not on_any_rank(comm, not symmetric_here),
    )


def rounding(graph: CoarseGraph) -> float:
    """Return how much rounded coordinates alone make equal element matrices differ."""
    h = np.median((graph.volumes / graph.sizes) ** (1 / graph.dim))
    largest_coordinate = max(np.abs(graph.lower).max(), np.abs(graph.upper).max())
    relative_error = _COORDINATE_ROUNDING * largest_coordinate / h
    return float(np.clip(relative_error, _MIN_ROUNDING, _MAX_ROUNDING))


def _sources(
    parcel: Parcel, rows: np.ndarray, rule: SourceRule, keys: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Return what `number_sources` does, for the block with some rows of a parcel."""
    parts = parcel.parts.take(rows, axis=0)
    if keys is None:
        keys = rule.divide(parts, parcel.traits.take(rows, axis=0))
    return number_sources(parts, keys)


def _assemble_block(
    register: Register, parcel: Parcel, arrival: Arrival, dim: int, numbered: tuple[np.ndarray, ...]
) -> Block:
    """Number the unknowns of one block, and sum its elements with its `numbered` sources."""
    rows = arrival.rows
    _, p, components = parcel.loads.shape

    # The elements are sorted by position, so translated blocks get the same numbering.
    dofs = parcel.dofs.take(rows, axis=0)
    unknowns, first_appearance = number_by_appearance(dofs.ravel())
    unknowns = unknowns.reshape(dofs.shape)
    cell_of_unknown = parcel.cells.take(rows, axis=0).take(first_appearance)
    on_skeleton = cell_of_unknown >= 0

    sources, first_of_source, first_of_part = numbered
    structure = register.structure(unknowns, on_skeleton, sources, arrival.depth, (p, components))

    # An unknown on the skeleton counts half, since another block shares it.
    num_unknowns = (structure.num_interior + structure.num_dofs) / 2
    nodes_per_part = num_unknowns / (len(first_of_part) * components)
    width = max(nodes_per_part, 1) ** (1 / dim)
    matrix = register.matrix(structure, parcel.matrices, parcel.loads, rows, width)

    cell_of_source = parcel.labels[rows[first_of_source]].repeat(components)
    cells = np.concatenate([cell_of_unknown[on_skeleton], cell_of_source])
    return Block(matrix, dofs.take(first_appearance.take(structure.order)), cells)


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
        found[step.items] = step.exchange.reply(answers)
    return found[: elements.num_cells]
