"""Parts of the boundary, and Dirichlet conditions on them."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from ufl.core.expr import Expr

from slod_fenicsx.physics.geometry import facet_vertices
from slod_fenicsx.physics.parameters import (
    Parameter,
    as_expression,
    space_mesh,
)
from slod_fenicsx.physics.tags import Tags, as_tags, tagged_facets
from slod_fenicsx.support.cells import check_mesh
from slod_fenicsx.support.parallel import collective, on_any_rank

type PointFunction = Callable[[npt.NDArray[np.float64]], npt.ArrayLike]
"""Maps points of shape (3, n) to n values, or to vectors of shape (d, n), as in DOLFINx."""


def boundary_facets(mesh: Mesh) -> npt.NDArray[np.int32]:
    """Return the owned facets on the boundary of the domain. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def boundary_part(
    mesh: Mesh, selection: bool | Tags, facet_tags: MeshTags | None, name: str
) -> tuple[ufl.Measure, npt.NDArray[np.int32]] | None:
    """Select a part of the boundary. Collective.

    Args:
        mesh: The mesh.
        selection: ``True`` for the whole boundary, ``False`` for none of it, or facet tags.
        facet_tags: The tags' facets.
        name: The argument that ``selection`` came from, for error messages.

    Returns:
        The part's measure and its local facets, or ``None`` if nothing is selected.
    """
    if selection is True:
        return ufl.Measure("ds", domain=mesh), boundary_facets(mesh)
    if selection is False or not (tags := as_tags(selection, name)):
        return None
    facets = tagged_facets(mesh, facet_tags, tags, name)
    owned = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    if on_any_rank(mesh.comm, not np.isin(owned, boundary_facets(mesh)).all()):
        raise ValueError(
            f"{name} names the tags {list(tags)}, which mark interior facets. "
            "Use tags that lie on the boundary only."
        )
    return ufl.Measure("ds", domain=mesh, subdomain_data=facet_tags, subdomain_id=tags), facets


def tag_boundary(mesh: Mesh, markers: Mapping[int, PointFunction]) -> MeshTags:
    """Tag boundary facets by their position. Collective.

    Args:
        mesh: The mesh.
        markers: For each tag, a function from points of shape (3, n) to n booleans, such as
            ``lambda x: np.isclose(x[1], 0)``. A facet gets the tag if all its vertices are
            marked. Where markers overlap, the later one wins.

    Returns:
        The facet tags. Facets that no marker selects carry none.

    Raises:
        ValueError: If a tag ends up on no facet.
    """
    check_mesh(mesh)
    if not isinstance(markers, Mapping) or not all(map(callable, markers.values())):
        raise TypeError("markers must map tags to functions, as in {1: lambda x: x[0] < 1e-9}.")
    if any(not 0 <= tag < 2**31 for tag in as_tags(markers, "Each key of markers")):
        raise ValueError(f"Tags must lie between 0 and 2**31 - 1, but are {list(markers)}.")
    facets = boundary_facets(mesh)
    vertices = facet_vertices(mesh, facets)
    points = vertices.reshape(-1, 3).T
    values = np.full(len(facets), -1, dtype=np.int32)
    with collective(mesh.comm):
        for tag, marker in markers.items():
            marked = np.asarray(marker(points))
            if marked.dtype != bool or marked.shape != points.shape[1:]:
                raise ValueError(
                    f"The marker of tag {tag} must return one boolean per point, but returned "
                    f"{marked.dtype} of shape {marked.shape} for points of shape {points.shape}."
                )
            values[marked.reshape(vertices.shape[:2]).all(axis=1)] = tag
    for tag in markers:
        if not on_any_rank(mesh.comm, (values == tag).any()):
            raise ValueError(
                f"No boundary facet gets tag {tag}. Its marker must hold at all vertices of a "
                "facet that no later marker takes; compare coordinates with numpy.isclose."
            )
    return meshtags(mesh, mesh.topology.dim - 1, facets[values >= 0], values[values >= 0])


def interpolate(V: fem.FunctionSpace, value: Expr | PointFunction) -> fem.Function:
    """Interpolate a UFL expression or a function of points into ``V``. Collective."""
    function = fem.Function(V)
    if isinstance(value, Expr) and not isinstance(value, fem.Function):
        value = fem.Expression(value, V.element.interpolation_points, comm=V.mesh.comm)

    def checked(x: npt.NDArray[np.float64]) -> np.ndarray:
        values, shape = np.asarray(value(x)), (*V.value_shape, x.shape[1])
        if values.size != math.prod(shape) or (values.size and values.shape[-1:] != shape[-1:]):
            raise ValueError(
                f"For points of shape {x.shape} the function must return values of shape {shape}, "
                f"but returned shape {values.shape}."
            )
        return values.reshape(math.prod(V.value_shape), x.shape[1])

    with collective(V.mesh.comm):
        function.interpolate(value if isinstance(value, fem.Function | fem.Expression) else checked)
    function.x.scatter_forward()
    return function


def dirichlet_bc(
    V: fem.FunctionSpace,
    value: Parameter | PointFunction = 0,
    *,
    facet_tags: MeshTags | None = None,
    tags: Tags | None = None,
) -> fem.DirichletBC:
    """Prescribe u = value on tagged facets, or on the whole boundary. Collective.

    On a Nédélec space the condition holds for the tangential part only, so that the default
    value makes a perfect conductor.

    Args:
        V: A scalar or vector Lagrange space, one component ``V.sub(i)``, or a Nédélec space.
        value: A number, a ``Constant``, a ``Function``, a UFL expression, or a function from
            points of shape (3, n) to n values. A field of d components takes 0, or vectors of
            shape (d,) or (d, n). The condition follows later changes of a ``Function`` on ``V``,
            and on Lagrange spaces of a ``Constant``. The rest is interpolated once, now.
        facet_tags: The facet tags of the mesh.
        tags: The tag or tags to constrain. Omit both for the whole boundary.

    Returns:
        The boundary condition.

    Raises:
        ValueError: If a tag does not exist, or the value is not finite or of the wrong shape.
    """
    mesh = space_mesh(V)
    if V.ufl_element().is_mixed:
        raise ValueError("V is a mixed space. Constrain one of its parts, V.sub(i).")
    if tags is not None:
        facets = tagged_facets(mesh, facet_tags, as_tags(tags, "tags"), "tags")
    elif facet_tags is None:
        facets = boundary_facets(mesh)
    else:
        raise ValueError(
            "facet_tags is given without tags. Name the tags to constrain, "
            "or omit both for the whole boundary."
        )
    dim = mesh.topology.dim - 1
    data = _boundary_data(V, value)
    if isinstance(data, fem.Constant):
        dofs = fem.locate_dofs_topological(V, dim, facets)
        condition, values = fem.dirichletbc(data, dofs, V), data.value
    elif V.component():
        pairs = fem.locate_dofs_topological((V, data.function_space), dim, facets)
        condition, values = fem.dirichletbc(data, pairs, V), data.x.array[pairs[1]]
    else:
        dofs = fem.locate_dofs_topological(V, dim, facets)
        condition, values = fem.dirichletbc(data, dofs), data.x.array.reshape(-1, V.dofmap.bs)[dofs]
    if on_any_rank(mesh.comm, not np.isfinite(values).all()):
        raise ValueError("value is NaN or infinite on the boundary. Give it finite values there.")
    return condition


def _boundary_data(
    V: fem.FunctionSpace, value: Parameter | PointFunction
) -> fem.Constant | fem.Function:
    """Return a value as DOLFINx takes it: a Constant, or a Function on V, collapsed. Collective."""
    shape, part = tuple(V.value_shape), bool(V.component())
    data: Expr | PointFunction
    if callable(value) and not isinstance(value, Expr):
        data = value
    else:
        zero = isinstance(value, int | float | complex | np.number) and value == 0
        data = as_expression(V.mesh, np.zeros(shape) if zero else value, "value")
        if data.ufl_shape != shape:
            wanted = f"0 or have the field's shape {shape}" if shape else "a scalar"
            raise ValueError(f"value must be {wanted}, but has shape {data.ufl_shape}.")
    if isinstance(data, fem.Constant):
        if not shape or (V.element.interpolation_ident and not part):
            return data
        # The unknowns are not values at points. A Python function spares the compiler.
        vector = data.value.reshape(-1, 1)
        return interpolate(V.collapse()[0] if part else V, lambda x: np.tile(vector, x.shape[1]))
    if isinstance(data, fem.Function):
        W = data.function_space
        if (W.element == V.element and not W.component()) if part else W == V:
            return data
    return interpolate(V.collapse()[0] if part else V, data)
