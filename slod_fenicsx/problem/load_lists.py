"""The sources or the receivers of a survey, as sparse columns over the owned degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.physics import tuning
from slod_fenicsx.physics.points import PointSource, distinct_points
from slod_fenicsx.problem import integrals
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.loads import Load, LoadAssembler, check_load, terms_of
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import collective, on_any_rank, owner_of
from slod_fenicsx.support.petsc import PETSc, shared


@dataclass(frozen=True)
class SparseLoads:
    """Loads that the package itself has assembled, as (owned dofs, n) columns."""

    columns: sp.csc_array


#: (n, gdim) points, or a list of n loads. Receivers may also be (n, m, gdim) points.
PointsOrLoads: TypeAlias = npt.ArrayLike | Sequence[Load] | SparseLoads

_LOAD_TYPES = (ufl.BaseForm, fem.Form, PointSource, dolfinx.la.Vector, PETSc.Vec)
#: For a form on more than this share of the cells, it is faster to look at all unknowns.
_WIDE = 1 / 8


class LoadList:
    """Points, each with a unit load for each component of the field; or loads of any kind.

    Attributes:
        axis: The axis of components that each adds to the data: (d,) for points in a vector field,
            and otherwise ().
        places: For points of shape (n, m, gdim), the number of each among the distinct ones.
    """

    def __init__(self, assembler: LoadAssembler, given: PointsOrLoads, name: str) -> None:
        """Check and compile the loads, or locate the points. Errors call one `name`. Collective."""
        problem = assembler.problem
        self._assembler = assembler
        self._name = name
        self._columns: sp.csc_array | None = None
        self._terms: list[list[Any]] = []
        self._written: list[list[Any]] = []
        self.axis: tuple[int, ...] = ()
        self.places: np.ndarray | None = None
        if isinstance(given, SparseLoads):
            self._columns = given.columns
            return
        with collective(problem.comm):
            loads = _as_loads(given, name, problem.V)
        if loads is None:
            points = cast(npt.ArrayLike, given)
            if name == "receiver":
                points, self.places = distinct_points(problem.mesh, points, name)
            self._columns = assembler.points(points, name)
            self.axis = (problem.components,) if problem.components > 1 else ()
            return
        if len(set(problem.comm.allgather(len(loads)))) > 1:
            raise ValueError(f"The {name}s differ between ranks. Give every rank all of them.")
        for load in loads:
            terms = [term for term in terms_of(load) if not _is_zero(term)]
            self._written.append(terms)
            self._terms.append([_prepared(problem, term) for term in terms])

    def inputs(self) -> list[np.ndarray]:
        """Return the arrays of the user's Functions, Constants and vectors that the loads read."""
        return [array for terms in self._terms for term in terms for array in _inputs_of(term)]

    def reading(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers of the loads that depend on a Function's or a Constant's values."""
        numbers = [
            number
            for number, terms in enumerate(self._terms)
            if any(np.may_share_memory(values, each) for term in terms for each in _inputs_of(term))
        ]
        of_all_ranks = self._assembler.problem.comm.allgather(numbers)
        return np.unique(np.concatenate(of_all_ranks)).astype(int)

    def forms_reading(self, values: np.ndarray) -> dict[int, list[ufl.Form]]:
        """Return the terms of those loads that read the values, or raise if one is no UFL form."""
        found: dict[int, list[ufl.Form]] = {}
        for number in self.reading(values).tolist():
            for written, term in zip(self._written[number], self._terms[number], strict=True):
                reads = any(np.may_share_memory(values, each) for each in _inputs_of(term))
                if not on_any_rank(self._assembler.problem.comm, reads):
                    continue
                if not isinstance(written, ufl.Form):
                    raise ValueError(
                        f"The {self._name} number {number} depends on m, but only a form as it was "
                        f"written can be differentiated. Write the {self._name} in UFL, or with a "
                        "copy of m."
                    )
                found.setdefault(number, []).append(written)
        return found

    def assemble(self, numbers: np.ndarray | None = None) -> sp.csc_array:
        """Return the columns of all loads, or of some, as they are now. Collective."""
        if self._columns is not None:
            return self._columns if numbers is None else self._columns[:, numbers]
        problem = self._assembler.problem
        chosen = self._terms if numbers is None else [self._terms[number] for number in numbers]
        columns = sp.csc_array((problem.num_owned, len(chosen)), dtype=complex)
        for types, assemble in (
            (fem.Form, self._of_forms),
            (PointSource, self._assembler.point_sources),
            (dolfinx.la.Vector | PETSc.Vec, self._of_vectors),
        ):
            found = [
                (j, t) for j, terms in enumerate(chosen) for t in terms if isinstance(t, types)
            ]
            if found:
                loads, terms = zip(*found, strict=True)
                entries = (np.ones(len(terms)), (np.arange(len(terms)), loads))
                sums = sp.csc_array(entries, shape=(len(terms), len(chosen)))
                columns = sp.csc_array(columns + assemble(terms) @ sums)
        self._check_finite(columns, numbers)
        return columns

    def _of_vectors(self, vectors: Sequence[Any]) -> sp.csc_array:
        owned = self._assembler.problem.num_owned
        columns = []
        for vector in vectors:
            (array,) = _inputs_of(vector)
            rows = np.flatnonzero(array[:owned] != 0)
            column = (array[rows].astype(complex), rows, [0, len(rows)])
            columns.append(sp.csc_array(column, shape=(owned, 1)))
        return sp.hstack(columns, format="csc")

    def _of_forms(self, compiled: Sequence[fem.Form]) -> sp.csc_array:
        """Assemble forms into one vector in turn, and visit only the unknowns of their cells."""
        problem = self._assembler.problem
        dofmap = problem.V.dofmap
        vector = np.zeros(len(problem.fixed), dtype=complex)
        rows = []
        values = []
        for form in compiled:
            tuning.refresh(form)
            fem.assemble_vector(vector, form)
            used = _nonzero_rows(vector, form, problem)
            rows.append(used)
            values.append(vector[used])
            vector[used] = 0
        columns = np.arange(len(rows)).repeat([len(used) for used in rows])
        nodes, components = np.divmod(np.concatenate(rows), dofmap.bs)
        global_rows = dofmap.bs * dofmap.index_map.local_to_global(nodes.astype(np.int32))
        exchange, owned_rows = owner_of(problem.comm, problem.num_owned, global_rows + components)
        entries = (exchange.send(np.concatenate(values)), (owned_rows, exchange.send(columns)))
        return sp.csc_array(entries, shape=(problem.num_owned, len(rows)))

    def _check_finite(self, columns: sp.csc_array, numbers: np.ndarray | None) -> None:
        """Raise if a free entry is not finite. Such a fixed one, as beside a PML, becomes zero."""
        problem = self._assembler.problem
        bad = np.flatnonzero(~np.isfinite(columns.data))
        with collective(problem.comm):
            for entry in bad[~problem.fixed[columns.indices[bad]]][:1]:
                column = np.searchsorted(columns.indptr, entry, side="right") - 1
                raise ValueError(
                    f"The {self._name} number {column if numbers is None else numbers[column]} "
                    "has NaN or infinite entries. Check its coefficients."
                )
        columns.data[bad] = 0


def _as_loads(given: Any, name: str, V: fem.FunctionSpace) -> list[Load] | None:
    """Return a checked list of loads, or None for what may be points."""
    if isinstance(given, _LOAD_TYPES):
        raise TypeError(f"The {name}s must be a list. For a single load, write [load].")
    if not isinstance(given, list | tuple):
        return None
    is_load = [isinstance(terms_of(item)[0], _LOAD_TYPES) for item in given]
    if not any(is_load):
        return None
    if not all(is_load):
        raise TypeError(
            f"The {name} number {is_load.index(False)} is no load, as others are. Give points "
            "only, or loads only; among loads, write a point as PointSource(point)."
        )
    for number, load in enumerate(given):
        try:
            check_load(load, V)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The {name} number {number} will not do. {error}") from None
    return list(given)


def _is_zero(term: Any) -> bool:
    """Tell whether UFL has simplified a form to zero."""
    return isinstance(term, ufl.ZeroBaseForm) or (
        isinstance(term, ufl.Form) and not term.arguments()
    )


def _prepared(problem: Problem, term: Any) -> Any:
    """Compile a form. Those that differ only in their tags share one kernel."""
    if isinstance(term, PETSc.Vec):
        # The user may destroy their own reference.
        return shared(term)
    if not isinstance(term, ufl.Form):
        return term
    if all(integral.subdomain_id() == "everywhere" for integral in term.integrals()):
        return fem.form(term)
    integrals.check_measures(term, problem.mesh)
    compiled, domains = problem.compile_numbered(term)
    return integrals.bind(compiled, problem.V, domains)


def _inputs_of(term: Any) -> list[np.ndarray]:
    if isinstance(term, fem.Form):
        return forms.inputs_of(term)
    if isinstance(term, PointSource):
        # One Constant for all points is held as a view that repeats it.
        amplitudes = np.asarray(term.amplitudes)
        return [amplitudes if amplitudes.flags.writeable else cast(np.ndarray, amplitudes.base)]
    return [term.array_r if isinstance(term, PETSc.Vec) else term.array]


def _nonzero_rows(vector: np.ndarray, form: fem.Form, problem: Problem) -> np.ndarray:
    """Return the owned and ghost rows to which a form has added something."""
    dofmap = problem.V.dofmap
    cells = integrals.cells_of(form)
    is_wide = len(cells) > _WIDE * len(dofmap.list)
    if is_wide or not forms.same_mesh(form.mesh, problem.mesh):
        return np.flatnonzero(vector != 0)
    nodes = np.unique(dofmap.list[cells])
    rows = (dofmap.bs * nodes[:, None] + np.arange(dofmap.bs)).ravel()
    return rows[vector[rows] != 0]
