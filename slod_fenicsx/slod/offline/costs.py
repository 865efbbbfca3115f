"""What a pass will cost, from counts on the coarse mesh alone. `costs/work.py` has the unit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.costs import elimination
from slod_fenicsx.costs.budget import Prices
from slod_fenicsx.costs.factors import PER_CALL, PER_LOAD, SINGLE, FineCounts, compressed_share
from slod_fenicsx.costs.work import Work
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.local.sketch import ROWS_PER_SOURCE
from slod_fenicsx.slod.offline.coarse_matrix import goes_by_patches
from slod_fenicsx.slod.offline.coarse_size import between, coarse_size
from slod_fenicsx.slod.offline.policy import Effort
from slod_fenicsx.slod.precision import LARGE_PATCH, Precision
from slod_fenicsx.support.parallel import reduce_all

#: A load passes an entry of a block or of a corrector in this share of MUMPS's time for one.
_IN_BLOCKS = 0.5
#: An iteration is expected to take so many corrections, each at this multiple of a plain field.
USUAL_STEPS, _ITERATION = 2, 2.0
#: A survey on such a basis is checked by so many iterated fields, half of them from each side.
CHECKED_FIELDS = 4
#: A patch in single precision takes this share of the time. That is more than `SINGLE`,
#: since the count leaves out much of the work on a large one.
_SINGLE_PATCH = 0.8
#: A lean patch solves for about this share of its sources.
_LEAN_SOURCES = 0.5
#: The part of the coarse matrix on a large block is made patch by patch, in this share of the time.
_BY_PATCHES = 0.1
#: However small the mesh, a pass takes as long as the bookkeeping of so many patches.
_FEWEST_PATCHES = 64
#: By dimension, its blocks and patches take at least so many operations for each fine unknown.
_LEAST_PER_UNKNOWN = {1: 0.0, 2: 5e4, 3: 2e6}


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


class PassCost(NamedTuple):
    """The cost of a pass.

    Attributes:
        assembly: The work until its blocks are assembled.
        basis: The work from there to the estimate.
        prices: The operations of both, and those of the loads.
        coarse_unknowns: The size of its coarse system.
        factorisation: The operations that factor that, which are a part of `basis`.
    """

    assembly: Work
    basis: Work
    prices: Prices
    coarse_unknowns: float
    factorisation: float


def iterated(prices: Prices, steps: int) -> Prices:
    """Return the prices of a basis whose fields take so many corrections."""
    solves = _ITERATION * (steps + 1)
    return prices._replace(
        survey=prices.survey + solves * (2 * prices.solve + CHECKED_FIELDS * prices.field),
        solve=solves * prices.solve,
        field=solves * prices.field,
    )


def least_for_pass(counts: FineCounts) -> float:
    """Return fewer operations than any pass takes. That needs no coarse mesh."""
    assembly = replace(counts.kernels, block_entries=counts.entries)
    of_patches = Work(patches=_FEWEST_PATCHES).operations
    return assembly.operations + of_patches + _LEAST_PER_UNKNOWN[counts.dim] * counts.unknowns


class CostModel:
    """Counts the work for one problem on one coarse mesh. The same on every rank."""

    def __init__(self, problem: Problem, graph: CoarseGraph) -> None:
        """Find how many unknowns lie between any two coarse cells."""
        self._counts = FineCounts(problem)
        self._graph = graph
        self._interfaces = self._counts.interfaces(graph)

    def of_pass(
        self, effort: Effort, patches: Patches, traits: Traits, correctors: bool = True
    ) -> PassCost:
        """Return the cost of a pass on some patches, which may leave out the `correctors`."""
        graph = self._graph
        counts = self._counts
        sources = traits.sources * 2 ** (graph.dim * effort.cuts)
        blocks = self._count_blocks(patches, sources, traits)
        members = patches.membership()
        functions = np.bincount(patches.patch_of, sources, len(patches))
        interior = elimination.of_cubes(counts.section(blocks.cells), blocks.coordinates, graph.dim)
        on_patches = _solve_patches(members, blocks, functions, graph.dim, effort, correctors)
        on_block = members.T @ functions
        projections = blocks.coordinates * on_block * (blocks.coordinates + on_block)
        if on_patches.are_rounded:
            is_large = goes_by_patches(blocks.coordinates - blocks.sources, functions.mean())
            projections *= np.where(is_large, _BY_PATCHES, 1)
        coarse = coarse_size(graph, effort.family, patches, effort.order, sources).factors

        precision = SINGLE if on_patches.are_rounded else 1
        coarse_share = compressed_share(float(coarse.products)) if on_patches.are_rounded else 1

        is_new = precision * _first_of_each(blocks.kinds)
        parts = 1 + blocks.is_lossy
        # Blocks among equal patches have equal parts of the coarse matrix.
        is_new_part = _first_of_each(members.T @ _hashed(on_patches.kinds))
        has_complex_functions = members.T @ on_patches.is_lossy > 0
        projections *= precision * is_new_part * _complex_products(has_complex_functions)
        assembly = replace(
            counts.kernels,
            fine_cells=graph.sizes.sum(),
            block_entries=counts.entries,
            pattern_entries=counts.entries_per_cell
            * blocks.cells
            @ _first_of_each(blocks.patterns),
            blocks=len(blocks.cells),
        )
        unknowns = blocks.cells * counts.unknowns / graph.sizes.sum()
        condensed = interior.entries + blocks.coordinates**2 + 30 * unknowns
        basis = Work(
            factor_entries=coarse_share * float(coarse.entries),
            factor_products=coarse_share * float(coarse.products),
            condensed_entries=(is_new * parts) @ condensed,
            patches=on_patches.distinct,
            condensed_products=(is_new * _complex_products(blocks.is_lossy)) @ interior.products,
            patch_entries=on_patches.entries,
            patch_products=on_patches.products,
            coarse_entries=precision * on_block @ on_block,
            coarse_products=projections.sum(),
        )
        # A source and its receivers are taken to touch one block and 2^d patches each.
        of_patch = on_patches.corrector_entries / len(patches)
        local = _IN_BLOCKS * (np.mean(condensed) + 2**graph.dim * of_patch)
        everywhere = _IN_BLOCKS * (condensed.sum() + on_patches.corrector_entries)
        of_coarse = float(coarse.entries)
        prices = Prices(
            value=assembly.operations + basis.operations,
            survey=PER_CALL * (of_coarse + local),
            source=PER_LOAD * (of_coarse + local),
            solve=PER_CALL * (of_coarse + everywhere),
            field=PER_LOAD * (of_coarse + everywhere),
        )
        factors = Work(factor_entries=basis.factor_entries, factor_products=basis.factor_products)
        return PassCost(assembly, basis, prices, sources.sum(), factors.operations)

    def _count_blocks(self, patches: Patches, sources: np.ndarray, traits: Traits) -> "_Blocks":
        block_of = patches.block_of
        interfaces = between(self._interfaces, block_of)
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
    corrector_entries: float
    kinds: np.ndarray
    is_lossy: np.ndarray
    are_rounded: bool


def _solve_patches(
    members: sp.csr_array,
    blocks: _Blocks,
    functions: np.ndarray,
    dim: int,
    effort: Effort,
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
    if effort.precision == Precision.LEAN:
        sources = np.where(is_large, np.maximum(_LEAN_SOURCES * sources, functions), sources)
    if effort.family.selection.may_sketch:
        boundary = np.where(is_large, np.minimum(boundary, ROWS_PER_SOURCE * sources), boundary)
    columns = sources + correctors * loaded
    # The inner skeleton consists of width − 1 planes across each axis, and is dissected.
    width = np.maximum(np.diff(members.indptr) ** (1 / dim), 2)
    plane = inner / (dim * (width - 1))
    factors = elimination.of_cubes(plane, 0 * plane, dim, smallest=plane / width ** (dim - 1))
    fluxes = boundary * inner / width**dim
    responses = 4 * factors.products + (2 * factors.entries + fluxes) * columns
    spectrum = sources**2 * (2 * boundary + 8 * sources)
    basis = (inner + sources) * sources * columns
    entries = 4 * factors.entries + (inner + boundary + sources) * columns

    kinds = members @ _hashed(blocks.kinds)
    is_lossy = members @ blocks.is_lossy > 0
    is_new = _first_of_each(kinds)
    is_rounded = is_large & effort.precision.single
    shares = is_new * np.where(is_rounded, _SINGLE_PATCH, 1)
    return _PatchWork(
        distinct=int(is_new.sum()),
        entries=(shares * (1 + is_lossy)) @ entries,
        products=(shares * _complex_products(is_lossy)) @ (responses + spectrum + basis),
        corrector_entries=(inner + sources) @ (loaded + functions),
        kinds=kinds,
        is_lossy=is_lossy,
        are_rounded=bool(is_rounded.any()),
    )


def _complex_products(is_complex: np.ndarray) -> np.ndarray:
    """Return the time of a product in real ones. Four real ones run faster inside a complex one."""
    return np.where(is_complex, 3, 1)


def _hashed(names: np.ndarray) -> np.ndarray:
    """Replace names by random whole numbers, whose exact sums name sets of them."""
    distinct, which = np.unique(names, return_inverse=True)
    return np.random.default_rng(0).integers(2**40, size=len(distinct)).astype(float)[which]


def _first_of_each(names: np.ndarray) -> np.ndarray:
    """Mark one item for each distinct name."""
    marks = np.zeros(len(names))
    marks[np.unique(names, return_index=True)[1]] = 1
    return marks
