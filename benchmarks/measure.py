"""Measure one solver on one problem, in a process of its own, and print the result as JSON.

The MUMPS run leaves its solutions in the work folder, and the others report their errors against
them. A tiny run comes first, so that the compilation of forms and kernels is left out.
"""

import argparse
import json
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import peers
import psutil
import scipy.sparse as sp
from dolfinx import fem
from problems import PROBLEMS, Problem, cases

import slod_fenicsx as slod
from slod_fenicsx.physics.points import PointValues

COMM = MPI.COMM_WORLD


def timed(action: Callable) -> tuple:
    COMM.barrier()
    began = time.perf_counter()
    result = action()
    return result, COMM.allreduce(time.perf_counter() - began, op=MPI.MAX)


def peak_bytes() -> int:
    return COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, op=MPI.MAX)


def function(problem: Problem, values: np.ndarray) -> fem.Function:
    u = fem.Function(problem.case.V)
    u.x.array[:] = values
    return u


def run_peer(problem: Problem, name: str) -> tuple[dict, dict]:
    """Return the figures and the solutions. Loads and receivers are assembled off the clock."""
    case, form = problem.case, fem.form(problem.case.a)
    free = np.ones(case.V.dofmap.index_map.size_local)
    for bc in case.bcs:
        free[bc.dof_indices()[0]] = 0

    def columns(points: np.ndarray) -> sp.csc_array:
        return sp.csc_array(sp.diags_array(free + 0j) @ PointValues(case.V)(points, "point"))

    peer, seconds = timed(lambda: peers.PEERS[name](form, case.bcs))
    figures = {"offline": seconds, "memory": peak_bytes()}
    b = free * fem.assemble_vector(fem.form(load(problem))).array
    solutions = {"source": peer.solve(sp.csc_array(b[:, None]))[:, 0]}
    for variant, solve in peer.variants().items():
        if problem.survey is not None:
            sources, receivers = map(columns, problem.survey)
            solutions["survey"], seconds = timed(lambda: peers.survey(solve, sources, receivers))  # noqa: B023
            figures[f"survey{variant}"] = seconds / sources.shape[1]
        if problem.shots is not None:
            shots = columns(problem.shots)
            fields, seconds = timed(lambda: [function(problem, x) for x in solve(shots).T])  # noqa: B023
            figures[f"fields{variant}"] = seconds / len(fields)
            solutions["fields"] = np.array([u.x.array for u in fields[::8]])
            del fields
    return figures, solutions


def load(problem: Problem):
    return problem.case.load(cases.cellwise(problem.case.mesh, problem.source))


def run_slod(problem: Problem, online: bool, **options) -> tuple[dict, dict]:
    case = problem.case
    fem.form(case.a)  # Makes the facets of the mesh, which the peers also get off the clock.
    before, set_up = psutil.Process().memory_info().rss, peak_bytes()
    solver, seconds = timed(lambda: case.solver(problem.H, **options))
    report, solutions = solver.report, {}
    figures = {
        "offline": seconds,
        "added memory": psutil.Process().memory_info().rss - before,
        "set-up memory": set_up,
        "steps": dict(report.timings),
        "per rank": dict(report.per_rank),
        "unknowns": report.fine_unknowns,
        "route": report.local_solver,
    }
    if online and problem.survey is not None:
        solutions["survey"], seconds = timed(lambda: solver.survey(*problem.survey))
        figures["survey"] = seconds / len(problem.survey[0])
    figures["memory"] = peak_bytes()
    if online and problem.shots is not None:
        fields, seconds = timed(lambda: solver.solve_many([*map(slod.PointSource, problem.shots)]))
        figures["fields"] = seconds / len(fields)
        solutions["fields"] = np.array([u.x.array for u in fields[::8]])
    if COMM.size == 1:
        solutions["source"] = solver.solve(load(problem), source_correction=False).x.array.copy()
    solutions["solver"] = solver
    return figures, solutions


def errors(problem: Problem, solutions: dict, reference: Path) -> dict:
    found = {}
    with np.load(reference) as exact:
        for name in set(exact) & set(solutions):
            if name == "survey":
                error = np.linalg.norm(solutions[name] - exact[name]) / np.linalg.norm(exact[name])
            else:
                pairs = zip(np.atleast_2d(solutions[name]), np.atleast_2d(exact[name]), strict=True)
                error = max(problem.case.error(*(function(problem, x) for x in p)) for p in pairs)
            found[f"{name} error"] = float(error)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("solver", choices=["slod", "lod", *peers.PEERS])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--velocity", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--oversampling", type=int, default=2)
    parser.add_argument("--offline-only", action="store_true")
    parser.add_argument("--store", action="store_true", help="also time saving and loading")
    args = parser.parse_args()

    def run(problem: Problem, oversampling: int) -> tuple[dict, dict]:
        if args.solver in peers.PEERS:
            return run_peer(problem, args.solver)
        return run_slod(
            problem, not args.offline_only, method=args.solver, oversampling=oversampling
        )

    with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
        run(PROBLEMS[args.problem](1 / 8, args.velocity), 1)
    problem = PROBLEMS[args.problem](args.scale, args.velocity)
    figures, solutions = run(problem, args.oversampling)
    reference = args.work / f"{args.problem}-{args.scale}.npz"
    if args.solver == "MUMPS":
        np.savez(reference, **solutions)
    elif reference.exists():
        figures |= errors(problem, solutions, reference)
    if args.store:
        path, case = args.work / "basis.npz", problem.case
        figures["save"] = timed(lambda: solutions.pop("solver").save(path))[1]
        figures["load"] = timed(lambda: slod.Solver.load(path, case.a, case.bcs))[1]
        figures["file"] = path.stat().st_size
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
