"""The unknowns of a region, and the entries of the fine matrix between them. All is collective."""

from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.region import nodes_on
from slod_fenicsx.problem.term_matrices import Pattern
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.support import forms
from slod_fenicsx.support.arrays import starts, total_bytes
from slod_fenicsx.support.parallel import concatenate_all


class RegionUnknowns:
    """The free unknowns whose entries change with the medium in some cells.

    Attributes:
        cells: Marks those cells.
        halo: Marks the owned and ghost cells with any of these unknowns.
        is_inside: Marks the owned ones.
        rows: Their indices.
        first: (ranks + 1,) where those of each rank start among all.
        size: Their number.
        rim_size: About the number of those that are coupled to others.
    """

    def __init__(self, problem: Problem, cells: np.ndarray) -> None:
        V = problem.V
        self.cells = cells
        reached = cells.copy()
        for facets in forms.entities_of(problem.form, fem.IntegralType.interior_facet):
            beside = facets.reshape(-1, 4)[:, ::2]
            reached[beside[cells[beside].any(axis=1)]] = True
        nodes = nodes_on(V, reached)
        self.halo = nodes[V.dofmap.list].any(axis=1)
        self.is_inside = nodes.repeat(V.dofmap.bs)[: problem.num_owned] & problem.is_free
        self.rows = np.flatnonzero(self.is_inside)
        self.first = starts(problem.comm.allgather(len(self.rows)))
        self.size = int(self.first[-1])
        is_outside = nodes_on(V, ~cells).repeat(V.dofmap.bs)
        self.rim_size = problem.comm.allreduce(np.count_nonzero(is_outside[self.rows]))

    def split(self, loads: sp.csc_array) -> tuple[sp.csc_array, sp.csc_array]:
        """Return the parts of some columns in the region, and outside it. Local."""
        is_inside = self.is_inside[loads.indices]
        return entries_of(loads, is_inside), entries_of(loads, ~is_inside)

    def inner(self, loads: np.ndarray | sp.csc_array) -> np.ndarray:
        """Return this rank's rows of the region, of columns that vanish in all others. Local."""
        if isinstance(loads, np.ndarray):
            return loads[self.rows]
        entries = loads.data, np.searchsorted(self.rows, loads.indices), loads.indptr
        return sp.csc_array(entries, (len(self.rows), loads.shape[1])).toarray(order="F")


def entries_of(columns: sp.csc_array, marks: np.ndarray) -> sp.csc_array:
    """Return sparse columns with only their marked entries."""
    entries = columns.data[marks], columns.indices[marks], starts(marks)[columns.indptr]
    return sp.csc_array(entries, columns.shape)


class RegionMatrices:
    """Assembles the terms of the form on the cells around those unknowns.

    Attributes:
        places: (2, entries) the row and the column of each entry of all ranks, in the region.
    """

    def __init__(self, problem: Problem, unknowns: RegionUnknowns, terms: Terms) -> None:
        """Find the pattern."""
        self._halo = unknowns.halo
        self._terms = terms
        self._matrix = fem.create_matrix(problem.form, dolfinx.la.BlockMode.expanded)
        numbers = np.full(problem.num_owned, -1, dtype=np.int32)
        numbers[unknowns.rows] = unknowns.first[problem.comm.rank] + np.arange(len(unknowns.rows))
        rows, columns = Pattern(problem, self._matrix).at_ends(numbers)
        self._own = np.flatnonzero((rows >= 0) & (columns >= 0))
        ends = np.column_stack([rows[self._own], columns[self._own]])
        self.places = concatenate_all(problem.comm, ends).T
        self._of_terms = np.zeros((0, len(self._own)), dtype=complex)
        self._remainder: Any = None

    @property
    def nbytes(self) -> int:
        """Its memory on this rank. Local."""
        matrix = self._matrix
        return total_bytes([matrix.data, matrix.indices, self.places, self._of_terms, self._own])

    def follow(self) -> None:
        """Take up the present coefficients."""
        of_terms, self._remainder = self._terms.forms(self._halo)
        shape = len(of_terms), len(self._own)
        self._of_terms = np.reshape([self._assemble(form) for form in of_terms], shape)

    def _assemble(self, form: fem.Form) -> np.ndarray:
        # Nothing reads the other entries, so they are never cleared.
        self._matrix.data[self._own] = 0
        fem.assemble_matrix(self._matrix, form)
        self._matrix.scatter_reverse()
        return self._matrix.data[self._own]

    def entries(self) -> np.ndarray:
        """Return those in this rank's rows, at the present value."""
        with np.errstate(all="ignore"):
            entries = self._terms.weights() @ self._of_terms
            return entries if self._remainder is None else entries + self._assemble(self._remainder)
