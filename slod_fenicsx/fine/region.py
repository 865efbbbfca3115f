"""The coarse cells that a rank works on: its own batch, and the halo that its patches reach."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.cell_matrix import assemble_cells
from slod_fenicsx.fine.elements import ElementSource
from slod_fenicsx.fine.kinds import NB, NI, Kinds
from slod_fenicsx.fine.layout import Layout, dof_roles
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.arrays import Pool, groups_of, ranges
from slod_fenicsx.support.parallel import Router, collective, on_any_rank, reduce_all, swap

#: Element matrices travel in rounds of about this many entries per rank.
_ROUND = 2**19


class Region:
    """The fine problem, cut into coarse cells. Arrays have one entry per global coarse cell.

    Attributes:
        owner: The rank whose batch holds each cell.
        owned: This rank's batch, ascending.
        rounding: The relative difference up to which matrix entries count as equal.
        roles: The role of each owned and ghost degree of freedom.
        kinds: The distinct cell matrices on this rank.
        kind: The kind of each cell; −1 outside the batch and its halo.
        num_interior: The number of interior degrees of freedom of each cell.
        num_skeleton: The number of its skeleton degrees of freedom.
        skeleton_start: Where these start in `skeleton` and `sharing`.
        skeleton: Their global numbers.
        sharing: The number of cells that share each of them.
        medium: The integrals of κ² and A over each cell; see `Elements`.
        symmetric: Whether the form is complex symmetric.
        layout: The map to DOLFINx's vectors.
    """

    def __init__(self, problem: Problem, coarse: CoarseMesh) -> None:
        """Assemble the matrix of each coarse cell on its owner. Collective."""
        self.problem, self.coarse, self.graph = problem, coarse, coarse._graph
        self.comm: MPI.Comm = problem.comm
        n, dim = coarse.centres.shape
        self.owner = self.graph.partition(self.comm.size, self.graph.sizes)
        self.owned = np.flatnonzero(self.owner == self.comm.rank)
        self.rounding = self._rounding()
        self.kinds = Kinds(dim, self.rounding)
        self.kind = np.full(n, -1)
        self.medium = np.zeros((n, 1 + dim), dtype=complex)
        self.roles = dof_roles(problem.V, coarse.labels, problem.bcs)

        dofs, loads = Pool(np.int64), Pool(float)
        for labels, medium, *arrays in self._rounds():
            with collective(self.comm):
                cells, first = np.unique(labels, return_index=True)
                self.medium[cells] = np.add.reduceat(medium, first)
                matrices, free, load = assemble_cells(np.append(first, len(labels)), *arrays)
                self.kind[cells] = [self.kinds.add(matrix) for matrix in matrices]
                dofs.append(free)
                loads.append(load)
        self.kinds.close()
        self.symmetric = not on_any_rank(self.comm, not self.kinds.symmetric)
        reduce_all(self.comm, self.medium)

        sizes = np.zeros((2, n), dtype=np.int64)
        sizes[:, self.owned] = self.kinds.table[self.kind[self.owned]][:, [NI, NB]].T
        self.layout = Layout(problem.V, sizes.sum(axis=0), dofs.array, loads.array)
        self.num_interior, self.num_skeleton = reduce_all(self.comm, sizes)
        self.skeleton, self.sharing = Pool(np.int64), Pool(np.int16)
        self.skeleton_start = np.full(n, -1)
        first = self.layout.start[self.owned] + self.num_interior[self.owned]
        slots = ranges(first, self.num_skeleton[self.owned])
        self._add_skeletons(self.owned, dofs.array[slots], self.layout.sharing[slots])

    def _rounding(self) -> float:
        """Return how much rounded coordinates alone make equal element matrices differ."""
        graph = self.graph
        h = np.median((graph.volumes / graph.sizes) ** (1 / graph.box.shape[1]))
        reach = max(np.abs(graph.lower).max(), np.abs(graph.upper).max())
        return float(np.clip(2e-15 * reach / h, 1e-13, 1e-9))

    def _rounds(self) -> Iterator[list[np.ndarray]]:
        """Yield the element data of this rank's batch, sorted, a few coarse cells at a time."""
        V, labels = self.problem.V, self.coarse.labels
        elements = ElementSource(self.problem)
        entries = self.graph.sizes * V.dofmap.list.shape[1] ** 2
        round_of = np.zeros(len(entries), dtype=np.int64)
        for batch in groups_of(self.owner):
            round_of[batch] = (np.cumsum(entries[batch]) - entries[batch]) // _ROUND
        order = np.argsort(round_of[labels] * len(entries) + labels, kind="stable")
        ends = np.searchsorted(round_of[labels[order]], np.unique(round_of), side="right")
        index_map = V.dofmap.index_map
        to_global = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])

        for cells in np.split(order, ends[:-1]):
            with collective(self.comm):
                data = elements(cells)
                if not np.isfinite(data.matrices.sum()):
                    cell = labels[cells[np.isfinite(data.matrices).all(axis=(1, 2)).argmin()]]
                    raise ValueError(
                        f"The form is NaN or infinite in {self.graph.place(cell)}. Look there for "
                        "a division by zero in a coefficient, or for a degenerate fine cell."
                    )
            dofs = np.take(V.dofmap.list, cells, axis=0)
            arrays = labels[cells], data.medium, to_global[dofs], self.roles[dofs]
            router = Router(self.comm, self.owner[labels[cells]])
            arrived = [router.send(a) for a in (*arrays, data.points, data.matrices, data.loads)]
            if (np.diff(arrived[0]) < 0).any():
                by_cell = np.argsort(arrived[0], kind="stable")
                arrived = [array.take(by_cell, axis=0) for array in arrived]
            yield arrived

    def _add_skeletons(self, cells: np.ndarray, dofs: np.ndarray, sharing: np.ndarray) -> None:
        sizes = self.num_skeleton[cells]
        self.skeleton_start[cells] = self.skeleton.append(dofs) + np.cumsum(sizes) - sizes
        self.sharing.append(sharing)

    def skeleton_rows(self, cells: np.ndarray) -> np.ndarray:
        """Return the positions in `skeleton` and `sharing` of several cells, cell after cell."""
        return ranges(self.skeleton_start[cells], self.num_skeleton[cells])

    def fetch(self, cells: np.ndarray) -> None:
        """Add to the halo those of the cells that are not here yet. Collective."""
        missing = np.unique(cells[self.kind[cells] < 0])
        wanted = [missing[self.owner[missing] == rank] for rank in range(self.comm.size)]
        parcels = []
        for asked in swap(self.comm, wanted):
            kinds, kind = np.unique(self.kind[asked], return_inverse=True)
            rows = self.skeleton_rows(asked)
            matrices = [self.kinds.matrix(k) for k in kinds]
            parcels.append((matrices, kind, self.skeleton.array[rows], self.sharing.array[rows]))
        for asked, (matrices, kind, *skeleton) in zip(
            wanted, swap(self.comm, parcels), strict=True
        ):
            self.kind[asked] = np.array([self.kinds.add(m) for m in matrices], dtype=int)[kind]
            self._add_skeletons(asked, *skeleton)
        self.kinds.close()

    def condense(self) -> None:
        """Eliminate the interior of every cell here. Collective."""
        with collective(self.comm):
            singular = self.kinds.condense()
            if len(singular):
                cell = int(np.argmax(self.kind == singular[0]))
                raise ValueError(
                    f"The form is singular inside {self.graph.place(cell)}: it vanishes there, or "
                    "κ² is an eigenvalue of that cell. Check the coefficients, or reduce H."
                )
