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

from slod_fenicsx.compilation import jit
from slod_fenicsx.support.cells import check_mesh
from slod_fenicsx.support.parallel import collective, on_any_rank

_SUPPORTED = {"cell": fem.IntegralType.cell, "exterior_facet": fem.IntegralType.exterior_facet}


@dataclass(frozen=True)
class Domain:
    """Where one integral of the form runs on this rank.

    Attributes:
        type: Cell or exterior facet integral.
        id: The number that the compiled form knows it by.
        entities: (n, 1) owned cells, or (n, 2) pairs of a cell and a local facet; ascending.
    """

    type: fem.IntegralType
    id: int
    entities: np.ndarray


class Problem:
    """The fine problem a(u, v) = L(v), less its load.

    Every integral gets an explicit list of entities. One compiled form then serves the whole
    mesh and each patch, where a plain `ds` would also cover the artificial boundary.
    """

    def __init__(
        self, a: ufl.Form, bcs: Iterable[fem.DirichletBC[Any]] | None, **compiler_options: Any
    ) -> None:
        """Check and compile the form, with the options of `dolfinx.fem.form`. Collective."""
        self.a = a
        self.V = _space_of(a)
        self.mesh = self.V.mesh
        self.comm = self.mesh.comm
        self.bcs = _checked_bcs(bcs, self.V)
        self.check_finite()
        numbered, self.domains = _number_integrals(a, self.mesh)
        with collective(self.comm):
            check_linear(numbered, "a", "bilinear")
        ffcx_options = {"scalar_type": np.complex128} | (
            compiler_options.get("form_compiler_options") or {}
        )
        jit_options = compiler_options.get("jit_options")
        self.compiled = fem.compile_form(self.comm, numbered, ffcx_options, jit_options)
        self.form = self.bind(self.V, self.domains, {c: c for c in a.coefficients()})

    def bind(
        self, V: fem.FunctionSpace, domains: list[Domain], coefficients: dict[Any, Any]
    ) -> fem.Form[Any]:
        """Attach the compiled form to a space, its integration domains and its coefficients."""
        subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        for domain in domains:
            subdomains.setdefault(domain.type, []).append((domain.id, domain.entities.ravel()))
        constants = {c: c for c in self.a.constants()}
        return fem.create_form(self.compiled, [V, V], V.mesh, subdomains, coefficients, constants)

    def _data(self) -> list[tuple[str, np.ndarray]]:
        return [(f"coefficient '{c.name}'", c.x.array) for c in self.a.coefficients()] + [
            (f"constant {c.value}", np.ravel(c.value)) for c in self.a.constants()
        ]

    def check_finite(self) -> None:
        """Raise if a coefficient or constant holds NaN or infinity. Collective."""
        with collective(self.comm):
            for name, values in self._data():
                if not np.isfinite(values).all():
                    raise ValueError(
                        f"The {name} of the form has NaN or infinite values. Give it a finite "
                        "value everywhere."
                    )

    def fingerprint(self) -> list[int]:
        """Return checksums of all that the matrix depends on, on this rank."""
        arrays = [values for _, values in self._data()] + [self.mesh.geometry.x.ravel()]
        return [int(_checksum(np.ascontiguousarray(a).view(np.uint8), a.nbytes)) for a in arrays]

    def changed_since(self, fingerprint: list[int]) -> bool:
        """Tell whether a coefficient, a constant or the mesh has changed. Collective."""
        return on_any_rank(self.comm, self.fingerprint() != fingerprint)


@jit
def _checksum(data: np.ndarray, size: int) -> np.uint64:
    whole = size - size % 8
    words = data[:whole].view(np.uint64)
    total = np.uint64(size)
    for i in range(len(words)):
        # Mixed with its position, so that neither a swap nor two sign changes cancel.
        word = (words[i] ^ (words[i] >> np.uint64(32))) + np.uint64(i) * np.uint64(0x9E3779B97F4B)
        word *= np.uint64(0x2545F4914F6CDD1D)
        total += word ^ (word >> np.uint64(29))
    for i in range(whole, size):
        total = total * np.uint64(257) + np.uint64(data[i])
    return total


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


def same_space(other: Any, V: fem.FunctionSpace) -> bool:
    """Tell whether a space, or the compiled one of a form or condition, is numbered like V."""
    mesh = other.mesh.ufl_domain().ufl_cargo() if hasattr(other, "ufl_domain") else other.mesh
    if mesh is not V.mesh.ufl_domain().ufl_cargo() or other.dofmap.bs != V.dofmap.bs:
        return False
    try:
        return bool(other.element.basix_element.hash() == V.element.basix_element.hash())
    except RuntimeError:  # Mixed and quadrature elements have no Basix element.
        return False


def _space_of(a: ufl.Form) -> fem.FunctionSpace:
    if not isinstance(a, ufl.Form):
        raise TypeError(
            f"a must be a bilinear UFL form, not {type(a).__name__}. Pass the form as written, "
            "with its measures and without dolfinx.fem.form."
        )
    if [argument.number() for argument in a.arguments()] != [0, 1]:
        raise ValueError(
            f"a must be bilinear, with one trial and one test function, but it has "
            f"{len(a.arguments())} argument(s). Use ufl.TrialFunction for the unknown."
        )
    V, trial_space = (argument.ufl_function_space() for argument in a.arguments())
    if not isinstance(V, fem.FunctionSpace):
        raise ValueError("The test function of a must come from a DOLFINx function space.")
    check_mesh(V.mesh)
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.reference_value_shape != ()
        or element.element_family != basix.ElementFamily.P
        or element.discontinuous
        or not element.basix_element.interpolation_is_identity
    ):
        raise ValueError(
            f"The space {element} is not supported. Use a scalar, continuous Lagrange space, "
            'such as functionspace(mesh, ("Lagrange", 1)).'
        )
    if not same_space(trial_space, V):
        raise ValueError("The trial and test functions of a must come from one DOLFINx space.")
    check_one_mesh(a, "a", V)
    for integral in a.integrals():
        if integral.integral_type() not in _SUPPORTED:
            raise ValueError(
                f"a has an integral of type '{integral.integral_type()}', which is not supported. "
                "Use cell integrals (dx) and exterior facet integrals (ds) only."
            )
    return V


def _checked_bcs(
    bcs: Iterable[fem.DirichletBC[Any]] | None, V: fem.FunctionSpace
) -> list[fem.DirichletBC[Any]]:
    if not isinstance(bcs, Iterable | None):
        raise TypeError(f"bcs must be a list of DirichletBC, not {type(bcs).__name__}.")
    checked = list(bcs or ())
    for bc in checked:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
        if not same_space(bc.function_space, V):
            raise ValueError(
                "A boundary condition belongs to another mesh or space than a. Build it on the "
                "function space of a."
            )
    return checked


def _number_integrals(a: ufl.Form, mesh: dolfinx.mesh.Mesh) -> tuple[ufl.Form, list[Domain]]:
    """Give each distinct measure of the form a number of its own, and list its entities."""
    domains: dict[tuple[str, Any, int], Domain] = {}
    integrals = []
    for integral in a.integrals():
        kind, tags = integral.integral_type(), integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            data = None if tag == "everywhere" else _tags_of(integral, a)
            key = (kind, tag, id(data))
            if key not in domains:
                entities = _entities(mesh, _SUPPORTED[kind], tag, data)
                domains[key] = Domain(_SUPPORTED[kind], len(domains), entities)
            integrand, metadata = integral.integrand(), integral.metadata()
            integrals.append(
                ufl.Integral(integrand, kind, mesh.ufl_domain(), domains[key].id, metadata, None)
            )
    return ufl.Form(integrals), list(domains.values())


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
    width = 1 if kind == fem.IntegralType.cell else 2
    if data is None and width == 1:
        return np.arange(topology.index_map(dim).size_local, dtype=np.int32)[:, None]
    if data is None:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        found = fem.compute_integration_domains(kind, topology, facets)
    else:
        if not isinstance(data, list) and (
            data.dim != dim + 1 - width or data.topology.index_map(0) is not topology.index_map(0)
        ):
            raise ValueError(
                f"The tags of a {kind.name} measure of a belong to another mesh, or to entities of "
                "another dimension. Give dx the cell tags and ds the facet tags of its own mesh."
            )
        found = dict(get_integration_domains(kind, data, [tag])).get(tag, ())
    entities = np.asarray(found, dtype=np.int32).reshape(-1, width)
    return entities[np.argsort(entities[:, 0], kind="stable")]
