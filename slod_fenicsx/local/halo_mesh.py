"""A serial DOLFINx copy of some blocks, from which the submesh route cuts its patches."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.fine.blocks import Blocks, by_element
from slod_fenicsx.fine.elements import transformations
from slod_fenicsx.fine.integrals import Domain, bind
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.arrays import groups_of
from slod_fenicsx.support.parallel import Router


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
    form: fem.Form[Any]
    cell_dofs: np.ndarray
    dofs: np.ndarray
    basis: sp.csr_array
    slots: np.ndarray
    sources: np.ndarray


def check_copyable(problem: Problem) -> None:
    """Raise unless the form can be put on a submesh."""
    reason = None
    if not isinstance(problem.a, ufl.Form):
        reason = "a form that is already compiled. Pass it as written"
    elif problem.a.integrals_by_type("interior_facet"):
        reason = "integrals over interior facets (dS). Leave them out"
    elif any(c.function_space.element.needs_dof_transformations for c in problem.a.coefficients()):
        reason = "a coefficient in an H(div) or H(curl) space. Interpolate it into a DG space"
    if reason:
        raise ValueError(
            f"The submesh route cannot copy {reason}, or use local_solver='condensed'."
        )


class HaloMesh:
    """The fine cells of some blocks, with all that the form needs on them."""

    def __init__(self, blocks: Blocks, wanted: np.ndarray) -> None:
        """Fetch the fine cells from their owners. Collective."""
        problem, elements = blocks.problem, blocks.elements
        self._problem, mesh, V = problem, problem.mesh, problem.V
        self._compiled, self._domains = problem.compile_numbered(problem.a)
        labels = blocks.block_of[elements.labels]
        parts = [np.flatnonzero(np.isin(labels, b)) for b in problem.comm.allgather(wanted)]
        fine = np.concatenate(parts)
        send = Router(problem.comm, np.repeat(np.arange(len(parts)), list(map(len, parts)))).send

        def to_global(index_map: Any, local: np.ndarray) -> np.ndarray:
            return index_map.local_to_global(local.ravel()).reshape(local.shape)

        nodes, dofs, bs = mesh.geometry.dofmaps[0][fine], elements.dofs(fine), V.dofmap.bs
        x = send(mesh.geometry.x[nodes][:, :, : mesh.geometry.dim])
        nodes = send(to_global(mesh.geometry.index_map(), nodes))
        everywhere = bs * to_global(V.dofmap.index_map, dofs // bs) + dofs % bs
        self._dofs = send(np.where(problem.fixed[dofs], -1, everywhere))
        own, shape = blocks.own, (elements.size,)
        sources = by_element(blocks, lambda b: own[b].matrix.structure.sources, shape, np.int32)
        self._sources = send(sources[fine])
        self._bases = send(transformations(V, fine)) if elements.oriented else None
        self._values = {
            c: send(_nodes(c)[c.function_space.dofmap.list[fine]]) for c in problem.a.coefficients()
        }
        # One bit per local facet, or one for the cell, says where each integral runs.
        self._bits = []
        for domain in self._domains:
            bits = np.zeros(len(labels), dtype=np.uint8)
            entities = domain.entities[domain.entities[:, 0] < len(labels)]
            np.bitwise_or.at(
                bits, entities[:, 0], 1 << entities[:, 1:].sum(axis=1).astype(np.uint8)
            )
            self._bits.append(send(bits[fine]))
        labels = send(labels[fine])
        if len(labels) == 0:
            return

        _, first, connectivity = np.unique(nodes, return_index=True, return_inverse=True)
        domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
        self._mesh = dolfinx.mesh.create_mesh(
            MPI.COMM_SELF, connectivity, domain, x.reshape(-1, x.shape[2])[first]
        )
        self._record = self._mesh.topology.original_cell_index
        labels = labels[self._record]
        self._fine_cells = {labels[rows[0]]: rows for rows in groups_of(labels)}

    def cut(self, blocks: np.ndarray) -> PatchProblem:
        """Make the submesh of a patch and put the form on it."""
        dim = self._mesh.topology.dim
        parts = [self._fine_cells[block] for block in blocks]
        fine = np.concatenate(parts).astype(np.int32)
        order = np.argsort(fine)
        submesh, cell_map, *_ = dolfinx.mesh.create_submesh(self._mesh, dim, fine[order])
        parents = cell_map.sub_topology_to_topology(np.arange(len(fine), dtype=np.int32), False)
        slots = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        slots, record = slots[order][np.searchsorted(fine[order], parents)], self._record[parents]

        # A cell keeps the order of its vertices, so its local degrees of freedom keep theirs.
        V = fem.functionspace(submesh, self._problem.V.ufl_element())
        bs = V.dofmap.bs
        cell_dofs = (bs * V.dofmap.list[:, :, None] + range(bs)).reshape(len(fine), -1)
        dofs = np.empty(bs * V.dofmap.index_map.size_local, dtype=np.int64)
        dofs[cell_dofs] = self._dofs[record]
        coefficients = {}
        for original, values in self._values.items():
            copy: Any = fem.Function(fem.functionspace(submesh, original.ufl_element()))
            _nodes(copy)[copy.function_space.dofmap.list] = values[record]
            coefficients[original] = copy
        domains = []
        for domain, bits in zip(self._domains, self._bits, strict=True):
            entities = np.argwhere(np.unpackbits(bits[record, None], axis=1, bitorder="little"))
            width = domain.entities.shape[1]
            domains.append(Domain(domain.type, domain.id, entities[:, :width].astype(np.int32)))
        submesh.topology.create_connectivity(dim - 1, dim)
        submesh.topology.create_connectivity(dim, dim - 1)
        form = bind(self._compiled, V, domains, coefficients)
        basis = sp.eye_array(len(dofs), format="csr")
        if self._bases is not None:
            change = self._bases[record] @ np.linalg.inv(transformations(V, np.arange(len(fine))))
            cell, row = np.divmod(np.unique(cell_dofs, return_index=True)[1], cell_dofs.shape[1])
            where = np.arange(len(dofs)).repeat(cell_dofs.shape[1]), cell_dofs[cell].ravel()
            basis = sp.csr_array((change[cell, row].ravel(), where), shape=basis.shape)
        return PatchProblem(V, form, cell_dofs, dofs, basis, slots, self._sources[record])


def _nodes(function: Any) -> np.ndarray:
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)
