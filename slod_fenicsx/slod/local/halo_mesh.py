"""A serial DOLFINx copy of some blocks, from which the submesh solver cuts its patches."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.integrals import Domain, bind
from slod_fenicsx.slod.fine.blocks import Blocks, by_element
from slod_fenicsx.slod.fine.elements import transformations
from slod_fenicsx.support import compat
from slod_fenicsx.support.arrays import groups_of
from slod_fenicsx.support.cells import has_seam
from slod_fenicsx.support.parallel import Exchange


@dataclass(frozen=True)
class PatchProblem:
    """The user's form on the submesh of one patch, with m fine cells.

    Attributes:
        V: The space on the submesh.
        form: The form on it.
        cell_dofs: (m, p) the degrees of freedom of each cell.
        dofs: The global degree of freedom behind each of V's; −1 where a condition fixes it.
        basis: The basis of the whole mesh in terms of that of V. Edges may be oriented otherwise.
        slots: (m,) the position of each cell's block in the patch.
        sources: (m, p) the indicator function in that block that each row of a cell belongs to.
    """

    V: fem.FunctionSpace
    form: fem.Form
    cell_dofs: np.ndarray
    dofs: np.ndarray
    basis: sp.csr_array
    slots: np.ndarray
    sources: np.ndarray


def check_copyable(problem: Problem) -> None:
    """Raise unless the form can be put on a submesh. Collective."""
    reason = None
    if not isinstance(problem.a, ufl.Form):
        reason = "a form that is already compiled. Pass it as written"
    elif problem.a.integrals_by_type("interior_facet"):
        reason = "integrals over interior facets (dS). Leave them out"
    elif any(c.function_space.element.needs_dof_transformations for c in problem.a.coefficients()):
        reason = "a coefficient in an H(div) or H(curl) space. Interpolate it into a DG space"
    elif has_seam(problem.mesh):
        reason = "the seam of a periodic mesh. Try it on a mesh without one"
    if reason:
        raise ValueError(
            f"The submesh solver cannot copy {reason}, or use local_solver='condensed'."
        )


class HaloMesh:
    """The fine cells of some blocks, with all that the form needs on them."""

    def __init__(self, blocks: Blocks, wanted: np.ndarray) -> None:
        """Fetch the fine cells from their owners. Collective."""
        problem = blocks.problem
        elements = blocks.elements
        mesh = problem.mesh
        self._problem = problem
        self._compiled, self._domains = problem.compile_numbered(problem.a)

        # Each rank sends its fine cells to all ranks that want their blocks.
        block_of = blocks.block_of[elements.labels]
        for_ranks = [np.flatnonzero(np.isin(block_of, b)) for b in problem.comm.allgather(wanted)]
        cells = np.concatenate(for_ranks)
        send = Exchange(problem.comm, _part_numbers(for_ranks)).send

        # What arrives has one *record* for each fine cell.
        nodes = compat.nodes_of_cells(mesh)[cells]
        x = send(mesh.geometry.x[nodes][:, :, : mesh.geometry.dim])
        global_nodes = send(_to_global(mesh.geometry.index_map(), nodes))
        self._dofs = send(_global_dofs(problem, elements.dofs(cells)))
        self._sources = send(_sources_of_rows(blocks)[cells])
        self._bases = send(transformations(problem.V, cells)) if elements.oriented else None
        self._values = {
            c: send(_nodes(c)[c.function_space.dofmap.list[cells]])
            for c in problem.a.coefficients()
        }
        self._bits = [send(_to_bits(domain, len(block_of))[cells]) for domain in self._domains]
        block_of_record = send(block_of[cells])
        if len(block_of_record) == 0:
            return

        self._mesh = _serial_mesh(mesh, global_nodes, x)
        self._record_of = self._mesh.topology.original_cell_index
        block_of_cell = block_of_record[self._record_of]
        self._fine_cells = {block_of_cell[group[0]]: group for group in groups_of(block_of_cell)}

    def cut(self, blocks: np.ndarray) -> PatchProblem:
        """Make the submesh of a patch and put the form on it."""
        submesh, records, slots = self._submesh(blocks)
        # A cell keeps the order of its vertices, so its local degrees of freedom keep theirs.
        V = fem.functionspace(submesh, self._problem.V.ufl_element())
        bs = V.dofmap.bs
        cell_dofs = (bs * V.dofmap.list[:, :, None] + np.arange(bs)).reshape(len(records), -1)
        dofs = np.empty(bs * V.dofmap.index_map.size_local, dtype=np.int64)
        dofs[cell_dofs] = self._dofs[records]
        form = self._form(V, records)
        basis = self._basis(V, records, cell_dofs, len(dofs))
        return PatchProblem(V, form, cell_dofs, dofs, basis, slots, self._sources[records])

    def _submesh(self, blocks: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return a submesh, and for each of its cells the record and the position of its block."""
        of_blocks = [self._fine_cells[block] for block in blocks]
        cells = np.concatenate(of_blocks).astype(np.int32)
        order = np.argsort(cells)
        cells = cells[order]
        slots = _part_numbers(of_blocks)[order]
        dim = self._mesh.topology.dim
        submesh, cell_map, *_ = dolfinx.mesh.create_submesh(self._mesh, dim, cells)
        parents = cell_map.sub_topology_to_topology(np.arange(len(cells), dtype=np.int32), False)
        return submesh, self._record_of[parents], slots[np.searchsorted(cells, parents)]

    def _form(self, V: fem.FunctionSpace, records: np.ndarray) -> fem.Form:
        """Return the user's form on a submesh, with copies of its coefficients."""
        submesh = V.mesh
        coefficients = {}
        for original, values in self._values.items():
            copy: Any = fem.Function(fem.functionspace(submesh, original.ufl_element()))
            _nodes(copy)[copy.function_space.dofmap.list] = values[records]
            coefficients[original] = copy
        domains = [
            _from_bits(domain, bits[records])
            for domain, bits in zip(self._domains, self._bits, strict=True)
        ]
        dim = submesh.topology.dim
        submesh.topology.create_connectivity(dim - 1, dim)
        submesh.topology.create_connectivity(dim, dim - 1)
        return bind(self._compiled, V, domains, coefficients)

    def _basis(
        self, V: fem.FunctionSpace, records: np.ndarray, cell_dofs: np.ndarray, size: int
    ) -> sp.csr_array:
        """Return the basis of the whole mesh in terms of that of V."""
        if self._bases is None:
            return sp.eye_array(size, format="csr")
        num_cells, p = cell_dofs.shape
        change = self._bases[records] @ np.linalg.inv(transformations(V, np.arange(num_cells)))
        # Each degree of freedom takes its row from the first cell that holds it.
        _, first = np.unique(cell_dofs, return_index=True)
        cell, local_row = np.divmod(first, p)
        rows = np.arange(size).repeat(p)
        columns = cell_dofs[cell].ravel()
        return sp.csr_array((change[cell, local_row].ravel(), (rows, columns)), shape=(size, size))


def _part_numbers(parts: list[np.ndarray]) -> np.ndarray:
    """Return, for each entry of some concatenated arrays, the number of its array."""
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def _to_global(index_map: Any, local: np.ndarray) -> np.ndarray:
    return index_map.local_to_global(local.ravel()).reshape(local.shape)


def _global_dofs(problem: Problem, dofs: np.ndarray) -> np.ndarray:
    """Return the global numbers of some degrees of freedom, and −1 for those that are fixed."""
    dofmap = problem.V.dofmap
    nodes, components = np.divmod(dofs, dofmap.bs)
    numbers = dofmap.bs * _to_global(dofmap.index_map, nodes) + components
    return np.where(problem.fixed[dofs], -1, numbers)


def _sources_of_rows(blocks: Blocks) -> np.ndarray:
    """Return the indicator function that each row of each element belongs to. Collective."""

    def of_block(number: int) -> np.ndarray:
        return blocks.own[number].matrix.structure.sources

    return by_element(blocks, of_block, (blocks.elements.size,), np.int32)


def _to_bits(domain: Domain, num_cells: int) -> np.ndarray:
    """Say where an integral runs, in one byte for each cell.

    Bit f stands for the local facet f. An integral over cells uses bit 0.
    """
    entities = domain.entities[domain.entities[:, 0] < num_cells]
    # The entities of an integral over cells have no second column, so this sum is zero for them.
    local_facets = entities[:, 1:].sum(axis=1).astype(np.uint8)
    bits = np.zeros(num_cells, dtype=np.uint8)
    np.bitwise_or.at(bits, entities[:, 0], 1 << local_facets)
    return bits


def _from_bits(domain: Domain, bits: np.ndarray) -> Domain:
    """Return the domain of the same integral on a submesh, given the bits of its cells."""
    entities = np.argwhere(np.unpackbits(bits[:, None], axis=1, bitorder="little"))
    width = domain.entities.shape[1]
    return Domain(domain.type, domain.id, entities[:, :width].astype(np.int32))


def _serial_mesh(mesh: Any, nodes: np.ndarray, x: np.ndarray) -> Any:
    """Return a mesh on this rank alone, given the nodes of its cells and their coordinates."""
    _, first, connectivity = np.unique(nodes, return_index=True, return_inverse=True)
    points = x.reshape(-1, x.shape[2])[first]
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, connectivity, domain, points)


def _nodes(function: Any) -> np.ndarray:
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)
