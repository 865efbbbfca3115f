"""Time the gradients and the snapshots of sweeps against refactoring by MUMPS.

`make bench-gradients` calls this. Keep the machine otherwise idle. Each job runs in a process of
its own, after a tiny run that compiles its forms. The gradient is that of ½‖d‖². The peer assembles
its terms once, factors each value once, solves for sparse loads, and correlates with one element
matrix. It is timed on a few values, and the mean of all but the first stands for the others. Errors
are against it at those values, and for gradients leave out the cells at the boundary.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import adjoint
import basix
import numpy as np
import peers
import problems
import sweeps
import tables
from clock import peak_bytes, return_free_memory
from dolfinx import fem
from sweeps import Band

import slod_fenicsx as slod
from slod_fenicsx.support import compat

SNAPSHOTS, TIMED_VALUES, BLOCK = 100, 5, 32
#: The steps of a report in which a product with J works on the fine mesh.
FINE_STEPS = ("cell matrices", "condensation", "fields of the nodes")
#: The problem, its scale, its sources and its values, for each row.
LARGE = [("pixels", 1, 32, 200), ("marmousi", 1, 100, 200)]
GROWING = [("pixels", 1, 32, 20), ("pixels", 1, 32, 200), ("pixels", 1, 320, 20)]
SMALL = [
    ("pixels", scale, sources, values)
    for scale in (0.125, 0.25, 0.5)
    for sources, values in ((1, 6), (1, 100), (8, 6), (8, 100))
]


def band_of(name: str, scale: float, sources: int, velocity: Path | None) -> Band:
    if name == "pixels":
        return sweeps.pixels(scale, velocity, sources)
    return sweeps.marmousi_q3(scale, velocity)


def m_of(band: Band) -> fem.Function:
    """Return the stiffness of the pixels, or the wavenumber of the seismic model."""
    (m,) = band.case.a.coefficients()
    return m


class Correlation(adjoint.Correlation):
    """Leaves out the boundary terms, and takes the stiffness matrix where m is A."""

    def __init__(self, band: Band) -> None:
        case, m = band.case, m_of(band)
        element = case.V.element.basix_element
        h = np.ptp(case.mesh.geometry.x[compat.nodes_of_cells(case.mesh)[0], 0])
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        table = element.tabulate(1, points)[..., 0]
        products = table.mT @ (weights[:, None] * table)
        self._dofs, self._entries = case.V.dofmap.list, m.function_space.dofmap.list[:, 0]
        cells = np.arange(len(self._dofs))
        self.power = 0 if m is case.A else 2
        factor = -2 * h * h * m.x.array[self._entries] / band.values()[-1] ** 2
        term = (products[0], factor) if self.power else (products[1:].sum(axis=0), 1)
        self._terms = [(cells, *term)]


def factored(band: Band, values: np.ndarray) -> Iterator[tuple[float, Callable]]:
    """Yield each value, with what solves there."""
    quadratic, form, _ = sweeps.quadratic_of(band)
    mumps = None
    for value in values:
        quadratic.set(value)
        mumps = mumps or peers.Mumps(form, [], quadratic.matrix)
        mumps.ksp.pc.setUp()
        yield value, mumps.solve_sparse
    mumps.ksp.destroy()


def extrapolated(clock: list[float], count: int) -> tuple[float, float]:
    """Return the seconds for so many values: in a first step, and with the analysis kept."""
    first, *others = np.diff(clock)
    return first + np.mean(others) * (count - 1), np.mean(others) * count


def gradient_by_peer(band: Band, values: np.ndarray, count: int) -> tuple[tuple, np.ndarray]:
    sources, receivers = band.columns()
    correlation = Correlation(band)
    gradient = 0
    clock = [time.perf_counter()]
    for value, solve in factored(band, values):
        for first in range(0, sources.shape[1], BLOCK):
            u = solve(sources[:, first : first + BLOCK])
            partners = solve(receivers @ type(receivers)((receivers.T @ u).conj()))
            gradient -= value**correlation.power * correlation(u, partners).real
        clock.append(time.perf_counter())
    return extrapolated(clock, count), gradient


def snapshots_by_peer(band: Band, values: np.ndarray, count: int) -> tuple[tuple, np.ndarray]:
    """The sums are taken at the end, in one product, and are not timed."""
    source = band.columns()[0][:, :1]
    fields = []
    clock = [time.perf_counter()]
    for _, solve in factored(band, values):
        fields.append(solve(source)[:, 0])
        clock.append(time.perf_counter())
    return extrapolated(clock, count), np.array(fields)


def sweep_of(band: Band, values: np.ndarray, patches: str) -> slod.Sweep:
    case = band.case
    ends = values[[0, -1]]
    return slod.Sweep(case.a, band.omega, ends, *band.survey, bcs=case.bcs, patches=patches)


def data_alone(band: Band, count: int, patches: str = "auto") -> dict:
    values = band.values(count)
    began = time.perf_counter()
    sweep_of(band, values, patches)(values)
    return {"data": time.perf_counter() - began, "data memory": peak_bytes()}


def gradient(band: Band, count: int, patches: str = "auto") -> dict:
    """Time the data and the gradient; and again after a change of m, as a step of a loop."""
    values, m = band.values(count), m_of(band)
    began = time.perf_counter()
    sweep = sweep_of(band, values, patches)
    J = sweep.jacobian(m, values)
    data = sweep(values)
    before = sweep.report.timings
    J.H @ data.ravel()
    figures = {"ours": time.perf_counter() - began, "memory": peak_bytes()}
    report = sweep.report
    fine = sum(report.timings.get(step, 0) - before.get(step, 0) for step in FINE_STEPS)
    figures |= {"fine": fine, "unknowns": report.fine_unknowns, "route": route_of(report)}

    numbers = np.unique(np.linspace(0, count - 1, TIMED_VALUES).round().astype(int))
    found = (sweep.jacobian(m, values[numbers]).H @ data[numbers].ravel()).real
    figures["estimate"] = sweep.report.gradient_error_estimate
    (figures["peer"], figures["peer's step"]), exact = gradient_by_peer(
        band, values[numbers], count
    )
    x = m.function_space.tabulate_dof_coordinates()[:, :2]
    inside = ((x > x.min(axis=0) + 1e-9) & (x < x.max(axis=0) - 1e-9)).all(axis=1)
    figures["error"] = np.linalg.norm((found - exact)[inside]) / np.linalg.norm(exact[inside])
    for _ in range(2 if figures["ours"] < 30 else 0):
        m.x.array[:] *= 1.001
        began = time.perf_counter()
        sweep.jacobian(m, values).H @ sweep(values).ravel()
        figures["step"] = time.perf_counter() - began
    return figures


def snapshots(band: Band, count: int, patches: str = "auto") -> dict:
    values = band.values(count)
    numbers = np.unique(np.linspace(0, count - 1, TIMED_VALUES).round().astype(int))
    weights = np.exp(-1j * np.outer(np.linspace(0, 2, min(SNAPSHOTS, count)), values))
    # The first sum is that which the peer can check.
    weights[0] = np.isin(np.arange(count), numbers)
    began = time.perf_counter()
    sweep = sweep_of(band, values, patches)
    first = sweep.fields(values, weights=weights)[0]
    figures = {"ours": time.perf_counter() - began, "memory": peak_bytes()}
    report = sweep.report
    (figures["peer"], _), fields = snapshots_by_peer(band, values[numbers], count)
    exact = fields.sum(axis=0)
    error = np.linalg.norm(first.x.array - exact) / np.linalg.norm(exact)
    figures |= {"error": error, "estimate": report.field_error_estimate}
    return figures | {"unknowns": report.fine_unknowns, "route": route_of(report)}


def route_of(report: slod.Report) -> str:
    return f"{report.nodes} nodes" if report.nodes else f"{report.direct_solves} factored"


JOBS = {"data": data_alone, "gradient": gradient, "snapshots": snapshots}


def measure(job: str, case: tuple, velocity: Path | None) -> dict:
    command = [sys.executable, __file__, "--one", job, *map(str, case)]
    command += ["--velocity", str(velocity)] if velocity else []
    figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(job, case, figures, flush=True)
    if case[1] >= 1 and not figures.get("route", "nodes").endswith("nodes"):
        raise RuntimeError(f"The case {case} is meant for nodes, but the direct route ran.")
    return figures


def table(title: str, job: str, cases: list, columns: dict, velocity: Path | None) -> str:
    rows = []
    for case in cases:
        f = measure(job, case, velocity)
        if ("ours", "data") in columns.values():
            f |= measure("data", case, velocity)
        row = [case[0], f"{f['unknowns']:,}", str(case[2]), str(case[3]), f["route"]]
        row += [f"{f[a] / (f[b] if b else 1):.3g}" if a in f else "" for a, b in columns.values()]
        rows.append([*row, f"{f['error']:.0e}", f"{f['estimate']:.0e}"])
    header = ["Problem", "Unknowns", "Sources", "Values", "Route", *columns, "Error", "Estimate"]
    return tables.table(title, header, rows)


def main() -> None:
    timed = {"Seconds": ("ours", None), "Over the peer": ("ours", "peer")}
    of_data = {"Over the data": ("ours", "data"), "Memory, likewise": ("memory", "data memory")}
    of_step = {"A later step, over the peer's": ("step", "peer's step")}
    parts = {
        "large": ("Data and gradient", "gradient", LARGE, timed | of_data),
        "growing": ("On the fine mesh", "gradient", GROWING, {"Seconds": ("fine", None)}),
        "snapshots": ("Snapshots", "snapshots", [("pixels", 1, 1, 100), *SMALL[1::4]], timed),
        "small": ("Small problems", "gradient", SMALL, timed | of_step),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; default: all"
    )
    parser.add_argument("--velocity", type=Path, help="the Marmousi file; default: a layered model")
    parser.add_argument("--one", nargs=5, help="a job, a problem, its scale, sources and values")
    args = parser.parse_args()
    if args.one is None:
        print("\n\n".join([table(*parts[name], args.velocity) for name in args.parts or parts]))
        return
    job, name, scale, sources, count = args.one
    for patches in "tiles", "auto":
        JOBS[job](band_of(name, problems.WARM_UP, 4, args.velocity), 3, patches)
    return_free_memory()
    band = band_of(name, float(scale), int(sources), args.velocity)
    fem.form(band.case.a)  # Makes the facets of the mesh, which both sides get off the clock.
    print(json.dumps(JOBS[job](band, int(count))))


if __name__ == "__main__":
    main()
