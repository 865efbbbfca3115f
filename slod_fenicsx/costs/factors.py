"""The factors of the fine matrix: their size, and what MUMPS takes to make and to use them."""

import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.costs import elimination
from slod_fenicsx.costs.budget import Prices
from slod_fenicsx.costs.elimination import Elimination
from slod_fenicsx.costs.work import Work
from slod_fenicsx.problem.form import Problem

#: The operations for each entry of MUMPS's factors: for a batch of loads, and for each load in it.
PER_CALL, PER_LOAD = 200, 40
#: The refinement of compressed factors makes a load so many times dearer.
_REFINEMENT = 2.8
#: The bytes that MUMPS takes for each entry of exact factors and of compressed ones, with its
#: workspace; and that it and PETSc take for each entry of an element matrix.
_FACTOR_BYTES, _COMPRESSED_BYTES, _MATRIX_BYTES = 24, 6, 40
#: The analysis takes this share of MUMPS's work for each unknown.
_ANALYSIS = 0.5
#: Work in single precision takes this share of the time.
SINGLE = 0.5
#: Compression gains on factors of more than so many products, by this power of the excess.
_COMPRESSIBLE, _COMPRESSION_POWER = 6e9, 0.27


class FineCounts:
    """What the cost of every route follows from. The same on every rank.

    Attributes:
        dim: The dimension of the mesh.
        unknowns: The fine unknowns.
        entries_per_cell: The entries of an element matrix.
        entries: Those of all element matrices.
        kernels: The work that computes these.
    """

    def __init__(self, problem: Problem) -> None:
        """Count the cells and their unknowns."""
        topology = problem.mesh.topology
        dofmap = problem.V.dofmap
        nodes = dofmap.list.shape[1]
        self._problem = problem
        self.dim = topology.dim
        self.unknowns = problem.unknowns
        self.entries_per_cell = (nodes * dofmap.bs) ** 2
        self.entries = float(topology.index_map(topology.dim).size_global) * self.entries_per_cell
        oriented = self.entries * problem.V.element.needs_dof_transformations
        self.kernels = Work(kernel=self.entries * nodes, oriented_entries=oriented)

    def part(self, share: float) -> "FineCounts":
        """Return the counts of a share of the mesh."""
        part = copy.copy(self)
        part.unknowns = round(share * self.unknowns)
        part.entries = share * self.entries
        kernels = self.kernels
        part.kernels = Work(share * kernels.kernel, share * kernels.oriented_entries)
        return part

    def interfaces(self, graph: CoarseGraph) -> sp.coo_array:
        """Return the unknowns between any two coarse cells with a face in common."""
        faces = graph.faces
        dim = graph.dim
        # A face has the half of its rim that the next faces have not.
        counts = (
            np.ones(faces.nnz) if dim == 1 else (faces.data ** (1 / (dim - 1)) - 1) ** (dim - 1)
        )
        per_vertex, _ = _surface_densities(self._problem)
        return sp.coo_array((per_vertex * counts, (faces.row, faces.col)), shape=faces.shape)

    def section(self, cells: np.ndarray) -> np.ndarray:
        """Return the unknowns on a flat cut through cubes of so many fine cells."""
        _, per_section = _surface_densities(self._problem)
        return per_section * cells ** (1 - 1 / self.dim)

    def factors(self, graph: CoarseGraph | None) -> Elimination:
        """Predict the fine factors from a coarse mesh. Without one, the domain counts as a cube."""
        if graph is None:
            section = np.array([self.unknowns ** (1 - 1 / self.dim)])
            return elimination.of_cubes(section, np.zeros(1), self.dim).total()
        interfaces = self.interfaces(graph)
        # An ordering finds flat separators, where the faces of coarse cells may be ragged.
        flat = self.section(np.minimum(graph.sizes[interfaces.row], graph.sizes[interfaces.col]))
        interfaces.data = np.minimum(interfaces.data, flat)
        top, region, border = elimination.of_graph(graph.box, graph.sizes, interfaces)
        cells = np.bincount(region, graph.sizes, len(border))
        return top.total(elimination.of_cubes(self.section(cells), border, self.dim))


def mumps_work(counts: FineCounts, factors: Elimination, compressed: bool = False) -> Work:
    """Return the work that assembles the fine matrix, analyses it and factors it."""
    share = compressed_share(float(factors.products)) if compressed else 1
    return replace(
        counts.kernels,
        matrix_entries=counts.entries,
        fine_unknowns=counts.unknowns,
        factor_entries=share * float(factors.entries),
        factor_products=share * float(factors.products),
    )


def mumps_prices(
    counts: FineCounts,
    factors: Elimination,
    compressed: bool = False,
    assembled: float | None = None,
) -> Prices:
    """Return the prices of the direct route.

    Over a band it keeps its analysis, and only a share of the form is `assembled` at each value.
    """
    entries = float(factors.entries)
    read = (_REFINEMENT if compressed else 1) * (entries + counts.entries)
    factor_bytes = _COMPRESSED_BYTES if compressed else _FACTOR_BYTES
    assembly = replace(counts.kernels, matrix_entries=counts.entries).operations
    kept = 0.0
    if assembled is not None:
        kept = (1 - assembled) * assembly + _ANALYSIS * Work(
            fine_unknowns=counts.unknowns
        ).operations
        assembly *= assembled
    return Prices(
        value=mumps_work(counts, factors, compressed).operations - kept,
        survey=PER_CALL * read,
        source=PER_LOAD * read,
        solve=PER_CALL * read,
        field=PER_LOAD * read,
        nbytes=factor_bytes * entries + _MATRIX_BYTES * counts.entries,
        start=kept,
        assembly=assembly,
    )


def region_prices(counts: FineCounts, factors: Elimination, size: int, rim: int) -> Prices:
    """Return the prices of so many unknowns with a dense rim, whose exterior is condensed.

    `counts` and `factors` are those of the whole problem.
    """
    part = counts.part(size / counts.unknowns)
    section = np.array([size ** (1 - 1 / counts.dim)])
    border = np.array([float(rim)])
    inside = elimination.of_cubes(section, border, counts.dim)
    in_region = inside.total(elimination.of_fronts(border, np.zeros(1)))
    prices = mumps_prices(part, in_region, assembled=1)
    whole = mumps_prices(counts, factors)
    return prices._replace(solve=2 * whole.solve, field=2 * whole.field)


def compressed_share(products: float) -> float:
    """Return the time of a compressed factorisation over that of an exact one."""
    return float(SINGLE * min(_COMPRESSIBLE / max(products, 1), 1) ** _COMPRESSION_POWER)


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
