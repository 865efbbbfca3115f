"""Build one solver for one problem, in a process of its own, and print its figures as JSON.

"plain" is DOLFINx's `LinearProblem` with MUMPS as LU, and "default" is our solver with no options.
Both solve for one load. "whole" asks for the direct route and "tiles" for SLOD, and these two only
run the offline phase. A tiny run comes first, so that the compilation of forms is left out.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import inputs
import peers
from clock import SHORT, Clock, resident_bytes, return_free_memory
from dolfinx import fem
from ours import describe
from problems import PROBLEMS, WARM_UP, Problem

import slod_fenicsx as slod


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("solver", choices=["plain", "default", "whole", "tiles"])
    parser.add_argument("--velocity", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--quick", action="store_true", help="no warm-up, and no repeats")
    return parser.parse_args()


def run_plain(problem: Problem, clock: Clock) -> dict:
    case = problem.case
    L = inputs.load_form(problem)
    fem.form(case.a)
    fem.form(L)
    return {"total": clock(lambda: peers.solve_plainly(case.a, L, case.bcs)).best}


def run_once(problem: Problem, patches: str) -> dict:
    """Build a solver and note its memory. With `patches="auto"`, also solve for one load."""
    case = problem.case
    L = inputs.load_form(problem)
    fem.form(case.a)
    fem.form(L)
    H = problem.H if patches == "tiles" and problem.needs_fixed_H else None
    return_free_memory()
    before = resident_bytes()
    began = time.perf_counter()
    with problem.solver(H, patches=patches) as solver:
        figures = {
            "offline": time.perf_counter() - began,
            "added memory": resident_bytes() - before,
        }
        if patches == "auto":
            solver.solve(L)
            figures["total"] = time.perf_counter() - began
        return figures | describe(solver)


def run_ours(problem: Problem, clock: Clock, patches: str) -> dict:
    """Return the memory of the first run, and the best times if a run is short."""
    figures = run_once(problem, patches)
    for _ in range(clock.repeats - 1):
        if figures.get("total", figures["offline"]) >= SHORT:
            break
        again = run_once(problem, patches)
        for key in figures.keys() & {"offline", "total"}:
            figures[key] = min(figures[key], again[key])
    return figures


def warm_up(tiny: Problem, solver: str) -> None:
    if solver == "plain":
        run_plain(tiny, Clock(1))
        return
    for patches in ("tiles", "whole"):
        with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
            tiny.solver(tiny.H, patches=patches).solve(inputs.load_form(tiny))


def measure(args: argparse.Namespace) -> dict:
    make = PROBLEMS[args.problem]
    if not args.quick:
        warm_up(make(WARM_UP, args.velocity), args.solver)
    problem = make(args.scale, args.velocity)
    clock = Clock(1) if args.quick else Clock()
    if args.solver == "plain":
        return run_plain(problem, clock)
    return run_ours(problem, clock, "auto" if args.solver == "default" else args.solver)


if __name__ == "__main__":
    print(json.dumps(measure(parse())))
