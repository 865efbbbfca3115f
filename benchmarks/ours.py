"""Measure SLOD. The order of the steps matters, since peak memory only rises."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import deviation
import inputs
import numpy as np
import psutil
from clock import COMM, Clock, peak_bytes
from dolfinx import fem
from problems import Problem, cases

import slod_fenicsx as slod


def describe(solver: slod.Solver) -> dict:
    """Return the route that ran, its sizes, and the memory that the solver says it holds."""
    report = solver.report
    figures = {
        "patches": report.patches,
        "reason": report.reason,
        "reported memory": report.memory,
        "unknowns": report.fine_unknowns,
        "coarse unknowns": report.coarse_unknowns,
        "estimate": report.error_estimate,
    }
    if report.patches != "whole":
        figures["order"] = int(report.oversampling.max())
        figures["H"] = float(solver.coarse.H.max())
        figures["H kappa"] = float(report.H_kappa)
    return figures


def check_slod_ran(solver: slod.Solver) -> None:
    """Refuse to pass off the figures of the direct route as those of SLOD."""
    if solver.report.patches == "whole":
        raise RuntimeError(f"The direct route ran in place of SLOD. {solver.report.reason}")


def run(
    problem: Problem, clock: Clock, online: bool, H: float | None, **options: object
) -> tuple[dict, dict]:
    """Return the figures and the solutions. Without `online`, solve only to find the error.

    Raises:
        RuntimeError: If the direct route ran, and `options` did not ask for it.
    """

    def build() -> slod.Solver:
        solver = problem.solver(H, **options)
        if options.get("patches") != "whole":
            check_slod_ran(solver)
        return solver

    case = problem.case
    solutions = {}
    fem.form(case.a)  # Makes the facets of the mesh, which the peers also get off the clock.
    before = psutil.Process().memory_info().rss
    solver, seconds, _ = clock(build)
    report = solver.report
    figures = describe(solver) | {
        "offline": seconds,
        "offline memory": peak_bytes(),
        "added memory": psutil.Process().memory_info().rss - before,
        "steps": dict(report.timings),
        "per rank": report.per_rank,
        "default H": H is None,
    }
    if problem.survey is not None:
        data, seconds, first = clock(lambda: solver.survey(*problem.survey))
        figures["survey"] = seconds / len(data)
        figures["job"] = figures["offline"] + first
        if data.ndim == 4:
            data = data.transpose(0, 2, 1, 3).reshape(len(data) * data.shape[2], -1)
        solutions["survey"] = data
    figures["memory"] = peak_bytes()
    if online:
        _loads(problem, clock, solver, figures, solutions)
    if problem.source is not None and COMM.size == 1:
        # The LOD and the paper's patches are compared as in the paper, without the correction.
        as_in_paper = options.get("method") == "lod" or options.get("patches") == "cells"
        u = solver.solve(inputs.source(problem), source_correction=not as_in_paper)
        solutions["source"] = u.x.array
    if online:
        for name in EXTRAS.keys() & problem.extras:
            figures |= EXTRAS[name](problem, clock, solver)
    solver.close()
    for count in problem.gradients if online else ():
        (value, gradient), figures[f"gradient {count}"] = _gradient(problem, clock, build, count)
        solutions |= {f"misfit {count}": value, f"gradient {count}": gradient}
    return figures, solutions


def _loads(
    problem: Problem, clock: Clock, solver: slod.Solver, figures: dict, solutions: dict
) -> None:
    """Time whole fields: for one rough load, for point sources, for a block, and to `rtol`."""
    if problem.loads:
        (b,) = inputs.rough_loads(problem.case, 1)
        u, figures["load"], figures["first load"] = clock(lambda: solver.solve(b), at_least=2)
        figures["rough memory"], solutions["load"] = peak_bytes(), u.x.array
    if problem.shots is not None:
        shots = [*map(slod.PointSource, problem.shots)]
        fields, seconds, _ = clock(lambda: solver.solve_many(shots))
        figures["fields"] = seconds / len(fields)
        solutions["fields"] = np.array([u.x.array for u in fields[::8]])
    if problem.loads > 1:
        loads = inputs.rough_loads(problem.case, problem.loads)
        fields, seconds, _ = clock(lambda: solver.solve_many(loads))
        figures["loads"] = seconds / len(fields)
        solutions["loads"] = np.array([u.x.array for u in fields[7::8]])
    if "rtol" in problem.extras:
        u, figures["rtol"], figures["first rtol"] = clock(lambda: solver.solve(b, rtol=1e-8), 2)
        figures["iterations"], solutions["rtol"] = solver.iterations, u.x.array


def _gradient(problem: Problem, clock: Clock, build: Callable, count: int) -> tuple[tuple, float]:
    """Time a misfit and its gradient from a new solver, which has nothing left over to reuse."""
    case, observed = problem.case, inputs.observed(problem)[:count]
    points = problem.inversion[:count], problem.survey[1]

    def evaluate() -> tuple[float, np.ndarray]:
        with build() as solver:
            residual = (solver.survey(*points) - observed).ravel()
            gradient = solver.jacobian(case.kappa, *points).H @ residual
        return np.linalg.norm(residual) ** 2 / 2, gradient.real

    return clock(evaluate)[:2]


def _storage(problem: Problem, clock: Clock, solver: slod.Solver) -> dict:
    case = problem.case
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "basis.npz"
        return {
            "saving": clock(lambda: solver.save(path)).best,
            "loading": clock(lambda: slod.Solver.load(path, case.a, case.bcs)).best,
            "file": path.stat().st_size,
        }


def _update(problem: Problem, clock: Clock, solver: slod.Solver) -> dict:
    """Shuffle A on a square of 1% of the area. A survey of one point sets off the update."""
    case, random, point = problem.case, np.random.default_rng(2), [[0.5, 0.5]]
    square = cases.cellwise(case.mesh, lambda x: 1.0 * (abs(x[:2].T - [0.37, 0.58]) < 0.05).all(1))
    inside = np.flatnonzero(square.x.array)

    def update() -> None:
        case.A.x.array[inside] = random.permutation(case.A.x.array[inside])
        solver.survey(point, point)

    patches = solver.report.patches
    seconds = clock(update).best
    if patches != "whole":
        check_slod_ran(solver)
    fresh, rebuild, _ = clock(lambda: slod.Solver(case.a, solver.coarse, case.bcs, patches=patches))
    (b,) = inputs.rough_loads(case, 1)
    found, exact = solver.solve(b), fresh.solve(b, rtol=1e-10)
    return {
        "update": seconds,
        "rebuild": rebuild,
        "update patches": [solver.report.patches_solved, fresh.report.patches_solved],
        "update error": deviation.field_error(deviation.gram(case), found.x.array, exact.x.array),
    }


EXTRAS = {"storage": _storage, "update": _update}
