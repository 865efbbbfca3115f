"""Print, as JSON, the arithmetic rate of the main kernels beside that of a large matrix product."""

import json
import timeit
import warnings

import numpy as np
from problems import cases

from slod_fenicsx import AccuracyWarning
from slod_fenicsx.coarse.groups import form_groups
from slod_fenicsx.local.patch import make_patch
from slod_fenicsx.local.plan import Plan, make_plan


def rate(flops: float, action) -> float:
    return flops / min(timeit.repeat(action, number=1, repeat=4)) / 1e9


def eliminating(block: int, rows: int, columns: int) -> int:
    return 2 * block * (block**2 + block * columns + rows * columns)


def patch_flops(plan: Plan, sources: int, new_strips: int) -> float:
    """Count the real operations of one real patch: strips, chain, responses, fluxes and QR."""
    strip = plan.strips[2]
    flops = new_strips * eliminating(len(strip.own), len(strip.shared), len(strip.kept))
    for begin, end, reach, first, last in plan.stages.tolist():
        block, later = end - begin, reach - end
        flops += eliminating(block, later, later)
        flops += 2 * sources * block * (block + 2 * later + last - first)
    return flops + 2 * len(plan.boundary) * sources**2


def patch_rate(dim: int, m: int, count: int) -> float:
    """Time a run of interior patches with m fine cells per side, each with one new strip."""
    case = cases.impedance(cases.unit_box(7 * m, dim), 7.0)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solver = case.solver(1 / 7, oversampling=1, local_solver="condensed")
    operator = solver._offline.operator
    groups = form_groups(operator.region.graph, np.full(7**dim, 2))
    patch = make_patch(operator.region, groups.patch(groups.of_cell[7**dim // 2]))
    plan, kinds = make_plan(patch, patch.strip), np.tile(patch.kinds, (count, 1))
    flops = sum(patch_flops(plan, len(patch.cells), 1 if i else 5) for i in range(count))
    return rate(flops, lambda: operator.route.smallest(patch, kinds, False))


def main() -> None:
    large, small = np.random.default_rng(0).random((1500, 1500)), np.ones((4000, 39, 39))
    out = np.empty_like(small)
    rates = {
        "matrix product, 1500 × 1500": rate(2 * 1500**3, lambda: large @ large),
        "matrix products, 39 × 39": rate(2 * 39 * small.size, lambda: np.matmul(small, small, out)),
        "2D patches, H = 8h": patch_rate(2, 8, 256),
        "2D patches, H = 16h": patch_rate(2, 16, 64),
        "3D patches, H = 3h": patch_rate(3, 3, 4),
    }
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
