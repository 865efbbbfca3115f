"""What must hold between a form and its ports. Each of these faults would give a wrong matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from slod_fenicsx.ports.guide import Guide
from slod_fenicsx.ports.modes import CrossSection, Modes
from slod_fenicsx.ports.port import Port
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank

#: A joint that reflects less than this is never refused. It counts as an error of S.
_HARMLESS = 2e-3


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


def check_open(problem: Problem, sections: Sequence[CrossSection]) -> None:
    """Raise if a condition closes a port, or drives the problem. Collective."""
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
    if LoadAssembler(problem, None).dirichlet() is not None:
        raise ValueError(
            "A Dirichlet condition has values other than zero, but only the ports may drive the "
            "problem of a scattering matrix. Set them to zero."
        )


def checked_joint(
    number: int, guide: Guide, modes: Modes, omega: fem.Constant | None, tol: float
) -> float:
    """Return what a port reflects by differing from the form, or raise if that is much. Collective.

    Args:
        number: The number of the port.
        guide: The form at the port.
        modes: The port's modes, at the present values.
        omega: The Constant that is swept, if any.
        tol: The error that S may have.
    """
    if guide.is_closed():
        raise ValueError(
            f"a has a term on the facets of port {number}, which brings its own condition. In "
            "helmholtz_form pass impedance=False, or the tags of the other open sides."
        )
    joint = guide.joint(modes)
    if joint.reflection <= max(tol, _HARMLESS):
        return joint.reflection
    where = "" if omega is None else f" at omega = {float(omega.value.real):.6g}"
    message = (
        f"Mode {joint.mode} of port {number} does not solve the form{where}, which would make S "
        f"wrong by about {min(joint.reflection, 1):.1g}: {joint.cause}"
    )
    if omega is not None and omega not in _constants_of(guide.port):
        message += " Note that a depends on omega, but the port's kappa and A do not."
    raise ValueError(message)


def frequency_of(a: ufl.Form, ports: Sequence[Port]) -> fem.Constant | None:
    """Return the least real, scalar Constant that the form shares with each port's κ, if any."""
    shared = [
        each
        for each in a.constants()
        if each.ufl_shape == ()
        and each.value.imag == 0
        and all(each in extract_type(port.kappa, ufl.Constant) for port in ports)
    ]
    return min(shared, key=lambda each: abs(each.value), default=None)


def _constants_of(port: Port) -> set[fem.Constant]:
    return extract_type(port.kappa, ufl.Constant) | extract_type(port.A, ufl.Constant)
