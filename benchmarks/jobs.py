"""Time how the default route follows a job, and what a change of the form costs MUMPS.

The solid is nearly incompressible, so that tiles cost more than MUMPS at first. A survey has as
many receivers as sources. Each time includes the set-up, and is the best of some runs.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

from fixtures import cases

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod

#: Lamé's λ over the shear modulus.
RATIO = 5000.0
ROUTES = ("auto", "whole", "tiles")


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def solid(cells: int) -> cases.Case:
    mesh = cases.unit_box(cells)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    mu = cases.cellwise(mesh, lambda x: 1.5 + 0.5 * np.sin(40 * x[0]) * np.cos(31 * x[1]))
    omega = fem.Constant(mesh, complex(cells / 10))
    return cases.Case(V, slod.elastic_form(V, omega, lam=RATIO * mu, mu=mu), omega)


def survey(case: cases.Case, patches: str, sources: np.ndarray, calls: int) -> None:
    receivers = np.linspace([0.05, 0.9], [0.95, 0.9], len(sources) // calls)
    with slod.Solver(case.a, patches=patches) as solver:
        for some in np.array_split(sources, calls):
            solver.survey(some, receivers)


def change(case: cases.Case, solver: slod.Solver) -> None:
    case.kappa.value *= 1.001
    solver.solve(slod.PointSource((0.3, 0.4), (1, 0)))


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256, help="along each side; default: 256")
    parser.add_argument("--sources", type=int, default=1000, help="default: 1000")
    parser.add_argument("--repeats", type=int, default=1, help="default: 1")
    args = parser.parse_args(argv)
    sources = np.random.default_rng(0).random((args.sources, 2))
    for patches in ROUTES[1:]:
        survey(solid(32), patches, sources[:2], 1)  # Compiles the forms.
    case = solid(args.cells)

    print("| Job | Default | Direct route | Tiles | Default / the better |")
    print("|---" * 5 + "|")
    for name, calls in ("one survey", 1), ("a survey for each source", args.sources):
        work = [partial(survey, case, patches, sources, calls) for patches in ROUTES]
        times = [seconds(each, args.repeats) for each in work]
        figures = " | ".join(f"{each:.1f} s" for each in times)
        print(f"| {name} | {figures} | {times[0] / min(times[1:]):.2f} |", flush=True)

    new = seconds(lambda: change(case, slod.Solver(case.a, patches="whole")), 3)
    for patches in ROUTES[:2]:
        solver = slod.Solver(case.a, patches=patches)
        ratio = seconds(partial(change, case, solver), 3) / new
        print(
            f"A change and a solve with patches={patches!r}, over a new direct solver: {ratio:.2f}"
        )


if __name__ == "__main__":
    main()
