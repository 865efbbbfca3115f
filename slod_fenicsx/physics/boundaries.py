"""Parts of the boundary, and Dirichlet conditions on them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from ufl.core.expr import Expr

from slod_fenicsx.physics.followers import Follower, attach
from slod_fenicsx.physics.geometry import facet_vertices
from slod_fenicsx.physics.parameters import (
    Parameter,
    as_expression,
    space_mesh,
)
from slod_fenicsx.physics.quadrature import check_between_points
from slod_fenicsx.physics.tags import Tags, as_tags, tagged_facets
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import check_mesh
from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import collective, on_any_rank

PointFunction: TypeAlias = Callable[[npt.NDArray[np.float64]], npt.ArrayLike]
"""Maps points of shape (3, n) to n values, or to vectors of shape (d, n), as in DOLFINx."""


def has_mixed_facets(mesh: Mesh) -> bool:
    """Tell whether the cells have both triangles and quadrilaterals as facets."""
    return mesh.topology.cell_name() in ("prism", "pyramid")


def boundary_facets(mesh: Mesh) -> npt.NDArray[np.int32]:
    """Return the owned facets on the boundary of the domain. Collective."""
    if has_mixed_facets(mesh):
        raise ValueError(
            "DOLFINx cannot list the boundary facets of prisms or pyramids, which have two shapes. "
            "Use tetrahedra or hexahedra, or for a Dirichlet condition find the dofs with "
            "dolfinx.fem.locate_dofs_geometrical."
        )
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
            returned = marker(points)
            check_unmasked(returned, f"The result of the marker of tag {tag}")
            marked = np.asarray(returned)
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
    _interpolation(function, value)()
    return function


def _interpolation(function: fem.Function, value: Expr | PointFunction) -> Callable[[], None]:
    """Return the collective action that interpolates a value, as it is then, into a function."""
    V = function.function_space
    if isinstance(value, fem.Constant):
        # A Python function spares the compiler.
        value = partial(_everywhere, value)
    elif isinstance(value, Expr) and not isinstance(value, fem.Function):
        value = fem.Expression(value, V.element.interpolation_points, comm=V.mesh.comm)

    def checked(x: npt.NDArray[np.float64]) -> np.ndarray:
        returned = value(x)
        check_unmasked(returned, "The result of the function")
        values = np.asarray(returned)
        shape = (*V.value_shape, x.shape[1])
        if values.size != math.prod(shape) or (values.size and values.shape[-1:] != shape[-1:]):
            raise ValueError(
                f"For points of shape {x.shape} the function must return values of shape {shape}, "
                f"but returned shape {values.shape}."
            )
        return values.reshape(math.prod(V.value_shape), x.shape[1])

    def action() -> None:
        with collective(V.mesh.comm):
            is_dolfinx = isinstance(value, fem.Function | fem.Expression)
            function.interpolate(value if is_dolfinx else checked)
        function.x.scatter_forward()

    return action


def _everywhere(value: fem.Constant, x: npt.NDArray[np.float64]) -> np.ndarray:
    return np.tile(value.value.reshape(-1, 1), x.shape[1])


def dirichlet_bc(
    V: fem.FunctionSpace,
    value: Parameter | PointFunction = 0,
    *,
    facet_tags: MeshTags | None = None,
    tags: Tags | None = None,
) -> fem.DirichletBC:
    """Prescribe u = value on tagged facets, or on the whole boundary. Collective.

    On a Nédélec space the condition holds for the tangential part only, so that the default
    value makes a perfect conductor. On an H(div) space it holds for the normal part only.

    Args:
        V: A space with dofs on the facets, or one component or part ``V.sub(i)`` of a space.
            A mixed space is constrained part by part.
        value: A number, a ``Constant``, a ``Function``, a UFL expression, or a function from
            points of shape (3, n) to n values. A field of d components takes 0, or vectors of
            shape (d,) or (d, n). In ``Solver`` and ``LinearProblem`` the condition follows later
            changes of every ``Constant`` and ``Function`` in it. In other solvers it follows only a
            ``Function`` on ``V`` and, on Lagrange spaces, a ``Constant``.
        facet_tags: The facet tags of the mesh.
        tags: The tag or tags to constrain. Omit both for the whole boundary.

    Returns:
        The boundary condition.

    Raises:
        ValueError: If a tag does not exist, the value is not finite or of the wrong shape, or
            there is nothing to constrain, as on a discontinuous space.
    """
    mesh = space_mesh(V)
    element = V.ufl_element()
    dim = mesh.topology.dim - 1
    if element.is_mixed:
        raise ValueError("V is a mixed space. Constrain one of its parts, V.sub(i).")
    has_no_place = element.is_quadrature or compat.is_one_number(element)
    if has_no_place or not any(element.num_entity_closure_dofs[dim]):
        raise ValueError(
            "V is discontinuous or has no dofs on facets, so a Dirichlet condition would constrain "
            "nothing. Impose the value weakly, by boundary terms in the form (Nitsche's method)."
        )
    if tags is not None:
        facets = tagged_facets(mesh, facet_tags, as_tags(tags, "tags"), "tags")
    elif facet_tags is None:
        facets = boundary_facets(mesh)
        if not on_any_rank(mesh.comm, len(facets)):
            raise ValueError(
                "The mesh is a closed curve or surface, and has no boundary to constrain. "
                "Omit the condition, or name interior facets with facet_tags and tags."
            )
    else:
        raise ValueError(
            "facet_tags is given without tags. Name the tags to constrain, "
            "or omit both for the whole boundary."
        )
    data, follower = _boundary_data(V, value)
    if isinstance(data, fem.Constant):
        dofs = fem.locate_dofs_topological(V, dim, facets)
        condition = fem.dirichletbc(data, dofs, V)
        values = data.value
    elif V.component():
        _check_same_dof_order(V, data.function_space)
        pairs = fem.locate_dofs_topological((V, data.function_space), dim, facets)
        condition = fem.dirichletbc(data, pairs, V)
        values = data.x.array[pairs[1]]
    else:
        dofs = fem.locate_dofs_topological(V, dim, facets)
        condition = fem.dirichletbc(data, dofs)
        values = data.x.array.reshape(-1, V.dofmap.bs)[dofs]
    if on_any_rank(mesh.comm, not np.isfinite(values).all()):
        raise ValueError("value is NaN or infinite on the boundary. Give it finite values there.")
    if follower is not None:
        attach(condition, follower)
    return condition


def _check_same_dof_order(part: fem.FunctionSpace, whole: fem.FunctionSpace) -> None:
    """Raise unless all cells pair the dofs of a subspace and of its copy alike. Collective."""
    bs = whole.dofmap.bs
    in_part = part.dofmap.list.ravel()
    in_whole = (bs * whole.dofmap.list[:, :, None] + np.arange(bs)).ravel()
    partner = np.zeros(in_whole.max(initial=0) + 1, dtype=in_part.dtype)
    partner[in_whole] = in_part
    if on_any_rank(part.mesh.comm, (partner[in_whole] != in_part).any()):
        raise ValueError(
            "The space of value orders its dofs unlike V, as V.collapse() does for vectors of "
            "degree 3 or more. Define value on fem.functionspace(V.mesh, V.ufl_element())."
        )


def _boundary_data(
    V: fem.FunctionSpace, value: Parameter | PointFunction
) -> tuple[fem.Constant | fem.Function, Follower | None]:
    """Return a value as DOLFINx takes it: a Constant or a Function with V's element. Collective.

    If that is interpolated from an expression, its follower is returned too.
    """
    shape = tuple(V.value_shape)
    part = bool(V.component())
    data: Expr | PointFunction
    if callable(value) and not isinstance(value, Expr):
        data = value
    else:
        zero = isinstance(value, int | float | complex | np.number) and value == 0
        data = as_expression(V.mesh, np.zeros(shape) if zero else value, "value")
        check_between_points("a Dirichlet condition needs values on the boundary", value=data)
        if data.ufl_shape != shape:
            wanted = f"0 or have the field's shape {shape}" if shape else "a scalar"
            raise ValueError(f"value must be {wanted}, but has shape {data.ufl_shape}.")
    if isinstance(data, fem.Constant):
        one_dof_per_entry = V.element.interpolation_ident and data.value.size == V.dofmap.bs
        if one_dof_per_entry and not (shape and part):
            return data, None
    if isinstance(data, fem.Function):
        W = data.function_space
        if (W.element == V.element and not W.component()) if part else W == V:
            return data, None

    # V.collapse() would misorder the dofs of a vector of degree 3 or more in a mixed space.
    whole = fem.functionspace(V.mesh, V.ufl_element()) if part else V
    piola_mapped = V.element.basix_element.map_type != basix.MapType.identity
    if piola_mapped and V.mesh.topology.dim < V.mesh.geometry.dim:
        if isinstance(data, fem.Constant) and not data.value.any():
            return fem.Function(whole), Follower(V.mesh.comm, data, _refuse_on_surface)
        _refuse_on_surface()
    function = fem.Function(whole)
    update = _interpolation(function, data)
    update()
    return function, Follower(V.mesh.comm, data, update) if isinstance(data, Expr) else None


def _refuse_on_surface() -> None:
    raise ValueError(
        "DOLFINx cannot interpolate into an H(div) or Nédélec space on a surface. As value, "
        "give 0 or a Function on V, such as the L² projection of the data."
    )
