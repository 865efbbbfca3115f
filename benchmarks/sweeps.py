"""Measure one way to a survey at 200 frequencies, in a process of its own, and print it as JSON.

The sweep leaves its data in the work folder, and the peers report its error. A tiny run comes
first, so that the compilation of forms is left out.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import comparisons
import inputs
import numpy as np
import ours
import problems
import scipy.sparse as sp
import sweep_peers
from clock import COMM, Clock, peak_bytes, return_free_memory
from dolfinx import fem
from problems import cases

import slod_fenicsx as slod

VALUES = 200
#: Refactoring is timed on so many of them. The way that is slower on the first two is dropped.
TIMED_VALUES = 10
WAYS = ("Schur complement", "sparse right-hand sides")


@dataclass(frozen=True)
class Band:
    """A case whose frequency runs over the octave below the value of `omega`."""

    case: cases.Case
    omega: fem.Constant
    survey: tuple[np.ndarray, np.ndarray]
    patches: str

    def values(self, count: int = VALUES) -> np.ndarray:
        top = float(self.omega.value.real)
        return np.linspace(top / 2, top, count)

    def columns(self) -> tuple[sp.csc_array, sp.csc_array]:
        sources, receivers = (inputs.columns(self.case, x) for x in self.survey)
        return sources, receivers


def pixels(scale: float, _: Path | None, sources: int = 32) -> Band:
    n = max(round(96 * scale), 8)
    mesh = cases.unit_box(8 * n)
    omega = fem.Constant(mesh, complex(n))
    case = cases.rough(mesh, omega, contrast=10.0, pixels=4 * n)
    survey = problems.scattered(2, sources), problems.scattered(2, 32, seed=1)
    return Band(case, omega, survey, "tiles")


def marmousi_q3(scale: float, velocity: Path | None) -> Band:
    problem = problems.marmousi_q3(scale, velocity)
    return Band(*cases.swept(problem.case, 10.0), problem.survey, "tiles")


def maxwell_3d(scale: float, _: Path | None) -> Band:
    """A problem on which tiles do not pay."""
    mesh = cases.unit_box(max(round(16 * scale), 3), 3)
    omega = fem.Constant(mesh, complex(8 * scale))
    image = 1 + np.random.default_rng(0).random((8, 8, 8))
    eps = slod.coefficient_from_image(mesh, image, axes="xyz", extent=[(0, 1)] * 3)
    V = fem.functionspace(mesh, ("N1curl", 1))
    survey = problems.scattered(3, 4), problems.scattered(3, 16, seed=1)
    return Band(cases.Case(V, slod.maxwell_form(V, omega, eps=eps), omega), omega, survey, "whole")


BANDS: dict[str, Callable[[float, Path | None], Band]] = {
    "pixels": pixels,
    "pixels_one_source": lambda scale, velocity: pixels(scale, velocity, 1),
    "pixels_small": lambda scale, velocity: pixels(scale * 0.1**0.5, velocity),
    "marmousi_q3": marmousi_q3,
    "maxwell_3d": maxwell_3d,
}


def run_sweep(band: Band, count: int, patches: str, path: Path | None) -> dict:
    """Raise unless the route that the case is meant for gave all values."""
    case, values, once = band.case, band.values(count), Clock(1)
    arguments = case.a, band.omega, values[[0, -1]], *band.survey, None, case.bcs
    sweep, building, _ = once(lambda: slod.Sweep(*arguments, patches=patches))
    data, answering, _ = once(lambda: sweep(values))
    report = sweep.report
    if report.patches != band.patches or (report.nodes and report.direct_solves):
        raise RuntimeError(f"Another route ran than the case is meant for.\n{report}")
    job = building + answering
    figures = {"job": job, "building": job - report.timings["values"], "memory": peak_bytes()}
    if path is not None and COMM.size == 1:
        if data.ndim == 5:
            data = data.swapaxes(2, 3).reshape(count, data.shape[1] * data.shape[3], -1)
        np.save(path, data)
    return figures | {
        "values": count,
        "nodes": report.nodes,
        "estimate": report.error_estimate,
        "unknowns": report.fine_unknowns,
        "coarse unknowns": report.coarse_unknowns,
        "steps": dict(report.timings),
    }


def run_solver(band: Band, patches: str) -> dict:
    with slod.Solver(band.case.a, bcs=band.case.bcs, patches=patches) as solver:
        ours.check_slod_ran(solver)
        solver.survey(*band.survey)
    return {"memory": peak_bytes(), "note": "one `Solver` and its survey"}


def quadratic_of(band: Band) -> tuple[sweep_peers.Quadratic, fem.Form, float]:
    """Return the peers' matrix, its form, and the seconds of its assembly."""
    form, top = fem.form(band.case.a), band.values()[-1]
    began = time.perf_counter()
    quadratic = sweep_peers.Quadratic(form, band.case.bcs, band.omega, top)
    band.omega.value = top
    return quadratic, form, time.perf_counter() - began


def run_refactoring(band: Band, of_sweep: np.ndarray) -> dict:
    """Time the first value, with its analysis, and take the mean of the next for all others."""
    numbers = np.linspace(0, VALUES - 1, TIMED_VALUES).round().astype(int)
    survey = band.columns()
    quadratic, form, assembly = quadratic_of(band)

    def timed(way: str, count: int) -> tuple[list[float], list[np.ndarray]]:
        results = sweep_peers.refactoring(
            quadratic, form, survey, band.values()[numbers[:count]], way
        )
        clock, data = [time.perf_counter()], []
        for result in results:
            clock.append(time.perf_counter())
            data.append(result)
        return np.diff(clock).tolist(), data

    way = min(WAYS, key=lambda way: timed(way, 2)[0][-1])
    (first, *others), exact = timed(way, TIMED_VALUES)
    errors = np.linalg.norm(of_sweep[numbers] - exact, axis=(1, 2)) / np.linalg.norm(
        exact, axis=(1, 2)
    )
    job = assembly + first + (VALUES - 1) * np.mean(others)
    return {"job": job, "error": errors.max(), "note": f"{way}, {np.mean(others):.3g} s each"}


def run_projection(band: Band, of_sweep: np.ndarray) -> dict:
    """Take the faster of two bases: the fields of the sources, or those of the receivers too."""
    survey = band.columns()
    quadratic, form, assembly = quadratic_of(band)
    choices = [survey[0]]
    if survey[0].shape[1] > 1:
        choices.append(sp.hstack(survey, format="csc"))
    found = []
    for loads in choices:
        projection = sweep_peers.Projection(quadratic, form, survey)
        seconds, count = sweep_peers.greedy_projection(
            projection, loads, band.values(), of_sweep, comparisons.ERROR
        )
        found.append((seconds, f"{count} factorisations, {projection.size} vectors"))
        projection.close()
    seconds, note = min(found)
    return {"job": assembly + seconds, "note": note, "all": found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=BANDS)
    parser.add_argument(
        "solver", choices=["slod", "slod_more_values", "one_solver", "MUMPS", "projection"]
    )
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--velocity", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--quick", action="store_true", help="no warm-up")
    args = parser.parse_args()
    path = args.work / f"sweep-{args.problem}-{args.scale:g}.npy"
    if not args.quick:
        tiny = BANDS[args.problem](problems.WARM_UP, args.velocity)
        run_sweep(tiny, 2, tiny.patches, None)
        del tiny
        return_free_memory()
    band = BANDS[args.problem](args.scale, args.velocity)
    fem.form(band.case.a)  # Makes the facets of the mesh, which all solvers get off the clock.
    # At full size the route is the default one.
    patches = "auto" if args.scale >= 1 else band.patches
    figures = {
        "slod": lambda: run_sweep(band, VALUES, patches, path),
        "slod_more_values": lambda: run_sweep(band, 10 * VALUES, patches, None),
        "one_solver": lambda: run_solver(band, patches),
        "MUMPS": lambda: run_refactoring(band, np.load(path)),
        "projection": lambda: run_projection(band, np.load(path)),
    }[args.solver]()
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
