"""Time a step of a design loop: the data and a gradient, after the region has changed.

`make bench-loops` calls this. Keep the machine otherwise idle. The first steps are left out, and
the median of the next three counts. The peers on random pixels are charged only their numerical
factorisations by MUMPS: of everything, or of the region with the exterior condensed. ceviche is
charged its whole step. Errors are against the direct route without a region, at two values.
"""

import argparse
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fixtures import converter

import dolfinx
import numpy as np
import peers
import schur
import scipy.sparse as sp
import sweeps
import tables
from clock import peak_bytes
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.support import petsc

COMM = MPI.COMM_WORLD
UNTIMED_STEPS, TIMED_STEPS = 2, 3
SOURCES = 4
#: The cells along a side, the share of the region, the values, and the width of their band.
BOXES = {
    "small": (448, 0.06, 6, 0.025),
    "large": (704, 0.64, 6, 0.025),
    "wide": (576, 0.36, 60, 0.5),
}
#: At their full size, these are meant for nodes.
FOR_NODES = "large", "wide"


class Loop(NamedTuple):
    """What a step needs. `make` takes the options of the front, and `change` a generator."""

    make: Callable[..., Any]
    m: Any
    cells: np.ndarray
    values: np.ndarray
    change: Callable[[np.random.Generator], None]


def gradient_of(front: Any, m: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    J = front.jacobian(m, values)
    data = front(values)
    weights = data.copy()
    if isinstance(front, slod.Network):
        weights[:, :, 1:] = 0
        weights[:, :-1] = 0
    return data, (J.H @ weights.ravel()).real


def by_us(loop: Loop, needs_nodes: bool, checks: bool) -> dict:
    front = loop.make(region=loop.cells)
    rng = np.random.default_rng(0)
    seconds = []
    for _ in range(UNTIMED_STEPS + TIMED_STEPS):
        loop.change(rng)
        began = time.perf_counter()
        gradient_of(front, loop.m, loop.values)
        seconds.append(time.perf_counter() - began)
    report = front.report
    found = {"first": seconds[0], "step": np.median(seconds[UNTIMED_STEPS:])}
    found["memory"] = COMM.allreduce(peak_bytes(), MPI.MAX)
    found["route"] = f"{report.nodes} nodes" if report.nodes else "direct"
    is_on_nodes = report.nodes > 0 and report.direct_solves == 0
    if not (is_on_nodes if needs_nodes else is_on_nodes or "condensed" in report.reason):
        raise RuntimeError(f"Another route ran than the case is meant for.\n{report}")
    if checks:
        checked = loop.values[[1, -2]]
        ours = gradient_of(front, loop.m, checked)
        del front
        exact = gradient_of(loop.make(patches="whole"), loop.m, checked)
        # A grid covers only the region.
        is_free = slice(None) if isinstance(loop.m, slod.PixelGrid) else loop.cells
        gaps = ours[0] - exact[0], (ours[1] - exact[1])[is_free]
        sizes = exact[0], exact[1][is_free]
        found["errors"] = [
            np.linalg.norm(a) / np.linalg.norm(b) for a, b in zip(gaps, sizes, strict=True)
        ]
    return found


def box(side: int, share: float, count: int, width: float) -> tuple[Loop, sweeps.Band]:
    """Return random pixels, whose stiffness changes by some percent in a central square."""
    band = sweeps.pixels(side / 768, None, SOURCES)
    case = band.case
    values = band.values()[-1] * np.linspace(1 - width, 1, count)
    owned = np.arange(case.mesh.topology.index_map(2).size_local, dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(case.mesh, 2, owned)[:, :2]
    cells = owned[(abs(x - 0.5) < share**0.5 / 2).all(axis=1)]
    pixels = tuple((x[cells] * side // 2).astype(int).T)

    def make(**options: Any) -> slod.Sweep:
        return slod.Sweep(case.a, band.omega, values[[0, -1]], *band.survey, **options)

    def change(rng: np.random.Generator) -> None:
        case.A.x.array[cells] *= rng.uniform(0.95, 1.05, (side // 2 + 1,) * 2)[pixels]
        case.A.x.scatter_forward()

    return Loop(make, case.A, cells, values, change), band


def refactoring(matrix: Any) -> float:
    """Return the seconds of a numerical factorisation."""
    ksp = peers.ldlt(matrix, 2)
    clock = []
    for _ in range(1 + TIMED_STEPS):
        matrix.stateIncrease()
        ksp.pc.setUp()
        clock.append(time.perf_counter())
    ksp.destroy()
    return np.median(np.diff(clock))


def by_mumps(loop: Loop, band: sweeps.Band) -> dict[str, float]:
    matrix = peers.assemble(fem.form(band.case.a), [])
    whole = refactoring(matrix)
    A = petsc.owned_rows(matrix)
    inside = np.unique(band.case.V.dofmap.list[loop.cells])
    outside = np.setdiff1d(np.arange(A.shape[0]), inside)
    rim = np.unique(A[outside][:, inside].indices)
    order = np.append(outside, inside[rim])
    bordered = petsc.from_rows(MPI.COMM_SELF, A[order][:, order])
    bordered.setOption(bordered.Option.SYMMETRIC, True)
    complement = schur.Complement(bordered, 2, len(outside) + np.arange(len(rim)))
    lower = np.tril(complement.lower_triangle())
    complement.close()
    on_rim = lower + np.tril(lower, -1).T - A[inside[rim]][:, inside[rim]]
    placement = sp.eye_array(len(inside), format="csr")[rim]
    condensed = A[inside][:, inside] + placement.T @ sp.csr_array(on_rim) @ placement
    condensed = petsc.from_rows(MPI.COMM_SELF, sp.csr_array(condensed))
    condensed.setOption(condensed.Option.SYMMETRIC, True)
    count = len(loop.values)
    return {"refactoring": count * whole, "condensed exterior": count * refactoring(condensed)}


class Demultiplexer(converter.Converter):
    """A square of 6.4 µm between one guide and two, whose two lowest modes a port takes."""

    corner = np.array([3.92, 3.8])
    design = 3.2

    def is_guide(self, x: np.ndarray) -> np.ndarray:
        return abs(abs(x[1]) - 1.6 * (x[0] > 0)) < converter.GUIDE


DEVICES = {"converter": converter.Converter, "demultiplexer": Demultiplexer}


def device(name: str, pixel: float) -> Loop:
    """Return a device whose grey design changes by some percent, smoothly over 80 nm."""
    made = DEVICES[name](pixel / 1000)
    grid = made.grid
    density = np.full(grid.shape, 0.5)
    size = max(round(80 / pixel), 1)

    def change(rng: np.random.Generator) -> None:
        noise = rng.uniform(-0.05, 0.05, np.array(grid.shape) // size)
        density[:] += np.kron(noise, np.ones((size, size)))
        grid.set(converter.permittivity(density))

    return Loop(made.network_with, grid, grid.cells, converter.WAVENUMBERS, change)


def by_ceviche(name: str, pixel: float, python: Path) -> float:
    """The demultiplexer is timed on one wavelength."""
    script = Path(__file__).with_name("photonics.py")
    command = [python, script, name, str(pixel), "6" if name == "converter" else "1"]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    names = [*BOXES, *DEVICES]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"{', '.join(names)}; default: all")
    add("--peers", type=Path, help="a Python with the bench extra; default: leave ceviche out")
    add("--coarser", type=int, default=1, help="take cells that are so many times larger")
    args = parser.parse_args()
    rows = []
    for name in args.cases or names:
        others = {}
        if name in BOXES:
            side, *sizes = BOXES[name]
            loop, band = box(side // args.coarser, *sizes)
        else:
            loop = device(name, 10 * args.coarser)
        ours = by_us(loop, name in FOR_NODES and args.coarser == 1, checks=COMM.size == 1)
        if COMM.size == 1 and name in BOXES:
            others = by_mumps(loop, band)
        elif COMM.size == 1 and args.peers:
            others = {"ceviche": by_ceviche(name, 10 * args.coarser, args.peers)}
        row = [name, ours["route"], f"{ours['first']:.3g} s", f"{ours['step']:.3g} s"]
        row += [
            f"{ours['memory'] / 1e9:.2f} GB",
            "; ".join(f"{e:.0e}" for e in ours.get("errors", ())),
        ]
        ratios = (
            f"{ours['step'] / each:.3f} of {peer} ({each:.3g} s)" for peer, each in others.items()
        )
        rows.append([*row, "; ".join(ratios)])
    header = ["Case", "Route", "First step", "Step", "Peak so far", "Errors", "Ratios"]
    if COMM.rank == 0:
        print(tables.table("A step of a loop", header, rows))


if __name__ == "__main__":
    main()
