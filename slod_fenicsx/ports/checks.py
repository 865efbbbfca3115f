"""What must hold between a form and its ports. Each of these faults would give a wrong matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from slod_fenicsx.fine import integrals
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online.loads import LoadAssembler
from slod_fenicsx.ports.modes import CrossSection
from slod_fenicsx.ports.port import Port
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank


def checked_ports(a: Any, ports: Any) -> list[Port]:
    """Return the ports as a list, or raise unless they are distinct and on a's space."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise TypeError(
            f"a must be a bilinear UFL form, not {type(a).__name__}. Pass it as it was written, "
            "since the ports add terms to it."
        )
    if not isinstance(ports, Sequence) or not ports or not all(isinstance(p, Port) for p in ports):
        raise TypeError(f"ports must be a list of at least one Port, not {ports!r:.60}.")
    V = a.arguments()[0].ufl_function_space()
    for number, port in enumerate(ports):
        if not forms.same_space(port.V, V):
            raise ValueError(f"Port {number} belongs to another space than a. Build it on a's.")
    facets = np.concatenate([port.facets for port in ports])
    if on_any_rank(V.mesh.comm, len(np.unique(facets)) < len(facets)):
        raise ValueError(
            "Two ports share facets. Make one Port for each end, and give it all its modes."
        )
    return list(ports)


def check_open(a: ufl.Form, problem: Problem, sections: Sequence[CrossSection]) -> None:
    """Raise if the form or a condition closes a port, or drives the problem. Collective."""
    integrals.check_measures(a, problem.mesh)
    on_boundary = ufl.Form(list(a.integrals_by_type("exterior_facet")))
    for number, section in enumerate(sections):
        if section.size == 0:
            raise ValueError(
                f"A Dirichlet condition closes port {number}. Give the condition the tags of the "
                "walls only."
            )
        if section.size < section.port.modes:
            raise ValueError(
                f"Port {number} has {section.size} free unknowns, too few for "
                f"{section.port.modes} modes. Refine the mesh, or ask for fewer."
            )
        entries = _entries(on_boundary, problem, _cells_and_facets(section.port))
        if on_any_rank(problem.comm, entries.any()):
            raise ValueError(
                f"a has a term on the facets of port {number}, which brings its own condition. In "
                "helmholtz_form pass impedance=False, or the tags of the other open sides."
            )
    if LoadAssembler(problem, None).dirichlet() is not None:
        raise ValueError(
            "A Dirichlet condition has values other than zero, but only the ports may drive the "
            "problem of a scattering matrix. Set them to zero."
        )


def check_follow(
    a: ufl.Form, problem: Problem, ports: Sequence[Port], omega: fem.Constant, ends: np.ndarray
) -> None:
    """Raise if the medium beside a port follows omega, and the port does not. This sets omega."""
    in_cells = ufl.Form(list(a.integrals_by_type("cell")))
    for number, port in enumerate(ports):
        if any(omega in extract_type(each, ufl.Constant) for each in (port.kappa, port.A)):
            continue
        cells = _cells_and_facets(port)[:, :1]
        matrices = []
        for value in ends:
            omega.value = value
            matrices.append(_entries(in_cells, problem, cells))
        if on_any_rank(problem.comm, not np.array_equal(matrices[0], matrices[1])):
            raise ValueError(
                f"a depends on omega beside port {number}, but the port's kappa and A do not. Give "
                "the Port the same expressions as helmholtz_form."
            )


def _cells_and_facets(port: Port) -> np.ndarray:
    """Return the (n, 2) cell and local facet of each facet of a port."""
    topology = port.V.mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, port.facets)
    return pairs.reshape(-1, 2)


def _entries(form: ufl.Form, problem: Problem, entities: np.ndarray) -> np.ndarray:
    """Return this rank's entries of a form's matrix, from some cells or facets only. Collective."""
    _, domains = integrals.number_integrals(form, problem.mesh)
    # A cell, or a cell and its facet, are compared as one complex number.
    weights = np.array([1, 1j])[: entities.shape[1]]
    kept = [
        replace(each, entities=each.entities[np.isin(each.entities @ weights, entities @ weights)])
        for each in domains
    ]
    if not on_any_rank(problem.comm, any(len(each.entities) for each in kept)):
        return np.zeros(0)
    compiled, _ = problem.compile_numbered(form)
    return fem.assemble_matrix(integrals.bind(compiled, problem.V, kept)).data.copy()
