"""The modes of a port: the solutions of ∫ A∇ψ·∇φ − κ²ψφ = −β² ∫ (n·An) ψφ on its cross-section.

Every rank holds the small matrices of a cross-section whole, and the same modes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.support.arrays import groups_of, ranges
from slod_fenicsx.support.parallel import concatenate_all

if TYPE_CHECKING:
    from slod_fenicsx.ports.port import Port

#: Up to so many unknowns, or for over a third of all modes, the eigenvalue problem is dense.
_DENSE = 400
#: At first so many modes are looked for, beside those that are asked for.
USUAL_MODES = 6
#: Modes whose β² differ by less than this share of its scale are degenerate.
_DEGENERATE = 1e-8
#: Degenerate modes are told apart by their spread along the axes, with these weights.
_SPREADS = np.array([3.0, 2.0, 1.0])
#: A mode's sign is that of its product with a function that decays along the axes at these rates.
_DECAYS = np.array([4.3, 3.7, 4.9])


class Matrices(NamedTuple):
    """The eigenvalue problem `operator` ψ = −β² `mass` ψ, and a bound on β²."""

    operator: sp.csr_array
    mass: sp.csr_array
    largest: float


class Modes(NamedTuple):
    """The r modes within the span of a basis, from the lowest cut-off up.

    Attributes:
        beta: (r,) their wavenumbers along the guide.
        loads: (r, r) the products ∫ (n·An) ψ q of the functions q of the basis with each.
        shapes: (unknowns, modes) those that were asked for. They have ∫ (n·An) ψ² = 1.
        are_degenerate: (r, modes) marks the modes that have the same β as each of those.
    """

    beta: np.ndarray
    loads: np.ndarray
    shapes: np.ndarray
    are_degenerate: np.ndarray


class CrossSection:
    """The free unknowns on a port. All methods are collective.

    Attributes:
        port: The port.
        comm: The communicator.
        size: Their number.
        points: (size, gdim) their positions.
    """

    def __init__(self, port: Port, problem: Problem) -> None:
        """Number the unknowns, and compile the forms."""
        V = port.V
        self.port = port
        self.comm = problem.comm
        self._num_owned = problem.num_owned
        dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, port.facets)
        owned = np.sort(dofs[dofs < problem.num_owned])
        self._owned = owned[~problem.fixed[owned]]
        self._first = V.dofmap.index_map.local_range[0]
        self._dofs = concatenate_all(problem.comm, self._owned.astype(np.int64) + self._first)
        self.size = len(self._dofs)
        x = concatenate_all(problem.comm, V.tabulate_dof_coordinates()[self._owned])
        self.points = x[:, : V.mesh.geometry.dim]
        self._x = (x - x.min(axis=0, initial=np.inf)) / port.size
        self._assemblers = [self.assembler(fem.form(form)) for form in port._forms()]

    def assemble(self, form: ufl.Form) -> sp.csr_array:
        """Return the matrix of a form on the port; a real one, if it is real."""
        return self.assembler(fem.form(form))()

    def assembler(self, form: fem.Form) -> Callable[[], sp.csr_array]:
        """Return what assembles a form as it is then. That work does not grow with the mesh."""
        comm = self.comm
        matrix = fem.create_matrix(form)
        starts = matrix.indptr[self._owned]
        counts = matrix.indptr[self._owned + 1] - starts
        entries = ranges(starts, counts)
        columns = matrix.index_map(1).local_to_global(matrix.indices[entries])
        is_on_port = np.isin(columns, self._dofs)
        rows = self._owned.repeat(counts).astype(np.int64) + self._first
        places = [
            np.searchsorted(self._dofs, concatenate_all(comm, dofs[is_on_port]))
            for dofs in (rows, columns)
        ]
        pattern = sp.csr_array((np.arange(len(places[0])), tuple(places)), (self.size, self.size))

        def assemble() -> sp.csr_array:
            matrix.data[:] = 0
            fem.assemble_matrix(matrix, form)
            matrix.scatter_reverse()
            values = concatenate_all(comm, matrix.data[entries[is_on_port]])[pattern.data]
            if not np.isfinite(values).all():
                raise ValueError(
                    "kappa or A is NaN or infinite on a port. Look for a division by zero, or a "
                    "frequency outside its table."
                )
            values = values if values.imag.any() else values.real
            return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

        return assemble

    def matrices(self) -> Matrices:
        """Return the eigenvalue problem, for the present values of κ and A."""
        stiffness, of_kappa, mass = (assemble() for assemble in self._assemblers)
        if not mass.diagonal().all():
            raise ValueError("A vanishes on a part of a port. Leave that part out of its facets.")
        largest = np.abs(of_kappa.diagonal() / mass.diagonal()).max()
        return Matrices(stiffness - of_kappa, mass, float(largest) + self.port.size**-2)

    def places(self) -> np.ndarray:
        """Return the place on the port of each owned and ghost unknown, or else −1. Local."""
        index_map = self.port.V.dofmap.index_map
        local = index_map.global_to_local(self._dofs)
        places = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
        places[local[local >= 0]] = np.flatnonzero(local >= 0)
        return places

    def loads(self, columns: np.ndarray) -> sp.csc_array:
        """Turn columns over the port into this rank's rows of columns over the space. Local."""
        rows = np.searchsorted(self._dofs, self._owned.astype(np.int64) + self._first)
        entries = (np.ones(len(rows)), (self._owned, rows))
        placement = sp.csr_array(entries, shape=(self._num_owned, self.size))
        return sp.csc_array(placement @ sp.csr_array(columns))

    def lowest(self, matrices: Matrices, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return β² of so many modes with the lowest cut-offs, and the modes in any scale."""
        operator, mass, largest = matrices
        count = min(count, self.size)
        if self.size <= _DENSE or 3 * count > self.size:
            squares, vectors = _all_modes(operator.toarray(), mass.toarray())
        else:
            start = np.random.default_rng(0).normal(size=self.size)
            inverse = scipy.sparse.linalg.splu(sp.csc_array(operator + 1.1 * largest * mass))
            dtype = np.result_type(operator.dtype, mass.dtype)
            shifted = scipy.sparse.linalg.LinearOperator(
                operator.shape, lambda x: inverse.solve(mass @ x), dtype=dtype
            )
            inverses, vectors = scipy.sparse.linalg.eigs(shifted, count, v0=start)
            squares = 1.1 * largest - 1 / inverses
        order = np.argsort(-squares.real)[:count]
        return self.comm.bcast((squares[order], vectors[:, order]))

    def own_modes(self) -> Modes:
        """Return the modes in a basis that holds those which were asked for, and their equals."""
        _, modes = self.lowest(self.matrices(), 2 * self.port.modes + USUAL_MODES)
        modes /= np.linalg.norm(modes, axis=0)
        return self.modes_in(scipy.linalg.orth(np.hstack([modes.real, modes.imag]), _DEGENERATE))

    def modes_in(self, basis: np.ndarray) -> Modes:
        """Return the modes within the span of a real basis, for the present values of κ and A."""
        matrices = self.matrices()
        mass = basis.T @ (matrices.mass @ basis)
        squares, vectors = _all_modes(basis.T @ (matrices.operator @ basis), mass)
        order = np.argsort(-squares.real)
        squares = squares[order]
        vectors = vectors[:, order] + 0j

        # Within an eigenspace, the modes of a rectangle are those that also diagonalise this.
        spread = (self._x - self._x.max(axis=0) / 2) ** 2 @ _SPREADS
        is_apart = np.abs(np.diff(squares)) > _DEGENERATE * (matrices.largest + np.abs(squares[1:]))
        spaces = np.append(0, np.cumsum(is_apart))
        for space in groups_of(spaces):
            if len(space) > 1:
                modes = basis @ vectors[:, space]
                moments = modes.T @ (matrices.mass @ (spread[:, None] * modes))
                gram = modes.T @ (matrices.mass @ modes)
                spreads, rotation = scipy.linalg.eig(moments + moments.T, gram)
                vectors[:, space] = vectors[:, space] @ rotation[:, np.argsort(-spreads.real)]

        vectors /= np.sqrt(np.einsum("ij,ij->j", vectors, mass @ vectors))
        products = (basis.T @ (matrices.mass @ np.exp(-self._x @ _DECAYS))) @ vectors
        vectors[:, products.real < 0] *= -1
        beta = np.sqrt(squares + 0j)
        # A wave travels or decays away from the port, also where rounding has the other sign.
        beta[beta.real + beta.imag < 0] *= -1
        shapes = basis @ vectors[:, : self.port.modes]
        are_degenerate = spaces[:, None] == spaces[: self.port.modes]
        return self.comm.bcast(Modes(beta, mass @ vectors, shapes, are_degenerate))


def _all_modes(operator: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all β² and all modes of a dense problem."""
    if np.isrealobj(operator) and np.isrealobj(mass) and (mass.diagonal() > 0).all():
        return scipy.linalg.eigh(-operator, mass)
    return scipy.linalg.eig(np.linalg.solve(mass, -operator))
