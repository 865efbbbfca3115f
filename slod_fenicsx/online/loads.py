"""From the loads that users give to sparse columns on the free degrees of freedom."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.spatial import KDTree
from ufl.classes import Zero

from slod_fenicsx.fine.cell_matrix import FIXED
from slod_fenicsx.fine.problem import check_linear, check_one_mesh, same_space
from slod_fenicsx.fine.region import Region
from slod_fenicsx.physics.points import PointSource, PointValues
from slod_fenicsx.support.arrays import ranges, stable_order, starts
from slod_fenicsx.support.parallel import collective, on_any_rank
from slod_fenicsx.support.petsc import PETSc

#: A linear form, a point source, an assembled vector, or a tuple of these to be summed.
type Load = ufl.Form | fem.Form | PointSource | dolfinx.la.Vector | PETSc.Vec | tuple[Load, ...]


class LoadAssembler:
    """Turns loads and points into columns over the owned degrees of freedom. All is collective."""

    def __init__(self, region: Region) -> None:
        """Remember the space."""
        self._region, self._problem, self._V = region, region.problem, region.problem.V
        self._owned = self._V.dofmap.index_map.size_local

    def column(self, load: Load) -> sp.csc_array:
        """Return one load as an (owned dofs, 1) matrix."""
        if isinstance(load, tuple) and load:
            return sp.csc_array(sum((self.column(term) for term in load[1:]), self.column(load[0])))
        if isinstance(load, PointSource):
            return self.point_sources([load])
        with collective(self._region.comm):
            check_load(load, self._V)
        if isinstance(load, ufl.BaseForm) and not load.arguments():
            return sp.csc_array((self._owned, 1), dtype=complex)
        vector: Any = load
        if isinstance(load, ufl.BaseForm | fem.Form):
            vector = fem.assemble_vector(fem.form(load))
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
        array = vector.array_r if isinstance(vector, PETSc.Vec) else vector.array
        return self._sparse(array, "The load")

    def point_sources(self, sources: Sequence[PointSource]) -> sp.csc_array:
        """Return one column for each source, from a single search for all their points."""
        matrix = self.free(self.points(np.vstack([s.points for s in sources]), "point source"))
        counts = np.diff(matrix.indptr)
        values = matrix.data * np.repeat(np.concatenate([s.amplitudes for s in sources]), counts)
        column = np.repeat(np.arange(len(sources)), [len(s.points) for s in sources])
        where = matrix.indices, np.repeat(column, counts)
        return sp.csc_array((values, where), (self._owned, len(sources)))

    def columns(self, loads: Iterable[Load]) -> Iterator[sp.csc_array]:
        """Yield each load as by `column`. A generator is advanced only as they are asked for."""
        listed: Sequence[Any] = loads if isinstance(loads, Sequence) else ()
        shapes = {s.points.shape[1:] if isinstance(s, PointSource) else None for s in listed}
        if len(shapes) == 1 and None not in shapes:
            matrix = self.point_sources(listed)
            return (matrix[:, j : j + 1] for j in range(len(listed)))
        return map(self.column, loads)

    def _sparse(self, array: np.ndarray, name: str) -> sp.csc_array:
        rows = np.flatnonzero(array[: self._owned] != 0).astype(np.int32)
        rows = rows[self._region.roles[rows] != FIXED]
        values = array[rows].astype(complex, copy=False)
        if on_any_rank(self._region.comm, not np.isfinite(values).all()):
            raise ValueError(f"{name} has NaN or infinite entries. Check its coefficients.")
        return sp.csc_array((values, rows, [0, len(rows)]), shape=(self._owned, 1))

    def free(self, columns: sp.csc_array) -> sp.csc_array:
        """Return the columns without their entries on fixed degrees of freedom."""
        kept = columns.astype(complex)
        kept.data *= self._region.roles[kept.indices] != FIXED
        kept.eliminate_zeros()
        return kept

    def dirichlet(self) -> tuple[np.ndarray, sp.csc_array] | None:
        """Return the present Dirichlet values g and their load −A g, or None if they vanish."""
        bcs = self._problem.bcs
        if not bcs:
            return None
        g = np.zeros(len(self._region.roles), dtype=complex)
        for bc in bcs:
            bc.set(g)
        values = np.concatenate([g[bc.dof_indices()[0]] for bc in bcs])
        if not on_any_rank(self._region.comm, values.any()):
            return None
        if on_any_rank(self._region.comm, not np.isfinite(values).all()):
            raise ValueError("A Dirichlet condition has NaN or infinite values.")
        lifted = dolfinx.la.vector(self._V.dofmap.index_map, dtype=np.complex128)
        fem.apply_lifting(lifted.array, [self._problem.form], [bcs])
        lifted.scatter_reverse(dolfinx.la.InsertMode.add)
        return g[: self._owned], self._sparse(lifted.array, "The load of the Dirichlet values")

    @cached_property
    def points(self) -> PointValues:
        """The values of the fine basis functions at points, found through the coarse cells."""
        graph, labels = self._region.graph, self._region.coarse.labels
        tree = KDTree((graph.lower + graph.upper) / 2)
        reach = 0.6 * float((graph.upper - graph.lower).max())
        start = starts(np.bincount(labels, minlength=len(graph.box)))
        order = stable_order(labels, len(graph.box)).astype(np.int32)

        def shortlist(x: np.ndarray) -> np.ndarray:
            found = tree.query_ball_point(x, reach, p=np.inf)
            near = np.unique(np.concatenate([[], *found])).astype(int)
            return order[ranges(start[near], start[near + 1] - start[near])]

        return PointValues(self._V, shortlist)


def check_load(load: Any, V: fem.FunctionSpace) -> None:
    """Raise unless a load is one for the space V."""
    owned = V.dofmap.index_map.size_local
    if isinstance(load, tuple) and load:
        for term in load:
            check_load(term, V)
        return
    if isinstance(load, ufl.Form) and all(
        isinstance(i.integrand(), Zero) for i in load.integrals()
    ):
        return  # UFL drops the test function from 0 * v * dx.
    if isinstance(load, ufl.Form | ufl.ZeroBaseForm | fem.Form):
        compiled = isinstance(load, fem.Form)
        spaces = (
            load.function_spaces if compiled else [v.ufl_function_space() for v in load.arguments()]
        )
        if len(spaces) != 1:
            raise ValueError(
                f"L must be a linear form, with a test function only, but it has "
                f"{len(spaces)} arguments."
            )
        if not same_space(spaces[0], V):
            raise ValueError(
                "L belongs to another mesh or space than a. Build it with the test function of a."
            )
        if isinstance(load, ufl.Form):
            check_one_mesh(load, "L", V)
            check_linear(load, "L", "antilinear in its test function")
    elif isinstance(load, dolfinx.la.Vector | PETSc.Vec):
        petsc = isinstance(load, PETSc.Vec)
        size = load.getLocalSize() if petsc else load.index_map.size_local * load.block_size
        if size != owned:
            raise ValueError(
                f"The load vector belongs to another mesh or space than a: it has {size} "
                f"entries on this rank, where the space has {owned}."
            )
    elif not isinstance(load, PointSource):
        raise TypeError(
            "A load must be a linear form, a PointSource, an assembled vector, or a tuple of "
            f"these to be summed, not {type(load).__name__}. For a source f, write "
            "ufl.inner(f, v) * ufl.dx; for a list of loads, call solve_many."
        )
