"""Time a seismic survey at 200 frequencies from 5 to 10 Hz against the strongest peers.

`make bench-seismic` calls this. Keep the machine otherwise idle. Errors are the largest at six of
the frequencies, against MUMPS with cubic elements on the pixels. Devito's reference has the same
sponge. Devito is timed on a few sources, and solves for the receivers if those are fewer. The
high-order elements are timed on those six frequencies. Compiling is left out on all sides.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import high_order
import inputs
import numpy as np
import peers
import tables
import ufl
from dolfinx import fem
from problems import cases

import slod_fenicsx as slod

FREQUENCIES = np.linspace(5, 10, 200)
CHECKED = np.linspace(0, len(FREQUENCIES) - 1, 6).round().astype(int)
#: The sponge has so many pixels. Its damping grows quadratically, up to this rate in 1/s.
SPONGE, DAMPING = 30, 60.0
#: The seconds of record at which Devito's error is just below 1e-2.
RECORD = 11.0
TIMED_SOURCES = 5


class Job(NamedTuple):
    """The speeds on the pixels, and the survey."""

    speed: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray

    @property
    def timed(self) -> slice:
        """The sources at which errors are measured."""
        return slice(None, None, max(len(self.sources) // TIMED_SOURCES, 1))


def distance(data: np.ndarray, exact: np.ndarray) -> float:
    return (np.linalg.norm(data - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))).max()


def solved(case: cases.Case, omega: fem.Constant, job: Job) -> Iterator[tuple]:
    """Yield the fields of the timed sources at each checked frequency, and what solves there."""
    form = fem.form(case.a)
    for frequency in FREQUENCIES[CHECKED]:
        omega.value = frequency
        mumps = peers.Mumps(form, case.bcs)
        yield mumps.solve_sparse(inputs.columns(case, job.sources[job.timed])), mumps.solve_sparse
        mumps.ksp.destroy()
        mumps.matrix.destroy()


def reference(job: Job) -> dict[str, np.ndarray]:
    """Return the data, and the gradient of ½‖d‖² by κ at 10 Hz."""
    case = cases.seismic(job.speed, cases.PIXEL, degree=3)
    m = case.kappa
    case, omega = cases.swept(case, 10.0)
    receivers = inputs.columns(case, job.receivers)
    field, adjoint = fem.Function(case.V), fem.Function(case.V)
    v, u = case.a.arguments()
    direction = fem.Function(m.function_space)
    derivative = ufl.algorithms.expand_derivatives(ufl.derivative(case.a, m, direction))
    by_pixel = ufl.conj(ufl.TestFunction(m.function_space))
    correlation = fem.form(ufl.replace(derivative, {u: field, v: adjoint, direction: by_pixel}))
    data = []
    gradient = 0
    for fields, solve in solved(case, omega, job):
        data.append(fields.T @ receivers)
        partners = solve(receivers @ type(receivers)(data[-1].conj().T))
        for field.x.array[:], adjoint.x.array[:] in zip(fields.T, partners.conj().T, strict=True):
            gradient -= fem.assemble_vector(correlation).array.real
    return {"data": np.array(data), "gradient": gradient}


def with_sponge(job: Job, pixels: int) -> Job:
    speed = np.pad(job.speed, ((pixels, pixels), (0, pixels)), mode="edge")
    return Job(speed, *(points + np.array([cases.PIXEL * pixels, 0]) for points in job[1:]))


def damping(job: Job, x: object, depth: object, positive: Callable) -> object:
    """Return the rate at some places, given in pixels of the model without its sponge."""
    width, bottom = job.speed.shape
    squares = positive(-x) ** 2 + positive(x - width) ** 2 + positive(depth - bottom) ** 2
    return DAMPING * squares / SPONGE**2


def reference_with_sponge(job: Job) -> dict[str, np.ndarray]:
    """Devito's field vanishes one pixel beyond its grid."""
    padded = with_sponge(job, SPONGE + 1)
    case = cases.seismic(padded.speed, cases.PIXEL, degree=3)
    x, y = ufl.SpatialCoordinate(case.mesh) / cases.PIXEL
    rate = damping(job, x - SPONGE - 1, -y, lambda z: (z + abs(z)) / 2)
    omega = fem.Constant(case.mesh, 10 + 0j)
    kappa = case.kappa / 10 * ufl.sqrt(omega * (omega + 1j * rate / (2 * np.pi)))
    a = slod.helmholtz_form(case.V, kappa, impedance=False)
    case = replace(case, a=a, bcs=[slod.dirichlet_bc(case.V)])
    receivers = inputs.columns(case, padded.receivers)
    return {"data": np.array([fields.T @ receivers for fields, _ in solved(case, omega, padded)])}


def kept(path: Path, compute: Callable, job: Job) -> dict:
    if not path.exists():
        np.savez(path, **compute(job))
    return dict(np.load(path))


def by_devito(job: Job, python: Path, work: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds of one source without and with its gradient, and the data."""
    padded = with_sponge(job, SPONGE)
    x, depth = np.indices(np.add(padded.speed.shape, 1))
    np.savez(
        work / "job.npz",
        pixel=cases.PIXEL,
        speed=padded.speed,
        damping=damping(job, x - SPONGE, depth, lambda z: np.maximum(z, 0)),
        record=RECORD,
        frequencies=FREQUENCIES,
        sources=abs(padded.sources[job.timed]),
        receivers=abs(padded.receivers),
    )
    script = Path(__file__).with_name("time_domain.py")
    subprocess.run([python, script, work / "job.npz", work / "devito.npz"], check=True)
    found = np.load(work / "devito.npz")
    if found["slope_error"] > 1e-2:
        raise RuntimeError(f"Devito's gradient is off a difference by {found['slope_error']:.0e}.")
    return found["seconds"], found["data"][CHECKED]


def by_high_order(job: Job) -> tuple[float, np.ndarray]:
    clock = [time.perf_counter()]
    data = []
    for each in high_order.surveys(job.speed, cases.PIXEL, job[1:], FREQUENCIES[CHECKED]):
        data.append(each[job.timed])
        clock.append(time.perf_counter())
    first, *others = np.diff(clock)
    return first + np.mean(others) * (len(FREQUENCIES) - 1), np.array(data)


def by_us(job: Job, with_gradient: bool, patches: str = "auto") -> dict:
    """Take blended quadratic elements on the pixels, and the default settings."""
    case = cases.blended(cases.seismic(job.speed, cases.PIXEL, degree=2))
    m = case.kappa
    case, omega = cases.swept(case, 10.0)
    fem.form(case.a)  # Makes the facets of the mesh.
    began = time.perf_counter()
    sweep = slod.Sweep(case.a, omega, (5, 10), *job[1:], bcs=case.bcs, patches=patches)
    J = sweep.jacobian(m, FREQUENCIES) if with_gradient else None
    data = sweep(FREQUENCIES)
    if with_gradient:
        J.H @ data.ravel()
    found = {"seconds": time.perf_counter() - began, "data": data[CHECKED, job.timed]}
    if not sweep.report.nodes or sweep.report.direct_solves:
        raise RuntimeError(f"Another route ran than the nodes.\n{sweep.report}")
    if with_gradient:
        weights = np.zeros_like(data)
        weights[CHECKED, job.timed] = found["data"]
        found["gradient"] = (J.H @ weights.ravel()).real
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--velocity", type=Path, help="the Marmousi file; default: a layered model")
    add("--peers", type=Path, help="a Python with the bench extra; default: leave Devito out")
    add("--work", type=Path, help="keeps the references; default: a temporary folder")
    add("--pixels", type=int, nargs=2, help="take only a corner of the model")
    args = parser.parse_args()
    temporary = tempfile.TemporaryDirectory()
    work = args.work or Path(temporary.name)
    work.mkdir(parents=True, exist_ok=True)
    speed = cases.layered_model() if args.velocity is None else cases.read_model(args.velocity)
    sources, receivers = cases.marmousi_survey()

    def corner(nx: int, nz: int) -> Job:
        inside = (points[points[:, 0] < cases.PIXEL * nx] for points in (sources, receivers))
        return Job(speed[:nx, :nz], *inside)

    job = corner(*(args.pixels or speed.shape))
    by_us(corner(48, 32), True, "tiles")
    patches = "tiles" if args.pixels else "auto"
    exact = kept(work / "impedance.npz", reference, job)
    # Nine more sources lie before each. Those of the survey stay the ones that are checked.
    denser = (job.sources[:, None] - np.outer(np.arange(10), [8, 0])).reshape(-1, 2)
    if args.peers:
        of_source, data = by_devito(job, args.peers, work)
        of_devito = distance(data, kept(work / "sponge.npz", reference_with_sponge, job)["data"])
    rows = []
    for each, with_gradient in (job, False), (job, True), (job._replace(sources=denser), False):
        ours = by_us(each, with_gradient, patches)
        others = {}
        if args.peers:
            count = min(len(each.sources), len(each.receivers))
            others["Devito"] = count * of_source[int(with_gradient)], of_devito
        if not with_gradient:
            seconds, data = by_high_order(each)
            others["high-order elements"] = seconds, distance(data, exact["data"])
        name = f"{len(each.sources)} sources{', with the gradient' * with_gradient}"
        errors = f"{distance(ours['data'], exact['data']):.1e}"
        if with_gradient:
            error = np.linalg.norm(ours["gradient"] - exact["gradient"])
            errors += f"; {error / np.linalg.norm(exact['gradient']):.1e}"
        for peer, (seconds, error) in (others or {"none": (np.nan, np.nan)}).items():
            figures = f"{seconds:.1f} s", f"{error:.1e}", f"{ours['seconds'] / seconds:.2f}"
            rows.append([name, f"{ours['seconds']:.1f} s", errors, peer, *figures])
    header = ["Job", "Sweep", "Error", "Peer", "Its time", "Its error", "Ratio"]
    print(tables.table("A seismic band", header, rows))


if __name__ == "__main__":
    main()
