"""The user's bilinear form and boundary conditions: checked, compiled and watched for changes."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from slod_fenicsx.physics import tuning
from slod_fenicsx.physics.followers import followers_of
from slod_fenicsx.problem import integrals
from slod_fenicsx.support import forms
from slod_fenicsx.support.cells import check_unmoved, fingerprint
from slod_fenicsx.support.parallel import collective, on_any_rank, owner_of
from slod_fenicsx.support.petsc import PETSc, assemble


class Problem:
    """The fine problem a(u, v) = L(v), less its load.

    Attributes:
        a: The form as it was given.
        form: The form, compiled.
        components: The number of components of the field.
        num_owned: The number of degrees of freedom that this rank owns.
        unknowns: That of all ranks.
        integrates_over_ghosts: Whether a cell or boundary integral lists a ghost cell on any rank.
        fixed: Marks the owned and ghost degrees of freedom that a condition fixes.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        bcs: Iterable[fem.DirichletBC] | None,
        mesh: dolfinx.mesh.Mesh | None = None,
        **compiler_options: Any,
    ) -> None:
        """Check and compile the form, with the options of `dolfinx.fem.form`. Collective.

        A form that is already compiled does not know its Python objects. `mesh` may be one.
        """
        self.a = a
        self.V = _space_of(a, mesh)
        self.mesh = self.V.mesh
        self.comm = self.mesh.comm
        self._compiler_options = compiler_options
        self._compiled: dict[str, Any] = {}
        self._fingerprint = fingerprint(self.mesh)
        with collective(self.comm):
            _check_spaces(a, self.V)
            self.bcs = _checked_bcs(bcs, self.V)
        if isinstance(a, ufl.Form):
            integrals.check_measures(a, self.mesh)
            check_linear(a, "a", "bilinear")
        self.form = self.compile(a) if isinstance(a, ufl.Form) else a
        self._coefficients, self._constants = forms.data_of(self.form)
        self.check_finite()
        self.refresh_form()
        self._bc_followers = followers_of(self.bcs)
        self.integrates_over_ghosts = integrals.runs_over_ghosts(self.form, self.mesh)

        index_map = self.V.dofmap.index_map
        bs = self.V.dofmap.bs
        self.components = int(np.prod(self.V.value_shape))
        self.num_owned = index_map.size_local * bs
        self.unknowns = index_map.size_global * bs
        is_free = np.ones((index_map.size_local + index_map.num_ghosts, bs), dtype=np.int8)
        for bc in self.bcs:
            is_free.ravel()[bc.dof_indices()[0]] = 0
        self.fixed = least_of_all_ranks(index_map, is_free).ravel() == 0

    def compile(self, form: ufl.Form, test_space: fem.FunctionSpace | None = None) -> fem.Form:
        """Compile a form with the user's options. Its arguments lie in V, or in `test_space`."""
        if integrals.measures_share_tags(form):
            options = {name: dict(given or {}) for name, given in self._compiler_options.items()}
            return fem.form(form, dtype=np.complex128, **options)
        compiled, domains = self.compile_numbered(form)
        return integrals.bind(compiled, test_space or self.V, domains)

    def compile_numbered(self, form: ufl.Form) -> tuple[Any, list[integrals.Domain]]:
        """Compile a form as `integrals.number_integrals` rewrites it. Collective."""
        numbered, domains = integrals.number_integrals(form, self.mesh)
        return self.compile_integrals(numbered), domains

    def compile_integrals(self, numbered: ufl.Form) -> Any:
        """Compile numbered integrals, for `integrals.bind`. Collective."""
        given = self._compiler_options.get("form_compiler_options") or {}
        options = {"scalar_type": np.complex128} | given
        jit_options = self._compiler_options.get("jit_options")
        # Even a form that is in DOLFINx's cache takes longer to find there than a load to solve.
        signature = numbered.signature()
        if signature not in self._compiled:
            compiled = fem.compile_form(self.comm, numbered, options, jit_options)
            # The form itself would keep the user's Functions alive.
            self._compiled[signature] = replace(compiled, ufl_form=None)
        return replace(self._compiled[signature], ufl_form=numbered)

    @cached_property
    def is_free(self) -> np.ndarray:
        """Marks the owned degrees of freedom that no condition fixes."""
        return ~self.fixed[: self.num_owned]

    @property
    def fixed_rows(self) -> np.ndarray:
        """The owned degrees of freedom that a condition fixes."""
        return np.flatnonzero(self.fixed[: self.num_owned])

    def assemble_matrix(self, matrix: Any = None) -> Any:
        """Return the fine PETSc matrix, with the identity in the fixed rows and columns.

        An earlier one may be given, to be overwritten.
        """
        matrix = assemble(self.form, matrix)
        if self.bcs:
            # DOLFINx's own `bcs` would skip the conditions on a twin of the space.
            rows = self.fixed_rows + matrix.getOwnershipRange()[0]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        return matrix

    def refresh_form(self) -> None:
        """Tune any PML to the present Constants and Functions. Collective."""
        tuning.refresh(self.form)

    def refresh_conditions(self) -> None:
        """Bring the values of the Dirichlet conditions up to date. Collective."""
        for follower in self._bc_followers:
            follower.refresh()

    def boundary_values(self) -> np.ndarray:
        """Return the present Dirichlet values, owned and ghost, and zero elsewhere. Collective."""
        self.refresh_conditions()
        values = np.zeros(len(self.fixed), dtype=complex)
        for bc in self.bcs:
            bc.set(values)
        return values

    def conditions_read(self, values: np.ndarray) -> bool:
        """Tell whether a Dirichlet value depends on the values of a Function or Constant."""
        read = [forms.boundary_values_of(bc) for bc in self.bcs] + self.boundary_inputs()
        return on_any_rank(self.comm, any(np.may_share_memory(values, other) for other in read))

    @cached_property
    def with_fixed_quadrature(self) -> ufl.Form:
        """The UFL form, with the quadrature rule of each integral written into its measure."""
        return integrals.fix_quadrature(self.a)

    def check_unmoved(self) -> None:
        """Raise if the mesh has moved since the problem was made. Collective."""
        check_unmoved(self.mesh, self._fingerprint)

    def data(self) -> list[np.ndarray]:
        """Return the values of the form's coefficients and constants, without a copy."""
        return [forms.values_of(item) for item in (*self._coefficients, *self._constants)]

    def derived_data(self) -> list[np.ndarray]:
        """Return those of them that `refresh_form` may change."""
        return [forms.values_of(c) for c in self._constants if forms.rule_of(c)]

    @cached_property
    def tuned_cells(self) -> np.ndarray:
        """The owned cells whose medium any PML is tuned to."""
        rules: list[Any] = [rule for rule in map(forms.rule_of, self._constants) if rule]
        return np.concatenate([np.zeros(0, dtype=int), *(rule.cells for rule in rules)])

    def boundary_inputs(self) -> list[np.ndarray]:
        """Return the Dirichlet values or, where a helper derives them, what it does so from."""
        arrays = [forms.boundary_values_of(bc) for bc in self.bcs if not followers_of([bc])]
        return arrays + [array for follower in self._bc_followers for array in follower.inputs]

    def check_finite(self) -> None:
        """Raise if one of the user's coefficients or constants is not finite. Collective."""
        named = [(f"coefficient '{c.name}'", c) for c in self._coefficients]
        named += [(f"constant {c.value}", c) for c in self._constants if not forms.rule_of(c)]
        with collective(self.comm):
            for name, item in named:
                if not np.isfinite(forms.values_of(item)).all():
                    raise ValueError(
                        f"The {name} of the form has NaN or infinite values. Give it a finite "
                        "value everywhere."
                    )

    def snapshot(self) -> list[np.ndarray]:
        """Return a copy of the coefficients and constants on this rank."""
        return [values.copy() for values in self.data()]

    def changed_since(self, snapshot: list[np.ndarray]) -> bool:
        """Tell whether a coefficient or a constant has changed. Collective."""
        if not self._differs_from(snapshot):
            return False
        # Another solver of this form may have left its PML tuned to values that are gone again.
        self.refresh_form()
        return self._differs_from(snapshot)

    def _differs_from(self, snapshot: list[np.ndarray]) -> bool:
        pairs = zip(self.data(), snapshot, strict=True)
        same = all(np.array_equal(now.view(float), then.view(float)) for now, then in pairs)
        return on_any_rank(self.comm, not same)

    def changed_cells(self, snapshot: list[np.ndarray]) -> np.ndarray:
        """Mark the owned and ghost fine cells on which the form has changed."""
        differs = [now != then for now, then in zip(self.data(), snapshot, strict=True)]
        count = len(self._coefficients)
        marks = np.full(len(self.V.dofmap.list), any(d.any() for d in differs[count:]))
        for coefficient, values in zip(self._coefficients, differs[:count], strict=True):
            if values.any():
                dofmap = coefficient.function_space.dofmap
                marks |= values.reshape(-1, dofmap.bs).any(axis=1)[dofmap.map()].any(axis=1)
        return marks


def least_of_all_ranks(index_map: Any, values: np.ndarray) -> np.ndarray:
    """Set each owned and ghost row to its least value on any rank, in place. Collective."""
    owned = index_map.size_local
    exchange, at_owner = owner_of(index_map.comm, owned, index_map.ghosts)
    np.minimum.at(values, at_owner, exchange.send(values[owned:]))
    values[owned:] = exchange.reply(values[at_owner])
    return values


def check_linear(form: ufl.Form, name: str, adjective: str) -> None:
    """Raise unless a form is linear in its trial function and antilinear in its test function."""
    try:
        expanded = ufl.algorithms.expand_derivatives(form)
        check_form_arity(expanded, form.arguments(), complex_mode=True)
    except ArityMismatch as error:
        raise ValueError(
            f"{name} is not {adjective}: {error}. Each term must hold each argument once, and the "
            "test function conjugated, as in ufl.inner(u, v)."
        ) from None


def check_one_mesh(form: ufl.Form, name: str, V: fem.FunctionSpace) -> None:
    """Raise if anything in a form lives on another mesh than V."""
    domains = [*extract_domains(form), *(c.ufl_domain() for c in form.constants())]
    if not all(forms.same_mesh(domain.ufl_cargo(), V.mesh) for domain in domains):
        raise ValueError(
            f"{name} holds a coefficient, constant or measure from another mesh. Define all of "
            "them on the mesh of the function space."
        )


def _space_of(a: ufl.Form | fem.Form, mesh: dolfinx.mesh.Mesh | None) -> fem.FunctionSpace:
    if not isinstance(a, ufl.Form | fem.Form):
        raise TypeError(
            f"a must be one bilinear UFL form, not {type(a).__name__}. Pass the form with its "
            "measures. Block systems are not supported: write them on one mixed space."
        )
    numbers = range(a.rank) if isinstance(a, fem.Form) else [v.number() for v in a.arguments()]
    if list(numbers) != [0, 1]:
        raise ValueError(
            f"a must be bilinear, with one trial and one test function, but it has "
            f"{len(numbers)} argument(s). Use ufl.TrialFunction for the unknown."
        )
    if isinstance(a, fem.Form) and a.dtype != np.complex128:
        raise ValueError(f"a is compiled for {a.dtype}. Compile it for complex128, the default.")
    if isinstance(a, fem.Form):
        V = forms.space_of(a, mesh)
    else:
        V = a.arguments()[0].ufl_function_space()
    if not isinstance(V, fem.FunctionSpace):
        raise ValueError("The test function of a must come from a DOLFINx function space.")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh has single-precision coordinates. Create it with float64.")
    if len(V.component()):
        raise ValueError(
            "a is written on a subspace. Write it on the space W.sub(i).collapse()[0]."
        )
    return V


def _check_spaces(a: ufl.Form | fem.Form, V: fem.FunctionSpace) -> None:
    if isinstance(a, fem.Form):
        trial_space = a.function_spaces[1]
        meshes = [a.mesh, *(c.function_space.mesh for c in forms.data_of(a)[0])]
        if not all(forms.same_mesh(mesh, a.function_spaces[0].mesh) for mesh in meshes):
            raise ValueError("a holds a coefficient from another mesh, which is not supported.")
    else:
        trial_space = a.arguments()[1].ufl_function_space()
        check_one_mesh(a, "a", V)
    if not forms.same_space(trial_space, V):
        raise ValueError("The trial and test functions of a must come from one DOLFINx space.")


def _checked_bcs(
    bcs: Iterable[fem.DirichletBC] | None, V: fem.FunctionSpace
) -> list[fem.DirichletBC]:
    if not isinstance(bcs, Iterable | None):
        raise TypeError(f"bcs must be a list of DirichletBC, not {type(bcs).__name__}.")
    checked = list(bcs or ())
    for bc in checked:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
        if not (forms.contains(V, bc.function_space) or forms.same_space(bc.function_space, V)):
            raise ValueError(
                "A boundary condition belongs to another mesh or space than a. Build it on the "
                "function space V of a, or on a component V.sub(i)."
            )
    return checked
