"""Measure one solver on one problem, in a process of its own, and print the result as JSON.

The MUMPS run leaves its solutions in the work folder, and the others report their errors against
them. A tiny run comes first, so that the compilation of forms is left out.
"""

import argparse
import gc
import json
import warnings
from dataclasses import replace
from pathlib import Path

import comparisons
import deviation
import numpy as np
import ours
import peers
import theirs
from clock import COMM, Clock
from problems import PROBLEMS, WARM_UP, Problem
from records import solutions_file

import slod_fenicsx as slod

#: Up to this scale the direct route is the cheaper one, so every case asks for tiles.
TINY = 1 / 8


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("solver", choices=["slod", "Schur", "elements", *peers.PEERS])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--velocity", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--options", type=json.loads, default={}, help="of the Solver, as JSON")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--fixed-H", action="store_true", help="use the problem's fixed H")
    choice.add_argument("--H", type=float, help="use this H; default: the solver's choice")
    parser.add_argument("--threshold", type=float, default=peers.THRESHOLD, help="if compressed")
    parser.add_argument("--offline-only", action="store_true")
    parser.add_argument("--quick", action="store_true", help="no warm-up, and no repeats")
    return parser.parse_args()


def element_errors(args: argparse.Namespace) -> dict:
    """Compare the direct surveys on Q1 and Q3 with this problem's. Stored ones are reused."""

    def survey(name: str) -> np.ndarray:
        if (path := solutions_file(args.work, name, args.scale, args.velocity)).exists():
            with np.load(path) as stored:
                return stored["survey"]
        return theirs.run_schur(PROBLEMS[name](args.scale, args.velocity), Clock(1))[1]["survey"]

    exact = survey(args.problem)
    return {name: deviation.distance(survey(name), exact) for name in ("marmousi", "marmousi_q3")}


def solver_options(args: argparse.Namespace, scale: float) -> dict:
    """Return the options given, and ask for tiles unless the case is to run by default."""
    by_default = args.problem in comparisons.SLOD_BY_DEFAULT and scale > TINY
    if by_default or args.options.keys() & {"method", "selection"}:
        return args.options
    return {"patches": "tiles"} | args.options


def coarse_size(args: argparse.Namespace, problem: Problem) -> float | None:
    """Return H, or None for the solver's choice."""
    if args.H is not None:
        return args.H
    return problem.H if args.fixed_H or problem.needs_fixed_H else None


def measure(args: argparse.Namespace) -> dict:
    def run(problem: Problem, scale: float, H: float | None, clock: Clock) -> tuple[dict, dict]:
        if args.solver == "slod":
            options = solver_options(args, scale)
            return ours.run(problem, clock, not args.offline_only, H, **options)
        if args.solver == "Schur":
            return theirs.run_schur(problem, clock)
        if args.offline_only:
            problem = Problem(problem.case, problem.H)
        options = {"threshold": args.threshold} if args.solver == "compressed" else {}
        return theirs.run_direct(problem, clock, args.solver, **options)

    if not args.quick:
        tiny = PROBLEMS[args.problem](WARM_UP, args.velocity)
        with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
            run(replace(tiny, gradients=(1,) if tiny.gradients else ()), WARM_UP, tiny.H, Clock(1))
        del tiny
        gc.collect()
    problem = PROBLEMS[args.problem](args.scale, args.velocity)
    clock = Clock(1) if args.quick else Clock()
    figures, solutions = run(problem, args.scale, coarse_size(args, problem), clock)
    reference = solutions_file(args.work, args.problem, args.scale, args.velocity)
    if args.solver == "MUMPS" and not args.offline_only:
        np.savez(reference, **solutions)
    elif reference.exists():
        with np.load(reference) as exact:
            figures |= deviation.errors(problem.case, solutions, exact)
    return figures


if __name__ == "__main__":
    arguments = parse()
    result = (element_errors if arguments.solver == "elements" else measure)(arguments)
    if COMM.rank == 0:
        print(json.dumps(result))
