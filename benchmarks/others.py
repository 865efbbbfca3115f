"""Print, as JSON, two small studies: Krylov iterations, and high-order elements."""

import argparse
import json
import time

from fixtures import cases

import peers
from dolfinx import fem


def iterations(scale: float) -> dict:
    """Count the iterations to rtol = 1e-10 for the paper's bump, at Hκ = 1 and H = 4h."""
    counts = {}
    for kappa in (round(k * scale) for k in (32, 64, 128, 256)):
        case = cases.impedance(cases.unit_box(4 * kappa), float(kappa))
        solver = case.solver(1 / kappa, patches="tiles")
        solver.solve(case.load(cases.bump((0.4, 0.5))), rtol=1e-10)
        counts[kappa] = solver.iterations
    return {"counts": counts}


def high_order(scale: float) -> dict:
    """Time degree 8 on the uniform problem, and compare it with degree 10 on the same mesh."""
    mesh, solutions, figures = cases.unit_box(round(16 * scale)), [], {}
    for degree in (10, 8):
        case = cases.impedance(mesh, 64 * scale, degree=degree)
        form, load = fem.form(case.a), fem.assemble_vector(fem.form(case.load(1.0)))
        solutions.append(fem.Function(case.V))
        began = time.perf_counter()
        solutions[-1].x.array[:] = peers.Mumps(form, []).solve(load.array[:, None])[:, 0]
        figures = {"seconds": time.perf_counter() - began, "unknowns": len(load.array)}
    raised = fem.Function(solutions[0].function_space)
    raised.interpolate(solutions[1])
    return figures | {"error": case.error(raised, solutions[0])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["iterations", "high_order"])
    parser.add_argument("scale", type=float)
    args = parser.parse_args()
    print(json.dumps((iterations if args.part == "iterations" else high_order)(args.scale)))
