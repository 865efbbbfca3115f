"""The choice between the two routes."""

import numpy as np

from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.condensed import CondensedRoute
from slod_fenicsx.local.halo_mesh import can_copy_coefficients
from slod_fenicsx.local.responses import Route
from slod_fenicsx.local.sampling import Sampling
from slod_fenicsx.local.submesh import SubmeshRoute


def patch_costs(dim: int, m: float, layers: int) -> dict[str, tuple[float, float]]:
    """Model the seconds and bytes that one complex patch takes on each route.

    The condensed route does dense work on fronts, at the matrix-product rate. The submesh
    route pays for a mesh and a sparse factorisation, which does less arithmetic on large 3D cells.

    Args:
        dim: The dimension.
        m: Degrees of freedom along one side of a coarse cell.
        layers: Coarse cells along one side of the patch.
    """
    side, rate = layers * m, 1.4e10
    interface, unknowns, sources = side ** (dim - 1), side**dim, layers**dim
    skeleton = dim * (layers + 1) * interface
    fill = unknowns * (8 * np.log2(side + 1) if dim < 3 else 24 * side)
    sparse = 60 * interface**3 + 8 * fill * sources
    return {
        "condensed": (
            20 * layers * interface**3 / rate,
            16 * (45 * interface**2 + 2 * skeleton * sources),
        ),
        "submesh": (
            0.05 + (3e-5 + 1e-6 * sources) * unknowns + sparse / rate,
            16 * (fill + 5 * unknowns * sources),
        ),
    }


def costs_in(region: Region, oversampling: int) -> dict[str, tuple[float, float]]:
    """Apply `patch_costs` to a region's largest patches."""
    dim = region.graph.box.shape[1]
    m = np.quantile(region.num_interior + region.num_skeleton / 2, 0.95) ** (1 / dim)
    layers = min(2 * oversampling + 1, int(np.ceil(len(region.owner) ** (1 / dim))))
    return patch_costs(dim, max(m, 1.0), layers)


def choose_route(region: Region, name: str, oversampling: int, sampling: Sampling | None) -> Route:
    """Return the named route, or for "auto" the cheaper one. Collective."""
    if name == "auto":
        costs = costs_in(region, oversampling)
        cheaper = costs["submesh"] < costs["condensed"] and can_copy_coefficients(region.problem.a)
        name = "submesh" if cheaper or sampling is not None else "condensed"
    return SubmeshRoute(region, sampling) if name == "submesh" else CondensedRoute()
