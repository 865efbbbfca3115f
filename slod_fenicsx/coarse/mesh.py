"""The coarse mesh: a partition of the fine cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import dolfinx
import numpy as np
import numpy.typing as npt

from slod_fenicsx.coarse import boxes
from slod_fenicsx.coarse.fragments import Fragments, find_fragments
from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import tiles
from slod_fenicsx.support.cells import FineGeometry, fingerprint, measure
from slod_fenicsx.support.errors import check_integer, check_unmasked
from slod_fenicsx.support.parallel import collective

#: Distances that differ by less than this, in units of H, are equal. The lowest cell then wins.
_TIE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class CoarseMesh:
    """The coarse mesh 𝒯_H. A coarse cell is any set of fine cells.

    Build one with `boxes` or `from_labels`. Coarse cells have the same numbers on every rank and
    for any number of ranks.

    Attributes:
        mesh: The fine mesh.
        labels: The coarse cell of each fine cell that this rank owns.
        H: The box size, or the median width of the coarse cells, (gdim,).
        centres: The centre of mass of each coarse cell, (num_cells, gdim).
    """

    mesh: dolfinx.mesh.Mesh
    labels: np.ndarray
    H: np.ndarray
    centres: np.ndarray
    _graph: CoarseGraph = field(repr=False)
    _fingerprint: int = field(repr=False)

    @classmethod
    def boxes(cls, mesh: dolfinx.mesh.Mesh, H: npt.ArrayLike) -> CoarseMesh:
        """Bin the fine cells, by midpoint, into boxes that start at the mesh's lowest corner.

        A box that a wall cuts in two gives two coarse cells. A part of under 40% of a box joins
        a neighbour. Collective.

        Args:
            mesh: The fine mesh.
            H: The side length of a box, or one length per axis.
        """
        return cls._boxes(mesh, measure(mesh), H)

    @classmethod
    def _boxes(
        cls,
        mesh: dolfinx.mesh.Mesh,
        fine: FineGeometry,
        H: npt.ArrayLike,
        graded: Mapping[int, np.ndarray] | None = None,
    ) -> CoarseMesh:
        """Bin fine cells that have been measured already. Collective.

        Along some axes the boxes may be `graded`, with widths of their own, of at least H.
        """
        size = boxes.box_size(H, fine)
        # There is room for a last, partial box, and for a point that rounding puts beyond it.
        shape = tuple((fine.extent / size).astype(int) + 2)
        box = boxes.box_index(fine.midpoints, fine.origin, size)
        for axis, widths in (graded or {}).items():
            box[:, axis] = np.searchsorted(
                np.cumsum(widths)[:-1], fine.midpoints[:, axis] - fine.origin[axis]
            )
        box_labels = np.ravel_multi_index(tuple(box.T), shape)
        fragments = find_fragments(mesh, fine, box_labels)
        size = np.minimum(size, fine.extent)
        union, label = boxes.merge(fragments, size, float(size.prod()))
        index = np.column_stack(np.unravel_index(label, shape))
        coarse = cls._build(mesh, fragments, union, size, index, by_box=True)
        for axis, widths in (graded or {}).items():
            np.maximum(coarse._graph.widths, widths[index[:, axis]], out=coarse._graph.widths)
        return coarse

    @classmethod
    def from_labels(cls, mesh: dolfinx.mesh.Mesh, labels: npt.ArrayLike) -> CoarseMesh:
        """Make one coarse cell of all fine cells with the same label. Collective.

        Args:
            mesh: The fine mesh.
            labels: One global integer per owned fine cell. The labels need not be consecutive;
                the coarse cells are numbered in their ascending order.
        """
        fine = measure(mesh)
        with collective(mesh.comm):
            check_unmasked(labels, "labels")
            given = np.asarray(labels)
            if given.size and given.dtype.kind not in "iu":
                raise TypeError(f"labels must be integers, not {given.dtype}.")
            if given.shape != fine.volumes.shape:
                raise ValueError(
                    f"labels must hold one integer per owned fine cell: rank {mesh.comm.rank} owns "
                    f"{len(fine.volumes)} cells, and labels has shape {given.shape}. Leave out "
                    "the ghost cells, which come last."
                )
        fragments = find_fragments(mesh, fine, given.astype(np.int64))
        _, union = np.unique(fragments.labels, return_inverse=True)
        lower, upper = fragments.bounds(union)
        size = np.median(upper - lower, axis=0)
        _, _, centres = fragments.totals(union)
        index = boxes.box_index(centres, fine.origin, size)
        return cls._build(mesh, fragments, union, size, index, by_box=False)

    @classmethod
    def _build(
        cls,
        mesh: dolfinx.mesh.Mesh,
        fragments: Fragments,
        union: np.ndarray,
        H: np.ndarray,
        index: np.ndarray,
        by_box: bool,
    ) -> CoarseMesh:
        """Make the coarse mesh in which fragment i lies in the cell `union[i]`. Collective."""
        sizes, volumes, centres = fragments.totals(union)
        lower, upper = fragments.bounds(union)
        contacts = fragments.contacts(union)
        widths = np.full(len(index), H.max())
        graph = CoarseGraph(
            contacts, index, H, widths, by_box, sizes, volumes, centres, lower, upper
        )
        labels = union[fragments.of_cell].astype(np.int32)
        for array in (labels, H, centres):
            array.flags.writeable = False
        return cls(mesh, labels, H, centres, graph, fingerprint(mesh))

    @property
    def num_cells(self) -> int:
        """The number of coarse cells on all ranks together."""
        return len(self.centres)

    def patch(self, cell: int, oversampling: int) -> np.ndarray:
        """Return the coarse cells of the patch N^ℓ(T), ascending."""
        order = check_integer("oversampling", oversampling, 1)
        row = self._graph.patches(order)[[self._check_cell(cell)]]
        return np.sort(row.indices)

    def cell_at(self, point: npt.ArrayLike) -> int:
        """Return the coarse cell whose centre is nearest to a point of shape (gdim,)."""
        check_unmasked(point, "point")
        x = np.atleast_1d(np.asarray(point, dtype=float))
        if x.shape != self.H.shape or not np.isfinite(x).all():
            raise ValueError(f"point must be {len(self.H)} finite coordinates, not {point!r}.")
        distances = np.linalg.norm((self.centres - x) / self.H, axis=1)
        return int(np.argmax(distances <= distances.min() + _TIE))

    def function(self, values: npt.ArrayLike) -> dolfinx.fem.Function:
        """Return the piecewise constant function with one value per coarse cell. Collective."""
        with collective(self.mesh.comm):
            check_unmasked(values, "values")
            given = np.asarray(values)
            if given.shape != (self.num_cells,):
                raise ValueError(
                    f"values must hold one number per coarse cell, shape ({self.num_cells},), "
                    f"not {given.shape}."
                )
        space = dolfinx.fem.functionspace(self.mesh, ("DG", 0))
        function = dolfinx.fem.Function(space)
        dofs = space.dofmap.list[: len(self.labels), 0]
        function.x.array[dofs] = given[self.labels]
        function.x.scatter_forward()
        return function

    def _tile(self, cell: int, oversampling: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the coarse cells of the core that holds a cell, and those of its patch."""
        patches = tiles(self._graph, oversampling)
        tile = patches.patch_of[cell]
        in_core = patches.patch_of == tile
        in_patch = np.isin(patches.block_of, patches.blocks(tile))
        return np.flatnonzero(in_core), np.flatnonzero(in_patch)

    def _check_cell(self, cell: int) -> int:
        if check_integer("cell", cell, 0) >= self.num_cells:
            raise ValueError(f"cell must be below {self.num_cells}, the number of coarse cells.")
        return int(cell)

    def __repr__(self) -> str:
        """Give the number and size of the cells."""
        return f"CoarseMesh({self.num_cells} cells, H = {' × '.join(f'{h:.4g}' for h in self.H)})"
