"""Print, as JSON, the arithmetic rate of the main kernels beside that of a large matrix product."""

import json
import timeit
import warnings

import numpy as np
from problems import cases

from slod_fenicsx import AccuracyWarning
from slod_fenicsx.coarse.groups import form_groups
from slod_fenicsx.local.patch import make_patch
from slod_fenicsx.local.plan import BEGIN, END, GAMMA, OWN, REST, SMALL_FRONT, Plan, make_plan
from slod_fenicsx.local.runs import solve_run


def rate(flops: float, action) -> float:
    return flops / min(timeit.repeat(action, number=1, repeat=4)) / 1e9


def patch_flops(plan: Plan, gamma: int) -> float:
    """Count the real operations of one real patch: its fronts, its responses, and the QR."""
    own, rest, fluxes = plan.fronts[:, [OWN, REST, GAMMA]].T
    columns, sources = rest + plan.fronts[:, END] - plan.fronts[:, BEGIN], len(plan.slots)
    factoring = 2 * own * (own**2 + (own + rest + fluxes) * columns)
    responding = 2 * (own + fluxes) * columns * sources
    return float((factoring + responding).sum() + 2 * gamma * sources**2)


def patch_rate(dim: int, m: int, count: int) -> float:
    """Time a run of interior patches with m fine cells per side of a coarse cell."""
    case = cases.impedance(cases.unit_box(7 * m, dim), 7.0)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solver = case.solver(1 / 7, oversampling=1, local_solver="condensed")
    region = solver._offline.operator.region
    groups = form_groups(region.graph, np.full(7**dim, 2))
    patch = make_patch(region, groups.patch(groups.of_cell[7**dim // 2]))
    boxes, run = region.graph.box[patch.cells], np.tile(patch.cells, (count, 1))
    plan = make_plan(boxes, patch.inner, patch.coordinates, patch.start, SMALL_FRONT)
    flops = count * patch_flops(plan, np.count_nonzero(~patch.inner))
    return rate(flops, lambda: solve_run(region, run, False))


def main() -> None:
    large, small = np.random.default_rng(0).random((1500, 1500)), np.ones((4000, 39, 39))
    out = np.empty_like(small)
    rates = {
        "matrix product, 1500 × 1500": rate(2 * 1500**3, lambda: large @ large),
        "matrix products, 39 × 39": rate(2 * 39 * small.size, lambda: np.matmul(small, small, out)),
        "2D patches, H = 8h": patch_rate(2, 8, 256),
        "2D patches, H = 16h": patch_rate(2, 16, 64),
        "3D patches, H = 4h": patch_rate(3, 4, 4),
    }
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
