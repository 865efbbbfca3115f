"""From the loads that users give to columns over the owned degrees of freedom."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.spatial import KDTree
from ufl.classes import Zero

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.physics import tuning
from slod_fenicsx.physics.points import PointSource, PointValues
from slod_fenicsx.problem.form import Problem, check_linear, check_one_mesh
from slod_fenicsx.support.forms import same_space
from slod_fenicsx.support.parallel import collective, on_any_rank
from slod_fenicsx.support.petsc import PETSc

#: A linear form, a point source, an assembled vector, or a tuple of these to be summed.
Load: TypeAlias = (
    ufl.Form | fem.Form | PointSource | dolfinx.la.Vector | PETSc.Vec | tuple["Load", ...]
)
#: One load: an (owned dofs, 1) sparse matrix, or a vector. Fixed entries do not count.
Column: TypeAlias = sp.csc_array | np.ndarray

#: A point is looked for in the coarse cells whose centres lie within this share of the widest one.
#: It is a little more than half, since curved cells bulge.
_REACH = 0.6


class Dirichlet(NamedTuple):
    """Boundary values g on the owned degrees of freedom, and their load −A g."""

    values: np.ndarray
    load: sp.csc_array


def dense(column: Column) -> np.ndarray:
    """Return a load as a vector."""
    return column if isinstance(column, np.ndarray) else column.toarray().ravel()


def add(first: Column, second: Column) -> Column:
    """Return the sum of two loads, which is sparse if both are."""
    if sp.issparse(first) and sp.issparse(second):
        return sp.csc_array(first + second)
    return dense(first) + dense(second)


class LoadAssembler:
    """Turns loads and points into columns. All is collective."""

    def __init__(self, problem: Problem, coarse: CoarseMesh | None) -> None:
        """Take the problem and, to find points faster, any coarse mesh."""
        self.problem = problem
        self._coarse = coarse
        self._V = problem.V
        self._owned = problem.num_owned
        self._last_dirichlet: Dirichlet | None = None

    def column(self, load: Load) -> Column:
        """Return one load. That of an assembled vector is no copy."""
        if isinstance(load, tuple) and load:
            return self._sum(terms_of(load))
        if isinstance(load, PointSource):
            return self.point_sources([load])
        with collective(self.problem.comm):
            check_load(load, self._V)
        if isinstance(load, ufl.BaseForm) and not load.arguments():
            return sp.csc_array((self._owned, 1), dtype=complex)
        vector: Any = load
        if isinstance(load, ufl.BaseForm | fem.Form):
            compiled = fem.form(load)
            tuning.refresh(compiled)
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
        array = vector.array_r if isinstance(vector, PETSc.Vec) else vector.array
        values = np.asarray(array[: self._owned], complex)
        if on_any_rank(self.problem.comm, not self._is_finite(values)):
            raise ValueError("The load has NaN or infinite entries. Check its coefficients.")
        return values

    def _sum(self, terms: list[Any]) -> Column:
        """Return the sum of some loads. Point loads are located together."""
        points = [term for term in terms if isinstance(term, PointSource)]
        total: Column = sp.csc_array((self._owned, 1), dtype=complex)
        if points:
            ones = sp.csc_array(np.ones((len(points), 1)))
            total = sp.csc_array(self.point_sources(points) @ ones)
        for term in terms:
            if not isinstance(term, PointSource):
                total = add(total, self.column(term))
        return total

    def _is_finite(self, values: np.ndarray) -> bool:
        """Tell whether a load is finite in all rows that are not fixed. Local."""
        # The norm is much faster than a test of each entry, and nearly always settles it.
        if np.isfinite(np.vdot(values, values)):
            return True
        return bool((np.isfinite(values) | self.problem.fixed[: self._owned]).all())

    def point_sources(self, loads: Sequence[PointSource]) -> sp.csc_array:
        """Return one column for each point load, from a single search for all their points."""
        with collective(self.problem.comm):
            weights = [load._weights(self.problem.components) for load in loads]
        if not _are_like_points(loads):
            return sp.hstack([self.point_sources([load]) for load in loads], format="csc")
        values = self.points(np.vstack([load.points for load in loads]), "point source")
        all_weights = np.concatenate(weights)
        start = np.cumsum([0, *map(len, weights)])
        sums = sp.csc_array((all_weights, np.arange(len(all_weights)), start))
        return sp.csc_array(values @ sums)

    def columns(self, loads: Iterable[Load]) -> Iterator[Column]:
        """Yield each load as by `column`. A generator is advanced only as they are asked for."""
        if isinstance(loads, Sequence) and _are_like_points(loads):
            matrix = self.point_sources(loads)
            return (matrix[:, j : j + 1] for j in range(len(loads)))
        return map(self.column, loads)

    def dirichlet(self) -> Dirichlet | None:
        """Return the present Dirichlet values, or None if they vanish."""
        problem = self.problem
        if not problem.bcs:
            return None
        g = problem.boundary_values()
        values = np.concatenate([g[bc.dof_indices()[0]] for bc in problem.bcs])
        if not on_any_rank(problem.comm, values.any()):
            return None
        if on_any_rank(problem.comm, not np.isfinite(values).all()):
            raise ValueError("A Dirichlet condition has NaN or infinite values.")
        last = self._last_dirichlet
        if last is None or on_any_rank(problem.comm, (g[: self._owned] != last.values).any()):
            self._last_dirichlet = self._lift(g[: self._owned])
        return self._last_dirichlet

    def _lift(self, values: np.ndarray) -> Dirichlet:
        g = fem.Function(self._V)
        g.x.array[: self._owned] = values
        g.x.scatter_forward()
        # One condition on V itself stands for all: DOLFINx would skip those on a twin of the space.
        nodes = np.flatnonzero(g.x.array.reshape(-1, self._V.dofmap.bs).any(axis=1))
        bc = fem.dirichletbc(g, nodes.astype(np.int32))
        load = fem.Function(self._V).x
        fem.apply_lifting(load.array, [self.problem.form], [[bc]])
        load.scatter_reverse(dolfinx.la.InsertMode.add)
        return Dirichlet(values, sp.csc_array(load.array[: self._owned, None]))

    @cached_property
    def points(self) -> PointValues:
        """The values of the fine basis functions at points, found through the coarse cells."""
        if self._coarse is None:
            return PointValues(self._V)
        graph = self._coarse._graph
        tree = KDTree((graph.lower + graph.upper) / 2)
        reach = _REACH * (graph.upper - graph.lower).max()
        return PointValues(self._V, partial(_cells_near, tree, reach, self._coarse.labels))


def _are_like_points(loads: Sequence[Any]) -> TypeGuard[Sequence[PointSource]]:
    """Tell whether there are only point loads, whose points all have the same dimension."""
    if not all(isinstance(load, PointSource) for load in loads):
        return False
    return len({load.points.shape[1:] for load in loads}) == 1


def terms_of(load: Any) -> list[Any]:
    """Return the loads in a tuple, however deeply it is nested."""
    terms = []
    pending = [load]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple) and item:
            pending += reversed(item)
        else:
            terms.append(item)
    return terms


def _cells_near(tree: KDTree, reach: float, labels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the fine cells of the coarse cells whose centres are within reach of some points."""
    coarse_cells = np.concatenate([[], *tree.query_ball_point(x, reach, p=np.inf)]).astype(int)
    is_near = np.zeros(tree.n, dtype=bool)
    is_near[coarse_cells] = True
    return np.flatnonzero(is_near.take(labels)).astype(np.int32)


def check_load(load: Any, V: fem.FunctionSpace) -> None:
    """Raise unless a load is one for the space V."""
    if isinstance(load, tuple) and load:
        for term in terms_of(load):
            check_load(term, V)
    elif isinstance(load, ufl.Form | ufl.ZeroBaseForm | fem.Form):
        _check_form(load, V)
    elif isinstance(load, dolfinx.la.Vector | PETSc.Vec):
        _check_vector(load, V)
    elif not isinstance(load, PointSource):
        raise TypeError(
            "A load must be a linear form, a PointSource, an assembled vector, or a tuple of "
            f"these to be summed, not {type(load).__name__}. For a source f, write "
            "ufl.inner(f, v) * ufl.dx; for a list of loads, call solve_many."
        )


def _check_form(L: Any, V: fem.FunctionSpace) -> None:
    if isinstance(L, ufl.Form) and all(isinstance(i.integrand(), Zero) for i in L.integrals()):
        return  # UFL drops the test function from 0 * v * dx.
    if isinstance(L, fem.Form):
        spaces = L.function_spaces
    else:
        spaces = [argument.ufl_function_space() for argument in L.arguments()]
    if len(spaces) != 1:
        raise ValueError(
            f"L must be a linear form, with a test function only, but it has "
            f"{len(spaces)} arguments."
        )
    if not same_space(spaces[0], V):
        raise ValueError(
            "L belongs to another mesh or space than a. Build it with the test function of a."
        )
    if isinstance(L, ufl.Form):
        check_one_mesh(L, "L", V)
        check_linear(L, "L", "antilinear in its test function")


def _check_vector(vector: Any, V: fem.FunctionSpace) -> None:
    owned = V.dofmap.index_map.size_local * V.dofmap.bs
    if isinstance(vector, PETSc.Vec):
        size = vector.getLocalSize()
    else:
        size = vector.index_map.size_local * vector.block_size
    if size != owned:
        raise ValueError(
            f"The load vector belongs to another mesh or space than a: it has {size} "
            f"entries on this rank, where the space has {owned}."
        )
