"""What a pass and the direct route will cost, from counts alone.

Each kind of work is counted on the coarse mesh, and weighted by the time that it takes. The unit
is the *operation*: one real floating-point operation inside a large matrix product.
`benchmarks/calibrate.py` fits the weights. They need to be right to about a third.

Both routes cost about 1.7 times as much for a form that is not symmetric, so that is left out.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.precision import LARGE_PATCH
from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, positions
from slod_fenicsx.engines.direct import compresses
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.local.sketch import ROWS_PER_SOURCE
from slod_fenicsx.offline import dissection
from slod_fenicsx.offline.coarse_matrix import goes_by_patches
from slod_fenicsx.offline.policy import Level
from slod_fenicsx.support.parallel import reduce_all


@dataclass(frozen=True)
class Work:
    """Amounts of each kind of work; or, as `WEIGHTS`, the operations that one unit of each takes.

    Attributes:
        kernel: Products in FFCx's kernels, taken as one quadrature point for each node.
        oriented_entries: Entries of element matrices whose edges or faces have an orientation.
        matrix_entries: Entries of element matrices that go into the fine PETSc matrix.
        fine_unknowns: Unknowns that MUMPS orders and eliminates.
        factor_entries: Entries of the factors that MUMPS makes.
        factor_products: Complex products that MUMPS makes them with.
        fine_cells: Fine cells that are sorted into blocks.
        block_entries: Entries of element matrices that go into blocks.
        pattern_entries: Those of blocks with a pattern of their own, which must be analysed.
        blocks: Blocks, each with its bookkeeping.
        condensed_entries: Real numbers in the factors of distinct blocks.
        condensed_products: Real products that make them.
        patches: Distinct patches, each with its bookkeeping.
        patch_entries: Real numbers in the dense matrices of distinct patches.
        patch_products: Real products among those.
        coarse_entries: Entries that blocks add to the coarse matrix.
        coarse_products: Real products that make them.
    """

    kernel: float = 0.0
    oriented_entries: float = 0.0
    matrix_entries: float = 0.0
    fine_unknowns: float = 0.0
    factor_entries: float = 0.0
    factor_products: float = 0.0
    fine_cells: float = 0.0
    block_entries: float = 0.0
    pattern_entries: float = 0.0
    blocks: float = 0.0
    condensed_entries: float = 0.0
    condensed_products: float = 0.0
    patches: float = 0.0
    patch_entries: float = 0.0
    patch_products: float = 0.0
    coarse_entries: float = 0.0
    coarse_products: float = 0.0

    @property
    def operations(self) -> float:
        """The weighted sum."""
        return sum(getattr(self, f.name) * getattr(WEIGHTS, f.name) for f in fields(self))


WEIGHTS = Work(
    kernel=100,
    oriented_entries=5.9e3,
    matrix_entries=550,
    fine_unknowns=7.7e4,
    factor_entries=1.9e3,
    factor_products=24,
    fine_cells=2.4e4,
    block_entries=780,
    pattern_entries=1.7e3,
    blocks=9.5e6,
    condensed_entries=240,
    condensed_products=4.5,
    patches=5.8e7,
    patch_entries=350,
    patch_products=0.48,
    coarse_entries=2.6e3,
    coarse_products=6.6,
)
#: The operations for each entry of a factor that one of many right-hand sides passes, by MUMPS and
#: inside a block.
_PER_SOURCE, _PER_SOURCE_IN_BLOCK = 40, 20
#: The bytes that MUMPS takes for each entry of its factors, with its workspace, and that it and
#: PETSc take for each entry of an element matrix.
_FACTOR_BYTES, _MATRIX_BYTES = 24, 40
#: The first of those if the factors are compressed.
_COMPRESSED_BYTES = 6
#: Work in single precision takes this share of the time.
_SINGLE = 0.5
#: For a patch that share is larger, since the count leaves out much of the work on a large one.
_SINGLE_PATCH = 0.8
#: A lean patch solves for about this share of its sources.
_LEAN_SOURCES = 0.5
#: The part of the coarse matrix on a large block is made patch by patch, in this share of the time.
_BY_PATCHES = 0.1
#: Compression gains on factors of more than so many products, by this power of the excess.
_COMPRESSIBLE, _COMPRESSION_POWER = 6e9, 0.27


@dataclass(frozen=True, eq=False)
class Traits:
    """What the medium means for the cost, on each of n coarse cells.

    Attributes:
        sources: (n,) the sources of each, before any cuts.
        is_lossy: (n,) marks those whose matrices are complex.
        kinds: (n,) numbers that are equal where the medium repeats.
        patterns: (n,) numbers that are equal where the mesh repeats.
    """

    sources: np.ndarray
    is_lossy: np.ndarray
    kinds: np.ndarray
    patterns: np.ndarray

    @classmethod
    def assumed(cls, problem: Problem, count: int) -> "Traits":
        """Return those of a lossless medium of low contrast that never repeats."""
        sources = np.full(count, float(problem.components))
        return cls(sources, np.zeros(count, dtype=bool), np.arange(count), np.zeros(count))

    @classmethod
    def of(cls, blocks: Blocks) -> "Traits":
        """Return those of assembled blocks. Collective."""
        facts = np.zeros((4, len(blocks.owner)), dtype=np.int64)
        for number, block in blocks.own.items():
            matrix = block.matrix
            # Unlike the kind of a block, these two are the same on any number of ranks.
            pattern = int.from_bytes(matrix.structure.key[:6])
            kind = pattern ^ hash(matrix.mark)
            facts[:, number] = len(matrix.scale), matrix.is_lossy, kind, pattern
        sources, is_lossy, kinds, patterns = reduce_all(blocks.comm, facts)[:, blocks.block_of]
        parts = np.bincount(blocks.block_of) * 2 ** (blocks.graph.dim * blocks.cuts)
        return cls(sources / parts[blocks.block_of], is_lossy > 0, kinds, patterns)


class DirectCost(NamedTuple):
    """The cost of the direct route.

    Attributes:
        work: That of assembling and factoring.
        per_source: The operations for each source of a survey.
        nbytes: The memory, on all ranks together.
    """

    work: Work
    per_source: float
    nbytes: float


class PassCost(NamedTuple):
    """The cost of a pass.

    Attributes:
        assembly: The work until its blocks are assembled.
        basis: The work from there to the estimate.
        per_source: The operations for each source of a survey.
        coarse_unknowns: The size of its coarse system.
        factorisation: The operations that factor that, which are a part of `basis`.
    """

    assembly: Work
    basis: Work
    per_source: float
    coarse_unknowns: float
    factorisation: float


class CostModel:
    """Counts the work for one problem on one coarse mesh. The same on every rank."""

    def __init__(self, problem: Problem, graph: CoarseGraph) -> None:
        """Find how many unknowns lie between any two coarse cells."""
        self._problem = problem
        self._graph = graph
        self._per_vertex, self._per_section = _surface_densities(problem)
        nodes = problem.V.dofmap.list.shape[1]
        self._entries_per_cell = (nodes * problem.V.dofmap.bs) ** 2
        self._entries = float(graph.sizes.sum()) * self._entries_per_cell
        self._kernel = self._entries * nodes
        self._oriented = self._entries * problem.V.element.needs_dof_transformations
        self._faces = _faces(graph)
        self._interfaces = self._per_vertex * _cells_on_faces(self._faces, graph.dim)

    @cached_property
    def direct(self) -> DirectCost:
        """The cost of the direct route."""
        graph = self._graph
        faces = self._faces
        # An ordering finds flat separators, where the faces of coarse cells may be ragged.
        flat = self._section(np.minimum(graph.sizes[faces.row], graph.sizes[faces.col]))
        weights = np.minimum(self._interfaces.data, flat)
        interfaces = sp.coo_array((weights, (faces.row, faces.col)), shape=faces.shape)
        top, region, border = dissection.of_graph(graph.box, graph.sizes, interfaces)
        cells = np.bincount(region, graph.sizes, len(border))
        rest = dissection.of_cubes(self._section(cells), border, graph.dim)
        entries = top.entries.sum() + rest.entries.sum()
        products = top.products.sum() + rest.products.sum()
        is_compressed = compresses(self._problem)
        share = _compressed_share(products) if is_compressed else 1
        work = Work(
            kernel=self._kernel,
            oriented_entries=self._oriented,
            matrix_entries=self._entries,
            fine_unknowns=self._problem.unknowns,
            factor_entries=share * entries,
            factor_products=share * products,
        )
        factor_bytes = _COMPRESSED_BYTES if is_compressed else _FACTOR_BYTES
        nbytes = factor_bytes * entries + _MATRIX_BYTES * self._entries
        per_source = _PER_SOURCE * (entries + self._entries)
        return DirectCost(work, per_source, nbytes)

    def of_pass(
        self, level: Level, patches: Patches, traits: Traits, correctors: bool = True
    ) -> PassCost:
        """Return the cost of a pass on some patches, which may leave out the `correctors`."""
        graph = self._graph
        sources = traits.sources * 2 ** (graph.dim * level.cuts)
        blocks = self._count_blocks(patches, sources, traits)
        members = patches.membership()
        functions = np.bincount(patches.patch_of, sources, len(patches))
        interior = dissection.of_cubes(self._section(blocks.cells), blocks.coordinates, graph.dim)
        on_patches = _solve_patches(members, blocks, functions, graph.dim, level, correctors)
        on_block = members.T @ functions
        projections = blocks.coordinates * on_block * (blocks.coordinates + on_block)
        if on_patches.are_rounded:
            is_large = goes_by_patches(blocks.coordinates - blocks.sources, functions.mean())
            projections *= np.where(is_large, _BY_PATCHES, 1)
        coarse = self._factor_coarse(level, patches, functions)

        precision = _SINGLE if on_patches.are_rounded else 1
        coarse_share = _compressed_share(coarse.products.sum()) if on_patches.are_rounded else 1

        is_new = precision * _first_of_each(blocks.kinds)
        parts = 1 + blocks.is_lossy
        # Blocks among equal patches have equal parts of the coarse matrix.
        is_new_part = _first_of_each(members.T @ _hashed(on_patches.kinds))
        has_complex_functions = members.T @ on_patches.is_lossy > 0
        projections *= precision * is_new_part * _complex_products(has_complex_functions)
        assembly = Work(
            kernel=self._kernel,
            oriented_entries=self._oriented,
            fine_cells=graph.sizes.sum(),
            block_entries=self._entries,
            pattern_entries=self._entries_per_cell * blocks.cells @ _first_of_each(blocks.patterns),
            blocks=len(blocks.cells),
        )
        unknowns = blocks.cells * self._problem.unknowns / graph.sizes.sum()
        condensed = interior.entries + blocks.coordinates**2 + 30 * unknowns
        basis = Work(
            factor_entries=coarse_share * coarse.entries.sum(),
            factor_products=coarse_share * coarse.products.sum(),
            condensed_entries=(is_new * parts) @ condensed,
            patches=on_patches.distinct,
            condensed_products=(is_new * _complex_products(blocks.is_lossy)) @ interior.products,
            patch_entries=on_patches.entries,
            patch_products=on_patches.products,
            coarse_entries=precision * on_block @ on_block,
            coarse_products=projections.sum(),
        )
        # A source and its receivers are taken to touch one block and 2^d patches each.
        local = np.mean(condensed) + 2**graph.dim * on_patches.entries / on_patches.distinct
        per_source = _PER_SOURCE * coarse.entries.sum() + _PER_SOURCE_IN_BLOCK * local
        factors = Work(factor_entries=basis.factor_entries, factor_products=basis.factor_products)
        return PassCost(assembly, basis, per_source, sources.sum(), factors.operations)

    def _section(self, cells: np.ndarray) -> np.ndarray:
        """Return the unknowns on a flat cut through cubes of so many fine cells."""
        return self._per_section * cells ** (1 - 1 / self._graph.dim)

    def _count_blocks(self, patches: Patches, sources: np.ndarray, traits: Traits) -> "_Blocks":
        block_of = patches.block_of
        interfaces = _between(self._interfaces, block_of)
        sources = np.bincount(block_of, sources)
        cells = np.bincount(block_of, self._graph.sizes)
        return _Blocks(
            cells=cells,
            sources=sources,
            coordinates=interfaces.sum(axis=1) + sources,
            interfaces=interfaces,
            is_lossy=np.bincount(block_of, traits.is_lossy) > 0,
            kinds=np.bincount(block_of, _hashed(traits.kinds)),
            patterns=np.bincount(block_of, _hashed(traits.patterns)),
        )

    def _factor_coarse(
        self, level: Level, patches: Patches, functions: np.ndarray
    ) -> dissection.Elimination:
        """Return the work on the coarse matrix, whose separators are 2ℓ coarse cells wide."""
        graph = self._graph
        neighbours = _between(self._faces, patches.patch_of).tocoo()
        layers = 2 * level.order / level.family.block_width(level.order)
        neighbours.data = layers * np.minimum(functions[neighbours.row], functions[neighbours.col])
        points = positions(graph, patches.patch_of)
        top, region, border = dissection.of_graph(points, functions, neighbours)
        count = np.bincount(region, minlength=len(border))
        # A region of a single core has no separator left.
        section = layers * functions.mean() * np.maximum(count - 1, 0) ** (1 - 1 / graph.dim)
        rest = dissection.of_cubes(section, border, graph.dim, smallest=layers * functions.mean())
        dense = dissection.of_fronts(functions.sum(keepdims=True), np.zeros(1))
        return dissection.Elimination(
            np.minimum(top.products.sum() + rest.products.sum(), dense.products),
            np.minimum(top.entries.sum() + rest.entries.sum(), dense.entries),
        )


class _Blocks(NamedTuple):
    """Counts for each block: of its fine cells, its sources, and those with its skeleton values."""

    cells: np.ndarray
    sources: np.ndarray
    coordinates: np.ndarray
    interfaces: sp.csr_array
    is_lossy: np.ndarray
    kinds: np.ndarray
    patterns: np.ndarray


class _PatchWork(NamedTuple):
    """The work on the distinct patches; and the kind of every patch, and whether it is complex."""

    distinct: int
    entries: float
    products: float
    kinds: np.ndarray
    is_lossy: np.ndarray
    are_rounded: bool


def _solve_patches(
    members: sp.csr_array,
    blocks: _Blocks,
    functions: np.ndarray,
    dim: int,
    level: Level,
    correctors: bool,
) -> _PatchWork:
    """Count the work of `solve_patch`, given the (patches, blocks) marks of membership."""
    inner = (members @ blocks.interfaces * members).sum(axis=1) / 2
    sources = members @ blocks.sources
    boundary = members @ (blocks.coordinates - blocks.sources) - 2 * inner
    # In 2D the shortcuts are not counted on: single precision seldom does for such a patch.
    is_large = (inner + sources > LARGE_PATCH) & (dim == 3)
    # The core holds this part of a patch, and its planes this part of the inner skeleton.
    loaded = inner * (functions / sources) ** (1 - 1 / dim)
    if level.single and level.lean:
        sources = np.where(is_large, np.maximum(_LEAN_SOURCES * sources, functions), sources)
    if level.family.selection.may_sketch:
        boundary = np.where(is_large, np.minimum(boundary, ROWS_PER_SOURCE * sources), boundary)
    columns = sources + correctors * loaded
    # The inner skeleton consists of width − 1 planes across each axis, and is dissected.
    width = np.maximum(np.diff(members.indptr) ** (1 / dim), 2)
    plane = inner / (dim * (width - 1))
    factors = dissection.of_cubes(plane, 0 * plane, dim, smallest=plane / width ** (dim - 1))
    fluxes = boundary * inner / width**dim
    responses = 4 * factors.products + (2 * factors.entries + fluxes) * columns
    spectrum = sources**2 * (2 * boundary + 8 * sources)
    basis = (inner + sources) * sources * columns
    entries = 4 * factors.entries + (inner + boundary + sources) * columns

    kinds = members @ _hashed(blocks.kinds)
    is_lossy = members @ blocks.is_lossy > 0
    is_new = _first_of_each(kinds)
    is_rounded = is_large & level.single
    shares = is_new * np.where(is_rounded, _SINGLE_PATCH, 1)
    return _PatchWork(
        distinct=int(is_new.sum()),
        entries=(shares * (1 + is_lossy)) @ entries,
        products=(shares * _complex_products(is_lossy)) @ (responses + spectrum + basis),
        kinds=kinds,
        is_lossy=is_lossy,
        are_rounded=bool(is_rounded.any()),
    )


def _compressed_share(products: float) -> float:
    """Return the time of a compressed factorisation over that of an exact one."""
    return float(_SINGLE * min(_COMPRESSIBLE / max(products, 1), 1) ** _COMPRESSION_POWER)


def _complex_products(is_complex: np.ndarray) -> np.ndarray:
    """Return the time of a product in real ones. Four real ones run faster inside a complex one."""
    return np.where(is_complex, 3, 1)


def _surface_densities(problem: Problem) -> tuple[float, float]:
    """Return the unknowns on a cut for each of its vertices, and for a cube of one fine cell."""
    element = problem.V.element.basix_element
    bs = problem.V.dofmap.bs
    on_entity = [bs * len(dofs[0]) for dofs in element.entity_dofs[:-1]]
    # For each cell type: the vertices, edges and faces of a cut for each of its vertices, and the
    # cells that fill one square or cube of a grid.
    per_vertex, per_cube = {
        "interval": ((1,), 1),
        "quadrilateral": ((1, 1), 1),
        "triangle": ((1, 1), 2),
        "hexahedron": ((1, 2, 1), 1),
        "tetrahedron": ((1, 3, 2), 6),
    }[problem.mesh.topology.cell_name()]
    density = float(np.dot(per_vertex, on_entity))
    return density, density / per_cube ** (1 - 1 / problem.mesh.topology.dim)


def _faces(graph: CoarseGraph) -> sp.coo_array:
    """Return the vertices that coarse cells share, for the pairs that have a face in common."""
    pairs = graph.contacts.tocoo()
    axes = np.count_nonzero(graph.box[pairs.row] != graph.box[pairs.col], axis=1)
    kept = (pairs.row != pairs.col) & (axes <= 1)
    return sp.coo_array((pairs.data[kept], (pairs.row[kept], pairs.col[kept])), shape=pairs.shape)


def _cells_on_faces(faces: sp.coo_array, dim: int) -> sp.coo_array:
    """Count the vertices of each face, without the half of its rim that the next faces have."""
    counts = np.ones(faces.nnz) if dim == 1 else (faces.data ** (1 / (dim - 1)) - 1) ** (dim - 1)
    return sp.coo_array((counts, (faces.row, faces.col)), shape=faces.shape)


def _between(weights: sp.coo_array, group_of: np.ndarray) -> sp.csr_array:
    """Sum the weights of pairs of coarse cells over the pairs of different groups."""
    # Older SciPy turns a sum or a product of coordinate arrays into another format.
    weights = weights.tocoo()
    rows = group_of[weights.row]
    columns = group_of[weights.col]
    apart = rows != columns
    shape = (group_of.max() + 1,) * 2
    return sp.csr_array((weights.data[apart], (rows[apart], columns[apart])), shape=shape)


def _hashed(names: np.ndarray) -> np.ndarray:
    """Replace names by random whole numbers, whose exact sums name sets of them."""
    distinct, which = np.unique(names, return_inverse=True)
    return np.random.default_rng(0).integers(2**40, size=len(distinct)).astype(float)[which]


def _first_of_each(names: np.ndarray) -> np.ndarray:
    """Mark one item for each distinct name."""
    marks = np.zeros(len(names))
    marks[np.unique(names, return_index=True)[1]] = 1
    return marks
