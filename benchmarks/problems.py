"""The benchmark problems. Each takes a scale, so that a tiny one can warm the caches first."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import Delaunay

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
import cases


@dataclass(frozen=True)
class Problem:
    """A case with its H, the source that errors are measured for, and any points to time."""

    case: cases.Case
    H: float
    source: Callable
    shots: np.ndarray | None = None
    survey: tuple[np.ndarray, np.ndarray] | None = None


def one(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1])


def scattered(dim: int) -> np.ndarray:
    """Return 32 points for compact sources."""
    return np.random.default_rng(0).uniform(0.1, 0.9, (32, dim))


def uniform(scale: float, _: Path | None) -> Problem:
    case = cases.impedance(cases.unit_box(round(1024 * scale)), 64 * scale)
    return Problem(case, 2**-6 / scale, one, scattered(2))


def inclusions(scale: float, _: Path | None) -> Problem:
    # Fewer coarse cells would no longer resolve the inclusions.
    n = max(round(1024 * scale), 128)
    return Problem(cases.inclusions(cases.unit_box(n)), 2**-6, cases.bump((0.125, 0.5)))


def pml(scale: float, _: Path | None) -> Problem:
    case = cases.pml(cases.unit_box(round(1024 * scale)), 64 * scale, 2**-5 / scale)
    return Problem(case, 2**-7 / scale, cases.bump((0.5, 0.5)))


def marmousi(scale: float, velocity: Path | None) -> Problem:
    speed = cases.layered_model() if velocity is None else cases.read_model(velocity)
    nx, nz = (2 * round(n * scale / 2) for n in speed.shape)
    sources, receivers = (scale * points for points in cases.marmousi_survey())
    middle = 40 * np.array([[nx // 4 + 0.5], [-(nz // 4) - 0.5]])
    return Problem(
        cases.seismic(speed[:nx, -nz:]),
        40.0,
        lambda x: 1.0 * (abs(x[:2] - middle) < 20).all(axis=0),
        sources[::3][:32],
        (sources, receivers),
    )


def periodic_3d(scale: float, _: Path | None) -> Problem:
    n = max(round(16 * scale), 3)
    return Problem(cases.periodic(cases.unit_box(4 * n, 3), float(n), 1 / n), 1 / n, one)


def rough_3d(scale: float, _: Path | None) -> Problem:
    n = max(round(8 * scale), 3)
    case = cases.rough(cases.unit_box(4 * n, 3), float(n), contrast=4.0, pixels=4 * n)
    return Problem(case, 1 / n, one, scattered(3))


def unstructured(scale: float, _: Path | None) -> Problem:
    """The Delaunay triangulation of a randomly shifted grid of 1000 × 1000 points."""
    n = round(1000 * scale)
    points = np.indices((n, n)).reshape(2, -1).T / (n - 1)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (inner.sum(), 2)) / n
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    triangles = Delaunay(points).simplices.astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, triangles, domain, points.copy(order="C"))
    return Problem(cases.impedance(mesh, 96 * scale), 1 / round(96 * scale), one, scattered(2))


def growth(scale: float, _: Path | None) -> Problem:
    """A mildly rough medium in which all patches differ, with H = 8h and Hκ = 1."""
    n = round(128 * scale)
    return Problem(cases.rough(cases.unit_box(8 * n), float(n), 2.0, pixels=2 * n), 1 / n, one)


PROBLEMS = {
    make.__name__: make
    for make in (uniform, inclusions, pml, marmousi, periodic_3d, rough_3d, unstructured, growth)
}
