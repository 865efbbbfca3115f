"""Measure one solver on a rough cube, in a process of its own, and print the result as JSON.

The job is the offline phase and a survey of 64 sources × 64 receivers near the top face. The peer
refines a few of its solutions off the clock, and leaves their data in the work folder. SLOD reports
its error against those. A tiny run comes first, so that the compilation of forms is left out.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from fixtures.cases import engine_of

import deviation
import inputs
import numpy as np
import ours
import peers
import problems
import sweep_peers
from clock import COMM, Clock, peak_bytes, return_free_memory
from dolfinx import fem
from problems import Problem, cases

import slod_fenicsx as slod

#: The error is measured on so many of the loads.
CHECKED = 6
#: A sweep has so many frequencies. The peer is timed on these, where its error is measured too.
VALUES, TIMED_VALUES = 50, [49, 24, 7]
once = Clock(1)


def cube(equation: str, cells: int) -> Problem:
    """Return a problem with so many fine cells along each side."""
    if equation == "scalar":
        problem = problems.rough_3d(cells / 64, None)
    else:
        problem = problems.vector_waves(getattr(problems, equation), 3, cells)
    survey = problems.scattered(3, 64), problems.scattered(3, 64, seed=1)
    for points in survey:
        points[:, 2] = 1 - 2.5 / cells
    return Problem(problem.case, problem.H, survey=survey)


def by_loads(data: np.ndarray) -> np.ndarray:
    """Return a survey with a row for each load, as the peer has it."""
    if data.ndim == 4:
        return data.transpose(0, 2, 1, 3).reshape(len(data) * data.shape[2], -1)
    return data


def run_slod(problem: Problem, options: dict, extra: str | None, reference: Path) -> dict:
    """Time the job. The `extra` is "storage", to load and survey again, or "residual"."""
    case = problem.case
    limit = options["memory_limit"]
    solver, offline, _ = once(lambda: problem.solver(problem.H, patches="tiles", **options))
    data, survey, _ = once(lambda: solver.survey(*problem.survey))
    report = solver.report
    figures = ours.describe(solver) | {
        "offline": offline,
        "job": offline + survey,
        "memory": peak_bytes(),
        "limit": limit,
        "steps": dict(report.timings),
        "coarse memory": engine_of(solver).operator.system.nbytes,
        "tiles": report.patches_solved,
        "bytes sent": max(report.per_rank["bytes_sent"]),
    }
    if reference.exists():
        figures["error"] = deviation.distance(by_loads(data)[:CHECKED], np.load(reference))
    if extra == "residual":
        shot = slod.PointSource(problem.survey[0][0])
        u, figures["field"], _ = once(lambda: solver.solve(shot))
        figures["residual"] = deviation.residual(case, u, shot.assemble(case.V))
    if extra == "storage":
        with tempfile.TemporaryDirectory(dir=reference.parent) as folder:
            path = Path(folder) / "basis.npz"
            figures["saving"] = once(lambda: solver.save(path)).best
            figures["file"] = path.stat().st_size
            solver.close()
            solver, loading, _ = once(lambda: slod.Solver.load(path, case.a, memory_limit=limit))
        again, survey, _ = once(lambda: solver.survey(*problem.survey))
        figures["loading and survey"] = loading + survey
        figures["error of the loaded"] = deviation.distance(again, data)
    return figures


def run_peer(problem: Problem, threshold: float, reference: Path) -> dict:
    case = problem.case
    form = fem.form(case.a)
    sources, receivers = (inputs.columns(case, x) for x in problem.survey)
    peer, offline, _ = once(lambda: peers.Compressed(form, case.bcs, threshold=threshold))
    data, survey, _ = once(lambda: peers.survey(peer.solve_sparse, sources, receivers))
    figures = {"offline": offline, "job": offline + survey, "memory": peak_bytes()}
    exact = peers.survey(peer.solve_exactly, sources[:, :CHECKED], receivers)
    np.save(reference, exact)
    return figures | {"threshold": threshold, "error": deviation.distance(data[:CHECKED], exact)}


def octave(problem: Problem) -> tuple[cases.Case, fem.Constant, np.ndarray]:
    """Return the scalar case with its wavenumber as a Constant, and the values of that."""
    case = problem.case
    omega = fem.Constant(case.mesh, complex(case.kappa))
    values = np.linspace(case.kappa / 2, case.kappa, VALUES)
    return cases.impedance(case.mesh, omega, case.A), omega, values


def run_sweep(problem: Problem, reference: Path) -> dict:
    case, omega, values = octave(problem)
    fem.form(case.a)

    def job() -> tuple[np.ndarray, slod.Sweep]:
        coarse = slod.CoarseMesh.boxes(case.mesh, problem.H)
        sweep = slod.Sweep(case.a, omega, values[[0, -1]], *problem.survey, coarse, patches="tiles")
        return sweep(values), sweep

    (data, sweep), seconds, _ = once(job)
    report = sweep.report
    figures = {"job": seconds, "memory": peak_bytes(), "nodes": report.nodes}
    if reference.exists():
        pairs = zip(data[TIMED_VALUES, :CHECKED], np.load(reference), strict=True)
        figures["error"] = max(deviation.distance(*pair) for pair in pairs)
    return figures | {"steps": dict(report.timings)}


def run_loop(problem: Problem, threshold: float, reference: Path) -> dict:
    """Time the first value, with its analysis, and take the mean of the next for all others."""
    case, omega, values = octave(problem)
    form = fem.form(case.a)
    sources, receivers = (inputs.columns(case, x) for x in problem.survey)
    quadratic, assembly, _ = once(lambda: sweep_peers.Quadratic(form, [], omega, values[-1]))
    peer = None
    times, errors, exact = [], [], []
    for value in values[TIMED_VALUES]:
        began = time.perf_counter()
        quadratic.set(value)
        peer = peer or peers.Compressed(form, [], quadratic.matrix, threshold)
        peer.ksp.pc.setUp()
        data = peers.survey(peer.solve_sparse, sources, receivers)
        times.append(time.perf_counter() - began)
        exact.append(peers.survey(peer.solve_exactly, sources[:, :CHECKED], receivers))
        errors.append(deviation.distance(data[:CHECKED], exact[-1]))
    np.save(reference, exact)
    job = assembly + times[0] + (VALUES - 1) * np.mean(times[1:])
    return {"job": job, "memory": peak_bytes(), "threshold": threshold, "error": max(errors)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int)
    parser.add_argument("solver", choices=["slod", "compressed", "sweep", "loop"])
    parser.add_argument("--equation", choices=["scalar", "solid", "dielectric"], default="scalar")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--memory-limit", type=float)
    parser.add_argument("--oversampling", type=int)
    parser.add_argument("--extra", choices=["storage", "residual"])
    parser.add_argument("--threshold", type=float, default=peers.THRESHOLD, help="of the peer")
    parser.add_argument("--quick", action="store_true", help="no warm-up")
    args = parser.parse_args()
    if not args.quick:
        tiny = cube(args.equation, 6)
        tiny.solver(tiny.H, patches="tiles").survey(*tiny.survey)
        del tiny
        return_free_memory()
    problem = cube(args.equation, args.cells)
    fem.form(problem.case.a)  # Makes the facets of the mesh, which all solvers get off the clock.
    job = "sweep" if args.solver in ("sweep", "loop") else "survey"
    reference = args.work / f"cube-{args.equation}-{args.cells}-{job}.npy"
    options = {"memory_limit": args.memory_limit, "oversampling": args.oversampling}
    figures = {
        "slod": lambda: run_slod(problem, options, args.extra, reference),
        "compressed": lambda: run_peer(problem, args.threshold, reference),
        "sweep": lambda: run_sweep(problem, reference),
        "loop": lambda: run_loop(problem, args.threshold, reference),
    }[args.solver]()
    if COMM.rank == 0:
        print(json.dumps(figures | {"cells": args.cells}))


if __name__ == "__main__":
    main()
