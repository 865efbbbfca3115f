"""What DOLFINx 0.11 knows of spaces and compiled forms, but offers only on its C++ objects.

No other module reaches behind DOLFINx's Python classes.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import cffi
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.support import compat

_FFI = cffi.FFI()


def _cpp(item: Any) -> Any:
    return getattr(item, "_cpp_object", item)


def data_of(form: fem.Form) -> tuple[list[Any], list[Any]]:
    """Return the coefficients and the constants that a compiled form reads."""
    return list(_cpp(form).coefficients), list(_cpp(form).constants)


def integrals_of(form: fem.Form, integral_type: fem.IntegralType) -> list[tuple[int, np.ndarray]]:
    """Return the address of the kernel, and the flat list of entities, of each integral."""
    ufcx = form.ufcx_form
    first = ufcx.form_integral_offsets[integral_type.value]
    end = ufcx.form_integral_offsets[integral_type.value + 1]
    integrals = []
    for i in range(end - first):
        kernel = ufcx.form_integrals[first + i].tabulate_tensor_complex128
        address = int(_FFI.cast("uintptr_t", kernel))
        entities = np.asarray(_cpp(form).domains(integral_type, i)).ravel()
        integrals.append((address, entities))
    return integrals


def entities_of(form: fem.Form, integral_type: fem.IntegralType) -> list[np.ndarray]:
    """Return the flat list of entities of each integral of a type, on any mesh."""
    count = form.num_integrals(integral_type, 0)
    return [np.asarray(_cpp(form).domains(integral_type, i)).ravel() for i in range(count)]


def values_of(item: Any) -> np.ndarray:
    """Return the values of a Function or a Constant on this rank, without a copy."""
    inner = _cpp(item)
    return np.ravel(inner.x.array if hasattr(inner, "x") else inner.value)


def boundary_values_of(bc: fem.DirichletBC) -> np.ndarray:
    """Return the values of the Function or the Constant of a condition, without a copy."""
    return values_of(_cpp(bc).value)


class _ConstantWithRule(dolfinx.cpp.fem.Constant_complex128):
    """A compiled form keeps only the C++ objects of its Constants alive, so the rule hangs here."""

    rule: Callable[[], np.ndarray]


def set_rule(constant: fem.Constant, rule: Callable[[], np.ndarray]) -> None:
    """Give a new Constant the rule that computes its values. That must not refer to it."""
    constant._cpp_object = _ConstantWithRule(constant.value)
    constant._cpp_object.rule = rule


def rule_of(item: Any) -> Callable[[], np.ndarray] | None:
    """Return the rule of a Constant that has one, also inside a compiled form."""
    return getattr(_cpp(item), "rule", None)


def inputs_of(form: ufl.Form | fem.Form) -> list[np.ndarray]:
    """Return the values of the Functions and Constants in a form, but for those with a rule."""
    is_compiled = isinstance(form, fem.Form)
    coefficients, constants = (
        data_of(form) if is_compiled else (form.coefficients(), form.constants())
    )
    return [values_of(item) for item in (*coefficients, *constants) if not rule_of(item)]


def same_mesh(mesh: Any, other: Any) -> bool:
    """Tell whether two objects stand for one mesh."""
    return _cpp(mesh) is _cpp(other)


def contains(V: fem.FunctionSpace, other: Any) -> bool:
    """Tell whether another space is V itself, or one of its components."""
    return bool(_cpp(V).contains(_cpp(other)))


def same_space(other: Any, V: fem.FunctionSpace) -> bool:
    """Tell whether another space is V, or a twin with the same element and numbering."""
    theirs = _cpp(other)
    ours = _cpp(V)
    if theirs is ours:
        return True
    return bool(
        theirs.mesh is ours.mesh
        and not len(theirs.component())
        and theirs.element.signature == ours.element.signature
        and theirs.dofmap.bs == ours.dofmap.bs
        and np.array_equal(theirs.dofmap.map(), ours.dofmap.map())
    )


def space_of(form: fem.Form, mesh: dolfinx.mesh.Mesh | None) -> fem.FunctionSpace:
    """Return the test space of a compiled form as a Python object."""
    space = form.function_spaces[0]
    if mesh is None or not same_mesh(mesh, form.mesh):
        mesh = dolfinx.mesh.Mesh(form.mesh, None)
        cmap = compat.coordinate_element(mesh)
        shape = (mesh.geometry.dim,)
        variant = basix.LagrangeVariant(cmap.variant)
        geometry = basix.ufl.element("P", mesh.basix_cell(), cmap.degree, variant, shape=shape)
        mesh = dolfinx.mesh.Mesh(form.mesh, ufl.Mesh(geometry))
    return fem.FunctionSpace(mesh, _ufl_element(space), space)


def _ufl_element(space: Any) -> Any:
    """Rebuild the UFL element of a C++ function space."""
    element = space.element
    try:
        unblocked = basix.ufl.wrap_element(
            basix.finite_element.FiniteElement(element.basix_element)
        )
    except RuntimeError:  # A mixed element has no Basix element of its own.
        parts = [_ufl_element(space.sub([i])) for i in range(element.num_sub_elements)]
        return basix.ufl.mixed_element(parts)
    if not element.num_sub_elements:
        return unblocked
    shape = tuple(map(int, element.value_shape))
    symmetric = element.num_sub_elements < np.prod(shape)
    return basix.ufl.blocked_element(unblocked, shape, symmetry=True if symmetric else None)
