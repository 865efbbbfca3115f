"""Where the integrals of a UFL form run: their mesh tags, and their lists of entities."""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ffcx.analysis import analyze_ufl_objects
from ufl.utils.sorting import canonicalize_metadata

from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank

#: For each type of integral, how far the dimension of its entities is below that of the cells.
_CODIMENSIONS = {
    fem.IntegralType.cell: 0,
    fem.IntegralType.exterior_facet: 1,
    fem.IntegralType.interior_facet: 1,
    fem.IntegralType.ridge: 2,
}
#: How many numbers name one entity of an integral, where that is not a cell and a local number.
_WIDTHS = {fem.IntegralType.cell: 1, fem.IntegralType.interior_facet: 4}


@dataclass(frozen=True)
class Domain:
    """Where one integral of a form runs on this rank.

    Attributes:
        type: The type of the integral.
        id: The number that the compiled form knows it by.
        entities: (n, 1) owned cells, (n, 2) a cell and a local entity, or (n, 4) two of those.
    """

    type: fem.IntegralType
    id: int
    entities: np.ndarray

    def within(self, marks: np.ndarray | None) -> "Domain":
        """Leave out the entities with no marked cell, if there are marks."""
        if marks is None:
            return self
        return replace(self, entities=self.entities[marks[self.entities[:, ::2]].any(axis=1)])


def entity_width(integral_type: fem.IntegralType) -> int:
    """Return how many numbers name one entity of an integral of this type."""
    return _WIDTHS.get(integral_type, 2)


def check_measures(a: ufl.Form, mesh: dolfinx.mesh.Mesh) -> None:
    """Raise unless each integral has the tags and the ghost cells that it needs. Collective."""
    if a.integrals_by_type("interior_facet"):
        _check_ghosts(mesh)
    for integral in a.integrals():
        if integral.subdomain_id() != "everywhere":
            _check_tags(_tags_of(integral, a), _type_of(integral), mesh)


def measures_share_tags(a: ufl.Form) -> bool:
    """Tell whether all integrals of one type have the same mesh tags, as DOLFINx demands."""
    (by_type,) = a.subdomain_data().values()
    return all(tags is None or tags is listed[0] for listed in by_type.values() for tags in listed)


def number_integrals(a: ufl.Form, mesh: dolfinx.mesh.Mesh) -> tuple[ufl.Form, list[Domain]]:
    """Give each distinct measure of a form a number of its own, and list its entities.

    Such a form may mix mesh tags. It also serves on a submesh, where a plain `ds` would cover the
    artificial boundary too.
    """
    domains: dict[tuple[fem.IntegralType, Any, int], Domain] = {}
    integrals = []
    for integral in a.integrals():
        integral_type = _type_of(integral)
        ids = integral.subdomain_id()
        for tag in ids if isinstance(ids, tuple) else (ids,):
            tags = None if tag == "everywhere" else _tags_of(integral, a)
            key = (integral_type, tag, id(tags))
            if key not in domains:
                entities = _entities(mesh, integral_type, tag, tags)
                domains[key] = Domain(integral_type, len(domains), entities)
            numbered = ufl.Integral(
                integral.integrand(),
                integral_type.name,
                mesh.ufl_domain(),
                domains[key].id,
                integral.metadata(),
                None,
            )
            integrals.append(numbered)
    return ufl.Form(integrals), list(domains.values())


def fix_quadrature(a: ufl.Form) -> ufl.Form:
    """Write into each measure the quadrature rule that FFCx chooses for it in this form.

    FFCx estimates one degree for the sum of all integrands with the same measure. Any form that is
    derived from the result, with fewer terms or other factors, keeps that rule.
    """
    groups: dict[tuple[Any, ...], list[ufl.Integral]] = {}
    for integral in a.integrals():
        ids = integral.subdomain_id()
        for tag in ids if isinstance(ids, tuple) else (ids,):
            tags = None if tag == "everywhere" else _tags_of(integral, a)
            key = (
                integral.integral_type(),
                tag,
                id(tags),
                canonicalize_metadata(integral.metadata()),
            )
            groups.setdefault(key, []).append(integral.reconstruct(subdomain_id=tag))
    fixed = []
    for group in groups.values():
        elements = ufl.algorithms.extract_elements(ufl.Form(group))
        has_degree = group[0].metadata().get("quadrature_degree", -1) >= 0
        if has_degree and not any(element.has_custom_quadrature for element in elements):
            fixed += group
            continue
        analysed = analyze_ufl_objects([ufl.Form(group)], np.complex128).form_data[0]
        for data in analysed.integral_data:
            chosen = data.integrals[0].metadata()
            rule = {name: chosen[name] for name in chosen if name.startswith("quadrature_")}
            fixed += [each.reconstruct(metadata=each.metadata() | rule) for each in group]
    return ufl.Form(fixed)


def runs_over_ghosts(form: fem.Form, mesh: dolfinx.mesh.Mesh) -> bool:
    """Tell whether a user's own list of entities names a ghost cell, but for dS. Collective."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    found = False
    for integral_type in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
        for entities in forms.entities_of(form, integral_type):
            found |= bool((entities[:: entity_width(integral_type)] >= owned).any())
    return on_any_rank(mesh.comm, found)


def cells_of(form: fem.Form) -> np.ndarray:
    """Return the cells that a compiled form integrates over or beside, some of them repeatedly."""
    cells = [np.zeros(0, dtype=np.int32)]
    for integral_type in map(fem.IntegralType, form.integral_types):
        # A facet is listed as a cell and its number there.
        step = 1 if integral_type == fem.IntegralType.cell else 2
        cells += [entities[::step] for entities in forms.entities_of(form, integral_type)]
    return np.concatenate(cells)


def bind(
    compiled: Any, V: fem.FunctionSpace, domains: list[Domain], copies: dict | None = None
) -> fem.Form:
    """Attach a numbered, compiled form to a space, its domains, and its coefficients or copies."""
    subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
    for domain in domains:
        subdomains.setdefault(domain.type, []).append((domain.id, domain.entities.ravel()))
    coefficients = copies or {c: c for c in compiled.ufl_form.coefficients()}
    constants = {c: c for c in compiled.ufl_form.constants()}
    spaces = [V] * len(compiled.ufl_form.arguments())
    return fem.create_form(compiled, spaces, V.mesh, subdomains, coefficients, constants)


def _type_of(integral: ufl.Integral) -> fem.IntegralType:
    name = integral.integral_type()
    if name not in fem.IntegralType.__members__:
        raise ValueError(f"DOLFINx cannot assemble an integral of type '{name}'.")
    return fem.IntegralType[name]


def _entity_dimension(integral_type: fem.IntegralType, mesh: dolfinx.mesh.Mesh) -> int:
    if integral_type == fem.IntegralType.vertex:
        return 0
    return int(mesh.topology.dim - _CODIMENSIONS[integral_type])


def _check_ghosts(mesh: dolfinx.mesh.Mesh) -> None:
    if mesh.comm.size == 1:
        return
    topology = mesh.topology
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    neighbours = np.diff(topology.connectivity(dim - 1, dim).offsets)
    if on_any_rank(mesh.comm, (neighbours[topology.interprocess_facets()] < 2).any()):
        raise ValueError(
            "An integral over interior facets (dS) needs ghost cells in parallel. "
            "Create the mesh with ghost_mode=GhostMode.shared_facet."
        )


def _check_tags(tags: Any, integral_type: fem.IntegralType, mesh: dolfinx.mesh.Mesh) -> None:
    if isinstance(tags, list):
        return
    same_mesh = tags.topology.index_map(0) is mesh.topology.index_map(0)
    if not same_mesh or tags.dim != _entity_dimension(integral_type, mesh):
        raise ValueError(
            f"The tags of a {integral_type.name} measure belong to another mesh, or to "
            "entities of another dimension. Give dx the cell tags and ds the facet tags of its "
            "own mesh."
        )


def _tags_of(integral: ufl.Integral, a: ufl.Form) -> Any:
    """Return the integral's mesh tags or, as DOLFINx does, those of another of its type."""
    for other in (integral, *a.integrals_by_type(integral.integral_type())):
        if other.subdomain_data() is not None:
            return other.subdomain_data()
    raise ValueError(
        f"A form integrates over tag {integral.subdomain_id()}, but its measure has no tags. "
        "Create the measure with ufl.Measure(..., subdomain_data=tags)."
    )


def _entities(
    mesh: dolfinx.mesh.Mesh, integral_type: fem.IntegralType, tag: Any, tags: Any
) -> np.ndarray:
    if tags is None:
        found = _all_entities(mesh, integral_type)
    else:
        found = dict(get_integration_domains(integral_type, tags, [tag])).get(tag, ())
    return np.asarray(found, dtype=np.int32).reshape(-1, entity_width(integral_type))


def _all_entities(mesh: dolfinx.mesh.Mesh, integral_type: fem.IntegralType) -> np.ndarray:
    topology = mesh.topology
    dim = _entity_dimension(integral_type, mesh)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    entities = np.arange(topology.index_map(dim).size_local)
    if integral_type == fem.IntegralType.exterior_facet:
        entities = dolfinx.mesh.exterior_facet_indices(topology)
    elif integral_type == fem.IntegralType.interior_facet:
        entities = np.setdiff1d(entities, dolfinx.mesh.exterior_facet_indices(topology))
    return fem.compute_integration_domains(integral_type, topology, entities.astype(np.int32))
