"""Which problems can be cut into blocks and patches. The direct route takes the others too."""

from typing import Any

import basix
import dolfinx
from dolfinx import fem

from slod_fenicsx.problem.form import Problem

#: The integrals that element matrices are computed from.
INTEGRAL_TYPES = (
    fem.IntegralType.cell,
    fem.IntegralType.exterior_facet,
    fem.IntegralType.interior_facet,
)


def obstacle_to_coarse_mesh(mesh: dolfinx.mesh.Mesh) -> str | None:
    """Name what keeps a mesh from being divided into coarse cells, if anything does."""
    if mesh.geometry.dim != mesh.topology.dim:
        return f"a manifold of {mesh.topology.dim}D cells in {mesh.geometry.dim}D space"
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        return f"a mesh of {mesh.topology.cell_name()}s"
    return None


def obstacle_to_slod(problem: Problem) -> str | None:
    """Name the part of a problem that SLOD does not support, if there is one."""
    if obstacle := obstacle_to_coarse_mesh(problem.mesh):
        return obstacle
    if problem.integrates_over_ghosts:
        return "a list of cells or facets with ghost cells in it"
    for integral_type in problem.form.integral_types:
        if integral_type not in INTEGRAL_TYPES:
            return f"an integral of type '{integral_type.name}'"
    return _unsupported_space(problem.V.ufl_element())


def require_slod(problem: Problem) -> None:
    """Raise a ValueError unless SLOD supports a problem."""
    if obstacle := obstacle_to_slod(problem):
        raise ValueError(
            f"This problem has {obstacle}, which is not supported by SLOD. It needs a continuous "
            "Lagrange space, scalar or vector-valued, or a Nédélec space of the first kind, with "
            "integrals over cells and facets. With patches='auto' and no other option that asks "
            "for SLOD, the problem is solved directly."
        )


def _unsupported_space(element: Any) -> str | None:
    if element.is_mixed:
        return "a mixed space"
    if element.is_quadrature:
        return "a quadrature space"
    if element.discontinuous:
        return "a discontinuous space"
    if len(element.reference_value_shape) > 1:
        return "a tensor-valued space"
    family = element.element_family
    if family == basix.ElementFamily.N1E and element.block_size == 1:
        return None
    if family == basix.ElementFamily.P and element.basix_element.interpolation_is_identity:
        return None
    if element.sobolev_space.name == "HDiv":
        return f"an H(div) space ({element.family_name})"
    return f"a space of the family '{element.family_name}'"
