"""Checks on mesh tags. DOLFINx integrates over a mistyped tag in silence, as over nothing."""

from collections.abc import Iterable
from numbers import Integral
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from slod_fenicsx.support.errors import check_unmasked

Tags: TypeAlias = int | Iterable[int]
"""One tag or several."""


def as_tags(tags: Tags, name: str) -> tuple[int, ...]:
    """Return the distinct tags, in ascending order."""
    check_unmasked(tags, name)
    items = list(tags) if isinstance(tags, Iterable) else [tags]
    if any(isinstance(tag, bool) or not isinstance(tag, Integral) for tag in items):
        raise TypeError(f"{name} must be one integer tag or several, not {tags!r:.60}.")
    return tuple(sorted({int(tag) for tag in items}))


def tags_in_use(mesh: Mesh, mesh_tags: MeshTags | None, dim: int, name: str) -> list[int]:
    """Return the tags that occur on any rank, after checking what they mark. Collective."""
    if not isinstance(mesh_tags, MeshTags):
        raise TypeError(
            f"To select by tag, pass {name} as dolfinx.mesh.MeshTags, "
            f"not {type(mesh_tags).__name__}."
        )
    if mesh_tags.dim != dim:
        raise ValueError(
            f"{name} must mark entities of dimension {dim}, not {mesh_tags.dim}. "
            "Are the cell tags and the facet tags swapped?"
        )
    tdim = mesh.topology.dim
    if mesh_tags.topology.index_map(mesh_tags.topology.dim) is not mesh.topology.index_map(tdim):
        raise ValueError(f"{name} belongs to another mesh. Tag the mesh that is used here.")
    return sorted(set().union(*mesh.comm.allgather(np.unique(mesh_tags.values).tolist())))


def tagged_facets(
    mesh: Mesh, facet_tags: MeshTags | None, tags: tuple[int, ...], name: str
) -> npt.NDArray[np.int32]:
    """Return the local facets that carry one of ``tags``, all of which must exist. Collective."""
    if facet_tags is None:
        raise ValueError(
            f"{name} names the tags {list(tags)}, but facet_tags is missing. "
            "Pass those of the mesh file, or make them with tag_boundary."
        )
    tdim = mesh.topology.dim
    known = tags_in_use(mesh, facet_tags, tdim - 1, "facet_tags")
    if unknown := [tag for tag in tags if tag not in known]:
        raise ValueError(f"{name} names the tags {unknown}, but facet_tags only has {known}.")
    mesh.topology.create_connectivity(tdim - 1, tdim)
    return facet_tags.indices[np.isin(facet_tags.values, tags)]
