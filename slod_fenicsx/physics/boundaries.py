"""Parts of the boundary, and Dirichlet conditions on them."""

from collections.abc import Callable, Mapping

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from ufl.core.expr import Expr

from slod_fenicsx.physics.geometry import check_mesh, facet_vertices
from slod_fenicsx.physics.parameters import (
    Parameter,
    as_expression,
    scalar_space_mesh,
)
from slod_fenicsx.physics.tags import Tags, as_tags, tagged_facets
from slod_fenicsx.support.parallel import collective, on_any_rank

type PointFunction = Callable[[npt.NDArray[np.float64]], npt.ArrayLike]
"""Maps points of shape (3, n) to n values, as in DOLFINx."""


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
    with collective(V.mesh.comm):
        function.interpolate(value)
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

    Args:
        V: A scalar Lagrange space.
        value: A number, a ``Constant``, a ``Function``, a UFL expression, or a function from
            points of shape (3, n) to n values. The condition follows later changes of a
            ``Constant`` or of a ``Function`` on ``V``. The rest is interpolated once, now.
        facet_tags: The facet tags of the mesh.
        tags: The tag or tags to constrain. Omit both for the whole boundary.

    Returns:
        The boundary condition.

    Raises:
        ValueError: If a tag does not exist, or the value is not a finite scalar.
    """
    mesh = scalar_space_mesh(V)
    if tags is not None:
        facets = tagged_facets(mesh, facet_tags, as_tags(tags, "tags"), "tags")
    elif facet_tags is None:
        facets = boundary_facets(mesh)
    else:
        raise ValueError(
            "facet_tags is given without tags. Name the tags to constrain, "
            "or omit both for the whole boundary."
        )
    dofs = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)

    if isinstance(value, Expr) or not callable(value):
        data = as_expression(mesh, value, "value")
        if data.ufl_shape != ():
            raise ValueError(f"value must be a scalar, but has shape {data.ufl_shape}.")
    else:
        data = interpolate(V, value)
    if isinstance(data, fem.Constant):
        condition, values = fem.dirichletbc(data, dofs, V), data.value
    else:
        if not (isinstance(data, fem.Function) and data.function_space == V):
            data = interpolate(V, data)
        condition, values = fem.dirichletbc(data, dofs), data.x.array[dofs]
    if on_any_rank(mesh.comm, not np.isfinite(values).all()):
        raise ValueError("value is NaN or infinite on the boundary. Give it finite values there.")
    return condition
