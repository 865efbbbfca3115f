"""The form as a sum of terms θₖ(ω) aₖ, and a remainder. All methods are collective.

The forms aₖ do not hold the parameter, so each is assembled once. The *remainder* is what does not
separate, on the cells where it does not, such as those of a PML. A compiled form shows no terms,
and is all remainder.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from slod_fenicsx.physics.samples import sample_points, sampler
from slod_fenicsx.problem import integrals
from slod_fenicsx.problem.integrals import Domain
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.separation import Quiet, Separator, Weight
from slod_fenicsx.support.parallel import on_any_rank


class _Cells(Enum):
    """Where in its domain an integral counts."""

    ALL = auto()
    SEPARABLE = auto()
    OTHERS = auto()


class _Piece(NamedTuple):
    """What the integrals of one kernel have in common. Those of the remainder have no weight."""

    weight: Weight | None
    domain: int
    cells: _Cells


class Forms(NamedTuple):
    """The compiled form of each term, and that of the remainder if there is one."""

    terms: list[fem.Form]
    remainder: fem.Form | None


class Terms:
    """The terms of a problem.

    Attributes:
        has_remainder: Whether anything does not separate.
    """

    def __init__(
        self,
        parameter: Parameter,
        rewrite: Callable[[Expr], Expr] | None = None,
        form: ufl.Form | None = None,
    ) -> None:
        """Separate the form, after any rewriting of its integrands. Nothing is compiled yet.

        Another `form` with fixed quadrature, such as a derivative, may stand in for the problem's.
        """
        self._problem = problem = parameter.problem
        self._pieces: dict[_Piece, list[ufl.Integral]] = {}
        self._domains: list[Domain] = []
        self._vanishing: list[tuple[Expr, ufl.Integral]] = []
        separator = Separator(parameter.own_constants() + parameter.derived_constants())
        if isinstance(problem.a, ufl.Form):
            a, self._domains = integrals.number_integrals(
                problem.with_fixed_quadrature if form is None else form, problem.mesh
            )
            for integral in a.integrals():
                integrand = ufl.algorithms.expand_derivatives(integral.integrand())
                integrand = rewrite(integrand) if rewrite else integrand
                self._separate(separator, integral.reconstruct(integrand))
        weights = dict.fromkeys(piece.weight for piece in self._pieces)
        self.has_remainder = None in weights or not weights
        self._weights = [weight for weight in weights if weight is not None]
        numbers = sorted({number for weight in self._weights for number, _ in weight})
        factors = list(separator.factors)
        self._factors = [factors[number] for number in numbers]
        exponents = [[dict(weight).get(n, 0) for n in numbers] for weight in self._weights]
        self._exponents = np.array(exponents, dtype=int).reshape(len(exponents), len(numbers))

    def __len__(self) -> int:
        return len(self._weights)

    def _separate(self, separator: Separator, integral: ufl.Integral) -> None:
        integrand = integral.integrand()
        quiet: Quiet | None = None
        cells = _Cells.ALL
        if (parts := separator.parts(integrand)) is not None:
            quiet = Quiet(parts, [])
        elif integral.integral_type() == "cell":
            quiet = separator.quiet_part(integrand)
            cells = _Cells.SEPARABLE
        if quiet is None:
            self._add(None, _Cells.ALL, integral)
            return
        for weight, part in quiet.parts.items():
            self._add(weight, cells, integral.reconstruct(part))
        if quiet.vanish:
            self._add(None, _Cells.OTHERS, integral)
            self._vanishing += [(expression, integral) for expression in quiet.vanish]

    def _add(self, weight: Weight | None, cells: _Cells, integral: ufl.Integral) -> None:
        piece = _Piece(weight, integral.subdomain_id(), cells)
        self._pieces.setdefault(piece, []).append(integral)

    def weights(self) -> np.ndarray:
        """Return θₖ at the present value of the parameter. The same on every rank."""
        if not self._factors:
            return np.ones(len(self._weights), dtype=complex)
        mesh = self._problem.mesh
        # Constants have their values on any cell, but a rank may have none.
        at_cells, root = self._sampler
        factors = at_cells(np.zeros(1, dtype=np.int32))[0] if mesh.comm.rank == root else None
        with np.errstate(all="ignore"):
            return np.prod(mesh.comm.bcast(factors, root) ** self._exponents, axis=1)

    @cached_property
    def _sampler(self) -> tuple:
        """What evaluates the factors as the form's own kernels do, and a rank that has cells."""
        mesh = self._problem.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        _, root = mesh.comm.allreduce((cells, mesh.comm.rank), op=MPI.MAXLOC)
        return sampler(mesh, ufl.as_vector(self._factors), sample_points(mesh)), root

    def forms(self, within: np.ndarray | None = None) -> Forms:
        """Bind the terms. They hold until a coefficient or another Constant changes.

        They may leave out the owned and ghost cells that `within` does not mark.
        """
        problem = self._problem
        if not self._pieces:
            return Forms([], problem.form)
        of_integrals = [domain.within(within) for domain in self._domains]
        is_other = self._other_cells(of_integrals)

        def form_of(weight: Weight | None) -> fem.Form:
            domains = []
            for number, piece in enumerate(self._pieces):
                domain = of_integrals[piece.domain]
                entities = domain.entities if piece.weight == weight else domain.entities[:0]
                if piece.cells != _Cells.ALL:
                    entities = entities[is_other[entities[:, 0]] == (piece.cells == _Cells.OTHERS)]
                domains.append(replace(domain, id=number, entities=entities))
            return integrals.bind(self._compiled, problem.V, domains)

        remainder = form_of(None) if self.has_remainder else None
        if remainder and not on_any_rank(problem.comm, len(integrals.cells_of(remainder))):
            remainder = None
        return Forms([form_of(weight) for weight in self._weights], remainder)

    @cached_property
    def _compiled(self) -> Any:
        numbered = [
            integral.reconstruct(subdomain_id=number)
            for number, of_piece in enumerate(self._pieces.values())
            for integral in of_piece
        ]
        return self._problem.compile_integrals(ufl.Form(numbered))

    def _other_cells(self, domains: list[Domain]) -> np.ndarray:
        """Mark the cells with a quadrature point at which the form does not separate."""
        if not self._vanishing:
            return np.zeros(0, dtype=bool)
        Q, compiled = self._flags
        used = {integral.subdomain_id() for _, integral in self._vanishing}
        form = integrals.bind(compiled, Q, [domain for domain in domains if domain.id in used])
        return fem.assemble_vector(form).array[Q.dofmap.list[:, 0]] != 0

    @cached_property
    def _flags(self) -> tuple[fem.FunctionSpace, Any]:
        """The cellwise space, and a compiled form on it that is not zero in those cells."""
        Q = fem.functionspace(self._problem.mesh, ("DG", 0))
        q = ufl.conj(ufl.TestFunction(Q))
        # Unlike a modulus, this cannot cancel under a rule with negative weights.
        flags = [
            integral.reconstruct(ufl.conditional(ufl.eq(expression, 0), 0, 1) * q)
            for expression, integral in self._vanishing
        ]
        return Q, self._problem.compile_integrals(ufl.Form(flags))
