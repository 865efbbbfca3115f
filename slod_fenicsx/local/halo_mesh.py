"""A serial DOLFINx copy of some coarse cells, from which the submesh route cuts its patches."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.fine.cell_matrix import FIXED
from slod_fenicsx.fine.problem import Domain
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.arrays import groups_of
from slod_fenicsx.support.parallel import Router


@dataclass(frozen=True)
class PatchProblem:
    """The user's form on the submesh of one patch.

    Attributes:
        V: The space on the submesh.
        form: The form on it.
        dofs: The global degree of freedom behind each of V's; −1 where a condition fixes it.
        slots: For each cell of the submesh, the position of its coarse cell in the patch.
    """

    V: fem.FunctionSpace
    form: fem.Form[Any]
    dofs: np.ndarray
    slots: np.ndarray


class HaloMesh:
    """The fine cells of some coarse cells, with all that the form needs on them."""

    def __init__(self, region: Region, cells: np.ndarray) -> None:
        """Fetch the fine cells from their owners. Collective."""
        problem, labels = region.problem, region.coarse.labels
        self._problem, mesh, V = problem, problem.mesh, problem.V
        wanted = [
            np.flatnonzero(np.isin(labels, c)) for c in region.comm.allgather(np.unique(cells))
        ]
        fine = np.concatenate(wanted)
        send = Router(region.comm, np.repeat(np.arange(len(wanted)), list(map(len, wanted)))).send

        def to_global(index_map: Any, local: np.ndarray) -> np.ndarray:
            return index_map.local_to_global(local.ravel()).reshape(local.shape)

        nodes, dofs = mesh.geometry.dofmaps[0][fine], V.dofmap.list[fine]
        x = send(mesh.geometry.x[nodes][:, :, : mesh.geometry.dim])
        nodes = send(to_global(mesh.geometry.index_map(), nodes))
        fixed = region.roles[dofs] == FIXED
        self._dofs = send(np.where(fixed, -1, to_global(V.dofmap.index_map, dofs)))
        self._values = {
            c: send(_blocks(c)[c.function_space.dofmap.list[fine]])
            for c in _coefficients(problem.a)
        }
        # One bit per local facet, or one for the cell, says where each integral runs.
        self._bits = []
        for domain in problem.domains:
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

    def cut(self, cells: np.ndarray) -> PatchProblem:
        """Make the submesh of a patch and put the form on it."""
        dim = self._mesh.topology.dim
        parts = [self._fine_cells[cell] for cell in cells]
        fine = np.concatenate(parts).astype(np.int32)
        order = np.argsort(fine)
        submesh, cell_map, *_ = dolfinx.mesh.create_submesh(self._mesh, dim, fine[order])
        parents = cell_map.sub_topology_to_topology(np.arange(len(fine), dtype=np.int32), False)
        slots = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        record = self._record[parents]

        # A cell keeps the order of its vertices, so its local degrees of freedom keep theirs.
        V = fem.functionspace(submesh, self._problem.V.ufl_element())
        dofs = np.empty(V.dofmap.index_map.size_local, dtype=np.int64)
        dofs[V.dofmap.list] = self._dofs[record]
        coefficients = {}
        for original, values in self._values.items():
            copy: Any = fem.Function(fem.functionspace(submesh, original.ufl_element()))
            _blocks(copy)[copy.function_space.dofmap.list] = values[record]
            coefficients[original] = copy
        domains = []
        for domain, bits in zip(self._problem.domains, self._bits, strict=True):
            entities = np.argwhere(np.unpackbits(bits[record, None], axis=1, bitorder="little"))
            width = domain.entities.shape[1]
            domains.append(Domain(domain.type, domain.id, entities[:, :width].astype(np.int32)))
        submesh.topology.create_connectivity(dim - 1, dim)
        submesh.topology.create_connectivity(dim, dim - 1)
        form = self._problem.bind(V, domains, coefficients)
        return PatchProblem(V, form, dofs, slots[order][np.searchsorted(fine[order], parents)])


def can_copy_coefficients(a: ufl.Form) -> bool:
    """Tell whether all coefficients of a form can be copied to a submesh cell by cell."""
    return not any(c.function_space.element.needs_dof_transformations for c in a.coefficients())


def _coefficients(a: ufl.Form) -> tuple[Any, ...]:
    if not can_copy_coefficients(a):
        raise ValueError(
            "The submesh route cannot copy a coefficient in an H(div) or H(curl) space. "
            "Interpolate it into a DG space, or use local_solver='condensed'."
        )
    return tuple(a.coefficients())


def _blocks(function: Any) -> np.ndarray:
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)
