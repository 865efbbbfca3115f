"""Compare the default settings with plain DOLFINx and MUMPS, on larger random problems.

`make bench-safety` calls this. Keep the machine otherwise idle. For each seed, both sides build a
`LinearProblem` and solve it once, with all forms compiled beforehand. If the ratio of the times is
above 2, both sides are timed once more, and each keeps its best time. Only the problems on which
MUMPS takes over half a second count, and seeds are drawn until enough of them do.

The exit status is 1 if a problem is refused, a ratio is above 2.5, or a relative L² error is above
1e-2. Each result is also appended to safety.jsonl in the output folder.
"""

import argparse
import contextlib
import gc
import itertools
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import comparisons
import numpy as np
import peers
import tables
import ufl
from dolfinx import fem
from large_problems import LargeProblem, large_problem

import slod_fenicsx as slod

#: A ratio above this is measured again, since one slow spell of the machine could explain it.
DOUBTFUL_RATIO = 2.0
#: The largest relative L² error that passes.
LARGEST_ERROR = 1e-2
#: The scale of the problem that warms up both sides.
WARM_UP = 0.05


@dataclass
class Result:
    """The figures of one problem. A refusal has the route "refused", and its message as reason."""

    seed: int
    description: dict[str, Any]
    unknowns: int
    mumps_seconds: float
    slod_seconds: float | None = None
    route: str = "refused"
    oversampling: int | None = None
    error: float | None = None
    reason: str = ""
    warnings: list[str] = field(default_factory=list)

    @property
    def refused(self) -> bool:
        return self.slod_seconds is None

    @property
    def ratio(self) -> float:
        return np.inf if self.refused else self.slod_seconds / self.mumps_seconds

    @property
    def passed(self) -> bool:
        return self.ratio <= comparisons.DEFAULT_OVER_PLAIN and self.error <= LARGEST_ERROR

    def __str__(self) -> str:
        features = [
            f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in self.description.items()
        ]
        columns = [f"seed {self.seed}", ", ".join(features), f"{self.unknowns:,} unknowns"]
        columns.append(f"MUMPS {self.mumps_seconds:.2f} s")
        if not self.refused:
            columns.append(f"slod {self.slod_seconds:.2f} s")
            columns.append(f"ratio {self.ratio:.2f}")
        columns.append(self.route)
        if self.oversampling is not None:
            columns.append(f"ℓ = {self.oversampling}")
        if not self.refused:
            columns.append(f"error {self.error:.1e}")
        return " | ".join([*columns, self.reason, *self.warnings])


def by_mumps(problem: LargeProblem) -> Any:
    """Return DOLFINx's `LinearProblem`, solved."""
    return peers.solve_plainly(problem.a, problem.L, problem.bcs)


def by_slod(problem: LargeProblem, **options: Any) -> slod.LinearProblem:
    """Return our `LinearProblem`, solved."""
    linear_problem = slod.LinearProblem(problem.a, problem.L, problem.bcs, H=problem.H, **options)
    linear_problem.solve()
    return linear_problem


def timed(solve: Callable, problem: LargeProblem) -> tuple[Any, float]:
    """Return the solved problem and the seconds. Neither side is timed while it frees memory."""
    gc.collect()
    began = time.perf_counter()
    solved = solve(problem)
    return solved, time.perf_counter() - began


def warm_up(seed: int) -> None:
    """Run both sides and both routes on a tiny problem of the same form."""
    tiny = large_problem(seed, WARM_UP)
    with contextlib.suppress(PETSc.Error):
        by_mumps(tiny)
    for options in ({"patches": "whole"}, {"patches": "tiles", "oversampling": 2}):
        # Tiles refuse some spaces. A refusal that matters comes again in the measured run.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            by_slod(tiny, **options).close()


def l2_error(found: fem.Function, exact: fem.Function) -> float:
    """Return ‖found − exact‖ / ‖exact‖ in L², over all components and the whole domain."""
    w = fem.Function(exact.function_space)
    form = fem.form(ufl.inner(w, w) * ufl.dx)

    def norm(values: np.ndarray) -> float:
        w.x.array[:] = values
        return float(np.sqrt(abs(fem.assemble_scalar(form))))

    return norm(found.x.array - exact.x.array) / norm(exact.x.array)


def compare(seed: int, problem: LargeProblem) -> Result:
    """Time both sides. Raises `PETSc.Error` only if plain DOLFINx fails."""
    fem.form(problem.a)
    fem.form(problem.L)
    plain, seconds = timed(by_mumps, problem)
    exact = plain.u
    del plain
    result = Result(seed, problem.description, len(exact.x.array), seconds)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            solved, result.slod_seconds = timed(by_slod, problem)
    except Exception as refusal:
        result.reason = " ".join(f"{type(refusal).__name__}: {refusal}".split())
        return result
    with solved:
        result.route = solved.report.patches
        result.reason = solved.report.reason
        result.error = l2_error(solved.u, exact)
        if result.route != "whole":
            result.oversampling = int(solved.report.oversampling.max())
    result.warnings = [f"{each.category.__name__}: {each.message}" for each in caught]
    if result.ratio > DOUBTFUL_RATIO:
        result.mumps_seconds = min(result.mumps_seconds, timed(by_mumps, problem)[1])
        with warnings.catch_warnings(action="ignore"):
            result.slod_seconds = min(result.slod_seconds, timed(by_slod, problem)[1])
    return result


def summary_row(title: str, results: list[Result]) -> list[str]:
    """Summarise some results. A refusal enters the ratios as infinity."""
    ratios = [result.ratio for result in results]
    errors = [result.error for result in results if not result.refused]
    on_slod = sum(result.route in ("tiles", "cells") for result in results)
    return [
        title,
        str(len(results)),
        f"{statistics.median(ratios):.2f}",
        f"{max(ratios):.2f}",
        f"{on_slod / len(results):.0%}",
        f"{np.max(errors):.1e}" if errors else "",
        str(sum(not result.passed for result in results)),
    ]


def summary(results: list[Result]) -> str:
    """Return the table of all problems, and of each equation and dimension."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        title = "{equation}, {dim}D".format(**result.description)
        groups.setdefault(title, []).append(result)
    rows = [summary_row("all", results)]
    rows += [summary_row(title, groups[title]) for title in sorted(groups, key=str.lower)]
    header = ["Problems", "Count", "Median ratio", "Worst ratio", "On SLOD", "Largest error"]
    return tables.table("Default settings against plain DOLFINx", [*header, "Failures"], rows)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the first seed; default: 0")
    add("--count", type=int, default=100, help="how many problems must count; default: 100")
    add("--output", type=Path, default=Path("output"), help="default: output")
    add("--scale", type=float, default=1.0, help="multiplies each side of every mesh")
    add("--shortest", type=float, default=0.5, help="MUMPS must take longer; default: 0.5 s")
    args = parser.parse_args()
    if args.count < 1 or args.first < 0 or args.scale <= 0:
        parser.error("--count and --scale must be positive, and --first must not be negative")
    if MPI.COMM_WORLD.size > 1:
        parser.error("the comparison is serial, so run it without mpiexec")
    return args


def main() -> None:
    args = parse()
    args.output.mkdir(parents=True, exist_ok=True)
    counted: list[Result] = []
    refused_but_quick: list[Result] = []
    warm_forms = set()
    for seed in itertools.count(args.first):
        drawn = seed - args.first
        if len(counted) == args.count:
            break
        if drawn >= 10 * args.count:
            sys.exit(f"Of {drawn} problems only {len(counted)} count. Raise --scale.")
        problem = large_problem(seed, args.scale)
        if problem.a.signature() not in warm_forms:
            warm_up(seed)
            warm_forms.add(problem.a.signature())
        try:
            result = compare(seed, problem)
        except PETSc.Error:
            print(f"seed {seed} | does not count, since plain DOLFINx failed", flush=True)
            continue
        counts = result.mumps_seconds > args.shortest
        print(result if counts else f"{result} | does not count", flush=True)
        with (args.output / "safety.jsonl").open("a") as file:
            print(json.dumps(asdict(result) | {"scale": args.scale, "counts": counts}), file=file)
        if counts:
            counted.append(result)
        elif result.refused:
            refused_but_quick.append(result)

    print(f"\nMUMPS took over {args.shortest:g} s on {len(counted)} of {drawn} problems.\n")
    print(summary(counted))
    failures = [result for result in counted if not result.passed] + refused_but_quick
    if failures:
        print("\nThese failed:", *failures, sep="\n")
        sys.exit(1)


if __name__ == "__main__":
    main()
