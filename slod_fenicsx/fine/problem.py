"""The user's bilinear form and boundary conditions: checked, compiled and watched for changes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from slod_fenicsx.support import forms
from slod_fenicsx.support.cells import check_supported
from slod_fenicsx.support.parallel import collective, on_any_rank, owner_of

#: The integrals that a form may have, and how many numbers name one of their entities.
WIDTHS = {
    fem.IntegralType.cell: 1,
    fem.IntegralType.exterior_facet: 2,
    fem.IntegralType.interior_facet: 4,
}


@dataclass(frozen=True)
class Domain:
    """Where one integral of the form runs on this rank.

    Attributes:
        type: The type of the integral.
        id: The number that the compiled form knows it by.
        entities: (n, 1) owned cells, (n, 2) a cell and a local facet, or (n, 4) two of those.
    """

    type: fem.IntegralType
    id: int
    entities: np.ndarray


class Problem:
    """The fine problem a(u, v) = L(v), less its load.

    Every integral of a UFL form gets an explicit list of entities. One compiled form then serves
    the whole mesh and each patch, where a plain `ds` would also cover the artificial boundary.

    Attributes:
        a: The form as it was given.
        form: The form, compiled.
        components: The number of components of the field.
        num_owned: The number of degrees of freedom that this rank owns.
        unknowns: That of all ranks.
        fixed: Marks the owned and ghost degrees of freedom that a condition fixes.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form[Any],
        bcs: Iterable[fem.DirichletBC[Any]] | None,
        mesh: dolfinx.mesh.Mesh | None = None,
        **compiler_options: Any,
    ) -> None:
        """Check and compile the form, with the options of `dolfinx.fem.form`. Collective.

        A form that is already compiled does not know its Python objects. `mesh` may be one.
        """
        self.a = a
        self.V = V = _space_of(a, mesh)
        self.mesh, self.comm = V.mesh, V.mesh.comm
        self._compiler_options = compiler_options
        with collective(self.comm):
            _check_spaces(a, V)
            self.bcs = _checked_bcs(bcs, V)
        if isinstance(a, fem.Form):
            self.form = a
        else:
            self.compiled, self.domains = self.compile(a)
            self.form = self.bind(self.compiled, V, self.domains)
        self._coefficients, self._constants = forms.data_of(self.form)
        self.check_finite()

        index_map, bs = V.dofmap.index_map, V.dofmap.bs
        self.components = int(np.prod(V.value_shape))
        self.num_owned, self.unknowns = index_map.size_local * bs, index_map.size_global * bs
        fixed = np.zeros((index_map.size_local + index_map.num_ghosts, bs), dtype=np.int8)
        for bc in self.bcs:
            fixed.ravel()[bc.dof_indices()[0]] = -1
        self.fixed = least_of_all_ranks(index_map, fixed).ravel() < 0

    def compile(self, a: ufl.Form) -> tuple[Any, list[Domain]]:
        """Compile a bilinear form, and list where its integrals run. Collective."""
        numbered, domains = _number_integrals(a, self.mesh)
        with collective(self.comm):
            check_linear(numbered, "a", "bilinear")
        given = self._compiler_options.get("form_compiler_options") or {}
        options = {"scalar_type": np.complex128} | given
        jit_options = self._compiler_options.get("jit_options")
        return fem.compile_form(self.comm, numbered, options, jit_options), domains

    @staticmethod
    def bind(
        compiled: Any, V: fem.FunctionSpace, domains: list[Domain], copies: dict | None = None
    ) -> fem.Form[Any]:
        """Attach a compiled form to a space, its domains, and its coefficients or their copies."""
        subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        for domain in domains:
            subdomains.setdefault(domain.type, []).append((domain.id, domain.entities.ravel()))
        coefficients = copies or {c: c for c in compiled.ufl_form.coefficients()}
        constants = {c: c for c in compiled.ufl_form.constants()}
        return fem.create_form(compiled, [V, V], V.mesh, subdomains, coefficients, constants)

    def _data(self) -> list[np.ndarray]:
        return [c.x.array for c in self._coefficients] + [
            np.ravel(c.value) for c in self._constants
        ]

    def check_finite(self) -> None:
        """Raise if a coefficient or constant holds NaN or infinity. Collective."""
        names = [f"coefficient '{c.name}'" for c in self._coefficients]
        names += [f"constant {c.value}" for c in self._constants]
        with collective(self.comm):
            for name, values in zip(names, self._data(), strict=True):
                if not np.isfinite(values).all():
                    raise ValueError(
                        f"The {name} of the form has NaN or infinite values. Give it a finite "
                        "value everywhere."
                    )

    def snapshot(self) -> list[np.ndarray]:
        """Return a copy of the coefficients and constants on this rank."""
        return [values.copy() for values in self._data()]

    def changed_since(self, snapshot: list[np.ndarray]) -> bool:
        """Tell whether a coefficient or a constant has changed. Collective."""
        pairs = zip(self._data(), snapshot, strict=True)
        same = all(np.array_equal(now.view(float), then.view(float)) for now, then in pairs)
        return on_any_rank(self.comm, not same)

    def changed_cells(self, snapshot: list[np.ndarray]) -> np.ndarray:
        """Mark the owned and ghost fine cells on which the form has changed."""
        differs = [now != then for now, then in zip(self._data(), snapshot, strict=True)]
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
    router, at_owner = owner_of(index_map.comm, owned, index_map.ghosts)
    np.minimum.at(values, at_owner, router.send(values[owned:]))
    values[owned:] = router.reply(values[at_owner])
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
    if any(domain != V.mesh.ufl_domain() for domain in domains):
        raise ValueError(
            f"{name} holds a coefficient, constant or measure from another mesh. Define all of "
            "them on the mesh of the function space."
        )


def _space_of(a: ufl.Form | fem.Form[Any], mesh: dolfinx.mesh.Mesh | None) -> fem.FunctionSpace:
    if not isinstance(a, ufl.Form | fem.Form):
        raise TypeError(
            f"a must be one bilinear UFL form, not {type(a).__name__}. Pass the form with its "
            "measures. Block systems are not supported."
        )
    numbers = range(a.rank) if isinstance(a, fem.Form) else [v.number() for v in a.arguments()]
    if list(numbers) != [0, 1]:
        raise ValueError(
            f"a must be bilinear, with one trial and one test function, but it has "
            f"{len(numbers)} argument(s). Use ufl.TrialFunction for the unknown."
        )
    if isinstance(a, fem.Form) and a.dtype != np.complex128:
        raise ValueError(f"a is compiled for {a.dtype}. Compile it for complex128, the default.")
    V = (
        forms.space_of(a, mesh)
        if isinstance(a, fem.Form)
        else a.arguments()[0].ufl_function_space()
    )
    if not isinstance(V, fem.FunctionSpace | None):
        raise ValueError("The test function of a must come from a DOLFINx function space.")
    if V is None or not _is_supported(V.ufl_element()):
        raise ValueError(
            f"The space {V.ufl_element() if V else 'of a'} is not supported. Use a continuous "
            "Lagrange space, scalar or vector-valued, or a Nédélec space of the first kind."
        )
    check_supported(V.mesh)
    if len(V.component()):
        raise ValueError(
            "a is written on a subspace. Write it on the space W.sub(i).collapse()[0]."
        )
    return V


def _is_supported(element: Any) -> bool:
    if element.is_mixed or element.is_quadrature or element.discontinuous:
        return False
    if element.element_family == basix.ElementFamily.N1E:
        return element.block_size == 1
    return (
        element.element_family == basix.ElementFamily.P
        and len(element.reference_value_shape) <= 1
        and element.basix_element.interpolation_is_identity
    )


def _check_spaces(a: ufl.Form | fem.Form[Any], V: fem.FunctionSpace) -> None:
    if isinstance(a, fem.Form):
        trial, kinds = a.function_spaces[1], {kind.name for kind in a.integral_types}
        meshes = [a.mesh, *(c.function_space.mesh for c in forms.data_of(a)[0])]
        if not all(forms.same_mesh(mesh, a.function_spaces[0].mesh) for mesh in meshes):
            raise ValueError("a holds a coefficient from another mesh, which is not supported.")
    else:
        trial = a.arguments()[1].ufl_function_space()
        kinds = {integral.integral_type() for integral in a.integrals()}
        check_one_mesh(a, "a", V)
    if not forms.same_space(trial, V):
        raise ValueError("The trial and test functions of a must come from one DOLFINx space.")
    for kind in kinds - {kind.name for kind in WIDTHS}:
        raise ValueError(
            f"a has an integral of type '{kind}', which is not supported. Use integrals over "
            "cells (dx) and facets (ds, dS) only."
        )


def _checked_bcs(
    bcs: Iterable[fem.DirichletBC[Any]] | None, V: fem.FunctionSpace
) -> list[fem.DirichletBC[Any]]:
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


def _number_integrals(a: ufl.Form, mesh: dolfinx.mesh.Mesh) -> tuple[ufl.Form, list[Domain]]:
    """Give each distinct measure of the form a number of its own, and list its entities."""
    domains: dict[tuple[str, Any, int], Domain] = {}
    integrals = []
    for integral in a.integrals():
        kind, tags = integral.integral_type(), integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            if kind == "interior_facet":
                _check_ghosts(mesh)
            data = None if tag == "everywhere" else _tags_of(integral, a)
            key = (kind, tag, id(data))
            if key not in domains:
                entities = _entities(mesh, fem.IntegralType[kind], tag, data)
                domains[key] = Domain(fem.IntegralType[kind], len(domains), entities)
            integrand, metadata = integral.integrand(), integral.metadata()
            integrals.append(
                ufl.Integral(integrand, kind, mesh.ufl_domain(), domains[key].id, metadata, None)
            )
    return ufl.Form(integrals), list(domains.values())


def _check_ghosts(mesh: dolfinx.mesh.Mesh) -> None:
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    neighbours = np.diff(topology.connectivity(dim - 1, dim).offsets)
    if on_any_rank(mesh.comm, (neighbours[topology.interprocess_facets()] < 2).any()):
        raise ValueError(
            "a has an integral over interior facets (dS), which in parallel needs ghost cells. "
            "Create the mesh with ghost_mode=GhostMode.shared_facet."
        )


def _tags_of(integral: ufl.Integral, a: ufl.Form) -> Any:
    """Return the integral's mesh tags or, as DOLFINx does, those of another of its type."""
    for other in (integral, *a.integrals_by_type(integral.integral_type())):
        if other.subdomain_data() is not None:
            return other.subdomain_data()
    raise ValueError(
        f"a integrates over tag {integral.subdomain_id()}, but its measure has no tags. Create "
        "the measure with ufl.Measure(..., subdomain_data=tags)."
    )


def _entities(mesh: dolfinx.mesh.Mesh, kind: fem.IntegralType, tag: Any, data: Any) -> np.ndarray:
    topology, dim = mesh.topology, mesh.topology.dim
    of_cells = kind == fem.IntegralType.cell
    if data is None and of_cells:
        return np.arange(topology.index_map(dim).size_local, dtype=np.int32)[:, None]
    if data is None:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        if kind == fem.IntegralType.interior_facet:
            facets = np.setdiff1d(range(topology.index_map(dim - 1).size_local), facets)
        found = fem.compute_integration_domains(kind, topology, facets.astype(np.int32))
    else:
        if not isinstance(data, list) and (
            data.dim != dim - 1 + of_cells
            or data.topology.index_map(0) is not topology.index_map(0)
        ):
            raise ValueError(
                f"The tags of a {kind.name} measure of a belong to another mesh, or to entities of "
                "another dimension. Give dx the cell tags and ds the facet tags of its own mesh."
            )
        found = dict(get_integration_domains(kind, data, [tag])).get(tag, ())
    return np.asarray(found, dtype=np.int32).reshape(-1, WIDTHS[kind])
