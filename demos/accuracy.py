"""The localization error for sources that are constant on each coarse cell.

For these SLOD would be exact with unlimited patches, so the error is that of localization alone.
The problem is the paper's, with κ = 32 and H = 2⁻⁵.
"""

from fixtures import cases
from fixtures.common import Parser, say

import numpy as np

import slod_fenicsx as slod

#: Fine cells per side.
SIZES = {"small": 64, "quick": 256, "full": 1024}


def main(argv=None):
    args = Parser(__doc__).parse(argv)
    case = cases.impedance(cases.unit_box(SIZES[args.size]), kappa=32.0)
    coarse = slod.CoarseMesh.boxes(case.mesh, H=2**-5)
    random = coarse.function(np.random.default_rng(0).standard_normal(coarse.num_cells))
    loads = {"f = 1": case.load(1.0), "random f": case.load(random)}
    fine = {name: case.reference(L) for name, L in loads.items()}

    errors = {}
    for order in (2, 3):
        solver = cases.slod_solver(case.a, coarse, oversampling=order, patches="cells")
        say(f"ℓ = {order}: estimated error {solver.report.error_estimate:.1e}")
        # Without source correction this is the paper's Petrov–Galerkin method.
        fields = solver.solve_many(list(loads.values()), source_correction=False)
        for name, uh in zip(loads, fields, strict=True):
            errors[name, order] = case.error(uh, fine[name])
            say(f"  {name:<9} error {errors[name, order]:.1e}")
    return errors


if __name__ == "__main__":
    main()
